"""The trees of most slack, which guide the searches for detours. Eight policies' are found at once.

An arc's length for a policy is the share of its bounds that the arc uses up.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.bounds import least_lengths
from qroute.controlplane.planner.search.graph import Graph, Limits
from qroute.controlplane.planner.search.simd import FLOAT64_COLUMNS, new_rows
from qroute.controlplane.planner.search.trees import Tree, describe_tree
from qroute.support.jit import helper, int64, kernel


class SlackColumn(NamedTuple):
    """One policy's lengths."""

    length: NDArray  # (arcs,): infinite where the policy may not go
    block: NDArray  # (arcs, FLOAT64_COLUMNS): beside other policies', in the order of `arcs_in`
    number: int  # its column there


def next_column(graph: Graph, limits: Limits, last: SlackColumn | None) -> SlackColumn:
    """Beside the `last` one, if its block has room."""
    if last and last.number + 1 < FLOAT64_COLUMNS:
        block, number = last.block, last.number + 1
    else:
        block, number = new_rows(len(graph.head), np.float64), 0
        block.fill(np.inf)
    shares = graph.metric @ (1 / np.maximum(limits.bound, 1)) + 1e-9
    length = np.where(limits.usable, shares, np.inf)
    block[:, number] = length[graph.arcs_in]
    return SlackColumn(length, block, number)


class SlackTrees:
    """Those towards one router."""

    def __init__(self, graph: Graph, root: int) -> None:
        self._graph, self._root = graph, root
        self._distances: dict[int, NDArray] = {}  # by the identity of a block

    def tree(self, column: SlackColumn) -> Tree:
        """The shortest paths by that column's lengths."""
        graph, key = self._graph, id(column.block)
        if key not in self._distances:
            self._distances[key] = least_lengths(graph, graph.up, column.block, np.inf, self._root)
        distance = self._distances[key][:, column.number].copy()
        order, arc = distance.argsort(), np.full(len(distance), -1)
        reached = _choose_arcs(graph, column.length, distance, self._root, order, arc)
        return describe_tree(graph, self._root, arc, distance, order[:reached])


@kernel
def _choose_arcs(
    graph: Graph, length: NDArray, distance: NDArray, root: int, order: NDArray, chosen: NDArray
) -> int:
    """Give each router an arc that attains its distance; of several, the one that gets nearest.

    `order` is nearest first. Only those that get a path stay in it; it returns how many.
    """
    reached = 1
    for u in order[1:]:
        best = -1
        attaining = 0
        for arc in range(graph.first[u], graph.first[u + 1]):
            # Without a branch, since which arc it is cannot be predicted.
            attains = int64(distance[graph.head[arc]] + length[arc] == distance[u])
            best += attains * (arc - best)
            attaining += attains
        if attaining != 1 or chosen[graph.head[best]] < 0:
            best = _break_tie(graph, length, distance, root, chosen, u)
        if best >= 0 and distance[u] < np.inf:
            chosen[u] = best
            order[reached] = u
            reached += 1
    return reached


@helper
def _break_tie(
    graph: Graph, length: NDArray, distance: NDArray, root: int, chosen: NDArray, u: int
) -> int:
    best = -1
    nearest = (distance[u], -1)
    for arc in range(graph.first[u], graph.first[u + 1]):
        v = int64(graph.head[arc])
        attains = distance[v] + length[arc] == distance[u]
        if attains and (distance[v], v) < nearest and (v == root or chosen[v] >= 0):
            best = arc
            nearest = (distance[v], v)
    return best
