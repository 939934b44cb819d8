"""Writes a network in each format, as someone who has never seen our readers might.

A network is rows of two names and a dict of values in our units. A writer returns the file's
content, the options that its author would have to give, and the attributes that it holds.
"""

import csv
import gzip
import io
import json
from decimal import Decimal
from xml.sax.saxutils import escape, quoteattr

import openpyxl

ALL = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps", "cost")
SPELLINGS = {
    "delay_ms": [
        "delay",
        "latency",
        "one way delay",
        "link latency",
        "avg delay",
        "rtt",
        "mean rtt",
    ],
    "jitter_ms": ["jitter", "delay variation", "avg jitter"],
    "loss_pct": ["loss", "packet loss", "packet loss rate", "loss ratio"],
    "bandwidth_mbps": ["bandwidth", "bw", "capacity", "link speed", "data rate"],
    "cost": ["cost", "weight", "igp metric", "ospf cost"],
}
ENDS = [("src", "dst"), ("source", "target"), ("from", "to"), ("source node", "destination")]
TIME = {"ns": "1e6", "us": "1e3", "ms": "1", "s": "1e-3"}
UNITS = {  # with how many of each make one of ours, and the option that names it
    "delay_ms": (TIME, "time_unit"),
    "jitter_ms": (TIME, "time_unit"),
    "loss_pct": ({"%": "1", "fraction": "0.01"}, "loss_unit"),
    "bandwidth_mbps": ({"bps": "1e6", "kbps": "1e3", "Mbps": "1", "Gbps": "1e-3"}, "rate_unit"),
}


def digits(value, factor="1"):
    return f"{(Decimal(str(value)) * Decimal(factor)).normalize():f}"


def styled(draw, words, unit="", as_identifier=False):
    parts = words.split() + ([unit.replace("%", "pct")] if unit else [])
    forms = ["_".join(parts), "_".join(parts).lower()]
    forms.append(parts[0] + "".join(part[0].upper() + part[1:] for part in parts[1:]))
    if not as_identifier:
        forms += [words.title() + f" ({unit})" * bool(unit), words + f" [{unit}]" * bool(unit)]
    return draw.choice(forms)


def columns(draw, as_identifiers=False):
    """For some attributes: a title, and a function that writes a value. And the options."""
    found, options = {}, {}
    for name in ["delay_ms", *draw.sample(ALL[1:], draw.randrange(5))]:
        words, (units, option) = draw.choice(SPELLINGS[name]), UNITS.get(name, ({"": "1"}, None))
        unit, where = draw.choice(list(units)), draw.choice(["title", "value", "option"])
        if option and where == "option":
            unit = options.setdefault(option, unit)
        if where == "value" and unit == "fraction":
            unit = "%"
        factor = str(Decimal(units[unit]) * (2 if "rtt" in words else 1))
        suffix = draw.choice(["", " "]) + unit if where == "value" and unit else ""
        title = styled(draw, words, unit * (where == "title"), as_identifiers)
        found[name] = title, lambda value, f=factor, s=suffix: digits(value, f) + s
    return dict(draw.sample(list(found.items()), len(found))), options


def attributed(draw, rows, as_identifiers=False):
    written, options = columns(draw, as_identifiers)
    edges = [(a, b, {t: show(v[n]) for n, (t, show) in written.items()}) for a, b, v in rows]
    return edges, options, tuple(written)


def routers(draw, rows):
    names = sorted({name for row in rows for name in row[:2]})
    return draw.sample(names, len(names))


def cells(draw, rows):
    edges, options, held = attributed(draw, rows)
    ends = [styled(draw, end) for end in draw.choice(ENDS)]
    table = [[*ends, *edges[0][2]], *([a, b, *values.values()] for a, b, values in edges)]
    order = draw.sample(range(len(table[0])), len(table[0]))
    return [[row[i] for i in order] for row in table], options, held


