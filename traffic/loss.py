"""What a count of lost packets says about a bound on loss, by one-sided binomial tests."""

import bisect
import math

import numpy as np

LOSS_SIGNIFICANCE = 0.001  # to call a bound broken
CONFIDENCE = 0.95  # to call it kept


def loss_exceeds(lost: int, sent: int, bound_pct: float) -> bool:
    """Would a path at the bound hardly ever lose so many?"""
    if lost * 100 <= sent * bound_pct:
        return False
    return bound_pct == 0 or 1 - _at_most(lost - 1, sent, bound_pct / 100) < LOSS_SIGNIFICANCE


def loss_is_within(lost: int, sent: int, bound_pct: float) -> bool:
    """Would a path at the bound seldom lose so few? A bound of 0% is about these packets alone."""
    if bound_pct in (0, 100):
        return lost * 100 <= sent * bound_pct
    return lost < sent and _at_most(lost, sent, bound_pct / 100) < 1 - CONFIDENCE


def packets_needed(lost: int, bound_pct: float) -> int:
    """The fewest packets among which so many lost ones show that the bound holds."""
    plenty = min(math.ceil(100 / bound_pct * (2 * lost + 10)), 2**62)
    return bisect.bisect(range(plenty), False, key=lambda n: loss_is_within(lost, n, bound_pct))


def _at_most(lost: int, sent: int, chance: float) -> float:
    """The binomial distribution function. SciPy's takes longer to import than most runs take."""
    k = np.arange(lost, dtype=float)
    log_ratios = np.log((sent - k) / (k + 1)) + math.log(chance / (1 - chance))
    log_terms = sent * math.log1p(-chance) + np.concatenate([[0], np.cumsum(log_ratios)])
    return float(np.exp(log_terms).sum())
