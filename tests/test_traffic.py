import numpy as np
import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scipy.stats import binomtest

from qroute import PortStack, QRoute
from qroute.controlplane.policy import BUILT_IN
from qroute.traffic.flows import NEVER, PAYLOAD_AT, Traffic, next_send_ns, note_arrival, take_next
from qroute.traffic.generators import Profile, profile_for
from qroute.traffic.lag import Stalls
from qroute.traffic.metrics import LOSS_SIGNIFICANCE, loss_exceeds, measure, measure_at_best
from qroute.traffic.verdict import Expectation, FlowResult

MS = 1_000_000
EVERY_10_MS = Profile("constant", 0.1, 125)


def spans(times_ms):
    return [np.array(times_ms, np.int64).reshape(-1, 2) * MS]


def measured(delays_ms, stalls_ms=(), crowded_ms=(), how=measure):
    """A flow with these delays, None for a loss."""
    traffic, arrivals = Traffic(), []
    record = traffic.add(bytes(60), np.arange(len(delays_ms)) * 10 * MS, 0, 0)
    for delay in delays_ms:
        now = int(next_send_ns(traffic.table))
        take_next(traffic.table, now)
        if delay is not None:
            arrivals.append((now + round(delay * MS), record.frame[PAYLOAD_AT:].copy()))
    for when, payload in sorted(arrivals, key=lambda arrival: arrival[0]):
        note_arrival(traffic.table, 0, payload.ctypes.data, when)
    assert (record.received_ns == NEVER).sum() == delays_ms.count(None)
    stalls = Stalls(spans(stalls_ms), Stalls(spans(crowded_ms)))
    return how(record, EVERY_10_MS, len(delays_ms) / 100, stalls)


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


def test_a_stall_excuses_only_the_delay_that_it_explains():
    assert measured([5, 5, 13, 5]).delay_max_ms == 13
    excused = measured([5, 5, 13, 5], [(21, 30)])
    assert (excused.delay_max_ms, excused.lagged, excused.received) == (5, 1, 4)
    assert measured([5, 5, 50, 5], [(21, 30)]).delay_max_ms == 41


@pytest.mark.parametrize(
    ("delays", "crowded_ms", "bounds", "excused"),
    [
        ([5, 5, 40, 5], [(15, 70)], {"max_jitter_ms": 10}, True),
        ([5, 5, 40, 5], [(70, 90)], {"max_jitter_ms": 10}, False),
        ([5, None, None, 5], [(5, 35)], {"max_loss_pct": 0, "max_outage_ms": 5}, True),
        ([5, None, None, 5], [(15, 35)], {"max_loss_pct": 0}, False),
        ([30, 30, 40, 30], [(0, 90)], {"max_delay_ms": 20}, False),
        ([None] * 4, [(0, 90)], {"compliant": True}, False),
    ],
)
def test_a_shortage_of_cores_voids_only_the_faults_that_it_explains(
    delays, crowded_ms, bounds, excused
):
    found = measured(delays, crowded_ms=crowded_ms)
    assert found == measured(delays)
    at_best = measured(delays, crowded_ms=crowded_ms, how=measure_at_best)
    result = FlowResult(*vars(found).values(), "f", "a", "b", BUILT_IN[0], ((),), _at_best=at_best)
    assert Expectation(**bounds).faults(result)
    assert Expectation(**bounds).excused_by_lag(result) == excused


@pytest.mark.parametrize("crowded", [False, True])
def test_a_wrong_path_is_void_only_if_cores_were_short(crowded):
    figures = vars(measured([5, 5])).values()
    result = FlowResult(*figures, "f", "a", "b", BUILT_IN[0], (("a", "b"),), _crowded=crowded)
    assert Expectation(path=("a", "c", "b")).excused_by_lag(result) == crowded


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
