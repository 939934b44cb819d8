"""A plan for listed flows alone, against the whole plan."""

import dataclasses
import random

import numpy as np
import pytest

import qroute
from qroute.controlplane.planner.planning import make_plan
from qroute.model.addresses import FLOW_PORT
from qroute.model.network import BANDWIDTH, COST, DELAY
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.helpers import write

POLICIES = ("vr", "gaming", "telemetry", "best_effort")


def problems(seed, protect):
    """The whole problem, the one for some flows, and their DSCPs, sources and destinations."""
    whole, draw = problem_of(load_scenario(f"mesh:40,seed={seed}")), random.Random(seed)
    whole.network.values[:, DELAY] *= 1.5
    whole.network.values[whole.network.link % 9 == 0, BANDWIDTH] = 10  # too thin for vr
    whole = dataclasses.replace(whole, protect=protect)
    flows = [(draw.choice(POLICIES), draw.randrange(8, 40), draw.randrange(8)) for _ in range(16)]
    traffic = {(p, d): tuple(s for q, s, e in flows if (q, e) == (p, d)) for p, _, d in flows}
    packets = np.array([(whole.policies[p].id, s, d) for p, s, d in flows]).T
    return whole, dataclasses.replace(whole, traffic=traffic), packets


def failures(problem):
    network = problem.network
    routers = [network.links_at(name) for name in network.routers]
    return [[], *([k] for k in range(network.link_count)), *routers * (problem.protect != "links")]


@pytest.mark.parametrize("protect", ["links", "routers"])
def test_listed_flows_take_the_paths_of_the_whole_plan_whatever_fails(protect):
    for seed in range(3):
        whole, listed, packets = problems(seed, protect)
        plans = make_plan(whole), make_plan(listed)
        assert plans[1].computed == len(listed.traffic) < plans[0].computed / 10
        tracers, draw = [*map(Tracer.with_plan, plans)], random.Random(seed)
        several = [draw.sample(range(whole.network.link_count), 20) for _ in range(30)]
        for down in failures(whole) + several:
            for tracer in tracers:
                tracer.set_down(down)
            first, second = (tracer.walk(*packets) for tracer in tracers)
            assert first.fate.tolist() == second.fate.tolist()
            assert first.arcs.tolist() == second.arcs.tolist()


@pytest.mark.parametrize("protect", ["links", "routers"])
def test_entries_that_outlast_failures_serve_the_flows_as_new_ones_would(protect):
    """The same cost, and the same fate when one more link or router fails."""
    _, problem, packets = problems(1, protect)
    network, draw = problem.network, random.Random(1)
    network.values[:, COST] += np.random.default_rng(1).random(len(network.src))  # so no ties
    plan, recomputed = make_plan(problem), []
    for link in draw.sample(range(network.link_count), 12):
        problem = dataclasses.replace(problem, down=problem.down | {link})
        plan, fresh = make_plan(problem, [plan]), make_plan(problem)
        recomputed.append(plan.computed / fresh.computed)
        tracers = Tracer.with_plan(plan), Tracer.with_plan(fresh)
        for down in failures(problem):
            for tracer in tracers:
                tracer.set_down([*problem.down, *down])
            kept, new = (tracer.walk(*packets) for tracer in tracers)
            assert kept.fate.tolist() == new.fate.tolist(), (link, down)
            assert down or kept.arcs.tolist() == new.arcs.tolist()
    assert 0 < np.mean(recomputed) < 0.4


def test_a_best_effort_flow_that_has_a_policys_port_gets_that_policys_routes():
    scenario = {
        "topology": "line:3",
        "policies": {"mine": {"delay": "50ms", "ports": [FLOW_PORT]}},
        "flows": [{"from": "r0", "to": "r2"}],
        "duration": "1s",
    }
    [flow] = qroute.run(scenario, backend="sim").flows
    assert flow.received == flow.sent > 0


def test_a_stray_packet_of_an_unplanned_policy_does_not_end_the_controller(tmp_path):
    text = "version: 2\ntopology: line:3\nflows: [{from: r0, to: r2, policy: voip}]"
    scenario = load_scenario(write(tmp_path / "s.yaml", text))
    with scenario.start("sim", sends_flows=True) as net:
        source, gaming = scenario.hosts[0], scenario.policies["gaming"]
        net.wait(0.2)
        net.live.backend.send_frame(
            0, net.live.routes.udp_frame(source, scenario.hosts[2], gaming.id, 100)
        )
        net.wait(0.5)
        assert net.path("r0", "r2", "voip") == ["r0", "r1", "r2"]
