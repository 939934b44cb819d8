"use strict";
// Names come from users' files, so they reach the page only as text nodes.
const runs = JSON.parse(document.getElementById("runs").textContent);
const chooser = document.getElementById("flow");
const WIDTH = 640, MANY = 60, MOST_ROWS = 2000, MOST_LINKS = 200;
const DIRECTIONS = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const fixed = (value, digits = 2) => (value == null ? "–" : value.toFixed(digits));
const most = (values) => values.reduce((a, b) => Math.max(a, b ?? 0), 0);
const isFailure = (event) => /^(fail|blackhole)_/.test(event.action);
const unproven = (run, flow) => flow.compliant && flow.loss_pct > (run.policies[flow.policy]?.loss_pct ?? 100);
const isTcp = (flow) => flow.protocol === "tcp";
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
  const scale = Math.min((WIDTH - 2 * margin) / (wide || 1e-9), 470 / (high || 1e-9));
  const height = Math.max(high * scale + 50, 200);
  const place = ([x, y]) => [WIDTH / 2 + (x - wide / 2) * scale, height / 2 - (y - high / 2) * scale];
  const at = new Map(run.routers.map((name, i) => [name, place(run.points[i])]));
  const line = (names) => "M" + names.map((name) => at.get(name)).join("L");
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  const faintness = Math.min(1, Math.max(0.12, 250 / run.links.length));
  const links = run.links.map((ends) => line(ends.map((i) => run.routers[i]))).join("");
  add(svg, "path", { class: "link", d: links, "stroke-width": many ? 0.6 : 1.3, "stroke-opacity": faintness });
  for (const link of run.load.filter((link) => strain(link) && at.has(link.src) && at.has(link.dst)).reverse()) {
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
  const crosses = [];
  for (const ends of events(run, flow).filter(isFailure).flatMap((event) => event.links)) {
    const [x, y] = [0, 1].map((axis) => (at.get(ends[0])[axis] + at.get(ends[1])[axis]) / 2);
    add(svg, "path", { class: "cut dead", d: line(ends) });
    add(svg, "path", { class: "cross", d: `M${x - 7},${y - 7}l14,14m0,-14l-14,14` });
    crosses.push(square([x, y], 8));
  }
  const visited = new Set(flow.paths.flat().filter((name) => at.has(name)));
  for (const name of visited) add(svg, "circle", { class: "stop", cx: at.get(name)[0], cy: at.get(name)[1], r: 4.5 });
  const ends = [flow.paths[0]?.[0] ?? flow.from, flow.paths[0]?.at(-1) ?? flow.to].filter((name) => at.has(name));
  const named = [...new Set([...ends, ...visited, ...(many ? [] : run.routers)])];
  // The flow's own links are here twice or more, so a label would rather hide another.
  const others = many ? [] : run.links.map((link) => link.map((i) => run.routers[i]));
  const hops = [...flow.paths.slice(-20).flatMap(hopsOf), ...others].map((hop) => hop.map((name) => at.get(name)));
  const taken = [...crosses, ...named.map((name) => square(at.get(name), 5))];
  for (const name of named) placeLabel(svg, name, at.get(name), visited.has(name), taken, hops);
}

const square = ([x, y], half) => ({ x: x - half, y: y - half, width: 2 * half, height: 2 * half });
const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

function crossesBox([[x0, y0], [x1, y1]], box) {
  const span = { x: Math.min(x0, x1), y: Math.min(y0, y1), width: Math.abs(x1 - x0), height: Math.abs(y1 - y0) };
  const side = (x, y) => Math.sign((x1 - x0) * (y - y0) - (y1 - y0) * (x - x0));
  const sides = [box.x, box.x + box.width].flatMap((x) => [side(x, box.y), side(x, box.y + box.height)]);
  return overlap(span, box) && new Set(sides).size > 1;
}

