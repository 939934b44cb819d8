"""`qroute path`, a user's own algorithm, and pinned flows."""

import networkx as nx
import pytest

import qroute
from qroute import InputError, Link, Policy
from qroute.model.formats.or_library import read_or_library
from tests.conftest import everywhere
from tests.helpers import DIAMOND, DIAMOND_YAML, cli, cli_json, hops, until, write

PLUGIN = """
import networkx as nx
import qroute

@qroute.register_algorithm("quickest", complete=True, constraints=1)
def quickest(graph, source, target, bounds):
    [(name, bound)] = bounds.items()
    length, path = nx.single_source_dijkstra(graph, source, target, weight=name)
    return path if length <= bound else None
"""


def test_path_command(tmp_path):
    ends = write(tmp_path / "n.yaml", DIAMOND_YAML), "a", "d"
    assert cli_json("path", *ends)["path"] == list("abd")
    found = cli_json("path", *ends, "--delay", "20ms", "--algorithm", "SSR+DCCR:l=4,k=10")
    assert (found["path"], found["cost"], found["delay_ms"]) == (list("acd"), 10, 20)
    none = cli_json("path", *ends, "--delay", "19ms", status=1)
    assert (none["path"], none["outcome"]) == (None, "no_path")
    tired = cli_json("path", *ends, "--delay", "20ms", "--work-limit", 1, status=3)
    assert (tired["path"], tired["outcome"]) == (None, "work_limit")
    refused = cli("path", *ends, "--policy", "voip", "--algorithm", "larac", status=2)
    assert "takes one constraint" in refused.stderr


def test_or_library_files_bring_their_own_request(data):
    found = cli_json("path", data("rcsp/rcsp5.txt"))
    assert (found["cost"], found["path"][0], found["path"][-1]) == (100, "1", "100")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 1 1\n0 9 0 0\n1 2 1", "line 3: the file has 10 numbers"),
        ("2 1 1\n0 9 0 0\n1 3 1 1", "line 3: an arc must join"),
        ("2 1 1\n1 9 0 0\n1 2 1 1", "line 2: the lower limits"),
        ("2 1 1\n0 9 0 0\n1 2 x 1", "line 3: 'x' is not a number"),
    ],
)
def test_a_broken_or_library_file(text, message):
    with pytest.raises(InputError, match=message):
        read_or_library(text)


def test_a_users_algorithm_goes_wherever_ours_do(tmp_path):
    plugin = "--plugin", write(tmp_path / "mine.py", PLUGIN)
    flow = "flows: [{from: a, to: d, policy: voip, route: quickest}]\nduration: 1s\n"
    scenario = write(tmp_path / "s.yaml", DIAMOND_YAML, flow)
    listed = cli_json("algorithms", *plugin)["algorithms"]
    assert (len(listed), listed[-1]["name"], listed[-1]["optimal"]) == (29, "quickest", False)
    assert cli_json("path", scenario, "a", "d", "--algorithm", "quickest", *plugin)["cost"] == 10
    result = cli_json("run", scenario, "--backend", "sim", *plugin, cwd=tmp_path)
    assert result["flows"][0]["paths"] == [list("acd")]
    compared = "--algorithm", "ldp", "--algorithm", "quickest", "--network", "mesh:20"
    study = cli_json("study", "4d", *compared, *plugin, "--out", tmp_path)
    assert study["summary"][1]["same_costs_as"] == "ldp"


@pytest.mark.parametrize("given", [[0, 2], [0, 1], [0, 1, 0, 1, 2], 7, [0, 1, 2]])
def test_a_wrong_answer_is_refused(given):
    qroute.register_algorithm("wrong")(lambda *request: given)
    graph = nx.Graph([(0, 1, {"delay": 1}), (1, 2, {"delay": 1})])
    with pytest.raises(InputError, match="the algorithm wrong returned"):
        qroute.find_path(graph, 0, 2, {"delay": 1}, algorithm="wrong")


