"""Each algorithm keeps what the survey's Table II says of it, and no more."""

import functools
import random
from fractions import Fraction

import networkx as nx
import pytest

from qroute import WorkLimitError, find_path, find_paths
from qroute.controlplane.paths.catalogue import BUILT_IN, find_algorithm
from qroute.controlplane.paths.finder import Finder
from qroute.controlplane.paths.graphs import GraphFinder
from qroute.model.formats.or_library import read_or_library
from tests.helpers import read_csv

# Table II, and our two.
OPTIMAL = {"kspmc", "cbf", "a*prune", "laracgc", "scrc", "e_mcop", "exact"}
COMPLETE_IF_CSP = {"fb", "h_mcop", "kh_mcop", "mh_mcop"}
MCSP = COMPLETE_IF_CSP | {"kspmc", "a*prune", "e_mcop", "exact", "subgradient"}
NAMES = [algorithm.name for algorithm in BUILT_IN]
SMALL_K = {"kh_mcop": "kh_mcop:k=2", "ssr+dccr": "ssr+dccr:l=1,k=1", "klarac": "klarac:k=2"}


@functools.cache
def case(seed, constraints):
    """Odd seeds have ties and zeros; in even ones, what is cheap is slow. A bound is often exactly
    that of some path."""
    draw, names = random.Random(seed), [f"m{k}" for k in range(constraints)]
    count = draw.randint(3, 7)
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(count))
    for _ in range(draw.randint(count, 3 * count)):
        ends = draw.sample(range(count), 2)
        if seed % 2:
            values = [draw.choice([0, 0, 0.1, 0.2, 0.3, 1, 3]) for _ in range(1 + constraints)]
        else:
            low = draw.randrange(count - 1)
            ends = ends if draw.random() < 0.2 else (low, low + 1)
            values = [draw.randint(1, 99) / 10 for _ in range(1 + constraints)]
            values[1] = round(10 - values[0] + draw.randint(0, 30) / 10, 1)
        graph.add_edge(*ends, **dict(zip(["cost", *names], values, strict=True)))
    paths = {
        tuple(path): [sum(Fraction(str(graph.edges[e][n])) for e in path) for n in ["cost", *names]]
        for path in nx.all_simple_edge_paths(graph, 0, count - 1)
    }
    _, *bounds = draw.choice([*paths.values()] or [[1] * (1 + constraints)])
    bounds = [max(bound + Fraction(draw.choice([0, 0, 3, -2]), 10), 0) for bound in bounds]
    feasible = {
        path: float(cost)
        for path, (cost, *used) in paths.items()
        if all(value <= bound for value, bound in zip(used, bounds, strict=True))
    }
    return GraphFinder(graph, "cost", names), [float(bound) for bound in bounds], feasible


def outcomes(name, constraints, seeds=1500):
    """What the algorithm's answers were. Each that it gives must be a simple, feasible path."""
    seen, algorithm = set(), find_algorithm(name)
    for seed in range(seeds):
        finder, bounds, feasible = case(seed, constraints)
        found = finder.run(algorithm, 0, len(finder.nodes) - 1, bounds).paths
        if not found:
            seen.add("missed" if feasible else "none")
            continue
        cost = feasible[tuple(finder.route(0, found[0]).edges)]
        seen.add("optimal" if cost == min(feasible.values()) else "dearer")
    return seen


@pytest.mark.parametrize("name", NAMES)
def test_with_one_constraint(name):
    expected = {"none", "optimal"} | ({"dearer"} if name not in OPTIMAL else set())
    expected |= {"missed"} if name == "subgradient" else set()
    assert outcomes(SMALL_K.get(name, name), 1) == expected
    assert outcomes(name, 1) <= expected
    algorithm = find_algorithm(name)
    assert (algorithm.optimal, algorithm.complete) == (name in OPTIMAL, "missed" not in expected)
    assert algorithm.several == (name in MCSP)


@pytest.mark.parametrize("name", sorted(MCSP))
def test_with_three_constraints(name):
    seen = outcomes(SMALL_K.get(name, name), 3)
    assert seen == {"none", "optimal"} | (set() if name in OPTIMAL else {"dearer", "missed"})
    assert find_algorithm(name).proves_absence(3) == (name in OPTIMAL)


