"""The baselines, as packets through the compiled pipeline, against distances from SciPy."""

import dataclasses
import itertools
import random

import numpy as np
import pytest
from scipy.sparse import csgraph

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import COST, DELAY, Network
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.conftest import everywhere
from tests.helpers import cli, cli_json
from tests.oracle import awkward_case, simple_paths

GEANT = "topohub:topozoo/Geant2010"
ANY = {"p": Policy("p", dscp=1)}


@pytest.fixture(params=["mesh/mesh-100.csv", GEANT])
def network(request, data):
    source = request.param
    return load_scenario(data(source) if source.endswith(".csv") else source).network


def distances(network, down=(), metric=COST):
    costs = np.full((len(network.routers),) * 2, np.inf)
    up = ~network.arcs_of(down)
    np.minimum.at(costs, (network.src[up], network.dst[up]), network.values[up, metric])
    return csgraph.floyd_warshall(csgraph.csgraph_from_dense(costs, null_value=np.inf))


def verified(network, planner):
    plan = make_plan(Problem(network, ANY, planner=planner))
    tracer = Tracer.with_plan(plan)
    return tracer, Verifier(plan, tracer).verify()


def test_lfa_covers_exactly_the_pairs_that_meet_inequality_1(network):
    tracer, found = verified(network, "lfa")
    src, dst = pairs(*[range(len(network.routers))] * 2)
    tracer.set_down([])
    walks, distance, protected = tracer.walk(1, src, dst), distances(network), 0
    assert walks.total(network.values[:, COST]) == pytest.approx(distance[src, dst])
    for i, (s, d) in enumerate(zip(src, dst, strict=True)):
        others = [a for a in np.flatnonzero(network.src == s) if a != walks.path(i)[0]]
        n = network.dst[others]
        protected += (distance[n, d] < distance[n, s] + distance[s, d] - 1e-9).any()
    assert (found.first_link_repaired, found.first_link_cases) == (protected, len(src))
    assert 0 < protected <= len(src)
    assert found.faults["loops"] == 0


def test_ti_lfa_loses_nothing_and_takes_the_post_convergence_path(network):
    tracer, found = verified(network, "ti-lfa")
    assert (found.faults["lost_but_reachable"], found.faults["loops"]) == (0, 0)
    for arc in range(0, len(network.src), 17):
        source, link = network.src[arc], network.link[arc]
        src, dst = pairs([source], range(len(network.routers)))
        tracer.set_down([link])
        walks, after = tracer.walk(1, src, dst), distances(network, [link])[source, dst]
        assert (walks.delivered == np.isfinite(after)).all()
        costs = walks.total(network.values[:, COST])
        assert costs[walks.delivered] == pytest.approx(after[walks.delivered])


def test_ti_lfa_avoids_the_next_hop_unless_it_is_the_destination_or_a_cut_vertex(network):
    plan = make_plan(Problem(network, ANY, planner="ti-lfa", protect="routers"))
    tracer, avoided = Tracer.with_plan(plan), 0
    for arc in range(0, len(network.src), 17):
        source, link, next_hop = network.src[arc], network.link[arc], network.dst[arc]
        src, dst = pairs([source], range(len(network.routers)))
        tracer.set_down([])
        routes = tracer.walk(1, src, dst)
        dst = dst[routes.arcs[routes.first[:-1]] == arc]
        no_router = distances(network, network.links_at(network.routers[next_hop]))[source, dst]
        no_link = distances(network, [link])[source, dst]
        expected = np.where(np.isfinite(no_router), no_router, no_link)
        tracer.set_down([link])
        walks = tracer.walk(1, source, dst)
        costs = np.where(walks.delivered, walks.total(network.values[:, COST]), np.inf)
        assert costs == pytest.approx(expected)
        avoided += np.count_nonzero(expected > no_link)
    assert avoided > 0


# From a to d by b. The detours, the cheapest first, are by w, x, y and z.
FAN = [
    *(Link("a", "b"), Link("b", "d")),
    *(Link("a", "w"), Link("w", "b"), Link("a", "x", cost=2), Link("x", "b")),
    *(Link("a", "y", cost=7), Link("y", "d"), Link("a", "z", cost=9), Link("z", "d")),
]


