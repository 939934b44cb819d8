"""A file is read as its author meant, or refused; and what had to be assumed is said."""

import json
import math

import pytest

import qroute
from qroute import InputError
from qroute.model.network import ATTRIBUTES
from qroute.model.parsing.fields import recognise
from qroute.model.sources import read_topology
from qroute.scenarios.loader import load_scenario
from tests.helpers import write
from tests.model.formats.samples import noted


@pytest.fixture
def read(tmp_path):
    return lambda text, options="": read_topology(str(write(tmp_path / "n.txt", text)) + options)


def column(topology, name="delay_ms"):
    """By each link's ends, as they are first given."""
    network = topology.network
    values = network.values[:, ATTRIBUTES.index(name)]
    return {"".join(network.ends(arc)): values[arc] for arc in network.link_arc}


def graph(*edges, **more):
    links = [{"source": "a", "target": "bcd"[i]} | edge for i, edge in enumerate(edges)]
    return json.dumps(
        {"nodes": [{"id": n} for n in "abcd"[: len(edges) + 1]], "links": links} | more
    )


@pytest.mark.parametrize(
    ("title", "meaning"),
    [
        ("Avg RTT (µs)", ("rtt_ms", "μs")),
        ("RTT\uff08ms\uff09", ("rtt_ms", "ms")),
        ("avgRttUs", ("rtt_ms", "us")),
        ("rtt_min", ("rtt_ms", "")),
        ("time_min", ("time_s", "min")),
        ("linkDelay [milliseconds]", ("delay_ms", "ms")),
        ("capacity_gbits", ("bandwidth_mbps", "gbit")),
        ("Speed (Mbit/s)", ("bandwidth_mbps", "mbit/s")),
        ("ospf cost", ("cost", "")),
        ("fibre_length_m", ("distance_km", "m")),
        ("Source Router", ("src", "")),
        ("min", None),
        ("queue_length", None),
        ("src_port", None),
        ("LinkSpeedUnits", None),
    ],
)
def test_a_title(title, meaning):
    field = recognise(title)
    assert (field and field[:2]) == meaning


@pytest.mark.parametrize(
    ("text", "options", "delays", "note"),
    [
        ("src,dst,min_rtt,avg_rtt,max_rtt\na,b,1,6,9", "", {"ab": 3}, "'min_rtt', 'max_rtt'"),
        ("src dst min avg max mdev\na b 1 6 9 2", "", {"ab": 3}, "read as round trips"),
        ("src,dst,avg\na,b,6", ",times=one-way", {"ab": 6}, "read as ms"),
        ("src,dst,delay_ms\na,b,6", ",times=round-trip", {"ab": 3}, None),
        ("src,dst,rtt_ms\na,b,2\na,b,40\na,b,4\nb,c,\nb,c,8", "", {"ab": 2, "bc": 4}, "median"),
        ("time,src,dst,rtt_ms\n9,a,b,8\n5,b,a,2\n7,b,c,4", "", {"ba": 1, "bc": 2}, "later times"),
        ("src,dst,delay_us\na,b,2000\nb,c,3ms", ",time_unit=s", {"ab": 2, "bc": 3}, "own unit"),
        ("src,dst,length\na,b,400", "", {"ab": 2}, ",length_unit="),
        ("src,dst,length\na,b,400000", ",length_unit=m", {"ab": 2}, None),
        ("src,dst,length\na,b,1000 mi", "", {"ab": 8.047}, None),
        ("left,right,lag\na,b,5", ",columns=left:src+right:dst+lag:delay_us", {"ab": 0.005}, None),
        ("left,right,lag\na,b,5", ",columns=src+dst+delay_ms", {"ab": 5}, None),
        ("a b 9 5\nb c 9 6", ",columns=src+dst+ignore+delay_ms", {"ab": 5, "bc": 6}, None),
        ("# a ring\n1 2 5\n2 3 7\n3 1 9", "", {"12": 5, "23": 7, "31": 9}, "the third is read as"),
        ("Rome,+IT Oslo,+NO 5", "", {"Rome,+ITOslo,+NO": 5}, "the third is read as"),
        ("ms,a,b\na,0,0.5\nb,0.5,0", "", {"ab": 0.25}, "round trips"),
        ("one-way delay (us),a,b\nb,900,0\na,0,500", "", {"ab": 0.5}, None),
        (",1,2\n1,0,1s\n2,1s,0", ",times=one-way", {"12": 1000}, "implausibly large"),
        ("0 1 0\n0 0 1\n0 0 0", "", {"r0r1": 1, "r1r2": 1}, "ones read as links"),
        ("0 1\n1 0", ",time_unit=ms", {"r0r1": 0.5}, "round trips"),
        (graph({"delay": "3ms"}, {"latencyUs": 4000}), "", {"ab": 3, "ac": 4}, None),
        (graph({"delay_ms": 3, "length": "short"}, {"dist": 800}), "", {"ab": 3, "ac": 4}, "km"),
        (graph({"lag": 3}), "", {"ab": 1}, "not used: 'lag' (to use one, add such as ,columns="),
        (graph({"lag": 3}), ",columns=lag:rtt_ms", {"ab": 1.5}, None),
        (graph({"delay_ms": math.nan}, {"delay_ms": 4}), "", {"ab": 4, "ac": 4}, "the median"),
    ],
)
def test_delays(read, text, options, delays, note):
    topology = read(text, options)
    assert column(topology) == delays
    assert noted(topology, note) if note else not topology.notes


