"use strict";
// Names come from users' files, so they reach the page only as text nodes.
const runs = JSON.parse(document.getElementById("runs").textContent);
const chooser = document.getElementById("flow");
const WIDTH = 640, MANY = 60, MOST_ROWS = 2000, MOST_LINKS = 200;

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const fixed = (value, digits = 2) => (value === null ? "–" : value.toFixed(digits));
const most = (values) => values.reduce((a, b) => Math.max(a, b ?? 0), 0);
const isFailure = (event) => /^(fail|blackhole)_/.test(event.action);
const unproven = (run, flow) => flow.compliant && flow.loss_pct > (run.policies[flow.policy]?.loss_pct ?? 100);
const strain = (link) => (link.peak_pct >= 95 ? "full" : link.peak_pct > 50 ? "busy" : "");
const hopsOf = (path) => path.slice(1).map((name, i) => [path[i], name]);

function events(run, flow) {
  // On a large network only those on the flow's own links, since the rest would bury them.
  const used = new Set(flow.paths.flatMap(hopsOf).map((hop) => JSON.stringify(hop.sort())));
  const own = (event) => event.links.some((link) => used.has(JSON.stringify([...link].sort())));
  return run.events.filter((event) => own(event) || (run.events.length <= 8 && event.action !== "replay"));
}

function kinds(flow) {
  const first = JSON.stringify(flow.paths.find((path) => path.length));
  return flow.paths.map((path, i) =>
    JSON.stringify(path) === first ? "primary" : flow.timeline.repaired[i] ? "detour" : "replanned");
}

function drawMap(run, flow, svg) {
  const many = run.routers.length > MANY, margin = 44;
  const [wide, high] = [0, 1].map((axis) => most(run.points.map((point) => point[axis])));
  const scale = Math.min((WIDTH - 2 * margin) / (wide || 1e-9), 400 / (high || 1e-9));
  const height = Math.max(high * scale + 50, 200);
  const place = ([x, y]) => [WIDTH / 2 + (x - wide / 2) * scale, height / 2 - (y - high / 2) * scale];
  const at = new Map(run.routers.map((name, i) => [name, place(run.points[i])]));
  const line = (names) => "M" + names.map((name) => at.get(name)).join("L");
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  const faintness = Math.min(1, Math.max(0.12, 250 / run.links.length));
  const links = run.links.map((ends) => line(ends.map((i) => run.routers[i]))).join("");
  add(svg, "path", { class: "link", d: links, "stroke-width": many ? 0.6 : 1.3, "stroke-opacity": faintness });
  for (const link of run.load.filter(strain).reverse()) {
    const band = add(svg, "path", { class: `load ${strain(link)}`, d: line([link.src, link.dst]), "stroke-width": many ? 3 : 16 });
    add(band, "title", {}, `${link.src} > ${link.dst}: up to ${fixed(link.peak_pct, 0)}% full, ${link.dropped} dropped`);
  }
  for (const [name, [cx, cy]] of at) {
    add(add(svg, "circle", { class: "router", cx, cy, r: many ? 1.3 : 3.5, opacity: many ? 0.45 : 1 }), "title", {}, name);
  }
  const kind = kinds(flow);
  for (const [name, width] of [["replanned", 10], ["primary", 6], ["detour", 2.5]]) {
    const path = flow.paths[kind.lastIndexOf(name)];
    if (path?.length > 1) add(svg, "path", { class: `route ${name}`, d: line(path), "stroke-width": width, opacity: name === "replanned" ? 0.45 : 1 });
  }
  for (const ends of events(run, flow).filter(isFailure).flatMap((event) => event.links)) {
    const [x, y] = [0, 1].map((axis) => (at.get(ends[0])[axis] + at.get(ends[1])[axis]) / 2);
    add(svg, "path", { class: "cut dead", d: line(ends) });
    add(svg, "path", { class: "cross", d: `M${x - 7},${y - 7}l14,14m0,-14l-14,14` });
  }
  const visited = new Set(flow.paths.flat()), labels = [];
  for (const name of new Set([flow.paths[0][0], flow.paths[0].at(-1), ...visited, ...(many ? [] : run.routers)])) {
    if (!at.has(name)) continue;
    const [x, y] = at.get(name), text = name.slice(0, 24), half = 3.6 * text.length;
    if (visited.has(name)) add(svg, "circle", { class: "stop", cx: x, cy: y, r: 4.5 });
    const free = (row) => labels.every(([u, v, w]) => Math.abs(u - x) > w + half || Math.abs(v - row) > 12);
    const row = [y - 10, y + 19].find(free);
    if (row === undefined) continue;
    labels.push([x, row, half]);
    add(svg, "text", { x, y: row, "text-anchor": "middle", class: visited.has(name) ? "" : "faint" }, text);
  }
}

