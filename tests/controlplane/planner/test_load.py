"""Bandwidth is counted where it flows, and priority queueing keeps other traffic from a flow."""

import dataclasses
import random
import sys

import numpy as np
import pytest

import qroute
from benchmarks.routing.load import crowded, kept, served
from qroute import Link, Policy
from qroute.controlplane.planner.claims import Claim, FlowKey, Load
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan, with_load
from qroute.controlplane.planner.shared_route import shared_route
from qroute.model.network import BANDWIDTH, COST, DELAY, JITTER
from qroute.scenarios.schemes.qroute.problems import loaded_problem
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.conftest import everywhere, with_real_hosts
from tests.helpers import until, write
from tests.oracle import awkward_case, meets, simple_paths

# Each path has room for two flows of `room`, and not for three.
TWO_PATHS = [
    Link("a", "b", 5, bandwidth_mbps=1.2),
    Link("b", "d", 5, bandwidth_mbps=1.2),
    Link("a", "c", 9, bandwidth_mbps=1.2, cost=2),
    Link("c", "d", 9, bandwidth_mbps=1.2, cost=2),
]
ROOM = Policy("room", delay_ms=150, jitter_ms=60, loss_pct=1, bandwidth_mbps=0.5, dscp=5)
TWO_PATHS_YAML = """\
topology:
  - {src: a, dst: b, delay: 5ms, bandwidth: 1.2Mbps}
  - {src: b, dst: d, delay: 5ms, bandwidth: 1.2Mbps}
  - {src: a, dst: c, delay: 9ms, bandwidth: 1.2Mbps, cost: 2}
  - {src: c, dst: d, delay: 9ms, bandwidth: 1.2Mbps, cost: 2}
policies:
  room: {delay: 150ms, jitter: 60ms, loss: 1%, bandwidth: 500kbps}
  urgent: {delay: 150ms, bandwidth: 500kbps, priority: 6}
"""


def flows(*rows):
    return "flows:\n" + "".join(f"  - {{from: a, to: d, {row}}}\n" for row in rows)


def ways(result):
    return ["".join(flow.paths[-1]) for flow in result.flows]


@pytest.fixture
def run(qroute_backend, tmp_path):
    def run_text(*parts):
        return qroute.run(write(tmp_path / "s.yaml", *parts), backend=qroute_backend)

    return run_text


def test_a_policy_without_a_flow_holds_nothing(start_testbed):
    net = start_testbed([Link("a", "b", 5, bandwidth_mbps=30)])
    assert net.start_flow("a", "b", "vr", duration=2).wait().loss_pct == 0


def test_flows_elsewhere_take_nothing_from_a_link(run):
    result = run("""\
        topology: [{src: a, dst: b, bandwidth: 1Mbps}, [b, c]]
        flows:
          - {from: a, to: b, policy: conferencing}
          - {from: b, to: a, policy: conferencing}
          - {from: b, to: c, policy: conferencing}
        strict: true
    """)
    assert (result.verdict, [flow.loss_pct for flow in result.flows]) == ("passed", [0, 0, 0])


@everywhere
def test_flows_spread_over_paths_and_the_one_that_fits_nowhere_suffers_alone(run):
    result = run(TWO_PATHS_YAML, flows(*["policy: room"] * 5), "duration: 1s")
    assert ways(result) == ["abd", "abd", "acd", "acd", ""]
    assert [flow.admitted for flow in result.flows] == [True] * 4 + [False]
    assert [flow.drops for flow in result.flows] == [()] * 4 + [(("no_capacity", "a", 125),)]
    assert "no path had room" in result.failures[0]
    used = {link.src + link.dst: link for link in result.links}
    assert used["ab"].mean_pct == pytest.approx(100 * (2 * 0.542 + 0.009) / 1.2, abs=1)
    assert (used["ab"].packets, used["ba"].packets, used["ab"].dropped) == (250, 0, 0)


@everywhere
def test_under_priority_queueing_it_travels_as_best_effort(run):
    result = run("version: 2\n", TWO_PATHS_YAML, flows(*["policy: room"] * 5), "duration: 1s")
    *admitted, extra = result.flows
    assert all(flow.admitted and flow.compliant and not flow.drops for flow in admitted)
    assert (extra.admitted, extra.paths) == (False, (tuple("abd"),))
    assert {drop[:2] for drop in extra.drops} == {("queue_full", "a>b")}


