"""Frames in flight: one-way channels with delay, jitter, loss, a rate and queues, in time order.

A channel ends at a switch, whose ingress then picks the next channel. That channel's queues are the
switch's traffic manager: egress runs as the frame leaves them. Or it ends at a *sink*, for the
driver to deal with: a socket on the real clock, a modelled host on the virtual one. The last
channel is the *lobby*, where a driver can leave a frame until a time.

A generated packet has a trail, which gets each arc that it is put on, and the cause if it is lost.
`transmission` has the kernels that move frames.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.model.emulation import QueueSize
from qroute.model.network import BANDWIDTH, DELAY, JITTER, LOSS
from qroute.support.heap import Heap, new_heap
from qroute.support.jit import helper
from qroute.support.native import address_of
from qroute.support.shared_memory import Memory
from qroute.testbed.engine import abi
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.links import queueing
from qroute.testbed.links.framing import Framing
from qroute.testbed.links.queueing import QUEUE_BYTES, QUEUE_NS
from qroute.testbed.links.trails import Trails, follow, new_trails

SLOTS = 1 << 18
SINK = -1
NOT_FREE = 2**62
LINK_USE = ("busy_ns", "bytes", "packets", "dropped", "overflowed")

CHANNEL = np.dtype(
    [(name, np.float64) for name in ("delay_ns", "jitter_ns", "loss", "ns_per_byte", "queue_ns")]
    + [(name, np.float64) for name in ("busy_until_ns", "last_due_ns", "busy_ns")]
    + [(name, np.int64) for name in ("switch", "port", "cut", "cuts", "random", "capture_fd")]
    + [(name, np.int64) for name in ("bytes", "packets", "dropped", "overflowed", "last")]
    + [(name, np.int64) for name in ("scheduler", "first_queue", "queues", "backlog", "turn")]
    + [("queue_bytes", np.int64)]  # the least that its queue holds
    + [("keeps_queue", np.int64)]  # frames must wait in it, though it is FIFO and nobody looks
    + [("source", np.int64)]  # the switch that it starts at, if the fabric runs that
    + [(name, np.float64) for name in ("serving", "virtual", "virtual_at_ns")]
    # Bursty loss: the chance that a frame is lost after one that passed, after one that was lost,
    # and now. The first is 0 where losses are independent.
    + [(name, np.float64) for name in ("loss_after_pass", "loss_after_loss", "next_loss")]
    # The size that the user gave its queue, in one of three units.
    + [("limit_ns", np.float64), ("limit_bytes", np.int64), ("limit_packets", np.int64)]
    # A bandwidth trace: the address of its times or 0, their number, and when it began; then the
    # delivery opportunity in use, counted through all repeats, and the bytes that are left of it.
    + [(name, np.int64) for name in ("trace_at", "trace_length", "trace_origin_ns")]
    + [(name, np.int64) for name in ("opportunity", "opportunity_bytes")],
    align=True,
)
# A slot's words after the pipeline's. The last three describe the next frame on its channel.
(
    CHANNEL_OF,
    TRAIL_CELL,  # the address at which a generated packet's trail is recorded, or 0
    MEMO,  # the driver's own: which packet it is, or the channel that it waits for in the lobby
    ENTERED_NS,
    CUTS,
    DUE_NS,
    TIE,
    BEHIND,
) = range(abi.PACKET_SIZE, abi.PACKET_SIZE + 8)
QUEUED, SERIAL, _FRESH, _SPARE, STARVED, EPOCH_NS, ARCS, HOPS = range(8)
INSTANT_NS, AT_INSTANT = range(8, 10)  # when the last frame reached a switch, and how many did then
COPIES = 10  # how many of `Fabric.copies` are in use
SEES_QUEUES = 11  # whether the queues are watched, even if no program here does
FAILED_CAPTURE = 12  # the descriptor of the capture that could not be written, or -1
TORN_BYTES = 13  # how much of its last record was written
(  # the fields of `Framing`
    OAM_TYPE,
    OAM_STAMP_AT,
    TUNNEL_TYPE,
    IP_AT,
    OPTION_AT,
    OPTION_MASK,
    OPTION_BYTES,
    PRIORITY_AT,
    PRIORITY_SHIFT,
) = range(14, 14 + len(Framing._fields))


class Fabric(NamedTuple):
    """A *slot* holds one frame, for as long as it is in flight."""

    channels: NDArray  # (channels,): CHANNELs; `switch` is one, or SINK with the driver's `port`
    exits: NDArray  # (switches, EXITS): the channel that starts there, or -1
    code: NDArray  # (switches, 3): `Datapaths.code`
    free_ns: NDArray  # (channels,): from when a frame surely need not wait for it
    events: Heap  # a channel's first slot arrives; or, for -1 - c, channel c can send its next
    packets: NDArray  # (slots, 16): the pipeline's words, then CHANNEL_OF to BEHIND
    buffers: NDArray  # (slots, SLOT_BYTES): the frames, after their headroom
    spare: NDArray  # (slots,): a stack of the slots that have been released
    copies: NDArray  # (any,): the slots that a switch has just made, until they are forwarded
    state: NDArray  # (23,): QUEUED to PRIORITY_SHIFT
    queues: NDArray  # (queues,): QUEUEs, as each arc's `first_queue` and `queues` say
    waiting: NDArray  # (slots,): WAITINGs, for the frames in a queue
    phvs: NDArray  # (slots, words): the parsed fields of a packet that is waiting for egress
    trails: Trails
    trail_of: NDArray  # (slots,): the frame's own trail, if it has a TRAIL_CELL
    drops: NDArray  # (switches, reasons): the program's counter of dropped packets
    drops_seen: NDArray  # (switches, reasons): that after the last drop, to tell the next's reason


def new_fabric(
    arcs: int,
    channels: int,
    framing: Framing,
    drops: NDArray,
    datapaths: Datapaths | None,
    trails: Trails,
    seed: int,
    slots: int = SLOTS,
) -> Fabric:
    """The first channels are the network's `arcs`. Untouched slots use no memory."""
    channels += 1
    table = np.zeros(channels, CHANNEL)
    table["switch"], table["queue_bytes"] = SINK, QUEUE_BYTES
    table["capture_fd"] = table["last"] = -1
    table["random"] = np.random.SeedSequence(seed).generate_state(channels, np.uint64) >> 1
    state = np.zeros(OAM_TYPE + len(framing), np.int64)
    state[OAM_TYPE:] = framing
    state[ARCS] = arcs
    state[FAILED_CAPTURE] = -1
    exits, free_ns = np.full((len(drops), abi.EXITS), -1, np.int32), np.zeros(channels, np.int64)
    if datapaths:
        datapaths.watch_ports(exits, free_ns)
    phv_words = datapaths.phv_words if datapaths else abi.DEQUEUE_DEPTH + 1
    return Fabric(
        channels=table,
        exits=exits,
        code=datapaths.code if datapaths else np.zeros((1, 3), np.int64),
        free_ns=free_ns,
        events=new_heap(2 * channels + 1),
        packets=_aligned_rows(slots, BEHIND + 1),
        buffers=np.zeros((slots, abi.SLOT_BYTES), np.uint8),
        spare=np.zeros(slots, np.int64),
        copies=np.zeros(2 * abi.OUTBOX_SIZE, np.int64),
        state=state,
        queues=np.zeros(0, queueing.QUEUE),
        waiting=np.zeros(slots, queueing.WAITING),
        phvs=np.zeros((slots, phv_words), np.int64),
        trails=trails,
        trail_of=np.zeros(slots, np.int32),
        drops=drops,
        drops_seen=drops.copy(),
    )


