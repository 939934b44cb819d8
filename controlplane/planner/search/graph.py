"""A network and a policy as the kernels see them: named tuples of arrays."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.weighted_sums import sum_weights, weighted_lengths
from qroute.model.network import COST, Network, incoming
from qroute.support.jit import helper

FAR = 2**52  # the metrics of a path that does not exist
AMPLE = -1e30  # the shortage of an arc that has the bandwidth for the policy


class Graph(NamedTuple):
    """A network as it stands."""

    first: NDArray  # (routers + 1,): the arcs out of router u are first[u] .. first[u + 1] - 1
    tail: NDArray  # (arcs,): the router that an arc leaves
    head: NDArray  # (arcs,): the router that it enters
    first_in: NDArray  # (routers + 1,): the arcs into u are arcs_in[first_in[u] : first_in[u + 1]]
    arcs_in: NDArray  # (arcs,): sorted by head
    port: NDArray  # (arcs,): at its tail
    up: NDArray  # (arcs,): whether its link works
    metric: NDArray  # (arcs, 3): delay, jitter and loss, in the header's units
    weighted_in: NDArray  # (arcs, COLUMNS): the weighted sums of those, in the order of `arcs_in`
    cost: NDArray  # (arcs,): as the user gave it
    weight: NDArray  # (arcs,): orders paths by cost, then by hops


class Limits(NamedTuple):
    """A policy's bounds and curves, and what the links have left for it."""

    bound: NDArray  # (3,): on delay, jitter and loss
    width: NDArray  # (3,): how far past a bound its satisfaction curve reaches 0
    excess_factors: NDArray  # (5, COLUMNS): both, for the weighted sums
    counted: NDArray  # (3,): 1 for a metric that has a bound, else 0
    shortage: NDArray  # (arcs,): AMPLE, or how far the bandwidth curve has fallen
    usable: NDArray  # (arcs,): up, and with enough bandwidth
    levels: NDArray  # (any,): AMPLE, the other values of `shortage` in rising order, and infinity
    threshold: float
    admitted: (
        NDArray  # (routers,): whether a source is routed whatever it scores; (1,) if all alike
    )


def build_graph(network: Network, up: NDArray) -> Graph:
    """`up` says by arc whether its link works. An unsigned index is quicker in a kernel."""
    count = len(network.routers)
    first_in, arcs_in = incoming(network.dst, count)
    return Graph(
        first=network.first_arc,
        tail=network.src.astype(np.uint32),
        head=network.dst.astype(np.uint32),
        first_in=first_in,
        arcs_in=arcs_in.astype(np.uint32),
        port=network.port,
        up=np.ascontiguousarray(up, bool),
        metric=network.metrics,
        weighted_in=weighted_lengths(network.metrics[arcs_in], sum_weights(network.metrics)),
        cost=network.values[:, COST].copy(),
        weight=_weights(network.values[:, COST], count),
    )


def _weights(cost: NDArray, routers: int) -> NDArray:
    """Whole numbers that floating point adds exactly, so that equal costs really tie.

    Each is the cost, in the finest decimal unit that cannot overflow, times more than any path
    has hops, plus one. No weight is zero, so every step of a route makes progress.
    """
    per_hop = 2 * routers
    longest = min(cost.sum(), cost.max(initial=0) * 2 * routers)
    digits = math.floor(math.log10(2**52 / per_hop / longest)) if longest > 1e-290 else 0
    return np.rint(cost * 10.0**digits) * per_hop + 1


@helper
def fits(limits: Limits, delay: int, jitter: int, loss: int) -> bool:
    """Whether these totals are within the bounds. One branch is quicker than three."""
    return (delay <= limits.bound[0]) & (jitter <= limits.bound[1]) & (loss <= limits.bound[2])


@helper
def excess(limits: Limits, delay: int, jitter: int, loss: int, shortage: float) -> float:
    """1 less the conformance score, but not clipped: at most 0 exactly when the path fits."""
    by_delay = (delay - limits.bound[0]) / limits.width[0]
    by_jitter = (jitter - limits.bound[1]) / limits.width[1]
    by_loss = (loss - limits.bound[2]) / limits.width[2]
    return _larger(_larger(by_delay, by_jitter), _larger(by_loss, shortage))


@helper
def _larger(a: float, b: float) -> float:
    """Numba's `max` also looks for NaN."""
    return a if a > b else b


@helper
def excess_after(
    limits: Limits, spent: tuple[int, int, int], rest: NDArray, shortage: float
) -> float:
    """The `excess` of a packet that has `spent` so much, after the `rest` of a way."""
    return excess(limits, spent[0] + rest[0], spent[1] + rest[1], spent[2] + rest[2], shortage)


@helper
def threshold_for(limits: Limits, source: int) -> float:
    """The score that a source's best path needs, to be installed outside its policy."""
    return 0.0 if limits.admitted[source % len(limits.admitted)] else limits.threshold


@helper
def after_arc(graph: Graph, limits: Limits, metrics: NDArray, arc: int) -> tuple[int, int, int]:
    """A path's metrics with one more arc. One without a bound stays 0, so that more is pruned."""
    return (
        metrics[0] + graph.metric[arc, 0] * limits.counted[0],
        metrics[1] + graph.metric[arc, 1] * limits.counted[1],
        metrics[2] + graph.metric[arc, 2] * limits.counted[2],
    )


@helper
def plus(spent: tuple[int, int, int], more: NDArray) -> tuple[int, int, int]:
    """Delay, jitter and loss, with the first three numbers of a row added."""
    return spent[0] + more[0], spent[1] + more[1], spent[2] + more[2]


@helper
def fits_after(limits: Limits, spent: tuple[int, int, int], rest: NDArray) -> bool:
    """Whether a packet that has `spent` so much can afford the `rest` of a way."""
    return fits(limits, spent[0] + rest[0], spent[1] + rest[1], spent[2] + rest[2])
