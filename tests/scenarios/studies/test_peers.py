"""The study `size` on a network so small that every path can be listed."""

import dataclasses
import itertools
import logging
import math
import statistics
from dataclasses import replace

import numpy as np
import pytest

from qroute import Policy
from qroute.controlplane.paths import catalogue
from qroute.controlplane.paths.finder import Finder
from qroute.model.network import BANDWIDTH, COST, DELAY, JITTER
from qroute.model.policy import BEST_EFFORT
from qroute.report.study import write_study_figures
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.study import Options
from qroute.support import progress
from qroute.support.errors import InputError, WorkLimitError
from tests.oracle import simple_paths

TIGHT = Policy("tight", delay_ms=32, jitter_ms=7, dscp=1)
WIDE = Policy("wide", delay_ms=60, bandwidth_mbps=2000, dscp=3)
PAIRS = list(itertools.permutations(range(8), 2))
SIZE = STUDIES["size"]


def scenario(*policies):
    return dataclasses.replace(
        load_scenario("mesh:8"),
        policies={policy.name: policy for policy in (*policies, BEST_EFFORT)},
    )


def measured(policies, **options):
    rows = SIZE.measure("mesh:8", Options(scenario(*policies), **{"planners": ["exact"]} | options))
    return {row["planner"]: row | {"seed": 1} for row in rows}


def fitting_paths(policy, src, dst):
    """The totals of each path within the policy."""
    network = scenario().network
    links = (network.values[list(path)] for path in simple_paths(network, src, dst))
    totals = (own.sum(axis=0) for own in links if own[:, BANDWIDTH].min() >= policy.bandwidth_mbps)
    return [t for t in totals if t[DELAY] <= policy.delay_ms and t[JITTER] <= policy.jitter_ms]


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(catalogue, "_ALGORITHMS", dict(catalogue._ALGORITHMS))

    def add(name, function):
        catalogue.register(catalogue.Algorithm(name, function, several=True, compiled=False))

    return add


def test_the_slack_is_the_mean_share_of_the_delay_bound_that_routes_leave():
    slacks = [
        100 - 100 * min(paths, key=lambda totals: totals[COST])[DELAY] / policy.delay_ms
        for policy in (TIGHT, WIDE)
        for pair in PAIRS
        if (paths := fitting_paths(policy, *pair))
    ]
    assert 40 < len(slacks) < 2 * len(PAIRS)
    rows = measured([TIGHT, WIDE], algorithms=["a*prune", "exact"])
    assert list(rows) == ["exact", "a*prune", "exact (algorithm)"]
    for row in rows.values():
        assert (row["feasible_routes"], row["missed_routes"]) == (len(slacks), 0)
        assert row["delay_slack_pct"] == pytest.approx(statistics.fmean(slacks), abs=0.01)


def test_a_users_algorithm_is_judged_by_the_paths_that_it_gives(register):
    import networkx as nx

    register("quick", lambda graph, a, b, bounds: nx.shortest_path(graph, a, b, weight="delay"))
    loose = replace(TIGHT, jitter_ms=math.inf)
    ours, least, missed = [], [], 0
    for pair in PAIRS:
        if paths := fitting_paths(TIGHT, *pair):
            quickest = min(fitting_paths(loose, *pair), key=lambda totals: totals[DELAY])
            if quickest[JITTER] > TIGHT.jitter_ms:
                missed += 1
            else:
                ours.append(quickest[COST])
                least.append(min(totals[COST] for totals in paths))
    row = measured([TIGHT], algorithms=["quick"])["quick"]
    assert row["missed_routes"] == missed
    assert row["cost_above_optimum_pct"] == pytest.approx(
        100 * sum(ours) / sum(least) - 100, abs=1e-3
    )
    assert sum(ours) > sum(least)


def test_a_samples_time_is_scaled_up_and_equal_policies_are_charged_once(monkeypatch):
    search_s, run, ticks = 0.5, Finder.run, itertools.count()
    monkeypatch.setattr(Finder, "run", lambda *given: run(*given)._replace(seconds=search_s))
    monkeypatch.setattr("time.thread_time", lambda: next(ticks))
    twins = [TIGHT, replace(TIGHT, name="twin", dscp=5)]
    assert measured(twins, algorithms=["h_mcop"], flows=7)["h_mcop"]["cpu_s"] == 56 * search_s

    anything = Policy("any")
    cheapest = [min(fitting_paths(anything, *pair), key=lambda t: t[COST]) for pair in PAIRS]
    broken = sum(t[DELAY] > TIGHT.delay_ms or t[JITTER] > TIGHT.jitter_ms for t in cheapest)
    assert 0 < broken < len(PAIRS)
    assert measured(twins, algorithms=["h_mcop"])["h_mcop"]["same_tree_cpu_s"] == broken * search_s


def test_an_algorithm_that_gives_up_misses_the_route_and_is_named(monkeypatch, tmp_path):
    def give_up(*given):
        raise WorkLimitError("too much")

    monkeypatch.setattr(Finder, "run", give_up)
    rows = measured([Policy("any", dscp=1)], algorithms=["a*prune"], planners=[])
    row = rows["a*prune"]
    assert (row["gave_up"], row["missed_pct"], row["cost_above_optimum_pct"]) == (56, 100, None)
    assert "a*prune reached its work limit" in SIZE.summarise([row])[1][-1]
    assert list(write_study_figures("size", [row], tmp_path)[1]) == [
        "size-cpu_s",
        "size-same_tree_cpu_s",
    ]


def test_an_algorithm_for_one_constraint_is_refused_a_policy_of_two():
    assert np.isfinite(measured([WIDE], algorithms=["larac"])["larac"]["delay_slack_pct"])
    with pytest.raises(InputError, match="larac takes one constraint, and the policy tight has 2"):
        measured([WIDE, TIGHT], algorithms=["larac"])


def test_one_long_case_reports_its_progress(monkeypatch, caplog):
    seconds = itertools.count(step=10)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": seconds.__next__}))
    monkeypatch.setattr(progress.log, "propagate", True)
    with caplog.at_level(logging.INFO, "qroute"):
        measured([TIGHT, WIDE], algorithms=["h_mcop"], flows=5)
    assert {"Policies traced for exact: 1 of 2", "Routes by h_mcop: 4 of 5"} <= set(caplog.messages)
