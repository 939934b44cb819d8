"""Workloads: `demands` with a `load` and `classes`, and how results show the classes."""

import itertools
import json
from collections import defaultdict

import numpy as np
import pytest
from scipy.optimize import linprog

import qroute
from qroute.controlplane.controller.monitor.probes import probe_mbps
from qroute.model.network import BANDWIDTH, Link, Network
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.sweep.overview import overview
from qroute.support.errors import InputError
from qroute.traffic.sources import concurrent_flow
from qroute.traffic.sources.matrices import drawn_demands
from tests.helpers import cli, read_csv, write

RING = "ring:4,bandwidth=10Mbps,delay=2ms,jitter=0ms,loss=0%"
CLASSES = [
    {"policy": "voip", "share": "10%"},
    {"policy": "live", "share": "30%"},
    {"share": "60%", "size": 1000},
]
WORKLOAD = {"matrix": "uniform", "load": "50%", "classes": CLASSES}
PINNED_HEADER_BYTES, PROBE_MBPS = 54, probe_mbps(0.05)


def scenario_of(demands, topology=RING, **keys):
    content = {"version": 2, "topology": topology, "demands": demands, "duration": "2s"}
    return scenario_from_mapping(content | keys)


def concurrent_flow_by_arcs(network, demands):
    """The textbook program, with a variable for each demand and arc, and then the factor."""
    routers, arcs = len(network.routers), len(network.src)
    incidence = np.eye(routers)[:, network.src] - np.eye(routers)[:, network.dst]
    supply = [mbps * (np.eye(routers)[src] - np.eye(routers)[dst]) for src, dst, mbps in demands]
    balance = np.c_[np.kron(np.eye(len(demands)), incidence), -np.concatenate(supply)]
    limited = np.isfinite(network.values[:, BANDWIDTH])
    on_arcs = np.c_[np.tile(np.eye(arcs), len(demands)), np.zeros(arcs)][limited]
    cost = -np.eye(balance.shape[1])[-1]
    limits = network.values[limited, BANDWIDTH]
    solved = linprog(cost, on_arcs, limits, balance, np.zeros(len(balance)))
    return -solved.fun if solved.success else np.inf


@pytest.mark.parametrize("seed", range(25))
def test_the_most_that_is_carried_is_the_maximum_concurrent_flow(seed):
    random, count = np.random.default_rng(seed), 4 + seed % 6
    chords = [tuple(random.choice(count, 2, replace=False)) for _ in range(count)]  # or parallel
    pairs = [*itertools.pairwise([*range(count), 0]), *chords]
    rates = random.choice([1, 10, 25, 1000, np.inf], len(pairs))
    links = [Link(*pair, bandwidth_mbps=mbps) for pair, mbps in zip(pairs, rates, strict=True)]
    network = Network(links)
    demands = [(*random.choice(count, 2, replace=False), random.exponential()) for _ in range(15)]
    columns = map(np.array, zip(*demands, strict=True))
    found = concurrent_flow.most_carried(network, network.values[:, BANDWIDTH], *columns)
    assert found == pytest.approx(concurrent_flow_by_arcs(network, demands), rel=2e-4)


def test_a_load_counts_headers_and_probes_and_each_pair_has_each_share():
    """In a ring of four, the best routing puts twice a pair's demand on each link."""
    by_pair = defaultdict(lambda: defaultdict(float))
    wire_mbps = 0
    for flow in scenario_of(WORKLOAD | {"load": "100%"}).flows:
        by_pair[flow.src.name, flow.dst.name][flow.policy.name] += flow.profile.rate_mbps
        wire_mbps += flow.profile.rate_mbps * (1 + PINNED_HEADER_BYTES / flow.profile.size)
        assert flow.profile.rate_mbps <= 1  # a tenth of the thinnest link
        assert flow.bandwidth_mbps == (flow.profile.rate_mbps if flow.policy.id else None)
    assert len(by_pair) == 12
    assert wire_mbps == pytest.approx(12 * (10 - PROBE_MBPS) / 2, rel=2e-4)
    for rates in by_pair.values():
        shares = {name: mbps / sum(rates.values()) for name, mbps in rates.items()}
        assert shares == pytest.approx({"voip": 0.1, "live": 0.3, "best_effort": 0.6})


def test_all_of_a_full_load_arrives_and_more_does_not():
    link = [{"src": "a", "dst": "b", "bandwidth": "10Mbps"}]
    for load, delivered_pct in (("100%", 100), ("125%", 80 * 554 / 542)):
        scenario = scenario_of({"matrix": "uniform", "load": load}, link, duration="10s")
        [bulk] = run_scenario(scenario, "sim").classes
        assert bulk.delivered_pct == pytest.approx(delivered_pct, abs=0.6)


def test_the_seed_draws_a_gravity_matrix_and_no_other():
    def rates(matrix, seed):
        scenario = scenario_of({"matrix": matrix, "load": "50%"}, seed=seed)
        assert scenario.drawn == (matrix == "gravity")
        return [flow.profile.rate_mbps for flow in scenario.flows]

    assert rates("gravity", 1) == rates("gravity", 1) != rates("gravity", 2)
    assert rates("uniform", 1) == rates("uniform", 2)


@pytest.mark.parametrize("matrix", ["gravity", "uniform"])
def test_thinning_keeps_the_total_the_largest_and_what_each_router_sends(matrix):
    places = [f"r{i}" for i in range(100)]
    whole, thin = (drawn_demands(matrix, places, [1], None, pairs) for pairs in (9900, 2500))
    assert (len(whole), len(thin)) == (9900, 2500)
    assert sum(demand.bandwidth_mbps for demand in thin) == pytest.approx(1)
    threshold = min(demand.bandwidth_mbps for demand in thin)
    assert {demand for demand in whole if demand.bandwidth_mbps > threshold} <= set(thin)
    surplus = defaultdict(float)
    for sign, demands in ((1, thin), (-1, whole)):
        for demand in demands:
            surplus[demand.src] += sign * demand.bandwidth_mbps
    assert max(map(abs, surplus.values())) <= threshold * 1.001
    assert len({demand.dst for demand in thin}) > 90


