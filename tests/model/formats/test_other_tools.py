"""What labs, drawings, generators and measurement platforms write."""

import json

import pytest

from qroute import InputError
from qroute.model.formats.traces import read_trace
from qroute.model.network import DELAY
from qroute.model.sources import read_topology
from qroute.scenarios.loader import load_scenario
from tests.model.formats import samples
from tests.model.formats.samples import delays, links, noted, saved


@pytest.fixture
def read(tmp_path):
    def opened(text, options="", name="n.txt"):
        return load_scenario(saved(tmp_path, name, text) + options).topology

    return opened


def test_containerlab(read):
    lab = read(samples.CONTAINERLAB, name="lab.clab.yml")
    assert delays(lab) == {"010-NO": 20, "010-r3": 3}
    assert (links(lab)[1].loss_pct, links(lab)[1].bandwidth_mbps) == (1, 10)
    assert noted(lab, "'vlan'")
    assert noted(lab, "leave the lab, or have one end, dropped: 2")


def test_a_lab_without_delays_is_told_so(read):
    text = "topology:\n  nodes: {a: , b: , c: }\n  links:\n"
    text += "  - endpoints: [a:e1, b:e1]\n  - endpoints: [b:e2, c:e1]\n"
    lab = read(text, name="lab.clab.yml")
    assert delays(lab) == {"a-b": 1, "b-c": 1}
    assert noted(lab, "without a delay")


def test_dot(read):
    graph = read(samples.DOT)
    assert delays(graph) == {"a-b1": 2, "b1-c": 2, "c-d": 30, "c-e": 30, "d-e": 2}
    assert (links(graph)[2].bandwidth_mbps, links(graph)[4].cost) == (1000, 5)
    assert noted(graph, "'vlan'")
    assert not noted(graph, "penwidth")


def test_a_strict_dot_graph_has_no_parallel_links(read):
    edges = 'graph { a -- b [delay="1ms"]; b -- a [delay="4ms"] }'
    assert read(edges).network.link_count == 2
    assert delays(read(f"strict {edges}")) == {"a-b": 4}


def test_dots_arrows(read):
    network = read("digraph { a -> b; b -> c [dir=both]; c -> d [dir=back] }").network
    arcs = {network.ends(arc) for arc in range(len(network.src))}
    assert arcs == {("a", "b"), ("b", "c"), ("c", "b"), ("d", "c")}


def test_a_dot_label_is_a_delay_only_when_asked(read):
    text = 'graph { a -- b [label="7ms"] }'
    assert noted(read(text), "columns=label:delay_ms")
    assert delays(read(text, ",columns=label:delay_ms")) == {"a-b": 7}


def test_brite(read):
    plain, scaled = read(samples.BRITE), read(samples.BRITE, ",rate_unit=Gbps,time_unit=s")
    assert delays(plain) == {"7-8": 0.167, "8-9": 2.001}
    assert delays(scaled) == {"7-8": 167, "8-9": 2001}
    assert [links(t)[1].bandwidth_mbps for t in (plain, scaled)] == [155.5, 155_500]
    assert [noted(t, "without a unit") for t in (plain, scaled)] == [True, False]


def test_inet(read):
    inet = read(samples.INET, ",delay=3ms")
    assert delays(inet) == {"0-1": 3, "1-2": 3}
    assert [link.cost for link in links(inet)] == [50, 600]


@pytest.mark.parametrize("text", [samples.ATLAS, samples.ATLAS_LINES], ids=["array", "lines"])
def test_atlas_is_a_network_and_a_trace(tmp_path, read, text):
    mesh = read(text)
    assert delays(mesh) == {
        "192.0.2.1-192.0.2.2": 4.2,
        "192.0.2.2-192.0.2.3": 5.5,
        "192.0.2.1-probe9": 20,
    }
    assert noted(mesh, "never answered")
    slices, _ = read_trace(["n.txt"], None, mesh, tmp_path)
    assert [part.time_s for part in slices] == [0, 5, 7, 240, 247]
    assert slices[3].values[0, DELAY] == 15
    assert [part.values[0, 2] for part in slices[3:]] == [25, 100]


def test_repetita_takes_units(tmp_path, read):
    saved(tmp_path, "n.demands", samples.REPETITA_DEMANDS)
    usual = read(samples.REPETITA, name="n.graph")
    stated = read(samples.REPETITA, ",time_unit=ms,rate_unit=Mbps", "n.graph")
    assert [delays(t)["a-b"] for t in (usual, stated)] == [0.039, 39]
    assert [noted(t, "time_unit") for t in (usual, stated)] == [True, False]
    assert [links(t)[0].bandwidth_mbps for t in (usual, stated)] == [2, 2000]
    assert [t.demands[0].bandwidth_mbps for t in (usual, stated)] == [0.5, 500]


def test_any_of_repetitas_sets_of_demands(tmp_path, read):
    saved(tmp_path, "n.0001.demands", samples.REPETITA_DEMANDS)
    saved(tmp_path, "n.0002.demands", samples.REPETITA_DEMANDS.replace("500", "700"))
    saved(tmp_path, "n.other.0000.demands", "of another graph")
    first = read(samples.REPETITA, name="n.graph")
    assert first.demands[0].bandwidth_mbps == 0.5
    assert noted(first, ",demands=n.0002.demands")
    second = read(samples.REPETITA, ",demands=n.0002.demands", "n.graph")
    assert second.demands[0].bandwidth_mbps == 0.7


