"""Planning mesh-1000 on all cores, against SciPy's all-pairs Dijkstra on one."""

import dataclasses
from collections.abc import Iterator

from scipy.sparse import csgraph, csr_array

from benchmarks.measure import Row, beside, data, spread, timed
from qroute.controlplane.planner.planning import make_plan, primary_routes
from qroute.model.network import COST
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.support.machine import usable_cores

TRIALS = 5


def run() -> Iterator[Row]:
    """Each row times one whole call. Policies with equal bounds are computed once."""
    problem = problem_of(load_scenario(data("mesh/mesh-1000.csv")))
    network = problem.network
    graph = csr_array((network.values[:, COST], (network.src, network.dst)))
    yield {"threads": usable_cores(), "policies": len(problem.policies)}
    for name, planner, protect in (
        ("primary", primary_routes, "links"),
        ("with_backup_for_links", make_plan, "links"),
        ("with_backup_for_routers", make_plan, "routers"),
    ):
        asked = dataclasses.replace(problem, protect=protect)
        plan = planner(asked)
        summary, computed = plan.summary(), plan.computed
        del plan  # so that two are not held at once
        trials = [(timed(planner, asked), timed(csgraph.dijkstra, graph)) for _ in range(TRIALS)]
        ours, theirs = zip(*trials, strict=True)
        yield {
            "work": name,
            **beside(ours, theirs),
            "scipy_s": spread(time.wall_s for time in theirs),
            "routes_computed": computed * (len(network.routers) - 1),
            **{key: value for key, value in summary.items() if key.endswith("entries")},
        }
