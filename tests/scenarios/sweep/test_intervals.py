"""A 95% interval holds the truth, is never a point, and is no wider than it need be."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

from qroute.scenarios.sweep import intervals
from qroute.scenarios.sweep.summary import summarise

SWEEPS = 1000  # simulated for each case
FLOWS = 12
each_size = pytest.mark.parametrize("seeds", [3, 10, 30])
each_share = pytest.mark.parametrize("truth", [50, 80, 99])


def independent(random, truth, shape):
    return 100 * random.binomial(FLOWS, truth / 100, shape) / FLOWS


def all_or_none(random, truth, shape):
    return 100.0 * (random.random(shape) < truth / 100)


def rare_disaster(random, truth, shape):
    """Half of what is lost is lost in runs in which nothing works."""
    spared = (100 + truth) / 200
    return independent(random, truth / spared, shape) * (random.random(shape) < spared)


def correlated(random, truth, shape):
    """Each run has its own chance, which its flows share."""
    chance = random.beta(truth / 100, 1 - truth / 100, shape)
    return 100 * random.binomial(FLOWS, chance) / FLOWS


def many_packets(random, truth, shape):
    return random.binomial(500, truth / 100, shape) / 5


def coverage(interval, truth, *samples):
    cached = functools.cache(interval)
    found = [cached(*map(tuple, sweep)) for sweep in zip(*map(list, samples), strict=True)]
    assert all(low <= mean <= high and low < high for mean, low, high in found)
    return np.mean([low <= truth <= high for _, low, high in found])


@each_size
@each_share
@pytest.mark.parametrize(
    ("interval", "draw"),
    [
        (intervals.share_interval, all_or_none),
        (intervals.share_interval, independent),
        (intervals.share_interval, correlated),
        (intervals.share_interval, rare_disaster),
        (intervals.steady_share_interval, all_or_none),
        (intervals.steady_share_interval, many_packets),
    ],
)
def test_an_interval_holds_a_share(interval, draw, truth, seeds):
    shares = draw(np.random.default_rng(1), truth, (SWEEPS, seeds))
    assert coverage(interval, truth, np.sort(shares).tolist()) >= 0.93


@each_size
@pytest.mark.parametrize(("ours", "theirs"), [(50, 50), (80, 50), (99, 80)])
@pytest.mark.parametrize(
    ("difference", "draw"),
    [
        (intervals.share_difference, all_or_none),
        (intervals.share_difference, rare_disaster),
        (intervals.steady_share_difference, all_or_none),
        (intervals.steady_share_difference, many_packets),
    ],
)
def test_an_interval_holds_a_difference_of_shares(difference, draw, ours, theirs, seeds):
    random, shape = np.random.default_rng(2), (SWEEPS // 2, seeds)
    samples = [draw(random, truth, shape).tolist() for truth in (ours, theirs)]
    assert coverage(difference, ours - theirs, *samples) >= 0.93


@each_size
@each_share
def test_the_summary_holds_a_truth_value_whatever_the_runs_give(truth, seeds):
    """Every count of good runs is tried, and weighed by its chance. The two flows share a fate."""
    covered = dict.fromkeys(["a", "*", "policy:voip"], 0)
    for good in range(seeds + 1):
        flows = [
            [{"flow": name, "policy": "voip", "compliant": seed < good} for name in "ab"]
            for seed in range(seeds)
        ]
        for row in summarise([{"settings": {}, "verdict": "passed", "flows": f} for f in flows]):
            if row["flow"] in covered and row["low"] <= truth <= row["high"]:
                covered[row["flow"]] += stats.binom.pmf(good, seeds, truth / 100)
    assert min(covered.values()) >= 0.95


def test_truth_values_get_the_interval_of_clopper_and_pearson():
    assert intervals.share_interval([100] * 3) == pytest.approx((100, 100 * 0.025 ** (1 / 3), 100))
    assert intervals.share_interval([100] * 8 + [0] * 2) == pytest.approx((80, 44.39, 97.48), 1e-3)


def test_other_shares_get_the_quantiles_of_a_randomly_weighted_mean():
    shares = [100, 92, 100, 75, 83, 100, 100, 58, 92, 100]
    weights = np.random.default_rng(3).dirichlet(np.ones(len(shares) + 1), 100_000)
    low, high = (
        np.quantile(weights @ [*shares, 0], 0.025),
        np.quantile(weights @ [*shares, 100], 0.975),
    )
    assert intervals.share_interval(shares) == pytest.approx((90, low, high), abs=1.5)


def test_many_flows_or_packets_in_a_run_narrow_the_interval():
    def width(estimate):
        return estimate.high - estimate.low

    random = np.random.default_rng(4)
    of_runs = width(intervals.share_interval([100] * 15 + [0] * 15))
    assert width(intervals.share_interval(independent(random, 50, 30).tolist())) < of_runs / 2
    losses = many_packets(random, 10, 10).tolist()
    assert width(intervals.steady_share_interval(losses)) < 1.2 * width(
        intervals.mean_interval(losses)
    )


def test_pairs_show_a_difference_that_two_intervals_hide():
    theirs = [100] * 15 + [0] * 15
    ours = [100] * 22 + [0] * 8
    assert intervals.share_interval(ours).low < intervals.share_interval(theirs).high
    assert intervals.share_difference(ours, theirs).low > 0


def test_other_figures_get_students_interval():
    ours, theirs = [10.0, 12.5, 11.0, 14.0], [11.0, 13.0, 12.5, 14.5]
    expected = stats.ttest_1samp(ours, 0).confidence_interval()
    assert intervals.mean_interval(ours) == pytest.approx((11.875, *expected))
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert intervals.mean_difference(ours, theirs) == pytest.approx((-0.875, *expected))


def test_runs_that_agree_give_no_interval_for_a_figure_without_bounds():
    assert intervals.mean_interval([0.3, 0.1 + 0.2, 0.3]) == (pytest.approx(0.3), None, None)
    assert intervals.mean_difference([0.3, 5], [0.1 + 0.2, 5]) == (0, None, None)


@pytest.mark.parametrize("share", [0, 1e-12, 75, math.nextafter(100, 0), 100])
def test_runs_that_agree_give_a_wide_interval_for_a_share(share):
    for estimate in (
        intervals.share_interval([share] * 2),
        intervals.steady_share_interval([share] * 2),
        intervals.share_difference([share] * 2, [share] * 2),
        intervals.steady_share_difference([share] * 2, [0] * 2),
    ):
        assert estimate.high - estimate.low > 80


def test_one_run_gives_no_interval():
    for interval in intervals.share_interval, intervals.steady_share_interval:
        assert interval([40]) == intervals.mean_interval([40]) == (40, None, None)
