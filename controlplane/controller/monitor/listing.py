"""Which of the flows that were listed in advance the controller has in hand.

A scenario may list a day of calls. Routers have no room for entries for them all, and placing them
all at every change would take ever longer. So they are taken up in batches before they start, and
dropped once they have ended.
"""

from collections import deque
from collections.abc import Iterable, Sequence

from qroute.controlplane.planner.claims import Claim, FlowKey

_LEAD_S = 2.0  # a batch is taken up this long before its first flow starts
_AHEAD_S = 3.0  # and has every flow that starts within this time
_IN_HAND = 1000  # and then later ones, until the controller has so many


class Listing:
    """`placed` are the flows of the first plan, and `later` the others, by their starts."""

    def __init__(self, placed: Iterable[Claim], later: Iterable[Claim]) -> None:
        self._in_hand = {claim.key: claim for claim in placed}
        self._later = deque(later)
        self._keys = {*self._in_hand, *(claim.key for claim in self._later)}

    def __contains__(self, key: object) -> bool:
        """Whether a flow is listed for any time. Routers still report one that has just ended."""
        return key in self._keys

    def at(self, now_s: float) -> dict[FlowKey, Claim]:
        """The flows to place at a time, in a new dict. Times must not fall from call to call."""
        self._in_hand = {key: c for key, c in self._in_hand.items() if c.end_s > now_s}
        if self._later and self._later[0].start_s <= now_s + _LEAD_S:
            _take_batch(self._later, self._in_hand, now_s)
        return self._in_hand.copy()


def split_listed(claims: Sequence[Claim]) -> tuple[tuple[Claim, ...], tuple[Claim, ...]]:
    """The flows for the first plan, and the `later` ones of a `Listing`."""
    if len(claims) <= _IN_HAND:
        return tuple(claims), ()
    first: dict[FlowKey, Claim] = {}
    later = deque(sorted(claims, key=lambda claim: claim.start_s))
    _take_batch(later, first, 0.0)
    return tuple(first.values()), tuple(later)


def _take_batch(later: deque[Claim], in_hand: dict[FlowKey, Claim], now_s: float) -> None:
    """A flow that will use the ports of another waits for that to end, for as long as it can."""
    while later:
        claim = later[0]
        can_wait = claim.start_s > now_s + _AHEAD_S
        if can_wait and (len(in_hand) >= _IN_HAND or claim.key in in_hand):
            return
        later.popleft()
        if claim.end_s > now_s:
            in_hand[claim.key] = claim