// A label takes the nearest place that is not `taken`, and of those the one that hides fewest `hops`.
// Further out it gets a line to its router. If there is no place, the router's tooltip has the name.
function placeLabel(svg, name, [x, y], onPath, taken, hops) {
  const text = add(svg, "text", { class: onPath ? "" : "faint" }, name.length > 24 ? `${name.slice(0, 23)}…` : name);
  const drawn = text.getBBox(), width = drawn.width + 4, height = drawn.height + 1, map = svg.viewBox.baseVal;
  const inside = (box) => box.x >= 0 && box.y >= 0 && box.x + width <= map.width && box.y + height <= map.height;
  const hidden = (box) => hops.filter((hop) => crossesBox(hop, box)).length;
  for (const gap of onPath ? [6, 20, 36, 54, 74] : [6, 20]) {
    const boxes = DIRECTIONS.map(([u, v]) => {
      const corner = [x + u * gap, y + v * gap];
      return { x: corner[0] + ((u - 1) * width) / 2, y: corner[1] + ((v - 1) * height) / 2, width, height, corner };
    });
    const free = boxes.filter((box) => inside(box) && !taken.some((other) => overlap(box, other)));
    const [best] = free.sort((a, b) => hidden(a) - hidden(b));
    if (!best) continue;
    text.setAttribute("x", best.x + 2 - drawn.x);
    text.setAttribute("y", best.y - drawn.y);
    if (gap > 6) svg.insertBefore(add(svg, "path", { class: "leader", d: `M${x},${y}L${best.corner}` }), svg.querySelector(".stop, text"));
    return void taken.push(best);
  }
  text.remove();
}

function roundStep(range) {
  const power = 10 ** Math.floor(Math.log10(range));
  return power * [1, 2, 5, 10].find((multiple) => multiple * power >= range);
}

// Round values from `low` to `high`, about `count` of them.
function ticks(low, high, count) {
  const step = roundStep((high - low) / count), first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => +((first + i) * step).toPrecision(6));
}

// Draws a grid over the times up to `end_s`, and the values from `bottom` to `top`. Returns its scales.
function axes(svg, height, end_s, bottom, top) {
  const values = ticks(bottom, top, 5), label = (value) => (`${value}`.length > 6 ? value.toExponential() : `${value}`);
  const x = (time) => 46 + (time / end_s) * (WIDTH - 66);
  const y = (value) => height - 22 - ((value - bottom) / (top - bottom)) * (height - 62);
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  for (const value of values) {
    add(svg, "path", { class: "grid", d: `M${x(0)},${y(value)}H${x(end_s)}` });
    add(svg, "text", { class: "faint", x: 40, y: y(value) + 4, "text-anchor": "end" }, label(value));
  }
  for (const time of ticks(0, end_s, 10)) {
    add(svg, "text", { class: "faint", x: x(time), y: height - 6, "text-anchor": "middle" }, `${time} s`);
  }
  return [x, y];
}

function markEvents(svg, shown, x, floor) {
  let labelledTo = 0;
  for (const event of shown) {
    const left = x(event.at_s), text = event.action.replace("_", " ");
    const mark = add(svg, "path", { class: isFailure(event) ? "mark dead" : "mark", d: `M${left},22V${floor}` });
    add(mark, "title", {}, `${text} ${event.links.slice(0, 5).map((link) => link.join(" – ")).join(", ")}`);
    if (left < labelledTo) continue;
    add(svg, "text", { class: "faint", x: left + 4, y: 32 }, text);
    labelledTo = left + 7 * text.length;
  }
}

// Draws axes, the bound, events and changes of route. Returns the scales for the series.
function frame(run, flow, svg, title, height, highest, bound, unit) {
  const shown = bound !== null && bound <= 5 * (highest || bound);
  add(svg, "text", { x: 0, y: 14, "font-weight": 600 }, title);
  const [x, y] = axes(svg, height, run.duration_s, 0, 1.12 * Math.max(highest, shown ? bound : 0) || 1);
  if (shown) add(svg, "path", { class: "bound", d: `M${x(0)},${y(bound)}H${x(run.duration_s)}` });
  if (bound !== null) {
    const label = `bound ${+bound.toPrecision(4)}${unit}${shown ? "" : ", far above"}`;
    add(svg, "text", { x: x(run.duration_s), y: shown ? y(bound) - 5 : 14, "text-anchor": "end" }, label);
  }
  markEvents(svg, events(run, flow), x, y(0));
  kinds(flow).forEach((kind, i) => {
    const d = `M${x(flow.timeline.since_s[i])},${y(0) - 9}l5,9h-10z`;
    if (i) add(add(svg, "path", { class: kind, fill: "var(--tone)", d }), "title", {}, "change of route");
  });
  return [x, y];
}

