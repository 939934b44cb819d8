"""What a planner function is given, and how its answer is checked and turned into arcs."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.catalogue import igp_metric
from qroute.controlplane.planner.plan import Problem
from qroute.model.network import ATTRIBUTES, COST, DELAY
from qroute.support.errors import InputError, at, unknown

Arcs = tuple[int, ...]
Ways = dict[int, list[Arcs]]  # by router, in order of preference


class UsersNetwork:
    """`graph` is a frozen networkx `DiGraph` of the links that are up.

    One edge stands for parallel links, and has the attributes of the cheapest, among them the
    names of its `risk_groups`. For a baseline that routes by delay, it is the quickest instead.
    `graph.graph["protect"]` is the problem's.
    """

    def __init__(self, problem: Problem, up: NDArray) -> None:
        import networkx  # slow to import

        network = problem.network
        self._numbers = {name: i for i, name in enumerate(network.routers)}
        self._arcs: dict[tuple[str, str], list[int]] = {}  # by their ends, the best first
        first, second = (DELAY, COST) if igp_metric(problem.planner) == "delay" else (COST, DELAY)
        in_order = np.lexsort([network.values[:, second], network.values[:, first]])
        for arc in in_order[up[in_order]].tolist():
            self._arcs.setdefault(network.ends(arc), []).append(arc)
        self._down = set(map(network.ends, np.flatnonzero(~up).tolist())) - self._arcs.keys()
        groups_of = defaultdict[int, list[str]](list)  # by link
        for name, links in problem.risk_groups.items():
            for link in links:
                groups_of[link].append(name)
        self.graph = networkx.DiGraph(protect=problem.protect)
        self.graph.add_nodes_from(network.routers)
        for ends, arcs in sorted(self._arcs.items(), key=lambda item: item[1][0]):
            values = dict(zip(ATTRIBUTES, network.values[arcs[0]].tolist(), strict=True))
            groups = frozenset(groups_of.get(int(network.link[arcs[0]]), ()))
            self.graph.add_edge(*ends, **values, risk_groups=groups)
        networkx.freeze(self.graph)

    def read(self, answer: Any, destination: str) -> Ways:
        """Each of the parallel links that a way may start on makes a way of its own.

        A way over a link that is down is left out. Raises `InputError` for one that is no path.
        """
        if not isinstance(answer, Mapping):
            raise InputError(f"it returned {_shown(answer)}, and not a dict of each router's ways")
        ways: Ways = {}
        for router, given in answer.items():
            self._check_router(router)
            if router == destination:
                continue
            with at(f"router {router!r}"):
                paths = [self._path(router, way, destination) for way in _as_list(given)]
            found: dict[int, Arcs] = {}  # by first arc, since no later way there can ever serve
            for hops in (list(itertools.pairwise(path)) for path in paths):
                if self._down.isdisjoint(hops):
                    rest = [self._arcs[hop][0] for hop in hops[1:]]
                    for first in self._arcs[hops[0]]:
                        found.setdefault(first, (first, *rest))
            if found:
                ways[self._numbers[router]] = list(found.values())
        return ways

    def _check_router(self, name: Any) -> None:
        if not isinstance(name, str):
            raise InputError(f"{_shown(name)} is not a router's name")
        if name not in self._numbers:
            raise unknown("router", name, self._numbers)

    def _path(self, router: str, way: Any, destination: str) -> list[str]:
        is_whole = isinstance(way, Sequence) and not isinstance(way, str)
        path = list(way) if is_whole else [router, way]
        for name in path:
            self._check_router(name)
        if is_whole and (path[:1], path[-1:]) != ([router], [destination]):
            raise InputError(f"the path {_shown(way)} must lead from {router!r} to {destination!r}")
        for hop in itertools.pairwise(path):
            if hop not in self._arcs and hop not in self._down:
                hint = "; a whole path is a list within the list of ways" * (way == router)
                raise InputError("no link leads from {!r} to {!r}".format(*hop) + hint)
        return path[: path.index(destination) + 1] if is_whole else path


def _as_list(given: Any) -> Sequence[Any]:
    """One neighbour may stand for a list of one, and None for an empty one."""
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Sequence):
        raise InputError(f"{_shown(given)} is not a list of ways, in order of preference")
    return given


def _shown(value: Any) -> str:
    return repr(value)[:200]
