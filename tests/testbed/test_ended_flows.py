"""Flows that have ended hold no entry, no meter and no port, and cost the controller nothing.

The limits are made small here, so that a few flows reach them.
"""

import itertools

import pytest

import qroute
from qroute import InputError, Link
from qroute.controlplane.controller import controller
from qroute.controlplane.controller.monitor import listing
from qroute.model import addresses
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.traffic import ports

# Either way has room for two rooms. The direct one is the shared route.
TRIANGLE = [
    Link("a", "b", 5, bandwidth_mbps=12),
    Link("a", "c", 9, bandwidth_mbps=12),
    Link("c", "b", 9, bandwidth_mbps=12),
]
CALL = {"from": "a", "to": "b", "policy": "voip"}


@pytest.fixture
def few_ports(monkeypatch):
    for module in (addresses, ports):
        monkeypatch.setattr(module, "SOURCE_PORTS", 8)


def scenario(flows, seconds, **keys):
    return {"version": 2, "topology": TRIANGLE, "flows": flows, "duration": f"{seconds}s"} | keys


def test_a_router_polices_more_calls_than_its_table_holds(monkeypatch):
    in_hand, judge_load = [], controller.judge_load
    monkeypatch.setattr(
        controller,
        "judge_load",
        lambda plan, now: in_hand.append(len(now.claims)) or judge_load(plan, now),
    )
    calls = CALL | {"arrivals": "280/s", "holding": "20ms"}
    flood = {"from": "a", "to": "b", "rate": "15Mbps", "size": 1400}
    result = qroute.run(scenario([calls, flood], 16), backend="sim")
    *calls, _ = result.flows
    assert len(calls) > 4096
    assert max(in_hand) <= 1000
    assert result.verdict == "passed"
    assert max(call.delay_max_ms for call in calls) < 25  # without priority they would wait 50 ms


@pytest.mark.parametrize("queueing", ["fifo", "priority"])
def test_batches_place_flows_as_one_plan_does(monkeypatch, queueing):
    """Three rooms start every 2 s and one finds the direct link full. One is too wide for any."""
    room = {"from": "a", "to": "b", "policy": "telepresence", "duration": "0.3s"}
    flows = [room | {"start": f"{2 * (i // 3)}s"} for i in range(18)]
    flows.append(room | {"start": "9s", "bandwidth": "20Mbps", "rate": "1Mbps"})
    content = scenario(flows, 11, queueing=queueing, strict=False)

    def places():
        return [(f.admitted, f.paths, f.received) for f in qroute.run(content, backend="sim").flows]

    at_once = places()
    monkeypatch.setattr(listing, "_IN_HAND", 2)
    assert places() == at_once
    assert sum(paths == (("a", "c", "b"),) for _, paths, _ in at_once) == 6
    assert [admitted for admitted, _, _ in at_once] == [True] * 18 + [False]


def test_a_new_controller_takes_up_the_later_flows(monkeypatch):
    monkeypatch.setattr(listing, "_IN_HAND", 1)
    pinned = CALL | {"route": ["a", "c", "b"], "duration": "0.1s"}
    flows = [pinned | {"start": f"{start}s"} for start in (0, 9, 14)]
    events = [{"at": "1s", "controller_stop": True}, {"at": "2s", "controller_start": True}]
    for flow in qroute.run(scenario(flows, 15, events=events), backend="sim").flows:
        assert flow.paths == (("a", "c", "b"),)


def test_flows_that_overlap_never_share_a_port(few_ports):
    groups = [CALL | {"arrivals": "3/min", "holding": "5s"}] * 2
    flows = scenario_from_mapping(scenario([CALL, *groups], 1200)).flows
    spans = [(flow.source_port(n), flow.start_s, flow.end_s()) for n, flow in enumerate(flows)]
    assert len(spans) > 100
    for (port, _, end_s), (next_port, start_s, _) in itertools.pairwise(sorted(spans)):
        assert port != next_port or end_s < start_s


def test_a_port_that_is_used_again_has_no_memory_of_its_route(few_ports, monkeypatch):
    monkeypatch.setattr(listing, "_IN_HAND", 12)
    routes = [["a", "c", "b"], ["a", "b"], None] * 7
    flows = [
        CALL | {"start": f"{2 * i}s", "duration": "50ms", "route": route}
        for i, route in enumerate(routes)
    ]
    result = qroute.run(scenario(flows, 42), backend="sim")
    assert [list(flow.paths[0]) for flow in result.flows] == [r or ["a", "b"] for r in routes]


def test_only_pinned_flows_at_one_time_run_out_of_ports(few_ports):
    assert len(scenario_from_mapping(scenario([CALL] * 9, 1)).flows) == 9
    with pytest.raises(InputError, match="from 'a' to 'b' at a time; with pinned ones, the limit"):
        scenario_from_mapping(scenario([CALL | {"route": ["a", "b"]}] + [CALL] * 8, 1))


def test_a_started_flow_gives_back_its_pin_and_its_port(few_ports, start_testbed):
    net = start_testbed(TRIANGLE)
    lasting = net.start_flow("a", "b", "voip", route=["a", "c", "b"])
    for route in [["a", "c", "b"], None] * 8:
        result = net.start_flow("a", "b", "voip", route=route, duration=0.05).wait()
        assert result.paths == (tuple(route or "ab"),)
        net.wait(2)
    assert len(net.live.control.plan.placement) <= 2
    net.stop_controller()
    net.start_controller()
    net.wait(3)
    assert sum(place.pinned for place in net.live.control.plan.placement.values()) == 1
    assert lasting.result().paths == (("a", "c", "b"),)


def test_the_paper_charges_links_for_the_flows_of_one_time():
    flows = [CALL | {"start": f"{i}s", "duration": "2s"} for i in range(9)]
    assert problem_of(scenario_from_mapping(scenario(flows, 10))).flows == {"voip": 2}
