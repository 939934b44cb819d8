"""What the controller sees of a link, against what the testbed has made of it."""

import pytest

from qroute import Link
from tests.conftest import everywhere
from tests.helpers import until


def triangle(direct=None, **keys):
    """A link from a to b, and a longer way by c. Only the controller moves flows."""
    return {
        "version": 2,
        "topology": [
            {"src": "a", "dst": "b", "delay": "5ms", "bandwidth": "10Mbps"} | (direct or {}),
            {"src": "a", "dst": "c", "delay": "30ms", "bandwidth": "10Mbps"},
            {"src": "c", "dst": "b", "delay": "30ms", "bandwidth": "10Mbps"},
        ],
        "congestion_detours": False,
    } | keys


def said(net, kind):
    return [note.text for note in net.controller_log if note.kind == kind]


def measured(net):
    return net.measured_link("a", "b")


both_queueings = pytest.mark.parametrize("queueing", ["fifo", "priority"])


@both_queueings
def test_a_flow_leaves_a_thinned_link_at_once_and_trains_find_it_whole_again(
    start_testbed, queueing
):
    net = start_testbed(triangle(queueing=queueing))
    flow = net.start_flow("a", "b", "telepresence")
    net.wait(1)
    net.set_link("a", "b", bandwidth="3Mbps")
    net.wait(0.4)
    assert flow.path == list("acb")
    net.wait(5)
    assert measured(net) == Link("a", "b", 5, bandwidth_mbps=3)
    fell = "the capacity of a > b fell from 10 Mbit/s to 3 Mbit/s"
    assert said(net, "link_changed") == [fell, fell.replace("a > b", "b > a")]
    assert fell in [text.partition(":")[0] for text in said(net, "plan")]

    flow.stop()
    for mbps in (6, 2, 10):
        net.set_link("a", "b", bandwidth=f"{mbps}Mbps")
        net.wait(5)
        assert measured(net).bandwidth_mbps == pytest.approx(mbps, rel=0.01)
    assert measured(net) == Link("a", "b", 5, bandwidth_mbps=10)


@everywhere
def test_lost_capacity_and_its_return_are_seen_on_every_backend(start_testbed):
    net = start_testbed(triangle({"bandwidth": "2Mbps"}))
    flow = net.start_flow("a", "b", "iptv", rate="1Mbps")
    net.wait(0.5)
    net.set_link("a", "b", bandwidth="500kbps")
    until(net, lambda: flow.path == list("acb"), within_s=5)
    assert measured(net).bandwidth_mbps < 1
    flow.stop()
    net.set_link("a", "b", bandwidth="2Mbps")
    until(net, lambda: measured(net).bandwidth_mbps == 2)


@pytest.mark.parametrize(("mbps", "size"), [(0.5, 1400), (300, 200), (3000, 1400)])
def test_a_link_without_a_limit_gets_one_and_loses_it(start_testbed, mbps, size):
    net = start_testbed([Link("a", "b", 1)], queueing="priority")
    net.set_link("a", "b", bandwidth=f"{mbps}Mbps")
    duration = 1 if mbps < 1 else 0.2
    net.start_flow("a", "b", rate=f"{1.2 * mbps}Mbps", size=size, duration=duration).wait()
    net.wait(0.2)
    assert measured(net).bandwidth_mbps == pytest.approx(mbps, rel=0.02)
    net.set_link("a", "b", bandwidth="1Tbps")
    net.wait(4)
    assert measured(net) == Link("a", "b", 1)


def test_capacity_that_comes_and_goes_is_trusted_less_each_time(start_testbed):
    net = start_testbed(triangle(queueing="priority"))
    net.start_flow("a", "b", rate="5Mbps", size=1400)
    for _ in range(10):
        for bandwidth in ("3Mbps", "10Mbps"):
            net.set_link("a", "b", bandwidth=bandwidth)
            net.wait(3)
    assert 1 <= sum("a > b rose" in text for text in said(net, "link_changed")) <= 2


@both_queueings
@pytest.mark.parametrize("queue", ["50ms", "20 packets"])
def test_congestion_is_no_property_of_a_link_and_no_failure(start_testbed, queueing, queue):
    direct = {"jitter": "6ms", "loss": "0.5%", "queue": queue}
    net = start_testbed(triangle(direct, queueing=queueing))
    net.start_flow("a", "b", "voip")
    net.start_flow("a", "b", rate="30Mbps", size=1400, pattern="poisson")
    net.wait(20)
    found = measured(net)
    assert (found.delay_ms, found.jitter_ms, found.loss_pct) == (5, 6, 0.5)
    assert said(net, "link_changed") == said(net, "link_down") == []
    assert all(note.time_s < 1 for note in net.controller_log if note.kind == "plan")


