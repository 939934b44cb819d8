"""The ways that packets took, and the way that one would take now."""

import bisect
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qroute.controlplane.planner.claims import FlowKey
from qroute.controlplane.planner.plan import Plan
from qroute.model.hosts import Attachment
from qroute.p4src.program import drop_reasons
from qroute.testbed.backends.base import Backend
from qroute.testbed.links import trails
from qroute.traffic.verdict import OVERRUN

_LINK_CAUSES = {
    trails.LINK_DOWN: "link_down",
    trails.LINK_LOSS: "link_loss",
    trails.QUEUE_FULL: "queue_full",
}
_ROUTER_CAUSES = {
    trails.OVERRUN: OVERRUN,
    trails.MISDELIVERED: "misdelivered",
    trails.NO_PROGRAM: "no_program",
    trails.UNEXPLAINED: "dropped",
    trails.BY_PROGRAM: "link_down",  # egress drops only at a dead port, and counts that by port
}
_MOST_HOPS = 1 << 16
_History = list[tuple[int, frozenset]]  # sets, each with the time from which it holds


class Fate(NamedTuple):
    """A trail in words. The cause and the place hold if the packet did not arrive."""

    path: tuple[str, ...]
    cause: str
    place: str
    refused: bool  # a router had no way for it


class Routes:
    """Reads the trails and the tables of one backend.

    `settle` waits until the routers know of any loss or return of carrier.
    """

    def __init__(self, backend: Backend, settle: Callable[[], None]) -> None:
        self._backend, self._network = backend, backend.layout.network
        self._settle = settle
        self._dead: _History = [(-1, frozenset())]
        self._avoided: _History = [(-1, frozenset())]
        self._turned_away: _History = [(-1, frozenset())]
        self.fate = functools.cache(self._fate)

    def note_dead(self, links: frozenset[int]) -> None:
        """From now on, these links pass nothing."""
        self._dead.append((self._backend.now_ns(), links))

    def note_plan(self, plan: Plan) -> None:
        """From now on, new packets follow this plan."""
        now_ns = self._backend.now_ns()
        self._avoided.append((now_ns, plan.problem.down))
        waiting = frozenset(key for key, place in plan.placement.items() if not place.admitted)
        if waiting != self._turned_away[-1][1]:
            self._turned_away.append((now_ns, waiting))

    def was_turned_away(self, key: FlowKey, start_ns: int, end_ns: int) -> bool:
        """Whether the controller had no room for a flow at some time in an interval."""
        later = (keys for since_ns, keys in self._turned_away if start_ns < since_ns < end_ns)
        return any(key in keys for keys in (_at(self._turned_away, start_ns), *later))

    def was_unplanned_for(self, sent_ns: int, received_ns: int) -> bool:
        """Whether some link was dead during a flight, and the packet's plan did not know."""
        return bool(_at(self._dead, received_ns) - _at(self._avoided, sent_ns))

    def _fate(self, trail: int) -> Fate:
        network = self._network
        start, steps = trails.steps_of(self._backend.trails, trail, len(network.routers))
        path = tuple(network.path_names(start, [step for step in steps if step >= 0]))
        last = steps[-1] if steps else 0
        if last >= 0 or last in _LINK_CAUSES:
            return Fate(path, _LINK_CAUSES.get(last, "in_flight"), ">".join(path[-2:]), False)
        cause = _ROUTER_CAUSES.get(last) or drop_reasons().get(trails.BY_PROGRAM - last, "dropped")
        return Fate(path, cause, path[-1], cause != OVERRUN)

    def walk(self, frame: bytes, src: Attachment, dst: Attachment) -> list[str]:
        """The routers that a frame would cross by the entries that they hold, or none."""
        with self._backend.paused():
            self._settle()
            return self._walk(frame, src, dst)

    def _walk(self, frame: bytes, src: Attachment, dst: Attachment) -> list[str]:
        dead = self._dead[-1][1]
        network, router, port, arcs = self._network, src.router, src.port, list[int]()
        while len(arcs) < _MOST_HOPS and (sent := self._backend.rehearse(router, port, frame)):
            port, frame = sent
            if (router, port) == (dst.router, dst.port):
                return network.path_names(src.router, arcs)
            leaving = np.flatnonzero((network.src == router) & (network.port == port)).tolist()
            if not leaving or network.link[leaving[0]] in dead:
                break
            arcs += leaving
            router, port = int(network.dst[arcs[-1]]), int(network.peer_port[arcs[-1]])
        return []


def _at(history: _History, time_ns: int) -> frozenset:
    return history[bisect.bisect(history, time_ns, key=lambda change: change[0]) - 1][1]
