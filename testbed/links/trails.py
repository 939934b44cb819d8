"""The ways that packets have gone, as a tree that they grow themselves.

A *trail* is a node of the tree. Trail r is "started at router r". Any other is its parent and one
more step: an arc that the packet was put on, or the cause of its loss. A host's
link is a step only before a loss on it. Packets that go the same
way share their trails, so a packet's whole story is one number.

Each copy of a packet has a trail of its own, and the packet's record has one of them: that of the
first copy to arrive, or else of the first that a link lost, or else of the last to be lost.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, kernel
from qroute.support.native import int32s_at
from qroute.support.shared_memory import Memory

CAPACITY = 1 << 22
_NODE = np.dtype([(name, np.int32) for name in ("parent", "step", "first_child", "sibling")])

# A step below zero is a loss. The first three happen on the packet's last link, and the others at
# the router where it was. From `BY_PROGRAM` down, the steps are the P4 program's own reasons.
LINK_DOWN, LINK_LOSS, QUEUE_FULL = -1, -2, -3
OVERRUN, MISDELIVERED, NO_PROGRAM, UNEXPLAINED, LOOP, TO_CONTROLLER, BY_PROGRAM = range(-4, -11, -1)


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
def _extended(trails: Trails, trail: int, step: int) -> int:
    child = trails.nodes[trail]["first_child"]
    while child and trails.nodes[child]["step"] != step:
        child = trails.nodes[child]["sibling"]
    if not child:
        if trails.used[0] == CAPACITY:
            return trail
        child = trails.used[0]
        trails.used[0] += 1
        node = trails.nodes[child]
        node["parent"] = trail
        node["step"] = step
        node["sibling"] = trails.nodes[trail]["first_child"]
        trails.nodes[trail]["first_child"] = child
    return child


@helper
def _outranks_a_loss(trails: Trails, recorded: int) -> bool:
    has_arrived = recorded < 0
    return has_arrived or QUEUE_FULL <= trails.nodes[recorded]["step"] <= LINK_DOWN


@helper
def follow(trails: Trails, cell: int, trail: int, step: int) -> int:
    """Add a step to a frame's trail, and return the new trail. `cell` is its packet's record."""
    extended = _extended(trails, trail, step)
    recorded = int32s_at(cell)[0]
    if recorded == trail or (step < 0 and not _outranks_a_loss(trails, recorded)):
        int32s_at(cell)[0] = extended
    return extended


@kernel
def note_loss(trails: Trails, cell: int, trail: int, cause: int) -> None:
    """`follow`, for Python to call."""
    follow(trails, cell, trail, cause)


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
