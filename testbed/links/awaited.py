"""Generated packets that have left the fabric, for a host's kernel or a BMv2 switch.

The run clock waits for them. One that comes back goes on from the time at which it left, plus the
time that its switch spent on the cores meanwhile. So processing counts, and a stall does not.
A virtual machine may count a stall as time on a core, so no packet is charged more than twice
what its switch ordinarily takes. A slower clock shrinks the excess, and leaves the ordinary time
as it is. A packet's *lag* is what it was charged beyond the ordinary time on a quiet machine.

The clock waits for only the first copy of a packet. Recent *visits* are remembered, so that other
copies, and packets that a controller sends on, continue the trail by which the packet came.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64, kernel
from qroute.support.native import address_of, clock_ns, memcpy, wall_ns
from qroute.testbed.engine.abi import HEADROOM
from qroute.testbed.links.clock import FOREVER, Clock
from qroute.traffic.flows import FlowTable, note_lag

KERNEL = -1  # in place of a switch; it takes no time
CONTROLLER = -2  # likewise; nobody waits for it
ANY_SWITCH = -3  # for a packet that comes back from the last of some switches
_VISITS = 1 << 14
_HEAD_BYTES = HEADROOM + 64  # of a frame: whatever headers a program adds, and then the host's own
ROOM = 48  # BMv2 drops what exceeds 64 packets for one port
_UP, _DOWN = 1.02, 1.02**-9  # steps that settle where a tenth of the samples are lower
_LEAST_NS = 10_000.0
_QUICK_NS = 150_000.0  # what BMv2 ordinarily takes on a quiet machine
# The clock may go this far past a packet that is awaited. For the kernel, that only saves calls.
_KERNEL_NS, _LEAST_SWITCH_NS, _MOST_SWITCH_NS = 100_000, 1_000_000, 5_000_000
# After this much wall time, and again as often, someone should look whether it was dropped.
_LOOK_AT_SWITCH_NS, _LOOK_AT_KERNEL_NS = 2_000_000, 100_000_000

_PACKET = np.dtype(
    [(name, np.int64) for name in ("packet", "switch", "left_ns", "wall_ns", "cpu_ns", "look_ns")]
    + [("trail", np.int64), ("length", np.int64), ("head", np.uint8, _HEAD_BYTES)]  # of its frame
)
_VISIT = np.dtype([(name, np.int64) for name in ("packet", "switch", "trail", "back_ns")])


class Awaited(NamedTuple):
    """The packets that are awaited, and what is known of the switches that hold them."""

    packets: NDArray  # (ROOM,): `_PACKET`s, of which the first `used` are in use
    used: NDArray  # (1,): how many
    cpu_clocks: NDArray  # (switches,): the id of the clock that counts its time on the cores
    cpu_ns: NDArray  # (switches,): the last reading of that
    ordinary_ns: NDArray  # (switches,): what its quickest tenth of packets have lately spent in it
    lead_ns: NDArray  # (1,): how far the clock may go past a packet that is in a switch
    last_way_in: NDArray  # (switches,): the channel by which it got its last frame, if it is timed
    visits: NDArray  # (_VISITS,): `_VISIT`s, by a hash of the packet and the switch


def new_awaited(cpu_ns: NDArray) -> Awaited:
    """With room for as many switches as `cpu_ns` has."""
    visits = np.zeros(_VISITS, _VISIT)
    visits["packet"] = -1
    return Awaited(
        packets=np.zeros(ROOM, _PACKET),
        used=np.zeros(1, np.int64),
        cpu_clocks=np.zeros_like(cpu_ns),
        cpu_ns=cpu_ns,
        ordinary_ns=np.zeros(len(cpu_ns)),
        lead_ns=np.array([_LEAST_SWITCH_NS]),
        last_way_in=np.full_like(cpu_ns, -1),
        visits=visits,
    )


def set_lead(awaited: Awaited, least_delay_ns: float) -> None:
    """A packet in a switch can meet no other elsewhere before it has crossed the quickest link."""
    awaited.lead_ns[0] = np.clip(least_delay_ns, _LEAST_SWITCH_NS, _MOST_SWITCH_NS)


@helper
def _read_cpu_ns(awaited: Awaited, switch: int) -> int:
    awaited.cpu_ns[switch] = clock_ns(awaited.cpu_clocks[switch])
    return awaited.cpu_ns[switch]


@helper
def _visit(awaited: Awaited, packet: int, switch: int) -> np.void:
    return awaited.visits[(packet + 4099 * (packet >> 32) + 1031 * switch) & _VISITS - 1]


@helper
def note_visit(awaited: Awaited, packet: int, trail: int, switch: int) -> None:
    """A packet goes to a switch or the controller. It takes the place of some earlier visit."""
    visit = _visit(awaited, packet, switch)
    visit["packet"] = packet
    visit["switch"] = switch
    visit["trail"] = trail
    visit["back_ns"] = -1


@helper
def note_leaving(
    awaited: Awaited, packet: int, trail: int, frame: int, length: int, switch: int, now_ns: int
) -> None:
    """There must be room."""
    row = awaited.packets[awaited.used[0]]
    awaited.used[0] += 1
    row["packet"] = packet
    row["trail"] = trail
    row["switch"] = switch
    row["left_ns"] = now_ns
    row["wall_ns"] = wall_ns()
    if switch == KERNEL:
        row["look_ns"] = row["wall_ns"] + _LOOK_AT_KERNEL_NS
    else:
        row["look_ns"] = row["wall_ns"] + _LOOK_AT_SWITCH_NS
        row["length"] = length
        memcpy(address_of(row["head"]), frame, min(length, _HEAD_BYTES))
        row["cpu_ns"] = _read_cpu_ns(awaited, switch)
        note_visit(awaited, packet, trail, switch)


@helper
def _time_in_switch(awaited: Awaited, row: np.void, seen_ns: int) -> tuple[float, float]:
    """The ordinary part of a packet's time, and the rest."""
    switch = row["switch"]
    on_cores_ns = _read_cpu_ns(awaited, switch) - row["cpu_ns"]
    spent_ns = max(float(min(on_cores_ns, seen_ns - row["wall_ns"])), _LEAST_NS)
    ordinary_ns = awaited.ordinary_ns[switch]
    if not ordinary_ns:  # the first packet, which meets cold caches
        ordinary_ns = min(spent_ns / 2, _QUICK_NS)
    awaited.ordinary_ns[switch] = ordinary_ns * (_UP if spent_ns > ordinary_ns else _DOWN)
    if spent_ns <= ordinary_ns:
        return spent_ns, 0.0
    return ordinary_ns, min(spent_ns - ordinary_ns, ordinary_ns)


