"""The `paper` planner: Algorithms 1 to 3 of Varyani, Zhang and Dai.

It has only the repairs that it needs to run; docs/planner.md lists them. So, unlike `exact`, it may
miss routes, and its entries may make a packet late, lose it, or send it round until its hop limit.
"""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import Pinned
from qroute.controlplane.planner.entries import (
    ROUTE_HOPS,
    Entries,
    EntryBuffer,
    add_admission,
    add_backup,
    add_primary,
    clear,
    finish,
    new_entry_buffer,
    note_route,
    port_stack,
)
from qroute.controlplane.planner.paper.subgradient import Relaxation, subgradient
from qroute.controlplane.planner.plan import Task
from qroute.controlplane.planner.search.bounds import lower_bounds
from qroute.controlplane.planner.search.graph import FAR, Graph, Limits, threshold_for
from qroute.controlplane.planner.search.trees import AStar, distances, new_a_star
from qroute.support.jit import helper, kernel


class Dag(NamedTuple):
    """The paper's primary and backup DAGs, towards one destination."""

    room: NDArray  # (arcs, 3): the most that any route over the arc may have spent before it
    cost: NDArray  # (arcs,): the cheapest rest of such a route, or infinity if the arc is unused
    backup: NDArray  # (routers,): its arc in the backup DAG, or -1
    position: NDArray  # (routers,): its place in the topological order


