"""Algorithms that treat cost as one more constraint, or mix metrics non-linearly (III-D3)."""

import numpy as np

from qroute.controlplane.paths.algorithms.lagrange import NEARLY, extremes, relax
from qroute.controlplane.paths.k_paths import (
    DCCR,
    H_MCOP,
    H_MCP,
    LOOK_AHEAD,
    cheapest_arrival,
    chong,
)
from qroute.controlplane.paths.query import COST, DELAY, NONE, Query, answer, better, cost
from qroute.controlplane.paths.searches import grow_mixed_tree, least, weight, yen_first, yen_next
from qroute.support.jit import helper, kernel


@kernel
def _look_ahead(q: Query, k: float, ranking: int, power: float) -> int:
    """A tree by the sum of each metric's share of its limit, then a forward search along it."""
    scale = np.inf
    for metric in range(len(q.limit)):
        scale = min(scale, q.limit[metric])
    bounded = share = 0.0
    for metric in range(len(q.limit)):
        q.mix[metric] = scale / q.limit[metric]
    grow_mixed_tree(q, LOOK_AHEAD)
    for metric in range(len(q.limit)):
        if q.limit[metric] < np.inf:
            bounded += 1
            share += q.rest[LOOK_AHEAD, q.source, metric] / q.limit[metric]
    if share * NEARLY > bounded:
        return NONE
    chong(q, k, ranking, power)
    return cheapest_arrival(q, NONE)


@kernel
def _improve(q: Query, best: int, rounds: float) -> int:
    """Ask H_MCP for a path a little cheaper than the best, until it finds none."""
    while best and rounds > 0 and cost(q, best) > 0:
        q.limit[COST] = cost(q, best) * (1 - 1e-9)
        rounds = rounds - 1
        path = _look_ahead(q, 1.0, H_MCP, np.inf)
        if cost(q, path) > q.limit[COST]:
            break
        best = path
    return best


@kernel
def h_mcop(q: Query, power: float) -> None:
    """H_MCOP (Korkmaz and Krunz): the cheapest path that is foreseen to fit, else the nearest."""
    answer(q, _look_ahead(q, 1.0, H_MCOP, power))


@kernel
def kh_mcop(q: Query, power: float, k: float) -> None:
    """H_MCOP with k paths at each node."""
    answer(q, _look_ahead(q, k, H_MCOP, power))


@kernel
def nr_dclc(q: Query) -> None:
    """NR_DCLC (Feng et al.): improves LD."""
    cheap, quick = extremes(q)
    answer(q, _improve(q, quick, np.inf) if cheap else quick)


@kernel
def mh_mcop(q: Query, h: float) -> None:
    """Modified H_MCOP (Feng et al.): improves H_MCOP's path, at most `h` times."""
    answer(q, _improve(q, _look_ahead(q, 1.0, H_MCOP, np.inf), h))


@helper
def _per_room(limit: float, lowest: float) -> float:
    return 1 / max(limit - lowest, 1e-6 * limit, 1e-30)


@kernel
def _e_mcp(q: Query, best: int) -> int:
    """List paths by weight while they may be within all limits. Without `best`, one will do."""
    path = yen_first(q)
    optimising = best != NONE
    while path and (optimising or not best):
        best = better(q, best, path)
        at_the_limits = q.mix[COST] * cost(q, best) if optimising else 0.0
        for k in range(DELAY, len(q.limit)):
            at_the_limits += q.mix[k] * q.limit[k]
        path = yen_next(q, path) if weight(q, path) * NEARLY <= at_the_limits else NONE
    return best


@kernel
def e_mcop(q: Query) -> None:
    """E_MCOP (Feng et al.): any feasible path by k shortest paths, then the cheapest likewise."""
    shares = q.metric_values
    for k in range(DELAY, len(q.limit)):
        lowest = q.total[least(q, k), k]
        if lowest > q.limit[k]:
            return answer(q, NONE)
        shares[k] = _per_room(q.limit[k], lowest)
    for k in range(len(q.limit)):
        q.mix[k] = shares[k] if k else 0.0
    best = _e_mcp(q, NONE)
    if best and cost(q, best) > 0:
        shares[COST] = _per_room(cost(q, best), cost(q, least(q, COST)))
        for k in range(len(q.limit)):
            q.mix[k] = shares[k]
        best = _e_mcp(q, best)
    return answer(q, best)


@helper
def _under_cost_of(q: Query, best: int, k: float) -> int:
    q.limit[COST] = cost(q, best)
    chong(q, k, DCCR, 0.0)
    return cheapest_arrival(q, best)


@kernel
def dccr(q: Query, k: float) -> None:
    """DCCR (Guo and Matta): k paths by delay / (1 - cost / LD's cost)."""
    cheap, quick = extremes(q)
    answer(q, _under_cost_of(q, quick, k) if cheap else quick)


@kernel
def ssr_dccr(q: Query, runs: float, k: float) -> None:
    """SSR+DCCR (Guo and Matta): DCCR under the cost that some runs of LARAC reach."""
    cheap, quick = extremes(q)
    answer(q, _under_cost_of(q, relax(q, cheap, quick, 0.0, runs), k) if cheap else quick)