@helper
def note_return(
    awaited: Awaited, table: FlowTable, packet: int, switch: int, seen_ns: int, clock: Clock
) -> tuple[int, int]:
    """The run time at which a packet is back from a switch, and its trail. -1 for a stranger."""
    visit = _visit(awaited, packet, switch)
    is_remembered = visit["packet"] == packet and visit["switch"] == switch
    for i in range(awaited.used[0]):
        row = awaited.packets[i]
        if row["packet"] == packet and (row["switch"] == switch or switch == ANY_SWITCH):
            back_ns = row["left_ns"]
            trail = row["trail"]
            if row["switch"] != KERNEL:
                ordinary_ns, more_ns = _time_in_switch(awaited, row, seen_ns)
                charged_ns = int64(ordinary_ns + more_ns / clock.slow)
                note_lag(table, packet, charged_ns - int64(min(ordinary_ns, _QUICK_NS)))
                back_ns += charged_ns
            if is_remembered:
                visit["back_ns"] = back_ns
            forget(awaited, i)
            return back_ns, trail
    if not is_remembered:
        return -1, 0
    return visit["back_ns"] if visit["back_ns"] >= 0 else clock.state[0]["now_ns"], visit["trail"]


@kernel
def forget(awaited: Awaited, i: int) -> None:
    """Wait no longer for the i-th packet. The last one takes its place."""
    awaited.used[0] -= 1
    awaited.packets[i] = awaited.packets[awaited.used[0]]


@helper
def first_left_ns(awaited: Awaited) -> int:
    """When the packet left that has been awaited the longest."""
    first_ns = FOREVER
    for i in range(awaited.used[0]):
        first_ns = min(first_ns, awaited.packets[i]["left_ns"])
    return first_ns


@helper
def hold_ns(awaited: Awaited, action_ns: int) -> int:
    """How far the clock may go before some packet is back. It stops short of the user's action,
    which must find every earlier packet on its link."""
    if not awaited.used[0]:
        return FOREVER
    limit_ns = action_ns - 1
    for i in range(awaited.used[0]):
        row = awaited.packets[i]
        lead_ns = _KERNEL_NS if row["switch"] == KERNEL else awaited.lead_ns[0]
        limit_ns = min(limit_ns, row["left_ns"] + lead_ns)
    return limit_ns


@helper
def is_in_switch(awaited: Awaited, switch: int, before_ns: float) -> bool:
    """Whether a switch still holds a packet that it got before a time."""
    for i in range(awaited.used[0]):
        row = awaited.packets[i]
        if row["switch"] == switch and row["left_ns"] < before_ns:
            return switch != KERNEL
    return False


@helper
def overdue(awaited: Awaited, looked_ns: int) -> int:
    """The index of a packet that may have been dropped, or -1."""
    for i in range(awaited.used[0]):
        row = awaited.packets[i]
        if row["look_ns"] <= looked_ns:
            row["look_ns"] = looked_ns + _LOOK_AT_SWITCH_NS
            return i
    return -1
