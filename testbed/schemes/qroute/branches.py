"""Follows a packet along every branch of a route that splits.

A router's hash gives each flow two draws (see `controlplane.planner.splits`), independently of
other routers. So any draws at any routers may meet in one flow. To search for that flow would
take too long. So at each router the packet gets a source address that hashes to the draws wanted.

A first packet draws 0 everywhere, and the program's counter tells where that mattered. For each
other way on there, one more packet is sent, and so on. The tables alone decide where they go.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner import splits
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.splits import DRAW_BITS, DRAWS, Group
from qroute.p4src.qroute import port_bit
from qroute.support.errors import InputError
from qroute.testbed.schemes.qroute.tracer import (
    FIRST_DRAW,
    SECOND_DRAW,
    UDP,
    Steering,
    Tracer,
    Walks,
)

MOST_BRANCHES = 256  # of one route; they can multiply at every hop
_CHECKED_GROUPS = 4
_KINDS = 2  # of draw
# A packet's choices are rows of these. Its `turn` counts two draws for each hop that it has made.
_TURN, _ROUTER, _DRAW = range(3)
_NO_CHOICE = -1


@dataclass(frozen=True)
class Branches(Walks):
    """The walks of some packets, one for each branch, in the order of the packets."""

    packet: NDArray  # by branch: whose it is
    share: NDArray  # by branch: the part of all flows that take it
    choices: NDArray  # (branches, any, 3): where it draws other than 0
    is_partial: NDArray  # by packet: it has more branches than were followed

    def forks(self, i: int) -> NDArray:
        """The arcs that the hash chose for branch i."""
        arcs, start = self.path(i), self.first[i] + i
        return np.asarray(arcs[self.drew[start : start + len(arcs)] != 0])


class _Wave(NamedTuple):
    """Packets to send. Each goes as its choices say until its `turn`, and may fork after that."""

    packet: NDArray  # (walks,): as in `Branches`
    choices: NDArray  # (walks, any, 3): likewise
    turn: NDArray  # (walks,)
    share: NDArray  # (walks,): of the flows that get that far


class Explorer:
    """For one policy, whose entries `tracer` holds. `plan` says only which draws differ."""

    def __init__(self, plan: Plan, tracer: Tracer, policy: str) -> None:
        self._tracer, self._network = tracer, plan.problem.network
        self._dscp = plan.problem.policies[policy].id
        self._splitting = {d: e.splitting for d, e in plan.entries[policy].items() if e.splitting}
        routers = np.arange(len(self._network.routers) if self._splitting else 0)
        hashes: Callable[..., Any] = splits.hash_without_source  # its arithmetic suits arrays too
        self._seeds = hashes(routers, tracer.addresses[routers, None], UDP, 0)
        self._check_hash()

    def _check_hash(self) -> None:
        """A variant of the program may hash otherwise. Its branches would be missed in silence."""
        network = self._network
        groups = ((d, *at) for d, of in self._splitting.items() for at in of.first.items())
        for dst, router, group in itertools.islice(groups, _CHECKED_GROUPS):
            dead = network.port[self._tracer.dead & (network.src == router)]
            aims = [
                (draw, member.port)
                for member, low, high in splits.shares(group)
                for draw in (low, (low + high) // 2, high)
                if member.port not in dead
            ]
            choices = np.array([(FIRST_DRAW, router, draw) for draw, _ in aims], np.int64)
            ends = np.full(len(aims), dst)
            steering = self.steering(choices.reshape(-1, 1, 3), ends)
            walks = self._tracer.walk(self._dscp, router, ends, 0, steering)
            for i, (_, port) in enumerate(aims):
                if (network.port[walks.path(i)[:1]] != port).any():
                    raise InputError(
                        "the program does not split flows as include/flow_hash.p4 of the shipped "
                        "one does, so its branches cannot be followed; run the scenario instead"
                    )

    def follow(self, src: NDArray, dst: NDArray, flows: NDArray | None = None) -> Branches:
        """Every branch of a packet for each element. `flows` are as for `Tracer.walk`."""
        count = len(src)
        wave = _Wave(
            np.arange(count), np.empty((count, 0, 3), np.int64), np.full(count, -1), np.ones(count)
        )
        return self._explore(wave, src, dst, np.zeros_like(src) if flows is None else flows)

    def follow_on(
        self, routes: Branches, hit: NDArray, src: NDArray, dst: NDArray, flows: NDArray
    ) -> Branches:
        """Every way on of the branches `hit`, from where each meets a link that has since failed.

        The ends are by branch of `routes`, and so is the result's `packet`. Of branches that are
        the same as far as that link, one stands for all, and has all their shares.
        """
        choices, turn, share = routes.choices[hit], np.zeros(len(hit), np.int64), routes.share[hit]
        if self._splitting:
            turn = _KINDS * routes.hops_before(self._tracer.dead, hit) + FIRST_DRAW
            choices[choices[:, :, _TURN] > turn[:, None]] = _NO_CHOICE
            starts = np.column_stack([routes.packet[hit], choices.reshape(len(hit), -1)])
            _, firsts, alike = np.unique(starts, axis=0, return_index=True, return_inverse=True)
            share = np.bincount(firsts[alike.ravel()], share)
            distinct = np.sort(firsts)
            hit, choices, turn, share = (part[distinct] for part in (hit, choices, turn, share))
        return self._explore(_Wave(hit, choices, turn, share), src, dst, flows)

    def steering(self, choices: NDArray, dst: NDArray) -> Steering | None:
        """The source addresses that give packets for these destinations their choices."""
        if not self._splitting:
            return None
        turn, router, draw = np.moveaxis(choices, 2, 0)
        own = np.where(turn % _KINDS == FIRST_DRAW, draw << DRAW_BITS, draw) * (draw > 0)
        at_same_router = router[:, :, None] == router[:, None, :]
        hashes = (own[:, None, :] * at_same_router).sum(axis=2)
        addresses = _unscramble(hashes) ^ self._seeds[dst[:, None], router]
        return Steering(self._seeds, np.ascontiguousarray(router), np.ascontiguousarray(addresses))

    def _explore(self, wave: _Wave, src: NDArray, dst: NDArray, flows: NDArray) -> Branches:
        is_partial, room = np.zeros(len(src), bool), np.full(len(src), MOST_BRANCHES - 1)
        sent: list[tuple[_Wave, Walks]] = []
        while len(wave.packet) or not sent:
            ends = src[wave.packet], dst[wave.packet]
            steering = self.steering(wave.choices, ends[1])
            walks = self._tracer.walk(self._dscp, *ends, flows[wave.packet], steering)
            if not steering:
                mine = wave.packet, wave.share, wave.choices, is_partial
                return Branches(walks.fate, walks.first, walks.arcs, walks.drew, *mine)
            share, forks = self._fork(wave, walks, *ends)
            sent.append((wave._replace(share=share), walks))
            fits = _rank_among_equals(forks.packet) < room[forks.packet]
            is_partial[forks.packet[~fits]] = True
            wave = _Wave(*(part[fits] for part in forks))
            room -= np.bincount(wave.packet, minlength=len(room))
        return _merged(sent, is_partial)

    def _fork(self, wave: _Wave, walks: Walks, src: NDArray, dst: NDArray) -> tuple[NDArray, _Wave]:
        """The share of each walk, and the packets that draw otherwise at one of its turns."""
        place, kind = np.nonzero(walks.drew[:, None] >> np.arange(_KINDS) & 1)
        starts = walks.first[:-1] + np.arange(len(src))  # of each walk, in `drew`
        walk = starts.searchsorted(place, side="right") - 1
        hop = place - starts[walk]
        last_arc = np.append(walks.arcs, 0)[walks.first[walk] + hop - 1]
        router = np.where(hop > 0, self._network.dst[last_arc], src[walk])
        turn = _KINDS * hop + kind
        is_open = turn > wave.turn[walk]
        walk, turn, router = walk[is_open], turn[is_open], router[is_open]

        cuts = self._cuts(dst[walk], router, turn % _KINDS)
        parts = np.diff(cuts, axis=1) / DRAWS
        share, share_before = wave.share.copy(), np.empty(len(walk))
        rank = _rank_among_equals(walk)
        for nth in (rank == n for n in range(rank.max(initial=-1) + 1)):
            share_before[nth] = share[walk[nth]]
            share[walk[nth]] *= parts[nth, 0]

        at, option = np.nonzero(parts[:, 1:])
        choice = np.stack([turn[at], router[at], cuts[at, option + 1]], axis=1)
        return share, _Wave(
            wave.packet[walk[at]],
            np.concatenate([wave.choices[walk[at]], choice[:, None]], axis=1),
            turn[at],
            share_before[at] * parts[at, option + 1],
        )

    def _cuts(self, dst: NDArray, router: NDArray, kind: NDArray) -> NDArray:
        """A row for each: the draws at which another way on starts, filled up with `DRAWS`."""
        shape = (len(self._network.routers),) * 2 + (_KINDS,)
        cells, cell = np.unique(
            np.ravel_multi_index((dst, router, kind), shape), return_inverse=True
        )
        dead_ports = self._dead_ports()
        found = [
            _second_cuts(self._splitting[d].every[r], dead_ports.get(r, 0))
            if k == SECOND_DRAW
            else _first_cuts(self._splitting[d].first[r])
            for d, r, k in np.transpose(np.unravel_index(cells, shape)).tolist()
        ]
        width = max(map(len, found), default=1) + 1
        rows = [(*cuts, *[DRAWS] * (width - len(cuts))) for cuts in found]
        return np.array(rows, np.int64).reshape(-1, width)[cell]

    def _dead_ports(self) -> dict[int, int]:
        """By router, as a set of ports."""
        network, dead = self._network, dict[int, int]()
        for arc in np.flatnonzero(self._tracer.dead):
            router = int(network.src[arc])
            dead[router] = dead.get(router, 0) | port_bit(int(network.port[arc]))
        return dead


@functools.lru_cache(4096)
def _first_cuts(group: Group) -> tuple[int, ...]:
    return tuple(share.low for share in splits.shares(group))


@functools.lru_cache(4096)
def _second_cuts(groups: tuple[Group, ...], dead_ports: int) -> tuple[int, ...]:
    """The ends of every share that can decide."""
    cuts = {0}
    for group in groups:
        is_decided = np.zeros(DRAWS, bool)
        for dead, (member, low, high) in splits.live_shares(group):
            matches = dead_ports & (dead | port_bit(member.port)) == dead
            if matches and not is_decided[low : high + 1].all():
                is_decided[low : high + 1] = True
                cuts |= {low, high + 1}
    return tuple(sorted(cuts - {DRAWS}))


def _unscramble(hashes: NDArray) -> NDArray:
    """The inverse of the hash's last step."""
    word = 1 << 32
    first, second = (pow(factor, -1, word) for factor in splits.SCRAMBLE_FACTORS)
    value = (hashes ^ hashes >> 16) * second % word
    value = (value ^ value >> 13 ^ value >> 26) * first % word
    return np.asarray(value ^ value >> 16)


