"""The flows of a run, as kernels send and receive them on either clock.

A packet ends with a *tag* of eight bytes, which names its flow and its number in that flow. No
header that a switch adds can move it from there. Times stay in memory.
"""

import struct
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.hosts import Attachment
from qroute.support.errors import InputError
from qroute.support.heap import Heap, drop_first, new_heap, push
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import bytes_at, int32s_at, int64s_at
from qroute.support.shared_memory import Memory

MAX_FLOWS = 100_000
TAG_BYTES = 8
NEVER = -1
LONGEST_RECEIVED = 1518  # of the frames that a host's interface takes
_IP_AT, _UDP_AT = 14, 34  # in a flow's frame, as it is sent
_TAG_MASK = 0x51524F5554450000  # so that zeros, or a count, in other traffic are no tag

_FLOW = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("sent_at", "received_at", "trail_at", "lag_at", "frame_at"),  # offsets in `Memory`
            *("length", "packets", "src", "dst", "router", "dst_mac", "stop_ns"),
            *("sent", "received", "duplicates"),
        )
    ]
)
_ADDED, _SEEN, _QUEUED = range(3)


class FlowTable(NamedTuple):
    """All flows of a run."""

    flows: (
        NDArray  # (MAX_FLOWS,): `_FLOW`s; `src` and `dst` are hosts, and `router` is that of `src`
    )
    due: Heap  # the flows, by the time of their next packet
    state: NDArray  # (3,): how many flows have been _ADDED and _SEEN, and are _QUEUED
    base: int  # of the `Memory`


@dataclass(frozen=True)
class Record:
    """What happened to each packet of one flow. Kernels write to these arrays."""

    number: int  # of its row in the table
    row: NDArray
    sent_ns: NDArray  # the schedule, which the run clock waits for
    received_ns: NDArray
    trail: NDArray  # the way that it has gone, as a node of `Trails`; ~node once it has arrived
    lag_us: NDArray  # what switches took that they might not on a quiet machine
    frame: NDArray

    def stop(self, at_ns: int) -> None:
        """Send nothing from this time on."""
        self.row["stop_ns"] = min(at_ns, self.count("stop_ns"))

    def count(self, name: str) -> int:
        """One of the flow's numbers, such as `sent`."""
        return int(self.row[name][0])


class Traffic:
    """Keeps every flow's arrays alive for as long as kernels may use them."""

    def __init__(self, memory: Memory) -> None:
        flows, state = memory.zeros(MAX_FLOWS, _FLOW), memory.zeros(3, np.int64)
        self.table = FlowTable(flows, new_heap(MAX_FLOWS + 1), state, memory.base)
        self._memory = memory
        self._records: list[Record] = []
        self._adding = threading.Lock()

    def add(
        self,
        frame: bytes,
        schedule_ns: NDArray,
        src: Attachment,
        dst: Attachment,
        may_be_mangled: bool = False,
    ) -> Record:
        """Have a frame sent at each of these times. See `is_taken` for one that may be mangled."""
        with self._adding:
            number, memory, packets = len(self._records), self._memory, len(schedule_ns)
            if number >= MAX_FLOWS:
                raise InputError(f"too many flows; the limit is {MAX_FLOWS:,}")
            arrays = [memory.zeros(packets, t) for t in (np.int64, np.int64, np.int32, np.int32)]
            arrays.append(memory.zeros(len(frame), np.uint8))
            record = Record(number, self.table.flows[number : number + 1], *arrays)
            record.sent_ns[:] = schedule_ns
            record.received_ns[:] = NEVER
            record.trail[:] = src.router
            record.frame[:] = np.frombuffer(frame, np.uint8)
            dst_mac = dst.mac if may_be_mangled else 0
            given = len(frame), packets, src.number, dst.number, src.router, dst_mac, 2**62
            record.row[0] = (*map(memory.offset, arrays), *given, 0, 0, 0)
            self._records.append(record)
            self.table.state[_ADDED] += 1
            return record


def udp_frame(
    src: Attachment,
    dst: Attachment,
    next_hop_mac: int,
    dscp: int,
    size: int,
    ports: tuple[int, int] = (0, 0),
) -> bytes:
    """An IP packet of `size` bytes. It has no UDP checksum, so its payload can be rewritten."""
    ethernet = next_hop_mac.to_bytes(6) + src.mac.to_bytes(6) + b"\x08\x00"
    ip = struct.pack(">BBHHHBBH", 0x45, dscp << 2, size, 1, 0x4000, 64, 17, 0)
    ip += src.ip.packed + dst.ip.packed
    checksum = -sum(struct.unpack(">10H", ip)) % 0xFFFF
    udp = struct.pack(">HHHH", *ports, size - 20, 0)
    return ethernet + ip[:10] + checksum.to_bytes(2) + ip[12:] + udp + bytes(size - 28)


@helper
def _queue(table: FlowTable, number: int) -> None:
    flow = table.flows[number]
    if flow["sent"] < flow["packets"]:
        due_ns = float(int64s_at(table.base + flow["sent_at"])[flow["sent"]])
        table.state[_QUEUED] = push(table.due, table.state[_QUEUED], due_ns, float(number), number)


