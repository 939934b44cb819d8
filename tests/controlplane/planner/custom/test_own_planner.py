"""A user's planner runs wherever ours do, however bad its routes are."""

import itertools
import os
import random
import re
from pathlib import Path

import networkx as nx
import pytest

import qroute
from qroute import InputError, Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.testbed.schemes.qroute.traced_routes import trace_routes
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.conftest import everywhere
from tests.helpers import DIAMOND, cli, cli_json, until, write

PAGE = Path(__file__).parents[4] / "docs" / "own-planner.md"
ANY = {"p": Policy("p", dscp=1)}
QUICKEST = "--planner", "quickest", "--plugin", "quickest.py"


@pytest.fixture
def example(tmp_path):
    """A folder with the files of the manual's page."""
    for text, name in re.findall(r"^```\w+\n(# ([\w.]+)\n.*?)^```", PAGE.read_text(), re.M | re.S):
        write(tmp_path / name, text)
    assert len((tmp_path / "quickest.py").read_text().splitlines()) <= 15
    return tmp_path


def towards(end, answer):
    """A planner with this answer for one destination, and no routes to any other."""
    qroute.register_planner("given")(lambda graph, policy, to: answer if to == end else {})
    return "given"


def test_the_manuals_planner_is_traced_verified_planned_and_studied(example):
    ends = "--policy", "voip", "--from", "a", "--to", "d"
    [route] = cli_json("trace", "square.yaml", *ends, *QUICKEST, cwd=example)["routes"]
    assert route["path"] == list("acd")
    failed = "--fail", "a", "c"
    [route] = cli_json("trace", "square.yaml", *ends, *failed, *QUICKEST, cwd=example)["routes"]
    assert (route["path"], route["hops"][0]["table"]) == (list("abd"), "alternates")
    found = cli_json("verify", "square.yaml", *QUICKEST, cwd=example, status=1)
    assert (found["loops"], found["late_but_feasible"]) == (0, 0)
    assert found["counterexamples"]["lost_but_reachable"]["outcome"] == "link_down"
    assert cli_json("plan", "square.yaml", *QUICKEST, cwd=example)["routes"] == 10 * 4 * 3
    options = "--network", "square.yaml", "--flows", 10, "--jobs", 2, "--seeds", 2
    rows = cli_json("study", "failures", *options, *QUICKEST, cwd=example)["rows"]
    assert (rows[0]["planner"], rows[0]["delivered"]) == ("quickest", 10)


@everywhere
def test_the_manuals_planner_runs(example, qroute_backend):
    result = cli_json("run", "square.yaml", "--backend", qroute_backend, *QUICKEST, cwd=example)
    paths = [path for path in result["flows"][0]["paths"] if path]
    assert (result["verdict"], paths) == ("passed", [list("acd"), list("abd")])


def test_the_manuals_planner_that_sees_load_delivers_all_that_exact_cannot(example):
    delivered = {}
    for planner in ("exact", "roomy"):
        options = "--backend", "sim", "--planner", planner, "--plugin", "roomy.py"
        flows = cli_json("run", "backbone.yaml", *options, cwd=example)["flows"]
        delivered[planner] = sum(f["received"] for f in flows) / sum(f["sent"] for f in flows)
    assert delivered["roomy"] == 1
    assert f"`exact` delivers {delivered['exact']:.0%}" in PAGE.read_text()


def test_an_installed_package_needs_no_flag(example):
    (info := example / "mine-1.0.dist-info").mkdir()
    write(info / "METADATA", "Name: mine\nVersion: 1.0\n")
    write(info / "entry_points.txt", "[qroute.planners]\nquickest = quickest\n")
    path = os.pathsep.join(filter(None, [str(example), os.environ.get("PYTHONPATH")]))
    shown = cli_json(
        "plan", "ring:4", "--planner", "quickest", env=os.environ | {"PYTHONPATH": path}
    )
    assert shown["planner"] == "quickest"


@everywhere
def test_each_later_way_serves_once_the_earlier_ones_are_dead(start_testbed):
    links = [Link(*pair, delay_ms=1) for pair in ("ab", "bd", "ac", "cd", "ae", "ec", "ed")]
    ways = {"a": ["b", "c", list("aecd")], "b": ["d"], "c": ["d"], "e": ["d"]}
    net = start_testbed(links, planner=towards("d", ways), reroute=False)
    for dead, path in ((None, "abd"), ("b", "acd"), ("c", "aecd"), ("e", "")):
        if dead:
            net.fail_link("a", dead)
        assert net.path("a", "d", "voip") == list(path)
        assert net.start_flow("a", "d", "voip", duration=0.2).wait().paths == (tuple(path),)


def test_packets_do_what_the_ways_say_under_any_failures():
    """Random ways, against a walk that knows nothing of tables."""
    for seed in range(25):
        draw, graph = random.Random(seed), nx.gnm_random_graph(12, 20, seed)
        graph = nx.relabel_nodes(graph, str)
        ways = {router: _random_ways(graph, router, draw) for router in graph if router != "0"}
        network = Network((Link(*edge) for edge in graph.edges), graph)
        tracer = Tracer.with_plan(make_plan(Problem(network, ANY, planner=towards("0", ways))))
        for count in (0, 1, 1, 3, 6):
            down = draw.sample(range(network.link_count), count)
            dead = {network.ends(arc) for arc in network.arcs_of(down).nonzero()[0]}
            tracer.set_down(down)
            for source in ways:
                walks = tracer.walk(1, network.index(source), network.index("0"))
                path = network.path_names(network.index(source), walks.path(0))
                expected = _walk(ways, source, dead)
                assert path[:40] == expected, (seed, down)
                assert walks.delivered[0] == (expected[-1] == "0")


