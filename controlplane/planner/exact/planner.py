"""The `exact` planner: all entries for one destination, with what policies can share done once."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.labels import new_labels
from qroute.controlplane.planner.entries import Entries, SharedRows, clear, finish, new_entry_buffer
from qroute.controlplane.planner.exact.arrivals import follow_path, follow_routes, new_arrivals
from qroute.controlplane.planner.exact.backup import BackupWork, plan_backup
from qroute.controlplane.planner.exact.backup_cell import new_backup_cell
from qroute.controlplane.planner.exact.detours import Detours, mark_arcs, tree_detours
from qroute.controlplane.planner.exact.fault_queue import (
    add_path,
    add_the_rest,
    clear_fault_queue,
    new_fault_queue,
)
from qroute.controlplane.planner.exact.primary import new_routes, plan_primary, route_from
from qroute.controlplane.planner.exact.shared import (
    SharedBackup,
    block_the_rest,
    plan_shared,
    tree_ports,
)
from qroute.controlplane.planner.plan import Task
from qroute.controlplane.planner.search.bounds import Bounds, lower_bounds, new_tight_bounds
from qroute.controlplane.planner.search.faults import Faults
from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.planner.search.nearest import new_nearest_search
from qroute.controlplane.planner.search.slack import SlackTrees
from qroute.controlplane.planner.search.trees import Tree, extend_marks, new_a_star, shortest_tree


class _Basis(NamedTuple):
    """What the policies have in common that may use the same links."""

    tree: Tree
    bounds: Bounds
    detours: Detours | None


class ExactPlanner:
    """One thread's working memory. `room` is the number of labels or rows that it can hold.

    Without `faults`, it plans only primary entries.
    """

    def __init__(self, graph: Graph, faults: Faults | None, room: int) -> None:
        routers, arcs = len(graph.first) - 1, len(graph.head)
        fault_count = len(faults.code) if faults else 0
        self.backup_s = 0.0
        self._graph, self._faults, self._room = graph, faults, room
        self._a_star = new_a_star(routers, arcs)
        self._search = new_nearest_search(new_labels(routers, room))
        self._routes = new_routes(routers, room)
        self._arrivals = new_arrivals(fault_count, room)
        self._queue = new_fault_queue(fault_count)
        self._cell = new_backup_cell(room)
        self._tight = new_tight_bounds(routers, arcs)
        self._buffer = new_entry_buffer(routers, arcs, room)

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries of each policy for one destination."""
        graph, buffer = self._graph, self._buffer
        least = lower_bounds(graph, graph.up, destination)
        whole = self._basis(graph.up, destination, Bounds(least, least, self._tight))
        shared, shared_backup = self._shared(whole)
        slack = SlackTrees(graph, destination)
        bases, found = {id(graph.up): whole}, []
        for task in tasks:
            usable = task.limits.usable
            if id(usable) not in bases:
                bounds = whole.bounds._replace(usable=lower_bounds(graph, usable, destination))
                bases[id(usable)] = self._basis(usable, destination, bounds)
            basis = bases[id(usable)]
            clear(buffer)
            memory = self._search, self._routes, buffer
            plan_primary(graph, task.limits, basis.tree, basis.bounds, shared.port, *memory)
            if shared_backup:
                started = time.perf_counter()
                self._protect(task, self._follow_traffic(task, basis, shared_backup, slack))
                self.backup_s += time.perf_counter() - started
            found.append(finish(graph, usable, basis.tree.arc, task.pinned, buffer, shared))
        return found

    def _basis(self, usable: NDArray, destination: int, bounds: Bounds) -> _Basis:
        graph = self._graph
        tree = shortest_tree(graph, graph.weight, usable, destination, self._a_star.heap)
        if not self._faults:
            return _Basis(tree, bounds, None)
        started = time.perf_counter()
        detours = tree_detours(graph, self._faults, usable, tree, self._a_star, self._room)
        self.backup_s += time.perf_counter() - started
        return _Basis(tree, bounds, detours)

    def _shared(self, whole: _Basis) -> tuple[SharedRows, SharedBackup | None]:
        if not self._faults or not whole.detours:
            return SharedRows(tree_ports(self._graph, whole.tree), self._buffer.backup[:0]), None
        return plan_shared(self._graph, self._faults, whole.tree, whole.detours, self._buffer)

    def _protect(self, task: Task, work: BackupWork) -> None:
        """Write the backup rows, and note in the buffer which arcs the entries depend on."""
        queue, buffer, detours, shared = work.queue, work.buffer, work.detours, work.shared
        has_own_tree = detours.usable is not self._graph.up
        clear_fault_queue(queue)
        exposed = None if task.sources is None else self._protect_listed(task, work)
        add_the_rest(queue, work.arrivals, detours.on_tree, (shared.row_of >= 0) > has_own_tree)
        plan_backup(work)
        if has_own_tree:
            block_the_rest(shared, queue.is_listed, buffer)
        if exposed is None:
            mark_arcs(detours, work.tree, buffer.touched)
            np.logical_or(buffer.touched, buffer.carrying, out=buffer.touched)
        else:
            buffer.touched[:] = exposed

    def _follow_traffic(
        self, task: Task, basis: _Basis, shared: SharedBackup, slack: SlackTrees
    ) -> BackupWork:
        """Find the arrivals of every route and pinned flow."""
        graph, faults, buffer, arrivals = self._graph, self._faults, self._buffer, self._arrivals
        limits, (tree, bounds, detours) = task.limits, basis
        assert faults
        assert detours
        follow_routes(graph, faults, limits, tree, self._routes, detours, buffer, arrivals)
        for _, arcs in task.pinned:
            follow_path(graph, faults, limits, tree, np.array(arcs), detours, buffer, arrivals)
        most_slack = slack.tree(task.slack) if arrivals.filled[0] else tree
        guides = tree, most_slack, bounds, detours, shared
        memory = arrivals, self._queue, self._search, self._cell, buffer
        return BackupWork(graph, faults, limits, *guides, *memory)

    def _protect_listed(self, task: Task, work: BackupWork) -> NDArray:
        """Begin with the listed flows' cells. Returns the arcs of their routes and detours."""
        graph, buffer, room = self._graph, work.buffer, self._search.labels.path
        paths = [np.array(arcs) for _, arcs in task.pinned]
        for source in task.sources or ():
            length = route_from(graph, work.tree.root, source, self._routes, buffer, room)
            paths.append(room[:length].copy())
        buffer.touched.fill(False)
        for path in paths:
            add_path(work.queue, work.faults, path)
        plan_backup(work)
        extend_marks(graph, work.tree, buffer.touched)
        for path in paths:
            buffer.touched[path] = True
        return buffer.touched.copy()
