"""Detours that depend on a packet's budget; routers, flaps and campaigns."""

import pytest

import qroute
from qroute import Link, Policy
from qroute.scenarios.loader import load_scenario
from tests.conftest import everywhere
from tests.helpers import DIAMOND, DIAMOND_YAML, hops, until, write

# When m-d fails, a packet from `near` can afford the cheap detour, and one from `far` cannot.
FORK = [
    Link("near", "m", 5),
    Link("far", "m", 70),
    Link("m", "d", 5),
    Link("m", "cheap", 40, cost=2),
    Link("cheap", "d", 40, cost=2),
    Link("m", "quick", 10, cost=9),
    Link("quick", "d", 10, cost=9),
]


@everywhere
@pytest.mark.qroute(FORK, reroute=False, policies=[Policy("call", delay_ms=120)])
def test_two_flows_at_one_dead_link_take_the_detours_that_their_budgets_allow(testbed):
    testbed.fail_link("m", "d")
    testbed.wait(0.5)
    near = testbed.start_flow("near", "d", "call", rate="200kbps", duration=0.6)
    far = testbed.start_flow("far", "d", "call", rate="400kbps", duration=0.6)
    near.wait()
    near.assert_qos(path=["near", "m", "cheap", "d"], min_delay="85ms", max_loss=0)
    far.assert_qos(path=["far", "m", "quick", "d"], min_delay="90ms", max_loss=0)
    counters = testbed.counters()
    assert counters.sent == dict.fromkeys(hops(near.path), 30) | dict.fromkeys(hops(far.path), 60)
    assert counters.repaired["m", "d"] == counters.in_policy["call"] == 90


@everywhere
@pytest.mark.qroute(FORK, reroute=False, policies=[Policy("call", delay_ms=80)])
def test_a_packet_that_no_detour_suits_takes_the_nearest_and_is_counted(testbed):
    testbed.fail_link("m", "d")
    testbed.wait(0.5)
    flow = testbed.start_flow("far", "d", "call", duration=0.4)
    flow.wait()
    result = flow.assert_qos(compliant=False, path=["far", "m", "quick", "d"], max_loss=0)
    assert 0.4 < result.score <= 0.75
    assert testbed.counters().out_of_policy == {"call": 10}


@everywhere
@pytest.mark.qroute("ring:20", reroute=False)
def test_a_long_detour_runs_on_real_tables(testbed):
    testbed.fail_link("r0", "r1")
    testbed.wait(0.5)
    flow = testbed.start_flow("r0", "r1", "voip", duration=0.32)
    assert flow.wait().received == 20
    assert testbed.counters().sent == {(f"r{(i + 1) % 20}", f"r{i}"): 20 for i in range(1, 20)}


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_routes_avoid_a_dead_router_and_return_to_it(testbed):
    for change, path in ((testbed.fail_router, "acd"), (testbed.restore_router, "abd")):
        change("b")
        until(testbed, lambda path=path: testbed.path("a", "d", "voip") == list(path))
        testbed.wait(0.3)
        before = testbed.counters().sent
        assert testbed.start_flow("a", "d", "voip", duration=0.16).wait().received == 10
        assert set(testbed.counters().sent - before) == hops(path)


def test_one_of_two_parallel_links_can_fail(start_testbed):
    net = start_testbed([Link("a", "b", 1), Link("a", "b", 7, cost=2), *DIAMOND[1:]], reroute=False)
    delays = []
    for number in (1, 2):
        net.fail_link("a", "b", number)
        net.wait(0.1)
        delays.append(net.start_flow("a", "b", duration=1).wait().delay_ms)
    assert delays == [7, 60]


def test_each_flap_costs_only_the_time_to_detect_it(tmp_path):
    events = """\
        flows: [{from: a, to: d, policy: vod, pattern: constant, rate: 1Mbps, size: 125}]
        events: [{at: 1s, link_flap: [a, b], period: 400ms, count: 5}]
        controller: {reroute: false}
        sim: {detection: 20ms, control: 3ms}
        duration: 4s
    """
    [flow] = qroute.run(write(tmp_path / "s.yaml", DIAMOND_YAML, events), backend="sim").flows
    assert flow.outage_ms == 40 + 20 + 3  # what was on the link, and what came until the write
    assert flow.sent - flow.received == 5 * 63


def test_a_campaign_is_seeded(tmp_path):
    def events(seed):
        campaign = "events: [{at: 1s, fail_links: 5, over: 2s, repair_after: 3s}]"
        text = f"topology: grid:4x4\nseed: {seed}\n{campaign}"
        return load_scenario(write(tmp_path / "s.yaml", text)).events

    first = events(1)
    assert first == events(1) != events(2)
    assert [event.method for event in first] == ["fail_link"] * 5 + ["restore_link"] * 5
    assert len({event.arguments for event in first}) == 5
    assert all(1 <= event.at_s <= 3 for event in first[:5])