def _random_ways(graph, router, draw):
    ways = []
    for neighbour in draw.sample(sorted(graph[router]), min(graph.degree[router], 3)):
        rest = nx.all_simple_paths(graph.subgraph(set(graph) - {router}), neighbour, "0")
        paths = list(itertools.islice(rest, 20))
        ways.append([router, *draw.choice(paths)] if paths and draw.random() < 0.5 else neighbour)
    return ways


def _walk(ways, router, dead):
    path, ahead = [router], []
    while router != "0" and len(path) < 40:
        if not ahead or (router, ahead[0]) in dead:
            own = [[way] if isinstance(way, str) else way[1:] for way in ways[router]]
            ahead = next((way for way in own if (router, way[0]) not in dead), None)
            if not ahead:
                break
        router, ahead = ahead[0], ahead[1:]
        path.append(router)
    return path


def test_a_loop_and_a_broken_bound_are_findings():
    policies = {"p": Policy("p", delay_ms=50, dscp=1)}
    for ways, kind, path in (
        ({"a": ["b"], "b": ["a"], "c": ["d"]}, "loops", list("abab")),
        ({"a": ["b"], "b": ["d"], "c": ["d"]}, "late_but_feasible", list("abd")),
    ):
        plan = make_plan(Problem(Network(DIAMOND), policies, planner=towards("d", ways)))
        found = Verifier(plan, Tracer.with_plan(plan)).verify(failures=0)
        assert (found.passed, found.counterexamples[kind]["path"][:4]) == (False, path)
        assert ("p", 0, plan.problem.network.index("d"), True) in plan.exceptions()


def test_a_flow_that_loops_ends_at_the_hop_limit(start_testbed):
    net = start_testbed(DIAMOND, planner=towards("d", {"a": ["c"], "c": ["a"]}))
    result = net.start_flow("a", "d", "voip", duration=0.1).wait()
    assert [(drop.cause, drop.packets) for drop in result.drops] == [("hop_limit", result.sent)]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "it returned None, and not a dict"),
        ({"x": ["b"]}, "unknown router 'x'"),
        ({"a": ["d"]}, "router 'a': no link leads from 'a' to 'd'"),
        ({"a": [["a", "b"]]}, r"router 'a': the path \['a', 'b'\] must lead from 'a' to 'd'"),
        ({"a": [["a", "b", "c", "d"]]}, "router 'a': no link leads from 'b' to 'c'"),
        ({"a": ["a", "b", "d"]}, "router 'a': .* a whole path is a list within the list"),
        ({"a": [[]]}, "router 'a': the path"),
        ({"a": [7]}, "router 'a': 7 is not a router's name"),
        ({"a": {"b", "c"}}, "router 'a': .* is not a list of ways"),
    ],
)
def test_an_answer_that_is_no_path_names_the_planner_router_and_destination(answer, message):
    with pytest.raises(InputError, match=f"the planner given, for p to 'd': {message}"):
        make_plan(Problem(Network(DIAMOND), ANY, planner=towards("d", answer)))


def test_what_a_planner_raises_has_its_line(example):
    text = (example / "quickest.py").read_text()
    write(example / "quickest.py", text.replace("ways = {}", "graph.clear()"))
    said = cli("plan", "square.yaml", *QUICKEST, cwd=example, status=2).stderr
    assert "quickest.py: line 10: NetworkXError" in said
    assert "change a graph.copy()" in said


@pytest.mark.parametrize("name", ["exact", "lfa", "all", "a,b", "", len])
def test_some_names_are_refused(name):
    with pytest.raises(InputError, match="name of a"):
        qroute.register_planner(name)


def test_the_controller_asks_again_when_it_measures_a_change(start_testbed):
    @qroute.register_planner("by-delay")
    def by_delay(graph, policy, destination):
        paths = nx.shortest_path(graph, target=destination, weight="delay_ms")
        return {router: [path] for router, path in paths.items()}

    net = start_testbed(DIAMOND, planner="by-delay")
    assert net.path("a", "d", "voip") == list("acd")
    net.set_link("c", "d", delay="200ms")
    until(net, lambda: net.path("a", "d", "voip") == list("abd"))
    net.fail_link("b", "d")
    until(net, lambda: net.path("a", "d", "voip") == list("acd"))


def test_policies_that_differ_only_in_name_are_asked_apart():
    @qroute.register_planner("by-name")
    def by_name(graph, policy, destination):
        return {"a": [policy.name], "b": ["d"], "c": ["d"]} if destination == "d" else {}

    policies = {"b": Policy("b", dscp=1), "c": Policy("c", dscp=2)}
    routes = trace_routes(Problem(Network(DIAMOND), policies, planner="by-name"), None, "a", "d")
    assert [route["path"] for route in routes] == [list("abd"), list("acd")]


def test_flows_stay_on_its_routes_when_those_are_full(start_testbed):
    links = [Link(k.src, k.dst, k.delay_ms, cost=k.cost, bandwidth_mbps=4) for k in DIAMOND]
    net = start_testbed(links, planner="spf")
    results = [f.wait() for f in [net.start_flow("a", "d", "live", duration=2) for _ in range(2)]]
    assert {path for result in results for path in result.paths} == {tuple("abd")}
    assert {drop.cause for result in results for drop in result.drops} == {"queue_full"}
