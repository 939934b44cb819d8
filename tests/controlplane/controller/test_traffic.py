"""What a user's planner is shown of the traffic, and when it is asked again."""

import copy
import itertools
import pickle

import networkx as nx
import pytest

import qroute
from qroute import Link
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.sweep.worker import plan_key
from tests.conftest import everywhere
from tests.helpers import until, write

TRIANGLE = [Link(*ends, delay_ms=1, bandwidth_mbps=10) for ends in ("ab", "ac", "cb")]
LISTED = """
version: 2
planner: {planner}
topology: [{{src: a, dst: b, bandwidth: 10Mbps}}]
flows:
  - {{name: bulk, from: a, to: b, rate: {rate}, duration: 4s}}
  - {{name: late, from: b, to: a, policy: live, bandwidth: 2Mbps, start: 8s}}
duration: 10s
"""


def watcher(look):
    """Registers shortest paths as `watcher`. The list gets what `look` finds in each plan."""
    seen, graphs = [], []

    @qroute.register_planner("watcher")
    def watch(graph, policy, destination):
        if graph not in graphs:
            graphs.append(graph)
            seen.append(look(graph))
        return {r: [path] for r, path in nx.shortest_path(graph, target=destination).items()}

    return seen


@everywhere
def test_it_sees_the_load_of_all_traffic_and_the_whole_bandwidth(start_testbed):
    seen = watcher(lambda graph: {(a, b): dict(link) for a, b, link in graph.edges(data=True)})
    net = start_testbed(TRIANGLE, planner="watcher")
    assert {link["load_mbps"] for link in seen[0].values()} == {0}
    net.start_flow("a", "b", rate="1.5Mbps", size=1400)
    net.start_flow("a", "b", "live", bandwidth="1Mbps", size=1400)
    until(net, lambda: seen[-1]["a", "b"]["load_mbps"] > 1.5)
    assert seen[-1]["a", "b"]["load_mbps"] < 3.5
    assert seen[-1]["b", "a"]["load_mbps"] == 0
    assert seen[-1]["a", "b"]["bandwidth_mbps"] == 10


def test_the_load_counts_headers_and_a_steady_one_is_no_news(start_testbed):
    seen = watcher(lambda graph: graph["a"]["b"]["load_mbps"])
    net = start_testbed([Link("a", "b")], planner="watcher")  # of no known bandwidth
    net.start_flow("a", "b", rate="4Mbps", size=420)
    net.wait(50)
    assert len(seen) <= 3
    assert seen[-1] == pytest.approx(4.4, rel=0.01)


def test_it_sees_flows_come_and_go(start_testbed):
    seen = watcher(lambda graph: graph.graph["demands"])
    net = start_testbed(TRIANGLE, planner="watcher")
    bulk = net.start_flow("a", "b", rate="3Mbps")
    net.start_flow("c", "a", "live", bandwidth="2Mbps")
    net.wait(1.5)
    assert seen == [[], [("a", "b", "best_effort", 3), ("c", "a", "live", 2)]]
    assert seen[-1][0].bandwidth_mbps == seen[-1][0]["bandwidth_mbps"] == 3
    bulk.stop()
    net.wait(40)
    assert seen[2:] == [[("c", "a", "live", 2)]]


def test_a_controller_that_takes_over_keeps_the_routes_of_the_demands(start_testbed):
    @qroute.register_planner("on-demand")
    def on_demand(graph, policy, destination):
        is_wanted = destination in [demand.dst for demand in graph.graph["demands"]]
        return {"a": {"b": 1, "c": 1}, "c": "b"} if is_wanted else {}

    net = start_testbed(TRIANGLE, planner="on-demand")
    net.start_flow("a", "b", rate="1Mbps")
    until(net, lambda: net.path("a", "b"), within_s=1)
    net.wait(1)
    flow = net.start_flow("a", "b", rate="1Mbps", duration=5)
    net.stop_controller()
    net.start_controller()
    assert flow.wait().drops == ()


