"""`violated_s` counts steady loss above the bound, which no one second could show."""

import numpy as np
import pytest

import qroute
from qroute import Link
from qroute.traffic.spells import seconds_over_bound

CALL_PPS, BOUND_PCT = 62, 1


def broken_seconds(loss_pct, runs=50):
    """For each of some calls that meet this loss, second by second, which seconds count."""
    random, sent = np.random.default_rng(1), np.full(len(loss_pct), CALL_PPS)
    losses = (random.binomial(sent, np.divide(loss_pct, 100)) for _ in range(runs))
    return np.array([seconds_over_bound(lost, sent, BOUND_PCT, 0) for lost in losses])


@pytest.mark.parametrize(
    ("loss_pct", "seconds", "least", "most"),
    [(3, 30, 0.85, 1), (1.5, 600, 0.85, 1), (0.2, 30, 0, 0), (0.8, 600, 0, 0.01), (1, 30, 0, 0.02)],
)
def test_steady_loss_counts_if_it_is_over_the_bound(loss_pct, seconds, least, most):
    assert least <= broken_seconds([loss_pct] * seconds).mean() <= most


def test_a_spell_is_found_where_it_was():
    share = broken_seconds([0.2] * 100 + [3] * 30 + [0.2] * 100 + [4] * 20).mean(axis=0)
    assert share[100:130].mean() > 0.85
    assert share[230:].mean() > 0.85
    assert np.concatenate([share[:95], share[135:225]]).mean() < 0.01


def test_outages_do_not_spoil_the_seconds_between_them():
    lost = np.array([0, 1, 40, 0, 1, 0, 62, 1, 0, 0])
    broken = seconds_over_bound(lost, np.full(10, CALL_PPS), BOUND_PCT, 0)
    assert np.flatnonzero(broken).tolist() == [2, 6]


@pytest.mark.parametrize(("bound_pct", "seconds"), [(0, [1, 3]), (100, [])])
def test_the_ends_of_the_range_of_bounds(bound_pct, seconds):
    broken = seconds_over_bound(np.array([0, 1, 0, 9]), np.array([9, 9, 0, 10]), bound_pct, 0)
    assert np.flatnonzero(broken).tolist() == seconds


@pytest.mark.parametrize(
    ("loss", "verdict", "least", "most"), [("3%", "failed", 20, 30), ("0.2%", "passed", 0, 1)]
)
def test_a_lossy_call_misses_max_violated(loss, verdict, least, most):
    scenario = {
        "topology": [Link("a", "b", 10)],
        "controller": {"reroute": False},
        "duration": "30s",
        "flows": [{"name": "call", "from": "a", "to": "b", "policy": "voip"}],
        "events": [{"at": "0s", "set_link": ["a", "b"], "loss": loss}],
        "expect": [{"flow": "call", "max_violated": "2s"}],
    }
    result = qroute.run(scenario, backend="sim")
    assert result.verdict == verdict
    assert least <= result.flows[0].violated_s <= most
