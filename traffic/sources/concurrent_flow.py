"""The most of a traffic matrix that any routing could carry: the maximum concurrent flow.

That is a linear program (Shahrokhi and Matula, "The Maximum Concurrent Flow Problem", 1990), which
is solved here by column generation. A column is a tree that carries all the traffic of one source.
The program mixes each source's trees so that the busiest link is least busy, and its prices for the
links give the next trees. Any prices also give a bound, which says when to stop.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import Network
from qroute.support.errors import InputError, MachineError
from qroute.support.progress import log

_CLOSE_ENOUGH = 1e-4  # of the bound
_ROUNDS = 200
_FIRST_TREES = 12  # for each source, before the first program
_STEEPNESS = 8  # of a link's price in its use, for those trees
_TIE_BREAK = 1e-5  # the weight of such prices beside the program's, most of which are zero
_LEAST_LENGTH = 1e-14  # SciPy takes a length of zero for no link


def most_carried(
    network: Network, capacity_mbps: NDArray, src: NDArray, dst: NDArray, mbps: NDArray
) -> float:
    """The largest factor by which all demands can be multiplied, if flows may split at will.

    `capacity_mbps` is by arc, and the other arrays by demand. The factor is infinite if no link
    with a limit is in the way. Answers are remembered, so a sweep solves each matrix once.
    Raises `InputError` if a demand has no path.
    """
    arrays = network.src, network.dst, capacity_mbps, src, dst, mbps
    return _solve(network.routers, *(np.asarray(array, float).tobytes() for array in arrays))


@functools.lru_cache(256)
def _solve(routers: tuple[str, ...], *packed: bytes) -> float:
    tail, head, capacity_mbps, src, dst, mbps = map(np.frombuffer, packed)
    ends = [array.astype(np.int64) for array in (tail, head, src, dst)]
    routing = _Routing(routers, ends[0], ends[1], capacity_mbps, ends[2], ends[3], mbps)
    busiest = _least_congestion(routing)
    return 1 / busiest if busiest else np.inf


class _Trees(NamedTuple):
    """One for each source."""

    use: NDArray  # (sources, links): the share of each link that the source's traffic takes
    bound: float  # under no routing is the busiest link less busy


class _Routing:
    """The demands, and the links that they may take. Parallel arcs count as one link."""

    def __init__(
        self,
        routers: tuple[str, ...],
        tail: NDArray,
        head: NDArray,
        capacity_mbps: NDArray,
        src: NDArray,
        dst: NDArray,
        mbps: NDArray,
    ) -> None:
        self._routers = routers
        self._links, link_of_arc = np.unique(tail * len(routers) + head, return_inverse=True)
        self._capacity_mbps = np.bincount(link_of_arc, capacity_mbps)
        self._sources, self._source_of = np.unique(src, return_inverse=True)
        self._dst, self._mbps = dst, mbps
        self.link_count = len(self._links)

    def cheapest(self, prices: NDArray) -> _Trees:
        """Each source's cheapest tree, where a price is that of a whole link."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        count = len(self._routers)
        lengths = prices / self._capacity_mbps
        lengths += _LEAST_LENGTH * (lengths.max(initial=0) or 1)
        tail, head = (ends.astype(np.int32) for ends in np.divmod(self._links, count))
        graph = csr_array((lengths, (tail, head)), (count, count))
        _, before = dijkstra(graph, indices=self._sources, return_predecessors=True)
        load_mbps = np.zeros((len(self._sources), self.link_count))
        source, router, mbps = self._source_of, self._dst, self._mbps
        while (is_away := router != self._sources[source]).any():  # walk all paths backwards
            source, router, mbps = source[is_away], router[is_away], mbps[is_away]
            previous = before[source, router].astype(np.int64)
            if previous.min() < 0:
                ends = self._sources[source[previous.argmin()]], router[previous.argmin()]
                names = (self._routers[end] for end in ends)
                raise InputError("no path leads from {!r} to {!r}".format(*names))
            link = np.searchsorted(self._links, previous * count + router)
            np.add.at(load_mbps, (source, link), mbps)
            router = previous
        use = load_mbps / self._capacity_mbps
        return _Trees(use, float(use.sum(axis=0) @ prices / (prices.sum() or 1)))


def _least_congestion(routing: _Routing) -> float:
    """The use of the busiest link, under the best routing."""
    from scipy.sparse import csr_array, vstack

    first = routing.cheapest(np.ones(routing.link_count))
    use, bound = first.use.sum(axis=0), first.bound
    if not (unit := float(use.max(initial=0))):
        return 0.0
    columns, sources = [csr_array(first.use)], [np.arange(len(first.use))]
    for step in range(2, _FIRST_TREES + 1):
        trees = routing.cheapest(_prices_by_use(use))
        use += (trees.use.sum(axis=0) - use) / step
        columns.append(csr_array(trees.use))
        sources.append(sources[0])
    for _ in range(_ROUNDS):
        every = vstack(columns, format="csr")
        weights, prices, worth = _best_mix(every / unit, np.concatenate(sources))
        use = weights @ every
        trees = routing.cheapest(prices + _TIE_BREAK * _prices_by_use(use))
        bound = max(bound, trees.bound)
        if use.max() <= bound * (1 + _CLOSE_ENOUGH):
            break
        better = np.flatnonzero(trees.use @ prices / unit < worth)
        columns.append(csr_array(trees.use[better]))
        sources.append(better)
    else:
        log.warning(
            "the network may carry up to %.2g%% more than a `load` of 100%%",
            100 * (use.max() / bound - 1),
        )
    return float(use.max())


def _prices_by_use(use: NDArray) -> NDArray:
    """They add up to 1, and are steeply higher for busy links."""
    prices = np.exp(_STEEPNESS * use / use.max())
    return np.asarray(prices / prices.sum())


def _best_mix(use: NDArray, source: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each tree's weight, each link's price, and the price below which a source's new tree helps.

    `use` is a sparse array with a row for each tree. The last variable is the busiest link's use.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csc_array, hstack

    trees, links = use.shape
    within_busiest = hstack([use.T, -np.ones((links, 1))])
    whole = csc_array((np.ones(trees), (source, np.arange(trees))), (source.max() + 1, trees + 1))
    cost = np.append(np.zeros(trees), 1)
    constraints = within_busiest, np.zeros(links), whole, np.ones(whole.shape[0])
    solved = linprog(cost, *constraints, method="highs-ipm")
    if not solved.success:
        raise MachineError(f"the most that the network carries is unknown: {solved.message}")
    return solved.x[:-1], np.maximum(-solved.ineqlin.marginals, 0), solved.eqlin.marginals