def test_frames_that_come_just_as_a_link_falls_free_take_none_of_its_capacity(start_testbed):
    """Links of one rate hand frames on in step, so those of a high priority often wait no time."""
    line = [Link(*ends, 1, bandwidth_mbps=10) for ends in ("ab", "bc", "db")]
    net = start_testbed(line, queueing="priority")
    net.start_flow("a", "c", "live", size=1400, pattern="poisson")
    net.start_flow("a", "c", rate="12Mbps", size=1400)
    net.start_flow("d", "c", rate="100kbps", size=1400)
    net.wait(10)
    assert said(net, "link_changed") == []


def test_a_link_that_fell_silent_by_growing_longer_returns_with_its_new_delay(start_testbed):
    net = start_testbed(triangle())
    flow = net.start_flow("a", "b", "voip")
    net.wait(1)
    net.set_link("a", "b", delay="300ms")
    net.wait(2)
    kinds = [note.kind for note in net.controller_log]
    assert kinds.index("link_down") < kinds.index("link_changed") < kinds.index("link_up")
    assert flow.path == list("acb")


def test_a_call_leaves_a_flood_within_a_second(start_testbed):
    net = start_testbed(triangle(queueing="fifo"))
    call = net.start_flow("a", "b", "voip")
    net.wait(1.05)
    net.start_flow("a", "b", rate="15Mbps", size=1400, pattern="poisson")
    net.wait(0.6)
    assert call.path == list("acb")


@pytest.mark.parametrize("policy", ["voip", "telepresence"])
def test_loss_is_seen_in_the_traffic_and_its_end_without_any(start_testbed, policy):
    net = start_testbed(triangle())
    flow = net.start_flow("a", "b", policy)
    net.wait(1)
    net.set_link("a", "b", loss="6%", one_way=True)
    net.wait(1)
    assert flow.path == list("acb")
    net.wait(20)
    assert flow.path == list("acb")
    assert measured(net).loss_pct == pytest.approx(6, rel=0.5)
    assert net.measured_link("b", "a").loss_pct == 0
    net.set_link("a", "b", loss="0%")
    net.wait(8)
    assert measured(net).loss_pct == 0


def test_an_outage_of_a_moment_is_no_loss_and_a_blip_of_delay_no_jitter(start_testbed):
    net = start_testbed(triangle())
    net.start_flow("a", "b", "telepresence")
    net.wait(1)
    net.blackhole_link("a", "b")
    net.wait(0.08)
    net.restore_link("a", "b")
    net.wait(1)
    net.set_link("a", "b", delay="60ms")
    net.wait(0.15)
    net.set_link("a", "b", delay="5ms")
    net.wait(2)
    assert said(net, "link_changed") == []


@pytest.mark.parametrize("jitter_ms", [20, 80])
@pytest.mark.parametrize("rate", ["100kbps", "5Mbps"])
def test_jitter_is_at_least_what_a_flow_meets_and_at_most_the_links(start_testbed, jitter_ms, rate):
    net = start_testbed([Link("a", "b", 50)])
    net.set_link("a", "b", jitter=f"{jitter_ms}ms")
    flow = net.start_flow("a", "b", rate=rate)
    net.wait(1.5)
    found_ms = measured(net).jitter_ms
    net.wait(1)
    assert 0.85 * flow.result().jitter_ms <= found_ms <= 1.25 * jitter_ms
    net.set_link("a", "b", jitter="0ms")
    net.wait(7)
    assert measured(net) == Link("a", "b", 50)


def test_a_second_change_does_not_wait_for_the_first_plans_packets_to_drain(start_testbed):
    net = start_testbed(triangle(controller={"drain": "5s"}))
    flow = net.start_flow("a", "b", "voip")
    net.set_link("a", "b", delay="200ms")
    until(net, lambda: flow.path == list("acb"), within_s=1.5)
    net.set_link("a", "b", delay="5ms")
    net.set_link("a", "c", delay="140ms")
    until(net, lambda: flow.path == list("ab"), within_s=1.5)
    before = net.entries_written
    net.wait(8)
    assert net.entries_written > before  # the old entries go
    assert flow.result().loss_pct == 0
    assert said(net, "retry") == []


def test_the_log_never_says_that_a_link_that_got_worse_has_improved(start_testbed):
    net = start_testbed([Link("a", "b", 200)])  # too slow for a call, whatever happens
    net.set_link("a", "b", delay="170ms", loss="10%", one_way=True)
    net.wait(1)
    net.set_link("a", "b", delay="400ms", one_way=True)
    net.wait(3)
    assert "the delay of a > b rose from 170 ms to 400 ms" in said(net, "link_changed")
    assert all(text.startswith("the ") and "a > b" in text for text in said(net, "plan"))
    assert not any("rose" in text and "help" in text for text in said(net, "plan"))
