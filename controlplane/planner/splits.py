"""Groups of ways among which a router splits its flows, and which of them a flow takes.

A router hashes a flow to two *draws* of 16 bits. Each member of a group has a range of the first
draw, as wide as its weight. If that member's link is dead, the second draw chooses among the
others. So a failure moves only the flows that it hits.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qroute.controlplane.planner.claims import FlowKey
from qroute.p4src.qroute import PORT_BITS, port_bit

SPLIT_PORT = 511  # in a primary row: the router's group chooses the port
DRAW_BITS = 16
DRAWS = 1 << DRAW_BITS
SCRAMBLE_FACTORS = 0x85EBCA6B, 0xC2B2AE35
_MIX_FACTORS = 0xCC9E2D51, 0x1B873593
_GOLDEN_RATIO, _WORD = 0x9E3779B1, 0xFFFFFFFF
_GROUP_NUMBER_BYTES = 6
_LIVE_ROWS = 80  # enough for five members under any failures, or for eight under one


class Member(NamedTuple):
    """One way of a group, as a port stack."""

    ports: int
    segment: int
    low_bandwidth: bool
    draws: int  # how many of the `DRAWS` lead to it

    @property
    def port(self) -> int:
        """The one that it starts on."""
        return self.ports % (1 << PORT_BITS)


Group = tuple[Member, ...]


class Share(NamedTuple):
    """The draws, from `low` to `high`, that lead to a member."""

    member: Member
    low: int
    high: int


def group_number(group: Group) -> int:
    """Its key in the tables. Destinations and policies that split alike share their rows."""
    digest = hashlib.blake2b(repr(group).encode(), digest_size=_GROUP_NUMBER_BYTES).digest()
    return int.from_bytes(digest) or 1


def apportion(weights: Sequence[float]) -> list[int]:
    """Share out the `DRAWS` by positive weights. Even the least of them gets one."""
    heaviest = max(weights)
    totals = list(itertools.accumulate(weight / heaviest for weight in weights))
    spare = DRAWS - len(weights)
    ends = [round(spare * total / totals[-1]) + i for i, total in enumerate(totals, 1)]
    return [end - start for start, end in itertools.pairwise([0, *ends])]


def shares(members: Sequence[Member]) -> Iterator[Share]:
    """All draws, shared among some members of a group by their weights."""
    widths = [member.draws for member in members]
    low = 0
    for member, width in zip(
        members, widths if sum(widths) == DRAWS else apportion(widths), strict=True
    ):
        yield Share(member, low, low + width - 1)
        low += width


def live_shares(group: Group) -> list[tuple[int, Share]]:
    """The shares of the second draw, each with the set of ports that must be dead for it.

    The first one decides whose set is dead and whose own port is not. There are too many sets of
    ports to give each its own shares, so a larger set falls back on those of a part of it, and at
    last on the heaviest member that is left.
    """
    heaviest_first = sorted(group, key=lambda member: -member.draws)
    bits = list(dict.fromkeys(port_bit(member.port) for member in heaviest_first))
    rows = [(0, Share(member, 0, DRAWS - 1)) for member in heaviest_first]
    sets = (some for size in range(len(bits) - 1) for some in itertools.combinations(bits, size))
    for dead in map(sum, sets):
        alive = [member for member in group if not port_bit(member.port) & dead]
        if len(rows) + len(alive) > max(_LIVE_ROWS, 4 * len(group)):
            break
        rows[:0] = [(dead, share) for share in shares(alive)]
    if len(bits) < len(
        group
    ):  # members that start on one port keep their weights if it is the last
        for bit in bits:
            on_port = [member for member in group if port_bit(member.port) == bit]
            rows[:0] = [(sum(bits) - bit, share) for share in shares(on_port)]
    return rows


def salt(router: int) -> int:
    """What makes a router's hash its own."""
    return (router + 1) * _GOLDEN_RATIO & _WORD


def hash_without_source(router: int, dst_address: int, protocol: int, ports: int) -> int:
    """`flow_hash` of p4src/include/flow_hash.p4, before its last step."""
    mixed = (salt(router) ^ dst_address) * _MIX_FACTORS[0] + protocol & _WORD
    return (mixed ^ ports) * _MIX_FACTORS[1] & _WORD


def member_for(group: Group, router: int, flow: FlowKey) -> Member:
    """The one that a flow takes while all links are up."""
    ports = flow.src_port << 16 | flow.dst_port
    mixed = hash_without_source(router, flow.dst_address, flow.protocol, ports)
    draw = _scramble(mixed ^ flow.src_address) >> DRAW_BITS
    return next(share.member for share in shares(group) if draw <= share.high)


def _scramble(value: int) -> int:
    value = (value ^ value >> 16) * SCRAMBLE_FACTORS[0] & _WORD
    value = (value ^ value >> 13) * SCRAMBLE_FACTORS[1] & _WORD
    return value ^ value >> 16
