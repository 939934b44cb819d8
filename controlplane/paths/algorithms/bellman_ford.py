"""Algorithms on Bellman-Ford (III-C)."""

from qroute.controlplane.paths.k_paths import (
    BY_HOPS,
    DCBF,
    KDCBF,
    LINEAR_BACKWARD,
    bellman_ford,
    chong,
)
from qroute.controlplane.paths.query import COST, DELAY, Query, answer
from qroute.controlplane.paths.searches import grow_tree, minimise
from qroute.support.jit import kernel


@kernel
def dcbf(q: Query) -> None:
    """DCBF (Jia and Varaiya): each node keeps its cheapest path that can still be in time."""
    grow_tree(q, DELAY)
    answer(q, bellman_ford(q, 1.0, DCBF))


@kernel
def kdcbf(q: Query, kd: float, kc: float) -> None:
    """Each node keeps `kc` paths, ranked with the cheapest of its `kd` quickest ways on."""
    minimise(q, DELAY)
    chong(q, kd, LINEAR_BACKWARD, 0.0)
    answer(q, bellman_ford(q, kc, KDCBF))


@kernel
def deb(q: Query) -> None:
    """DEB (Cheng and Ansari): the cheapest path for each number of hops; else the quickest."""
    minimise(q, COST)
    path = bellman_ford(q, 1.0, BY_HOPS)
    minimise(q, DELAY)
    answer(q, path or bellman_ford(q, 1.0, BY_HOPS))
