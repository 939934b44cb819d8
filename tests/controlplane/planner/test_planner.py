"""The exact planner against brute force. Every route is a packet through the compiled pipeline."""

import heapq
import itertools
import math
from collections import defaultdict

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.model.policy import BUILT_IN, policy_table
from qroute.testbed.schemes.qroute.traced_routes import pairs, trace_routes
from qroute.testbed.schemes.qroute.tracer import IN_POLICY, Tracer
from tests.helpers import cli_json, read_csv
from tests.oracle import awkward_case, meets, simple_paths, totals


def traced(seed, **policy_options):
    network, policy = awkward_case(seed, **policy_options)
    tracer = Tracer.with_plan(make_plan(Problem(network, {"p": policy})))
    src, dst = pairs(*[range(len(network.routers))] * 2)
    return network, policy, tracer, src, dst


@pytest.mark.parametrize("block", range(4))
def test_every_route_is_the_cheapest_that_meets_the_policy(block):
    constrained = 0
    for seed in range(100 * block, 100 * block + 100):
        network, policy, tracer, src, dst = traced(seed)
        walks = tracer.walk(policy.id, src, dst)
        for i in range(len(src)):
            paths = list(simple_paths(network, src[i], dst[i]))
            feasible = [path for path in paths if meets(network, path, policy)]
            assert walks.delivered[i] == bool(feasible), seed
            if feasible:
                taken = tuple(walks.path(i))
                assert taken in feasible, seed
                assert walks.fate[i] == IN_POLICY, seed
                best = min((totals(network, path)[3], len(path)) for path in feasible)
                assert (totals(network, taken)[3], len(taken)) == best, seed
                constrained += best[0] > min(totals(network, path)[3] for path in paths)
    assert constrained > 50


@pytest.mark.parametrize("block", range(3))
def test_a_failed_link_is_repaired_within_the_policy_whenever_that_is_possible(block):
    kept = late = 0
    for seed in range(100 * block, 100 * block + 100):
        network, policy, tracer, src, dst = traced(seed)
        before = tracer.walk(policy.id, src, dst)
        failures = {(link,) for link in range(network.link_count)}
        failures |= {
            tuple(network.links_between(*network.ends(a))) for a in range(len(network.src))
        }
        for down in failures:
            tracer.set_down(down)
            after = tracer.walk(policy.id, src, dst)
            for i in np.flatnonzero(before.delivered):
                route, taken = tuple(before.path(i)), tuple(after.path(i))
                dead = [n for n, arc in enumerate(route) if network.link[arc] in down]
                if not dead:
                    assert taken == route, seed
                    continue
                done, router = route[: dead[0]], network.src[route[dead[0]]]
                options = [done + rest for rest in simple_paths(network, router, dst[i], down)]
                assert after.delivered[i] == bool(options), seed
                if options:
                    assert taken in options, seed
                    possible = any(meets(network, option, policy) for option in options)
                    assert meets(network, taken, policy) == possible, seed
                    assert (after.fate[i] == IN_POLICY) == possible, seed
                    kept, late = kept + possible, late + (not possible)
    assert min(kept, late) > 100


def cheapest_costs(arcs_into, destination, bounds, routers):
    """Plain label setting from the destination, on the file's own numbers."""
    costs, settled, queue = {}, defaultdict(list), [(0, 0, 0, 0.0, destination)]
    while queue and len(costs) < routers:
        cost, delay, jitter, loss, router = heapq.heappop(queue)
        if any(d <= delay and j <= jitter and x <= loss for d, j, x in settled[router]):
            continue
        settled[router].append((delay, jitter, loss))
        costs.setdefault(router, cost)
        for other, c, d, j, x in arcs_into[router]:
            if delay + d <= bounds[0] and jitter + j <= bounds[1] and loss + x <= bounds[2] + 1e-12:
                heapq.heappush(queue, (cost + c, delay + d, jitter + j, loss + x, other))
    return costs