def test_headers_are_counted(run):
    """Nine calls of 100 kbit/s are 1,089 kbit/s on the wire."""
    links = "topology: [{src: a, dst: d, bandwidth: 1Mbps}, [a, c], [c, d]]\n"
    result = run(links, flows(*["policy: voip"] * 9), "strict: true")
    assert (result.verdict, ways(result)) == ("passed", ["ad"] * 8 + ["acd"])


def test_a_flow_may_have_a_bandwidth_of_its_own(run):
    given = ["policy: room, bandwidth: 1Mbps", "policy: room", "policy: vr, bandwidth: 50kbps"]
    result = run(TWO_PATHS_YAML, flows(*given), "duration: 2s")
    assert ways(result) == ["abd", "acd", "abd"]
    assert result.flows[0].throughput_mbps == pytest.approx(1)


def test_room_returns_when_a_listed_flow_ends(run):
    early, late = "policy: room, duration: 2s", "policy: room, start: 2s"
    result = run(TWO_PATHS_YAML, flows(*[early] * 4, *[late] * 3, "policy: room, start: 1s"))
    assert [flow.admitted for flow in result.flows] == [True] * 7 + [False]
    assert not any(flow.drops for flow in result.flows[:7])
    waiting = result.flows[-1]
    assert (waiting.paths[0], bool(waiting.paths[-1])) == ((), True)
    assert 1000 <= waiting.outage_ms < 1700


@everywhere
def test_after_a_failure_flows_are_placed_by_priority_and_the_others_stay(run):
    """The first flow leaves room for one of the two that the failure displaces."""
    given = ["policy: room, duration: 0.3s", *["policy: room"] * 3, "policy: urgent, start: 0.1s"]
    events = "events: [{at: 0.5s, link_down: [a, c]}]\nduration: 1.5s\nqueueing: priority\n"
    text = TWO_PATHS_YAML.replace("1.2Mbps}", "1.75Mbps}")
    result = run(text, flows(*given), events)
    assert [flow.admitted for flow in result.flows] == [True, True, True, False, True]
    assert [flow.paths for flow in result.flows[1:3]] == [(tuple("abd"),)] * 2
    assert result.flows[-1].paths[0] == tuple("acd")
    assert result.flows[-1].paths[-1] == tuple("abd")


@everywhere
@pytest.mark.parametrize("queueing", ["fifo", "priority"])
def test_newcomers_cost_the_admitted_flows_nothing(start_testbed, queueing):
    net = start_testbed(TWO_PATHS, policies=[ROOM], queueing=queueing)
    started = [net.start_flow("a", "d", "room") for _ in range(7)]
    net.wait(1)
    for flow in started:
        flow.stop()
    for flow, path in zip(started, ("abd", "abd", "acd", "acd"), strict=False):
        assert flow.assert_qos(max_loss=0, path=list(path)).admitted
    assert not any(flow.result().admitted for flow in started[4:])


def test_one_flow_after_another_finds_the_room_free(start_testbed):
    net = start_testbed([Link("a", "b", 5, bandwidth_mbps=0.7)], policies=[ROOM])
    for duration in (1, None, 1, None):
        flow = net.start_flow("a", "b", "room", duration=duration)
        net.wait(1)
        assert flow.assert_qos(max_loss=0).admitted


def test_flows_that_only_routers_report_are_placed_and_give_their_room_back(start_testbed):
    net = start_testbed(TWO_PATHS, policies=[ROOM])
    net.live.control.announce = lambda flow, number: None  # as if real programs sent them
    started = []
    for _ in range(5):
        started.append(net.start_flow("a", "d", "room"))
        net.wait(1)
    assert ["".join(flow.path) for flow in started] == ["abd", "abd", "acd", "acd", ""]
    net.wait(10)
    written = net.entries_written
    for _ in range(8):  # each new controller hears of the flows in another order
        net.stop_controller()
        net.start_controller()
        net.wait(5.003)
        assert (started[4].path, net.entries_written) == ([], written)
    started[0].stop()
    net.wait(6)
    assert ["".join(flow.path) for flow in started[1:]] == ["abd", "acd", "acd", "abd"]
    assert [flow.result().admitted for flow in started] == [True] * 4 + [False]


