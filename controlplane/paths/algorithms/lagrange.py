"""Algorithms on Lagrange relaxation (III-D): shortest paths by cost + multiplier × delay."""

import numpy as np

from qroute.controlplane.paths.k_paths import LINEAR, cheapest_arrival, chong
from qroute.controlplane.paths.multipliers import FIRST_MULTIPLIER, step_multipliers
from qroute.controlplane.paths.query import (
    COST,
    DELAY,
    FORWARD,
    NONE,
    SIBLING,
    Query,
    answer,
    better,
    cost,
    delay,
    fits,
)
from qroute.controlplane.paths.searches import (
    least,
    minimise,
    shortest,
    weight,
    yen_first,
    yen_next,
)
from qroute.support.jit import helper, kernel

NEARLY = 1 - 1e-12  # two sums that agree but for rounding


@helper
def extremes(q: Query) -> tuple[int, int]:
    """LC and LD. If one of them decides the request, LC is NONE and the other is the answer."""
    cheap = least(q, COST)
    if not cheap or fits(q, cheap):
        return NONE, cheap
    quick = least(q, DELAY)
    return (cheap, quick) if fits(q, quick) else (NONE, NONE)


@helper
def _aim_between(q: Query, cheap: int, quick: int) -> None:
    """The multiplier at which an infeasible and a feasible path weigh the same."""
    q.mix[COST] = 1.0
    q.mix[DELAY] = max(cost(q, quick) - cost(q, cheap), 0.0) / (delay(q, cheap) - delay(q, quick))


@kernel
def relax(q: Query, cheap: int, quick: int, difference: float, runs: float) -> int:
    """LARAC's search for the best multiplier. Returns its last feasible path."""
    while runs > 0:
        _aim_between(q, cheap, quick)
        if cost(q, quick) <= cost(q, cheap) * (1 + difference):
            break
        path = shortest(q)
        runs = runs - 1
        if weight(q, path) >= weight(q, quick) * NEARLY:
            return better(q, quick, path)
        cheap, quick = (cheap, path) if fits(q, path) else (path, quick)
    return quick


@kernel
def _close_gap(q: Query, best: int, gap: float) -> int:
    """List paths by weight, until their Lagrange value shows that none is `gap` cheaper."""
    path = yen_first(q)
    while path:
        best = better(q, best, path)
        if (weight(q, path) - q.mix[DELAY] * q.limit[DELAY]) * (1 + gap) >= cost(q, best):
            break
        path = yen_next(q, path)
    return best


@kernel
def larac(q: Query, md: float) -> None:
    """LARAC (Aneja and Nair; Jüttner et al.). It stops early if its two paths cost within `md`."""
    cheap, quick = extremes(q)
    answer(q, relax(q, cheap, quick, md, np.inf) if cheap else quick)


@kernel
def laracgc(q: Query, delta: float) -> None:
    """LARAC with gap closing (Handler and Zang): at most `delta` above the optimum."""
    cheap, quick = extremes(q)
    answer(q, _close_gap(q, relax(q, cheap, quick, 0.0, np.inf), delta) if cheap else quick)


@kernel
def scrc(q: Query) -> None:
    """Santos, Coutinho-Rodrigues and Current: gap closing at once, steeper for a tighter bound."""
    cheap, quick = extremes(q)
    if cheap:
        looseness = (q.limit[DELAY] - delay(q, quick)) / (delay(q, cheap) - delay(q, quick))
        root = np.sqrt(max(looseness, 1e-8))
        _aim_between(q, cheap, quick)
        q.mix[DELAY] *= (1 - root) / root
        quick = _close_gap(q, quick, 0.0)
    answer(q, quick)


@kernel
def _k_shortest(q: Query, k: float, best: int) -> tuple[int, int, bool]:
    """The shortest of k paths; the cheapest feasible so far; and whether the k are mixed."""
    chong(q, k, LINEAR, 0.0)
    path = first = q.kept[FORWARD, q.target]
    feasible = infeasible = False
    while path:
        feasible = feasible or fits(q, path)
        infeasible = infeasible or not fits(q, path)
        first = path if weight(q, path) < weight(q, first) else first
        path = q.label[path, SIBLING]
    return first, cheapest_arrival(q, best), feasible and infeasible


@kernel
def klarac(q: Query, k: float) -> None:
    """kLARAC (Jia and Varaiya): k paths at each step, until some of them fit and some do not."""
    minimise(q, COST)
    cheap, best, mixed = _k_shortest(q, k, NONE)
    if best or not cheap:
        return answer(q, best)
    minimise(q, DELAY)
    quick, best, mixed = _k_shortest(q, k, NONE)
    while best and not mixed:
        _aim_between(q, cheap, quick)
        path, best, mixed = _k_shortest(q, k, best)
        if weight(q, path) >= weight(q, quick) * NEARLY:
            break
        cheap, quick = (cheap, path) if fits(q, path) else (path, quick)
    return answer(q, best)


@kernel
def subgradient(q: Query, iterations: float) -> None:
    """QROUTE's search (Varyani, Zhang and Dai, Algorithm 1), for any number of constraints."""
    multiplier = q.mix[DELAY:]
    slope = q.metric_values[DELAY:]  # how far the latest path is over each bound
    q.mix[COST] = 1.0
    for k in range(len(multiplier)):
        multiplier[k] = FIRST_MULTIPLIER
    cost_upper_bound = _theorem_1(q)
    best = NONE
    while iterations > 0:
        iterations -= 1
        path = shortest(q)
        if not path:
            break
        best = better(q, best, path)
        for k in range(len(slope)):
            slope[k] = q.total[path, DELAY + k] - q.limit[DELAY + k]
        if fits(q, path):
            cost_upper_bound = cost(q, path)
        if not step_multipliers(multiplier, slope, cost(q, path), fits(q, path), cost_upper_bound):
            break
    answer(q, best)


@helper
def _theorem_1(q: Query) -> float:
    """An upper bound on cost: the norm of all arcs' costs, times the root of the fewest hops."""
    squared = 0.0
    for arc in range(len(q.head)):
        squared += q.metric[arc, COST] ** 2 * q.hops_left[q.source]
    return np.sqrt(squared)
