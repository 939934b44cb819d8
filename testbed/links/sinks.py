"""Keeps the frames that reach a sink, for a controller or a packet test to fetch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.errors import InputError
from qroute.support.jit import helper
from qroute.support.native import address_of, memcpy
from qroute.traffic.flows import LONGEST_RECEIVED

HOST_FRAME_BYTES = 1514  # the most that a host sends
_TAP_FRAMES = 1 << 15


class Mail(NamedTuple):
    """Frames, in the order of their arrival."""

    frames: NDArray  # (room, bytes): how each starts
    labels: NDArray  # (room, 3): the sink, the length and the time
    filled: NDArray  # (1,): how many have come, even if there was no room for them
    is_open: NDArray  # (1,): whether it takes any


def new_mail(room: int, frame_bytes: int, is_open: bool = True) -> Mail:
    """Empty. What is never filled uses no memory."""
    frames, labels = np.zeros((room, frame_bytes), np.uint8), np.zeros((room, 3), np.int64)
    return Mail(frames, labels, np.zeros(1, np.int64), np.array([is_open], np.int64))


def new_tap() -> Mail:
    """For what reaches hosts during a packet test. It is closed."""
    return new_mail(_TAP_FRAMES, LONGEST_RECEIVED, is_open=False)


def take_from_tap(tap: Mail) -> list[tuple[int, int, bytes]]:
    """Empty it. Each frame comes with its host and its time."""
    count, tap.filled[0] = int(tap.filled[0]), 0
    if count > len(tap.labels):
        raise InputError(
            f"{count:,} frames reached hosts between two assertions; the limit is {_TAP_FRAMES:,}"
        )
    return [
        (host, time_ns, tap.frames[i, :length].tobytes())
        for i, (host, length, time_ns) in enumerate(tap.labels[:count].tolist())
    ]


@helper
def post(mail: Mail, sink: int, frame: int, length: int, now_ns: int) -> None:
    """Keep a frame, unless the mail is closed or full."""
    if not mail.is_open[0]:
        return
    i = mail.filled[0]
    mail.filled[0] += 1
    if i < len(mail.labels):
        memcpy(address_of(mail.frames[i]), frame, min(length, mail.frames.shape[1]))
        mail.labels[i, 0] = sink
        mail.labels[i, 1] = length
        mail.labels[i, 2] = now_ns
