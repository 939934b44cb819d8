"""A networkx graph that notes whether a planner has read its load or its demands.

The controller asks a planner again only about what it reads. The graph's own copies and views go on
taking note. To copy its attributes into anything else counts as reading them all.
"""

import copy
from collections.abc import Iterator
from typing import Any

import networkx as nx

from qroute.controlplane.planner.claims import DEMANDS, LOAD

_WATCHED = frozenset((DEMANDS, LOAD))


class Attributes(dict[str, Any]):
    """Those of an edge or a graph. It adds each watched name that is looked up to `reads`."""

    reads: set[str] | None = None

    def _note(self, *names: str) -> None:
        if self.reads is not None:
            self.reads.update(name for name in names if name in _WATCHED and name in self)

    def __getitem__(self, name: str) -> Any:
        if name in _WATCHED:
            self._note(name)
        return dict.__getitem__(self, name)

    def get(self, name: str, default: Any = None) -> Any:
        """As a dict's."""
        if name in _WATCHED:
            self._note(name)
        return dict.get(self, name, default)

    def pop(self, name: str, *default: Any) -> Any:
        """As a dict's."""
        self._note(name)
        return dict.pop(self, name, *default)

    def setdefault(self, name: str, default: Any = None) -> Any:
        """As a dict's."""
        self._note(name)
        return dict.setdefault(self, name, default)

    def items(self) -> Any:
        """As a dict's. It reads them all."""
        self._note(*_WATCHED)
        return dict.items(self)

    def values(self) -> Any:
        """As a dict's. It reads them all."""
        self._note(*_WATCHED)
        return dict.values(self)

    def __iter__(self) -> Iterator[str]:
        # Only if a subclass has its own does `dict(attributes)` go through `__getitem__`.
        return dict.__iter__(self)

    def update(self, other: Any = (), /, **more: Any) -> None:
        """As a dict's. Taking over other `Attributes` is not reading them."""
        if isinstance(other, Attributes):
            self.reads = self.reads if other.reads is None else other.reads
            other = dict.items(other)
        dict.update(self, other, **more)

    def copy(self) -> "Attributes":
        """One that takes note too."""
        same = Attributes()
        same.update(self)
        return same

    def __deepcopy__(self, memo: dict[int, Any]) -> "Attributes":
        same = self.copy()
        same.update(copy.deepcopy(dict(dict.items(self)), memo))
        return same


class WatchedGraph(nx.DiGraph):
    """A `DiGraph` whose own attributes, and those of its edges, are `Attributes`."""

    edge_attr_dict_factory = Attributes
    graph_attr_dict_factory = Attributes

    def note_reads_in(self, reads: set[str]) -> None:
        """From now on, for the edges that it has."""
        self.graph.reads = reads
        for *_, attributes in self.edges(data=True):
            attributes.reads = reads