function roundStep(range) {
  const power = 10 ** Math.floor(Math.log10(range));
  return power * [1, 2, 5, 10].find((multiple) => multiple * power >= range);
}

// Draws axes, the bound, events and changes of route. Returns the scales for the series.
function frame(run, flow, svg, title, height, highest, bound, unit) {
  const shown = bound !== null && bound <= 5 * (highest || bound);
  const top = 1.12 * Math.max(highest, shown ? bound : 0) || 1;
  const x = (time) => 46 + (time / run.duration_s) * (WIDTH - 66);
  const y = (value) => height - 22 - (value / top) * (height - 62);
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  add(svg, "text", { x: 0, y: 14, "font-weight": 600 }, title);
  const ticks = (end, count) => {
    const step = roundStep(end / count);
    return Array.from({ length: Math.floor(end / step + 1e-9) + 1 }, (_, i) => +(i * step).toPrecision(6));
  };
  for (const value of ticks(top, 5)) {
    add(svg, "path", { class: "grid", d: `M${x(0)},${y(value)}H${x(run.duration_s)}` });
    add(svg, "text", { class: "faint", x: 40, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  for (const time of ticks(run.duration_s, 10)) {
    add(svg, "text", { class: "faint", x: x(time), y: height - 6, "text-anchor": "middle" }, `${time} s`);
  }
  if (shown) add(svg, "path", { class: "bound", d: `M${x(0)},${y(bound)}H${x(run.duration_s)}` });
  if (bound !== null) {
    const label = `bound ${+bound.toPrecision(4)}${unit}${shown ? "" : ", far above"}`;
    add(svg, "text", { x: x(run.duration_s), y: shown ? y(bound) - 5 : 14, "text-anchor": "end" }, label);
  }
  let labelledTo = 0;
  for (const event of events(run, flow)) {
    const left = x(event.at_s), text = event.action.replace("_", " ");
    const mark = add(svg, "path", { class: isFailure(event) ? "mark dead" : "mark", d: `M${left},22V${y(0)}` });
    add(mark, "title", {}, `${text} ${event.links.slice(0, 5).map((link) => link.join(" – ")).join(", ")}`);
    if (left < labelledTo) continue;
    add(svg, "text", { class: "faint", x: left + 4, y: 32 }, text);
    labelledTo = left + 7 * text.length;
  }
  kinds(flow).forEach((kind, i) => {
    const d = `M${x(flow.timeline.since_s[i])},${y(0) - 9}l5,9h-10z`;
    if (i) add(add(svg, "path", { class: kind, fill: "var(--tone)", d }), "title", {}, "change of route");
  });
  return [x, y];
}

function drawCharts(run, flow, card) {
  const { start_s, step_s, delay_ms, delay_max_ms, loss_pct } = flow.timeline;
  const policy = run.policies[flow.policy] ?? { delay_ms: null, loss_pct: 100 }, time = (i) => start_s + (i + 0.5) * step_s;
  const [delay, loss] = card.querySelectorAll("svg");
  const title = "Delay, ms: mean and highest; ▲ a change of route";
  let [x, y] = frame(run, flow, delay, title, 240, most(delay_max_ms), flow.worst_case_ms ?? policy.delay_ms, " ms");
  for (const [name, values] of [["most", delay_max_ms], ["mean", delay_ms]]) {
    const broken = (i) => i === 0 || loss_pct[i - 1] === 100 || values.slice(0, i).every((v) => v === null);
    const steps = values.map((value, i) => (value === null ? "" : `${broken(i) ? "M" : "L"}${x(time(i))},${y(value)}h0.1`));
    add(delay, "path", { class: name, d: steps.join("") });
  }
  [x, y] = frame(run, flow, loss, "Loss, %", 150, most(loss_pct), policy.loss_pct < 100 ? policy.loss_pct : null, "%");
  const bars = loss_pct.map((value, i) => (value ? `M${x(time(i))},${y(0)}V${y(value)}` : ""));
  add(loss, "path", { class: "lost", d: bars.join(""), "stroke-width": Math.max(x(step_s) - x(0) - 1, 1) });
}

function show(name) {
  chooser.value = name;
  document.querySelectorAll(".detail").forEach((section, i) => {
    const run = runs[i], flow = run.flows.find((other) => other.name === name);
    const figures = section.querySelector(".figures"), paths = section.querySelector(".paths");
    for (const part of [figures, paths, ...section.querySelectorAll("svg")]) part.replaceChildren();
    if (!flow) return void (figures.textContent = "This run has no such flow.");
    const outcome = flow.policy in run.policies ? `${unproven(run, flow) ? "may have broken" : flow.compliant ? "kept" : "broke"} ${flow.policy}` : "has no policy to keep";
    add(figures, "b", { class: flow.compliant ? "" : "no" }, `${name} ${outcome}. `);
    figures.append(`${flow.received} of ${flow.sent} packets arrived. ${flow.violations.join("; ")}`);
    const lost = flow.drops.map((drop) => `${drop.packets} by ${drop.cause} at ${drop.place}`);
    if (lost.length) add(figures, "div", { class: "drops" }, `Lost: ${lost.join(", ")}.`);
    if (flow.delay_step_ms) add(figures, "div", {}, `A change of path moved its delay by ${fixed(flow.delay_step_ms)} ms. Jitter within a path was ${fixed(flow.path_jitter_ms)} ms.`);
    if (!flow.admitted) add(figures, "div", { class: "no" }, "It was not admitted: no path within its policy had room for it.");
    if (!flow.conclusive) add(figures, "div", {}, "It sent too few packets to tell whether the bound on loss holds.");
    drawMap(run, flow, section.querySelector(".map svg"));
    drawCharts(run, flow, section.querySelector(".charts"));
    kinds(flow).forEach((kind, k) => {
      const item = add(paths, "li");
      add(item, "i", { class: flow.paths[k].length ? kind : "dead" });
      item.append(`${fixed(flow.timeline.since_s[k])} s: ${flow.paths[k].join(" → ") || "no route"}`);
    });
  });
  for (const row of document.querySelectorAll(".flows tbody tr")) row.classList.toggle("chosen", row.dataset.name === name);
}

// What went wrong comes first, then what was rerouted.
const byInterest = (flows) => [...flows].sort((a, b) => a.compliant - b.compliant || b.paths.length - a.paths.length);

function listFlows(run, body, wanted) {
  body.replaceChildren();
  const matches = (flow) => [flow.name, flow.from, flow.to, flow.policy].join(" ").toLowerCase().includes(wanted);
  const flows = byInterest(run.flows).filter(matches);
  for (const flow of flows.slice(0, MOST_ROWS)) {
    const row = add(body, "tr", { "data-name": flow.name });
    for (const key of ["name", "from", "to", "policy"]) add(row, "td", {}, flow[key]);
    for (const key of ["delay_ms", "jitter_ms", "loss_pct"]) add(row, "td", { class: "n" }, fixed(flow[key]));
    add(row, "td", { class: "n" }, fixed(flow.outage_ms, 0));
    const judged = flow.policy in run.policies, kept = run.verdict === "void" || unproven(run, flow) ? "unknown" : flow.compliant ? "yes" : "no";
    add(row, "td", { class: "n" }, fixed(judged ? flow.on_time_pct : null, 1));
    add(row, "td", { class: "n" }, fixed(judged ? flow.violated_s : null, 0));
    add(row, "td", { class: flow.compliant ? "" : "no" }, judged ? kept : "–");
    row.onclick = () => (show(flow.name), document.querySelector(".verdict").scrollIntoView());
  }
  if (flows.length > MOST_ROWS) add(add(body, "tr"), "td", { colspan: 11 }, `and ${flows.length - MOST_ROWS} more; use the filter`);
}

document.querySelectorAll(".links tbody").forEach((body, i) => {
  for (const link of runs[i].load.slice(0, MOST_LINKS)) {
    const row = add(body, "tr");
    for (const name of [link.src, link.dst]) add(row, "td", {}, name);
    for (const text of [fixed(link.mean_mbps), fixed(link.peak_pct, 0), link.dropped]) add(row, "td", { class: "n" }, text);
    const bars = add(add(row, "td"), "div", { class: `use ${strain(link)}` });
    for (const pct of link.use_pct) add(bars, "i", { title: `${pct}%`, style: `height: ${pct}%` });
  }
  const rest = runs[i].load.length - MOST_LINKS;
  if (rest > 0) add(add(body, "tr"), "td", { colspan: 6 }, `and ${rest} quieter ones, which are in result.json`);
});
document.querySelectorAll(".filter").forEach((input, i) => {
  const body = document.querySelectorAll(".flows tbody")[i];
  (input.oninput = () => listFlows(runs[i], body, input.value.toLowerCase()))();
});
const flowsByName = new Map(runs.flatMap((run) => byInterest(run.flows)).map((flow) => [flow.name, flow]));
for (const [name, flow] of flowsByName) add(chooser, "option", { value: name }, `${name}: ${flow.from} → ${flow.to} (${flow.policy})`);
chooser.onchange = () => show(chooser.value);
show(chooser.value);
