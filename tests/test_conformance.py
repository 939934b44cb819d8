"""Section V of the paper: scores, and the best route where none meets the policy."""

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.units import header_units
from tests.helpers import cli_json, write
from tests.oracle import meets, simple_paths
from tests.test_planner import traced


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