@helper
def next_send_ns(table: FlowTable) -> float:
    """When the next packet of any flow is due."""
    state = table.state
    while state[_SEEN] < state[_ADDED]:
        _queue(table, state[_SEEN])
        state[_SEEN] += 1
    while state[_QUEUED] and table.due.key[0] >= table.flows[table.due.item[0]]["stop_ns"]:
        state[_QUEUED] = drop_first(table.due, state[_QUEUED])
    return table.due.key[0] if state[_QUEUED] else np.inf


@helper
def take_next(table: FlowTable) -> int:
    """Tag the frame that is due, note it as sent, and return the packet, as `packet_in` does."""
    number = table.due.item[0]
    table.state[_QUEUED] = drop_first(table.due, table.state[_QUEUED])
    flow = table.flows[number]
    packet = number << 32 | flow["sent"]
    int64s_at(table.base + flow["frame_at"] + flow["length"] - TAG_BYTES)[0] = packet ^ _TAG_MASK
    flow["sent"] += 1
    _queue(table, number)
    return packet


@helper
def flow_of(table: FlowTable, packet: int) -> np.void:
    """The row of a packet's flow."""
    return table.flows[packet >> 32]


@helper
def _number_of(packet: int) -> int:
    return packet & 0xFFFFFFFF


@helper
def packet_in(table: FlowTable, data: int, length: int) -> int:
    """Which generated packet these bytes end with: its flow and its number in one; or -1."""
    if length < TAG_BYTES:
        return -1
    packet = int64s_at(data + length - TAG_BYTES)[0] ^ _TAG_MASK
    if not 0 <= packet >> 32 < table.state[_SEEN]:
        return -1
    return packet if _number_of(packet) < flow_of(table, packet)["sent"] else -1


@kernel
def trail_cell(table: FlowTable, packet: int) -> int:
    """The address of a packet's element of `Record.trail`."""
    return table.base + flow_of(table, packet)["trail_at"] + 4 * _number_of(packet)


@helper
def note_lag(table: FlowTable, packet: int, lag_ns: int) -> None:
    """A switch kept a packet this much longer than is ordinary."""
    int32s_at(table.base + flow_of(table, packet)["lag_at"])[_number_of(packet)] += lag_ns // 1000


@helper
def _number_at(address: int, size: int) -> int:
    number = 0
    for i in range(size):
        number = number << 8 | int64(bytes_at(address)[i])
    return number


@kernel
def datagram_end(frame: int, length: int, sent: int, mac: int) -> int:
    """Where a frame's UDP payload ends, if Linux would hand it to the socket that `sent` was for.

    Otherwise 0. `sent` is the address of the frame that was sent, and `mac` that of the host.
    """
    if not _UDP_AT + 8 <= length <= LONGEST_RECEIVED:
        return 0
    is_for_host = _number_at(frame, 6) == mac or bytes_at(frame)[0] & 1 != 0
    ip = frame + _IP_AT
    version, header_words = divmod(_number_at(ip, 1), 16)
    if not is_for_host or _number_at(ip - 2, 2) != 0x0800 or version != 4 or header_words < 5:
        return 0
    udp = ip + 4 * header_words
    end = ip + _number_at(ip + 2, 2)
    if not udp + 8 <= end <= frame + length:
        return 0
    checksum = 0
    for i in range(2 * header_words):
        checksum += _number_at(ip + 2 * i, 2)
    is_fragment = _number_at(ip + 6, 2) & 0x3FFF != 0
    if checksum % 0xFFFF or is_fragment or bytes_at(ip)[9] != 17:
        return 0
    has_address = _number_at(ip + 16, 4) == _number_at(sent + _IP_AT + 16, 4)
    has_port = _number_at(udp + 2, 2) == _number_at(sent + _UDP_AT + 2, 2)
    udp_end = udp + _number_at(udp + 4, 2)
    return udp_end - frame if has_address and has_port and udp + 8 <= udp_end <= end else 0


@helper
def is_taken(table: FlowTable, host: int, packet: int, frame: int, length: int) -> bool:
    """Whether a packet is meant for a host and, if it may be mangled, whether that can use it."""
    flow = flow_of(table, packet)
    if flow["dst"] != host or not flow["dst_mac"]:
        return flow["dst"] == host
    end = datagram_end(frame, length, table.base + flow["frame_at"], flow["dst_mac"])
    return packet_in(table, frame, end) == packet


@helper
def note_arrival(table: FlowTable, packet: int, trail: int, now_ns: int) -> None:
    """A packet has reached its host. Of several copies, the first one's trail counts."""
    flow = flow_of(table, packet)
    received_ns = int64s_at(table.base + flow["received_at"])
    if received_ns[_number_of(packet)] == NEVER:
        received_ns[_number_of(packet)] = now_ns
        int32s_at(trail_cell(table, packet))[0] = ~trail
        flow["received"] += 1
    else:
        flow["duplicates"] += 1
