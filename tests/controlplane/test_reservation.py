"""Reservations against path enumeration, and their bounds against packets."""

import itertools
import math
import random

import numpy as np
import pytest
from scipy.optimize import minimize

import qroute
from qroute import Link, Reservations
from qroute.model.network import Network
from qroute.model.sources import read_topology
from qroute.scenarios.studies.blocking import ZOO, as_in_the_paper
from tests.conftest import with_real_hosts
from tests.helpers import cli_json, write
from tests.oracle import simple_paths

pytest.importorskip("pyscipopt")
CLASSES = ["srp", "gb", "wrp", "fb"]
L = 12.0  # kbit


def worst_case(network, scheduler, flow, flows):
    """Equations 3, 4, 6, 7 and 21. A flow is its rates by arc, its burst and its deadline."""
    rates, burst, _ = flow
    total = burst / min(rates.values())
    for arc, r in rates.items():
        delay, _, _, w, _ = network.values[arc]
        others = [other[0][arc] for other in flows if other is not flow and arc in other[0]]
        total += delay + 0.04
        total += {
            "srp": L / w + L / r,
            "gb": 2 * L / w + 6 * L / r,
            "wrp": len(others) * L / w + L / r,
            "fb": L / w * (w - r) / min([r, *others]) + len(others) * L / w + L / r,
        }[scheduler]
    return total


def optimum(network, scheduler, flows, ends, rate, burst, deadline, slack):
    """Over every path, a convex program in the logarithms of the rates."""
    best = math.inf
    for path in simple_paths(network, *ends):
        free = [network.values[a, 3] - sum(f[0].get(a, 0) for f in flows) for a in path]
        prices = network.values[path, 4]

        def margins(x, path=path):
            new = (dict(zip(path, np.exp(x), strict=True)), burst, deadline * (1 - slack))
            return [f[2] - worst_case(network, scheduler, f, [*flows, new]) for f in (*flows, new)]

        if min(free) < rate or min(margins(np.log(free))) < 0:
            continue

        # The smallest rate is a variable of its own, so that the burst's term is smooth.
        def smooth(z, margins=margins):
            *others, own = margins(z[1:])
            return [*others, own + burst * (np.exp(-z[1:].min()) - np.exp(-z[0])), *(z[1:] - z[0])]

        for start in (np.log(free), np.log(free) - 0.3):
            found = minimize(
                lambda z, prices=prices: np.log(prices @ np.exp(z[1:])),
                [start.min(), *start],
                method="SLSQP",
                bounds=[(np.log(rate), np.log(top)) for top in (min(free), *free)],
                constraints={"type": "ineq", "fun": smooth},
                options={"ftol": 1e-11, "maxiter": 300},
            )
            if min(margins(found.x[1:])) > -1e-6:
                best = min(best, np.exp(found.fun))
    return best


def small(draw):
    pairs = draw.sample(list(itertools.combinations("abcde", 2)), 7)
    return [
        Link(*ends, draw.uniform(0.5, 3), 0, 0, draw.choice([20, 50, 100]), draw.randint(1, 5))
        for ends in pairs
    ]


def as_flows(book):
    held = (reservation._held for reservation in book)
    return [(h.rates_mbps, h.bucket.burst_kbit, h.bucket.deadline_ms) for h in held]


def ask(draw, book, network):
    ends = draw.sample(range(len(network.routers)), 2)
    rate = draw.uniform(0.5, 6)
    deadline = draw.uniform(3, 25)
    names = (network.routers[end] for end in ends)
    found = book.admit(*names, rate=f"{rate}Mbps", burst=4500, deadline=f"{deadline}ms")
    return found, (ends, rate, 36, deadline)


@pytest.mark.parametrize("scheduler", CLASSES)
def test_costs_equal_enumeration_with_convex_optimisation(scheduler):
    admitted = 0
    for seed in range(4):
        draw = random.Random(seed)
        links = small(draw)
        network, book = Network(links), Reservations(links, scheduler, slack=0.1)
        for _ in range(8):
            before = as_flows(book)
            found, request = ask(draw, book, network)
            expected = optimum(network, scheduler, before, *request, 0.1)
            assert (found.cost if found else math.inf) == pytest.approx(expected, rel=1e-3)
            admitted += bool(found)
    assert 10 < admitted < 32


