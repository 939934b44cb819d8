"""The distinct masks among a ternary table's entries, as one linked list for each switch.

A lookup hashes its key once under each of them. Srinivasan, Suri and Varghese call that tuple
space search, in "Packet Classification using Tuple Space Search".

The lists share one array. Its first rows are their heads, one for each switch. The row after
those is the head of the free rows, and its `ENTRIES` is the first row that was never used.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper

# A row: its successor or 0, how many entries have the mask, and then the mask's columns.
NEXT, ENTRIES, FIRST_COLUMN = range(3)


class Masks(NamedTuple):
    """The lists of one table."""

    rows: NDArray  # (rows, 2 + columns of a mask)
    free: int  # the head of the free rows


def new_masks(switches: int, columns: int, capacity: int) -> Masks:
    """With room for `capacity` masks in all."""
    rows = np.zeros((switches + 1 + capacity, FIRST_COLUMN + columns), np.int64)
    rows[switches, ENTRIES] = switches + 1
    return Masks(rows, switches)


def with_room(masks: Masks, more: int) -> Masks:
    """The same lists, moved if there is no room for so many more masks."""
    used = masks.rows[masks.free, ENTRIES]
    if used + more <= len(masks.rows):
        return masks
    rows = np.zeros((2 * used + more, masks.rows.shape[1]), np.int64)
    rows[:used] = masks.rows[:used]
    return Masks(rows, masks.free)


@helper
def _predecessor(rows: NDArray, switch: int, entry: NDArray, columns: NDArray) -> int:
    """The row before the one with this entry's mask. If there is none, the list's last row."""
    before = switch
    while rows[before, NEXT]:
        at = rows[before, NEXT]
        different = 0
        for i in range(len(columns)):
            different |= rows[at, FIRST_COLUMN + i] ^ entry[columns[i]]
        if not different:
            break
        before = at
    return before


@helper
def hold_mask(masks: Masks, switch: int, entry: NDArray, columns: NDArray) -> None:
    """One more entry has the mask that is in these columns of it. There must be a row to spare."""
    rows = masks.rows
    before = _predecessor(rows, switch, entry, columns)
    if not rows[before, NEXT]:
        at = rows[masks.free, NEXT]
        if at:
            rows[masks.free, NEXT] = rows[at, NEXT]
        else:
            at = rows[masks.free, ENTRIES]
            rows[masks.free, ENTRIES] += 1
        for i in range(len(columns)):
            rows[at, FIRST_COLUMN + i] = entry[columns[i]]
        rows[at, NEXT] = 0
        rows[before, NEXT] = at
    rows[rows[before, NEXT], ENTRIES] += 1


@helper
def release_mask(masks: Masks, switch: int, entry: NDArray, columns: NDArray) -> None:
    """An entry that held its mask is gone. A mask that none has leaves the list."""
    rows = masks.rows
    before = _predecessor(rows, switch, entry, columns)
    at = rows[before, NEXT]
    rows[at, ENTRIES] -= 1
    if not rows[at, ENTRIES]:
        rows[before, NEXT] = rows[at, NEXT]
        rows[at, NEXT] = rows[masks.free, NEXT]
        rows[masks.free, NEXT] = at
