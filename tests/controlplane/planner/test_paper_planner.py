import dataclasses

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.planner.entries import PORT, ROUTER
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.model.units import METRIC_MAX
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.traced_routes import pairs, trace_routes
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.conftest import everywhere
from tests.controlplane.planner.test_paper_example import LINKS, POLICY
from tests.oracle import awkward_case, meets, simple_paths

# R3's only feasible path lies inside the others' convex hull, so relaxation needs it to be cheap.
R7_IS_CHEAP = [dataclasses.replace(k, cost=1 if "R7" in (k.src, k.dst) else 9) for k in LINKS]


@everywhere
@pytest.mark.qroute(R7_IS_CHEAP, policies=[POLICY], planner="paper", reroute=False)
def test_the_papers_example_and_its_next_rule_after_a_failure(testbed):
    def send(src):
        before = testbed.counters().sent
        assert testbed.start_flow(src, "R8", "example", duration=0.2).wait().received == 5
        return [b for a, b in testbed.counters().sent - before if a == "R4"]

    assert [send(src) for src in ("R1", "R2", "R3", "R4")] == [["R5"], ["R6"], ["R7"], ["R7"]]
    testbed.fail_link("R4", "R7")
    testbed.wait(0.4)
    assert send("R4") == ["R5"]


def test_a_router_has_at_most_one_rule_for_each_next_hop_and_a_default():
    for entries in (
        make_plan(problem_of(load_scenario("mesh:50").with_scheme_options(planner="paper")))
        .entries["vr"]
        .values()
    ):
        rules = entries.primary[entries.primary[:, 1] != METRIC_MAX][:, [ROUTER, PORT]]
        assert len(np.unique(rules, axis=0)) == len(rules)
        assert len(entries.primary) - len(rules) == 50


def test_it_admits_only_pairs_that_have_a_feasible_path():
    admitted = feasible = 0
    for seed in range(100):
        network, policy = awkward_case(seed)
        plan = make_plan(Problem(network, {"p": policy}, planner="paper"))
        refused = {(src, dst) for _, src, dst, _ in plan.exceptions()}
        src, dst = pairs(*[range(len(network.routers))] * 2)
        walks = Tracer.with_plan(plan).walk(policy.id, src, dst)
        for i, pair in enumerate(zip(src, dst, strict=True)):
            possible = any(meets(network, path, policy) for path in simple_paths(network, *pair))
            assert possible or pair in refused, seed
            admitted, feasible = admitted + walks.delivered[i], feasible + possible
    assert 0.9 * feasible < admitted <= feasible


def test_relaxation_cannot_see_a_path_inside_the_convex_hull():
    """No multipliers make (6, 6) shortest beside (0, 10) and (10, 0), yet only it fits (7, 7)."""
    links = [Link("a", "b", *metrics, one_way=True) for metrics in ((0, 10), (10, 0), (6, 6))]
    policies = {"p": Policy("p", 7, 7, dscp=1)}
    delivered = [
        next(trace_routes(Problem(Network(links), policies, planner=name), "p", "a", "b"))[
            "delivered"
        ]
        for name in ("exact", "paper")
    ]
    assert delivered == [True, False]
