"""Picks one packet of a flow as a run on `sim` begins, and has its trace once the run is over."""

import numpy as np

from qroute.support.errors import InputError
from qroute.testbed.backends.sim import SimBackend
from qroute.testbed.flow import Flow
from qroute.testbed.live import LiveNetwork
from qroute.testbed.packets.follower import Follower
from qroute.testbed.packets.history import Loss, PacketTrace
from qroute.testbed.results import sent_packets


class FlowPacket:
    """The packet with this `number`, from 1; or else the first that is sent from `at_s` on.

    Raises `InputError` if the flow has no such packet.
    """

    def __init__(self, live: LiveNetwork, flow: Flow, number: int | None, at_s: float) -> None:
        assert isinstance(live.backend, SimBackend)
        self._flow, self._fate = flow, live.routes.fate
        # A record has packets of one size, so a replayed capture has several.
        records = flow._records
        times_ns = np.concatenate([record.sent_ns for record in records])
        order = np.argsort(times_ns, kind="stable")
        if number is None:
            number = 1 + int(np.searchsorted(times_ns[order], flow._origin_ns + round(at_s * 1e9)))
            if number > len(order):
                raise InputError(f"flow {flow.name!r} sends no packet from {at_s:g} s on")
        elif not 1 <= number <= len(order):
            raise InputError(f"flow {flow.name!r} has no packet {number}")
        self._number = number
        index = int(order[number - 1])
        for record in records:
            if index < len(record.sent_ns):
                break
            index -= len(record.sent_ns)
        self._follower = Follower(live.backend, record, index, flow._origin_ns, self._fate)

    def trace(self) -> PacketTrace:
        """The hops are the follower's, and the end is what the flow's own record says."""
        flow, follower, index = self._flow, self._follower, self._number - 1
        if follower.uplink is None:
            raise InputError(f"the run ended before flow {flow.name!r} sent that packet")
        packets = sent_packets(flow._records, flow._start_ns, flow._end_ns)
        lost = np.flatnonzero(~packets.arrived)
        fate = None if packets.arrived[index] else self._fate(int(packets.route[index]))
        later = lost[lost > index]
        return PacketTrace(
            flow=flow.name,
            number=self._number,
            src=flow._spec.src.name,
            sent_s=(int(packets.sent_ns[index]) - flow._origin_ns) / 1e9,
            received_s=None if fate else (int(packets.received_ns[index]) - flow._origin_ns) / 1e9,
            cause=fate.cause if fate else None,
            place=fate.place if fate else None,
            uplink=follower.uplink,
            hops=follower.hops,
            is_cut_short=follower.is_cut_short,
            flow_sent=len(packets.sent_ns),
            flow_losses=self._losses(lost, packets.route[lost]),
            next_lost=int(later[0]) + 1 if len(later) else None,
        )

    def _losses(self, lost: np.ndarray, trails: np.ndarray) -> list[Loss]:
        """In the order in which they began. `lost` has the index of each packet."""
        found = np.unique(trails, return_index=True, return_counts=True)
        losses: dict[tuple[str, str], Loss] = {}
        kinds, firsts, counts = (part.tolist() for part in found)
        for first, trail, count in sorted(zip(firsts, kinds, counts, strict=True)):
            where = self._fate(trail).cause, self._fate(trail).place
            loss = losses.get(where, Loss(*where, 0, int(lost[first]) + 1))
            losses[where] = loss._replace(packets=loss.packets + count)
        return list(losses.values())