def delimited(table, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(table)
    return text.getvalue()


def link_table(draw, rows):
    table, options, held = cells(draw, rows)
    return delimited(table, draw.choice(",;\t|")), options, held


def headerless(draw, rows):
    (titles, *table), options, held = cells(draw, rows)
    return delimited(table, draw.choice(",;\t ")), options | {"columns": "+".join(titles)}, held


def edge_list(draw, rows):
    table = [[a, b, digits(values["delay_ms"])] for a, b, values in rows]
    return delimited(table, draw.choice(",\t ")), {}, ("delay_ms",)


def workbook(draw, rows):
    (table, options, held), book, data = cells(draw, rows), openpyxl.Workbook(), io.BytesIO()
    for row in table:
        book.active.append(row)
    book.save(data)
    return data.getvalue(), options, held


def matrix(draw, rows):
    across, down = routers(draw, rows), routers(draw, rows)
    unit, where = draw.choice(list(TIME)), draw.choice(["corner", "value", "option"])
    kind, twice = draw.choice([("RTT", 2), ("one-way delay", 1)])
    delays = {frozenset(row[:2]): row[2]["delay_ms"] * twice for row in rows}
    suffix, nothing = unit * (where == "value"), draw.choice(["0", "", "-"])

    def cell(*ends):
        delay = delays.get(frozenset(ends))
        return digits(delay, TIME[unit]) + suffix if delay else nothing

    corner = f"{kind} ({unit})" if where == "corner" else kind
    table = [[corner, *across], *([a, *(cell(a, b) for b in across)] for a in down)]
    options = {"time_unit": unit} if where == "option" else {}
    return delimited(table, draw.choice(",;\t")), options, ("delay_ms",)


def node_link(draw, rows):
    (edges, options, held), names = attributed(draw, rows), routers(draw, rows)
    key, end = draw.choice([("id", str), ("name", names.index)])
    links = [{"source": end(a), "target": end(b), **values} for a, b, values in edges]
    tree = {"nodes": [{key: name} for name in names], draw.choice(["links", "edges"]): links}
    return json.dumps(tree), options, held


def gml(draw, rows):
    (edges, options, held), names = attributed(draw, rows, True), routers(draw, rows)
    lines = [f'node [ id {i} label "{name}" ]' for i, name in enumerate(names)]
    for a, b, values in edges:
        pairs = " ".join(f'{title} "{value}"' for title, value in values.items())
        lines.append(f"edge [ source {names.index(a)} target {names.index(b)} {pairs} ]")
    return "\n".join(["graph [", *lines, "]"]), options, held


def graphml(draw, rows):
    edges, options, held = attributed(draw, rows)
    titles = list(edges[0][2])
    keys = (f'<key id="k{i}" for="edge" attr.name={quoteattr(t)}/>' for i, t in enumerate(titles))
    parts = [f"<node id={quoteattr(name)}/>" for name in routers(draw, rows)]
    for a, b, values in edges:
        data = "".join(f'<data key="k{i}">{escape(values[t])}</data>' for i, t in enumerate(titles))
        parts.append(f"<edge source={quoteattr(a)} target={quoteattr(b)}>{data}</edge>")
    return f"<graphml>{''.join(keys)}<graph>{''.join(parts)}</graph></graphml>", options, held


def dot(draw, rows):
    (edges, options, held), lines = attributed(draw, rows), []
    for a, b, values in edges:
        pairs = ", ".join(f'"{title}"="{value}"' for title, value in values.items())
        lines.append(f'"{a}" -- "{b}" [{pairs}];')
    return "\n".join(["graph lab {", *lines, "}"]), options, held


def containerlab(draw, rows):
    edges, options, held = attributed(draw, rows)
    lines = [f'    "{name}": {{kind: linux}}' for name in routers(draw, rows)] + ["  links:"]
    for i, (a, b, values) in enumerate(edges):
        lines.append(f'    - {{endpoints: ["{a}:e{i}", "{b}:e{i}"], vars: {json.dumps(values)}}}')
    return "\n".join(["name: lab", "topology:", "  nodes:", *lines]), options, held


def p4_topology(draw, rows):
    unit = draw.choice(["us", "ms", "s"])
    links = [
        [a, b, digits(values["delay_ms"], TIME[unit]) + unit, values["bandwidth_mbps"]]
        for a, b, values in rows
    ]
    tree = {"hosts": {}, "switches": {name: {} for name in routers(draw, rows)}, "links": links}
    return json.dumps(tree), {}, ("delay_ms", "bandwidth_mbps")


def in_units(draw, usual_time, usual_rate):
    """For a format that states none: functions that write a delay and a rate, and the options."""
    time, rate = draw.choice([usual_time, *TIME]), draw.choice([usual_rate, "Mbps", "Gbps"])
    options = {"time_unit": time} if time != usual_time else {}
    options |= {"rate_unit": rate} if rate != usual_rate else {}
    rates = UNITS["bandwidth_mbps"][0]
    return (
        lambda values: digits(values["delay_ms"], TIME[time]),
        lambda values: digits(values["bandwidth_mbps"], rates[rate]),
        options,
    )


def both_ways(rows):
    return [*rows, *((b, a, values) for a, b, values in rows)]


def repetita(draw, rows):
    (delay, rate, options), names = in_units(draw, "us", "kbps"), routers(draw, rows)
    lines = [f"NODES {len(names)}", "label x y", *(f"{name} 0 0" for name in names), ""]
    lines += [f"EDGES {2 * len(rows)}", "label src dest weight bw delay"]
    for i, (a, b, v) in enumerate(both_ways(rows)):
        lines.append(f"e{i} {names.index(a)} {names.index(b)} {v['cost']} {rate(v)} {delay(v)}")
    return "\n".join(lines), options, ("delay_ms", "bandwidth_mbps", "cost")


def brite(draw, rows):
    (delay, rate, options), names = in_units(draw, "ms", "Mbps"), routers(draw, rows)
    lines = [f"Topology: ( {len(names)} Nodes, {len(rows)} Edges )", f"Nodes: ( {len(names)} )"]
    lines += [*(f"{name} 1 2 1 1 -1 RT_NODE" for name in names), f"Edges: ( {len(rows)} )"]
    lines += [
        f"{i} {a} {b} 9 {delay(v)} {rate(v)} -1 -1 E_RT U" for i, (a, b, v) in enumerate(rows)
    ]
    return "\n".join(lines), options, ("delay_ms", "bandwidth_mbps")


def inet(draw, rows):
    names = sorted(routers(draw, rows))
    lines = [f"{len(names)} {len(rows)}", *(f"{name}\t7\t8" for name in names)]
    return "\n".join(lines + [f"{a}\t{b}\t{v['cost']}" for a, b, v in rows]), {}, ("cost",)


def sndlib(draw, rows):
    _, rate, options = in_units(draw, "ms", "Mbps")
    lines = ["?SNDlib native format", "NODES (", *routers(draw, rows), ")", "LINKS ("]
    lines += [f"L{i} ( {a} {b} ) {rate(v)} 0 {v['cost']} 0 ( )" for i, (a, b, v) in enumerate(rows)]
    options.pop("time_unit", None)
    return "\n".join([*lines, ")"]), options, ("bandwidth_mbps", "cost")


def sndlib_xml(draw, rows):
    nodes = "".join(f"<node id={quoteattr(name)}/>" for name in routers(draw, rows))
    links = "".join(
        f"<link><source>{a}</source><target>{b}</target><routingCost>{v['cost']}</routingCost>"
        f"<preInstalledModule><capacity>{v['bandwidth_mbps']}</capacity></preInstalledModule></link>"
        for a, b, v in rows
    )
    structure = f"<networkStructure><nodes>{nodes}</nodes><links>{links}</links></networkStructure>"
    return f"<network>{structure}</network>", {}, ("bandwidth_mbps", "cost")


def rocketfuel(draw, rows):
    delay, _, options = in_units(draw, "ms", "Mbps")
    options.pop("rate_unit", None)
    return "\n".join(f"{a} {b} {delay(v)}" for a, b, v in both_ways(rows)), options, ("delay_ms",)


def atlas(draw, rows):
    names, results = routers(draw, rows), []
    for a, b, values in rows:
        probe = {"msm_id": 1, "prb_id": names.index(a), "from": a, "src_addr": a, "dst_addr": b}
        rtt = 2 * values["delay_ms"]
        replies = {"sent": 1, "rcvd": 1, "avg": rtt, "result": [{"rtt": rtt}]}
        results.append(probe | replies | {"type": "ping", "timestamp": 1_700_000_000})
    text = draw.choice([json.dumps(results), "\n".join(map(json.dumps, results))])
    return text, {}, ("delay_ms",)


NUMBERS, ADDRESSES = [str(n) for n in range(7)], [f"192.0.2.{n}" for n in range(1, 8)]
WORDS = ["a", "b", "u", "v", "1", "2", "07", "NO", "Bodø", "r-1", "delay", "5ms", "nan"]
NAMES = [*WORDS, "São Paulo", "Rome, IT", "東京", "1.5"]
# Each writer, with the file's name and the routers' names that its format can hold.
WRITERS = [
    *((each, "n.txt", NAMES) for each in (link_table, headerless, edge_list, matrix, node_link)),
    *((each, "n.txt", NAMES) for each in (gml, graphml, dot, p4_topology, sndlib_xml)),
    *((each, "n.txt", WORDS) for each in (repetita, brite, sndlib)),
    (workbook, "n.xlsx", NAMES),
    (containerlab, "n.clab.yml", NAMES),
    (rocketfuel, "latencies.intra", WORDS),
    (inet, "n.txt", NUMBERS),
    (atlas, "n.json", ADDRESSES),
]


def packed(draw, content):
    data = content if isinstance(content, bytes) else content.encode()
    return gzip.compress(data) if draw.random() < 0.1 else data
