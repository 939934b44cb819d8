"""Turns the ways that a planner function gives into entries, whether they are good or not.

Each router's first way is its primary entry, and the others are its alternates. A transit entry
holds only a port. So where a route meets a router whose first way is a whole path, the route is
spelled out from its start.

A baseline routes all policies alike, so they share its tree, as they share that of `exact`.
"""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner import entries as column
from qroute.controlplane.planner.catalogue import BASELINES, planner_function
from qroute.controlplane.planner.claims import Pinned
from qroute.controlplane.planner.custom.ways import Arcs, UsersNetwork, Ways
from qroute.controlplane.planner.entries import (
    Entries,
    SharedRows,
    clear,
    finish,
    new_entry_buffer,
    stack_for,
)
from qroute.controlplane.planner.plan import Problem, Task
from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.plugins import users_code
from qroute.model.policy import Policy
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import port_bit
from qroute.support.errors import at

_ANY_BUDGET = (METRIC_MAX,) * 3


class _Route(NamedTuple):
    """Where a packet goes that takes one way, and then every router's first."""

    arcs: list[int]
    arrives: bool  # or else it loops, or meets a router without a way
    is_hop_by_hop: bool  # after its first arc, the transit entries alone lead it


class CustomPlanner:
    """Asks the function of `problem.planner`. `room` is the number of rows that it can hold."""

    def __init__(self, problem: Problem, graph: Graph, room: int) -> None:
        self.backup_s = 0.0
        self._problem, self._graph = problem, graph
        self._function = planner_function(problem.planner)
        self._network = UsersNetwork(problem, graph.up)
        self._buffer = new_entry_buffer(len(graph.first) - 1, len(graph.head), room)
        self._head: list[int] = graph.head.tolist()
        self._port: list[int] = graph.port.tolist()

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries of each policy for one destination."""
        found, last_ways, routes, shared = [], None, {}, None
        for task in tasks:
            ways = self._ask(task.policy, destination)
            if ways != last_ways:  # many planners treat all policies alike
                last_ways, routes = ways, self._follow_all(ways, destination)
                shared = self._shared(ways) if self._problem.planner in BASELINES else None
            found.append(self._entries(task, destination, routes, shared))
        return found

    def _shared(self, ways: Ways) -> SharedRows:
        ports = np.zeros(len(self._graph.first) - 1, np.uint16)
        for router, own in ways.items():
            ports[router] = self._port[own[0][0]]
        return SharedRows(ports, self._buffer.backup[:0])

    def _ask(self, policy: Policy, destination: int) -> Ways:
        name = self._problem.network.routers[destination]
        who = f"the planner {self._problem.planner}, for {policy.name} to {name!r}"
        with users_code(who, self._function):
            answer = self._function(
                self._network.graph, policy.tightened(self._problem.headroom), name
            )
        with at(who):
            return self._network.read(answer, name)

    def _follow_all(self, ways: Ways, destination: int) -> dict[int, list[_Route]]:
        return {
            router: [self._follow(way, ways, destination) for way in ways[router]]
            for router in sorted(ways)
        }

    def _follow(self, way: Arcs, ways: Ways, destination: int) -> _Route:
        arcs, seen = list(way), set()
        while (router := self._head[arcs[-1]]) in ways and router not in seen:
            seen.add(router)
            arcs += ways[router][0]
        next_arcs = (ways.get(self._head[arc], [(-1,)])[0][0] for arc in arcs[:-1])
        return _Route(arcs, router == destination, list(next_arcs) == arcs[1:])

    def _entries(
        self,
        task: Task,
        destination: int,
        routes: dict[int, list[_Route]],
        shared: SharedRows | None,
    ) -> Entries:
        graph, limits, buffer = self._graph, task.limits, self._buffer
        clear(buffer)
        buffer.touched.fill(True)  # the function may have looked at any arc
        first_arc = np.full(len(graph.first) - 1, -1)
        exceptions, spelled_out = [], []
        for source in range(len(first_arc)):
            if source in routes:
                first_arc[source] = routes[source][0].arcs[0]
            elif source != destination:
                exceptions.append((source, 0, 0, False))
        for source, (route, *_) in routes.items():
            buffer.carrying[route.arcs] = True
            buffer.filled[column.ROUTE_HOPS] += len(route.arcs)
            spent = graph.metric[route.arcs].sum(axis=0)
            np.maximum(buffer.most_spent, spent, out=buffer.most_spent)
            row = source, *self._stack(route, first_arc, limits.usable)
            if not route.arrives or row[-1] or (spent > limits.bound).any():
                exceptions.append(row)
            elif not route.is_hop_by_hop:
                spelled_out.append(row)

        started = time.perf_counter()
        alternates = list(self._alternates(routes, task.pinned, first_arc, limits.usable))
        self.backup_s += time.perf_counter() - started
        return dataclasses.replace(
            finish(graph, limits.usable, first_arc, task.pinned, buffer, shared),
            primary=self._primary(first_arc, destination, limits.bound, shared),
            admission=np.array([*sorted(exceptions), *spelled_out], np.int64).reshape(-1, 4),
            alternates=np.array(alternates, np.int64).reshape(-1, column.DEAD_PORTS + 1),
            pinned_in_policy=len(spelled_out),
        )

    def _stack(self, route: _Route, first_arc: NDArray, usable: NDArray) -> tuple[int, int, bool]:
        """The ports and segment that lead a packet along a route, and its `low_bandwidth`."""
        low_bandwidth = not usable[route.arcs].all()
        if route.is_hop_by_hop:
            return self._port[route.arcs[0]], 0, low_bandwidth
        ports, segment = stack_for(self._graph, first_arc, np.array(route.arcs), self._buffer)
        return ports, segment, low_bandwidth

    def _primary(
        self, first_arc: NDArray, destination: int, bound: NDArray, shared: SharedRows | None
    ) -> NDArray:
        rows = []
        for router, arc in enumerate(first_arc.tolist()):
            if router == destination:
                rows += [(router, *np.minimum(bound, METRIC_MAX), 0), (router, *_ANY_BUDGET, 0)]
            elif arc >= 0 and not shared:
                rows.append((router, *_ANY_BUDGET, self._port[arc]))
        return np.array(rows, np.uint32)

    def _alternates(
        self, routes: dict[int, list[_Route]], pinned: Pinned, first_arc: NDArray, usable: NDArray
    ) -> Iterator[tuple[int, ...]]:
        """Each router's last way comes first, since the row that needs most dead ports must win.

        A router's first way needs a row only if a stack can lead a packet to another dead port.
        """
        stacks = [
            route.arcs[1:] for own in routes.values() for route in own if not route.is_hop_by_hop
        ]
        stacks += [list(arcs) for _, arcs in pinned]
        steered = np.array([arc for stack in stacks for arc in stack], np.int64)
        crossed = set(self._graph.tail[np.setdiff1d(steered, first_arc)].tolist())
        for router, own in routes.items():
            rows, dead_ports = [], 0
            for route in own:
                if dead_ports or router in crossed:
                    rows.append((router, *self._stack(route, first_arc, usable), dead_ports))
                dead_ports |= port_bit(self._port[route.arcs[0]])
            yield from reversed(rows)
