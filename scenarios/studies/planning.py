"""Time, table size, cost and slack, by size and by shape (the QROUTE paper's figures 6 and 7).

Planners route every pair for every policy. Path algorithms would take hours to do that on a large
network, so they are asked for a sample of the routes, and their time is scaled up to all.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.paths.catalogue import find_algorithm
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan, primary_routes
from qroute.model.generators import random_metrics
from qroute.model.network import COST, DELAY, Link, Network
from qroute.model.policy import BEST_EFFORT, UNBOUNDED
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.scenarios.studies import peers
from qroute.scenarios.studies.means import Metric, Row, means
from qroute.scenarios.studies.study import Options, Plot, Study
from qroute.scenarios.sweep.intervals import mean_interval, steady_share_interval
from qroute.support.progress import Progress
from qroute.testbed.schemes.qroute.traced_routes import pairs, within_policy
from qroute.testbed.schemes.qroute.tracer import Tracer

_ZOO = ("Abilene", "Geant2010", "Bellcanada", "Uninett2011", "TataNld")
_REQUESTS = 1000  # in the sample, unless the user says otherwise
_at_most_all = functools.partial(mean_interval, least=-math.inf, most=100)
_any_sign = functools.partial(mean_interval, least=-math.inf)

_TIME = Metric("cpu_s", "CPU time for all routes (s)")
_SAME_TREE_TIME = Metric("same_tree_cpu_s", "CPU time, given the shared tree (s)")
_SAVED = Metric("like_for_like_saved_pct", "Fewer entries than by source (%)", _at_most_all)
_SAVED_WITHOUT = Metric("entries_saved_pct", "Fewer than by source, no tree (%)", _at_most_all)
_COST = Metric("cost_above_optimum_pct", "Cost above the optimum (%)", _any_sign)
_SLACK = Metric("delay_slack_pct", "Delay bound left unused (%)", _at_most_all)
_MISSED = Metric("missed_pct", "Feasible routes missed (%)", steady_share_interval)
_NOTES = {
    _TIME: "Backups are left out. A path algorithm's time is scaled up from a sample of the "
    "routes, each searched from scratch.",
    _SAME_TREE_TIME: "A path algorithm is charged only where the cheapest path breaks the policy.",
    _SAVED: "Forwarding by source is given the planner's shared tree, if that has one.",
    _SAVED_WITHOUT: "Forwarding by source is given no tree, and has an entry for every hop.",
    _COST: "Only routes that it finds within their policy count.",
    _SLACK: "Only routes that it finds within their policy count.",
}
_COUNTS = (
    *("planning_s", "primary_s", "primary_entries", "backup_entries"),
    *("like_for_like_entries", "by_source_entries", "feasible_routes", "missed_routes", "gave_up"),
)
_METRICS = (_TIME, _SAME_TREE_TIME, _SAVED, _SAVED_WITHOUT, _COST, _SLACK, _MISSED)


class _Routes(NamedTuple):
    """Both are NaN for a route that does not arrive within its policy."""

    cost: NDArray  # (routes,): by policy, and then by pair
    delay_us: NDArray  # (routes,): likewise

    def only(self, chosen: NDArray) -> "_Routes":
        return _Routes(self.cost[chosen], self.delay_us[chosen])


class _Sample(NamedTuple):
    """The routes on which planners and path algorithms are compared."""

    chosen: NDArray  # (requests,): their places among all routes
    requests: peers.Requests
    bound_us: NDArray  # (requests,): on delay, or NaN if the policy has none
    needs_search: NDArray  # (requests,): whether the cheapest path breaks the policy
    share: float  # of all routes


def _sizes(options: Options) -> list[str]:
    sizes = (20, 50, 100, 200, 500, 1000) if options.full else (20, 50, 100)
    return _checked([f"mesh:{n}" for n in sizes], options)


def _shapes(options: Options) -> list[str]:
    size = 500 if options.full else 50  # a star cannot be larger: its hub needs a port for each
    made = [f"{shape}:{size}" for shape in ("mesh", "ring", "star", "tree")]
    zoo = [f"topohub:topozoo/{name}" for name in _ZOO[: None if options.full else 3]]
    return _checked(made + zoo, options)


def _checked(sources: list[str], options: Options) -> list[str]:
    for name in options.algorithms:
        find_algorithm(name)
    return [options.network.name] if options.network else sources


def _problem(source: str, options: Options) -> Problem:
    """As in the paper, Zoo networks have delay from their geography and made-up other metrics."""
    is_zoo = source.startswith("topohub:")
    scenario = options.network or load_scenario(
        source if is_zoo else f"{source},seed={options.seed}"
    )
    problem = problem_of(scenario.with_scheme_options(headroom=options.headroom))
    if options.network or not is_zoo:
        return problem
    random, network = np.random.default_rng(options.seed), problem.network
    links = [dataclasses.replace(k, **random_metrics(random)) for k in network.links[::2]]  # type: ignore[arg-type]
    return dataclasses.replace(problem, network=Network(links, network.routers))


def _timed_plan(problem: Problem, planner: str) -> tuple[Plan, float]:
    """The plan, and the CPU time that its primary entries took on all threads together."""
    make_plan(Problem(Network([Link("a", "b")]), planner=planner))  # loading it is not its time
    problem = dataclasses.replace(problem, planner=planner)
    if planner == "exact":  # it can leave its backups out
        return make_plan(problem), _timed(primary_routes, problem)[1]
    plan, cpu_s = _timed(make_plan, problem)
    return plan, cpu_s * plan.primary_s / (plan.primary_s + plan.backup_s)


def _timed(planning: Callable[[Problem], Plan], problem: Problem) -> tuple[Plan, float]:
    started = time.process_time()
    return planning(problem), time.process_time() - started


def _all_pairs(plan: Plan) -> tuple[NDArray, NDArray]:
    return pairs(*[range(len(plan.problem.network.routers))] * 2)


def _traced(plan: Plan) -> _Routes:
    """What each route's packet really meets in the plan's tables."""
    network, (src, dst), costs, delays = plan.problem.network, _all_pairs(plan), [], []
    progress = Progress(f"Policies traced for {plan.problem.planner}", len(plan.qos_policies()))
    for policy in plan.qos_policies():
        walks = Tracer.with_plan(plan, [policy]).walk(plan.problem.policies[policy].id, src, dst)
        is_within = within_policy(plan, policy, walks)
        costs.append(np.where(is_within, walks.total(network.values[:, COST]), np.nan))
        delays.append(np.where(is_within, walks.total(network.metrics[:, DELAY]), np.nan))
        progress.advance()
    return _Routes(np.concatenate(costs), np.concatenate(delays))


def _draw_sample(exact: Plan, options: Options) -> _Sample:
    names, (src, dst) = exact.qos_policies(), _all_pairs(exact)
    routes = len(names) * len(src)
    count = min(options.flows or _REQUESTS, routes)
    chosen = np.sort(np.random.default_rng(options.seed).choice(routes, count, replace=False))
    policy, pair = np.divmod(chosen, len(src))
    bounds_us = np.array([exact.problem.policies[name].bounds()[DELAY] for name in names])
    tracer = Tracer.with_plan(exact, [BEST_EFFORT.name])
    cheapest = tracer.walk(BEST_EFFORT.id, src[pair], dst[pair])
    fits = np.array([within_policy(exact, name, cheapest) for name in names])
    return _Sample(
        chosen,
        peers.Requests(policy, src[pair], dst[pair]),
        bound_us=np.where((bounds_us > 0) & (bounds_us < UNBOUNDED), bounds_us, np.nan)[policy],
        needs_search=~fits[policy, np.arange(count)],
        share=count / routes,
    )


def _against_optimum(found: _Routes, optimum: _Routes) -> Row:
    is_feasible = ~np.isnan(optimum.cost)
    both = is_feasible & ~np.isnan(found.cost)
    feasible, missed = int(is_feasible.sum()), int((is_feasible & ~both).sum())
    least = optimum.cost[both].sum()
    excess_pct = float(100 * found.cost[both].sum() / least - 100) if least else 0.0
    return {
        "feasible_routes": feasible,
        "missed_routes": missed,
        _MISSED.column: round(100 * missed / feasible, 4) if feasible else None,
        _COST.column: round(excess_pct, 4) + 0.0 if both.any() else None,  # never -0.0
    }


def _slack(found: _Routes, sample: _Sample) -> Row:
    """The paper's "relative percentage difference" between the delay bound and a path's delay."""
    slack_pct = 100 * (sample.bound_us - found.delay_us) / sample.bound_us
    known = slack_pct[~np.isnan(slack_pct)]
    return {_SLACK.column: round(float(known.mean()), 4) if len(known) else None}


def _effort(plan: Plan, cpu_s: float) -> Row:
    """A planner's time and entries."""
    summary = plan.summary()
    ours, by_source = summary["primary_entries"], summary["source_destination_entries"]
    like_for_like = summary["same_tree_entries"] or by_source
    return {
        "planning_s": round(plan.primary_s + plan.backup_s, 4),
        "primary_s": round(plan.primary_s, 4),
        _TIME.column: round(cpu_s, 5),
        _SAME_TREE_TIME.column: round(cpu_s, 5),
        "primary_entries": ours,
        "backup_entries": summary["backup_entries"],
        "like_for_like_entries": like_for_like,
        _SAVED.column: round(100 - 100 * ours / max(like_for_like, 1), 2),
        "by_source_entries": by_source,
        _SAVED_WITHOUT.column: round(100 - 100 * ours / max(by_source, 1), 2),
    }


