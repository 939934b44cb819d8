"""What a count of lost packets says about a bound on loss, by exact one-sided tests.

Losses are independent if `burst` is 0, and the count is binomial. Otherwise they come from
Gilbert's chain, in runs of that mean length, so that the same count says less.
"""

import bisect
import math

import numpy as np
from numpy.typing import NDArray

LOSS_SIGNIFICANCE = 0.001  # to call a bound broken
CONFIDENCE = 0.95  # to call it kept
_DECLARED_RUNS = 30  # the weight of a link's own `loss_burst`, beside the runs that a flow saw
_NEARLY_ONE = 1 - 1e-12


def loss_exceeds(lost: int, sent: int, bound_pct: float, burst: float = 0) -> bool:
    """Would a path at the bound hardly ever lose so many?"""
    if lost * 100 <= sent * bound_pct:
        return False
    if bound_pct == 0:
        return True
    return 1 - _at_most(lost - 1, sent, bound_pct / 100, burst) < LOSS_SIGNIFICANCE


def loss_is_within(lost: int, sent: int, bound_pct: float, burst: float = 0) -> bool:
    """Would a path at the bound seldom lose so few? A bound of 0% is about these packets alone."""
    if bound_pct in (0, 100):
        return lost * 100 <= sent * bound_pct
    return lost < sent and _at_most(lost, sent, bound_pct / 100, burst) < 1 - CONFIDENCE


def packets_needed(lost: int, bound_pct: float, burst: float = 0) -> int:
    """The fewest packets among which so many lost ones show that the bound holds."""
    plenty = min(math.ceil(100 / bound_pct * (2 * lost + 10 * max(burst, 1))), 2**62)
    return bisect.bisect(
        range(plenty), False, key=lambda sent: loss_is_within(lost, sent, bound_pct, burst)
    )


def mean_run(is_lost: NDArray, declared: float) -> float:
    """The mean run of a flow's lost packets, on a link whose `loss_burst` is `declared`.

    A flow that shares the link meets only a part of each burst, so its own runs decide. But a few
    of them say little, and none say nothing, so the estimate starts from the link's.
    """
    runs = np.count_nonzero(np.diff(is_lost.astype(np.int8), prepend=0) == 1)
    lost = np.count_nonzero(is_lost)
    return float((lost + _DECLARED_RUNS * declared) / (runs + _DECLARED_RUNS))


def _at_most(lost: int, sent: int, chance: float, burst: float) -> float:
    """The chance of losing at most so many, which are fewer than were sent.

    With bursts, that is the chance that no more runs start before the first `sent - lost` packets
    to arrive than end within `lost` losses. Both counts are binomial, but for the first packet.
    """
    if not burst:
        return float(_binomial(lost, sent, chance).sum())
    odds = chance / (1 - chance)
    end = min(1 / max(burst, odds), _NEARLY_ONE)
    start = min(odds * end, _NEARLY_ONE)
    later_starts = np.cumsum(_binomial(lost, sent - lost - 1, start))
    starts = (1 - chance) * later_starts + chance * np.concatenate([[0], later_starts[:-1]])
    return float(_binomial(lost, lost, end) @ starts)


def _binomial(most: int, trials: int, chance: float) -> NDArray:
    """The chances of 0 to `most` successes. SciPy takes longer to import than most runs take."""
    k = np.arange(min(most, trials), dtype=float)
    log_ratios = np.log((trials - k) / (k + 1)) + math.log(chance / (1 - chance))
    log_terms = trials * math.log1p(-chance) + np.concatenate([[0], np.cumsum(log_ratios)])
    return np.concatenate([np.exp(log_terms), np.zeros(most - len(k))])
