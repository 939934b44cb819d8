"""Backup entries: for each fault, a detour for every budget with which packets meet it.

A packet takes the cheapest detour if that fits. Otherwise it takes another that fits; and if none
does, the one with the best conformance.

These detours avoid all of the fault's risks, such as the neighbour behind a dead port. A packet
that none of them fits may still be in time on one that avoids less. Such a detour is *tentative*:
only a packet's first repair takes it, and if the risk proves real, the router that meets it
repairs the packet again.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from qroute.controlplane.planner.entries import BACKUP, EntryBuffer, port_stack
from qroute.controlplane.planner.exact.arrivals import NEXT, Arrivals, hardest
from qroute.controlplane.planner.exact.backup_cell import (
    BackupCell,
    add_detour,
    best_detour,
    has_offers,
    offer,
    write_cell,
)
from qroute.controlplane.planner.exact.detours import Detours, cheapest_detour
from qroute.controlplane.planner.exact.fault_queue import FaultQueue, add_arc, next_fault
from qroute.controlplane.planner.exact.shared import SharedBackup, reconcile
from qroute.controlplane.planner.search.bounds import Bounds, discard_tight_bounds
from qroute.controlplane.planner.search.faults import Faults, is_dead, is_exposed, risk_at
from qroute.controlplane.planner.search.graph import (
    AMPLE,
    Graph,
    Limits,
    excess_after,
    fits_after,
    plus,
)
from qroute.controlplane.planner.search.nearest import (
    NearestSearch,
    Request,
    least_excess,
    nearest_path,
    start_afresh,
)
from qroute.controlplane.planner.search.trees import Tree, follow, passes
from qroute.support.jit import helper, int64, kernel

_JUST_BELOW = 1 - 1e-15
_NO_GUESS = -1


class BackupWork(NamedTuple):
    """All that goes into the cells of one policy and destination."""

    graph: Graph
    faults: Faults
    limits: Limits
    tree: Tree  # of the cheapest paths
    most_slack: Tree  # it guides the searches
    bounds: Bounds
    detours: Detours
    shared: SharedBackup
    arrivals: Arrivals
    queue: FaultQueue
    search: NearestSearch
    cell: BackupCell
    buffer: EntryBuffer


class _Attempt(NamedTuple):
    """One search for the detours of a fault."""

    fault: int
    risk: int  # the number of the one that they avoid
    is_tentative: bool
    only_fitting: bool  # the cell has detours already, which a late packet can take


@kernel
def plan_backup(work: BackupWork) -> None:
    """Write the cell of each fault in the queue. Tentative detours add to the queue."""
    fault = next_fault(work.queue)
    while fault >= 0:
        start = work.buffer.filled[BACKUP]
        guessed = _NO_GUESS
        while True:
            guessed = _add_rows(work, fault, guessed)
            if guessed == _NO_GUESS:
                break
        reconcile(work.shared, fault, start, work.buffer)
        fault = next_fault(work.queue)


@helper
def _add_rows(work: BackupWork, fault: int, guessed: int) -> int:
    """The widest risk that can be avoided gives every packet a detour; the others, only some.

    If no detour avoids all causes, even the former are a guess, and tentative. Then it returns
    their risk. Called again with that as `guessed`, it gives repaired packets the next guess.
    """
    faults = work.faults
    widest = int64(faults.first_risk[fault])
    own_ports = faults.first_risk[fault + 1] - 1
    is_second = guessed != _NO_GUESS
    guess = _NO_GUESS
    for step in range(guessed + 1 if is_second else widest, own_ports + 1 + is_second):
        risk = guessed if is_second and step >= own_ports else step
        only_fitting = has_offers(work.cell)
        is_guess = risk > widest and not (faults.is_nested[fault] or only_fitting or is_second)
        attempt = _Attempt(fault, risk, only_fitting or is_guess, only_fitting)
        is_any_late = _offer_detours(work, attempt)
        if is_guess and has_offers(work.cell):
            guess = risk
        if has_offers(work.cell) and (is_second or not is_any_late):
            break
    router = faults.router[fault]
    rank = work.tree.hops[router]
    write_cell(work.limits, work.cell, router, faults.code[fault], rank, work.buffer)
    return guess


@helper
def _offer_detours(work: BackupWork, attempt: _Attempt) -> bool:
    """Returns whether any packet is still late."""
    fault = attempt.fault
    is_hard = work.arrivals.hard[fault] >= 0
    if not attempt.only_fitting:
        metrics, path = cheapest_detour(
            work.graph, work.faults, work.tree, fault, attempt.risk, work.detours
        )
        is_widest = attempt.risk == work.faults.first_risk[fault]
        if len(path) and (work.arrivals.easy[fault] or not is_hard or not is_widest):
            offer(work.cell, _add(work, attempt, path, plus((0, 0, 0), metrics)), 0.0)
        if len(path) and not is_hard:
            return False
        # With no cheapest detour, there may still be one over arcs short of bandwidth.
        if not len(path) and len(work.limits.levels) <= 2:
            return True
    return _cover(work, attempt)


@helper
def _cover(work: BackupWork, attempt: _Attempt) -> bool:
    """Offer each hard arrival its best detour. The hardest is first: its own may suit all."""
    limits = work.limits
    search = work.search
    source = int64(work.faults.router[attempt.fault])
    risk = risk_at(work.faults, attempt.risk, work.tree.root)
    discard_tight_bounds(work.bounds.tight)
    start_afresh(search)
    spent = hardest(work.arrivals, attempt.fault)
    following = work.arrivals.hard[attempt.fault]
    is_any_late = False
    while True:
        number, level = best_detour(limits, work.cell, spent)
        least = least_excess(limits, search, spent) if level > 0 else 0.0
        if level > least and (least <= 0 or not attempt.only_fitting):
            most = 0.0 if attempt.only_fitting else level * _JUST_BELOW
            length = _find_detour(work, Request(source, spent, risk), most)
            if length >= 0:
                path = search.labels.path[:length]
                _add(work, attempt, path, _metrics_of(work.graph, path))
                number, level = best_detour(limits, work.cell, spent)
        if number < 0:
            return True
        is_any_late |= level > 0
        if level == 0 or not attempt.only_fitting:
            offer(work.cell, number, level)
        if following < 0:
            return is_any_late
        row = work.arrivals.spent[following]
        spent = (row[0], row[1], row[2])
        following = row[NEXT]


@helper
def _find_detour(work: BackupWork, request: Request, most_excess: float) -> int:
    """As `nearest_path`. One step aside and then `most_slack` often fits, which saves a search."""
    graph = work.graph
    guide = work.most_slack
    u, spent, risk = request
    best = -1
    least = 0.0
    for arc in range(graph.first[u], graph.first[u + 1]):
        v = int64(graph.head[arc])
        there = plus(spent, graph.metric[arc])
        if not fits_after(work.limits, there, guide.metric[v]):
            continue
        over = excess_after(work.limits, there, guide.metric[v], AMPLE)
        if over > least or not work.limits.usable[arc] or is_dead(graph, arc, risk):
            continue
        if not passes(guide, v, u) and not is_exposed(graph, guide, v, risk):
            best = arc
            least = over
    if best < 0:
        return nearest_path(
            graph, work.limits, guide, work.bounds, request, most_excess, work.search
        )
    work.search.labels.path[0] = best
    return follow(graph, guide, int64(graph.head[best]), work.search.labels.path, 1)


@helper
def _metrics_of(graph: Graph, path: NDArray) -> tuple[int, int, int]:
    metrics = (0, 0, 0)
    for arc in path:
        metrics = plus(metrics, graph.metric[arc])
    return metrics


@helper
def _add(work: BackupWork, attempt: _Attempt, path: NDArray, metrics: tuple[int, int, int]) -> int:
    """Put a detour into the cell, and return its number."""
    faults = work.faults
    widest = risk_at(faults, faults.first_risk[attempt.fault], work.tree.root)
    shortage = AMPLE
    for arc in path:
        shortage = max(shortage, work.limits.shortage[arc])
        if attempt.is_tentative and is_dead(work.graph, arc, widest):
            add_arc(work.queue, faults, arc)
    stack = port_stack(work.graph, work.tree.arc, path, work.buffer)
    return add_detour(work.cell, metrics, shortage, stack, attempt.is_tentative)