def new_wires(sinks: Sequence[int], seed: int = 0) -> Fabric:
    """A fabric without switches or trails: a channel to each sink. Shape it, and give it queues."""
    trails = new_trails(Memory(), 0)
    fabric = new_fabric(len(sinks), len(sinks), Framing(), no_drops(2), None, trails, seed)
    fabric.channels["port"][: len(sinks)] = sinks
    return fabric


def no_drops(switches: int) -> NDArray:
    """In place of a program's counter. It is laid out alike, so one compiled kernel serves both."""
    return np.zeros((switches, 2, 2), np.int64)[..., 0]


def _aligned_rows(slots: int, words: int) -> NDArray:
    """A row for each slot, starting on a cache line. Sixteen words then take just two."""
    room = np.zeros(slots * words + 8, np.int64)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + slots * words].reshape(slots, words)


def shape(fabric: Fabric, channels: NDArray, values: NDArray, bursts: ArrayLike = 0) -> None:
    """Give channels the attributes of arcs: rows of `Network.values`, and their `loss_bursts`."""
    table, ns_per_byte = fabric.channels, 8e3 / values[:, BANDWIDTH]
    table["delay_ns"][channels] = values[:, DELAY] * 1e6
    table["jitter_ns"][channels] = values[:, JITTER] * 1e6
    table["loss"][channels] = values[:, LOSS] / 100
    table["ns_per_byte"][channels] = ns_per_byte
    default_ns = np.maximum(QUEUE_NS, table["queue_bytes"][channels] * ns_per_byte)
    limit_ns = table["limit_ns"][channels]
    table["queue_ns"][channels] = np.where(limit_ns > 0, limit_ns, default_ns)
    _shape_bursts(table, channels, np.asarray(bursts))


