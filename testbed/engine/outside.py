"""Generated packets that have left the fabric, for a host's kernel or a BMv2 switch.

The run clock waits for them. One that comes back goes on from the time at which it left, plus the
time that its switch spent on the cores meanwhile. So processing counts, and a stall does not.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.jit import helper, kernel
from qroute.controlplane.native import address_of, clock_ns, memcpy, wall_ns
from qroute.testbed.clock import FOREVER
from qroute.traffic.flows import FlowTable, note_lag

KERNEL = -1  # in place of a switch; it takes no time
_HEAD_BYTES = 128
ROOM = 48  # BMv2 drops what exceeds 64 packets for one port
ORDINARY_NS = 500_000  # a switch that spends longer on a packet is behind with other work
# The clock may go this far past a packet that is outside. For the kernel, that only saves calls.
_SWITCH_NS, _KERNEL_NS = 1_000_000, 100_000
# After this much wall time, and again as often, someone should look whether it was dropped.
_LOOK_AT_SWITCH_NS, _LOOK_AT_KERNEL_NS = 2_000_000, 1_000_000_000

_PACKET = np.dtype(
    [(name, np.int64) for name in ("packet", "switch", "left_ns", "wall_ns", "cpu_ns", "look_ns")]
    + [("length", np.int64), ("head", np.uint8, _HEAD_BYTES)]  # of its frame
)


class Outside(NamedTuple):
    packets: NDArray  # the first `used` are in use
    used: NDArray  # one number
    cpu_clocks: NDArray  # by switch: the id of the clock that counts its time on the cores
    cpu_ns: NDArray  # by switch: the last reading of that


def new_outside(cpu_ns: NDArray) -> Outside:
    """With room for as many switches as `cpu_ns` has."""
    return Outside(np.zeros(ROOM, _PACKET), np.zeros(1, np.int64), np.zeros_like(cpu_ns), cpu_ns)


@helper
def _read_cpu_ns(outside: Outside, switch: int) -> int:
    outside.cpu_ns[switch] = clock_ns(outside.cpu_clocks[switch])
    return outside.cpu_ns[switch]


@helper
def note_leaving(
    outside: Outside, packet: int, frame: int, length: int, switch: int, now_ns: int
) -> None:
    """There must be room."""
    row = outside.packets[outside.used[0]]
    outside.used[0] += 1
    row["packet"] = packet
    row["switch"] = switch
    row["left_ns"] = now_ns
    row["wall_ns"] = wall_ns()
    if switch == KERNEL:
        row["look_ns"] = row["wall_ns"] + _LOOK_AT_KERNEL_NS
    else:
        row["look_ns"] = row["wall_ns"] + _LOOK_AT_SWITCH_NS
        row["length"] = length
        memcpy(address_of(row["head"]), frame, min(length, _HEAD_BYTES))
        row["cpu_ns"] = _read_cpu_ns(outside, switch)


@helper
def note_return(outside: Outside, table: FlowTable, packet: int, seen_ns: int) -> int:
    """The run time at which a packet is back, or -1 if nobody waited for it."""
    for i in range(outside.used[0]):
        row = outside.packets[i]
        if row["packet"] == packet:
            spent_ns = 0
            if row["switch"] != KERNEL:
                spent_ns = _read_cpu_ns(outside, row["switch"]) - row["cpu_ns"]
                spent_ns = max(min(spent_ns, seen_ns - row["wall_ns"]), 0)
                note_lag(table, packet, max(spent_ns - ORDINARY_NS, 0))
            back_ns = row["left_ns"] + spent_ns
            forget(outside, i)
            return back_ns
    return -1


@kernel
def forget(outside: Outside, i: int) -> None:
    """Wait no longer for the i-th packet. The last one takes its place."""
    outside.used[0] -= 1
    outside.packets[i] = outside.packets[outside.used[0]]


@helper
def hold_ns(outside: Outside) -> int:
    """How far the clock may go before some packet is back."""
    earliest_ns = FOREVER
    for i in range(outside.used[0]):
        row = outside.packets[i]
        allowance_ns = _KERNEL_NS if row["switch"] == KERNEL else _SWITCH_NS
        earliest_ns = min(earliest_ns, row["left_ns"] + allowance_ns)
    return earliest_ns


@helper
def overdue(outside: Outside, looked_ns: int) -> int:
    """The index of a packet that may have been dropped, or -1."""
    for i in range(outside.used[0]):
        row = outside.packets[i]
        if row["look_ns"] <= looked_ns:
            row["look_ns"] = looked_ns + _LOOK_AT_SWITCH_NS
            return i
    return -1
