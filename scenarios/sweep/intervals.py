"""Means over runs, with 95% confidence intervals.

A run is one sample, however many flows and packets it has, since they meet the same failures and
queues. What a run measures decides the method:

- `share_interval` is for yes or no, and for a share of the run's flows;
- `steady_share_interval` is for a share of its packets, if the seed draws no failures or flows;
- `mean_interval` is for any other figure, such as a delay.

Shares are in percent. No interval has zero width: where the runs cannot give one, it is None.
"""

import functools
import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

ALL_PCT = 100.0
_TAIL = 0.025  # the chance that the truth is beyond each end
_ROUNDING = 1e-9  # values that differ by less than this part of themselves agree


class Estimate(NamedTuple):
    """A mean, and the ends of its interval if it has one. A single run has none."""

    mean: float
    low: float | None = None
    high: float | None = None


def mean_interval(values: Sequence[float], least: float = 0.0, most: float = math.inf) -> Estimate:
    """Student's interval, cut to lie from `least` to `most`.

    Runs that all agree give none. They do not show how far another run could lie from them.
    """
    mean = fmean(values)
    if _agree(values):
        return Estimate(mean)
    margin = _t_quantile(len(values) - 1) * _standard_error(values)
    return Estimate(mean, max(mean - margin, least), min(mean + margin, most))


def share_interval(shares: Sequence[float], least: float = 0.0, most: float = ALL_PCT) -> Estimate:
    """An interval for values from `least` to `most`, however they are spread between the two.

    If every run is at one end or the other, as truth values are, it is Clopper and Pearson's. For
    other values it keeps their idea: the upper end allows for one more run at `most`, and the lower
    for one at `least`. So it holds where a rare failure decides the mean, even if no run met that.
    This is the bound of Gaffke, and of Learned-Miller and Thomas. Wilson's interval is narrower,
    but holds a share of 99% only 90 times in 100 at 10 runs.

    >>> [round(pct, 1) for pct in share_interval([100, 100, 100])]
    [100.0, 29.2, 100.0]
    """
    mean = fmean(shares)
    if len(shares) == 1:
        return Estimate(mean)
    low = _weighted_mean_quantile([*shares, least], _TAIL)
    high = _weighted_mean_quantile([*shares, most], 1 - _TAIL)
    return Estimate(mean, min(low, mean), max(high, mean))


def steady_share_interval(shares: Sequence[float]) -> Estimate:
    """A narrower interval, for runs that differ only in the luck of single packets.

    It is Clopper and Pearson's for as many independent trials as would vary as much as the runs
    do (Korn and Graubard's method). Runs that all agree show no such luck, so each is one trial.
    """
    from scipy.special import betaincinv, ndtri

    if _agree(shares):
        return share_interval(shares)
    mean, runs = fmean(shares), len(shares)
    trials = mean * (ALL_PCT - mean) / _standard_error(shares) ** 2
    trials *= (ndtri(1 - _TAIL) / _t_quantile(runs - 1)) ** 2  # that error is itself an estimate
    if trials <= runs:
        return share_interval(shares)
    hits = trials * mean / ALL_PCT
    low = betaincinv(hits, trials - hits + 1, _TAIL)
    high = betaincinv(hits + 1, trials - hits, 1 - _TAIL)
    return Estimate(mean, ALL_PCT * float(low), ALL_PCT * float(high))


def mean_difference(values: Sequence[float], baseline: Sequence[float]) -> Estimate:
    """By how much `values` exceed `baseline`. The two have the same seeds in the same order."""
    return mean_interval(_subtract(values, baseline), -math.inf)


def share_difference(
    shares: Sequence[float], baseline: Sequence[float], most: float = ALL_PCT
) -> Estimate:
    """The same for the shares of `share_interval`."""
    return share_interval(_subtract(shares, baseline), -most, most)


def steady_share_difference(shares: Sequence[float], baseline: Sequence[float]) -> Estimate:
    """The same for the shares of `steady_share_interval`."""
    differences = _subtract(shares, baseline)
    if _agree(differences):
        return share_difference(shares, baseline)
    largest = max(map(abs, differences))
    if 0 in differences or largest == ALL_PCT:  # in steps, for which Student's is too narrow
        return share_interval(differences, -largest, largest)
    return mean_interval(differences, -ALL_PCT, ALL_PCT)


def _subtract(values: Sequence[float], baseline: Sequence[float]) -> list[float]:
    pairs = zip(values, baseline, strict=True)
    return [0.0 if _agree(pair) else pair[0] - pair[1] for pair in pairs]


def _agree(values: Sequence[float]) -> bool:
    return math.isclose(min(values), max(values), rel_tol=_ROUNDING)


def _squared_deviations(values: Sequence[float]) -> float:
    mean = fmean(values)
    return math.fsum((value - mean) ** 2 for value in values)


def _standard_error(values: Sequence[float]) -> float:
    return math.sqrt(_squared_deviations(values) / (len(values) - 1) / len(values))


@functools.cache
def _t_quantile(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 1 - _TAIL))


def _weighted_mean_quantile(values: Sequence[float], level: float) -> float:
    """A quantile of the mean of `values` under random weights, all weightings being as likely.

    It is that of the beta distribution with the same range, mean and variance, which is exact if
    there are only two different values.
    """
    from scipy.special import betaincinv

    lowest, highest = min(values), max(values)
    if _agree(values):
        return lowest
    scaled = [(value - lowest) / (highest - lowest) for value in values]
    mean = fmean(scaled)
    variance = _squared_deviations(scaled) / len(scaled) / (len(scaled) + 1)
    weight = mean * (1 - mean) / variance - 1
    quantile = float(betaincinv(mean * weight, (1 - mean) * weight, level))
    return lowest + quantile * (highest - lowest)
