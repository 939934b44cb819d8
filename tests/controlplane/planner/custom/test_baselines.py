"""The baselines, as packets through the compiled pipeline, against distances from SciPy."""

import numpy as np
import pytest
from scipy.sparse import csgraph

from qroute import Link, Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import COST
from qroute.scenarios.loader import load_scenario
from qroute.testbed.schemes.qroute.survey import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.helpers import cli, cli_json
from tests.oracle import awkward_case

GEANT = "topohub:topozoo/Geant2010"
ANY = {"p": Policy("p", dscp=1)}


@pytest.fixture(params=["mesh/mesh-100.csv", GEANT])
def network(request, data):
    source = request.param
    return load_scenario(data(source) if source.endswith(".csv") else source).problem.network


def distances(network, down=()):
    costs = np.full((len(network.routers),) * 2, np.inf)
    up = ~network.arcs_of(down)
    np.minimum.at(costs, (network.src[up], network.dst[up]), network.values[up, COST])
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
        assert verified(network, "lfa")[1].faults["loops"] == 0, seed
        faults = verified(network, "ti-lfa")[1].faults
        assert (faults["lost_but_reachable"], faults["loops"]) == (0, 0), seed


def test_verify_compares_all_five():
    found = cli_json("verify", "ring:5", "--planner", "all")["planners"]
    assert list(found) == ["exact", "paper", "spf", "lfa", "ti-lfa"]
    # Of a router's four destinations, only the two far ones have an alternate.
    coverage = {name: found[name]["coverage_pct"] for name in ("exact", "spf", "lfa", "ti-lfa")}
    assert coverage == {"exact": 100, "spf": 0, "lfa": 50, "ti-lfa": 100}
    assert "did you mean 'ti-lfa'" in cli("verify", "ring:5", "--planner", "tilfa", status=2).stderr
