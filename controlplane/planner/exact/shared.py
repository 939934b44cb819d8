"""The rows that all policies share: the cheapest-path tree, and the cheapest way round its faults.

A router turns to them where a policy has no cell of its own. So a policy needs a cell only where
some packet must go another way, which is a small share of all.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import (
    BACKUP,
    FAULT,
    ON_TREE,
    ROUTER,
    EntryBuffer,
    SharedRows,
    add_backup,
    clear,
    port_stack,
)
from qroute.controlplane.planner.exact.detours import Detours, cheapest_detour
from qroute.controlplane.planner.search.faults import Faults
from qroute.controlplane.planner.search.graph import FAR, Graph
from qroute.controlplane.planner.search.trees import Tree
from qroute.support.jit import helper, kernel


class SharedBackup(NamedTuple):
    """As the kernels see `SharedRows.backup`."""

    rows: NDArray  # (rows, 10): as in `EntryBuffer`
    row_of: NDArray  # (faults,): its row, or -1


def tree_ports(graph: Graph, tree: Tree) -> NDArray:
    """By router, the port of its arc in the tree, or 0."""
    ports = np.zeros(len(tree.arc), np.uint16)
    ports[tree.order[1:]] = graph.port[tree.arc[tree.order[1:]]]
    return ports


def plan_shared(
    graph: Graph, faults: Faults, tree: Tree, detours: Detours, buffer: EntryBuffer
) -> tuple[SharedRows, SharedBackup]:
    """For the tree over all links that are up."""
    row_of = np.full(len(faults.code), -1, np.int32)
    clear(buffer)
    _write_rows(graph, faults, tree, detours, row_of, buffer)
    rows = buffer.backup[: buffer.filled[BACKUP]].copy()
    return SharedRows(tree_ports(graph, tree), rows), SharedBackup(rows, row_of)


@kernel
def _write_rows(
    graph: Graph, faults: Faults, tree: Tree, detours: Detours, row_of: NDArray, buffer: EntryBuffer
) -> None:
    """Only a plain row is shared: one that needs no segment, and no guess at the fault's cause."""
    for fault in range(len(row_of)):
        if not detours.on_tree[fault]:
            continue
        router = faults.router[fault]
        for risk in range(faults.first_risk[fault], faults.first_risk[fault + 1]):
            path = cheapest_detour(graph, faults, tree, fault, risk, detours).path
            if len(path):
                stack = port_stack(graph, tree.arc, path, buffer)
                if not stack[1]:
                    row_of[fault] = buffer.filled[BACKUP]
                    code = faults.code[fault]
                    rank = tree.hops[router]
                    add_backup(buffer, router, code, (FAR, FAR, FAR), stack, rank, ON_TREE)
            if len(path) or not faults.is_nested[fault]:
                break


@helper
def reconcile(shared: SharedBackup, fault: int, start: int, buffer: EntryBuffer) -> None:
    """Drop a policy's cell, the buffer's rows from `start` on, if the shared row does the same.

    An empty cell would let packets through to the shared row, so it gets a row without a detour.
    """
    if shared.row_of[fault] < 0:
        return
    row = shared.rows[shared.row_of[fault]]
    if buffer.filled[BACKUP] == start:
        add_backup(buffer, row[ROUTER], row[FAULT], (FAR, FAR, FAR), (0, 0), 0, 0)
    elif buffer.filled[BACKUP] == start + 1:
        is_same = True
        for column in range(len(row)):
            is_same &= buffer.backup[start, column] == row[column]
        buffer.filled[BACKUP] -= is_same


@kernel
def block_the_rest(shared: SharedBackup, is_planned: NDArray, buffer: EntryBuffer) -> None:
    """Keep a policy that has a tree of its own from the shared rows of all other faults."""
    for fault in range(len(is_planned)):
        if not is_planned[fault]:
            reconcile(shared, fault, buffer.filled[BACKUP], buffer)
