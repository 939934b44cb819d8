"""The QROUTE paper's peers: path algorithms that are asked for one route at a time."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.paths.catalogue import Algorithm
from qroute.controlplane.paths.finder import Finder
from qroute.controlplane.planner.plan import Plan
from qroute.model.network import COST, DELAY
from qroute.model.policy import METRICS
from qroute.support.errors import InputError, WorkLimitError
from qroute.support.progress import Progress

PEERS = ("a*prune", "h_mcop", "mh_mcop")
_UNITS = np.array([1e3, 1e3, 1e9])  # of the header, in a ms, a ms and -ln(1 - p) = 1


class Requests(NamedTuple):
    """Routes to find."""

    policy: NDArray  # (requests,): its place among the plan's QoS policies
    src: NDArray  # (requests,): a router's number
    dst: NDArray  # (requests,): likewise


class Answers(NamedTuple):
    """What an algorithm found."""

    cost: NDArray  # (requests,): NaN if it found no path within the policy
    delay_us: NDArray  # (requests,): likewise
    cpu_s: NDArray  # (requests,): divided among the policies that ask the same
    gave_up: int  # times that it reached its work limit


class _Question(NamedTuple):
    """What one or more policies ask: a path on these links within these bounds."""

    finder: Finder
    bounds: list[float]
    policies: int


def ask(plan: Plan, algorithm: Algorithm, requests: Requests) -> Answers:
    """It gets the links and bounds that the plan had. Only its searches are timed.

    A planner works once for policies that ask the same, so the algorithm is charged only once too.
    """
    questions, count = _questions(plan, algorithm), len(requests.src)
    cost, delay_us, cpu_s = np.full(count, np.nan), np.full(count, np.nan), np.zeros(count)
    gave_up, progress = 0, Progress(f"Routes by {algorithm.name}", count)
    arcs_of = [np.flatnonzero(plan.limits[name].usable) for name in plan.qos_policies()]
    for i, (policy, src, dst) in enumerate(zip(*requests, strict=True)):
        finder, bounds, policies = questions[policy]
        started = time.thread_time()
        try:
            paths, search_s, _ = finder.run(algorithm, src, dst, bounds)
        except WorkLimitError:
            paths, search_s, gave_up = [], np.inf, gave_up + 1
        # The search's own clock leaves out Python, but runs on while another process has the core.
        cpu_s[i] = min(search_s, time.thread_time() - started) / policies
        if paths:
            cost[i] = finder.totals(paths[0])[0]
            delay_us[i] = plan.problem.network.metrics[arcs_of[policy][paths[0]], DELAY].sum()
        progress.advance()
    return Answers(cost, delay_us, cpu_s, gave_up)


def _questions(plan: Plan, algorithm: Algorithm) -> Sequence[_Question]:
    """By policy. The metrics are rounded as the planner's are, so that the same paths fit."""
    network, questions = plan.problem.network, list[_Question]()
    every = [plan.limits[name] for name in plan.qos_policies()]
    keys = [(limits.bound.tobytes(), limits.usable.tobytes()) for limits in every]
    for name, limits, key in zip(plan.qos_policies(), every, keys, strict=True):
        if keys.index(key) < len(questions):
            questions.append(questions[keys.index(key)])
            continue
        bounded = np.flatnonzero(limits.counted).tolist() or [DELAY]
        if len(bounded) > 1 and not algorithm.several:
            raise InputError(
                f"{algorithm.name} takes one constraint, and the policy {name} has {len(bounded)}; "
                "`qroute algorithms` lists those that take more"
            )
        arcs = np.flatnonzero(limits.usable)
        metrics = (network.metrics[arcs] / _UNITS)[:, bounded]
        finder = Finder(
            network.routers,
            network.src[arcs],
            network.dst[arcs],
            np.column_stack([network.values[arcs, COST], metrics]),
            [METRICS[column].partition("_")[0] for column in bounded],
        )
        bounds = (limits.bound / _UNITS)[bounded].tolist()
        questions.append(_Question(finder, bounds, keys.count(key)))
    return questions
