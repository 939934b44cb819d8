"""Finds out what became of a packet that a BMv2 switch has not handed back.

It is either still in there, or dropped. A switch whose threads all sleep holds nothing, so then it
was dropped, and the counter that has gone up meanwhile gives the reason. If several have,
the switch's entries say which is this packet's.
"""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from qroute.testbed.links.awaited import KERNEL, Awaited, forget
from qroute.testbed.links.trails import (
    BY_PROGRAM,
    NO_PROGRAM,
    OVERRUN,
    UNEXPLAINED,
    Trails,
    note_loss,
)
from qroute.traffic.flows import FlowTable, trail_cell

READING_GAP_S = 0.05  # between readings of a switch's counters, while the same flows lose packets
_LONGEST_QUEUE_NS = 500_000_000  # of work: a switch that never sleeps has lost what is older
_MOST_LOOKS = 15_000  # at a switch that does not run, 2 ms apart


class SwitchDrops:
    """`read` gives a switch's drops by the program's reason, or None if it has no program.
    A program that counts none has no reasons. `rehearse` gives the reason for which a switch's
    entries drop a packet, given its trail and its frame.

    `take_in` reads the sockets, and returns whether they are empty. `on_stuck` is told of a switch
    that neither runs nor sleeps.
    """

    def __init__(
        self,
        awaited: Awaited,
        table: FlowTable,
        trails: Trails,
        read: Callable[[int], Sequence[int] | None],
        rehearse: Callable[[int, int, int, bytes], int],
        take_in: Callable[[], bool],
        on_stuck: Callable[[int], None],
    ) -> None:
        # By switch and packet: the trails and frames of those that it has dropped.
        self.unexplained: dict[int, dict[int, tuple[int, bytes]]] = defaultdict(dict)
        self._rehearse = rehearse
        self._awaited, self._table, self._trails = awaited, table, trails
        self._read, self._take_in, self._on_stuck = read, take_in, on_stuck
        self._pids: dict[int, int] = {}
        self._counted: dict[int, Counter[int]] = defaultdict(Counter)  # by switch, then cause
        self._last_cause: dict[tuple[int, int], int] = {}  # by switch and flow
        self._read_at_s = 0.0
        self._looks: Counter[int] = Counter()  # in vain, by switch, since it last used a core
        self._cpu_seen_ns: dict[int, int] = {}

    def watch(self, switch: int, pid: int) -> None:
        """Take this new process for the switch."""
        self._pids[switch] = pid
        self._counted[switch] = Counter()
        self._awaited.cpu_clocks[switch] = ~pid << 3 | 2  # as `clock_getcpuclockid` makes it

    def look_for(self, i: int) -> None:
        """Decide about the i-th packet that is awaited, if that is possible yet."""
        row = self._awaited.packets[i]
        packet, switch, cpu_then_ns = int(row["packet"]), int(row["switch"]), int(row["cpu_ns"])
        if switch == KERNEL:
            note_loss(self._trails, trail_cell(self._table, packet), int(row["trail"]), OVERRUN)
            forget(self._awaited, i)
            return
        cpu_ns = self._cpu_ns(switch)
        if self._is_idle(switch):
            if self._take_in():
                self._give_up(switch, self._inside(switch))
        elif cpu_ns - cpu_then_ns > _LONGEST_QUEUE_NS:
            self._give_up(switch, [i])
        elif cpu_ns != self._cpu_seen_ns.get(switch):
            self._cpu_seen_ns[switch], self._looks[switch] = cpu_ns, 0
        else:
            self._looks[switch] += 1
            if self._looks[switch] == _MOST_LOOKS:
                self._on_stuck(switch)

    def explain_when_due(self) -> None:
        """Give the dropped packets their causes, unless the counters were read just now."""
        if time.monotonic() - self._read_at_s >= READING_GAP_S:
            for switch in list(self.unexplained):
                self._explain(switch)

    def are_all_idle(self) -> bool:
        """Whether no switch holds a frame."""
        return all(map(self._is_idle, list(self._pids)))

    def _is_idle(self, switch: int) -> bool:
        cpu_ns = self._cpu_ns(switch)
        return _all_threads_sleep(self._pids[switch]) and self._cpu_ns(switch) == cpu_ns

    def _cpu_ns(self, switch: int) -> int:
        try:
            return time.clock_gettime_ns(int(self._awaited.cpu_clocks[switch]))
        except OSError:  # it has ended
            return 0

    def _inside(self, switch: int) -> list[int]:
        switches = self._awaited.packets["switch"][: self._awaited.used[0]].tolist()
        return [i for i, where in enumerate(switches) if where == switch]

    def _give_up(self, switch: int, indices: list[int]) -> None:
        """A flow's first drop at a switch is explained at once, before another can blur it."""
        packets = {
            int(row["packet"]): (int(row["trail"]), _frame_of(row))
            for row in self._awaited.packets[indices]
        }
        for i in reversed(indices):
            forget(self._awaited, i)
        if packets:
            self.unexplained[switch] |= packets
        if any((switch, packet >> 32) not in self._last_cause for packet in packets):
            self._explain(switch)

    def _explain(self, switch: int) -> None:
        packets, reading = self.unexplained.pop(switch), self._read(switch)
        self._read_at_s = time.monotonic()
        totals = Counter({BY_PROGRAM - reason: n for reason, n in enumerate(reading or ())})
        new = totals - self._counted[switch]
        for packet, (trail, frame) in packets.items():
            possible, flow = list(+new), (switch, packet >> 32)
            if reading is None:
                cause = NO_PROGRAM
            elif not possible:
                cause = OVERRUN if reading else BY_PROGRAM
            elif len(possible) == 1:
                [cause] = possible
            elif (cause := self._last_cause.get(flow, UNEXPLAINED)) not in possible:
                cause = BY_PROGRAM - self._rehearse(switch, packet, trail, frame)
                cause = cause if cause in possible else UNEXPLAINED
            new[cause] -= 1
            self._last_cause[flow] = cause
            note_loss(self._trails, trail_cell(self._table, packet), trail, cause)
        # What is left over belongs to real programs, or to packets not yet given up.
        inside = len(self._inside(switch))
        self._counted[switch] = totals - Counter({c: min(n, inside) for c, n in new.items()})


def _frame_of(row: np.void) -> bytes:
    return bytes(row["head"].tobytes().ljust(row["length"], b"\0")[: row["length"]])


def _all_threads_sleep(pid: int) -> bool:
    try:
        for thread in os.listdir(f"/proc/{pid}/task"):
            with open(f"/proc/{pid}/task/{thread}/stat", "rb", buffering=0) as stat:
                if stat.read(64).rpartition(b") ")[2][:1] not in b"SZ":
                    return False
    except (FileNotFoundError, ProcessLookupError):
        return not os.path.exists(f"/proc/{pid}")
    return True
