"""What must be written to turn the rows of a versioned table into those that it should have."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.tables import CELL, ERA, OPEN_CELLS, ORDER, stamp
from qroute.p4src.schema import Table
from qroute.support.jit import helper, kernel


class CellDifference(NamedTuple):
    """What to write, and what to delete afterwards."""

    born: NDArray  # (new rows,): the version from which each serves
    written: NDArray  # (new rows,): whether it must be inserted
    obsolete: NDArray  # (old rows,): whether to delete it, once no packet has an older version
    tombstones: NDArray  # (rows, columns): until then, they hide the old cells that no new row does


def sort_cells(table: Table, rows: NDArray) -> NDArray:
    """Rows as read from switches, by cell and then by falling priority."""
    keys = [rows[:, table.column(name)] for name in reversed(CELL[table.name])]
    return rows[np.lexsort([-rows[:, table.priority], *keys])]


def cell_difference(table: Table, old: NDArray, new: NDArray, version: int) -> CellDifference:
    """Keep each cell whose newest generation is as wanted, and write the others at `version`.

    `old` may hold anything, such as the remains of an interrupted update.
    """
    at = table.column("version")
    same_era = np.flatnonzero(old[:, at + 1] == version | ERA)
    current = old if len(same_era) == len(old) else old[same_era]
    born = np.full(len(new), version, np.uint16)
    kept, vanished = np.zeros(len(current), bool), np.zeros(len(current), bool)
    cell = np.array([table.column(name) for name in CELL[table.name]])
    _compare(current, new, cell, at, table.priority, table.name in OPEN_CELLS, born, kept, vanished)
    obsolete = np.ones(len(old), bool)
    obsolete[same_era[kept]] = False
    assert table.default_action
    tombstones = table.rows(current[vanished, 0], table.default_action, priority=1)
    tombstones[:, cell] = current[vanished][:, cell]
    return CellDifference(born, born == version, obsolete, stamp(table, tombstones, version))


@helper
def _order(a: NDArray, b: NDArray, cell: NDArray) -> int:
    for column in cell:
        if a[column] != b[column]:
            return a[column] - b[column]
    return 0


@helper
def _cell_end(rows: NDArray, start: int, cell: NDArray) -> int:
    end = start + 1
    while end < len(rows) and _order(rows[start], rows[end], cell) == 0:
        end += 1
    return end


@kernel
def _compare(
    old: NDArray,
    new: NDArray,
    cell: NDArray,
    version: int,
    priority: int,
    is_open: bool,
    born: NDArray,
    kept: NDArray,
    vanished: NDArray,
) -> None:
    """A merge of the two sorted lists. `version` and `priority` are columns.

    If cells are open, a new one does not hide an old one by itself, so that counts as `vanished`.
    """
    i = j = 0
    while i < len(old):
        order = _order(old[i], new[j], cell) if j < len(new) else -1
        if order > 0:
            j = _cell_end(new, j, cell)
            continue
        old_end = _cell_end(old, i, cell)
        if order < 0:
            vanished[i] = True
            i = old_end
            continue
        size = _cell_end(new, j, cell) - j
        newest = 1
        while i + newest < old_end and old[i + newest, version] == old[i, version]:
            newest += 1
        same = newest == size and (i + newest == old_end or not is_open)
        for k in range(size if same else 0):
            for column in range(old.shape[1]):
                if column == priority:
                    same &= old[i + k, column] & ORDER == new[j + k, column] & ORDER
                elif not version <= column <= version + 1:
                    same &= old[i + k, column] == new[j + k, column]
        for k in range(size if same else 0):
            born[j + k] = old[i, version]
            kept[i + k] = True
        vanished[i] = is_open and not same
        i = old_end
        j = j + size
