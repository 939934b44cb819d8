"""Runs algorithms on one graph, and keeps the memory that they work in."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.paths import query
from qroute.controlplane.paths.catalogue import Algorithm, find_algorithm
from qroute.controlplane.paths.custom import UsersGraph
from qroute.controlplane.paths.query import OutOfWorkError, Query
from qroute.model.network import incoming
from qroute.support.errors import InputError, WorkLimitError
from qroute.support.heap import new_heap
from qroute.support.jit import OutOfRoomError, kernel

WORK_LIMIT = 5_000_000  # steps: partial paths made, and nodes that A* reaches
_ROUNDING = 1e-12  # so that 0.1 + 0.2 is within 0.3


class Found(NamedTuple):
    """An algorithm's answer."""

    paths: list[list[int]]  # each a list of arcs, numbered as they were given
    seconds: float
    over_bounds: list[int] | None = None  # a user's algorithm gave this path, which does not fit


class Finder:
    """`metrics` has a row for each arc: its cost, then what it uses of each constraint.

    `nodes` and `names`, of those constraints, are what a user's own algorithm sees.
    """

    def __init__(
        self,
        nodes: Sequence[Hashable],
        tail: ArrayLike,
        head: ArrayLike,
        metrics: ArrayLike,
        names: Sequence[str],
    ) -> None:
        self.nodes, self.names = nodes, names
        self.tail, self.head = np.asarray(tail, np.int32), np.asarray(head, np.int32)
        self.metrics = np.asarray(metrics, float).reshape(len(self.tail), 1 + len(names))
        self._order = np.argsort(self.tail, kind="stable")
        self._sums = self.metrics.sum(axis=0)
        self._hops_left = functools.lru_cache(1024)(self._count_hops)
        self._allocate(4 * (len(nodes) + len(self.tail)) + 16)

    def _allocate(self, room: int) -> None:
        count, (arcs, width) = len(self.nodes), self.metrics.shape
        tail, head = self.tail[self._order], self.head[self._order]
        first_in, arcs_in = incoming(head, count)
        self._query = q = Query(
            source=0,
            target=0,
            limit=np.zeros(width),
            hops_left=np.zeros(count, np.int32),
            first=np.searchsorted(tail, np.arange(count + 1)).astype(np.int32),
            tail=tail,
            head=head,
            first_in=first_in,
            arcs_in=arcs_in,
            metric=self.metrics[self._order],
            least=self.metrics.min(axis=0) if arcs else np.zeros(width),
            mix=np.zeros(width),
            heap=new_heap(arcs + count + 2),
            distance=np.empty(count),
            came_by=np.empty(count, np.int64),
            arc_length=np.empty(arcs),
            tree_arc=np.empty((width, count), np.int64),
            tree_hops=np.zeros((width, count), np.int64),
            rest=np.empty((width, count, width)),
            label=np.empty((room, query.STATUS + 1), np.int64),
            total=np.empty((room, width)),
            rank=np.empty((room, 2)),
            queue=new_heap(room + 1),
            kept=np.empty((2, count), np.int64),
            answers=np.zeros(1, np.int64),
            state=np.zeros(query.ENDED_NS + 1, np.int64),
            node_numbers=np.empty(count, np.int64),
            node_values=np.empty(count),
            metric_values=np.empty(width),
        )
        q.label[query.NONE], q.total[query.NONE] = 0, np.inf

    def _count_hops(self, target: int) -> NDArray:
        """The survey computes these beforehand, since they change only with the topology."""
        q, count = self._query, len(self.nodes)
        hops = np.full(count, count, np.int32)
        _breadth_first(q.first_in, q.arcs_in, q.tail, target, hops, np.empty(count, np.int64))
        return hops

    def limits(self, bounds: Sequence[float]) -> NDArray:
        """Above zero and finite, so that they can be divided by; the one for cost is infinite."""
        finite = np.minimum([0, *bounds], 2 * self._sums + 1)
        limits = finite * (1 + _ROUNDING) + 1e-100
        limits[query.COST] = math.inf
        return limits

    def totals(self, arcs: Sequence[int]) -> NDArray:
        """A path's cost, and then what it uses of each constraint."""
        return self.metrics[list(arcs)].sum(axis=0)

    def run(
        self,
        algorithm: Algorithm,
        source: int,
        target: int,
        bounds: Sequence[float],
        k: int = 1,
        work_limit: int = WORK_LIMIT,
    ) -> Found:
        """Up to `k` paths within the bounds. Raises `WorkLimitError` if the search gives up."""
        self._check(algorithm, k, work_limit)
        if source == target:
            return Found([[]], 0.0)
        if not algorithm.compiled:
            return self._run_users(algorithm, source, target, bounds)
        parameters = [float(value) for value in algorithm.parameters.values()]
        while True:
            q = self._query._replace(
                source=int(source),
                target=int(target),
                limit=self.limits(bounds),
                answers=np.zeros(min(k, work_limit), np.int64),
            )
            if algorithm.name != "exact":
                q = q._replace(hops_left=self._hops_left(q.target))
            q.state[:] = 0
            q.state[query.LABELS], q.state[query.WORK_LEFT] = 1, work_limit
            try:
                algorithm.function(q, *parameters)
            except OutOfRoomError:
                self._allocate(min(8 * len(q.label), work_limit + 3))
            except OutOfWorkError:
                raise WorkLimitError(
                    f"{algorithm.name} reached its work limit of {work_limit:,} steps, so there "
                    "may be a path or not; raise the limit, or use another algorithm"
                ) from None
            else:
                paths = [self._unwind(i) for i in q.answers[: q.state[query.ANSWERS]].tolist()]
                elapsed_ns = int(q.state[query.ENDED_NS] - q.state[query.STARTED_NS])
                return Found(paths, max(elapsed_ns, 1) / 1e9)

    @functools.cached_property
    def _users_graph(self) -> UsersGraph:
        return UsersGraph(self.nodes, self.tail, self.head, self.metrics, self.names)

    def _run_users(
        self, algorithm: Algorithm, source: int, target: int, bounds: Sequence[float]
    ) -> Found:
        hops, seconds = self._users_graph.ask(algorithm, source, target, bounds)
        if hops is None:
            return Found([], seconds)
        if arcs := self.choose_among(hops, bounds):
            return Found([arcs], seconds)
        quickest = [min(hop, key=lambda arc: self.metrics[arc, query.DELAY]) for hop in hops]
        return Found([], seconds, quickest)

    def _check(self, algorithm: Algorithm, k: int, work_limit: int) -> None:
        if len(self.names) > 1 and not algorithm.several:
            raise InputError(
                f"{algorithm.name} takes one constraint, and there are {len(self.names)}; "
                "`qroute algorithms` lists those that take more"
            )
        if k > 1 and not algorithm.lists:
            raise InputError(f"{algorithm.name} returns one path; kspmc and a*prune return more")
        if not (k >= 1 and 1 <= work_limit < 2**62):
            raise InputError("the number of paths and the work limit must be at least 1")

    def _unwind(self, path: int) -> list[int]:
        label, arcs = self._query.label, []
        while parent := label.item(path, query.PARENT):
            arcs.append(label.item(path, query.ARC))
            path = parent
        return self._order[arcs[::-1]].tolist()

    def choose_among(
        self, hops: Sequence[Sequence[int]], bounds: Sequence[float]
    ) -> list[int] | None:
        """One of the parallel arcs for each hop: the cheapest choice that fits, if any does."""
        arcs = [arc for hop in hops for arc in hop]
        if len(arcs) == len(hops):
            return arcs if (self.totals(arcs) <= self.limits(bounds)).all() else None
        tail = np.repeat(np.arange(len(hops)), [len(hop) for hop in hops])
        chain = Finder(range(len(hops) + 1), tail, tail + 1, self.metrics[arcs], self.names)
        found = chain.run(find_algorithm("exact"), 0, len(hops), bounds).paths
        return [arcs[i] for i in found[0]] if found else None


@kernel
def _breadth_first(
    first_in: NDArray, arcs_in: NDArray, tail: NDArray, target: int, hops: NDArray, order: NDArray
) -> None:
    hops[target] = 0
    order[0] = target
    done = 0
    reached = 1
    while done < reached:
        v = order[done]
        done = done + 1
        for arc in arcs_in[first_in[v] : first_in[v + 1]]:
            if hops[tail[arc]] == len(hops):
                hops[tail[arc]] = hops[v] + 1
                order[reached] = tail[arc]
                reached = reached + 1