def _measure(source: str, options: Options) -> Iterator[Row]:
    problem = _problem(source, options)
    exact, exact_s = _timed_plan(problem, "exact")
    optimum, sample = _traced(exact), _draw_sample(exact, options)

    def row(name: str, *figures: Row) -> Row:
        found = {
            "network": Path(source.partition(",")[0]).name,
            "routers": len(problem.network.routers),
            "planner": name,
            **dict.fromkeys([*_COUNTS, *(metric.column for metric in _METRICS)]),
        }
        return functools.reduce(dict.__or__, figures, found)

    for name in options.planners:
        plan, cpu_s = (exact, exact_s) if name == "exact" else _timed_plan(problem, name)
        found = optimum if plan is exact else _traced(plan)
        slack = _slack(found.only(sample.chosen), sample)
        yield row(name, _effort(plan, cpu_s), _against_optimum(found, optimum), slack)
    for name in options.algorithms:
        answers = peers.ask(exact, find_algorithm(name), sample.requests)
        found = _Routes(answers.cost, answers.delay_us)
        effort = {
            _TIME.column: round(answers.cpu_s.sum() / sample.share, 5),
            _SAME_TREE_TIME.column: round(
                answers.cpu_s[sample.needs_search].sum() / sample.share, 5
            ),
            "gave_up": answers.gave_up,
        }
        quality = _against_optimum(found, optimum.only(sample.chosen))
        label = f"{name} (algorithm)" if name in options.planners else name
        yield row(label, effort, quality, _slack(found, sample))


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    advice = [
        f"{_SAVED.column} is against forwarding by source that has the planner's shared tree, "
        "if there is one."
    ]
    if any(row["gave_up"] is not None for row in rows):
        advice.append(
            "Path algorithms search a sample of the routes, and their time is scaled up to all. "
            f"{_SAME_TREE_TIME.column} counts only the routes whose cheapest path does not fit."
        )
    for name in dict.fromkeys(row["planner"] for row in rows if row["gave_up"]):
        advice.append(
            f"{name} reached its work limit on some routes. They count as missed, and its true "
            "time is longer."
        )
    return means(rows, ("network", "routers", "planner"), _METRICS, _COUNTS), advice


def _plots(against: str, rows: list[Row]) -> Iterator[Plot]:
    for metric, note in _NOTES.items():
        is_time = metric in (_TIME, _SAME_TREE_TIME)
        yield Plot(metric.column, rows, metric, against, "planner", note, is_logarithmic=is_time)


SIZE = Study(
    _sizes,
    _measure,
    functools.partial(_plots, "routers"),
    _summarise,
    shown=("network", "planner", *(m.column for m in _METRICS if m is not _SAVED_WITHOUT)),
    seeds=(5, 10),
    draws_only_networks=True,
    alone=True,
)
SHAPE = dataclasses.replace(SIZE, cases=_shapes, plots=functools.partial(_plots, "network"))