class PaperPlanner:
    """One thread's working memory. `room` is the number of rows that it can hold."""

    def __init__(self, graph: Graph, room: int) -> None:
        routers, arcs = len(graph.first) - 1, len(graph.head)
        self.backup_s = 0.0
        self._graph = graph
        self._a_star = new_a_star(routers, arcs)
        self._buffer = new_entry_buffer(routers, arcs, room)

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries of each policy for one destination."""
        lower = lower_bounds(self._graph, self._graph.up, destination)
        return [self._plan(destination, task.limits, task.pinned, lower) for task in tasks]

    def _plan(self, root: int, limits: Limits, pinned: Pinned, lower: NDArray) -> Entries:
        graph, a_star, buffer = self._graph, self._a_star, self._buffer
        routers, arcs = len(graph.first) - 1, len(graph.head)

        def zeros(*shape: int) -> NDArray:
            return np.zeros(shape, np.int64)

        hops = distances(graph, np.ones(arcs), limits.usable, root, a_star.heap)
        relaxation = Relaxation(
            destination=root,
            least_cost=distances(graph, graph.cost, limits.usable, root, a_star.heap),
            least_metrics=lower,
            cost_norm=float(np.linalg.norm(graph.cost)),
            multiplier=np.zeros(3),
            slope=np.zeros(3),
            total=zeros(3),
            best=zeros(routers),
        )
        dag = Dag(zeros(arcs, 3), np.full(arcs, np.inf), np.full(routers, -1), zeros(routers))
        farthest_first = np.argsort(-hops, kind="stable")
        clear(buffer)
        buffer.touched.fill(True)  # any arc may have steered an iteration
        primary_dag(
            graph, limits, relaxation, farthest_first, hops, a_star, dag, zeros(routers), buffer
        )
        started = time.perf_counter()
        topological_sort(graph, dag, farthest_first, zeros(routers), zeros(routers))
        backup_dag(graph, limits, dag)
        self.backup_s += time.perf_counter() - started
        forwarding_rules(graph, limits, dag, root, np.lexsort([dag.cost, graph.tail]), buffer)
        return finish(graph, limits.usable, dag.backup, pinned, buffer)


@kernel
def primary_dag(
    graph: Graph,
    limits: Limits,
    relaxation: Relaxation,
    farthest_first: NDArray,
    hops: NDArray,
    a_star: AStar,
    dag: Dag,
    covered: NDArray,
    buffer: EntryBuffer,
) -> None:
    """Algorithm 1: route the farthest router that no route covers yet, until all are tried."""
    covered[relaxation.destination] = True
    for source in farthest_first:
        if covered[source] or hops[source] == np.inf:
            continue
        length, over = subgradient(graph, limits, relaxation, source, hops[source], a_star)
        if over > 0:
            continue
        delay = jitter = loss = 0
        cost = 0.0
        for i in range(length - 1, -1, -1):
            arc = relaxation.best[i]
            step = graph.metric[arc]
            cost = cost + graph.cost[arc]
            delay = delay + step[0]
            jitter = jitter + step[1]
            loss = loss + step[2]
            for k, rest in enumerate((delay, jitter, loss)):
                dag.room[arc, k] = max(dag.room[arc, k], limits.bound[k] - rest)
            dag.cost[arc] = min(dag.cost[arc], cost)
            buffer.carrying[arc] = True
            buffer.filled[ROUTE_HOPS] += 0 if covered[graph.tail[arc]] else length - i
            covered[graph.tail[arc]] = True
        note_route(buffer, (delay, jitter, loss))

    for source in range(len(covered)):
        if covered[source]:
            continue
        stack = (0, 0)
        threshold = threshold_for(limits, source)
        if threshold < 1 and hops[source] < np.inf:  # section V
            length, over = subgradient(graph, limits, relaxation, source, hops[source], a_star)
            if max(1 - over, 0.0) >= threshold:
                stack = port_stack(graph, dag.backup, relaxation.best[:length], buffer)
        add_admission(buffer, source, stack, False)


@kernel
def topological_sort(
    graph: Graph, dag: Dag, farthest_first: NDArray, stack: NDArray, next_arc: NDArray
) -> None:
    """By depth-first search, which simply ignores an arc that closes a cycle."""
    position = len(stack)
    unseen = -1
    for u in range(len(stack)):
        next_arc[u] = unseen
    for start in farthest_first[::-1]:
        if next_arc[start] != unseen:
            continue
        stack[0] = start
        depth = 1
        next_arc[start] = graph.first[start]
        while depth:
            u = stack[depth - 1]
            arc = next_arc[u]
            next_arc[u] = next_arc[u] + 1
            if arc == graph.first[u + 1]:
                depth = depth - 1
                position = position - 1
                dag.position[u] = position
            elif dag.cost[arc] < np.inf and next_arc[graph.head[arc]] == unseen:
                v = graph.head[arc]
                stack[depth] = v
                depth = depth + 1
                next_arc[v] = graph.first[v]


@kernel
def backup_dag(graph: Graph, limits: Limits, dag: Dag) -> None:
    """Algorithm 2: the first later neighbour that is no primary next hop, or else the last."""
    for u in range(len(dag.position)):
        best = 2 * len(dag.position)
        for arc in range(graph.first[u], graph.first[u + 1]):
            place = dag.position[graph.head[arc]]
            order = place if dag.cost[arc] == np.inf else 2 * len(dag.position) - 1 - place
            if limits.usable[arc] and place > dag.position[u] and order < best:
                dag.backup[u] = arc
                best = order


@kernel
def forwarding_rules(
    graph: Graph, limits: Limits, dag: Dag, root: int, by_cost: NDArray, buffer: EntryBuffer
) -> None:
    """Algorithm 3: the first matching rule whose port is up, or else the backup DAG.

    One lookup cannot skip a dead port, so each port's backup cell repeats the other rules.
    """
    anything = (FAR, FAR, FAR)
    for u in range(len(dag.position)):
        if u == root:
            add_primary(buffer, u, (limits.bound[0], limits.bound[1], limits.bound[2]), 0)
            add_primary(buffer, u, anything, 0)
            continue
        rules = by_cost[graph.first[u] : graph.first[u + 1]]
        rank = len(dag.position) - dag.position[u]
        default = graph.port[dag.backup[u]] if dag.backup[u] >= 0 else 0
        for arc in rules:
            if dag.cost[arc] < np.inf:
                add_primary(buffer, u, _room(dag, arc), graph.port[arc])
        add_primary(buffer, u, anything, default)
        for dead in range(graph.first[u], graph.first[u + 1]):
            if dag.cost[dead] == np.inf:
                continue
            for arc in rules:
                if arc != dead and dag.cost[arc] < np.inf:
                    add_backup(
                        buffer, u, graph.port[dead], _room(dag, arc), (graph.port[arc], 0), rank, 0
                    )
            last = default if dag.backup[u] != dead else 0
            add_backup(buffer, u, graph.port[dead], anything, (last, 0), rank if last else 0, 0)


@helper
def _room(dag: Dag, arc: int) -> tuple[int, int, int]:
    return dag.room[arc, 0], dag.room[arc, 1], dag.room[arc, 2]