@pytest.mark.parametrize(
    ("title", "value", "options", "pct", "note"),
    [
        ("packet_loss", 0.05, "", 0.05, "0.05 is 0.05% (else add ,loss_unit=fraction)"),
        ("packet_loss", 0.05, ",loss_unit=fraction", 5, None),
        ("loss_rate", 0.07, "", 7, "0.05 is 5% (else add ,loss_unit=%)"),
        ("loss_rate", 7, "", 7, "read as %"),
        ("loss_rate", "0.07%", "", 0.07, None),
        ("loss (fraction)", 0.07, "", 7, None),
    ],
)
def test_loss_is_alike_in_a_table_and_a_graph(read, title, value, options, pct, note):
    for text in (f"src,dst,delay_ms,{title}\na,b,1,{value}", graph({"delay_ms": 1, title: value})):
        topology = read(text, options)
        assert column(topology, "loss_pct") == {"ab": pct}
        assert noted(topology, note) if note else not topology.notes


def test_short_rates(read):
    topology = read("src,dst,speed\na,b,10G\nb,c,100 M\nc,d,2.5GbE\nd,e,64k")
    assert list(column(topology, "bandwidth_mbps").values()) == [10_000, 100, 2500, 0.064]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1 2 9 10\n2 3 9 20\n3 4 2 10\n4 1 9 30", "", ",columns=src"),
        ("a b 1 2", ",columns=src+dst+cost", "it has 4 cells"),
        ("src,dst,x\na,b,1", ",columns=y:cost", "unknown column 'y'"),
        ("src,dst,x\na,b,1", ",columns=x:dealy", "did you mean 'delay_ms'"),
        ("src,dst,delay,latency\na,b,1,2", "", "both give delay_ms.*columns=latency:ignore"),
        ("src,dst,delay_ticks\na,b,1", "", "unknown column 'delay_ticks'"),
        ("src,dst,p95_latency\na,b,1", "", "unknown column 'p95_latency'"),
        ("RTT,x,y\nx,0,soon\ny,1,0", "", "line 2: column 2"),
        ("src,dst,capacityBps\na,b,1", "", "in bytes a second"),
        ("src,dst,speed\na,b,10MB", "", "line 2: speed: .*unit"),
        ("src,dst\na,b", ",neighbours=3", "neighbours does not apply to this file"),
        ("src,dst\na,b", ",coordinates=degrees", "coordinates does not apply"),
        (graph({}), ",decimal=comma", "decimal does not apply"),
        (graph({}), ",columns=src+dst", "columns=A\\+B does not apply"),
        ("0 5\n5 0", ",rate_unit=kbps", "rate_unit does not apply"),
        ("Mbps,a,b\na,0,5\nb,5,0", "", "this is a traffic matrix"),
        (",a,b\na,0,5\nc,5,0", "", "the rows must have the columns' names"),
        (graph({"delay": 1}, {"delay": "soon"}), "", r"links\[1\]: delay: 'soon'"),
    ],
)
def test_a_refusal_says_how_to_choose(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, options)


