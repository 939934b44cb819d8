"""The ways that packets have gone, as a tree that they grow themselves.

A *trail* is a node of the tree. Trail r is "started at router r". Any other is its parent and one
more step: an arc that the packet was put on, or the cause of its loss. Packets that go the same
way share their trails, so a packet's whole story is one number.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, kernel
from qroute.support.native import int32s_at
from qroute.support.shared_memory import Memory

CAPACITY = 1 << 22
_NODE = np.dtype([(name, np.int32) for name in ("parent", "step", "first_child", "sibling")])

# A step below zero is a loss. The first three happen on the packet's last arc, and the others at
# the router where it was. From `BY_PROGRAM` down, the steps are the P4 program's own reasons.
LINK_DOWN, LINK_LOSS, QUEUE_FULL = -1, -2, -3
OVERRUN, MISDELIVERED, NO_PROGRAM, UNEXPLAINED, LOOP, BY_PROGRAM = range(-4, -10, -1)


class Trails(NamedTuple):
    """The tree."""

    nodes: NDArray  # (CAPACITY,): `_NODE`s
    used: NDArray  # (1,): how many there are


def new_trails(memory: Memory, routers: int) -> Trails:
    """A tree in which no packet has left its first router."""
    trails = Trails(memory.zeros(CAPACITY, _NODE), memory.zeros(1, np.int64))
    trails.used[0] = routers
    return trails


@helper
def follow(trails: Trails, cell: int, step: int) -> None:
    """Add a step to the trail at the address `cell`. A frame that nobody follows has 0 for that."""
    if not cell:
        return
    trail = int32s_at(cell)[0]
    child = trails.nodes[trail]["first_child"]
    while child and trails.nodes[child]["step"] != step:
        child = trails.nodes[child]["sibling"]
    if not child:
        if trails.used[0] == CAPACITY:
            return
        child = trails.used[0]
        trails.used[0] += 1
        node = trails.nodes[child]
        node["parent"] = trail
        node["step"] = step
        node["sibling"] = trails.nodes[trail]["first_child"]
        trails.nodes[trail]["first_child"] = child
    int32s_at(cell)[0] = child


@kernel
def note_loss(trails: Trails, cell: int, cause: int) -> None:
    """`follow`, for Python to call."""
    follow(trails, cell, cause)


def is_lost(trails: Trails, trail: NDArray) -> NDArray:
    """Which of these trails end in a loss."""
    return trails.nodes["step"][trail] < 0


def steps_of(trails: Trails, trail: int, routers: int) -> tuple[int, list[int]]:
    """The router at which a trail starts, and its steps from there."""
    steps = []
    while trail >= routers:
        trail, step, *_ = trails.nodes[trail].tolist()
        steps.append(step)
    return trail, steps[::-1]
