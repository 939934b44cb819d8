"""Many frames in one system call: the arguments of `recvmmsg` and `sendmmsg`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper
from qroute.support.native import (
    MSG_DONTWAIT,
    MSG_NOSIGNAL,
    MSG_TRUNC,
    address_of,
    receive_many,
    send_many,
)

BATCH = 32
ROOM_BYTES = 65_536 + 192  # a frame that is still to be segmented, with its headers
_MMSGHDR = np.dtype(
    [(name, np.int64) for name in ("name", "name_bytes", "iov", "iovs", "control", "control_bytes")]
    + [("flags", np.int64), ("length", np.int32), ("unused", np.int32)]
)
# What an `mmsghdr` points to: an `iovec`, and a `sockaddr`.
_SENDER_AT, _SENDER_BYTES = 16, 32
_PARTS = np.dtype(
    [("data", np.int64), ("data_bytes", np.int64), ("sender", np.uint8, _SENDER_BYTES)]
)


class Batch(NamedTuple):
    """Messages that have been received, or are to be sent."""

    headers: NDArray  # (BATCH,): `_MMSGHDR`s
    parts: NDArray  # (BATCH,): `_PARTS`
    rooms: NDArray  # (BATCH, bytes): for what is received


def new_batch(room_bytes: int) -> Batch:
    """With no room, it is for sending."""
    headers, parts = np.zeros(BATCH, _MMSGHDR), np.zeros(BATCH, _PARTS)
    rooms = np.zeros((BATCH, room_bytes), np.uint8)
    parts_at = parts.ctypes.data + _PARTS.itemsize * np.arange(BATCH)
    headers["iov"], headers["iovs"] = parts_at, 1
    if room_bytes:
        headers["name"] = parts_at + _SENDER_AT
        parts["data"] = rooms.ctypes.data + room_bytes * np.arange(BATCH)
        parts["data_bytes"] = room_bytes
    return Batch(headers, parts, rooms)


@helper
def receive_batch(batch: Batch, fd: int, most: int) -> int:
    """Returns how many messages have come. Each header has its whole `length`, even if cut."""
    for header in batch.headers[:most]:
        header["name_bytes"] = _SENDER_BYTES
    return max(receive_many(fd, address_of(batch.headers), most, MSG_DONTWAIT | MSG_TRUNC, 0), 0)


@helper
def send_batch(batch: Batch, fd: int, count: int) -> None:
    """Send the first messages, without waiting. One that the kernel refuses gets the `length` 0."""
    done = 0
    while done < count:
        first = address_of(batch.headers[done:])
        sent = send_many(fd, first, count - done, MSG_DONTWAIT | MSG_NOSIGNAL)
        if sent <= 0:
            batch.headers[done]["length"] = 0
        done += max(sent, 1)
