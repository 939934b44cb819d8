"""In which seconds a flow broke its bound on loss.

A call sends some sixty packets a second, so no one second can show that it loses 3% and not 1%.
Ten seconds can. A *spell* is a run of seconds whose losses, taken together, are shown to be over
the bound. The likeliest is found first, as in Page's CUSUM test, and then those on either side.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qroute.traffic.loss import loss_exceeds, packets_needed

# The search looks for loss above each of these multiples of the bound. The higher ones find the
# edges of a spell amid loss that is nearly at the bound.
_MULTIPLES = (1, 1.25, 1.6, 2.5)
_STEADY_SECONDS = 5  # with fewer lossy seconds, a spell is a few accidents


def runs_of(mask: NDArray) -> tuple[NDArray, NDArray]:
    """The first index of each run of true elements, and the index after its last."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], mask, [False]])))
    return edges[::2], edges[1::2]


def seconds_over_bound(lost: NDArray, sent: NDArray, bound_pct: float, burst: float) -> NDArray:
    """By second, whether it broke the bound, by itself or in a spell. Both counts are by second."""
    is_lossy = lost * 100 > sent * bound_pct
    is_broken = np.zeros(len(sent), bool)
    for i in np.flatnonzero(is_lossy).tolist():
        is_broken[i] = lost[i] == sent[i] or loss_exceeds(
            int(lost[i]), int(sent[i]), bound_pct, burst
        )
    if not (is_lossy & ~is_broken).any():
        return is_broken
    # An outage would make a spell of the seconds round it, so those that are broken are left out.
    other_lost, other_sent = lost * ~is_broken, sent * ~is_broken
    for spell in _spells(other_lost, other_sent, bound_pct, burst):
        if np.count_nonzero(is_lossy[spell] & ~is_broken[spell]) >= _STEADY_SECONDS:
            is_broken[spell] = _outside_lulls(is_lossy[spell], sent[spell], bound_pct, burst)
        else:
            is_broken[spell] = is_lossy[spell]
    return is_broken


def _outside_lulls(is_lossy: NDArray, sent: NDArray, bound_pct: float, burst: float) -> NDArray:
    """The seconds of a spell that count. A *lull* does not: it keeps the bound, second after
    second, for as many packets as it takes to show that a bound holds."""
    counts = sent > 0
    enough = packets_needed(0, bound_pct, burst)
    for first, after in zip(*runs_of(~is_lossy), strict=True):
        if sent[first:after].sum() >= enough:
            counts[first:after] = False
    return np.asarray(counts)


def _spells(lost: NDArray, sent: NDArray, bound_pct: float, burst: float) -> Iterator[slice]:
    unsearched = [(0, len(sent))]
    while unsearched:
        start, end = unsearched.pop()
        first, after = _likeliest(lost[start:end], sent[start:end], bound_pct / 100)
        spell = slice(start + first, start + after)
        if loss_exceeds(int(lost[spell].sum()), int(sent[spell].sum()), bound_pct, burst):
            yield spell
            unsearched += [(start, spell.start), (spell.stop, end)]


def _likeliest(lost: NDArray, sent: NDArray, bound: float) -> tuple[int, int]:
    """The run of seconds whose losses the bound explains worst; an empty one if none is over it."""
    best, best_evidence = (0, 0), 0.0
    for multiple in _MULTIPLES:
        first, after = _run_of_largest_sum(lost - multiple * bound * sent)
        if first == after:
            break
        observed, expected = lost[first:after].sum(), bound * sent[first:after].sum()
        # The logarithm of Poisson's likelihood ratio.
        evidence = observed * np.log(observed / expected) - (observed - expected)
        if evidence > best_evidence:
            best, best_evidence = (first, after), evidence
    return best


def _run_of_largest_sum(values: NDArray) -> tuple[int, int]:
    sums = np.concatenate([[0], np.cumsum(values)])
    after = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return int(np.argmin(sums[: after + 1])), after
