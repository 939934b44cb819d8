"""The routes that flows had over time, worked out by the tracer only when someone asks."""

from typing import NamedTuple

from qroute.controlplane.network import Network
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.runtime.switches import Operation
from qroute.controlplane.tables import Routing
from qroute.testbed.tracer import Tracer


class Moment(NamedTuple):
    """All that decides a flow's route. It is far smaller than the plan that it came from."""

    routing: Routing
    network: Network  # as planned
    down: frozenset[int]
    avoided: frozenset[int] = frozenset()  # the links that the plan knew to be down


class RouteFinder:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._last: tuple[Tracer, Moment] | None = None  # a tracer, and what it is set up for

    def arcs(self, source: int, moment: Moment, port: int = 0) -> list[int] | None:
        """The arcs that a packet crosses, or None if it is not delivered."""
        tracer, before = self._last or (Tracer(self._problem), None)
        self._last, routing = None, moment.routing  # Ctrl-C may leave the tracer half changed
        if tracer.network is not moment.network:
            tracer.set_metrics(moment.network)
        if before is None or before.down != moment.down:
            tracer.set_down(moment.down)
        if before is None or not _same(before.routing, routing):
            if before:
                tracer.load([before.routing], Operation.DELETE)
            tracer.load([routing])
        walks = tracer.walk(routing.policy.id, source, routing.destination, port)
        self._last = tracer, moment
        return walks.path(0).tolist() if walks.delivered[0] else None

    def path(self, source: int, moment: Moment, port: int = 0) -> tuple[str, ...]:
        arcs = self.arcs(source, moment, port)
        return () if arcs is None else tuple(moment.network.path_names(source, arcs))


def _same(a: Routing, b: Routing) -> bool:
    return a.entries is b.entries and (a.policy, a.destination) == (b.policy, b.destination)
