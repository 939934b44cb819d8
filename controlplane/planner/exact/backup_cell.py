"""The backup cell in the making: its detours, and which packets each is offered to.

Rows are ordered by the excess that they allow, so the first that matches is the best for a packet.
Of those that allow none, the detours that were added first come first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import (
    LOW_BANDWIDTH,
    ON_TREE,
    TENTATIVE,
    EntryBuffer,
    add_backup,
)
from qroute.controlplane.planner.search.graph import FAR, Limits, excess_after, fits_after
from qroute.support.heap import Heap, drop_first, new_heap, push
from qroute.support.jit import OutOfRoomError, helper, int64

_PORTS, _SEGMENT, _FLAGS, _OFFERED = range(3, 7)  # after a detour's metrics
_DETOURS, _OFFERS = range(2)


class BackupCell(NamedTuple):
    """The detours that one router has found round one fault."""

    detour: NDArray  # (detours, 7): its metrics, then _PORTS to _OFFERED
    shortage: NDArray  # (detours,): of bandwidth, on its thinnest arc
    offers: Heap  # detours, by the excess allowed
    filled: NDArray  # (2,): how many _DETOURS and _OFFERS there are


def new_backup_cell(rows: int) -> BackupCell:
    """With room for so many detours."""
    return BackupCell(
        np.empty((rows, 7), np.int64), np.empty(rows), new_heap(rows + 1), np.zeros(2, np.int64)
    )


@helper
def add_detour(
    cell: BackupCell,
    metrics: tuple[int, int, int],
    shortage: float,
    stack: tuple[int, int],
    is_tentative: bool,
) -> int:
    """Returns its number."""
    number = cell.filled[_DETOURS]
    if number >= len(cell.detour):
        raise OutOfRoomError
    row = cell.detour[number]
    row[0], row[1], row[2] = metrics
    row[_PORTS] = stack[0]
    row[_SEGMENT] = stack[1]
    row[_FLAGS] = ON_TREE | LOW_BANDWIDTH * (shortage > 0) | TENTATIVE * is_tentative
    row[_OFFERED] = False
    cell.shortage[number] = shortage
    cell.filled[_DETOURS] = number + 1
    return number


@helper
def best_detour(limits: Limits, cell: BackupCell, spent: tuple[int, int, int]) -> tuple[int, float]:
    """The first that fits a packet, or else the nearest, or -1; and its excess, from 0."""
    best = -1
    least = np.inf
    for number in range(cell.filled[_DETOURS]):
        if cell.shortage[number] <= 0 and fits_after(limits, spent, cell.detour[number]):
            return number, 0.0
    for number in range(cell.filled[_DETOURS]):
        over = excess_after(limits, spent, cell.detour[number], cell.shortage[number])
        if over < least:
            best = number
            least = over
    return best, least


@helper
def has_offers(cell: BackupCell) -> bool:
    """Whether any packet has been given a detour."""
    return cell.filled[_OFFERS] > 0


@helper
def offer(cell: BackupCell, number: int, level: float) -> None:
    """Offer a detour to the packets that it leaves with an excess of at most `level`."""
    if level == 0:
        if cell.detour[number, _OFFERED]:
            return
        cell.detour[number, _OFFERED] = True
    count = cell.filled[_OFFERS]
    if count >= len(cell.detour):
        raise OutOfRoomError
    cell.filled[_OFFERS] = push(cell.offers, count, level, float(number), number)


@helper
def write_cell(
    limits: Limits, cell: BackupCell, router: int, fault: int, rank: int, buffer: EntryBuffer
) -> None:
    """Turn the offers into rows, and start the next cell."""
    offers = cell.offers
    count = cell.filled[_OFFERS]
    while count:
        level = offers.key[0]
        number = offers.item[0]
        count = drop_first(offers, count)
        row = cell.detour[number]
        if count and offers.item[0] == number:
            continue  # the next row has the same detour, and more room
        room = FAR, FAR, FAR
        if count:
            room = (
                _room(limits, row, level, 0),
                _room(limits, row, level, 1),
                _room(limits, row, level, 2),
            )
        if min(room) >= 0:
            add_backup(buffer, router, fault, room, (row[_PORTS], row[_SEGMENT]), rank, row[_FLAGS])
    cell.filled[_DETOURS] = cell.filled[_OFFERS] = 0


@helper
def _room(limits: Limits, detour: NDArray, level: float, k: int) -> int:
    return limits.bound[k] + int64(min(limits.width[k] * level * (1 + 1e-12), FAR)) - detour[k]
