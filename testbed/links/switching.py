"""Runs a switch's program on a frame, and takes over the copies that it makes."""

from qroute.support.jit import helper, kernel
from qroute.support.native import address_of, call, int64s_at, memcpy
from qroute.testbed.engine import abi, datapaths
from qroute.testbed.links.fabric import (
    COPIES,
    MEMO,
    TRAIL_CELL,
    Fabric,
    allocate,
    frame_at,
    release,
)
from qroute.testbed.links.losses import lose
from qroute.testbed.links.trails import BY_PROGRAM


@helper
def run_program(fabric: Fabric, slot: int, now_ns: int) -> int:
    """The egress port. Below zero, the program has not kept the packet, and its slot is gone."""
    packet = fabric.packets[slot]
    packet[abi.NOW_NS] = now_ns
    code = fabric.code[packet[abi.SWITCH]]
    outbox = int64s_at(code[datapaths.CONTEXT])
    first = outbox[abi.OUTBOX_USED]
    port = call(code[datapaths.FUNCTION], code[datapaths.CONTEXT], address_of(packet))
    if outbox[abi.OUTBOX_USED] > first:
        _take_copies(fabric, slot, code[datapaths.CONTEXT], first)
    if port == abi.REPLACED:
        release(fabric, slot)
    elif port < 0:
        lose(fabric, slot, BY_PROGRAM - _drop_reason(fabric, packet[abi.SWITCH]))
    return port


@kernel
def _take_copies(fabric: Fabric, parent: int, context_at: int, first: int) -> None:
    """Give slots to what a packet has put into the outbox. They wait in `fabric.copies`."""
    context = int64s_at(context_at)
    for i in range(first, context[abi.OUTBOX_USED]):
        record = int64s_at(context[abi.OUTBOX_AT] + i * context[abi.RECORD_BYTES])
        slot = allocate(fabric)
        if slot < 0:
            return
        packet = fabric.packets[slot]
        for word in (abi.SWITCH, abi.PORT, abi.NOW_NS, abi.START, abi.LENGTH, abi.STAGE):
            packet[word] = record[word]
        memcpy(frame_at(fabric, slot), record[abi.BUFFER] + record[abi.START], record[abi.LENGTH])
        if record[abi.STAGE] != abi.DIGEST:
            memcpy(packet[abi.PHV], record[abi.PHV], record[abi.BUFFER] - record[abi.PHV])
            packet[TRAIL_CELL] = fabric.packets[parent, TRAIL_CELL]
            packet[MEMO] = fabric.packets[parent, MEMO]
            fabric.trail_of[slot] = fabric.trail_of[parent]
        _put_off(fabric, slot)


@helper
def _put_off(fabric: Fabric, slot: int) -> None:
    fabric.copies[fabric.state[COPIES]] = slot
    fabric.state[COPIES] += 1


@helper
def _drop_reason(fabric: Fabric, switch: int) -> int:
    """The cell of the program's counter that the last drop raised; 0 if it raised none."""
    found = 0
    for reason in range(fabric.drops.shape[1]):
        if fabric.drops[switch, reason] > fabric.drops_seen[switch, reason]:
            found = reason
        fabric.drops_seen[switch, reason] = fabric.drops[switch, reason]
    return found
