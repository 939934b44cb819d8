"""Protection of routers and risk groups against brute force, through the compiled pipeline."""

import random
from collections import Counter

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import IN_POLICY, Tracer, fate_name
from tests.oracle import awkward_case, meets, simple_paths


def outcomes(problem, failures):
    """For each route that a failure breaks: could it arrive, did it, could it in time, was it."""
    network, policy = problem.network, problem.policies["p"]
    tracer = Tracer.with_plan(make_plan(problem))
    src, dst = pairs(*[range(len(network.routers))] * 2)
    before = tracer.walk(policy.id, src, dst)
    for down in failures:
        tracer.set_down(down)
        after = tracer.walk(policy.id, src, dst)
        assert "hop_limit" not in map(fate_name, after.fate.tolist())
        for i in np.flatnonzero(before.delivered):
            route = tuple(before.path(i))
            if dead := [n for n, arc in enumerate(route) if network.link[arc] in down]:
                done, router = route[: dead[0]], network.src[route[dead[0]]]
                ways = [done + rest for rest in simple_paths(network, router, dst[i], down)]
                in_time = after.delivered[i] and meets(network, tuple(after.path(i)), policy)
                assert in_time == (after.fate[i] == IN_POLICY)
                possible = any(meets(network, way, policy) for way in ways)
                yield bool(ways), bool(after.delivered[i]), possible, bool(in_time)


def two_way_case(seed):
    network, policy = awkward_case(seed)
    links = [link for link in network.links if not link.one_way] or [Link("r0", "r1")]
    return Network(links, network.routers), policy


def singles(network):
    return [[link] for link in range(network.link_count)]


@pytest.mark.parametrize("block", range(2))
def test_a_link_a_router_or_a_group_at_one_router_is_repaired_in_time_if_possible(block):
    seen = Counter()
    for seed in range(100 * block, 100 * block + 100):
        (network, policy), draw = two_way_case(seed), random.Random(seed)
        routers = [network.links_at(name) for name in network.routers]
        hub = max(routers, key=len)
        group = frozenset(draw.sample(hub, draw.randint(1, len(hub))))
        problem = Problem(network, {"p": policy}, protect="routers", risk_groups={"g": group})
        for reachable, delivered, possible, in_time in outcomes(
            problem, [*singles(network), *routers, group]
        ):
            assert (delivered, in_time) == (reachable, possible), seed
            seen[reachable, possible] += 1
    assert min(seen[True, True], seen[True, False], seen[False, False]) > 100


def test_a_group_of_links_anywhere_is_repaired_in_time_if_routers_are_not_protected_too():
    seen = 0
    for seed in range(100):
        (network, policy), draw = two_way_case(seed), random.Random(seed)
        group = frozenset(draw.choices(range(network.link_count), k=3))
        problem = Problem(network, {"p": policy}, risk_groups={"g": group})
        for reachable, delivered, possible, in_time in outcomes(
            problem, [*singles(network), group]
        ):
            assert (delivered, in_time) == (reachable, possible), seed
            seen += possible
    assert seen > 500


def test_a_router_that_must_guess_between_its_neighbour_and_a_group_still_delivers():
    seen = 0
    for seed in range(100):
        (network, policy), draw = two_way_case(seed), random.Random(seed)
        group = frozenset(draw.choices(range(network.link_count), k=3))
        problem = Problem(network, {"p": policy}, protect="routers", risk_groups={"g": group})
        routers = map(network.links_at, network.routers)
        for reachable, delivered, *_ in outcomes(problem, [*routers, group]):
            assert delivered == reachable, seed
            seen += delivered
    assert seen > 500


def test_one_way_links_keep_the_promise_for_links_and_never_loop():
    for seed in range(100):
        network, policy = awkward_case(seed)
        problem = Problem(network, {"p": policy}, protect="routers")
        for reachable, delivered, possible, in_time in outcomes(problem, singles(network)):
            assert (delivered, in_time) == (reachable, possible), seed
        routers = map(network.links_at, network.routers)
        assert all(found[2] == found[3] for found in outcomes(problem, routers)), seed


def test_a_detour_through_the_neighbour_is_taken_only_where_no_other_fits():
    links = [Link(a, b, 5) for a, b in ("ab", "bd", "ax", "xb")]
    network = Network([*links, Link("a", "y", 20, cost=9), Link("y", "d", 20, cost=9)])
    policies = {"slack": Policy("slack", 40, dscp=1), "tight": Policy("tight", 39, dscp=2)}
    tracer = Tracer.with_plan(make_plan(Problem(network, policies, protect="routers")))
    a, d = network.index("a"), network.index("d")

    def paths(down):
        tracer.set_down(down)
        walks = tracer.walk([1, 2], a, d)
        return ["".join(network.path_names(a, walks.path(i))) for i in range(2)]

    assert paths(network.links_between("a", "b")) == ["ayd", "axbd"]
    assert paths(network.links_at("b")) == ["ayd", "axayd"]