_SEND = """
import socket, sys, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 5 << 2)
for _ in range(3000):
    out.sendto(bytes(972), (sys.argv[1], 9))
    time.sleep(0.02)
"""


@with_real_hosts
@pytest.mark.qroute(TWO_PATHS, policies=[ROOM])
def test_a_real_programs_flow_is_pinned(testbed):
    for _ in range(2):
        testbed.start_flow("a", "d", "room")
    until(testbed, lambda: testbed.measured_flows() == {"room": 2})
    program = testbed.spawn("a", [sys.executable, "-c", _SEND, testbed.address("d")])
    until(testbed, lambda: testbed.counters().sent["c", "d"] > 0)
    program.stop()
    assert any("a flow started" in note.text for note in testbed.controller_log)


@everywhere
@pytest.mark.parametrize("other", ["best_effort", "voip"])
def test_neither_bulk_traffic_nor_a_cheat_delays_a_call(run, other):
    result = run(
        "version: 2\ntopology: [{src: a, dst: d, delay: 5ms, bandwidth: 2Mbps}]\n",
        flows("policy: voip", f"policy: {other}, rate: 3Mbps, size: 1400, start: 0.2s"),
        "duration: 1.5s",
    )
    call, flood = result.flows
    frame_ms = 1442 * 8 / 2000
    assert call.loss_pct == 0
    assert call.delay_p95_ms < 6 + frame_ms + 1.5
    assert flood.throughput_mbps == pytest.approx((2 - 0.13) * 1400 / 1442, abs=0.15)
    assert [note.kind for note in result.controller_log] == []
    assert max(link.peak_pct for link in result.links) > 99


@everywhere
@pytest.mark.qroute([Link("a", "b", 5, bandwidth_mbps=2)], queueing="priority")
def test_a_call_has_its_priority_from_its_first_packet(testbed):
    testbed.start_flow("a", "b", rate="3Mbps", size=1400)
    testbed.wait(0.3)
    call = testbed.start_flow("a", "b", "voip", duration=0.3)
    call.wait()
    call.assert_qos(max_loss=0, max_packet_delay="20ms")


@with_real_hosts
@pytest.mark.qroute([Link("a", "b")], queueing="priority", slow=2)
def test_a_flows_meter_can_be_read_over_p4runtime(testbed):
    import grpc

    from qroute.controlplane.p4runtime.protos import p4r, p4r_grpc
    from qroute.p4src.qroute import qroute_program
    from qroute.testbed.netns.blueprint import socket_address

    testbed.start_flow("a", "b", "voip", bandwidth="800kbps", size=1400)
    meter = qroute_program().schema.meters["flow_meters"]
    wanted = p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=meter.id, index={"index": 1}))
    with grpc.insecure_channel(socket_address(testbed.live.backend.folder, 0)) as channel:
        request = p4r.ReadRequest(device_id=1, entities=[wanted])
        [answer] = p4r_grpc.P4RuntimeStub(channel).Read(request, timeout=60)
    slowed = 2 if testbed.backend == "bmv2" else 1  # BMv2 meters on the wall clock
    cir = answer.entities[0].meter_entry.config.cir
    assert cir == pytest.approx(100_000 * 1.01 * 1.03 / slowed, abs=2)


def test_under_fifo_a_flow_leaves_a_link_that_others_fill_and_does_not_swing_back(run):
    bulk = "rate: 2Mbps, size: 1000, pattern: onoff, on: 3s, off: 1s, start: 1s, route: [a, b, d]"
    result = run(TWO_PATHS_YAML, flows("policy: room", bulk), "duration: 40s")
    assert result.flows[0].paths == (tuple("abd"), tuple("acd"))


FAST = 2**20  # on links of so many Mbit/s, any packet passes a port in the header's unit of 1 µs


def random_claims(draw, network, policy, count):
    for number in range(count):
        src, dst = draw.sample(range(len(network.routers)), 2)
        mbps = FAST * draw.choice([0.1, 0.3, 1, 2])
        yield Claim(FlowKey(policy.id, 0, 0, 17, number, 1), policy.name, src, dst, mbps, 500)