@everywhere
@pytest.mark.qroute([*DIAMOND, Link("b", "c", delay_ms=1, cost=9)])
def test_pinned_flows_follow_their_paths_beside_an_ordinary_one(testbed):
    for route, path in (("ldp", "acd"), (list("acbd"), "acbd"), ("larac", "abd"), (None, "abd")):
        before = testbed.counters().sent
        flow = testbed.start_flow("a", "d", "voip", duration=0.3, route=route)
        result = flow.wait()
        assert flow.path == list(path)
        assert testbed.counters().sent - before == dict.fromkeys(hops(path), result.sent)


@everywhere
def test_a_pinned_flow_is_repaired_within_what_it_has_left(start_testbed):
    """It reaches m later than the policy's own route, so only the dear detour is in time."""
    links = [Link("s", "m", 1), Link("s", "x", 30), Link("x", "m", 30), Link("m", "t", 1)]
    links += [Link("m", "y", 25), Link("y", "t", 25), Link("m", "z", 5, cost=9), Link("z", "t", 5)]
    net = start_testbed(links, policies=[Policy("robot", delay_ms=100)], reroute=False)
    pinned = net.start_flow("s", "t", "robot", route=list("sxmt"))
    plain = net.start_flow("s", "t", "robot")
    net.fail_link("m", "t")
    until(net, lambda: {("z", "t"), ("y", "t")} <= set(net.counters().sent))
    assert (pinned.path, plain.path) == (list("sxmzt"), list("smyt"))
    assert not net.counters().out_of_policy


@pytest.mark.qroute("ring:20")
def test_a_long_pin_gives_way_to_a_failure_and_outlasts_the_controller(testbed):
    long_way = [f"r{i % 20}" for i in range(20, 0, -1)]
    flow = testbed.start_flow("r0", "r1", route=long_way)
    testbed.fail_link("r5", "r6")
    testbed.wait(1)
    assert flow.path == ["r0", "r1"]
    testbed.stop_controller()
    testbed.restore_link("r5", "r6")
    testbed.start_controller()
    testbed.wait(5)
    before = testbed.counters().sent
    testbed.wait(1)
    assert set(testbed.counters().sent - before) == hops(long_way)


CHEAPEST = """
import networkx as nx
import qroute

@qroute.register_algorithm("cheapest")
def cheapest(graph, source, target, bounds):
    return nx.shortest_path(graph, source, target, weight="cost")
"""


def test_a_path_over_its_bound_is_a_finding(tmp_path):
    plugin = "--plugin", write(tmp_path / "mine.py", CHEAPEST)
    flow = "flows: [{from: a, to: d, policy: vr, route: cheapest, rate: 1Mbps}]\nduration: 1s\n"
    scenario = write(tmp_path / "s.yaml", DIAMOND_YAML, flow)
    asked = "path", scenario, "a", "d", "--delay", "50ms", "--algorithm", "cheapest", *plugin
    found = cli_json(*asked, status=1)
    assert (found["outcome"], found["path"], found["delay_ms"]) == ("over_bounds", list("abd"), 80)
    done = cli("run", scenario, "--backend", "sim", "--strict", *plugin, status=1)
    assert "over the bounds of vr: a → b → d" in done.stderr
    assert "delay was 80.000 ms" in done.stdout
    options = "--algorithm", "cheapest", "--network", "mesh:20", "--out", tmp_path
    assert cli_json("study", "4d", *options, *plugin)["summary"][0]["over_bounds"] > 0


def test_what_a_users_algorithm_raises_has_its_line(tmp_path):
    plugin = write(tmp_path / "mine.py", CHEAPEST.replace("nx.shortest_path", "nx.shortst_path"))
    asked = "path", "ring:4", "r0", "r2", "--algorithm", "cheapest", "--plugin", plugin
    assert f"algorithm cheapest: {plugin}: line 7: AttributeError" in cli(*asked, status=2).stderr
