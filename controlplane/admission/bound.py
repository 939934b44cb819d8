"""How much any algorithm could admit: the linear relaxation of the paper's program (4)."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.instance import UNLIMITED, Instance, Paths
from qroute.controlplane.admission.search import BY_PRICE, Search, find_arcs, requests, with_room
from qroute.support.errors import MachineError
from qroute.support.progress import Progress

_ROUNDS, _CLOSE_ENOUGH = 200, 1e-5


def lp_bound_mbps(net: Instance, start: Paths) -> float:
    """By column generation. Any prices give a bound, so it holds even if the rounds run out."""
    scale, wanted = max(float(net.bandwidth.max(initial=0)), 1.0), requests(net)
    bandwidth, limited = net.bandwidth / scale, net.capacity < UNLIMITED
    capacity = net.capacity * limited / scale

    def work(s: Search, room: int) -> float:
        columns, known = [*start.items()], {(i, *path) for i, path in start.items()}
        value, bound, progress = 0.0, np.inf, Progress("LP bound, rounds", _ROUNDS)
        for _ in range(_ROUNDS):
            dual = float(s.price @ capacity)
            for i, request in enumerate(wanted):
                path = find_arcs(net, s, request, BY_PRICE)
                if path is not None and (profit := 1 - s.price[path].sum()) > 0:
                    dual += bandwidth[i] * profit
                    if (i, *path) not in known:
                        known.add((i, *path))
                        columns.append((i, path))
            bound = min(bound, dual)
            if bound - value <= _CLOSE_ENOUGH * bound:
                break
            value, s.price[:] = _solve(columns, bandwidth, capacity, limited)
            progress.advance()
        return float(bound * scale / 1e6)

    return with_room(net, work)


def _solve(
    columns: list[tuple[int, list[int]]], bandwidth: NDArray, capacity: NDArray, limited: NDArray
) -> tuple[float, NDArray]:
    """The most that these paths carry, in fractions of demands; and each arc's price."""
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    rows = [[*(arc for arc in path if limited[arc]), len(capacity) + i] for i, path in columns]
    starts, indices = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
    limits = np.concatenate([capacity, bandwidth])
    matrix = csc_array((np.ones(len(indices)), indices, starts), (len(limits), len(rows)))
    solved = linprog(-np.ones(len(rows)), matrix, limits, method="highs-ipm")
    if not solved.success:
        raise MachineError(f"the LP bound could not be computed: {solved.message}")
    return -solved.fun, np.maximum(-solved.ineqlin.marginals[: len(capacity)], 0) * limited
