"""What a planner function is given, and how its answer is checked and turned into arcs."""

import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.catalogue import igp_metric, is_baseline
from qroute.controlplane.planner.claims import DEMANDS
from qroute.controlplane.planner.plan import Problem
from qroute.model.network import ATTRIBUTES, BANDWIDTH, COST, DELAY
from qroute.support.errors import InputError, at, unknown

Arcs = tuple[int, ...]
Way = dict[Arcs, float]  # its members and their weights; it splits flows if it has several
Ways = dict[int, list[Way]]  # by router, in order of preference
_MOST_MEMBERS = 128
_ALIKE_DELAY = 0.1  # parallel links that share a weight differ by at most this part


class Demand(NamedTuple):
    """A flow between two routers. Like an edge, it also answers to `demand["src"]`."""

    src: str
    dst: str
    policy: str
    bandwidth_mbps: float  # of IP packets; 0 if nobody knows

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else tuple.__getitem__(self, key)


class UsersNetwork:
    """`graph` is a frozen networkx `DiGraph` of the links that are up.

    One edge stands for parallel links, and has the attributes of the cheapest, among them the
    names of its `risk_groups`. For a baseline that routes by delay, it is the quickest instead.
    `graph.graph["protect"]` is the problem's. `reads` collects what is read of `problem.offered`.

    A planner that `counts_traffic` itself is shown the links' whole bandwidth, and not what
    best-effort traffic leaves of it. It would count that traffic twice, and flee its own routes.
    """

    def __init__(self, problem: Problem, up: NDArray, counts_traffic: bool = False) -> None:
        import networkx  # slow to import

        from qroute.controlplane.planner.custom.watched import WatchedGraph

        network = problem.network
        self._numbers = {name: i for i, name in enumerate(network.routers)}
        self._arcs: dict[tuple[str, str], list[int]] = {}  # by their ends, the best first
        first, second = (DELAY, COST) if igp_metric(problem.planner) == "delay" else (COST, DELAY)
        in_order = np.lexsort([network.values[:, second], network.values[:, first]])
        for arc in in_order[up[in_order]].tolist():
            self._arcs.setdefault(network.ends(arc), []).append(arc)
        self._alike = {ends: _alike(problem, arcs) for ends, arcs in self._arcs.items()}
        self._down = set(map(network.ends, np.flatnonzero(~up).tolist())) - self._arcs.keys()

        self.reads: set[str] = set()
        self.graph = networkx.DiGraph() if is_baseline(problem.planner) else WatchedGraph()
        self.graph.graph.update({"protect": problem.protect, DEMANDS: _demands(problem)})
        self.graph.add_nodes_from(network.routers)
        self._add_edges(problem, counts_traffic)
        if isinstance(self.graph, WatchedGraph):
            self.graph.note_reads_in(self.reads)
        networkx.freeze(self.graph)

    def _add_edges(self, problem: Problem, counts_traffic: bool) -> None:
        network, values = problem.network, problem.network.values.copy()
        if counts_traffic and problem.load.capacity_mbps is not None:
            values[:, BANDWIDTH] = problem.load.capacity_mbps
        load_mbps = problem.offered.load_mbps
        groups_of = defaultdict[int, list[str]](list)  # by link
        for name, links in problem.risk_groups.items():
            for link in links:
                groups_of[link].append(name)
        for ends, (arc, *_) in sorted(self._arcs.items(), key=lambda item: item[1][0]):
            self.graph.add_edge(
                *ends,
                **dict(zip(ATTRIBUTES, values[arc].tolist(), strict=True)),
                risk_groups=frozenset(groups_of.get(int(network.link[arc]), ())),
                load_mbps=0.0 if load_mbps is None else float(load_mbps[arc]),
                links=len(self._alike[ends]),
            )

    def read(self, answer: Any, destination: str) -> Ways:
        """Each of the parallel links that a way may start on makes a way of its own.

        In a way that splits, those that are alike share its weight instead. A way over a link that
        is down is left out. Raises `InputError` for one that is no path.
        """
        if not isinstance(answer, Mapping):
            raise InputError(f"it returned {_shown(answer)}, and not a dict of each router's ways")
        ways: Ways = {}
        for router, given in answer.items():
            self._check_router(router)
            if router == destination:
                continue
            with at(f"router {router!r}"):
                own = [w for way in _as_list(given) for w in self._ways(router, way, destination)]
            if serving := _that_can_serve(own):
                ways[self._numbers[router]] = serving
        return ways

    def _ways(self, router: str, given: Any, destination: str) -> list[Way]:
        """What one of the planner's ways comes to."""
        is_split = isinstance(given, Mapping)
        split, in_turn = defaultdict[Arcs, float](float), []
        for member, weight in given.items() if is_split else [(given, 1)]:
            hops = list(itertools.pairwise(self._path(router, member, destination)))
            if is_split:
                _check_weight(member, weight)
            if not weight or not self._down.isdisjoint(hops):
                continue
            rest = [self._arcs[hop][0] for hop in hops[1:]]
            in_turn += [{(first, *rest): 1.0} for first in self._arcs[hops[0]]]
            for first in self._alike[hops[0]] if is_split else ():
                split[first, *rest] += float(weight) / len(self._alike[hops[0]])
        if len(split) > _MOST_MEMBERS:
            raise InputError(f"it splits {len(split):,} ways; the limit is {_MOST_MEMBERS}")
        return [split, *in_turn]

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


def _demands(problem: Problem) -> list[Demand]:
    """Flows within one router cross no link, and are left out."""
    routers = problem.network.routers
    return [
        Demand(routers[flow.src], routers[flow.dst], flow.policy, max(flow.mbps, flow.rate_mbps))
        for flow in problem.offered.flows
        if flow.src != flow.dst
    ]


def _alike(problem: Problem, arcs: list[int]) -> list[int]:
    """Those of some parallel arcs that are as good as the first: to an IGP, if its metric ties."""
    if len(arcs) == 1:
        return arcs
    cost, delay_ms = problem.network.values[arcs][:, [COST, DELAY]].T
    if igp_metric(problem.planner) == "delay":
        delay_us = np.maximum(np.round(1000 * delay_ms), 1)
        is_alike = delay_us == delay_us[0]
    elif is_baseline(problem.planner):
        is_alike = cost == cost[0]
    else:
        is_alike = (cost == cost[0]) & (delay_ms <= delay_ms[0] * (1 + _ALIKE_DELAY))
    return list(itertools.compress(arcs, is_alike))


def _check_weight(member: Any, weight: Any) -> None:
    if not isinstance(weight, numbers.Real) or not 0 <= float(weight) < math.inf:
        raise InputError(
            f"the weight of {_shown(member)} is {_shown(weight)}; it must be a finite number, "
            "and at least 0"
        )


def _that_can_serve(ways: list[Way]) -> list[Way]:
    """A way's turn comes when all earlier ones start on dead links, so it cannot start there."""
    serving, dead = [], set[int]()
    for way in ways:
        if left := {arcs: weight for arcs, weight in way.items() if arcs[0] not in dead}:
            serving.append(left)
            dead.update(arcs[0] for arcs in left)
    return serving


def _as_list(given: Any) -> Sequence[Any]:
    """One neighbour or one split may stand for a list of one, and None for an empty one."""
    if given is None or isinstance(given, str | Mapping):
        return [] if given is None else [given]
    if not isinstance(given, Sequence):
        raise InputError(f"{_shown(given)} is not a list of ways, in order of preference")
    return given


def _shown(value: Any) -> str:
    return repr(value)[:200]
