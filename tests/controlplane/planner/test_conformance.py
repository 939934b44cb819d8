"""Section V of the paper: scores, and the best route where none meets the policy."""

import heapq
import operator
from collections import Counter, defaultdict

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.units import header_units
from qroute.scenarios.loader import load_scenario
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.controlplane.planner.test_planner import traced
from tests.helpers import cli_json, write
from tests.oracle import meets, simple_paths


def test_a_path_scores_its_lowest_curve():
    video = Policy("video", 2000, 80, 5, 0.5, zero_at={"delay_ms": 3000, "jitter_ms": 130})
    assert video.score(header_units(2000, 80, 5)) == 1
    assert video.score(header_units(2220, 80, 1)) == pytest.approx(0.78)
    assert video.score(header_units(2220, 101, 1)) == pytest.approx(0.58)
    assert video.score(header_units(2220, 101, 1), bandwidth_share=0.69) == pytest.approx(0.38)
    assert video.score(header_units(9000, 0, 0)) == 0


def score(network, policy, arcs):
    arcs = list(arcs)
    return policy.score(network.metrics[arcs].sum(axis=0), min(network.values[arcs, 3].min(), 1))


def test_the_best_scoring_path_is_installed_if_it_reaches_the_threshold():
    degraded = refused = 0
    for seed in range(150):
        network, policy, tracer, src, dst = traced(seed, threshold=0.35)
        walks = tracer.walk(policy.id, src, dst)
        for i in range(len(src)):
            paths = list(simple_paths(network, src[i], dst[i]))
            if paths and not any(meets(network, path, policy) for path in paths):
                best = max(score(network, policy, path) for path in paths)
                assert walks.delivered[i] == (best >= 0.35), seed
                if walks.delivered[i]:
                    assert score(network, policy, walks.path(i)) == pytest.approx(best), seed
                degraded, refused = degraded + (best >= 0.35), refused + (best < 0.35)
    assert min(degraded, refused) > 100


def test_a_late_detour_is_the_best_scoring_one():
    late = 0
    for seed in range(150):
        network, policy, tracer, src, dst = traced(seed, threshold=seed % 2)
        before = tracer.walk(policy.id, src, dst)
        for link in range(network.link_count):
            tracer.set_down([link])
            after = tracer.walk(policy.id, src, dst)
            for i in np.flatnonzero(after.delivered):
                route = tuple(before.path(i))
                for n in np.flatnonzero(network.link[list(route)] == link):
                    rests = simple_paths(network, network.src[route[n]], dst[i], [link])
                    best = max(score(network, policy, route[:n] + rest) for rest in rests)
                    assert score(network, policy, after.path(i)) == pytest.approx(best), seed
                    late += 0 < best < 1
    assert late > 100


def undominated(network, destination, down):
    """By router: the delay, jitter, loss and -bandwidth of each path that no other beats in all."""
    found, queue = defaultdict(list), [((0, 0, 0, -1), destination)]
    arcs = np.column_stack([network.src, network.dst, network.metrics])
    arcs = list(zip(arcs.tolist(), network.values[:, 3], network.link, strict=True))
    while queue:
        rest, router = heapq.heappop(queue)
        if not any(all(map(operator.le, other, rest)) for other in found[router]):
            found[router].append(rest)
            for (start, end, *step), mbps, link in arcs:
                if end == router and link != down:
                    longer = (*map(operator.add, rest, step), max(rest[3], -mbps))
                    heapq.heappush(queue, (longer, start))
    return found


@pytest.mark.parametrize("thin", [0, 0.15])
def test_each_of_many_late_packets_at_one_link_gets_its_own_best_detour(thin):
    mesh, draw = load_scenario("mesh:50,seed=3").network, np.random.default_rng(1)
    values = mesh.values.copy()
    values[:, 3] = np.where(draw.random(len(values)) < thin, draw.uniform(0.6, 1, len(values)), 99)
    network, zero_at = mesh.with_values(values), {"delay_ms": 200, "jitter_ms": 35, "loss_pct": 0.8}
    policy = Policy("p", 35, 6, 0.08, 1, dscp=1, threshold=0, zero_at=zero_at)
    tracer, detours = Tracer.with_plan(make_plan(Problem(network, {"p": policy}))), Counter()
    for destination in range(0, 50, 10):
        src, dst = pairs(range(50), [destination])
        tracer.set_down([])
        routes = list(map(tracer.walk(policy.id, src, dst).path, range(len(src))))
        crossings = Counter(network.link[np.concatenate(routes)])
        for link, _ in crossings.most_common(6):
            tracer.set_down([link])
            after, rests = tracer.walk(policy.id, src, dst), undominated(network, destination, link)
            for i, route in enumerate(map(list, routes)):
                for n in np.flatnonzero(network.link[route] == link):
                    spent, taken = network.metrics[route[:n]].sum(axis=0), list(after.path(i))
                    own = policy.score(
                        network.metrics[taken].sum(axis=0), min(values[taken[n:], 3])
                    )
                    options = rests[network.src[route[n]]]
                    best = max(policy.score(spent + rest[:3], -rest[3]) for rest in options)
                    assert own == pytest.approx(best), (destination, link, i)
                    detours[destination, link, *taken[n:]] += 0 < best < 1
    assert detours.total() > 150
    assert len(+detours) > 50  # for 30 links, so one detour does not suit all


def test_the_plan_says_so_and_the_flow_reports_its_score(tmp_path, start_testbed):
    text = """\
        topology: [{src: a, dst: b, delay: 44ms}, {src: b, dst: c, delay: 8ms}]
        policies: {robot: {delay: 40ms, zero_at: {delay: 60ms}, threshold: 60%}}
    """
    path = write(tmp_path / "s.yaml", text)
    plan = cli_json("plan", path)
    assert (plan["degraded"], plan["unroutable"]) == (2, 2)
    assert {"policy": "robot", "from": "a", "to": "b", "routed": True} in plan["missed"]
    net = start_testbed(path)
    near, far = (net.start_flow("a", to, "robot", duration=1).wait() for to in "bc")
    assert (near.compliant, near.score) == (False, pytest.approx(0.8))
    assert (far.received, far.score, far.paths) == (0, 0, ((),))
    assert net.counters().drops == {("a", "no_route"): far.sent}


def test_a_thin_link_is_used_only_below_a_threshold(start_testbed):
    policies = [
        Policy("strict", bandwidth_mbps=10),
        Policy("lax", bandwidth_mbps=10, threshold=0.5),
    ]
    net = start_testbed([Link("a", "b", bandwidth_mbps=9)], policies=policies)
    assert (net.path("a", "b", "strict"), net.path("a", "b", "lax")) == ([], ["a", "b"])