@pytest.mark.parametrize(
    ("protect", "shared", "path"),
    [
        ("links", [], "awbd"),
        ("links", ["wb", "yd"], "axbd"),
        ("links", ["aw", "ax", "ay", "az"], "awbd"),
        ("routers", [], "ayd"),
        ("routers", ["wb", "yd"], "azd"),
        ("routers", ["yd", "zd"], "ayd"),
    ],
)
def test_ti_lfa_avoids_the_links_risk_groups_where_it_can(start_testbed, protect, shared, path):
    groups = {ends: [("a", "b"), tuple(ends)] for ends in shared} | {"other": [("a", "w")]}
    testbed = start_testbed(
        FAN, planner="ti-lfa", protect=protect, risk_groups=groups, reroute=False
    )
    testbed.fail_link("a", "b")
    assert testbed.path("a", "d") == list(path)


def test_parallel_one_way_and_free_links_are_no_trouble():
    for seed in range(30):
        network, _ = awkward_case(seed)
        metric = ":delay" * (seed % 3 == 0)
        assert verified(network, f"spf{metric}")[1].faults["loops"] == 0, seed
        assert verified(network, f"lfa{metric}")[1].faults["loops"] == 0, seed
        faults = verified(network, f"ti-lfa{metric}")[1].faults
        assert (faults["lost_but_reachable"], faults["loops"]) == (0, 0), seed


def tied_network(seed):
    """Small whole metrics, so that many paths are equally short. Cost and delay are unrelated."""
    draw = random.Random(seed)
    ends = draw.sample(list(itertools.combinations("abcdefg", 2)), 12)
    return Network([Link(*e, cost=draw.randint(1, 4), delay_ms=draw.randint(1, 4)) for e in ends])


def shortest_paths(network, src, dst, metric):
    """Their length, and every one of them, found by listing all paths."""
    lengths = {p: network.values[list(p), metric].sum() for p in simple_paths(network, src, dst)}
    least = min(lengths.values())
    return least, [list(path) for path, length in lengths.items() if length == least]


def first_arcs(tracer, src, dst):
    """The arc that a packet takes, and the one that it takes once that is down, or None."""
    tracer.set_down([])
    primary = tracer.walk(1, src, dst).path(0)[0]
    tracer.set_down([tracer.network.link[primary]])
    return primary, next(iter(tracer.walk(1, src, dst).path(0)), None)


def loop_free_alternates(network, primary, dst, metric, group):
    """By arc, what RFC 5286's inequalities stand for, read from the neighbour's shortest paths."""
    src, found = network.src[primary], {}
    for arc in set(np.flatnonzero(network.src == src)) - {primary}:
        onward, paths = shortest_paths(network, network.dst[arc], dst, metric)
        crossed = [arc, *itertools.chain(*paths)]
        if src not in network.dst[crossed]:
            found[arc] = {
                "node": network.dst[primary] not in network.dst[crossed],
                "group": network.link[primary] not in group
                or group.isdisjoint(network.link[crossed]),
                "downstream": onward < shortest_paths(network, src, dst, metric)[0],
                "short": -network.values[arc, metric] - onward,
            }
    return found


@pytest.mark.parametrize(
    ("planner", "metric", "protect", "order"),
    [
        ("lfa", COST, "links", ("group", "node", "downstream", "short")),
        ("lfa:delay", DELAY, "routers", ("node", "group", "downstream", "short")),
    ],
)
def test_lfa_takes_the_alternate_that_protects_most(planner, metric, protect, order):
    decided_by = set()
    for seed in range(12):
        network, group = tied_network(seed), frozenset(range(4))
        problem = Problem(network, ANY, planner=planner, protect=protect, risk_groups={"g": group})
        tracer = Tracer.with_plan(make_plan(problem))
        for src, dst in itertools.permutations(range(len(network.routers)), 2):
            primary, taken = first_arcs(tracer, src, dst)
            found = loop_free_alternates(network, primary, dst, metric, group)
            merits = {arc: [own[key] for key in order] for arc, own in found.items()}
            assert merits.get(taken) == max(merits.values(), default=None), (seed, src, dst)
            for other in found.values():
                differences = [key for key in order if other[key] != found[taken][key]]
                decided_by.update(differences[:1])
    assert decided_by == set(order)


