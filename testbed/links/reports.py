"""What the links and a switch outside the fabric tell each other, in frames of their own.

- A *queue report* gives the switch the state of the queues at one of its ports.
- A *time report* gives it the run's time. One goes before each frame, by the same port.
- A *priority mark* is a header that the switch puts before a frame, to name its queue.

`netns.bmv2.rewriting` gives a program its side of each.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64, kernel
from qroute.support.native import MSG_DONTWAIT, MSG_NOSIGNAL, bytes_at, scratch, send
from qroute.testbed.engine.abi import CLASSIFIED, LENGTH, PRIORITY, STAGE, START
from qroute.testbed.links.fabric import Fabric, frame_at
from qroute.testbed.links.queueing import PRIORITIES, bytes_ahead

# A queue report is the port, and then for each priority the packets in its queue, and the time at
# which one more would leave. Each field is a big-endian word.
WORD_BYTES = 8
_QUEUE_REPORT_WORDS = 1 + 2 * PRIORITIES
# The other two begin like a frame to a local MAC address, with the EtherType for experiments.
# That takes two words. A time report has one more; a mark has the priority in its last byte.
TIME_MAGIC, MARK_MAGIC = int.from_bytes(b"\x02qr-time"), int.from_bytes(b"\x02qr-prio")
SECOND_WORD = 0x88B5 << 16
TIME_REPORT_BYTES, MARK_BYTES = 3 * WORD_BYTES, 2 * WORD_BYTES
# By channel: the socket for its queue reports, or -1; the port at which it starts; the last depth
# sent; and whether the switch at its end takes time reports.
REPORTER = np.dtype([(name, np.int64) for name in ("fd", "port", "depth", "tells_time")])


@helper
def report_queue(fabric: Fabric, reporters: NDArray, index: int) -> None:
    """Send a report if the depth of a channel's queues has changed, and its switch takes them."""
    reporter = reporters[index]
    channel = fabric.channels[index]
    if reporter["fd"] >= 0 and reporter["depth"] != channel["backlog"]:
        reporter["depth"] = channel["backlog"]
        first = channel["first_queue"]
        _send_queue_report(reporter, channel, fabric.queues[first : first + channel["queues"]])


@kernel
def _send_queue_report(reporter: np.void, channel: np.void, queues: NDArray) -> None:
    frame = scratch(_QUEUE_REPORT_WORDS)
    _put_word(frame, 0, reporter["port"])
    for priority in range(PRIORITIES):
        i = min(priority, len(queues) - 1)  # under FIFO, all share one
        wait_ns = bytes_ahead(channel, queues, i) * channel["ns_per_byte"]
        _put_word(frame, 1 + 2 * priority, queues[i]["packets"])
        _put_word(frame, 2 + 2 * priority, int64((channel["busy_until_ns"] + wait_ns) / 1000))
    send(reporter["fd"], frame, _QUEUE_REPORT_WORDS * WORD_BYTES, MSG_DONTWAIT)


@kernel
def report_time(fd: int, now_ns: int) -> None:
    """Send a time report by a socket."""
    frame = scratch(3)
    _put_word(frame, 0, TIME_MAGIC)
    _put_word(frame, 1, SECOND_WORD)
    _put_word(frame, 2, now_ns // 1000)
    send(fd, frame, TIME_REPORT_BYTES, MSG_DONTWAIT | MSG_NOSIGNAL)


def time_report(now_ns: int) -> bytes:
    """The frame that `report_time` sends."""
    return b"".join(word.to_bytes(WORD_BYTES) for word in (TIME_MAGIC, SECOND_WORD, now_ns // 1000))


@helper
def take_mark(fabric: Fabric, slot: int) -> None:
    """If a frame has a priority mark, take that off, and leave the frame `CLASSIFIED`."""
    packet = fabric.packets[slot]
    frame = bytes_at(frame_at(fabric, slot))
    if packet[LENGTH] < MARK_BYTES:
        return
    for i in range(WORD_BYTES):
        if frame[i] != _byte_of(MARK_MAGIC, i):
            return
    fabric.phvs[slot, PRIORITY] = frame[MARK_BYTES - 1] % PRIORITIES
    packet[STAGE] = CLASSIFIED
    packet[START] += MARK_BYTES
    packet[LENGTH] -= MARK_BYTES


@helper
def _byte_of(word: int, i: int) -> int:
    return word >> 8 * (WORD_BYTES - 1 - i) & 0xFF


@helper
def _put_word(frame: int, place: int, value: int) -> None:
    for i in range(WORD_BYTES):
        bytes_at(frame)[place * WORD_BYTES + i] = _byte_of(value, i)