@pytest.mark.parametrize("scheduler", CLASSES)
def test_no_bound_ever_passes_its_deadline(scheduler):
    draw = random.Random(7)
    links = small(draw)
    network, book, most = Network(links), Reservations(links, scheduler, slack=0.05), 0
    for _ in range(80):
        if draw.random() < 0.25 and list(book):
            book.release(draw.choice(list(book)))
        else:
            ask(draw, book, network)
        flows, most = as_flows(book), max(most, len(list(book)))
        for reservation, flow in zip(book, flows, strict=True):
            bound = worst_case(network, scheduler, flow, flows)
            assert reservation.worst_case_ms == pytest.approx(bound, rel=1e-12)
            assert reservation.worst_case_ms <= reservation.deadline_ms
        for arc, capacity in enumerate(network.values[:, 3]):
            assert sum(flow[0].get(arc, 0) for flow in flows) <= capacity * (1 + 1e-12)
    assert most > 5


def test_equal_rates_cost_more_and_block_sooner(tmp_path):
    links = write(tmp_path / "n.csv", "src,dst,delay_ms,bandwidth_mbps\na,b,1,10\nb,c,1,1000\n")
    words = "reserve", links, "a", "c", "--rate", "1Mbps", "--burst", "4500B", "--deadline"
    free, equal = cli_json(*words, "20ms"), cli_json(*words, "20ms", "--equal-rates")
    assert equal["rates_mbps"] == pytest.approx([60 / (20 - 2.08 - 1.212)] * 2)
    assert free["cost"] <= equal["cost"] * (1 + 1e-6)
    assert 19.999 < free["worst_case_ms"] <= 20
    assert cli_json(*words, "8.5ms")["path"] == list("abc")
    assert cli_json(*words, "8.5ms", "--equal-rates", status=1)["path"] is None


SATURATED = """\
topology: [[a, b], [b, c], [c, d]]
link_defaults: {delay: 2ms, bandwidth: %s}
reservations: {scheduler: %s, slack: 25%%}
flows:
  - {name: big, from: a, to: d, rate: 1Mbps, size: 1500, burst: 9000B, deadline: %s, start: 1s}
  - {name: small, from: a, to: c, rate: 300kbps, size: 200, burst: 2000B, deadline: 90ms, start: 1s}
  - {name: steady, from: b, to: d, rate: 500kbps, size: 700, deadline: 90ms}
  - {from: a, to: b, rate: 12Mbps, size: 1500}
  - {from: b, to: c, rate: 12Mbps, size: 1500, pattern: poisson}
  - {from: c, to: d, rate: 12Mbps, size: 1500}
duration: 3s
"""


@pytest.mark.parametrize("scheduler", ["wfq", "scfq", "drr", "fifo"])
def test_packets_keep_the_bound_under_fair_queueing_alone(scheduler, tmp_path):
    scenario = write(tmp_path / "s.yaml", SATURATED % ("10Mbps", scheduler, "80ms"))
    result = qroute.run(scenario, backend="sim", out=tmp_path / "run")
    reserved, cross = result.flows[:3], result.flows[3:]
    assert all(flow.loss_pct > 10 and flow.throughput_mbps > 6 for flow in cross)
    if scheduler == "fifo":
        assert all(flow.delay_max_ms > flow.worst_case_ms for flow in reserved)
        assert "the longest delay was" in result.failures[0]
    else:
        assert all(f.delay_max_ms <= f.worst_case_ms and f.loss_pct == 0 for f in reserved)
        assert reserved[0].delay_max_ms > 0.4 * reserved[0].worst_case_ms
        assert result.passed


@with_real_hosts
def test_the_wires_between_real_switches_schedule_too(qroute_backend, tmp_path):
    scenario = write(tmp_path / "s.yaml", SATURATED % ("10Mbps", "wfq", "80ms"))
    big = qroute.run(scenario, backend=qroute_backend, out=tmp_path / "run").flows[0]
    assert big.loss_pct < 2
    assert big.delay_p50_ms < 80  # three full FIFO queues hold 150 ms


def test_the_studys_networks_are_those_of_table_1(data):
    arcs = dict(zip(ZOO, (28, 112, 128, 48, 112, 48, 128), strict=True))
    sources = {f"topohub:topozoo/{name}": count for name, count in arcs.items()}
    for source, count in (sources | {str(data("zoo/DeutscheTelekom.gml")): 124}).items():
        assert len(as_in_the_paper(read_topology(source).network).src) == count


def test_the_blocking_study_puts_srp_first(tmp_path):
    chosen = "--algorithm", "srp", "--algorithm", "gb", "--requests", 15, "--seeds", 1
    srp, gb = cli_json("study", "blocking", *chosen, "--out", tmp_path)["summary"]
    assert srp["blocked_pct_at_0.1"] < srp["blocked_pct_at_100"] <= gb["blocked_pct_at_100"]