@pytest.mark.parametrize("seed", range(40))
def test_no_link_is_overbooked_and_no_flow_turned_away_that_had_room(seed):
    """Flows come and go one at a time. Brute force knows which paths had room for each."""
    draw, (network, policy) = random.Random(seed), awkward_case(seed)
    values = network.values.copy()
    values[:, BANDWIDTH] = draw.choices([FAST, 2 * FAST, 4 * FAST], k=len(values))
    values[:, JITTER] = 0
    slower = values.copy()
    slower[:, DELAY] = (values[:, DELAY] + 0.001).round(3)
    network, with_ports = network.with_values(values), network.with_values(slower)
    policy = dataclasses.replace(policy, delay_ms=round(policy.delay_ms + 0.002, 3))
    plan, live, seen = make_plan(Problem(network, {"p": policy})), [], set()
    for claim in random_claims(draw, network, policy, 40):
        if live and draw.random() < 0.2:
            live.remove(draw.choice(live))
            plan = with_load(plan, Load(tuple(live), 0.01))
        before, room = plan.placement, values[:, BANDWIDTH] - 0.01
        for place in (place for place in before.values() if place.admitted):
            room[list(place.arcs)] -= place.claim.mbps * (542 + 12 * place.pinned) / 500
        assert room.min() > -1e-9
        live.append(claim)
        plan = with_load(plan, Load(tuple(live), 0.01))
        place = plan.placement[claim.key]
        promised = [old for old in before.values() if old.admitted and not old.is_too_slow]
        assert all(plan.placement[old.claim.key][:4] == old[:4] for old in promised)
        paths = simple_paths(network, claim.src, claim.dst)
        costs = [
            values[list(path), COST].sum()
            for path in paths
            if meets(with_ports, path, policy)
            and room[list(path)].min() >= claim.mbps * 554 / 500 - 1e-9
        ]
        assert place.admitted or not costs
        if place.admitted:
            assert meets(with_ports, place.arcs, policy) != place.is_too_slow
            assert values[list(place.arcs), COST].sum() <= min(costs, default=np.inf) + 1e-9
        seen.add((place.admitted, place.pinned))
    assert (False, False) in seen
    assert Verifier(plan, Tracer.with_plan(plan)).verify().passed


@pytest.mark.parametrize("planner", ["exact", "paper"])
def test_the_shared_route_is_the_one_that_packets_take(planner):
    for seed in range(30):
        network, policy = awkward_case(seed, threshold=0.3)
        plan = make_plan(Problem(network, {"p": policy}, planner=planner))
        src, dst = pairs(*[range(len(network.routers))] * 2)
        walks = Tracer.with_plan(plan).walk(policy.id, src, dst)
        for i, (a, b) in enumerate(zip(src.tolist(), dst.tolist(), strict=True)):
            taken = tuple(walks.path(i).tolist()) if walks.delivered[i] else None
            assert shared_route(network, network.metrics, plan.entries["p"][b], a, b) == taken


def test_verify_finds_a_pinned_flow_without_its_detour(tmp_path):
    from qroute.scenarios.loader import load_scenario

    text = TWO_PATHS_YAML + flows(*["policy: room"] * 3)
    plan = make_plan(loaded_problem(load_scenario(write(tmp_path / "s.yaml", text))))
    idle = make_plan(dataclasses.replace(plan.problem, load=Load()))
    cases = [Verifier(p, Tracer.with_plan(p)).verify().cases for p in (idle, plan)]
    assert cases[1] == cases[0] + 3
    d = plan.problem.network.index("d")
    for rows in (plan.entries["room"][d].backup, plan.shared_rows()[d].backup):
        rows[:, 5:7] = 0
    found = Verifier(plan, Tracer.with_plan(plan)).verify()
    assert not found.passed


def test_admitted_flows_keep_their_policy_in_a_crowded_network():
    found = kept(crowded("mesh:12,seed=1", 400, scale=0.01))
    assert found["kept"] == found["admitted"] < found["well_behaved"]
    assert found["admitted"] > 50


def test_germany50_is_served_nearly_as_well_as_the_lp_bound_allows():
    [found] = served()
    assert found["lp_bound_pct"] - 3 < found["exact_pct"] <= found["lp_bound_pct"] < 100
