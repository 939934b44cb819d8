"""Changes and failures in one direction, and what the controller makes of them."""

import pytest

import qroute
from qroute import InputError, Link
from tests.conftest import on
from tests.helpers import DIAMOND, until, write


def both_ways(net):
    flows = [net.start_flow(*ends, duration=0.2) for ends in ("ab", "ba")]
    return [flow.wait() for flow in flows]


def passing(net):
    return [result.received > 0 for result in both_ways(net)]


@on("sim", "bmv2")
def test_only_the_direction_named_changes_or_fails(start_testbed):
    net = start_testbed([Link("a", "b", delay_ms=5)])
    net.stop_controller()
    net.set_link("b", "a", delay="30ms", one_way=True)
    assert [result.delay_ms for result in both_ways(net)] == pytest.approx([5, 30], abs=3)
    net.fail_link("a", "b", one_way=True)
    there, back = both_ways(net)
    assert there.drops == (("link_down", "a>b", there.sent),)
    assert back.received == back.sent
    assert (net.path("a", "b"), net.path("b", "a")) == ([], ["b", "a"])
    net.blackhole_link("b", "a", one_way=True)
    assert passing(net) == [False, False]
    net.restore_link("a", "b", one_way=True)
    assert passing(net) == [True, False]
    net.restore_link("a", "b")
    assert passing(net) == [True, True]


def test_one_direction_of_a_failed_link_can_return_unless_its_router_is_down(start_testbed):
    net = start_testbed([Link("a", "b")])
    net.stop_controller()
    net.fail_link("a", "b")
    net.fail_router("a")
    net.restore_link("b", "a", one_way=True)
    assert passing(net) == [False, False]
    net.restore_router("a")
    assert passing(net) == [False, True]


@pytest.mark.parametrize("failure", ["fail_link", "blackhole_link"])
def test_the_controller_avoids_both_directions_of_a_link_that_fails_in_one(start_testbed, failure):
    net = start_testbed(DIAMOND)
    getattr(net, failure)("a", "b", one_way=True)
    net.wait(1)
    assert (net.path("a", "d"), net.path("d", "a")) == (["a", "c", "d"], ["d", "c", "a"])
    net.restore_link("a", "b", one_way=True)
    until(net, lambda: (net.path("a", "d"), net.path("d", "a")) == (list("abd"), list("dba")))


@pytest.mark.parametrize(("failure", "way_back"), [("fail_link", False), ("blackhole_link", True)])
def test_with_no_way_round_only_a_link_with_carrier_is_still_used(start_testbed, failure, way_back):
    net = start_testbed([Link("a", "b")])
    getattr(net, failure)("a", "b", one_way=True)
    net.wait(1)
    assert passing(net) == [False, way_back]


def test_the_controller_reroutes_only_the_direction_that_became_slow():
    links = [{"src": k.src, "dst": k.dst, "delay": "10ms", "cost": k.cost} for k in DIAMOND]
    flows = [{"from": src, "to": dst, "policy": "voip"} for src, dst in ("ad", "da")]
    events = [{"at": "1s", "set_link": ["a", "b"], "delay": "200ms", "one_way": True}]
    result = qroute.run({"topology": links, "flows": flows, "events": events}, backend="sim")
    assert [flow.paths[-1] for flow in result.flows] == [tuple("acd"), tuple("dba")]


@pytest.mark.parametrize("failure", ["link_down", "link_blackhole"])
def test_events_fail_and_restore_one_direction(failure):
    events = [
        {"at": "0s", "controller_stop": True},
        {"at": "1s", failure: ["a", "b"], "one_way": True},
        {"at": "2s", "link_up": ["b", "a"], "one_way": True},
        {"at": "3s", "link_up": ["a", "b"], "one_way": True},
    ]
    flows = [{"from": src, "to": dst} for src, dst in ("ab", "ba")]
    result = qroute.run({"topology": [["a", "b"]], "flows": flows, "events": events}, backend="sim")
    assert [flow.loss_pct for flow in result.flows] == pytest.approx([20, 0], abs=1)


@pytest.mark.parametrize(
    ("event", "message"),
    [("link_down: [b, a]", "leads only from 'a' to 'b'"), ("router_down: a", "does not go with")],
)
def test_a_direction_that_is_not_there_is_refused(tmp_path, event, message):
    text = "topology: [{src: a, dst: b, one_way: true}]\n"
    text += f"events: [{{at: 1s, {event}, one_way: true}}]"
    with pytest.raises(InputError, match=f"s.yaml: line 2.*{message}"):
        qroute.run(write(tmp_path / "s.yaml", text), backend="sim")
