"""Weighted sums of delay, jitter and loss.

A lower bound for each metric alone cannot show that no path is good in two of them at once. One for
their sum can, as in Lagrangian relaxation. The first three sums are the metrics themselves.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.simd import LONGEST

_QUARTERS = [(d, j, 4 - d - j) for d in range(4) for j in range(4) if 0 < d + j <= 4]
_SHARES = np.array([(1, 1, 1), *_QUARTERS]).T
CONSTANT = 4  # the last row of `excess_factors`
_MEAN_ARC = 2**14  # what the mean of a metric counts, for each share
_ROUNDING = 2e-6  # more than float32 can add to a sum of five products


def sum_weights(metrics: NDArray) -> NDArray:
    """By metric and weighted sum."""
    mean = np.maximum(metrics.sum(axis=0) / max(len(metrics), 1), 1)
    return np.hstack([np.eye(3), _SHARES * _MEAN_ARC / mean[:, None]])


def weighted_lengths(metrics: NDArray, weights: NDArray) -> NDArray:
    """By arc and weighted sum. They are rounded down, so their sums are lower bounds."""
    return np.minimum(metrics @ weights, LONGEST).astype(np.int32)


def excess_factors(weights: NDArray, bounds: NDArray, widths: NDArray) -> NDArray:
    """By weighted sum, the excess as factors of delay, jitter, loss, a weighted length, and 1.

    It is never too high: the largest of three ratios is at least the ratio of any weighted sums.
    """
    slope = 1 / (widths @ weights)
    rising = np.vstack([weights * slope, slope]) * (1 - _ROUNDING)
    return np.vstack([rising, -(bounds @ weights) * slope * (1 + _ROUNDING)]).astype(np.float32)
