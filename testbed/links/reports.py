"""Tells a switch outside the fabric how long the queue at each of its ports is."""

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64
from qroute.support.native import MSG_DONTWAIT, bytes_at, scratch, send
from qroute.testbed.links.fabric import Fabric

# A report is a frame with these fields. The padding makes it as long as Linux wants a frame to be.
REPORT_BITS = {"port": 32, "depth": 32, "wait_us": 32, "padding": 32}
_REPORT_BYTES = 16
# By channel: the socket for its reports, or -1; the port at which it starts; the last depth sent.
REPORTER = np.dtype([(name, np.int64) for name in ("fd", "port", "depth")])


@helper
def report_queue(fabric: Fabric, reporters: NDArray, index: int) -> None:
    """Send a report if the depth of a channel's queue has changed, and its switch takes them."""
    reporter = reporters[index]
    channel = fabric.channels[index]
    if reporter["fd"] < 0 or reporter["depth"] == channel["backlog"]:
        return
    reporter["depth"] = channel["backlog"]
    queued_bytes = 0
    for i in range(channel["first_queue"], channel["first_queue"] + channel["queues"]):
        queued_bytes += fabric.queues[i]["bytes"]
    frame = scratch(2)
    _put_word(frame, reporter["port"])
    _put_word(frame + 4, reporter["depth"])
    _put_word(frame + 8, int64(queued_bytes * channel["ns_per_byte"] / 1000))
    send(reporter["fd"], frame, _REPORT_BYTES, MSG_DONTWAIT)


@helper
def _put_word(address: int, value: int) -> None:
    for i in range(4):
        bytes_at(address)[i] = value >> 24 - 8 * i & 0xFF
