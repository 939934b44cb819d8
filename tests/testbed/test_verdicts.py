"""A result is what packets did, and no run is green without a check. On every backend."""

import json
import random
from collections import Counter

import pytest
from scapy.utils import rdpcap

import qroute
from qroute import InputError, Link, Policy, QRoute
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.switches import Operation
from tests.conftest import everywhere, everywhere_with_stand_in
from tests.helpers import DIAMOND, DIAMOND_YAML, cli, cli_json, write

CALL = "flows: [{name: call, from: r0, to: r2, policy: voip}]\n"
CUT = f"topology: line:3\n{CALL}events: [{{at: 0.3s, link_down: [r1, r2]}}]\nduration: 1s\n"


@pytest.fixture
def run(qroute_backend, tmp_path):
    def run_text(*parts, **options):
        result = qroute.run(write(tmp_path / "s.yaml", *parts), backend=qroute_backend, **options)
        for flow in result.flows:
            assert sum(drop.packets for drop in flow.drops) == flow.sent - flow.received
        return result

    return run_text


@everywhere_with_stand_in
def test_no_path_is_reported_that_no_packet_took(run, qroute_backend):
    result = run("""\
        topology: line:3
        flows: [{name: call, from: r0, to: r2, policy: voip, start: 0.6s}]
        events: [{at: 0.1s, controller_stop: true}, {at: 0.2s, router_restart: r1}]
        duration: 1s
        expect: [{flow: call, path: [r0, r1, r2]}]
    """)
    cause = "no_program" if qroute_backend == "bmv2" else "unknown_port"
    assert (result.verdict, result.flows[0].paths) == ("failed", ((),))
    assert result.flows[0].drops == ((cause, "r1", 25),)
    assert f"lost: 25 by {cause} at r1" in result.failures[0]


@everywhere
def test_a_cut_that_never_heals_has_its_causes_and_ends_the_path(run):
    result = run(CUT, "expect: [{flow: call, path: [r0, r1, r2]}]")
    [flow] = result.flows
    assert (result.verdict, flow.paths) == ("failed", (("r0", "r1", "r2"), ()))
    assert flow.drops[-1][:2] == ("no_route", "r0")
    assert {drop[:2] for drop in flow.drops[:-1]} <= {("link_down", "r1>r2"), ("link_down", "r1")}


@everywhere_with_stand_in
def test_flows_that_one_router_drops_for_different_reasons_keep_their_own(start_testbed):
    links = [Link("a", "b", 1), Link("a", "far", 500)]
    net = start_testbed(links, reroute=False)
    net.fail_link("a", "b")
    net.wait(0.1)
    flows = [net.start_flow("a", to, "voip", rate="400kbps", duration=0.4) for to in ("b", "far")]
    drops = [flow.wait().drops for flow in flows]
    assert drops == [(("link_down", "a", 100),), (("no_route", "a", 100),)]
    assert net.counters().drops == {("a", "link_down"): 100, ("a", "no_route"): 100}


@everywhere
def test_losses_on_links_have_their_place_and_queue_drops_a_counter(start_testbed):
    links = [Link("a", "b", 1, loss_pct=10), Link("b", "c", 1, bandwidth_mbps=1)]
    net = start_testbed(links, reroute=False)
    flow = net.start_flow("a", "c", rate="3Mbps", size=1000, duration=1)
    result, counters = flow.wait(), net.counters()
    on_the_wire = counters.sent["a", "b"] - counters.received["a", "b"]
    in_the_queue = counters.received["a", "b"] - counters.received["b", "c"]
    assert set(result.drops) == {
        ("link_loss", "a>b", on_the_wire),
        ("queue_full", "b>c", in_the_queue),
    }
    assert counters.queue_drops == {("b", "c"): in_the_queue}
    with pytest.raises(AssertionError, match=f"{in_the_queue} by queue_full at b>c"):
        flow.assert_qos(max_loss="1%")


