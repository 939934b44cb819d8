"""A flow that sends what a capture did: packets of the same sizes, at the same times."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Bursts
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once
from qroute.traffic.generators import MAX_PACKET_RATE, MAX_PACKETS, MAX_SIZE, MIN_SIZE, Profile
from qroute.traffic.sources.pcap import Capture, read_capture

_YEAR_NS = 365 * 86_400 * 10**9


@dataclass(frozen=True, kw_only=True)
class Replay(Profile):
    """`rate_mbps` and `size` are the means of the whole capture."""

    pcap: str  # the file
    length_s: float  # to its last packet, and one mean gap more
    _times_ns: NDArray = field(repr=False, compare=False)  # no two are the same
    _sizes: NDArray = field(repr=False, compare=False)
    notes: tuple[str, ...]  # on what differs from the file

    def __post_init__(self) -> None:
        if len(self._sizes) > MAX_PACKET_RATE * self.length_s:
            raise InputError(
                f"it has {len(self._sizes) / self.length_s:,.0f} packets a second; "
                f"the limit is {MAX_PACKET_RATE:,}"
            )

    def bursts(self, mbps: float) -> Bursts:
        """The smallest leaky bucket that lets the whole capture pass at `mbps`."""
        after = np.cumsum(self._sizes) - self._times_ns * (mbps / 8000)
        depth = float((after - np.minimum.accumulate(after - self._sizes)).max())
        return Bursts(depth, 1, depth)

    def packets(self, duration_s: float) -> int:
        """How many it sends in this time, and at least one."""
        return max(int(np.searchsorted(self._times_ns, duration_s * 1e9)), 1)

    def cut_short(self, duration_s: float) -> list[str]:
        """A note for the user, if the scenario ends after this time and before the capture does."""
        sent, count = self.packets(duration_s), len(self._sizes)
        if sent == count:
            return []
        return [
            f"{Path(self.pcap).name}: it lasts {self.length_s:,.1f} s, so the scenario's "
            f"`duration` leaves time for {sent:,} of its {count:,} packets"
        ]

    def schedules(
        self, duration_s: float, random: np.random.Generator
    ) -> Iterator[tuple[int, NDArray]]:
        """Each size that its packets have, with their sending times, in new arrays."""
        count = self.packets(duration_s)
        by_size = np.argsort(self._sizes[:count], kind="stable")
        sizes, first = np.unique(self._sizes[by_size], return_index=True)
        return zip(sizes.tolist(), np.split(self._times_ns[by_size], first[1:]), strict=True)


@read_once
def replay_of(path: Path) -> Replay:
    """Raises `InputError`, with the file's name, if it cannot be replayed."""
    with at(path):
        capture, jumps = _without_jumps(read_capture(path))
        if not capture.times_ns[-1]:
            raise InputError("its IP packets all have the same time, so it has no rate")
        if capture.times_ns[-1] >= 2**61:
            raise InputError("it is damaged: its packets are decades apart")
        times_ns, sizes = _within_mtu(capture)
        # A nanosecond between packets of the same time keeps them in their order.
        rank = np.arange(len(times_ns))
        times_ns = np.maximum.accumulate(times_ns - rank) + rank
        length_s = int(times_ns[-1]) / 1e9 * len(sizes) / (len(sizes) - 1)
        return Replay(
            "pcap",
            int(sizes.sum()) * 8e-6 / length_s,
            round(sizes.mean()),
            pcap=str(path),
            length_s=length_s,
            _times_ns=times_ns,
            _sizes=sizes,
            notes=tuple(f"{path.name}: {note}" for note in _notes(capture, jumps)),
        )


def _without_jumps(capture: Capture) -> tuple[Capture, int]:
    """Close each gap of over a year to the median one, and count them.

    No capture waits so long. Its clock was set meanwhile, or a packet has the time 0 for none.
    """
    gaps_ns = np.diff(capture.times_ns, prepend=0)
    is_jump = gaps_ns > _YEAR_NS
    if not is_jump.any():
        return capture, 0
    real_ns = gaps_ns[1:][~is_jump[1:]]
    gaps_ns[is_jump] = np.median(real_ns) if len(real_ns) else 0
    return capture._replace(times_ns=np.cumsum(gaps_ns)), int(is_jump.sum())


def _within_mtu(capture: Capture) -> tuple[NDArray, NDArray]:
    """The times and sizes, with long packets cut into full ones and a rest."""
    pieces = np.maximum(-(-capture.sizes // MAX_SIZE), 1)
    if pieces.sum() > MAX_PACKETS:
        raise InputError(f"it makes {pieces.sum():,} packets; the limit is {MAX_PACKETS:,}")
    sizes = np.full(pieces.sum(), MAX_SIZE)
    sizes[np.cumsum(pieces) - 1] = capture.sizes - (pieces - 1) * MAX_SIZE
    return np.repeat(capture.times_ns, pieces), np.maximum(sizes, MIN_SIZE)


def _notes(capture: Capture, jumps: int) -> Iterator[str]:
    if jumps:
        yield f"gaps of over a year, as after a time of 0, which are closed: {jumps:,}"
    if capture.others:
        yield f"frames that are not IP, and are left out: {capture.others:,}"
    if capture.senders > 1:
        yield f"its packets come from {capture.senders:,} addresses, and all are sent one way"
    if long := np.count_nonzero(capture.sizes > MAX_SIZE):
        yield f"packets of over {MAX_SIZE:,} bytes, which are sent in pieces: {long:,}"
    if short := np.count_nonzero(capture.sizes < MIN_SIZE):
        yield f"packets of under {MIN_SIZE} bytes, which are padded: {short:,}"