def test_all_routes_of_mesh_100_have_the_optimal_cost(data):
    path, arcs_into, arcs = data("mesh/mesh-100.csv"), defaultdict(list), {}
    for row in read_csv(path):
        metrics = (
            int(row["cost"]),
            *(round(float(row[name]) * 100) for name in ("delay_ms", "jitter_ms")),
            -math.log1p(-float(row["loss_pct"]) / 100),
        )
        for a, b in ((row["src"], row["dst"]), (row["dst"], row["src"])):
            arcs_into[b].append((a, *metrics))
            arcs[a, b] = metrics
    bounds = {
        p.name: (p.delay_ms * 100, p.jitter_ms * 100, -math.log1p(-p.loss_pct / 100))
        for p in BUILT_IN
    }
    optimum = {
        (b, to): cheapest_costs(arcs_into, to, b, 100)
        for b in set(bounds.values())
        for to in list(arcs_into)
    }

    routes = cli_json("trace", path)["routes"]
    assert len(routes) == 99_000
    for route in routes:
        limits, routers = bounds[route["policy"]], route["path"]
        best = optimum[limits, route["to"]].get(route["from"])
        assert route["delivered"] == route["within_policy"] == (best is not None)
        if best is not None:
            assert (routers[0], routers[-1]) == (route["from"], route["to"])
            cost, *spent = map(
                sum,
                zip(*(arcs[hop] for hop in itertools.pairwise(routers)), strict=True),
            )
            assert cost == best
            assert all(value <= bound + 1e-12 for value, bound in zip(spent, limits, strict=True))


def paths(links, policies, **options):
    problem = Problem(Network(links), {p.name: p for p in policies}, **options)
    return {
        r["policy"]: "".join(r["path"])
        for r in trace_routes(problem, None, "a", "b")
        if r["delivered"]
    }


THIN_OR_ROUND = [Link("a", "b", bandwidth_mbps=10), Link("a", "c"), Link("c", "b")]


def test_only_in_the_paper_does_a_policy_take_its_demand_from_every_link_that_it_uses():
    policies = [
        Policy(f"p{i}", bandwidth_mbps=mbps, dscp=i) for i, mbps in enumerate((6, 5, 4, 0.1), 1)
    ]
    assert set(paths(THIN_OR_ROUND, policies, flows={"p1": 9}).values()) == {"ab"}
    found = paths(THIN_OR_ROUND, policies, planner="paper")
    assert found == {"p1": "ab", "p2": "acb", "p3": "ab", "p4": "acb"}


def test_the_papers_demand_grows_with_the_flows_and_policies_with_flows_go_first():
    policies = [Policy("idle", bandwidth_mbps=6, dscp=1), Policy("busy", bandwidth_mbps=2, dscp=2)]
    assert paths(THIN_OR_ROUND, policies, flows={"busy": 5}, planner="paper") == {
        "idle": "acb",
        "busy": "ab",
    }
    assert paths(THIN_OR_ROUND, policies, flows={"busy": 6}, planner="paper") == {
        "idle": "ab",
        "busy": "acb",
    }


def test_headroom_plans_against_tighter_bounds():
    links = [Link("a", "b", delay_ms=95), Link("a", "c", delay_ms=40), Link("c", "b", delay_ms=50)]
    policies = [Policy("p", delay_ms=100, dscp=1)]
    assert [paths(links, policies, headroom=h).get("p") for h in (0, 0.1, 0.2)] == [
        "ab",
        "acb",
        None,
    ]


def test_pairs_without_a_route_are_counted_and_named():
    network = Network([Link("a", "b", delay_ms=80), Link("c", "d")])
    plan = make_plan(Problem(network, policy_table()))
    assert (plan.summary()["routes"], plan.summary()["unroutable"]) == (38, 82)
    assert ("vr", 0, 1, False) in plan.exceptions()


def test_the_demand_of_many_flows_may_be_a_large_whole_number():
    policies = [Policy("busy", bandwidth_mbps=3, dscp=1)]
    assert paths(THIN_OR_ROUND, policies, flows={"busy": 100}, planner="paper") == {"busy": "acb"}
