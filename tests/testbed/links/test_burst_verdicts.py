"""A flow's verdict allows for the bursts of the links that it crossed, and for no others."""

import math

import pytest

from qroute import Link


def test_a_call_that_lost_nothing_needs_more_packets_on_a_bursty_link(start_testbed):
    net = start_testbed([Link("a", "b", loss_pct=1e-6, loss_burst=8), Link("a", "c")])
    calls = [net.start_flow("a", dst, "voip", duration=10) for dst in "bc"]
    bursty, plain = (call.wait() for call in calls)
    assert bursty.received == plain.received == plain.sent
    assert (plain.conclusive, plain.loss_burst) == (True, 0)
    assert (bursty.conclusive, bursty.loss_burst) == (False, 8)
    needed = 1 + math.ceil(math.log(0.05 / 0.99) / math.log(1 - 0.01 / 0.99 / 8))
    assert f"it takes {needed:,} with none lost" in bursty.doubt


def test_a_flow_that_shares_a_link_is_judged_by_its_own_shorter_runs(start_testbed):
    net = start_testbed([Link("a", "b", loss_pct=5, loss_burst=8)])
    net.start_flow("a", "b", rate="1Mbps", size=125, duration=100)
    thin = net.start_flow("a", "b", rate="100kbps", size=125, duration=100).wait()
    assert thin.loss_pct == pytest.approx(5, abs=1)
    assert 1.1 < thin.loss_burst < 2.2


def test_an_outage_is_not_excused_as_a_burst(start_testbed):
    net = start_testbed([Link("a", "b", loss_pct=0.01, loss_burst=2)])
    call = net.start_flow("a", "b", "voip", duration=10)
    net.wait(8)
    net.fail_link("a", "b")
    result = call.wait()
    assert result.loss_burst < 2.5
    assert not result.compliant