def _shape_bursts(table: NDArray, channels: NDArray, bursts: NDArray) -> None:
    """Gilbert's chain: it loses all in its bad state, where it stays for `bursts` frames on
    average, and spends the share `loss` of all frames there."""
    loss = table["loss"][channels]
    is_bursty = (bursts > 0) & (loss > 0) & (loss < 1)
    odds = np.divide(loss, 1 - loss, out=np.zeros(len(loss)), where=is_bursty)
    mean_run = np.maximum(np.maximum(bursts, odds), 1)  # shorter runs could not lose so many
    after_pass, after_loss = odds / mean_run, 1 - 1 / mean_run
    is_new = table["loss_after_pass"][channels] != after_pass
    table["next_loss"][channels[is_new]] = loss[is_new]  # a chain starts in its steady state
    table["loss_after_pass"][channels] = after_pass
    table["loss_after_loss"][channels] = after_loss


def limit_queue(fabric: Fabric, index: int, size: QueueSize) -> None:
    """Give a channel's queues a size of their own, before it is shaped."""
    channel = fabric.channels[index]
    channel["limit_ns"] = size.ms * 1e6
    channel["limit_bytes"] = size.bytes
    channel["limit_packets"] = size.packets
    channel["keeps_queue"] = not size.ms


def follow_trace(fabric: Fabric, channels: NDArray, times_ms: NDArray, now_ns: int) -> None:
    """From now on, channels with a rate send only at these delivery opportunities, over and over.

    The caller must keep `times_ms`, an array of int64.
    """
    table = fabric.channels
    table["trace_at"][channels] = times_ms.ctypes.data
    table["trace_length"][channels] = len(times_ms)
    table["trace_origin_ns"][channels] = now_ns
    table["opportunity"][channels] = 0
    table["opportunity_bytes"][channels] = queueing.OPPORTUNITY_BYTES
    table["keeps_queue"][channels] = True


def with_queues(
    fabric: Fabric,
    by_priority: bool,
    scheduler: str,
    reserved: Sequence[queueing.Reserved],
    weights: Sequence[float] = (),
) -> Fabric:
    """Give queues to the arcs, as `lay_out_queues` does, and to any other channel with a rate."""
    has_queues = fabric.channels["ns_per_byte"] > 0
    has_queues[: fabric.state[ARCS]] = True
    links = fabric.channels[has_queues]
    overhead_bytes = Framing(*fabric.state[OAM_TYPE:].tolist()).overhead_bytes
    queues = queueing.lay_out_queues(
        links, by_priority, scheduler, reserved, overhead_bytes, weights
    )
    fabric.channels[has_queues] = links
    return fabric._replace(queues=queues)


def slots_in_use(fabric: Fabric) -> NDArray:
    """Those of all frames in flight."""
    return np.setdiff1d(np.arange(fabric.state[_FRESH]), fabric.spare[: fabric.state[_SPARE]], True)


def cut(fabric: Fabric, channels: NDArray, severed: bool) -> None:
    """A cut channel carries nothing, and what was on it is lost."""
    fabric.channels["cut"][channels] = severed
    fabric.channels["cuts"][channels] += severed


@helper
def allocate(fabric: Fabric) -> int:
    """A slot with an empty frame, or -1 if all are in flight."""
    state = fabric.state
    if state[_SPARE]:
        state[_SPARE] -= 1
        slot = fabric.spare[state[_SPARE]]
    elif state[_FRESH] < len(fabric.spare):
        slot = state[_FRESH]
        state[_FRESH] = state[_FRESH] + 1
        fabric.packets[slot, abi.BUFFER] = address_of(fabric.buffers) + slot * abi.SLOT_BYTES
        fabric.packets[slot, abi.PHV] = address_of(fabric.phvs[slot])
    else:
        state[STARVED] += 1
        return -1
    fabric.packets[slot, abi.START] = abi.HEADROOM
    fabric.packets[slot, TRAIL_CELL] = 0
    return slot


@helper
def in_flight_at_most(fabric: Fabric) -> int:
    """The most frames that have been in flight at once."""
    return fabric.state[_FRESH]


@helper
def release(fabric: Fabric, slot: int) -> None:
    """A slot's frame has left the fabric."""
    fabric.spare[fabric.state[_SPARE]] = slot
    fabric.state[_SPARE] += 1


@helper
def extend_trail(fabric: Fabric, slot: int, step: int) -> None:
    """Note a step of a slot's frame, if that is a generated packet."""
    cell = fabric.packets[slot, TRAIL_CELL]
    if cell:
        fabric.trail_of[slot] = follow(fabric.trails, cell, fabric.trail_of[slot], step)


@helper
def frame_at(fabric: Fabric, slot: int) -> int:
    """The address of a slot's frame."""
    return fabric.packets[slot, abi.BUFFER] + fabric.packets[slot, abi.START]
