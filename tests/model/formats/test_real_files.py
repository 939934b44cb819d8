"""Public files, against the counts that come with them."""

import json

import networkx
import pytest

import qroute
from qroute.controlplane.planner.planning import make_plan
from qroute.model.formats import topohub
from qroute.model.sources import read_topology
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.conftest import with_real_hosts
from tests.helpers import cli, cli_json, read_csv

ZOO = "Abilene Ai3 AttMpls Bellcanada Belnet2009 Cogentco DeutscheTelekom Geant2010 Ibm Iris"


def planned(path):
    plan = make_plan(problem_of(load_scenario(path)))
    assert plan.summary()["routes"] > 0
    return plan


@pytest.mark.parametrize("name", ZOO.split())
def test_the_zoo_has_its_listed_counts_in_both_formats_and_verifies(data, name):
    rows = read_csv(data("zoo/counts.csv"))
    listed = {k: int(v) for r in rows if r["name"] == name for k, v in r.items() if k != "name"}
    gml, graphml = (read_topology(str(data(f"zoo/{name}.{kind}"))) for kind in ("gml", "graphml"))
    network = gml.network
    assert network.routers == graphml.network.routers
    assert sorted(map(repr, network.links)) == sorted(map(repr, graphml.network.links))
    assert gml.notes == graphml.notes
    values = network.values[network.link_arc]
    assert listed == listed | {
        "nodes": len(set(network.routers)),
        "edges": network.link_count,
        "distinct_pairs": len({frozenset((k.src, k.dst)) for k in network.links}),
        "components": network.components().max() + 1,
        "no_coords": len(network.routers) - len(network.positions),
        "zero_length_edges": (values[:, 0] == 0).sum(),
        "edges_with_speed": (values[:, 3] < float("inf")).sum(),
    }
    plan = planned(data(f"zoo/{name}.gml"))
    if listed["nodes"] < 100:
        found = Verifier(plan, Tracer.with_plan(plan)).verify()
        assert found.passed, found.counterexamples


@pytest.mark.parametrize(
    ("name", "routers", "arcs", "demands"),
    [
        ("sndlib/germany50.txt", 50, 176, 662),
        ("sndlib/germany50.xml", 50, 176, 662),
        ("repetita/Abilene.graph", 11, 28, 110),
        ("repetita/Geant2010.graph", 37, 116, 1332),
        ("rocketfuel/1221.latencies.intra", 108, 306, 0),
        ("rocketfuel/1221.weights.intra", 108, 306, 0),
        ("latency/seattle/SeattleData_1", 99, 9658, 0),
        ("mesh/mesh-20.csv", 20, None, 0),
    ],
)
def test_other_formats(data, name, routers, arcs, demands):
    topology = read_topology(str(data(name)))
    assert (len(topology.network.routers), len(topology.demands)) == (routers, demands)
    assert arcs in (None, len(topology.network.src))
    planned(data(name))


def test_files_of_one_network_agree(data):
    for a, b in (
        ("sndlib/germany50.txt", "sndlib/germany50.xml"),
        ("rocketfuel/1221.latencies.intra", "rocketfuel/1221.weights.intra"),
    ):
        first, second = (read_topology(str(data(name))) for name in (a, b))
        assert (first.network.links, first.demands) == (second.network.links, second.demands)
    assert first.network.components().max() == 2


def test_delay_is_that_of_the_great_circle(data):
    links = read_topology(str(data("zoo/Abilene.gml"))).network.links
    [delay_ms] = (k.delay_ms for k in links if (k.src, k.dst) == ("New York", "Chicago"))
    assert delay_ms == pytest.approx(1146 / 200, rel=0.01)


@pytest.mark.parametrize(
    ("name", "hosts", "switches", "links"),
    [
        ("tutorials-triangle.topology.json", 3, 3, 6),
        ("tutorials-ecn.topology.json", 5, 3, 8),
        ("p4utils-switches.p4app.json", 4, 3, 6),
    ],
)
def test_p4_applications(data, name, hosts, switches, links):
    scenario = load_scenario(data(f"p4/{name}"))
    network = scenario.network
    assert (len(scenario.hosts), len(network.routers)) == (hosts, switches)
    assert network.link_count + hosts == links
    planned(data(f"p4/{name}"))


@with_real_hosts
def test_a_tutorials_hosts_keep_their_names_and_addresses(data, qroute_backend):
    path = data("p4/tutorials-ecn.topology.json")
    hosts = json.loads(path.read_text())["hosts"]
    script = "h11 ip address\npingall\n"
    shown = cli("up", path, "--backend", qroute_backend, input=script).stdout
    assert hosts["h11"]["ip"].partition("/")[0] in shown
    assert hosts["h11"]["mac"] in shown
    assert "(20/20 received)" in shown


def test_every_topohub_network_loads():
    names = topohub.catalogue()
    assert len(names) > 700
    for name in names:
        topology = read_topology(f"topohub:{name}")
        assert topology.network.link_count, name
        assert name.startswith("sndlib/") or not any("delay" in n for n in topology.notes), name


def test_pixels_are_not_degrees():
    for name in ("atlanta", "india35"):
        topology = read_topology(f"topohub:sndlib/{name}")
        assert {link.delay_ms for link in topology.network.links} == {1}
        assert any("not degrees" in note for note in topology.notes)


def test_unreachable_pairs_are_reported(data):
    shown = cli_json("topo", data("zoo/DeutscheTelekom.gml"))
    assert (shown["components"], shown["unreachable_pairs"]) == (4, 39 * 38 - 912)


def test_a_networkx_graph_is_a_network():
    graph = networkx.MultiGraph([(1, 2, {"delay": "3 ms"}), (2, 1, {"latency_ms": 9, "cost": 5})])
    with qroute.start(graph, backend="sim") as net:
        assert net.start_flow("1", "2", duration=1).wait().delay_ms == 3
        net.fail_link("1", "2", 1)
        net.wait(1)
        assert net.start_flow("1", "2", duration=1).wait().delay_ms == 9


def test_a_formats_demands_become_flows(data, tmp_path):
    scenario = tmp_path / "s.yaml"
    topology = data("repetita/Abilene.graph")
    scenario.write_text(f"topology: {topology}\ndemands: {{largest: 5, scale: 0.1%}}\nduration: 1s")
    largest = max(demand.bandwidth_mbps for demand in read_topology(str(topology)).demands)
    flows = qroute.run(scenario, backend="sim").flows
    assert len(flows) == 5
    assert flows[0].throughput_mbps == pytest.approx(largest / 1000, rel=0.02)
