"""The `exact` planner: all entries for one destination, with what policies can share done once."""

import time
from collections.abc import Sequence

from qroute.controlplane.planner.arrivals import follow_routes, new_arrivals
from qroute.controlplane.planner.backup import Guides, new_options, plan_backup
from qroute.controlplane.planner.detours import Detours, find_detours
from qroute.controlplane.planner.entries import Entries, copy_out, new_sheet, wipe
from qroute.controlplane.planner.graph import Graph, Limits
from qroute.controlplane.planner.primary import new_routes, plan_primary
from qroute.controlplane.planner.search import new_search
from qroute.controlplane.planner.trees import Tree, lower_bounds, shortest_tree


class ExactPlanner:
    """One thread's working memory. `room` is the number of labels or rows that it can hold."""

    def __init__(self, graph: Graph, room: int) -> None:
        routers, arcs = len(graph.first) - 1, len(graph.head)
        self.backup_s = 0.0
        self._graph = graph
        self._search = new_search(routers, room)
        self._routes = new_routes(routers, room)
        self._arrivals = new_arrivals(arcs, room)
        self._options = new_options(routers)
        self._sheet = new_sheet(routers, arcs, room)

    def plan(self, destination: int, policies: Sequence[Limits]) -> list[Entries]:
        graph, search, sheet = self._graph, self._search, self._sheet
        lower = lower_bounds(graph, destination, search.heap)
        shared: dict[int, tuple[Tree, Detours]] = {}
        found = []
        for limits in policies:
            if id(limits.usable) not in shared:
                tree = shortest_tree(graph, graph.weight, limits.usable, destination, search.heap)
                started = time.perf_counter()
                shared[id(limits.usable)] = tree, find_detours(graph, limits.usable, tree, search)
                self.backup_s += time.perf_counter() - started
            tree, detours = shared[id(limits.usable)]
            wipe(sheet)
            plan_primary(graph, limits, tree, lower, search, self._routes, sheet)
            started = time.perf_counter()
            roomy = tree
            if follow_routes(graph, limits, tree, self._routes, detours, sheet, self._arrivals):
                roomy = shortest_tree(graph, limits.blend, limits.usable, destination, search.heap)
            guides = Guides(tree, roomy, lower)
            plan_backup(
                graph, limits, guides, detours, self._arrivals, search, self._options, sheet
            )
            sheet.touched[detours.arcs] = sheet.touched[roomy.arc[roomy.arc >= 0]] = True
            self.backup_s += time.perf_counter() - started
            found.append(copy_out(sheet))
        return found
