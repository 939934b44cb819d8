"""What forwarding by source would need, against tables built from the packets' own paths."""

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.model.policy import BEST_EFFORT
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.helpers import cli


def routes(plan, policy):
    """The arcs that packets cross, by source and destination."""
    src, dst = pairs(*[range(len(plan.problem.network.routers))] * 2)
    walks = Tracer.with_plan(plan).walk(policy.id, src, dst)
    return {(src[i], dst[i]): walks.path(i) for i in np.flatnonzero(walks.delivered)}


def test_with_the_same_tree_a_source_needs_an_entry_only_where_its_route_leaves_that():
    network = load_scenario("mesh:25").network
    tight = Policy("tight", dscp=1, delay_ms=45)
    plan = make_plan(Problem(network, {BEST_EFFORT.name: BEST_EFFORT, "tight": tight}))
    cheapest, own = routes(plan, BEST_EFFORT), routes(plan, tight)
    tree = {pair: arcs[0] for pair, arcs in cheapest.items()}
    leaving = sum(
        arc != tree[network.src[arc], dst] for (_, dst), arcs in own.items() for arc in arcs
    )
    delivering = 2 * 2 * 25  # two rows for each policy and destination
    summary = plan.summary()
    assert leaving > 50
    assert summary["same_tree_entries"] == len(tree) + leaving + delivering
    assert summary["source_destination_entries"] == sum(
        map(len, [*cheapest.values(), *own.values()])
    )


def test_the_manuals_counts_for_mesh_100_are_those_of_the_packets_paths(data):
    plan = make_plan(problem_of(load_scenario(data("mesh/mesh-100.csv"))))
    network, tracer = plan.problem.network, Tracer.with_plan(plan)
    src, dst = pairs(range(100), range(100))
    cheapest, tree = tracer.walk(BEST_EFFORT.id, src, dst), np.full((100, 100), -1)
    tree[src, dst] = cheapest.arcs[cheapest.first[:-1]]
    where_they_leave = whole_routes = len(src) + 2 * 100 * len(plan.problem.policies)
    for policy in plan.problem.policies.values():
        walks = tracer.walk(policy.id, src, dst)
        hops = np.diff(walks.first)
        leaves = walks.arcs != tree[network.src[walks.arcs], np.repeat(dst, hops)]
        where_they_leave += leaves.sum()
        whole_routes += hops[np.logical_or.reduceat(leaves, walks.first[:-1])].sum()
    summary = plan.summary()
    assert summary["same_tree_entries"] == where_they_leave
    assert (summary["primary_entries"], where_they_leave, whole_routes) == (16_013, 16_556, 31_418)


def test_it_is_also_given_a_policys_own_default_rows():
    links = [Link("a", "b", bandwidth_mbps=1), Link("a", "c"), Link("c", "b")]
    summary = make_plan(
        Problem(Network(links), {"wide": Policy("wide", dscp=1, bandwidth_mbps=5)})
    ).summary()
    tree, round_the_thin_link, delivering = 6, 2, 2 * 3
    assert summary["same_tree_entries"] == tree + round_the_thin_link + delivering
    assert summary["same_tree_entries"] == summary["primary_entries"]


@pytest.mark.parametrize(
    ("planner", "words"),
    [
        ("exact", "need 100 primary entries with the same shared tree, or 176 without"),
        ("paper", "need 176 primary entries; like this planner, it shares no tree"),
    ],
)
def test_plan_gives_the_like_for_like_figure_first(planner, words):
    assert words in cli("plan", "ring:4", "--planner", planner).stdout
