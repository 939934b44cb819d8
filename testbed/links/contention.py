"""Which packet a full queue loses, when several generated flows share it.

Generators and links keep perfect time. So a constant flow can be the first to find each free
place for a whole run, and lose nothing, while the flow that comes just after it loses all. Floyd
and Jacobson describe this in "On Traffic Phase Effects in Packet-Switched Gateways". Real senders
do not keep their order so well.

Here the packet that finds the queue full draws lots with the *contenders*, which joined it last.
The queue keeps its size and its order, and the senders keep their exact times. A flow that is
alone in the queue, and a real program, meet plain drop-tail.

Those behind a loser move up, so more contenders would be fairer but would shorten the wait more.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper
from qroute.testbed.links.queueing import NOT_GENERATED, fits

NOBODY = -1
_LEAST_CONTENDERS, _MOST_CONTENDERS = 8, 256
# A packet takes part in so many draws. Under a light overload they reach far into the queue, to
# the flows whose packets never come at the moment at which it is fullest.
_DRAWS = 8


@helper
def count_contenders(queue: np.void, waiting: NDArray, newcomer: int) -> int:
    """How many at a queue's tail draw lots with a slot: none, unless one is of another flow."""
    flow = waiting[newcomer]["flow"]
    if flow == NOT_GENERATED:
        return 0
    count = 0
    has_rival = False
    slot = queue["last"]
    while count < min(queue["packets"], _MOST_CONTENDERS):
        queued = waiting[slot]
        if count >= _LEAST_CONTENDERS and queue["overflows"] - queued["overflows"] >= _DRAWS:
            break
        has_rival |= queued["flow"] != flow and queued["flow"] != NOT_GENERATED
        count += 1
        slot = queued["previous"]
    return count if has_rival else 0


@helper
def _weight(
    channel: np.void, queues: NDArray, i: int, queued: np.void, length: int, now_ns: float
) -> float:
    """A queued packet's chance of being lost, where that of a newcomer of `length` bytes is 1.

    A queue that counts bytes or time seldom refuses a small frame among large ones, whatever their
    order. So there, frames contend the less the more their lengths differ.
    """
    if queued["flow"] == NOT_GENERATED:
        return 0.0
    if channel["limit_packets"] or queued["length"] == length:
        return 1.0
    if not fits(channel, queues, i, length - queued["length"], now_ns):
        return 0.0  # its leaving would not make room
    likeness = min(queued["length"], length) / max(queued["length"], length)
    return likeness * likeness


@helper
def draw_loser(
    channel: np.void,
    queues: NDArray,
    i: int,
    waiting: NDArray,
    contenders: int,
    length: int,
    now_ns: float,
    draw: float,
) -> int:
    """The slot that leaves the i-th queue to a newcomer, or NOBODY. `draw` is from 0 to 1."""
    total = 1.0
    slot = queues[i]["last"]
    for _ in range(contenders):
        total += _weight(channel, queues, i, waiting[slot], length, now_ns)
        slot = waiting[slot]["previous"]
    left = draw * total
    slot = queues[i]["last"]
    for _ in range(contenders):
        left -= _weight(channel, queues, i, waiting[slot], length, now_ns)
        if left < 0:
            return slot
        slot = waiting[slot]["previous"]
    return NOBODY
