"""The routes that flows had over time, worked out by the tracer only when someone asks."""

import functools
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
        self._down: frozenset[int] = frozenset()

    @functools.cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self._problem)

    def arcs(self, source: int, moment: Moment, port: int = 0) -> list[int] | None:
        """The arcs that a packet crosses, or None if it is not delivered."""
        tracer, routing = self._tracer, moment.routing
        if tracer.network is not moment.network:
            tracer.set_metrics(moment.network)
        if self._down != moment.down:
            tracer.set_down(moment.down)
            self._down = moment.down
        tracer.load([routing])
        walks = tracer.walk(routing.policy.id, source, routing.destination, port)
        tracer.load([routing], Operation.DELETE)
        return walks.path(0).tolist() if walks.delivered[0] else None

    def path(self, source: int, moment: Moment, port: int = 0) -> tuple[str, ...]:
        arcs = self.arcs(source, moment, port)
        return () if arcs is None else tuple(moment.network.path_names(source, arcs))
