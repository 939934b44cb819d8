"""One exact route under vr's three bounds on mesh-1000, against cspy's forward search."""

import time
from collections.abc import Iterator

import networkx as nx
import numpy as np

from benchmarks.measure import Row, UnavailableError, data, seconds, spread
from qroute.controlplane.paths.catalogue import find_algorithm
from qroute.controlplane.paths.finder import Finder
from qroute.controlplane.paths.graphs import network_finder
from qroute.model.policy import METRICS
from qroute.scenarios.loader import load_scenario


def cspy_route(finder: Finder, src: int, dst: int, bounds: list[float]) -> tuple[float, float]:
    """The cost, and the time of the search alone."""
    try:
        from cspy import BiDirectional
    except ImportError:
        raise UnavailableError("cspy is not installed") from None
    graph, names = nx.DiGraph(n_res=len(bounds)), {src: "Source", dst: "Sink"}
    for a, b, row in zip(finder.tail.tolist(), finder.head.tolist(), finder.metrics, strict=True):
        if a != dst and b != src:
            graph.add_edge(names.get(a, a), names.get(b, b), weight=row[0], res_cost=row[1:])
    search = BiDirectional(graph, bounds, [0] * len(bounds), direction="forward")
    started = time.perf_counter()
    search.run()
    return search.total_cost, time.perf_counter() - started


def run() -> Iterator[Row]:
    problem = load_scenario(data("mesh/mesh-1000.csv")).problem
    network, vr, exact = problem.network, problem.policies["vr"], find_algorithm("exact")
    limits = {name: getattr(vr, name) for name in METRICS}
    finder, bounds = network_finder(network, np.arange(len(network.src)), limits)
    random, trials = np.random.default_rng(1), []
    while len(trials) < 15:
        request = *random.choice(len(network.routers), 2, replace=False).tolist(), bounds
        for path in finder.run(exact, *request).paths:
            cost, peer_s = cspy_route(finder, *request)
            assert cost == finder.totals(path)[0]
            trials.append((peer_s, seconds(finder.run, exact, *request)))
    peer_s, ours_s = np.array(trials).T
    yield {
        "cspy_s": spread(peer_s),
        "exact_ms": spread(1e3 * ours_s),
        "faster": spread(peer_s / ours_s),
    }
