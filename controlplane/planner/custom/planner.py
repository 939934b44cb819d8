"""Turns the ways that a planner function gives into entries, whether they are good or not.

Each router's first way is its primary entry, and the others are its alternates. A transit entry
holds only a port. So where a route meets a router whose first way is a whole path, the route is
spelled out from its start, or from the last router that split it.

A baseline routes all policies alike, so they share its tree, as they share that of `exact`.
"""

import dataclasses
import time
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner import entries as column
from qroute.controlplane.planner.catalogue import is_baseline, planner_function
from qroute.controlplane.planner.claims import Pinned
from qroute.controlplane.planner.custom.legs import Leg, Legs, WorstCase, follow, worst_cases
from qroute.controlplane.planner.custom.ways import UsersNetwork, Ways
from qroute.controlplane.planner.entries import (
    Entries,
    SharedRows,
    Splitting,
    clear,
    finish,
    new_entry_buffer,
    stack_for,
)
from qroute.controlplane.planner.plan import Problem, Task
from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.planner.splits import SPLIT_PORT, Group, Member, group_number
from qroute.controlplane.plugins import users_code
from qroute.model.policy import Policy
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import port_bit
from qroute.support.errors import at

_ANY_BUDGET = (METRIC_MAX,) * 3


class CustomPlanner:
    """Asks the function of `problem.planner`. `room` is the number of rows that it can hold.

    It `counts_traffic` if that function has read the load or the demands for an earlier plan.
    """

    def __init__(
        self, problem: Problem, graph: Graph, room: int, counts_traffic: bool = False
    ) -> None:
        self.backup_s = 0.0
        self._problem, self._graph = problem, graph
        self._function = planner_function(problem.planner)
        self._is_baseline = is_baseline(problem.planner)
        self._network = UsersNetwork(problem, graph.up, counts_traffic)
        self._buffer = new_entry_buffer(len(graph.first) - 1, len(graph.head), room)
        self._head: list[int] = graph.head.tolist()
        self._port: list[int] = graph.port.tolist()

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries of each policy for one destination."""
        found: list[Entries] = []
        last_ways, legs, shared = None, {}, None
        worst: dict[bytes, dict[int, WorstCase]] = {}  # of those legs, by the arcs that are usable
        for task in tasks:
            if not (found and self._is_baseline):  # which ignores the policy
                ways = self._ask(task.policy, destination)
            if ways != last_ways:  # many planners treat all policies alike
                last_ways, legs, worst = ways, follow(ways, self._head), {}
                shared = self._shared(legs) if self._is_baseline else None
            usable = task.limits.usable
            if (key := usable.tobytes()) not in worst:
                worst[key] = worst_cases(legs, destination, self._graph.metric, usable)
            found.append(self._entries(task, destination, legs, worst[key], shared))
        return found

    def _transit_port(self, way: Sequence[Leg]) -> int:
        return SPLIT_PORT if len(way) > 1 else self._port[way[0].arcs[0]]

    def _shared(self, legs: Legs) -> SharedRows:
        ports = np.zeros(len(self._graph.first) - 1, np.uint16)
        for router, own in legs.items():
            ports[router] = self._transit_port(own[0])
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

    def _entries(
        self,
        task: Task,
        destination: int,
        legs: Legs,
        worst: dict[int, WorstCase],
        shared: SharedRows | None,
    ) -> Entries:
        graph, limits, buffer = self._graph, task.limits, self._buffer
        clear(buffer)
        buffer.touched.fill(True)  # the function may have looked at any arc
        first_arc = np.full(len(graph.first) - 1, -1)
        exceptions, spelled_out = [], []
        for source in range(len(first_arc)):
            if source not in legs and source != destination:
                exceptions.append((source, 0, 0, False))
            elif source in legs and len(legs[source][0]) == 1:
                first_arc[source] = legs[source][0][0].arcs[0]
        for source, (way, *_) in legs.items():
            for leg in way:
                buffer.carrying[leg.arcs] = True
            buffer.filled[column.ROUTE_HOPS] += worst[source].hops
            np.maximum(buffer.most_spent, worst[source].spent, out=buffer.most_spent)
            if len(way) > 1:
                row = source, column.NO_PIN, 0, False
            else:
                row = source, *self._stack(way[0], first_arc, limits.usable)
            if not worst[source].is_sound or (worst[source].spent > limits.bound).any():
                exceptions.append(row)
            elif len(way) == 1 and not way[0].is_hop_by_hop:
                spelled_out.append(row)

        started = time.perf_counter()
        alternates = list(self._alternates(legs, task.pinned, first_arc, limits.usable))
        self.backup_s += time.perf_counter() - started
        splitting = self._splitting(legs, first_arc, limits.usable)
        return dataclasses.replace(
            finish(graph, limits.usable, first_arc, task.pinned, buffer, shared),
            primary=self._primary(legs, destination, limits.bound, shared),
            admission=np.array([*sorted(exceptions), *spelled_out], np.int64).reshape(-1, 4),
            alternates=np.array(alternates, np.int64).reshape(-1, column.GROUP + 1),
            pinned_in_policy=len(spelled_out),
            splitting=splitting,
            reads=frozenset(self._network.reads),
        )

    def _stack(self, leg: Leg, first_arc: NDArray, usable: NDArray) -> tuple[int, int, bool]:
        """The ports and segment that lead a packet along a leg, and its `low_bandwidth`."""
        low_bandwidth = not usable[leg.arcs].all()
        if leg.is_hop_by_hop:
            return self._port[leg.arcs[0]], 0, low_bandwidth
        ports, segment = stack_for(self._graph, first_arc, np.array(leg.arcs), self._buffer)
        return ports, segment, low_bandwidth

    def _group(self, way: Sequence[Leg], first_arc: NDArray, usable: NDArray) -> Group:
        return tuple(Member(*self._stack(leg, first_arc, usable), leg.draws) for leg in way)

    def _splitting(self, legs: Legs, first_arc: NDArray, usable: NDArray) -> Splitting | None:
        every = {
            router: tuple(self._group(way, first_arc, usable) for way in own if len(way) > 1)
            for router, own in legs.items()
            if max(map(len, own)) > 1
        }
        first = {router: own[0] for router, own in every.items() if len(legs[router][0]) > 1}
        return Splitting(first, every) if every else None

    def _primary(
        self, legs: Legs, destination: int, bound: NDArray, shared: SharedRows | None
    ) -> NDArray:
        rows = []
        for router in [destination] if shared else sorted([*legs, destination]):
            if router == destination:
                rows += [(router, *np.minimum(bound, METRIC_MAX), 0), (router, *_ANY_BUDGET, 0)]
            else:
                rows.append((router, *_ANY_BUDGET, self._transit_port(legs[router][0])))
        return np.array(rows, np.uint32)

    def _alternates(
        self, legs: Legs, pinned: Pinned, first_arc: NDArray, usable: NDArray
    ) -> Iterator[tuple[int, ...]]:
        """Each router's last way comes first, since the row that needs most dead ports must win.

        A router's first way needs a row only if it splits, or if a stack can lead a packet to
        another dead port.
        """
        every_leg = (leg for own in legs.values() for way in own for leg in way)
        stacks = [leg.arcs[1:] for leg in every_leg if not leg.is_hop_by_hop]
        stacks += [list(arcs) for _, arcs in pinned]
        steered = np.array([arc for stack in stacks for arc in stack], np.int64)
        crossed = set(self._graph.tail[np.setdiff1d(steered, first_arc)].tolist())
        for router, own in legs.items():
            rows, dead_ports = [], 0
            for way in own:
                if len(way) > 1:
                    number = group_number(self._group(way, first_arc, usable))
                    rows.append((router, 0, 0, False, dead_ports, number))
                elif dead_ports or router in crossed:
                    rows.append((router, *self._stack(way[0], first_arc, usable), dead_ports, 0))
                for leg in way:
                    dead_ports |= port_bit(self._port[leg.arcs[0]])
            yield from reversed(rows)
