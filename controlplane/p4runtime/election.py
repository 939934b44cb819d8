"""The election ids by which several of our controllers share the same switches.

P4Runtime makes the client with the highest id primary, and leaves the choice of ids to the clients.
Ours have three parts, from the top: a term, a mark that they all share, and a number that each
controller draws. Term 0 only watches. Whoever takes over uses a term above any that it has seen, so
no clock is involved. Ids start far below p4runtime-shell's 2**64, which therefore displaces them.
"""

import secrets
from typing import NamedTuple

_DRAWN_BITS, _MARK_BITS = 24, 16
_MARK = 0x5152
_TERM = 1 << _DRAWN_BITS + _MARK_BITS
_HIGHEST = 2**128 - 1


def watching_id() -> int:
    """A new id of term 0."""
    return _MARK << _DRAWN_BITS | secrets.randbits(_DRAWN_BITS)


def outbidding(other: int, own: int) -> int:
    """The id of the controller that has `own`, in the term after that of `other`."""
    return min((other // _TERM + 1) * _TERM + own % _TERM, _HIGHEST)


def is_ours(election: int) -> bool:
    """Whether one of our controllers chose it."""
    return election % _TERM >> _DRAWN_BITS == _MARK


def same_controller(one: int, other: int) -> bool:
    """Whether two ids differ only in their terms."""
    return one % _TERM == other % _TERM


def spelled(election: int) -> str:
    """The high and the low 64 bits, as p4runtime-shell takes them."""
    return ",".join(map(str, divmod(election, 2**64)))


class Primacy(NamedTuple):
    """What a switch tells a watching client."""

    highest: int  # the primary's id. Without one: the highest ever, or on BMv2 the highest left
    has_other_primary: bool

    @property
    def is_taken(self) -> bool:
        """Whether another client is in charge. One that only watches may be primary, but is not."""
        return self.has_other_primary and not (is_ours(self.highest) and self.highest < _TERM)
