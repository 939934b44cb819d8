import dataclasses
import ipaddress

import numpy as np
import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scipy.stats import binom, binomtest

from qroute import Link, Policy, PortStack, QRoute
from qroute.model.hosts import attach
from qroute.model.network import Network
from qroute.model.policy import BUILT_IN
from qroute.traffic.flows import NEVER, udp_frame
from qroute.traffic.generators import Profile, profile_for
from qroute.traffic.lag import SlowWork, at_best
from qroute.traffic.loss import LOSS_SIGNIFICANCE, loss_exceeds, loss_is_within, packets_needed
from qroute.traffic.metrics import Packets, measure
from qroute.traffic.verdict import Drop, Expectation, FlowResult

MS = 1_000_000
EVERY_10_MS = Profile("constant", 0.1, 125)
POLICY = Policy("robot", delay_ms=50, jitter_ms=10, loss_pct=1, dscp=1)


def packets(delays_ms, route=0, lag_ms=0):
    """A flow with these delays, None for a loss."""
    sent_ns = np.arange(len(delays_ms)) * 10 * MS
    arrivals = [
        NEVER if ms is None else ns + round(ms * MS)
        for ns, ms in zip(sent_ns, delays_ms, strict=True)
    ]
    route, lag_ns = (np.broadcast_to(x, len(sent_ns)) for x in (route, np.multiply(lag_ms, MS)))
    return Packets(0, len(sent_ns) * 10 * MS, sent_ns, np.array(arrivals), route, lag_ns)


def measured(*arguments, **options):
    return measure(packets(*arguments, **options), EVERY_10_MS, POLICY)


def judged(delays_ms, cause="no_route", lag_ms=0, slow_work_ms=()):
    sent = packets(delays_ms, lag_ms=lag_ms)
    lost, spans = ~sent.arrived, [(since * MS, until * MS) for since, until in slow_work_ms]
    overrun, refused, cut = (lost & (cause == c) for c in ("overrun", "no_route", "link_down"))
    best = at_best(sent, overrun, refused | cut, refused, SlowWork(any=spans))
    return FlowResult(
        **vars(measure(sent, EVERY_10_MS, POLICY)),
        **{"name": "f", "src": "a", "dst": "b", "policy": POLICY, "paths": (("a", "b"),)},
        drops=(Drop(cause, "a", int(lost.sum())),) * bool(lost.any()),
        _at_best=measure(best, EVERY_10_MS, POLICY),
    )


def test_a_flows_frame_is_the_one_that_scapy_builds():
    src, dst = attach(Network([Link("a", "b")]))
    for address in range(0x0A000000, 0x0A010000, 97):
        src = dataclasses.replace(src, ip=ipaddress.IPv4Address(address))
        frame = udp_frame(src, dst, dst.mac, 46, 100, (7, 9))
        packet = IP(src=str(src.ip), dst=str(dst.ip), tos=184, flags="DF")
        assert frame[14:] == bytes(packet / UDP(sport=7, dport=9, chksum=0) / bytes(72))


def test_the_header_starts_with_the_papers_20_bytes():
    header = QRoute(egress_router=8, policy=1, elapsed_delay=2, elapsed_jitter=3, elapsed_loss=4)
    assert bytes(header)[:20].hex() == "0800" + "00000008" + "0001" + "000000020000000300000004"
    frame = (
        Ether(src="02:00:00:00:00:02", dst="02:00:00:00:00:01")
        / header
        / PortStack(ports=5 << 9 | 300)
    )
    again = Ether(bytes(frame / IP(src="10.0.1.1", dst="10.0.2.1")))
    assert (again[PortStack].port_list(), again[IP].dst) == ([300, 5], "10.0.2.1")


def test_delay_jitter_and_throughput():
    result = measured([10 + i / 100 for i in range(101)])
    assert (result.delay_ms, result.delay_p50_ms, result.delay_p95_ms) == pytest.approx(
        (10.5, 10.5, 10.95)
    )
    assert (result.jitter_ms, result.throughput_mbps) == pytest.approx((0.99, 0.1))
    assert result.jitter_rfc3550_ms == pytest.approx(0.01 * (1 - (15 / 16) ** 100))


@pytest.mark.parametrize(
    ("delays", "outage_ms"),
    [
        ([1, 1], 0),
        ([None, 1, None, None, 1], 20),
        ([1, None, 1, None, None, None], 30),
        ([None] * 4, 40),
    ],
)
def test_the_outage_is_the_longest_run_of_losses_even_at_the_end(delays, outage_ms):
    assert measured(delays).outage_ms == outage_ms


def test_reordering():
    assert measured([25, 1, 1, 1, 15, 1]).reordered == 2


def test_rfc_3550_jitter_goes_by_the_order_of_arrival():
    delays = np.random.default_rng(1).uniform(1, 40, 200).round(3).tolist()
    jitter, before = 0, None
    for _, transit in sorted((10 * i + delay, delay) for i, delay in enumerate(delays)):
        if before is not None:
            jitter += (abs(transit - before) - jitter) / 16
        before = transit
    assert measured(delays).jitter_rfc3550_ms == pytest.approx(jitter)