def _rank_among_equals(rising: NDArray) -> NDArray:
    """For each value, how many equal ones come before it."""
    return np.asarray(np.arange(len(rising)) - rising.searchsorted(rising))


def _merged(sent: list[tuple[_Wave, Walks]], is_partial: NDArray) -> Branches:
    """All waves' walks by packet. Where other draws took a packet the same way, shares add up."""
    walks = Walks.joined([walks for _, walks in sent])
    packet = np.concatenate([wave.packet for wave, _ in sent])
    share = np.concatenate([wave.share for wave, _ in sent])
    choices = np.full((len(packet), sent[-1][0].choices.shape[1], 3), _NO_CHOICE)
    start = 0
    for wave, _ in sent:
        choices[start : start + len(wave.packet), : wave.choices.shape[1]] = wave.choices
        start += len(wave.packet)

    order = np.lexsort([walks.fingerprints(), packet])
    keys = np.stack([packet, walks.fingerprints()])[:, order]
    is_new = np.ones(len(order), bool)
    is_new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
    kept, share = order[is_new], np.bincount(is_new.cumsum() - 1, share[order])
    as_sent = np.lexsort([kept, packet[kept]])
    kept, some = kept[as_sent], walks.take(kept[as_sent])
    mine = packet[kept], share[as_sent], choices[kept], is_partial
    return Branches(some.fate, some.first, some.arcs, some.drew, *mine)
