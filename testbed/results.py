"""Turns the record of a flow's packets into its result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model.policy import Policy
from qroute.testbed.routes import Fate
from qroute.traffic import lag
from qroute.traffic.flows import Record
from qroute.traffic.generators import Profile
from qroute.traffic.metrics import Measurement, Packets, measure, timeline
from qroute.traffic.verdict import OVERRUN, Drop
from qroute.traffic.voice import is_voice, mos_of

_ETHERNET_BYTES = 14
_NO_WAY = -1  # in place of a trail


def sent_packets(records: Sequence[Record], start_ns: int, end_ns: int) -> Packets:
    """A copy of what these records of one flow hold so far."""
    counts = [record.count("sent") for record in records]

    def in_turn(name: str) -> NDArray:
        return np.concatenate([getattr(r, name)[:n] for r, n in zip(records, counts, strict=True)])

    # A record has packets of one size, so those of a replay interleave.
    order = np.argsort(in_turn("sent_ns"), kind="stable") if len(records) > 1 else slice(None)

    def joined(name: str) -> NDArray:
        return in_turn(name)[order]

    trails = joined("trail")
    return Packets(
        start_ns,
        end_ns,
        joined("sent_ns"),
        joined("received_ns"),
        route=np.where(trails < 0, ~trails, trails),
        lag_ns=joined("lag_us") * np.int64(1000),
        duplicates=sum(record.count("duplicates") for record in records),
    )


def mean_size(records: Sequence[Record]) -> float | None:
    """The IP bytes in each packet that has arrived, if any has."""
    received = [record.count("received") for record in records]
    sizes = [len(record.frame) - _ETHERNET_BYTES for record in records]
    return float(np.average(sizes, weights=received)) if any(received) else None


class Outcome:
    """A flow's packets, with the fate of each. `fate` puts a trail into words."""

    def __init__(self, packets: Packets, fate: Callable[[int], Fate]) -> None:
        self._packets, self._fate, self._lost = packets, fate, ~packets.arrived
        found = np.unique(packets.route[self._lost], return_index=True, return_counts=True)
        trails, first, counts = (part.tolist() for part in found)
        in_order = sorted(zip(first, trails, counts, strict=True))
        self._losses = {t: Drop(fate(t).cause, fate(t).place, count) for _, t, count in in_order}

    def _lost_where(self, test: Callable[[int, Drop], bool]) -> NDArray:
        trails = [trail for trail, drop in self._losses.items() if test(trail, drop)]
        return np.asarray(self._lost & np.isin(self._packets.route, trails))

    def drops(self) -> tuple[Drop, ...]:
        """The lost packets by cause and place."""
        totals: dict[tuple[str, str], int] = {}
        for cause, place, packets in self._losses.values():
            totals[cause, place] = totals.get((cause, place), 0) + packets
        return tuple(Drop(*where, packets) for where, packets in totals.items())

    def paths(self) -> list[tuple[tuple[str, ...], int]]:
        """Each path that packets took in turn, with the index of the first that did.

        The empty path stands for a time in which routers had no way for them, and for a flow
        that ends on a dead link.
        """
        packets, arrived = self._packets, ~self._lost
        no_way = self._lost_where(lambda trail, drop: self._fate(trail).refused)
        end = np.flatnonzero(arrived).max(initial=-1) + 1
        no_way[end:] = self._lost_where(lambda trail, drop: drop.had_no_way)[end:]
        shown = np.flatnonzero(arrived | no_way)
        trails = np.where(no_way, _NO_WAY, packets.route)[shown]
        found: list[tuple[tuple[str, ...], int]] = []
        for i in np.flatnonzero(np.diff(trails, prepend=_NO_WAY - 1)).tolist():
            path = () if trails[i] == _NO_WAY else self._fate(int(trails[i])).path
            if not found or path != found[-1][0]:  # parallel links give one path two trails
                found.append((path, int(shown[i])))
        return found or [((), 0)]

    def figures(
        self, profile: Profile, policy: Policy, slow_work: lag.SlowWork, size: float
    ) -> dict[str, Any]:
        """The fields of a `FlowResult` that the packets decide. `size` is as in `mean_size`."""

        def measure_sized(packets: Packets) -> Measurement:
            figures = measure(packets, profile, policy)
            mbps = figures.throughput_mbps * (size / profile.size)
            return dataclasses.replace(figures, throughput_mbps=mbps)

        packets = self._packets
        measured = measure_sized(packets)
        overrun = self._lost_where(lambda trail, drop: drop.cause == OVERRUN)
        no_way = self._lost_where(lambda trail, drop: drop.had_no_way)
        refused = self._lost_where(lambda trail, drop: self._fate(trail).refused)
        best = lag.at_best(packets, overrun, no_way, refused, slow_work)
        at_best = None if best is packets else measure_sized(best)
        if at_best:
            sooner_ms = measured.outage_ms - at_best.outage_ms
            measured = dataclasses.replace(measured, outage_lag_ms=sooner_ms)
        last_ns = int(packets.sent_ns.max(initial=packets.start_ns))
        rerouting = lag.covered_ns(slow_work.any, last_ns - 1, packets.end_ns) > 0
        return vars(measured) | {
            "mos": mos_of(packets) if is_voice(policy) else None,
            "_mos_at_best": mos_of(best) if is_voice(policy) and at_best else None,
            "_at_best": at_best,
            "_rerouting": rerouting and measured.received > 0,
            "_timeline": timeline(packets),
        }