def test_jitter_within_a_path_leaves_out_the_step_between_paths():
    result = measured([60, 62] * 50 + [10, 11] * 50, route=[7] * 100 + [3] * 100)
    assert (result.jitter_ms, result.path_jitter_ms, result.delay_step_ms) == (52, 2, 50.5)


@pytest.mark.parametrize(
    ("second", "violated_s"),
    [
        ([5] * 100, 0),
        ([51] * 100, 1),
        ([5, 20] * 50, 1),
        ([None] * 2 + [5] * 98, 0),
        ([None] * 9 + [5] * 91, 1),
        ([None] * 100, 1),
    ],
)
def test_each_second_is_judged_by_itself(second, violated_s):
    assert measured([5] * 100 + second + [5] * 50).violated_s == violated_s


def test_a_lost_packet_is_not_on_time():
    assert measured([5, 50, 50.001, None]).on_time_pct == 50


def test_figures_count_the_packets_that_lagged():
    result = measured([5, 5, 13, 5], lag_ms=[0, 0, 8, 0])
    assert (result.delay_ms, result.delay_max_ms, result.lagged) == (7, 13, 1)


OUTAGE = [5, *[None] * 10, 5]


@pytest.mark.parametrize(
    ("flow", "bounds", "verdict"),
    [
        (judged([5, 5, 40, 5], lag_ms=[0, 0, 35, 0]), {"max_jitter": 10}, "void"),
        (judged([5, 5, 40, 5], lag_ms=[0, 0, 20, 0]), {"max_jitter": 10}, "failed"),
        (judged([5, 5, 40, 5], lag_ms=[0, 0, 35, 0]), {"max_jitter": 40}, "passed"),
        (judged([9, 9], lag_ms=4), {"min_delay": 8}, "void"),
        (judged(OUTAGE, slow_work_ms=[(20, 60)]), {"max_outage": 70}, "void"),
        (judged(OUTAGE, slow_work_ms=[(20, 60)]), {"max_outage": 40}, "failed"),
        (judged(OUTAGE, slow_work_ms=[(200, 900)]), {"max_outage": 95}, "failed"),
        (judged(OUTAGE[:-1], slow_work_ms=[(0, 900)]), {"max_outage": 95}, "failed"),
        (judged(OUTAGE, "link_loss", slow_work_ms=[(0, 900)]), {"max_loss": 80}, "failed"),
        (judged(OUTAGE, "link_down", slow_work_ms=[(0, 900)]), {"max_outage": 95}, "failed"),
        (judged(OUTAGE, "overrun"), {"max_loss": 0}, "void"),
        (judged(OUTAGE, "overrun"), {"max_delay": 4}, "failed"),
        (judged([None] * 4, "overrun"), {"compliant": True}, "void"),
        (judged([None] * 4, slow_work_ms=[(0, 900)]), {"compliant": True}, "failed"),
    ],
)
def test_lateness_excuses_what_was_measured_and_only_as_far_as_void(flow, bounds, verdict):
    expected = Expectation.of(**bounds)
    found = "failed" if expected.faults(flow) else "passed"
    assert ("void" if expected.in_doubt(flow) else found) == verdict


@pytest.mark.parametrize("rerouting", [False, True])
def test_a_wrong_path_is_void_only_if_the_controller_was_still_at_work(rerouting):
    result = dataclasses.replace(judged([5, 5]), _rerouting=rerouting)
    assert Expectation(path=("a", "c", "b")).in_doubt(result) == rerouting


@pytest.mark.parametrize(("lost", "bound_pct"), [(0, 1), (2, 1), (40, 0.3), (0, 99), (5000, 5)])
def test_the_packets_needed_are_the_fewest_that_show_a_bound_to_hold(lost, bound_pct):
    needed = packets_needed(lost, bound_pct)
    assert (
        binom.cdf(lost, needed, bound_pct / 100)
        < 0.05
        <= binom.cdf(lost, needed - 1, bound_pct / 100)
    )
    assert loss_is_within(lost, needed, bound_pct)


def test_the_loss_verdict_is_a_binomial_test():
    for lost in range(40):
        unlikely = binomtest(lost, 1000, 0.01, "greater").pvalue < LOSS_SIGNIFICANCE
        assert loss_exceeds(lost, 1000, 1) == unlikely
    assert loss_exceeds(1, 10**6, 0)


@pytest.mark.parametrize("policy", BUILT_IN, ids=lambda policy: policy.name)
def test_each_profile_sends_its_policys_bandwidth(policy):
    profile = profile_for(policy)
    times = profile.schedule(600, np.random.default_rng(1))
    assert len(times) * profile.size * 8 / 600e6 == pytest.approx(policy.bandwidth_mbps, rel=0.05)
    assert 0 <= times[0] <= times[-1] <= 600e9
    variation = np.diff(times).std() / np.diff(times).mean()
    low, high = {"constant": (0, 0.001), "poisson": (0.95, 1.05), "onoff": (2, 10)}[profile.pattern]
    assert low <= variation < high
