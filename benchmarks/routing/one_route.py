"""One exact route under vr's three bounds on mesh-1000, against cspy's forward search and ERCA*.

Each solver has the graph already, and starts with nothing that depends on the request. Its time
includes any lower bounds that it computes. All must find the same cost.

ERCA* (Ren et al., rap-lab-org/public_erca) is the program that `$QROUTE_ERCA` names, or `run_erca`
on PATH. It times itself, by the wall clock only. So its `process_cpu_ms` is of the whole process,
which also reads the graph and computes the lower bounds twice; `wall_ms` has them once.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from benchmarks.measure import Row, children_cpu_s, data, spread, timed
from qroute.controlplane.paths.catalogue import find_algorithm
from qroute.controlplane.paths.finder import Finder
from qroute.controlplane.paths.graphs import network_finder
from qroute.model.policy import METRICS
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of

ROUTES = 15
ERCA = shutil.which(os.environ.get("QROUTE_ERCA") or "run_erca")
ERCA_SCALE = 10**7  # it takes whole numbers of 32 bits
ERCA_LIMIT_S = 60


class Answer(NamedTuple):
    """A route's cost, and what finding it took."""

    cost: float
    times_ms: dict[str, float]


def _timed(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    results = []
    wall_s, cpu_s = timed(lambda: results.append(work()))
    return results[0], {"wall_ms": 1e3 * wall_s, "cpu_ms": 1e3 * cpu_s}


def exact_route(finder: Finder, src: int, dst: int, bounds: list[float]) -> Answer:
    """The whole call from Python."""
    exact = find_algorithm("exact")
    found, times_ms = _timed(lambda: finder.run(exact, src, dst, bounds))
    return Answer(finder.totals(found.paths[0])[0], times_ms)


def cspy_route(finder: Finder, src: int, dst: int, bounds: list[float]) -> Answer:
    """Its search, once it has converted the graph."""
    from cspy import BiDirectional

    graph, names = nx.DiGraph(n_res=len(bounds)), {src: "Source", dst: "Sink"}
    for a, b, row in zip(finder.tail.tolist(), finder.head.tolist(), finder.metrics, strict=True):
        if a != dst and b != src:
            graph.add_edge(names.get(a, a), names.get(b, b), weight=row[0], res_cost=row[1:])
    search = BiDirectional(graph, bounds, [0] * len(bounds), direction="forward")
    _, times_ms = _timed(search.run)
    return Answer(search.total_cost, times_ms)


def _write_dimacs(finder: Finder, folder: Path) -> list[Path]:
    """A file for the cost, and one for each bounded metric. Nodes count from 1."""
    paths = []
    for column, metric in enumerate(finder.metrics.T):
        weights = np.rint(metric * (ERCA_SCALE if column else 1)).astype(int)
        arcs = np.stack([finder.tail + 1, finder.head + 1, weights], axis=1)
        header = f"p sp {len(finder.nodes)} {len(arcs)}"
        paths.append(folder / f"{column}.gr")
        np.savetxt(paths[-1], arcs, "a %d %d %d", header=header, comments="")
    return paths


def erca_route(finder: Finder, src: int, dst: int, bounds: list[float]) -> Answer:
    """Its lower bounds and its search, as it reports them."""
    with tempfile.TemporaryDirectory() as folder:
        graphs, result = _write_dimacs(finder, Path(folder)), Path(folder, "result")
        limits = [round(bound * ERCA_SCALE) for bound in bounds]
        words = [ERCA, src + 1, dst + 1, ERCA_LIMIT_S, len(graphs), *graphs, *limits, result]
        before_s = children_cpu_s()
        subprocess.run(list(map(str, words)), stdout=subprocess.DEVNULL)  # it exits with 1 if well
        process_cpu_s = children_cpu_s() - before_s
        report = result.read_text()
    said = dict(re.findall(r"(\w+): (\S+)", report))
    cost = re.search(r"^\[(\d+),", report, re.MULTILINE)
    assert cost, f"ERCA* found no route:\n{report}"
    bounds_s, search_s = float(said["rt_initHeu"]), float(said["rt_search"])
    times_ms = {
        "wall_ms": 1e3 * (bounds_s + search_s),
        "of_which_lower_bounds_ms": 1e3 * bounds_s,
        "process_cpu_ms": 1e3 * process_cpu_s,
    }
    return Answer(float(cost[1]), times_ms)


def run() -> Iterator[Row]:
    problem = problem_of(load_scenario(data("mesh/mesh-1000.csv")))
    network, vr, exact = problem.network, problem.policies["vr"], find_algorithm("exact")
    limits = {name: getattr(vr, name) for name in METRICS}
    finder, bounds = network_finder(network, np.arange(len(network.src)), limits)
    solvers = {}
    if importlib.util.find_spec("cspy"):
        solvers["cspy"] = cspy_route
    else:
        yield {"solver": "cspy", "skipped": "it is not installed"}
    if ERCA:
        solvers["erca"] = erca_route
    else:
        yield {"solver": "erca", "skipped": "set QROUTE_ERCA, or put run_erca on PATH"}
    solvers["exact"] = exact_route

    random, trials = np.random.default_rng(1), list[dict[str, Answer]]()
    while len(trials) < ROUTES:
        src, dst = random.choice(len(network.routers), 2, replace=False).tolist()
        if finder.run(exact, src, dst, bounds).paths:
            answers = {name: solve(finder, src, dst, bounds) for name, solve in solvers.items()}
            assert len({answer.cost for answer in answers.values()}) == 1, (src, dst, answers)
            trials.append(answers)
    ours_ms = np.array([trial["exact"].times_ms["wall_ms"] for trial in trials])
    for name in solvers:
        times = [trial[name].times_ms for trial in trials]
        row = {key: spread(each[key] for each in times) for key in times[0]}
        if name != "exact":
            row["wall_against_exact"] = spread([each["wall_ms"] for each in times] / ours_ms)
        yield {"solver": name, "routes": ROUTES, **row}
