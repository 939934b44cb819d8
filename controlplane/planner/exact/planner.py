"""The `exact` planner: all entries for one destination, with what policies can share done once."""

import time
from collections.abc import Sequence

import numpy as np

from qroute.controlplane.labels import new_labels
from qroute.controlplane.planner.entries import Entries, clear, finish, new_entry_buffer
from qroute.controlplane.planner.exact.arrivals import follow_path, follow_routes, new_arrivals
from qroute.controlplane.planner.exact.backup import Guides, plan_backup
from qroute.controlplane.planner.exact.backup_cell import new_backup_cell
from qroute.controlplane.planner.exact.detours import Detours, find_detours
from qroute.controlplane.planner.exact.nearest import new_nearest_search
from qroute.controlplane.planner.exact.primary import new_routes, plan_primary
from qroute.controlplane.planner.plan import Task
from qroute.controlplane.planner.search.bounds import Bounds, lower_bounds, new_tight_bounds
from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.planner.search.trees import Tree, new_a_star, shortest_tree


class ExactPlanner:
    """One thread's working memory. `room` is the number of labels or rows that it can hold."""

    def __init__(self, graph: Graph, room: int) -> None:
        routers, arcs = len(graph.first) - 1, len(graph.head)
        self.backup_s = 0.0
        self._graph, self._room = graph, room
        self._a_star = new_a_star(routers, arcs)
        self._search = new_nearest_search(new_labels(routers, room))
        self._routes = new_routes(routers, room)
        self._arrivals = new_arrivals(arcs, room)
        self._cell = new_backup_cell(room)
        self._tight = new_tight_bounds(routers, arcs)
        self._buffer = new_entry_buffer(routers, arcs, room)

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries of each policy for one destination."""
        graph, search, buffer = self._graph, self._search, self._buffer
        least = lower_bounds(graph, graph.up, destination)
        shared: dict[int, tuple[Tree, Bounds, Detours]] = {}
        found = []
        for _, limits, pinned in tasks:
            if id(limits.usable) not in shared:
                bounds = Bounds(least, least, self._tight)
                if len(limits.levels) > 2:
                    usable = lower_bounds(graph, limits.usable, destination)
                    bounds = bounds._replace(usable=usable)
                tree = shortest_tree(
                    graph, graph.weight, limits.usable, destination, self._a_star.heap
                )
                started = time.perf_counter()
                detours = find_detours(graph, limits.usable, tree, self._a_star, self._room)
                shared[id(limits.usable)] = tree, bounds, detours
                self.backup_s += time.perf_counter() - started
            tree, bounds, detours = shared[id(limits.usable)]
            clear(buffer)
            plan_primary(graph, limits, tree, bounds, search, self._routes, buffer)
            started = time.perf_counter()
            most_slack, arrivals = tree, self._arrivals
            hard = follow_routes(graph, limits, tree, self._routes, detours, buffer, arrivals)
            for path in (np.array(arcs) for _, arcs in pinned):
                hard = follow_path(graph, limits, tree, path, detours, buffer, arrivals, hard)
            if hard:
                most_slack = shortest_tree(
                    graph, limits.budget_share, limits.usable, destination, self._a_star.heap
                )
            guides = Guides(tree, most_slack, bounds)
            plan_backup(graph, limits, guides, detours, arrivals, search, self._cell, buffer)
            buffer.touched[detours.arcs] = True
            self.backup_s += time.perf_counter() - started
            found.append(finish(graph, limits.usable, tree.arc, pinned, buffer))
        return found