@pytest.mark.parametrize("seed", range(4))
def test_paths_are_those_in_the_captures(seed, start_testbed, tmp_path):
    """Each link's pcap file says when a packet came out of it."""
    draw, net = random.Random(seed), start_testbed("grid:3x3", captures=tmp_path, seed=seed)
    flow = net.start_flow("r0", "r8", "voip", rate="800kbps")
    for _ in range(3):
        net.wait(0.1)
        if path := flow.path:
            hop = draw.randrange(len(path) - 1)
            net.fail_link(*path[hop : hop + 2])
    net.wait(0.1)
    result, crossings = flow.result(), {}
    for capture in tmp_path.glob("*.pcap"):
        ends = set(capture.stem.split("-")[1:])
        for packet in (packet for packet in rdpcap(str(capture)) if QRoute in packet):
            crossings.setdefault(bytes(packet)[-8:], []).append((packet.time, ends))
    taken = Counter()
    for links in crossings.values():
        path = ["r0"]
        for _, ends in sorted(links, key=lambda crossing: crossing[0]):
            path += ends - {path[-1]}
        taken[tuple(path)] += path[-1] == "r8"
    assert set(result.paths) - {()} == set(+taken)
    assert len(+taken) > 1
    assert taken.total() == result.received


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_the_path_comes_from_the_entries_that_the_switches_hold(testbed):
    testbed.stop_controller()
    before = testbed.counters()
    assert testbed.path("a", "d", "voip") == list("abd")
    assert testbed.counters() == before
    call, switches = testbed.live.backend.call, testbed.live.backend.switches()
    call(switches.connect())
    for target in map(table, ("transit", "shared_transit")):
        rows = call(switches.read(target))
        call(switches.write(Operation.DELETE, target, rows[rows[:, 0] == 1]))
    call(switches.close())
    assert testbed.path("a", "d", "voip") == []
    assert testbed.path("a", "d", "vr") == list("acd")


@everywhere
@pytest.mark.qroute(DIAMOND, reroute=False)
def test_the_path_shows_a_detour_once_the_routers_know_of_a_failure(testbed):
    testbed.fail_link("a", "b")
    assert testbed.path("a", "d", "voip") == list("acd")
    testbed.restore_link("a", "b")
    testbed.blackhole_link("b", "d")
    assert testbed.path("a", "d", "voip") == []


def test_a_run_that_expects_nothing_is_unchecked_unless_it_is_strict(tmp_path):
    words = "run", write(tmp_path / "s.yaml", CUT), "--backend", "sim"
    shown = cli(*words, "--out", tmp_path / "out").stdout
    assert "PASSED" not in shown
    assert "UNCHECKED" in shown
    assert "call: broke its policy: loss was" in shown
    assert "by no_route at r0" in shown
    stored = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (stored["verdict"], stored["passed"]) == ("unchecked", True)
    assert "<skipped" in (tmp_path / "out" / "junit.xml").read_text()
    assert "<b>UNCHECKED</b>" in (tmp_path / "out" / "report.html").read_text()
    assert cli_json(*words, "--strict", status=1)["verdict"] == "failed"


@pytest.mark.parametrize(
    ("more", "verdict"),
    [
        ("", "unchecked"),
        ("strict: true", "failed"),
        ("strict: true\nexpect: [{flow: call, compliant: false}]", "passed"),
        ("expect: [{flow: '*', compliant: true}]", "failed"),
        ("expect: [{flow: 'bulk[1]', compliant: true}]", "unchecked"),
        ("expect: [{flow: 'b*', max_loss: 0%}]", "passed"),
    ],
)
def test_what_is_checked(run, more, verdict):
    flows = CUT.replace("voip}", "voip}, {name: 'bulk[1]', from: r0, to: r1}")
    assert run(flows, more).verdict == verdict