def test_a_topologys_own_matrix_is_the_default():
    topology = "topohub:sndlib/abilene,bandwidth=100Mbps"
    scenario = scenario_of({"load": "30%"}, topology)
    sent = defaultdict(float)
    for flow in scenario.flows:
        sent[flow.src.name, flow.dst.name] += flow.profile.rate_mbps
    ratios = [sent[d.src, d.dst] / d.bandwidth_mbps for d in scenario.topology.demands]
    assert ratios == pytest.approx([ratios[0]] * 132)
    thin = scenario_of({"load": "30%", "pairs": 20}, topology).flows
    assert len({(flow.src, flow.dst) for flow in thin}) == 20


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"matrix": "gravty"}, "demands.matrix: unknown matrix 'gravty'"),
        ({"matrix": None}, "the topology has no demands.*name a `matrix`"),
        ({"load": None}, "`matrix: uniform` needs a `load`"),
        ({"load": 90}, "demands.load: 90 has no unit"),
        ({"load": "0%"}, "demands.load: input should be greater than 0"),
        ({"scale": 2}, "`load` and `scale` both"),
        ({"gravity": "1Mbps"}, "`load` and `gravity` both"),
        ({"policy": "voip"}, "each class names its own `policy`"),
        ({"largest": 3}, "no `largest`"),
        ({"classes": CLASSES[:2]}, "demands.classes: the shares add up to 40%"),
        ({"classes": [{"share": "50%"}] * 2}, "2 classes have the policy best_effort"),
        ({"classes": [{"share": 1, "policy": "viop"}]}, r"classes\[0\]: unknown policy 'viop'"),
        ({"classes": [{"share": 1, "protocol": "tcp"}]}, r"classes\[0\]: .*`protocol: tcp`"),
        ({"classes": [{"share": 1, "sizes": "websearch"}]}, r"classes\[0\]: .*`sizes`"),
    ],
)
def test_a_wrong_workload_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        scenario_of(WORKLOAD | keys)


def test_a_load_needs_bandwidths_and_paths():
    with pytest.raises(InputError, match=r"demands\.load: .*no link that has a bandwidth"):
        scenario_of(WORKLOAD, [{"src": "a", "dst": "b"}])
    with pytest.raises(InputError, match="no path leads from 'b' to 'a'"):
        scenario_of(WORKLOAD, [{"src": "a", "dst": "b", "bandwidth": "1Mbps", "one_way": True}])


def test_the_terminal_the_result_and_the_report_show_each_class(tmp_path):
    content = {"version": 2, "topology": RING, "demands": WORKLOAD, "duration": "2s"}
    path, out = write(tmp_path / "busy.yaml", json.dumps(content)), tmp_path / "out"
    printed = cli("run", path, "--backend", "sim", "--out", out).stdout
    classes = json.loads((out / "result.json").read_text())["classes"]
    assert [each["policy"] for each in classes] == ["voip", "live", "best_effort"]
    lines = [line.split() for line in printed.splitlines()]
    page, specs = (out / "report.html").read_text(), scenario_of(WORKLOAD).flows
    for each in classes:
        rows = [row for row in read_csv(out / "flows.csv") if row["policy"] == each["policy"]]
        asked_mbps = sum(f.profile.rate_mbps for f in specs if f.policy.name == each["policy"])
        assert each["offered_mbps"] == pytest.approx(asked_mbps, rel=0.01)
        arrived_mbps = sum(float(row["throughput_mbps"]) for row in rows)
        assert each["delivered_mbps"] == pytest.approx(arrived_mbps)
        counts = ["-"] * 3
        if each["policy"] != "best_effort":
            keys = "admitted", "protected", "compliant"
            counts = [str(sum(row[key].lower() == "true" for row in rows)) for key in keys]
            assert counts == [str(each[key]) for key in keys]
        offered = f"{each['offered_mbps']:.2f}"
        assert [each["policy"], str(len(rows)), offered, offered, "100.00", *counts] in lines
        assert f'<td>{each["policy"]}<td class="n">{len(rows)}<td class="n">{offered}' in page


def test_a_sweep_of_loads_solves_its_matrix_once_and_shows_each_class():
    concurrent_flow._solve.cache_clear()
    content = {"version": 2, "topology": RING, "demands": WORKLOAD, "duration": "1s"}
    summary = qroute.sweep(content, {"demands.load": ["30%", "60%"]}, seeds=2, jobs=1).summary
    assert concurrent_flow._solve.cache_info().misses == 1
    mean = {(r["settings"]["demands.load"], r["flow"], r["metric"]): r["mean"] for r in summary}
    for flows, share in (("policy:voip", 0.1), ("policy:best_effort", 0.6), ("*", 1)):
        whole_mbps = 2 * mean["30%", "*", "offered_mbps"]
        assert mean["60%", flows, "offered_mbps"] == pytest.approx(share * whole_mbps, rel=0.02)
        assert mean["30%", flows, "delivered_pct"] == 100
    assert mean["30%", "policy:voip", "admitted_pct"] == 100
    assert mean["30%", "policy:voip", "protected_pct"] == 100
    assert ("30%", "policy:best_effort", "admitted_pct") not in mean
    _, traffic = overview(summary, {})
    assert traffic.header[2:] == ["offered Mbit/s", "delivered Mbit/s", "admitted %", "protected %"]
    assert len(traffic.rows) == 2 * 4
