"""Finders for the graphs that users have: a `Network`, or a networkx graph."""

import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.paths.finder import Finder
from qroute.model.network import COST, LOSS, Network
from qroute.model.policy import METRICS
from qroute.support.errors import InputError, unknown
from qroute.support.progress import log

_LARGEST = 1e100  # sums and products of such metrics stay finite


@dataclass(frozen=True)
class Route:
    """`edges` are `(from, to)`, or `(from, to, key)` in a multigraph. `totals` is by constraint."""

    nodes: list[Hashable]
    edges: list[tuple[Any, ...]]
    cost: float
    totals: dict[str, float]


def _additive_loss(loss_pct: Any) -> Any:
    return -np.log1p(-np.minimum(np.divide(loss_pct, 100), 1 - 1e-15))


def network_finder(
    network: Network, arcs: NDArray, bounds: Mapping[str, float]
) -> tuple[Finder, list[float]]:
    """For these arcs, in turn; and the bounds, which are by the names of a link's attributes.

    Loss becomes -ln(1 - p), which adds. Without any bound, delay gets an infinite one.
    """
    bounds = {k: v for k, v in bounds.items() if v < (100 if k == "loss_pct" else math.inf)}
    values = network.values[arcs]
    values[:, LOSS] = _additive_loss(values[:, LOSS])
    columns = [METRICS.index(name) for name in bounds] or [0]
    names = [METRICS[column].partition("_")[0] for column in columns]
    ends, metrics = (network.src[arcs], network.dst[arcs]), values[:, [COST, *columns]]
    limits = [float(_additive_loss(v)) if k == "loss_pct" else v for k, v in bounds.items()]
    return Finder(network.routers, *ends, metrics, names), limits or [math.inf]


class GraphFinder(Finder):
    """An undirected edge is an arc each way. Without `cost` or `weight`, an edge costs 1."""

    def __init__(self, graph: Any, cost: str | None, names: Sequence[str]) -> None:
        if not hasattr(graph, "is_multigraph") or isinstance(graph, type):
            raise InputError("the graph must be a networkx graph")
        keys = {"keys": True} if graph.is_multigraph() else {}
        edges = [edge for edge in graph.edges(data=True, **keys) if edge[0] != edge[1]]
        if not graph.is_directed():
            edges += [(b, a, *rest) for a, b, *rest in edges]
        self._edges, self._index = edges, {node: i for i, node in enumerate(graph)}
        if cost == "cost" and not any(cost in edge[-1] for edge in edges):
            cost = "weight" if any("weight" in edge[-1] for edge in edges) else None
            if cost:
                log.warning(
                    "no edge has a `cost`, so `weight` is minimised; give cost='weight' to say "
                    "so, or cost=None to count hops"
                )
        metrics = [[_metric(edge, name) for name in (cost, *names)] for edge in edges]
        tail, head = ([self._index[edge[end]] for edge in edges] for end in (0, 1))
        super().__init__(list(graph), tail, head, metrics, [str(name) for name in names])

    def index(self, node: Hashable) -> int:
        """A node's number. Raises `InputError` if the graph has no such node."""
        with contextlib.suppress(KeyError, TypeError):  # a list, say, cannot be a node
            return self._index[node]
        raise unknown("node", repr(node), map(repr, self.nodes))

    def route(self, source: Hashable, arcs: Sequence[int]) -> Route:
        """A path, in the graph's own nodes and edges."""
        edges, (cost, *totals) = [self._edges[arc][:-1] for arc in arcs], self.totals(arcs).tolist()
        nodes = [source, *(edge[1] for edge in edges)]
        return Route(nodes, edges, cost, dict(zip(self.names, totals, strict=True)))


def _metric(edge: tuple[Any, ...], name: str | None) -> float:
    if name is None:
        return 1.0
    place, attributes = f"edge {edge[0]!r} - {edge[1]!r}", edge[-1]
    if name not in attributes:
        raise unknown("attribute", str(name), map(str, attributes)).at(place)
    try:
        if 0 <= attributes[name] <= _LARGEST:
            return float(attributes[name])
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is {attributes[name]!r}; it must be a number, zero or more").at(place)