def test_an_option_on_a_generator_a_scenario_or_a_trace_is_refused(tmp_path):
    write(tmp_path / "t.csv", "time_s,src,dst,delay_ms\n0,r0,r1,4")
    scenario = write(tmp_path / "s.yaml", "topology: ring:3\nreplay: ['t.csv,routers=2']")
    for name in ("ring:3,time_unit=us", f"{scenario},delay=1ms", scenario):
        with pytest.raises(InputError, match="does not apply"):
            load_scenario(name)


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("src,dst\na,b", "", "no link has a delay"),
        ("src,dst,delay\na,b,0.004", "", "implausibly small"),
        ("src,dst,delay\na,b,4000", "", "implausibly large"),
        ("src,dst,delay_ms,bw\na,b,4,1e9", "", "faster than 10 Tbit/s"),
        ("src,dst,delay_ms\na,b,4\nB,c,4", "", "no path joins 8 of 12 ordered pairs"),
        (graph({"delay_ms": 4}, directed=True), "", ",links=both-ways"),
        ("src,dst\na,b", ",delay=0ms", None),
        ("src,dst,delay_us\na,b,4", "", None),
        (graph({"delay_ms": 4}, directed=True), ",links=both-ways", None),
    ],
)
def test_what_is_implausible(read, text, options, warning):
    topology = read(text, options)
    assert noted(topology, warning) if warning else not topology.notes


def test_a_warning_reaches_the_result_and_the_report(tmp_path):
    write(tmp_path / "n.csv", "src,dst,<lag>\na,b,5")
    scenario = write(
        tmp_path / "s.yaml", "topology: n.csv\nflows: [{from: a, to: b}]\nduration: 1s"
    )
    result = qroute.run(scenario, backend="sim", out=tmp_path / "run")
    assert [warning[:12] for warning in result.warnings] == ["columns that", "no link has "]
    assert json.loads((tmp_path / "run" / "result.json").read_text())["warnings"] == result.warnings
    report = (tmp_path / "run" / "report.html").read_text()
    assert "<b>Warning:</b> no link has a delay" in report
    assert "<lag>" not in report


def test_positions_give_delays_only_if_they_are_degrees(read):
    text = graph({}, nodes=[{"id": "a", "pos": [0.5, 0.5]}, {"id": "b", "pos": [0.5, 9.5]}])
    assert column(read(text)) == {"ab": 1}
    assert noted(read(text), ",coordinates=degrees")
    assert column(read(text, ",coordinates=degrees")) == {"ab": pytest.approx(5, 0.01)}


def test_links_may_name_nodes_by_their_place(read):
    nodes = [{"name": "x"}, {"name": "y"}]
    for source, target in ((1, 0), ("y", "x")):
        links = [{"source": source, "target": target, "delay": "4ms"}]
        assert column(read(json.dumps({"nodes": nodes, "links": links}))) == {"yx": 4}


def test_a_drawn_router_has_its_label_and_answers_to_its_id(tmp_path):
    node = '<node id="n{}"><data key="d"><y:S><y:NodeLabel>{}</y:NodeLabel></y:S></data></node>'
    nodes = node.format(0, "Rome") + node.format(1, "Pisa")
    write(
        tmp_path / "n.xml",
        f'<graphml><graph>{nodes}<edge source="n0" target="n1"/></graph></graphml>',
    )
    text = "topology: n.xml\nflows: [{name: f, from: n0, to: Pisa}]\nduration: 1s\n"
    text += (
        "events: [{at: 0s, set_link: [n0, n1], delay: 5ms}]\nexpect: [{flow: f, path: [n0, n1]}]"
    )
    result = qroute.run(write(tmp_path / "s.yaml", text), backend="sim")
    assert (result.verdict, list(result.flows[0].paths[0])) == ("passed", ["Rome", "Pisa"])


def test_demands_from_a_matrix_and_from_topohubs_json(read, tmp_path):
    def demands(topology):
        return [(d.src, d.dst, d.bandwidth_mbps) for d in topology.demands]

    write(tmp_path / "named.csv", "Gbps,b,a\na,2,0\nb,0,500M")
    write(tmp_path / "bare.txt", "0 2000\n500 0")
    wanted, links = [("a", "b", 2000), ("b", "a", 500)], "src,dst,delay_ms\na,b,1"
    for name in ("named.csv", "bare.txt"):
        assert sorted(demands(read(links, f",demands={tmp_path / name}"))) == wanted
    [first, _] = read_topology("line:2,demands=bare.txt,rate_unit=kbps", tmp_path).demands
    assert first.bandwidth_mbps == 2
    text = graph({}, graph={"demands": {"a": {"b": 2000}, "b": {"a": 500}}})
    assert demands(read(text)) == wanted


def test_dated_pings_are_replayed_from_the_first(tmp_path):
    rows = "2026-03-01T12:00:00Z,a,b,8\n2026-03-01T12:00:03Z,a,b,20"
    write(tmp_path / "p.csv", f"timestamp,src,dst,rtt_ms\n{rows}")
    scenario = load_scenario(write(tmp_path / "s.yaml", "topology: p.csv\nreplay: p.csv"))
    assert [(e.at_s, e.arguments[1][0, 0]) for e in scenario.events] == [(0, 4), (3, 10)]
