"""The default: route each demand by an exact search, then make room for those left out.

A rejected demand takes the path that is least in others' way. Those that it displaces look for new
paths, and the exchange stands if it gains, or, early on, loses only a little (simulated annealing).
Arcs that are fought over get dearer, so demands with a choice move elsewhere.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.instance import Instance, Paths, admitted_bandwidth
from qroute.controlplane.admission.paper import sort_demands
from qroute.controlplane.admission.search import (
    BY_CONFLICT,
    BY_ROOM,
    WORK,
    Search,
    find,
    request_of,
    with_room,
)
from qroute.support.jit import OutOfRoomError, helper, kernel
from qroute.support.progress import Progress

# The effort is counted, not timed, so that the result is the same on any machine.
_WORK_PER_DEMAND, _MOST_SWEEPS, _STAGES = 7000, 400, 40
_HEAT = 0.4  # of the mean demand: what an exchange may lose at the start
_PRICE_STEP, _PRICE_MEMORY = 0.2, 0.95
_ARC, _DEMAND, _ONWARD, _NEXT_USER = range(4)
_REJECTED = -1


class Ledger(NamedTuple):
    """Each use of an arc is in two lists, its path's and its arc's. Use 0 ends a list."""

    use: NDArray  # (uses, 4): _ARC to _NEXT_USER
    path: NDArray  # (demands,): its first use, or _REJECTED
    users: NDArray  # (arcs,): its first use
    spare: NDArray  # (1,): the first of the unused rows, which are a list too
    journal: NDArray  # (any,): the displaced paths, each as its demand, its length and its arcs


def admit_by_ripup(net: Instance) -> Paths:
    """The paths of the demands that it finds room for."""
    return with_room(net, partial(_anneal, net))


def _anneal(net: Instance, s: Search, room: int) -> Paths:
    use = np.zeros((room, 4), np.int64)
    use[1:-1, _ONWARD] = np.arange(2, room)
    paths, users = np.full(len(net.src), _REJECTED), np.zeros(len(net.head), np.int64)
    ledger = Ledger(use, paths, users, np.ones(1, np.int64), np.empty(room, np.int64))
    order, random = np.argsort(sort_demands(net, 2)), np.random.default_rng(1)
    _fill(net, s, ledger, order)
    first = _read(ledger)
    progress = Progress("Making room, stages", _STAGES)
    heat = _HEAT * net.bandwidth.sum(dtype=float) / max(len(paths), 1)
    for stage in range(_STAGES):
        until = s.state[WORK] + _WORK_PER_DEMAND * max(len(paths), 1000) // _STAGES
        for _ in range(_MOST_SWEEPS // _STAGES):
            waiting = random.permutation(np.flatnonzero(paths == _REJECTED))
            allowed = (
                heat * max(1 - 1.2 * stage / _STAGES, 0) * random.exponential(size=len(waiting))
            )
            _sweep(net, s, ledger, waiting, allowed, random.random(4099), until)
        s.price[:] *= _PRICE_MEMORY
        progress.advance()
    _fill(net, s, ledger, order)
    return max(_read(ledger), first, key=partial(admitted_bandwidth, net))


def _read(ledger: Ledger) -> Paths:
    paths, arcs, onward = Paths(), ledger.use[:, _ARC], ledger.use[:, _ONWARD]
    for i, at in enumerate(ledger.path.tolist()):
        if at != _REJECTED:
            paths[i] = []
            while at:
                paths[i].append(arcs.item(at))
                at = onward.item(at)
    return paths


@kernel
def _place(net: Instance, s: Search, ledger: Ledger, i: int, arcs: NDArray) -> None:
    ledger.path[i] = 0
    for k in range(len(arcs) - 1, -1, -1):
        at = ledger.spare[0]
        arc = arcs[k]
        if not at:
            raise OutOfRoomError
        row = ledger.use[at]
        ledger.spare[0] = ledger.use[at, _ONWARD]
        row[_ARC] = arc
        row[_DEMAND] = i
        row[_ONWARD] = ledger.path[i]
        row[_NEXT_USER] = ledger.users[arc]
        ledger.path[i] = ledger.users[arc] = at
        s.left[arc] -= net.bandwidth[i]


@kernel
def _remove(net: Instance, s: Search, ledger: Ledger, i: int) -> int:
    """Returns the length of its path, which is left in `s.labels.path`."""
    at = ledger.path[i]
    ledger.path[i] = _REJECTED
    length = 0
    while at > 0:
        arc = ledger.use[at, _ARC]
        onward = ledger.use[at, _ONWARD]
        s.left[arc] += net.bandwidth[i]
        s.labels.path[length] = arc
        length = length + 1
        if ledger.users[arc] == at:
            ledger.users[arc] = ledger.use[at, _NEXT_USER]
        else:
            before = ledger.users[arc]
            while ledger.use[before, _NEXT_USER] != at:
                before = ledger.use[before, _NEXT_USER]
            ledger.use[before, _NEXT_USER] = ledger.use[at, _NEXT_USER]
        ledger.use[at, _ONWARD] = ledger.spare[0]
        ledger.spare[0] = at
        at = onward
    return length


@kernel
def _route(net: Instance, s: Search, ledger: Ledger, i: int, rule: int) -> bool:
    length = find(net, s, request_of(net, i), rule)
    if length >= 0:
        _place(net, s, ledger, i, s.labels.path[:length])
    return length >= 0


@kernel
def _fill(net: Instance, s: Search, ledger: Ledger, order: NDArray) -> None:
    for i in order:
        if ledger.path[i] == _REJECTED:
            _route(net, s, ledger, i, BY_ROOM)


@helper
def _victim(
    net: Instance, s: Search, ledger: Ledger, arc: int, intruder: int, randoms: NDArray
) -> int:
    """A random user of an overfull arc, by preference a small one that alone frees enough."""
    victim = -1
    lowest = np.inf
    at = ledger.users[arc]
    while at:
        i = ledger.use[at, _DEMAND]
        at = ledger.use[at, _NEXT_USER]
        s.state[WORK] += 1
        size = net.bandwidth[i] if net.bandwidth[i] >= -s.left[arc] else -2 * s.left[arc]
        score = size * (0.5 + randoms[s.state[WORK] % len(randoms)])
        if i != intruder and net.bandwidth[i] and score < lowest:
            victim = i
            lowest = score
    return victim


@helper
def _displace(net: Instance, s: Search, ledger: Ledger, intruder: int, randoms: NDArray) -> int:
    """Take paths off the overfull arcs, into the journal. Returns how much of that they fill."""
    at = ledger.path[intruder]
    used = 0
    while at:
        arc = ledger.use[at, _ARC]
        at = ledger.use[at, _ONWARD]
        s.price[arc] += _PRICE_STEP * (s.left[arc] < 0)
        while s.left[arc] < 0:
            i = _victim(net, s, ledger, arc, intruder, randoms)
            length = _remove(net, s, ledger, i)
            if used + 2 + length > len(ledger.journal):
                raise OutOfRoomError
            ledger.journal[used] = i
            ledger.journal[used + 1] = length
            for k in range(length):
                ledger.journal[used + 2 + k] = s.labels.path[k]
            used += 2 + length
    return used


@kernel
def _sweep(
    net: Instance,
    s: Search,
    ledger: Ledger,
    waiting: NDArray,
    allowed_loss: NDArray,
    randoms: NDArray,
    until: int,
) -> None:
    journal = ledger.journal
    for n, intruder in enumerate(waiting):
        if s.state[WORK] >= until or not _route(net, s, ledger, intruder, BY_CONFLICT):
            continue
        used = _displace(net, s, ledger, intruder, randoms)
        at = 0
        gain = net.bandwidth[intruder] + allowed_loss[n]
        while at < used and gain >= 0:
            gain -= (
                0 if _route(net, s, ledger, journal[at], BY_ROOM) else net.bandwidth[journal[at]]
            )
            at += 2 + journal[at + 1]
        if gain < 0:
            _remove(net, s, ledger, intruder)
            at = 0
            while at < used:
                _remove(net, s, ledger, journal[at])
                _place(net, s, ledger, journal[at], journal[at + 2 : at + 2 + journal[at + 1]])
                at += 2 + journal[at + 1]