def test_it_sees_a_flow_that_only_its_router_reports(start_testbed, monkeypatch):
    seen = watcher(lambda graph: graph.graph["demands"])
    net = start_testbed(TRIANGLE, planner="watcher")
    monkeypatch.setattr(net.live.control, "announce", lambda *_: None)  # as under `qroute control`
    net.start_flow("a", "b", "voip")
    net.start_flow("a", "b", rate="1Mbps")
    net.wait(2)
    assert seen[-1] == [("a", "b", "voip", net.live.layout.policies["voip"].bandwidth_mbps)]


def test_it_sees_listed_flows_from_just_before_they_start(tmp_path):
    seen = watcher(lambda graph: graph.graph["demands"])
    path = write(tmp_path / "listed.yaml", LISTED.format(planner="watcher", rate="3Mbps"))
    result = qroute.run(path, backend="sim")
    assert seen[:3] == [[("a", "b", "best_effort", 3)], [], [("b", "a", "live", 2)]]
    times_s = [time_s for time_s, _, text in result.controller_log if "demands" in text]
    assert times_s[:2] == pytest.approx([4.25, 6.25], abs=0.3)


def test_sweeps_share_a_plan_only_where_the_planner_cannot_tell_the_difference(tmp_path):
    watcher(len)
    for planner, plans in (("watcher", 2), ("ecmp", 1), ("exact", 1)):
        texts = [LISTED.format(planner=planner, rate=rate) for rate in ("3Mbps", "4Mbps", "3Mbps")]
        keys = {plan_key(load_scenario(write(tmp_path / "s.yaml", text))) for text in texts}
        assert len(keys) == plans


def test_a_planner_that_reads_neither_is_not_asked_about_them(start_testbed):
    seen = watcher(lambda graph: graph.reverse().copy()["a"]["b"]["cost"])
    net = start_testbed([Link("a", "b")], planner="watcher")
    net.start_flow("a", "b", rate="4Mbps", duration=10)
    net.wait(70)
    assert len(seen) == 1


def test_a_planner_that_flees_its_own_load_is_asked_ever_less_often(start_testbed):
    @qroute.register_planner("fickle")
    def fickle(graph, policy, destination):
        emptiest = min("bc", key=lambda hop: graph["a"][hop]["load_mbps"])
        return {"a": emptiest, "c": "b"} if destination == "b" else {}

    net = start_testbed(TRIANGLE, planner="fickle")
    flow = net.start_flow("a", "b", rate="2Mbps", size=1400, duration=100)
    result = flow.wait()
    assert result.received == result.sent
    times_s = [time_s for time_s, _, text in net.controller_log if "the load changed" in text]
    gaps_s = [later - earlier for earlier, later in itertools.pairwise(times_s)]
    assert gaps_s == pytest.approx([4, 8, 16, 30, 30], abs=0.6)


@pytest.mark.parametrize(
    ("look", "reads"),
    [
        (lambda g: nx.shortest_path(g, "a", weight="delay_ms"), []),
        (lambda g: g.graph["protect"], []),
        (lambda g: [g.copy(), g.reverse(), copy.deepcopy(g), g.subgraph("ab").copy()], []),
        (lambda g: nx.shortest_path(g, "a", weight="load_mbps"), ["load_mbps"]),
        (lambda g: list(g.edges(data="load_mbps")), ["load_mbps"]),
        (lambda g: g.reverse().copy().edges["a", "b"]["load_mbps"], ["load_mbps"]),
        (lambda g: copy.deepcopy(g).size("load_mbps"), ["load_mbps"]),
        (lambda g: {**g["a"]["b"]}, ["load_mbps"]),
        (lambda g: g["a"]["b"] | {}, ["load_mbps"]),
        (lambda g: g.copy().graph.get("demands"), ["demands"]),
        (nx.DiGraph, ["demands", "load_mbps"]),
        (lambda g: g.to_undirected(), ["demands", "load_mbps"]),
        (pickle.dumps, ["demands", "load_mbps"]),
    ],
)
def test_reading_is_noticed_however_it_is_done(look, reads):
    watcher(look)
    assert sorted(make_plan(Problem(Network(TRIANGLE), planner="watcher")).reads) == reads
