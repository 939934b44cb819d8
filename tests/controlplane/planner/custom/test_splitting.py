"""Routers split flows by weight, in the P4 program."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.l2 import Ether

import qroute
from qroute import InputError, Link, Policy
from qroute.controlplane.controller.tables import table
from qroute.controlplane.planner import catalogue
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.hosts import attach
from qroute.model.network import COST, DELAY, Network
from qroute.testbed.schemes.qroute.traced_routes import trace_routes
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.conftest import everywhere
from tests.controlplane.controller.test_updates import take_over
from tests.controlplane.planner.custom.test_baselines import shortest_paths, tied_network
from tests.controlplane.planner.custom.test_own_planner import ANY, towards
from tests.helpers import DIAMOND, cli

FLOWS = np.arange(1, 12_001)


def fan(middles, **values):
    """From a to d by any of these routers. a's n-th link has the number 2n."""
    return [Link(*ends, **values) for m in middles for ends in (("a", m), (m, "d"))]


def fan_planner(middles, ways):
    return towards("d", {"a": ways} | dict.fromkeys(middles, "d"))


def paths_of(tracer, src="a", dst="d"):
    network = tracer.network
    walks = tracer.walk(1, network.index(src), network.index(dst), FLOWS)
    return [
        "".join(network.path_names(network.index(src), walks.path(i))) for i in range(len(FLOWS))
    ]


def shares_of(paths):
    return {path: count / len(paths) for path, count in Counter(paths).items()}


@pytest.mark.parametrize("weights", [(4, 3, 2, 1), (0.9, *[0.01] * 11), (1,) * 20])
def test_flows_follow_the_weights_and_a_failure_moves_only_those_that_it_hits(weights):
    ways = dict(zip("efghijklmnopqrstuvwx", weights, strict=False))
    plan = make_plan(Problem(Network(fan(ways)), ANY, planner=fan_planner(ways, ways)))
    tracer = Tracer.with_plan(plan)
    healthy = paths_of(tracer)
    for count in range(3 if len(ways) <= 5 else 2):
        tracer.set_down(range(0, 2 * count, 2))
        alive, paths = dict(list(ways.items())[count:]), paths_of(tracer)
        expected = {f"a{m}d": weight / sum(alive.values()) for m, weight in alive.items()}
        assert shares_of(paths) == pytest.approx(expected, abs=0.02)
        assert all(
            now == then for now, then in zip(paths, healthy, strict=True) if then in expected
        )


def test_each_router_splits_in_its_own_way():
    """With one hash for all, the flows that went left once would always go left."""
    stages = ["sAB1", "1CD2", "2EF3", "3GHt"]
    links = [Link(*ends) for a, x, y, b in stages for ends in (a + x, a + y, x + b, y + b)]
    tracer = Tracer.with_plan(make_plan(Problem(Network(links), ANY, planner="ecmp")))
    shares = shares_of(paths_of(tracer, "s", "t"))
    assert list(shares.values()) == pytest.approx([1 / 16] * 16, abs=0.01)


def test_a_packets_fragments_stay_together():
    network = Network(fan("xyz"))
    tracer = Tracer.with_plan(make_plan(Problem(network, planner="ecmp")))
    src, dst = (attach(network)[network.index(name)] for name in "ad")
    ports = set()
    for host in range(20):
        packet = IP(src=f"10.9.0.{host}", dst=str(dst.ip)) / UDP(sport=host + 1) / bytes(200)
        frames = [bytes(Ether(bytes(12) + b"\x08\x00") / part) for part in fragment(packet, 80)]
        outcomes = [tracer.pipeline.explain(src.router, src.port, frame)[0] for frame in frames]
        [port] = {outcome.sent[0][0] for outcome in outcomes}
        ports.add(port)
    assert len(ports) == 3


@everywhere
def test_flows_keep_their_paths_then_take_other_members_and_then_later_ways(start_testbed):
    planner = fan_planner("wxyz", [{"w": 2, "x": 1}, {"y": 1, ("a", "z", "d"): 1}])
    net = start_testbed(fan("wxyz", delay_ms=1), planner=planner, reroute=False)
    tracer = Tracer.with_plan(net.live.scheme.planning(net.live.layout)())
    network = tracer.network
    for dead, middles in (("", "wx"), ("w", "x"), ("x", "yz")):
        if dead:
            net.fail_link("a", dead)
        assert net.path("a", "d")[1] in middles
        flows = [net.start_flow("a", "d", rate="20kbps", size=100, duration=0.3) for _ in range(12)]
        results = [flow.wait() for flow in flows]
        assert all(len(r.paths) == 1 and r.received == r.sent for r in results)
        assert {r.paths[0][1] for r in results} == set(middles)
        # Every backend hashes as the engine does here.
        tracer.set_down(
            network.links_between("a", "w") * bool(dead)
            + network.links_between("a", "x") * (dead == "x")
        )
        host = attach(network)[network.index("a")]
        for flow, result in zip(flows, results, strict=True):
            [(port, _)] = tracer.pipeline.explain(host.router, host.port, flow._frame(100))[0].sent
            assert result.paths[0][1] == "wxyz"[port - 1]