def test_spf_falls_back_on_an_equally_short_next_hop_and_no_other():
    repaired = 0
    for seed in range(5):
        network = tied_network(seed)
        tracer = Tracer.with_plan(make_plan(Problem(network, ANY, planner="spf")))
        for src, dst in itertools.permutations(range(len(network.routers)), 2):
            primary, taken = first_arcs(tracer, src, dst)
            shortest = {path[0] for path in shortest_paths(network, src, dst, COST)[1]}
            assert primary in shortest
            assert taken in (shortest - {primary} or {None})
            repaired += taken is not None
    assert repaired > 10


@pytest.mark.parametrize("planner", ["spf", "lfa", "ti-lfa"])
def test_no_baseline_drops_a_packet_while_a_shortest_next_hop_is_left(start_testbed, planner):
    links = [Link(*ends) for middle in "xyz" for ends in (("a", middle), (middle, "d"))]
    testbed = start_testbed(links, planner=planner, reroute=False)
    left = set("xyz")
    for _ in range(2):
        middle = testbed.path("a", "d")[1]
        testbed.fail_link("a", middle)
        left.remove(middle)
    assert testbed.path("a", "d") == ["a", *left, "d"]


def test_by_delay_ti_lfa_takes_the_quickest_paths_even_over_parallel_links():
    links = tied_network(1).links[::2]
    dear_and_quick = [dataclasses.replace(link, cost=9, delay_ms=0.5) for link in links[:3]]
    network = Network([*links, *dear_and_quick])
    tracer = Tracer.with_plan(make_plan(Problem(network, ANY, planner="ti-lfa:delay")))
    src, dst = pairs(*[range(len(network.routers))] * 2)
    delays = tracer.walk(1, src, dst).total(network.values[:, DELAY])
    assert delays == pytest.approx(distances(network, metric=DELAY)[src, dst])

    network = tied_network(1)
    tracer = Tracer.with_plan(make_plan(Problem(network, ANY, planner="ti-lfa:delay")))
    for source, link in zip(network.src, network.link, strict=True):
        src, dst = pairs([source], range(len(network.routers)))
        tracer.set_down([link])
        walks = tracer.walk(1, src, dst)
        delays = np.where(walks.delivered, walks.total(network.values[:, DELAY]), np.inf)
        assert delays == pytest.approx(distances(network, [link], DELAY)[src, dst])


@everywhere
def test_lfa_passes_over_cheaper_alternates_that_would_loop_round_a_dead_router(start_testbed):
    """a and b are each other's cheapest alternate, but both reach d through e."""
    round_e = [Link("a", "c", cost=5), Link("c", "d")]
    links = [Link("a", "e"), Link("b", "e"), Link("a", "b"), Link("e", "d"), *round_e]
    testbed = start_testbed(links, planner="lfa", reroute=False)
    assert testbed.path("a", "d") == list("aed")
    testbed.fail_router("e")
    assert testbed.path("a", "d") == list("acd")
    assert testbed.start_flow("b", "d", "voip", duration=0.2).wait().paths == (tuple("bacd"),)


def test_a_baselines_policies_share_one_tree():
    problem = problem_of(load_scenario("ring:6"))
    spf, exact = (make_plan(dataclasses.replace(problem, planner=p)) for p in ("spf", "exact"))
    delivering = 2 * 6 * len(problem.policies)
    assert spf.summary()["primary_entries"] == exact.summary()["primary_entries"] == 30 + delivering


def test_verify_compares_them_all():
    found = cli_json("verify", "ring:5", "--planner", "all")["planners"]
    by_delay = ["spf:delay", "ecmp:delay", "lfa:delay", "ti-lfa:delay"]
    assert list(found) == ["exact", "paper", "spf", "ecmp", "lfa", "ti-lfa", *by_delay]
    # Of a router's four destinations, only the two far ones have an alternate.
    coverage = {name: found[name]["coverage_pct"] for name in ("exact", "spf", "lfa", "ti-lfa")}
    assert coverage == {"exact": 100, "spf": 0, "lfa": 50, "ti-lfa": 100}
    assert "did you mean 'ti-lfa'" in cli("verify", "ring:5", "--planner", "tilfa", status=2).stderr
