"""Bulk admission, checked in exact arithmetic and against the integer optimum."""

import functools
import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import qroute
from qroute import Demand, Link
from qroute.controlplane.admission.admit import ALGORITHMS, admit
from qroute.controlplane.admission.generator import generate
from qroute.model.network import Network
from tests.conftest import everywhere
from tests.helpers import cli, cli_json, write
from tests.oracle import exact, simple_paths, totals


def within_limits(network, demand, arcs):
    in_time = math.isinf(demand.delay_ms) or totals(network, tuple(arcs))[0] <= exact(
        demand.delay_ms
    )
    return in_time and len(arcs) <= demand.hops


def check(network, demands, result):
    """Returns each arc's load."""
    load = Counter()
    assert sorted([*result.admitted, *result.rejected]) == sorted(d.id for d in demands)
    for demand in (d for d in demands if d.id in result.admitted):
        arcs, path = result._arcs[demand.id], result.admitted[demand.id]
        assert (path[0], path[-1], len(set(path))) == (demand.src, demand.dst, len(path))
        assert [network.ends(arc) for arc in arcs] == list(itertools.pairwise(path))
        assert within_limits(network, demand, arcs)
        load.update(dict.fromkeys(arcs, exact(demand.bandwidth_mbps)))
    assert all(total <= exact(network.values[arc, 3]) for arc, total in load.items())
    return load


@functools.cache
def small(seed):
    """A network, demands, each one's feasible paths, and the integer and fractional optimum."""
    draw, routers = random.Random(seed), list("abcdef")
    links = [
        Link(
            *draw.sample(routers, 2),
            draw.choice([0, 0.1, 0.2, 1]),
            0,
            0,
            draw.choice([0.3, 0.6, 1]),
        )
        for _ in range(9)
    ]
    network, limits = Network(links, routers), [0.3, 1.1, math.inf]
    demands = [
        Demand(
            str(i),
            *draw.sample(routers, 2),
            draw.choice([0.1, 0.2, 0.3, 0.5]),
            draw.choice(limits),
            draw.choice([2, 3, math.inf]),
        )
        for i in range(16)
    ]
    paths = {
        d: [
            path
            for path in simple_paths(network, network.index(d.src), network.index(d.dst))
            if within_limits(network, d, path) and network.values[path, 3].min() >= d.bandwidth_mbps
        ]
        for d in demands
    }
    columns = [(d, path) for d in demands for path in paths[d]]
    rows = [[d.bandwidth_mbps * (arc in p) for d, p in columns] for arc in range(len(network.src))]
    rows += [[d is demand for d, _ in columns] for demand in demands]
    limit = LinearConstraint(rows, ub=[*network.values[:, 3], *np.ones(len(demands))])
    gains = [-d.bandwidth_mbps for d, _ in columns]
    best = [-milp(gains, constraints=limit, integrality=whole).fun for whole in (1, 0)]
    return network, demands, paths, *best


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_against_the_integer_optimum(algorithm):
    shares = []
    for seed in range(40):
        network, demands, paths, optimum, _ = small(seed)
        result = admit(network, demands, algorithm)
        load = check(network, demands, result)
        shares.append(result.admitted_mbps / optimum)
        for demand in (d for d in demands if d.id in result.rejected):
            room = [
                all(
                    load[a] + exact(demand.bandwidth_mbps) <= exact(network.values[a, 3]) for a in p
                )
                for p in paths[demand]
            ]
            reason = result.rejected[demand.id]
            assert (reason == "overlooked") == any(room)
            assert (reason == "congested") == (bool(room) and not any(room))
            assert reason != "overlooked" or algorithm in ("paper", "kspa")
    assert max(shares) <= 1 + 1e-6
    assert np.mean(shares) > (0.995 if algorithm == "ripup" else 0.7)


def test_the_bound_is_the_fractional_optimum():
    for seed in range(15):
        network, demands, _, _, fractional = small(seed)
        assert admit(network, demands, bound=True).bound_mbps == pytest.approx(fractional, rel=1e-4)


def test_the_default_rejects_a_quarter_less_than_the_paper():
    network, demands = generate(2000, 8000, 2000, seed=1)
    ours, paper = (admit(network, demands, name) for name in ("ripup", "paper"))
    check(network, demands, ours)
    check(network, demands, paper)
    assert 100 - ours.admitted_pct < 0.75 * (100 - paper.admitted_pct)


def test_the_baselines_choose_as_their_names_say():
    links = [Link("s", "t", 9, bandwidth_mbps=2), Link("s", "t", 9, bandwidth_mbps=3)]
    links += [Link(*ends, 1, bandwidth_mbps=2) for ends in ("sa", "at")]
    links += [Link(*ends, 5, bandwidth_mbps=9) for ends in ("sb", "bt")]
    found = {
        name: qroute.admit(links, [Demand("d", "s", "t", 1)], algorithm=name)
        for name in ("mda", "wsp", "swp")
    }
    assert ["".join(r.admitted["d"]) for r in found.values()] == ["sat", "st", "sbt"]
    assert found["wsp"]._arcs["d"] == [1]


LINKS = "src,dst,delay_ms,bandwidth_mbps\na,b,10,2\na,c,20,2\nc,b,20,2\nx,y,1,2\n"
DEMANDS = """\
id,src,dst,bandwidth_mbps,delay_ms,hops
loose,a,b,1.2,80,
tight,a,b,1.2,30,
extra,a,b,1,,
wide,a,b,3,,
far,a,b,0.1,,0
quick,a,b,0.1,5,
island,a,x,0.1,,
"""
REJECTED = {"wide": "bandwidth", "far": "hops", "quick": "delay", "island": "unreachable"}


def test_the_command_gives_paths_and_reasons(tmp_path):
    files = write(tmp_path / "n.csv", LINKS), write(tmp_path / "d.csv", DEMANDS)
    result = cli_json("admit", *files)
    assert result["admitted"] == [
        {"id": "loose", "path": list("acb")},
        {"id": "tight", "path": list("ab")},
    ]
    assert {r["id"]: r["reason"] for r in result["rejected"]} == REJECTED | {"extra": "congested"}
    assert result["admitted_pct"] == pytest.approx(100 * 2.4 / 6.7)
    assert "overwrite" in cli("admit", *files, "--out", files[1], status=2).stderr


@everywhere
def test_admitted_demands_meet_their_bounds(qroute_backend, tmp_path):
    write(tmp_path / "n.csv", LINKS), write(tmp_path / "d.csv", DEMANDS)
    scenario = write(
        tmp_path / "s.yaml",
        "topology: n.csv\nadmit: d.csv\nduration: 2s\n",
        "expect: [{flow: loose, max_loss: 0%}, {flow: tight, max_loss: 0%}]",
    )
    result = qroute.run(scenario, backend=qroute_backend, out=tmp_path / "run")
    assert result.passed, result.failures or result.untimely
    assert [(f.name, f.paths, f.loss_pct) for f in result.flows] == [
        ("loose", (tuple("acb"),), 0),
        ("tight", (tuple("ab"),), 0),
    ]
    assert result.rejected == REJECTED | {"extra": "congested"}


def test_the_study_has_every_table(tmp_path):
    write(tmp_path / "d.csv", DEMANDS)
    network = f"{write(tmp_path / 'n.csv', LINKS)},demands={tmp_path}/d.csv"
    rows = cli_json("study", "admission", "--network", network, "--out", tmp_path)["rows"]
    assert {table for row in rows for table in row["tables"].split()} == set("12345")
    assert rows[0]["admitted_pct"] == max(row["admitted_pct"] for row in rows)
