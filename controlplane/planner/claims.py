"""The flows that need bandwidth or a path of their own, and where each has been put."""

import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Bursts
from qroute.model.network import Hops
from qroute.p4src.headers import Headers

Arcs = tuple[int, ...]
DEMOTED_PRIORITY = 1  # above best effort, and below every built-in policy


class FlowKey(NamedTuple):
    """How a router knows a flow: the key of the table `flows`."""

    policy: int
    src_address: int
    dst_address: int
    protocol: int
    src_port: int
    dst_port: int

    @property
    def number(self) -> int:
        """What stands for it in the table `admission`. Every controller finds the same one."""
        return zlib.crc32(repr(tuple(self)).encode()) or 1


@dataclass(frozen=True)
class Claim:
    """A flow, and the bandwidth that it is entitled to, in IP packets of `size` bytes."""

    key: FlowKey
    policy: str
    src: int  # routers
    dst: int
    mbps: float
    size: int
    start_s: float = 0.0
    end_s: float = math.inf
    route: str | Hops | None = None  # the user's: an algorithm's name, or the way itself
    bursts: Bursts | None = None  # if any are agreed
    rate_mbps: float = 0.0  # what it is known to send
    pattern: str = "constant"  # as a generated flow has it; a real program is taken to be paced

    def wire_mbps(self, headers: Headers, pinned: bool) -> float:
        """What it takes of a link, with the overlay's headers."""
        return self.mbps * (1 + headers.overhead_bytes(pinned) / self.size)


class Load(NamedTuple):
    """What asks for bandwidth at one moment. For an array, None is the links' bandwidth."""

    claims: tuple[Claim, ...] = ()
    probe_mbps: float = 0.0  # on every arc
    now_s: float = 0.0
    capacity_mbps: NDArray | None = None  # (arcs,): as measured or modelled
    free_mbps: NDArray | None = None  # (arcs,): less the best-effort traffic of a FIFO queue


DEMANDS, LOAD = "demands", "load_mbps"  # the names under which a user's planner finds `Offered`


class Offered(NamedTuple):
    """The traffic that a user's planner is shown."""

    flows: tuple[Claim, ...] = ()  # that send, or are about to; best effort too
    load_mbps: NDArray | None = None  # (arcs,): all that each carries, once that is measured
    later: tuple[Claim, ...] = ()  # listed flows that are not due yet, by their starts


class Place(NamedTuple):
    """Where a flow goes. If it is not `admitted`, it holds no bandwidth there."""

    claim: Claim
    arcs: Arcs  # empty if its policy has no route
    pinned: bool  # or on its policy's shared route
    admitted: bool
    is_too_slow: bool = False  # it has room, but these links could never send it within its bounds
    # For each of the arcs, the whole way on from its first router if it is dead; or none, if empty.
    detours: tuple[Arcs, ...] = ()
    protected: bool | None = None  # those have room, whatever fails; None if it asks for none
    is_demoted: bool = False  # it lost its place, and has bandwidth here but `DEMOTED_PRIORITY`

    @property
    def is_promised(self) -> bool:
        """Whether it has room, and its bounds are looked after."""
        return self.admitted and not (self.is_too_slow or self.is_demoted)


Placement = Mapping[FlowKey, Place]
Pinned = tuple[tuple[int, tuple[int, ...]], ...]  # each pinned flow's number and arcs


def used_mbps(places: Iterable[Place], arcs: int, at_s: float, headers: Headers) -> NDArray:
    """By arc, the bandwidth that admitted flows hold at a time."""
    used = np.zeros(arcs)
    for place in places:
        if place.admitted and place.claim.start_s <= at_s < place.claim.end_s:
            used[list(place.arcs)] += place.claim.wire_mbps(headers, place.pinned)
    return used