def test_best_effort_has_no_policy_to_keep(run, tmp_path):
    assert run("topology: line:2\nflows: [{from: r0, to: r1}]", strict=True).verdict == "unchecked"
    row = cli("run", tmp_path / "s.yaml", "--backend", "sim").stdout.splitlines()[1]
    assert row.split()[-4:] == ["-"] * 4


def test_a_glob_must_match_a_flow(run):
    with pytest.raises(InputError, match=r"line 5: expect\[0\]: unknown flow 'x\*'"):
        run(CUT, "expect: [{flow: 'x*', compliant: true}]")


@everywhere
def test_a_mean_does_not_hide_a_late_spell(run):
    result = run("""\
        topology: [{src: a, dst: b, delay: 10ms}]
        policies: {arm: {delay: 50ms, bandwidth: 100kbps}}
        controller: {reroute: false}
        flows: [{name: arm, from: a, to: b, policy: arm, size: 125}]
        events: [{at: 1s, set_link: [a, b], delay: 70ms}]
        duration: 2s
        expect: [{flow: arm, min_on_time: 99%, max_violated: 0s}]
    """)
    [flow] = result.flows
    assert (flow.compliant, flow.on_time_pct, flow.violated_s) == (True, 50, 1)
    assert "on time was 50.000%; expected at least 99%" in result.failures[0]
    assert "outside the policy was 1 s; expected at most 0 s" in result.failures[0]


@everywhere
def test_a_quicker_detour_is_no_jitter(run):
    result = run(
        DIAMOND_YAML,
        """\
        flows: [{name: call, from: a, to: d, policy: voip}]
        policies: {voip: {loss: 50%}}
        events: [{at: 0.5s, link_down: [a, b]}]
        duration: 1s
        strict: true
        """,
    )
    [flow] = result.flows
    assert (result.verdict, flow.paths) == ("passed", (tuple("abd"), tuple("acd")))
    figures = flow.jitter_ms, flow.path_jitter_ms, flow.delay_step_ms
    assert figures == pytest.approx((60, 0, 60), abs=0 if result.backend != "bmv2" else 10)


@everywhere
def test_ten_packets_cannot_show_that_loss_is_within_one_percent(run):
    [flow] = run("""\
        topology: [[a, b]]
        controller: {reroute: false, probe_interval: 0s}
        flows: [{from: a, to: b, policy: voip, rate: 32kbps, size: 200}]
        events: [{at: 0.2s, link_blackhole: [a, b]}, {at: 0.3s, link_up: [a, b]}]
        duration: 0.5s
    """).flows
    assert (flow.sent, flow.loss_pct, flow.conclusive, flow.score) == (10, 20, False, 0)
    assert "it takes 299 with none lost" in flow.doubt


@pytest.mark.parametrize(("seconds", "conclusive"), [(2.98, False), (2.99, True)])
def test_enough_packets_are_conclusive(start_testbed, seconds, conclusive):
    net = start_testbed("line:2", policies=[Policy("robot", loss_pct=1)])
    flow = net.start_flow("r0", "r1", "robot", rate="100kbps", size=125, duration=seconds)
    assert flow.wait().conclusive == conclusive


@pytest.mark.parametrize("pattern", ["constant", "greedy"])
def test_a_flow_without_a_duration_sends_until_it_is_stopped(start_testbed, pattern):
    net = start_testbed(DIAMOND)
    flow = net.start_flow("a", "d", "voip", size=125, pattern=pattern)
    net.wait(250)
    result = flow.result()
    assert 25_000 <= result.sent == result.received <= 25_001
    assert (result.paths, result.outage_ms, result.reordered) == ((tuple("abd"),), 0, 0)


def test_a_flow_that_is_stopped_at_once_has_a_result(start_testbed):
    result = start_testbed("line:2").start_flow("r0", "r1", "voip").result()
    assert (result.sent, result.paths, result.drops, result.conclusive) == (0, ((),), (), False)
