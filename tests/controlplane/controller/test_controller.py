"""The live controller. The testbed tells it nothing: it must find out by measuring."""

import sys

import numpy as np
import pytest

from qroute import Link, MachineError, Policy
from qroute.controlplane.controller.monitor.bandwidth import mathis_mbps, padhye_mbps
from qroute.support.errors import SwitchError
from qroute.testbed.backends.sim_control import SimSwitches
from tests.conftest import everywhere, with_real_hosts
from tests.helpers import DIAMOND, DIAMOND_YAML, SEND_FRAMES, hops, until, write


def kinds(testbed):
    return [note.kind for note in testbed.controller_log]


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_probes_notice_a_broken_bound_and_the_flow_moves(testbed):
    flow = testbed.start_flow("a", "d", "voip")
    testbed.wait(0.6)
    assert flow.path == list("abd")
    testbed.set_link("b", "d", delay="130ms")
    until(testbed, lambda: flow.path == list("acd") and "plan" in kinds(testbed))
    until(testbed, lambda: abs(testbed.measured_link("b", "d").delay_ms - 130) < 5)
    testbed.wait(0.5)
    before, after = testbed.counters().sent, testbed.start_flow("a", "d", "voip", duration=0.5)
    after.wait()
    after.assert_qos(path=list("acd"), max_loss=0)
    assert set(testbed.counters().sent - before) == hops("acd")


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_a_silent_failure_is_found_and_so_is_its_end(testbed):
    flow = testbed.start_flow("a", "d", "voip")
    testbed.wait(0.6)
    testbed.blackhole_link("b", "d")
    until(testbed, lambda: flow.path == list("acd"))
    testbed.wait(0.3)
    testbed.restore_link("b", "d")
    until(testbed, lambda: "link_up" in kinds(testbed) and flow.path == list("abd"))
    testbed.wait(0.3)
    flow.assert_qos(compliant=None, max_outage="1s")
    assert flow.result().outage_ms > 50


@everywhere
@pytest.mark.parametrize("fault_ms", [120, 1000])
@pytest.mark.qroute("line:3")
def test_a_silent_link_with_no_way_round_carries_traffic_as_soon_as_it_can(testbed, fault_ms):
    flow = testbed.start_flow("r0", "r2", "voip", rate="400kbps")
    testbed.wait(0.5)
    testbed.blackhole_link("r1", "r2")
    testbed.wait(fault_ms / 1000)
    testbed.restore_link("r1", "r2")
    testbed.wait(0.5)
    assert fault_ms - 5 <= flow.result().outage_ms <= fault_ms + 30
    assert fault_ms < 1000 or "link_down" in kinds(testbed)


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_a_restarted_controller_loses_no_packet_and_writes_nothing(testbed):
    flow = testbed.start_flow("a", "d", "voip", rate="400kbps")
    testbed.wait(0.5)
    written = testbed.entries_written
    testbed.stop_controller()
    testbed.wait(0.5)
    testbed.start_controller()
    until(testbed, lambda: any("reconciled" in note.text for note in testbed.controller_log))
    testbed.wait(0.5)
    flow.assert_qos(max_loss=0, path=list("abd"))
    assert testbed.entries_written == written, testbed.controller_log


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_a_restarted_switch_is_programmed_again(testbed):
    flow = testbed.start_flow("a", "d", "voip")
    testbed.wait(0.3)
    testbed.restart_router("b")
    until(testbed, lambda: "link_up" in kinds(testbed) and flow.path == list("abd"))
    testbed.wait(0.3)
    before = testbed.counters().sent
    testbed.wait(0.3)
    assert set(testbed.counters().sent - before) == hops("abd")


@pytest.mark.qroute(DIAMOND)
def test_a_new_controller_catches_up_with_what_happened_meanwhile(testbed):
    testbed.wait(1)
    testbed.stop_controller()
    testbed.fail_link("b", "d")
    testbed.wait(1)
    assert testbed.path("a", "d", "voip") != list("acd")
    testbed.start_controller()
    testbed.wait(3)
    testbed.start_flow("a", "d", "voip", duration=1).wait()
    assert testbed.counters().sent == dict.fromkeys(hops("acd"), 62)


@pytest.mark.qroute(DIAMOND)
def test_a_new_controller_keeps_what_the_last_one_measured(testbed):
    testbed.set_link("b", "d", delay="130ms")
    testbed.wait(5)
    written = testbed.entries_written
    testbed.stop_controller()
    testbed.start_controller()
    testbed.wait(5)
    assert testbed.path("a", "d", "voip") == list("acd")
    assert testbed.entries_written == written


@pytest.mark.qroute([Link("a", "b", 20, jitter_ms=4, loss_pct=1)])
def test_estimates_keep_declared_values_and_follow_real_changes(testbed):
    testbed.wait(60)
    assert testbed.measured_link("a", "b") == Link("a", "b", 20, jitter_ms=4, loss_pct=1)
    assert not testbed.controller_log
    testbed.set_link("a", "b", delay="50ms", jitter="20ms", loss="10%")
    testbed.wait(60)
    found = testbed.measured_link("a", "b")
    assert found.delay_ms == pytest.approx(50, abs=6)
    assert found.jitter_ms == pytest.approx(20, rel=0.6)
    assert found.loss_pct == pytest.approx(10, rel=0.5)


