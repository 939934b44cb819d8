"""The ways that packets took, and the way that one would take now."""

import functools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qroute.model.hosts import Attachment
from qroute.support.history import History
from qroute.testbed import wiring
from qroute.testbed.backends.base import Backend
from qroute.testbed.links import trails
from qroute.testbed.scheme import Control
from qroute.traffic import flows
from qroute.traffic.loss import mean_run
from qroute.traffic.metrics import Packets
from qroute.traffic.verdict import OVERRUN

_LINK_CAUSES = {
    trails.LINK_DOWN: "link_down",
    trails.LINK_LOSS: "link_loss",
    trails.QUEUE_FULL: "queue_full",
}
_ROUTER_CAUSES = {
    trails.OVERRUN: OVERRUN,
    trails.MISDELIVERED: "misdelivered",
    trails.TO_CONTROLLER: "to_controller",
    trails.NO_PROGRAM: "no_program",
    trails.UNEXPLAINED: "dropped",
    trails.LOOP: "loop",
}
_MOST_HOPS = 1 << 16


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

    def __init__(self, backend: Backend, control: Control, settle: Callable[[], None]) -> None:
        self._backend, self._network = backend, backend.layout.network
        self._control, self._settle = control, settle
        self._cut = History(frozenset[int]())
        self.fate = functools.cache(self._fate)

    def note_cut(self, arcs: frozenset[int]) -> None:
        """From now on, these arcs pass nothing."""
        self._cut.change(self._backend.now_ns(), arcs)

    def was_unplanned_for(self, sent_ns: int, received_ns: int) -> bool:
        """Whether some link was dead during a flight, and the packet's routes did not know."""
        dead = set(self._network.link[list(self._cut.at(received_ns))].tolist())
        return bool(dead - self._control.links_avoided(sent_ns))

    def loss_burst(self, packets: Packets) -> float:
        """The mean run of losses that a flow's verdict must allow for.

        It is 0 unless the flow crossed a link with bursty loss: an outage is no matter of chance.
        """
        bursts = self._backend.longest_bursts
        if not bursts.any():
            return 0.0
        taken = np.unique(packets.route).tolist()
        crossed = [arc for trail in taken for arc in self._arcs_of(trail)]
        if not bursts[crossed].any():
            return 0.0
        lossy = [trail for trail in taken if self.fate(trail).cause == "link_loss"]
        is_lost = ~packets.arrived & np.isin(packets.route, lossy)
        return mean_run(is_lost, float(bursts[crossed].max()))

    def _arcs_of(self, trail: int) -> list[int]:
        _, steps = trails.steps_of(self._backend.trails, trail, len(self._network.routers))
        return [step for step in steps if 0 <= step < len(self._network.src)]

    def udp_frame(
        self,
        src: Attachment,
        dst: Attachment,
        dscp: int,
        size: int,
        ports: tuple[int, int] = (0, 0),
    ) -> bytes:
        """A UDP packet, as the host `src` would frame it."""
        mac = self._backend.dataplane.hosts[src.number].next_hop_mac(src, dst)
        return flows.udp_frame(src, dst, mac, dscp, size, ports)

    def _fate(self, trail: int) -> Fate:
        network = self._network
        start, steps = trails.steps_of(self._backend.trails, trail, len(network.routers))
        path = tuple(network.path_names(start, self._arcs_of(trail)))
        last = steps[-1] if steps else 0
        if last in _LINK_CAUSES and steps[-2] >= len(network.src):
            place = ">".join(wiring.link_ends(network, self._backend.layout.hosts, steps[-2]))
            return Fate(path, _LINK_CAUSES[last], place, False)
        if last >= 0 or last in _LINK_CAUSES:
            return Fate(path, _LINK_CAUSES.get(last, "in_flight"), ">".join(path[-2:]), False)
        cause = _ROUTER_CAUSES.get(last) or self._backend.dataplane.drop_reason(
            trails.BY_PROGRAM - last
        )
        return Fate(path, cause, path[-1], cause != OVERRUN)

    def walk(self, frame: bytes, src: Attachment, dst: Attachment) -> list[str]:
        """The routers that a frame would cross by the entries that they hold, or none.

        If it is copied, they are those of the copy that arrives after the fewest hops.
        """
        with self._backend.paused():
            self._settle()
            return self._walk(frame, src, dst)

    def _walk(self, frame: bytes, src: Attachment, dst: Attachment) -> list[str]:
        network, cut = self._network, self._cut.latest
        rehearse = self._backend.rehearsal()
        first = src.router, src.port, frame
        arrivals, seen = deque([(first, list[int]())]), {first}
        while arrivals and len(seen) < _MOST_HOPS:
            (router, in_port, arriving), arcs = arrivals.popleft()
            for port, leaving in rehearse(router, in_port, arriving):
                if (router, port) == (dst.router, dst.port) and _is_taken(leaving, frame, dst):
                    return network.path_names(src.router, arcs)
                for arc in np.flatnonzero((network.src == router) & (network.port == port)):
                    arrival = int(network.dst[arc]), int(network.peer_port[arc]), leaving
                    if arc not in cut and arrival not in seen:
                        seen.add(arrival)
                        arrivals.append((arrival, [*arcs, int(arc)]))
        return []


def _is_taken(frame: bytes, sent: bytes, host: Attachment) -> bool:
    arrived, original = np.frombuffer(frame, np.uint8), np.frombuffer(sent, np.uint8)
    return flows.datagram_end(arrived.ctypes.data, len(frame), original.ctypes.data, host.mac) > 0