@everywhere
def test_new_weights_lose_no_packet_and_leave_no_rows_behind(start_testbed):
    net = start_testbed(fan("xyz", delay_ms=2), planner="spf")
    problem = net.live.scheme.problem(net.live.layout)
    plans = [
        make_plan(dataclasses.replace(problem, planner=fan_planner("xyz", ways)))
        for ways in ({"x": 1, "y": 1}, {"y": 1, "z": 3}, "x")
    ]
    switches, rollout = take_over(net, 0.08)
    flows = [net.start_flow("a", "d", rate="50kbps", size=100, duration=240) for _ in range(8)]
    for plan in plans * 4:
        net.live.backend.call(rollout.switch_to(plan))
        net.live.backend.call(rollout.clean_up())
        if plan is plans[1]:  # a controller that takes over finds nothing to change
            writes = rollout.writes
            net.live.backend.call(rollout.read_back())
            net.live.backend.call(rollout.switch_to(plan))
            assert rollout.writes == writes
    for name in ("splits", "members", "live_members"):
        assert not len(net.live.backend.call(switches.read(table(name))))
    net.live.backend.call(switches.close())
    for flow in flows:
        flow.stop()
    results = [flow.assert_qos(compliant=None, max_loss=0) for flow in flows]
    assert {path[1] for result in results for path in result.paths} == set("xyz")


def test_a_flow_is_accounted_on_the_branch_that_it_takes():
    with qroute.start("grid:3x3", planner="ecmp", queueing="priority", backend="sim") as net:
        flows = [net.start_flow(net.routers[0], net.routers[-1], "voip") for _ in range(20)]
        net.wait(0.5)
        plan = net.live.control.plan
        booked = [plan.problem.network.path_names(0, p.arcs) for p in plan.placement.values()]
        assert sorted(booked) == sorted(flow.path for flow in flows)
        assert len(set(map(tuple, booked))) > 3
        assert all(flow.result().admitted for flow in flows)


def test_only_a_branch_over_a_thin_link_is_out_of_policy():
    links = [*fan("x"), Link("a", "y"), Link("y", "d", bandwidth_mbps=1)]
    policies = {"p": Policy("p", bandwidth_mbps=2, dscp=1)}
    routes = trace_routes(Problem(Network(links), policies, planner="ecmp"), "p", "a", "d")
    assert {r["path"][1]: r["outcome"] for r in routes} == {"x": "in_policy", "y": "out_of_policy"}


@pytest.mark.parametrize(("planner", "metric"), [("ecmp", COST), ("ecmp:delay", DELAY)])
def test_ecmp_takes_all_shortest_paths_and_no_other(planner, metric):
    network, found = tied_network(1), {}
    for route in trace_routes(Problem(network, ANY, planner=planner)):
        found.setdefault((route["from"], route["to"]), []).append(route["path"])
    for src, dst in itertools.permutations(range(len(network.routers)), 2):
        paths = [network.path_names(src, p) for p in shortest_paths(network, src, dst, metric)[1]]
        assert sorted(found[network.routers[src], network.routers[dst]]) == sorted(paths)
    assert max(map(len, found.values())) > 1


def test_ecmp_gives_each_parallel_link_a_share_and_keeps_a_dearer_one_for_last():
    twice = [Link("a", "x"), Link("a", "x", delay_ms=9), Link("a", "x", cost=7), Link("x", "d")]
    problem = Problem(Network([*twice, *fan("y")]), ANY, planner="ecmp")
    shares = [route["share"] for route in trace_routes(problem, "p", "a", "d")]
    assert shares == pytest.approx([1 / 3] * 3, abs=1e-4)
    assert [route["cost"] for route in trace_routes(problem, "p", "a", "d", [0, 1, 4])] == [8]


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"b": -1}, "the weight of 'b' is -1; it must be a finite number, and at least 0"),
        ({"b": float("nan")}, "the weight of 'b' is nan"),
        ({"b": float("inf")}, "the weight of 'b' is inf"),
        ({"b": "2"}, "the weight of 'b' is '2'"),
        ({"d": 1}, "no link leads from 'a' to 'd'"),
        ({("a", "b"): 1}, "the path .* must lead from 'a' to 'd'"),
    ],
)
def test_a_wrong_split_names_its_router_and_cause(way, message):
    with pytest.raises(InputError, match=f"given, for p to 'd': router 'a': {message}"):
        make_plan(Problem(Network(DIAMOND), ANY, planner=towards("d", {"a": [way]})))


def test_a_weight_of_zero_gets_nothing():
    planner = fan_planner("xyz", [{}, {"x": 0}, {"x": 0, "y": np.float32(2)}, "z"])
    problem = Problem(Network(fan("xyz")), ANY, planner=planner)
    for down, middle in (([], "y"), ([2], "z")):
        assert [r["path"][1] for r in trace_routes(problem, "p", "a", "d", down)] == [middle]


def test_a_users_own_planner_named_ecmp_goes_first(monkeypatch):
    monkeypatch.setattr(catalogue, "_registered", {})
    qroute.register_planner("ecmp")(
        lambda graph, policy, to: {"a": "c", "c": "d"} if to == "d" else {}
    )
    [route] = trace_routes(Problem(Network(DIAMOND), ANY, planner="ecmp"), "p", "a", "d")
    assert route["path"] == list("acd")
    assert catalogue.planner_names().count("ecmp") == 1


def test_the_planner_and_the_program_named_ecmp_are_kept_apart():
    said = cli("trace", "ring:4", "--program", "ecmp", "--planner", "ecmp", status=2).stderr
    assert "give a planner or a program, not both" in said
    with pytest.raises(InputError, match="one of QROUTE's planners, so give it as `planner`"):
        qroute.start("ring:4", program="ecmp:delay", backend="sim")