function drawCharts(run, flow, plots) {
  const { start_s, step_s, delay_ms, delay_max_ms, jitter_max_ms, loss_pct, goodput_mbps } = flow.timeline;
  const policy = run.policies[flow.policy] ?? { delay_ms: null, jitter_ms: null, loss_pct: 100 };
  const time = (i) => start_s + (i + 0.5) * step_s;
  const plot = (name, ...layout) => {
    const svg = plots.appendChild(document.createElementNS("http://www.w3.org/2000/svg", "svg"));
    for (const pair of [["class", name], ["role", "img"], ["aria-label", `${name} over time`]]) svg.setAttribute(...pair);
    return [svg, ...frame(run, flow, svg, ...layout)];
  };
  const curve = ([svg, x, y], name, values) => {
    const first = values.findIndex((value) => value !== null);
    const broken = (i) => i === first || loss_pct?.[i - 1] === 100;
    const steps = values.map((value, i) => (value === null ? "" : `${broken(i) ? "M" : "L"}${x(time(i))},${y(value)}h0.1`));
    add(svg, "path", { class: name, d: steps.join("") });
  };
  if (isTcp(flow)) return curve(plot("goodput", "Goodput, Mbit/s", 280, most(goodput_mbps), null), "mean", goodput_mbps);
  const title = "Delay, ms: mean and highest; ▲ a change of route";
  const delay = plot("delay", title, 200, most(delay_max_ms), flow.worst_case_ms ?? policy.delay_ms, " ms");
  curve(delay, "most", delay_max_ms);
  curve(delay, "mean", delay_ms);
  if (jitter_max_ms) curve(plot("jitter", "Jitter, ms: highest within a path", 140, most(jitter_max_ms), policy.jitter_ms, " ms"), "mean", jitter_max_ms);
  else add(plots, "p", { class: "lacking" }, "An older qroute made this run, and did not keep jitter over time.");
  const [loss, x, y] = plot("loss", "Loss, %", 140, most(loss_pct), policy.loss_pct < 100 ? policy.loss_pct : null, "%");
  const bars = loss_pct.map((value, i) => (value ? `M${x(time(i))},${y(0)}V${y(value)}` : ""));
  add(loss, "path", { class: "lost", d: bars.join(""), "stroke-width": Math.max(x(step_s) - x(0) - 1, 1) });
}

// A controller's own figure may be negative, and may be recorded while the last packets drain.
function drawRecorded(run, { points }, svg) {
  const values = points.map(([, value]) => value);
  const bottom = 1.12 * Math.min(0, ...values), top = 1.12 * most(values) || (bottom ? 0 : 1);
  const [x, y] = axes(svg, 200, Math.max(run.duration_s, points.at(-1)[0]), bottom, top);
  markEvents(svg, events(run, { paths: [] }), x, y(bottom));
  const places = points.map(([time, value]) => [x(time), y(value)]);
  add(svg, "path", { class: "mean", d: `M${places.join("L")}` });
  for (const [cx, cy] of places.length <= MANY ? places : []) add(svg, "circle", { class: "mean", cx, cy, r: 1.5 });
}

function describeTransfer(flow, figures) {
  add(figures, "b", { class: flow.compliant ? "" : "no" }, `${flow.name} is a TCP transfer. `);
  const end = flow.completion_s === null ? "" : ` It completed in ${fixed(flow.completion_s)} s.`;
  figures.append(`Its goodput was ${fixed(flow.goodput_mbps)} Mbit/s, with ${fixed(flow.retransmissions, 0)} retransmissions.${end}`);
  if (flow.violations.length) add(figures, "div", { class: "no" }, flow.violations.join("; "));
  if (!flow.paths.length) add(figures, "div", {}, "The path of a TCP flow is not observed.");
}

