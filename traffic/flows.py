"""The flows of a run, as kernels send and receive them on either clock.

A packet's payload starts with its flow's number and its own. Times stay in memory.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.errors import InputError
from qroute.controlplane.heap import Heap, drop_first, new_heap, push
from qroute.controlplane.jit import helper, kernel
from qroute.controlplane.native import int32s_at, int64s_at

MAX_FLOWS = 100_000
PAYLOAD_AT = 42  # after Ethernet, IPv4 and UDP
NEVER = -1

_FLOW = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("schedule_at", "sent_at", "received_at", "frame_at"),  # addresses
            *("length", "packets", "outlet", "inlet", "stop_ns"),
            *("sent", "received", "highest", "reordered", "duplicates"),
        )
    ]
)
_ADDED, _SEEN, _QUEUED = range(3)


class FlowTable(NamedTuple):
    flows: NDArray
    due: Heap
    state: NDArray


@dataclass(frozen=True)
class Record:
    """What happened to each packet of one flow. Kernels write to these arrays."""

    row: NDArray
    schedule_ns: NDArray
    sent_ns: NDArray
    received_ns: NDArray
    frame: NDArray

    def stop(self, at_ns: int) -> None:
        self.row["stop_ns"] = min(at_ns, int(self.row["stop_ns"][0]))

    def count(self, name: str) -> int:
        return int(self.row[name][0])


class Traffic:
    """Keeps every flow's arrays alive for as long as kernels may use them."""

    def __init__(self) -> None:
        flows = np.zeros(MAX_FLOWS, _FLOW)
        self.table = FlowTable(flows, new_heap(MAX_FLOWS + 1), np.zeros(3, np.int64))
        self._records: list[Record] = []

    def add(self, frame: bytes, schedule_ns: NDArray, outlet: int, inlet: int) -> Record:
        """`outlet` and `inlet` are the driver's numbers for the sending and receiving host."""
        number = len(self._records)
        if number >= MAX_FLOWS:
            raise InputError(f"too many flows; the limit is {MAX_FLOWS:,}")
        row = self.table.flows[number : number + 1]
        arrays = (
            np.ascontiguousarray(schedule_ns, np.int64),
            np.zeros(len(schedule_ns), np.int64),
            np.full(len(schedule_ns), NEVER, np.int64),
            np.frombuffer(frame, np.uint8).copy(),
        )
        addresses = (array.ctypes.data for array in arrays)
        row[0] = (*addresses, len(frame), len(schedule_ns), outlet, inlet, 2**62, 0, 0, 0, 0, 0)
        self._records.append(Record(row, *arrays))
        self.table.state[_ADDED] += 1
        return self._records[-1]


@helper
def _queue(table: FlowTable, number: int) -> None:
    flow = table.flows[number]
    if flow["sent"] < flow["packets"]:
        due_ns = float(int64s_at(flow["schedule_at"])[flow["sent"]])
        table.state[_QUEUED] = push(table.due, table.state[_QUEUED], due_ns, float(number), number)


@kernel
def next_send_ns(table: FlowTable) -> float:
    """When the next packet of any flow is due."""
    state = table.state
    while state[_SEEN] < state[_ADDED]:
        _queue(table, state[_SEEN])
        state[_SEEN] += 1
    while state[_QUEUED] and table.due.key[0] >= table.flows[table.due.item[0]]["stop_ns"]:
        state[_QUEUED] = drop_first(table.due, state[_QUEUED])
    return table.due.key[0] if state[_QUEUED] else np.inf


@kernel
def take_next(table: FlowTable, now_ns: int) -> int:
    """Number the frame that is due, note it as sent, and return its flow."""
    number = table.due.item[0]
    table.state[_QUEUED] = drop_first(table.due, table.state[_QUEUED])
    flow = table.flows[number]
    tag = int32s_at(flow["frame_at"] + PAYLOAD_AT)
    tag[0], tag[1] = number, flow["sent"]
    int64s_at(flow["sent_at"])[flow["sent"]] = now_ns
    flow["sent"] += 1
    _queue(table, number)
    return number


@kernel
def note_arrival(table: FlowTable, inlet: int, payload: int, now_ns: int) -> None:
    """A payload reached a host. One that no flow sent to this host is ignored."""
    number, sequence = int32s_at(payload)[0], int32s_at(payload)[1]
    if not 0 <= number < table.state[_SEEN]:
        return
    flow = table.flows[number]
    if flow["inlet"] != inlet or not 0 <= sequence < flow["sent"]:
        return
    if int64s_at(flow["received_at"])[sequence] != NEVER:
        flow["duplicates"] += 1
        return
    int64s_at(flow["received_at"])[sequence] = now_ns
    flow["received"] += 1
    flow["reordered"] += sequence < flow["highest"]
    flow["highest"] = max(flow["highest"], sequence)