@pytest.mark.parametrize(
    ("unit", "options", "mbps", "note"),
    [
        ("unit = GBITPERSEC", "", 2000, "modules"),
        ("unit = GBITPERSEC", ",rate_unit=kbps", 2000, "own unit"),
        ("unit = LAMBDAS", ",rate_unit=Gbps", 2000, "modules"),
        ("", ",rate_unit=kbps", 0.002, "modules"),
        ("", "", 2, "without a unit"),
    ],
)
def test_sndlibs_unit(read, unit, options, mbps, note):
    topology = read(samples.SNDLIB.replace("unit = GBITPERSEC", unit), options)
    assert topology.demands[0].bandwidth_mbps == mbps
    assert links(topology)[0].bandwidth_mbps == 5 * mbps
    assert noted(topology, note)


@pytest.mark.parametrize(
    ("text", "demand"), [(samples.SNDLIB_MATRIX, ("b", 2.5)), (samples.SNDLIB, ("a", 2000))]
)
def test_sndlibs_demands_for_another_network(tmp_path, read, text, demand):
    topology = read("src,dst\na,b\n", f",demands={saved(tmp_path, 'd', text)}")
    assert [(d.src, d.bandwidth_mbps) for d in topology.demands] == [demand]


def test_topohubs_demands_take_a_unit():
    bare, stated = (read_topology(f"topohub:sndlib/polska{o}") for o in ("", ",rate_unit=Gbps"))
    assert stated.demands[0].bandwidth_mbps == 1000 * bare.demands[0].bandwidth_mbps > 0
    assert [noted(t, "without a unit") for t in (bare, stated)] == [True, False]


def test_a_rocketfuel_map_may_start_with_an_external_router(read):
    topology = read(samples.CCH)
    assert list(topology.network.routers) == ["x1", "y2"]
    assert noted(topology, "routers of other networks")


def test_only_its_name_tells_rocketfuel_from_a_matrix(read):
    text = "0 1 2\n1 0 3\n2 3 0\n"
    assert read(text, name="latencies.intra").format == "Rocketfuel"
    assert read(text, name="latencies.txt").format == "latency matrix"


def test_rocketfuels_latencies_take_a_unit(tmp_path):
    weights = saved(tmp_path, "weights.intra", "a b 7\nb a 7\n")
    with pytest.raises(InputError, match="time_unit does not apply"):
        read_topology(f"{weights},time_unit=us")
    saved(tmp_path, "latencies.intra", "a b 2500\nb a 2500\n")
    link = read_topology(f"{weights},time_unit=us").network.links[0]
    assert (link.delay_ms, link.cost) == (2.5, 7)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (samples.INET, ",time_unit=ms", "time_unit does not apply"),
        (samples.SNDLIB, ",time_unit=ms", "time_unit does not apply"),
        (samples.BRITE, ",coordinates=degrees", "coordinates does not apply"),
        (samples.REPETITA, ",loss_unit=%", "loss_unit does not apply"),
        (samples.CCH, ",rate_unit=Gbps", "rate_unit does not apply"),
        (samples.SNDLIB.replace("GBITPERSEC", "LAMBDAS"), "", "'LAMBDAS' is not known"),
        (samples.SNDLIB_MATRIX, "", "demand matrix.*,demands="),
        (samples.INET.rpartition("1\t2")[0], "", "line 1: it announces 3 nodes and 2 links"),
        (samples.BRITE.rpartition("1\t8")[0], "", "line 9: it announces 2 Edges, and has 1"),
        (samples.CONTAINERLAB.replace("node: r3", "node: r4"), "", "line 11: unknown router"),
        ('topology:\n nodes:\n  "\\ud800":\n', "", "line 3: a key must be plain text"),
        ('topology:\n nodes:\n  "\\UFFFFFFFF":\n', "", "escape is out of range"),
        ("%YAML 1.9\n---\ntopology:\n nodes:\n", "", "YAML version"),
        ("graph {\n a -> b }", "", "line 2: '->' stands where '--' belongs"),
        ("graph {\n a -- b", "", "line 2: the file ends"),
        ("graph " + "{" * 5000, "", "nesting is too deep"),
        (json.dumps([samples.PINGS[0] | {"type": "dns"}]), "", "result 1: .* dns result"),
        (json.dumps(samples.PINGS[-1]), "", "no ping .* was answered"),
        (samples.ATLAS_LINES[:-9], "", "line 6: "),
    ],
    ids=range(19),
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, options)


UNREAD = {
    "GNS3": ("p.gns3", '{"name": "p", "project_id": "1", "topology": {"nodes": [], "links": []}}'),
    "Mininet script": ("t.py", "#!/usr/bin/python\nfrom mininet.topo import Topo\n"),
    "MiniEdit": ("t.mn", '{"application": {}, "controllers": [], "switches": [], "links": []}'),
    "EVE-NG": ("l.unl", '<?xml version="1.0"?>\n<lab name="l"><topology/></lab>'),
    "CML": ("l.yaml", "lab:\n  title: l\nnodes:\n  - id: n0\n    node_definition: iosv\n"),
    "Kathara": ("lab.conf", 'r1[0]="A"\nr2[0]="A"\n'),
    "Packet Tracer": ("l.pkt", b"\x9c\x02\x11\xf0\0\x07"),
    "ns-3": ("first.cc", '#include "ns3/core-module.h"\n'),
    "ns-2": ("n.tcl", "set ns [new Simulator]\n"),
    "NED": ("n.ned", "network Net\n{\n  submodules:\n    a: Router;\n}\n"),
}


@pytest.mark.parametrize("tool", UNREAD)
def test_a_format_that_is_not_read_is_named(read, tool):
    name, content = UNREAD[tool]
    with pytest.raises(InputError, match=f"{name}: this is .*{tool}.*write its links as a CSV"):
        read(content, name=name)