function describePackets(run, flow, figures) {
  const outcome = flow.policy in run.policies ? `${unproven(run, flow) ? "may have broken" : flow.compliant ? "kept" : "broke"} ${flow.policy}` : "has no policy to keep";
  add(figures, "b", { class: flow.compliant ? "" : "no" }, `${flow.name} ${outcome}. `);
  const mos = flow.mos === null ? "" : ` Its MOS was ${fixed(flow.mos)}.`;
  figures.append(`${flow.received} of ${flow.sent} packets arrived.${mos}`);
  if (flow.violations.length) add(figures, "div", { class: "no" }, flow.violations.join("; "));
  const lost = flow.drops.map((drop) => `${drop.packets} by ${drop.cause} at ${drop.place}`);
  if (lost.length) add(figures, "div", { class: "drops" }, `Lost: ${lost.join(", ")}.`);
  if (flow.delay_step_ms) add(figures, "div", {}, `A change of path moved its delay by ${fixed(flow.delay_step_ms)}\u00a0ms. Jitter within a path was ${fixed(flow.path_jitter_ms)}\u00a0ms.`);
  if (!flow.conclusive) add(figures, "div", {}, "It sent too few packets to tell whether the bound on loss holds.");
}

function show(name) {
  chooser.value = name;
  document.querySelectorAll(".detail").forEach((section, i) => {
    const run = runs[i], flow = run.flows.find((other) => other.name === name);
    const figures = section.querySelector(".figures"), paths = section.querySelector(".paths");
    for (const part of [figures, paths, ...section.querySelectorAll(".map svg, .plots")]) part.replaceChildren();
    if (!flow) return void (figures.textContent = "This run has no such flow.");
    if (isTcp(flow)) describeTransfer(flow, figures);
    else describePackets(run, flow, figures);
    if (!flow.admitted) add(figures, "div", { class: "no" }, "It was not admitted: no path within its policy had room for it.");
    else if (flow.protected !== null) add(figures, "div", {}, flow.protected ? "It was protected: after any one failure, it had a detour with room." : "It was not protected: some failure would have left it no detour with room.");
    drawMap(run, flow, section.querySelector(".map svg"));
    drawCharts(run, flow, section.querySelector(".plots"));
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
  const extras = [run.flows.some((flow) => flow.mos) && "mos", run.flows.some(isTcp) && "goodput_mbps"].filter(Boolean);
  for (const flow of flows.slice(0, MOST_ROWS)) {
    const row = add(body, "tr", { "data-name": flow.name });
    for (const key of ["name", "from", "to", "policy"]) add(row, "td", {}, flow[key]);
    for (const key of ["delay_ms", "jitter_ms", "loss_pct"]) add(row, "td", { class: "n" }, fixed(flow[key]));
    add(row, "td", { class: "n" }, fixed(flow.outage_ms, 0));
    const judged = flow.policy in run.policies && !isTcp(flow), kept = run.verdict === "void" || unproven(run, flow) ? "unknown" : flow.compliant ? "yes" : "no";
    add(row, "td", { class: "n" }, fixed(judged ? flow.on_time_pct : null, 1));
    add(row, "td", { class: "n" }, fixed(judged ? flow.violated_s : null, 0));
    for (const key of extras) add(row, "td", { class: "n" }, fixed(flow[key]));
    add(row, "td", { class: flow.compliant ? "" : "no" }, judged ? kept : "–");
    row.onclick = () => (show(flow.name), document.querySelector(".verdict").scrollIntoView());
  }
  if (flows.length > MOST_ROWS) add(add(body, "tr"), "td", { colspan: 11 + extras.length }, `and ${flows.length - MOST_ROWS} more; use the filter`);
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
document.querySelectorAll(".recorded").forEach((section, i) => {
  section.querySelectorAll("svg").forEach((svg, k) => drawRecorded(runs[i], runs[i].recorded[k], svg));
});
document.querySelectorAll(".filter").forEach((input, i) => {
  const body = document.querySelectorAll(".flows tbody")[i];
  (input.oninput = () => listFlows(runs[i], body, input.value.toLowerCase()))();
});
const flowsByName = new Map(runs.flatMap((run) => byInterest(run.flows)).map((flow) => [flow.name, flow]));
for (const [name, flow] of flowsByName) add(chooser, "option", { value: name }, `${name}: ${flow.from} → ${flow.to} (${flow.policy})`);
chooser.onchange = () => show(chooser.value);
show(chooser.value);
