"""Planning time, table size and cost, by size and by shape (the QROUTE paper's figures 6 and 7)."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.generators import random_metrics
from qroute.model.network import COST, Network
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.studies.charts import bars, lines
from qroute.scenarios.studies.study import NewFigure, Options, Row, Study
from qroute.testbed.schemes.qroute.survey import pairs, within_policy
from qroute.testbed.schemes.qroute.tracer import Tracer

_ZOO = ("Abilene", "Geant2010", "Bellcanada", "Uninett2011", "TataNld")
_MEASURES = {
    "planning_s": "planning time (s)",
    "entries_saved_pct": "fewer entries than by source (%)",
    "cost_above_optimum_pct": "cost above optimum (%)",
}


def _sizes(options: Options) -> list[str]:
    sizes = (20, 50, 100, 200, 500, 1000) if options.full else (20, 50, 100)
    return (
        [options.network.name]
        if options.network
        else [f"mesh:{n},seed={options.seed}" for n in sizes]
    )


def _shapes(options: Options) -> list[str]:
    size = 500 if options.full else 50  # a star cannot be larger: its hub needs a port for each
    made = [f"{shape}:{size},seed={options.seed}" for shape in ("mesh", "ring", "star", "tree")]
    zoo = [f"topohub:topozoo/{name}" for name in _ZOO[: None if options.full else 3]]
    return [options.network.name] if options.network else made + zoo


def _problem(source: str, options: Options) -> Problem:
    """As in the paper, Zoo networks have delay from their geography and made-up other metrics."""
    problem = (
        (options.network or load_scenario(source)).with_problem(headroom=options.headroom).problem
    )
    if options.network or not source.startswith("topohub:"):
        return problem
    random, network = np.random.default_rng(options.seed), problem.network
    links = [dataclasses.replace(k, **random_metrics(random)) for k in network.links[::2]]  # type: ignore[arg-type]
    return dataclasses.replace(problem, network=Network(links, network.routers))


def _route_costs(plan: Plan) -> NDArray:
    """What each route's packet really costs, or NaN if it does not arrive within its policy."""
    network, costs = plan.problem.network, []
    src, dst = pairs(*[range(len(network.routers))] * 2)
    for policy in plan.qos_policies():
        walks = Tracer.with_plan(plan, [policy]).walk(plan.problem.policies[policy].id, src, dst)
        cost = walks.total(network.values[:, COST])
        costs.append(np.where(within_policy(plan, policy, walks), cost, np.nan))
    return np.concatenate(costs)


def _measure(source: str, options: Options) -> Iterator[Row]:
    problem = _problem(source, options)
    exact = make_plan(dataclasses.replace(problem, planner="exact"))
    optimum = _route_costs(exact)
    for planner in options.planners:
        plan = (
            exact
            if planner == "exact"
            else make_plan(dataclasses.replace(problem, planner=planner))
        )
        costs, summary = optimum if plan is exact else _route_costs(plan), plan.summary()
        both = ~np.isnan(costs + optimum)
        by_source, least = summary["source_destination_entries"], optimum[both].sum()
        yield {
            "network": Path(source.partition(",")[0]).name,
            "routers": len(problem.network.routers),
            "planner": planner,
            "planning_s": round(plan.primary_s + plan.backup_s, 4),
            "primary_s": round(plan.primary_s, 4),
            "primary_entries": summary["primary_entries"],
            "backup_entries": summary["backup_entries"],
            "by_source_entries": by_source,
            "entries_saved_pct": round(
                100 - 100 * summary["primary_entries"] / max(by_source, 1), 2
            ),
            "feasible_routes": int(np.count_nonzero(~np.isnan(optimum))),
            "missed_routes": int(np.count_nonzero(~np.isnan(optimum) & ~both)),
            "cost_above_optimum_pct": round(float(100 * costs[both].sum() / least - 100), 3)
            if least
            else 0.0,
        }


def _draw_sizes(rows: list[Row], new_figure: NewFigure) -> None:
    for axes, (column, label) in zip(new_figure().subplots(1, 3), _MEASURES.items(), strict=True):
        lines(axes, rows, "routers", column, label)


def _draw_shapes(rows: list[Row], new_figure: NewFigure) -> None:
    for axes, (column, label) in zip(new_figure().subplots(1, 3), _MEASURES.items(), strict=True):
        bars(axes, rows, "network", column, label)


SIZE = Study(_sizes, _measure, _draw_sizes, alone=True)
SHAPE = Study(_shapes, _measure, _draw_shapes, alone=True)