@pytest.mark.qroute(DIAMOND)
def test_a_small_change_writes_nothing_and_a_larger_one_waits_for_the_interval(testbed):
    written = testbed.entries_written
    testbed.set_link("a", "b", delay="42ms")
    testbed.wait(35)
    assert testbed.entries_written == written
    testbed.set_link("a", "b", delay="30ms")
    testbed.wait(20)
    assert testbed.entries_written == written
    testbed.wait(10)
    assert 0 < testbed.entries_written - written < written


@pytest.mark.qroute(DIAMOND)
def test_a_flapping_link_is_left_out_until_it_has_been_steady(testbed):
    for _ in range(10):
        testbed.fail_link("b", "d")
        testbed.wait(0.5)
        testbed.restore_link("b", "d")
        testbed.wait(0.5)
    assert kinds(testbed).count("link_down") == 10
    assert kinds(testbed).count("plan") <= 7
    assert testbed.path("a", "d", "voip") == list("acd")
    testbed.wait(20)
    assert testbed.path("a", "d", "voip") == list("abd")


@everywhere
def test_demand_and_free_bandwidth_come_from_the_routers(start_testbed):
    net = start_testbed([Link("a", "b", bandwidth_mbps=10)])
    for _ in range(3):
        net.start_flow("a", "b", "voip")
    net.start_flow("a", "b", rate="4Mbps", size=1400)
    until(net, lambda: net.measured_flows() == {"voip": 3})
    until(net, lambda: 5.5 < net.measured_link("a", "b").bandwidth_mbps < 6.3)
    assert net.measured_link("b", "a").bandwidth_mbps == 10


def test_in_the_paper_a_policy_moves_when_its_flows_outgrow_a_link(start_testbed):
    links = [Link("a", "b", bandwidth_mbps=2.5), Link("a", "c"), Link("c", "b")]
    net = start_testbed(links, policies=[Policy("robot", bandwidth_mbps=1)], planner="paper")
    flows = [net.start_flow("a", "b", "robot", rate="50kbps") for _ in range(2)]
    net.wait(3)
    assert flows[0].path == list("ab")
    flows.append(net.start_flow("a", "b", "robot", rate="50kbps"))
    net.wait(3)
    assert flows[0].path == list("acb")
    for flow in flows:
        flow.stop()
    net.wait(5)
    assert net.measured_flows() == {}


@pytest.mark.qroute([Link("a", "b")])
def test_a_router_reports_new_flows_at_a_bounded_rate(testbed):
    testbed.wait(0.2)
    for _ in range(400):
        testbed.start_flow("a", "b", "voip")
    testbed.wait(0.5)
    assert 50 < testbed.measured_flows()["voip"] <= 101


def test_unknown_capacity_follows_the_papers_equations(start_testbed, tmp_path):
    rtt_s, loss = np.array([0.1]), np.array([0.01])
    assert mathis_mbps(rtt_s, loss) == pytest.approx(1.4305, rel=1e-4)
    assert padhye_mbps(rtt_s, loss) == pytest.approx(0.6031, rel=1e-3)
    scenario = "topology: [{src: a, dst: b, delay: 50ms, loss: 1%}]\n"
    net = start_testbed(
        write(tmp_path / "s.yaml", scenario, "controller: {unknown_capacity: mathis}")
    )
    assert net.measured_link("a", "b").bandwidth_mbps == pytest.approx(1.4305, rel=1e-4)


@with_real_hosts
@pytest.mark.qroute([Link("a", "b")])
def test_a_host_cannot_forge_a_probe(testbed):
    probe = bytes(12) + bytes.fromhex("88b60001") + bytes(76)
    testbed.run("a", [sys.executable, "-c", SEND_FRAMES, probe.hex()]).check_returncode()
    until(testbed, lambda: testbed.counters().drops == {("a", "forged"): 1})


def test_a_partly_failed_batch_is_retried_and_a_lasting_fault_reported(
    start_testbed, monkeypatch, tmp_path
):
    net, write_rows = start_testbed(write(tmp_path / "s.yaml", DIAMOND_YAML)), SimSwitches.write
    faults = [2]

    async def faulty(self, operation, table, rows):
        if table.name != "transit" or not faults[0]:
            return await write_rows(self, operation, table, rows)
        faults[0] -= 1
        await write_rows(self, operation, table, rows[: len(rows) // 2])
        raise SwitchError("router 'b': half the updates failed")

    monkeypatch.setattr(SimSwitches, "write", faulty)
    flow = net.start_flow("a", "d", "voip")
    net.set_link("b", "d", delay="115ms")
    net.wait(5)
    assert kinds(net).count("retry") == 2
    flow.assert_qos(compliant=None, max_loss=0, path=list("acd"))

    faults[0] = 99
    net.fail_link("a", "c")
    with pytest.raises(MachineError, match=r"half the updates failed \(tried 5 times\)"):
        net.wait(5)
