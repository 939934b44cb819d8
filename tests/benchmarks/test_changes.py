"""The benchmark of changes, at a small size, and the search that it judges by."""

import functools
import itertools
import json
import math
import random
from collections import Counter

import networkx as nx
import numpy as np
import pytest

import qroute
from benchmarks.room_search import Admitted, paths_with_room
from benchmarks.routing.changes import CHANGES, KINDS, Case, Workload, draw, play
from benchmarks.routing.swinging import swings
from qroute import Policy
from tests.helpers import write

GRID = "grid:3x3,bandwidth=20Mbps"


def link(delay_ms=1, jitter_ms=0, loss_pct=0, bandwidth_mbps=10):
    return dict(locals())


@pytest.mark.parametrize("seed", range(30))
def test_the_search_finds_a_path_just_if_some_simple_path_serves(seed):
    draws, policy = random.Random(seed), Policy("p", 20, 20, 2)
    graph = nx.gnp_random_graph(7, 0.5, seed, directed=True)
    for edge in graph.edges.values():
        metrics = draws.uniform(1, 14), draws.uniform(0, 14), draws.uniform(0, 1.4)
        edge.update(link(*metrics, draws.choice([0.9, 10, 10])))

    def serves(path):
        links = [graph.edges[hop] for hop in itertools.pairwise(path)]
        return (
            all(each["bandwidth_mbps"] > 1 for each in links)
            and sum(each["delay_ms"] + 0.8432 for each in links) <= 20  # 1,054 bytes at 10 Mbit/s
            and sum(each["jitter_ms"] for each in links) <= 20
            and math.prod(1 - each["loss_pct"] / 100 for each in links) >= 0.98
        )

    for src, dst in itertools.permutations(graph, 2):
        flow = Admitted("f", policy, 1, 1000, (src, "gone", dst))
        found = paths_with_room(graph, [flow], [])
        assert bool(found) == any(map(serves, nx.all_simple_paths(graph, src, dst)))
        assert all(map(serves, found.values()))


def test_room_goes_to_untouched_flows_and_then_by_priority():
    graph = nx.DiGraph([("a", "c", link()), ("c", "b", link())])
    low, high = Policy("low", priority=1), Policy("high", priority=5)
    touched = [Admitted(policy.name, policy, 4, 1000, ("a", "b")) for policy in (low, high)]
    bystander = Admitted("bystander", low, 4, 1000, ("c", "b"))
    assert paths_with_room(graph, touched, []).keys() == {"low", "high"}
    assert paths_with_room(graph, touched, [bystander]) == {"high": ("a", "c", "b")}


def test_the_changes_cover_every_combination_evenly():
    counts = Counter(map(Case.of, range(CHANGES)))
    assert (len(counts), set(counts.values())) == (63, {3, 4})


def drawn(kind, reroute=True, seed=1):
    workload = small_workload(reroute)
    return workload, draw(workload, kind, np.random.default_rng(seed))


@functools.cache
def small_workload(reroute):
    return Workload(GRID, 60, pairs=6, controller={"reroute": reroute})


@pytest.mark.parametrize("kind", KINDS)
def test_flows_keep_their_policy_through_each_kind_of_change(kind):
    outcome = play(*drawn(kind))
    assert outcome.servable
    assert (outcome.missed, outcome.harmed) == ([], [])


@pytest.mark.parametrize("kind", ["delay", "jitter", "loss"])
def test_it_sees_the_flows_that_nobody_moves(kind):
    """Not every change is large enough to break a bound."""
    assert any(play(*drawn(kind, False, seed)).missed for seed in (1, 2, 3))


def test_a_change_runs_as_a_scenario(tmp_path):
    workload, change = drawn("cut")
    saved = write(tmp_path / "change.yaml", json.dumps(change.keys | workload.content))
    moved = {flow.name for flow in qroute.run(saved, backend="sim").flows if len(flow.paths) > 1}
    assert len(moved & {flow.name for flow in workload.admitted}) == play(workload, change).touched


def test_steady_overload_moves_no_flow():
    row = swings("ring:5,bandwidth=5Mbps", duration_s=30, pairs=4)
    assert row["full_links"]
    assert row["path_changes"] == row["plans"] == 0