@pytest.mark.parametrize("name", ["sms-rdm", "sms-cdp", "sms-pbo"])
def test_short_lists_make_sms_incomplete(name):
    assert "missed" in outcomes(f"{name}:p=1", 1) or name == "sms-cdp"
    assert "missed" not in outcomes(f"{name}:p=21", 1)


def test_parameters_bound_the_cost():
    gap, larac, klarac = map(find_algorithm, ("laracgc:delta=5%", "larac", "klarac"))
    assert "dearer" in outcomes("laracgc:delta=5%", 1)
    for seed in range(0, 1000, 2):
        finder, bounds, feasible = case(seed, 1)
        if feasible:
            paths = [finder.run(a, 0, len(finder.nodes) - 1, bounds) for a in (gap, larac, klarac)]
            costs = [finder.totals(found.paths[0])[0] for found in paths]
            assert costs[0] <= 1.05 * min(feasible.values()) + 1e-9
            assert costs[2] <= costs[1] + 1e-9


@pytest.mark.parametrize("name", ["kspmc", "a*prune"])
def test_k_paths_are_the_k_cheapest(name):
    for seed in range(300):
        finder, bounds, feasible = case(seed, 3)
        found = finder.run(find_algorithm(name), 0, len(finder.nodes) - 1, bounds, 5).paths
        routes = [tuple(finder.route(0, arcs).edges) for arcs in found]
        assert len(set(routes)) == len(routes)
        assert [feasible[route] for route in routes] == sorted(feasible.values())[:5]


def test_the_published_optima(data):
    for row in read_csv(data("rcsp/optima.csv")):
        given = read_or_library(data(f"rcsp/{row['instance']}.txt").read_text())
        names = ["resource"] * len(given.upper)
        finder = Finder(range(given.vertices), given.tail, given.head, given.metrics, names)
        for algorithm in (a for a in BUILT_IN if a.several or len(names) == 1):
            needed = algorithm.name in ("exact", "a*prune")
            request = algorithm, 0, given.vertices - 1, given.upper, 1
            try:
                found = finder.run(*request) if needed else finder.run(*request, 300_000)
            except WorkLimitError:
                assert not needed
                continue
            assert found.paths or not algorithm.proves_absence(len(names))
            for arcs in found.paths:
                cost, *used = given.metrics[arcs].sum(axis=0)
                assert [0, *given.head[arcs]] == [*given.tail[arcs], given.vertices - 1]
                assert (used <= given.upper).all()
                optimum = float(row["optimum"])
                assert cost == optimum if algorithm.optimal else cost >= optimum


@pytest.mark.parametrize("name", ["kspmc", "a*prune", "sms-pbo", "cbf", "exact"])
def test_running_out_of_work_is_not_no_path(name):
    graph = nx.MultiDiGraph()
    for i in range(18):
        size = 2 ** (17 - i if name == "sms-pbo" else i)
        graph.add_edge(i, i + 1, cost=size, delay=0)
        graph.add_edge(i, i + 1, cost=0, delay=size)
    graph.add_edge(18, 19, cost=0, delay=2**17)
    with pytest.raises(WorkLimitError, match="work limit of 1,000 steps"):
        find_path(graph, 0, 19, {"delay": 2**17 + 2**12 + 5}, algorithm=name, work_limit=1000)


def test_undirected_graphs_and_hop_counts():
    graph = nx.cycle_graph(5)
    nx.set_edge_attributes(graph, 1, "ms")
    graph.edges[0, 4]["ms"] = 9
    assert find_path(graph, 4, 0, {}).edges == [(4, 0)]
    assert find_path(graph, 4, 0, {"ms": 5}).nodes == [4, 3, 2, 1, 0]
    assert find_path(graph, 4, 0, {"ms": 3}) is None
    assert [route.totals for route in find_paths(graph, 0, 4, {"ms": 9}, 3)] == [
        {"ms": 9},
        {"ms": 4},
    ]
