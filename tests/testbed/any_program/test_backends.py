"""What the backends do for a program that they know nothing about."""

import json
import struct
import sys

import pytest
from scapy.layers.l2 import Ether

import qroute
from qroute import InputError, MachineError
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.loading import load_program
from qroute.p4src.program import Program
from qroute.support.errors import SwitchError
from qroute.testbed.console import find_router
from tests.conftest import STAND_IN, everywhere, everywhere_with_stand_in, on
from tests.helpers import write
from tests.testbed.any_program.conftest import (
    ASSERT,
    BRIDGE,
    LINKS,
    LOG,
    SHOW_QUEUE,
    mac,
    topology_json,
)


def send_flow(net, src="h1", dst="h3", rate="100kbps"):
    return net.start_flow(src, dst, rate=rate, size=250, duration="200ms").wait()


def causes(result):
    assert sum(drop.packets for drop in result.drops) == result.sent - result.received
    return {(drop.cause, drop.place) for drop in result.drops}


@everywhere
def test_a_flooded_flow_has_the_path_of_the_copy_that_arrives(start_bridges):
    """The copy for h2 is at its end long before the other."""
    net = start_bridges([*LINKS, ["s1-p4", "s3-p1"], ["h4", "s3-p2"]])
    net.set_link("s1", "s2", delay="50ms")
    assert net.path("h1", "h3") == ["s1", "s2"]
    result = send_flow(net)
    assert (result.received, result.duplicates) == (result.sent, 0)
    assert result.paths == (("s1", "s2"),)
    assert 50 <= result.delay_ms < 60
    assert net.counters().sent["s1", "s3"] == result.sent
    net.fail_link("s1", "s2")
    assert net.path("h1", "h3") == []
    assert causes(send_flow(net)) == {("link_down", "s1>s2")}


@everywhere
def test_copies_that_reach_the_same_host_are_duplicates(start_bridges):
    net = start_bridges()
    net.switch("s2").set_multicast_group(1, [(1, 1), (1, 2)])
    flow = net.start_flow("h1", "h3", rate="100kbps", size=250, duration="200ms")
    net.wait("300ms")
    assert flow.result().received == flow.result().duplicates == flow.result().sent


@everywhere
def test_each_way_to_lose_a_packet_has_its_cause(start_bridges):
    net = start_bridges()
    for action, params, cause in [
        ("drop", {}, "dropped"),
        ("readdress", {"port": 1, "dst": mac(9)}, "misdelivered"),
        ("forward", {"port": 510}, "dropped" if net.backend == "bmv2" else "to_controller"),
    ]:
        net.switch("s2").set_default("stations", action, params)
        net.switch("s1").set_default("stations", "forward", {"port": 3})
        assert causes(send_flow(net)) == {(cause, "s2")}
        assert net.path("h1", "h3") == []


@everywhere_with_stand_in
def test_a_restarted_router_has_its_program_but_not_what_a_test_wrote(start_bridges):
    net = start_bridges()
    net.restart_router("s2")
    assert net.switch("s2").multicast_groups() == {}
    assert net.path("h1", "h3") == []
    net.switch("s2").set_multicast_group(1, [1])
    assert send_flow(net).loss_pct == 0


@everywhere
def test_a_hosts_link_has_its_delay_and_rate(start_bridges):
    net = start_bridges([["h1", "s1-p1", "7ms"], ["h2", "s1-p2", "3ms", 1]])
    assert 12.1 <= send_flow(net, dst="h2").delay_ms < 17  # and 2.1 ms to send
    assert causes(send_flow(net, dst="h2", rate="6Mbps")) == {("queue_full", "s1>h2")}
    assert causes(send_flow(net, "h2", "h1", rate="6Mbps")) == {("queue_full", "h2>s1")}


@everywhere
def test_qroutes_hosts_get_their_links_too(start_testbed, tmp_path):
    links = [["h1", "s1-p1", "7ms"], ["s1-p2", "s2-p2", "2ms"], ["h3", "s2-p1"]]
    net = start_testbed(topology_json(tmp_path, links))
    for ends in (("h1", "h3"), ("h3", "h1")):
        result = send_flow(net, *ends)
        assert (result.loss_pct, 9 <= result.delay_ms < 15) == (0, True)


def queue_met(test, host):
    """The depth and the wait in µs that a frame from h1 meets last on its way to a host."""
    test.send("h1", Ether(dst=mac(host[1]), type=SHOW_QUEUE) / bytes(8))
    return struct.unpack(">II", bytes(test.expect(host))[14:])


@everywhere
@pytest.mark.parametrize("slow_link", [2, 3], ids=["between routers", "to a host"])
def test_the_program_sees_the_queue_of_a_full_link(start_bridges, slow_link):
    """The queue holds 64 frames of 1,514 bytes, which is 95 of the flow's, or 155 ms."""
    links = [link[:2] for link in LINKS]
    links[slow_link] += ["0ms", 5]
    net = start_bridges(links)

    with net.packet_test() as test:
        assert queue_met(test, "h3")[0] == 0
        flow = net.start_flow("h1", "h3", rate="10Mbps", size=1000)
        net.wait("400ms")
        depth, waited_us = queue_met(test, "h3")
        assert 90 <= depth <= 96
        assert 145_000 <= waited_us <= 156_000
        flow.result()
        test.collect()
        assert queue_met(test, "h3")[0] == 0


@on("embedded", "bmv2", STAND_IN)
def test_the_program_still_sees_its_queues_after_a_config_with_only_its_p4info(start_bridges):
    net = start_bridges([["h1", "s1-p1"], ["h2", "s1-p2", "0ms", 5]])
    connection = net.live.backend.bystander.runtime(0)._connection

    async def send_p4info():
        async with connection.briefly_primary():
            p4info = p4info_of(load_program(BRIDGE))
            await connection.set_config(p4r.ForwardingPipelineConfig(p4info=p4info))

    net.live.backend.call(send_p4info())
    net.switch("s1").set_default("stations", "forward", {"port": 2})
    assert net.path("h1", "h2") == ["s1"]
    with net.packet_test() as test:
        net.start_flow("h1", "h2", rate="10Mbps", size=1000)
        net.wait("400ms")
        assert 90 <= queue_met(test, "h2")[0] <= 96


@on("embedded", "bmv2", STAND_IN)
def test_a_program_loaded_later_runs_and_hears_nothing_of_queues_unless_it_asks(start_bridges):
    """On bmv2, it would take a link's report for a frame, and flood it."""
    net = start_bridges([["h1", "s1-p1"], ["h2", "s1-p2", "0ms", 1]])
    bridge, changed = load_program(BRIDGE), json.loads(BRIDGE.read_text())
    for action in changed["actions"]:
        if "enq_qdepth" in json.dumps(action):
            action["primitives"] = []
    net.live.backend.call(
        net.live.backend.bystander.runtime(0).load(
            Program(json.dumps(changed).encode(), bridge.p4info)
        )
    )
    net.switch("s1").set_multicast_group(1, [1, 2])
    with net.packet_test() as test:
        assert send_flow(net, dst="h2", rate="2Mbps").delay_max_ms > 100
        test.expect_nothing()


@everywhere
def test_log_msg_reaches_the_test_and_a_failed_assert_ends_the_run(start_bridges):
    net = start_bridges()
    with net.packet_test() as test:
        test.send("h2", Ether(type=LOG))
        test.collect()
        assert [net.log_messages(router) for router in ("s1", "s2")] == [
            ["a frame on port 2"],
            ["a frame on port 3"],
        ]

        def trip():
            test.send("h3", Ether(type=ASSERT))
            test.expect("h1", within=30)

        with pytest.raises(SwitchError, match=r"(?si)router 's2'.*assert"):
            trip()


@on("sim", "embedded")
def test_a_loop_that_takes_no_time_does_not_stop_the_clock(start_bridges):
    ring = [["s1-p2", "s2-p3"], ["s2-p2", "s3-p3"], ["s3-p2", "s1-p3"]]
    net = start_bridges([["h1", "s1-p1"], ["h3", "s3-p1"], *ring])
    for router in net.routers:
        net.switch(router).set_default("stations", "forward", {"port": 2})
    assert net.path("h1", "h3") == []
    assert {cause for cause, _ in causes(send_flow(net))} == {"loop"}


_CONTROLLER = """
import os, sys, time, grpc
from finsy.proto import p4r, p4r_grpc
for device in range(2):
    stub = p4r_grpc.P4RuntimeStub(grpc.insecure_channel(f"127.0.0.1:{50051 + device}"))
    ask = p4r.GetForwardingPipelineConfigRequest(device_id=device)
    config = stub.GetForwardingPipelineConfig(ask, timeout=30).config
    print(device, len(config.p4_device_config), os.path.basename(os.getcwd()))
print("ready")
time.sleep(60)
"""


@on("embedded", "bmv2", STAND_IN)
def test_a_controller_finds_the_switches_where_the_tutorials_have_them(start_bridges, tmp_path):
    net = start_bridges(controller=[sys.executable, "-c", _CONTROLLER])
    size = len(BRIDGE.read_bytes())
    assert f"0 {size} " in net.controller.wait_for("ready")
    second = net.spawn_controller([sys.executable, "-c", _CONTROLLER], tmp_path)
    assert f"1 {size} {tmp_path.name}\n" in second.wait_for("ready")
    net.stop_controller()
    with pytest.raises(AssertionError, match="did not print 'more' and exited with -15"):
        net.controller.wait_for("more")
    net.wait("10ms")
    assert find_router("s2", net.live.backend.folder.name)[1] == 1
    assert net.run("h1", "cat /sys/class/net/eth0/address").stdout == f"{mac(1)}\n"


@on("embedded")
def test_a_controller_that_fails_ends_the_run(start_bridges):
    with pytest.raises(InputError, match="'no-such-controller' cannot be started"):
        start_bridges(controller="no-such-controller")
    with pytest.raises(SwitchError, match=r"the controller exited with status 1. Its log:\nbroken"):
        start_bridges(controller=[sys.executable, "-c", "exit('broken')"]).wait(60)


def test_sim_refuses_a_controller_by_name(start_bridges):
    with pytest.raises(InputError, match=r"controller 'python3 mine.py' is a real program"):
        start_bridges(controller="python3 mine.py")
    with pytest.raises(MachineError, match="use the embedded or bmv2 backend"):
        start_bridges().spawn_controller("true")


@on("bmv2")
def test_bmv2_runs_a_program_that_the_engine_refuses(start_bridges, tmp_path):
    """BMv2 has this primitive, which no v1model program can call."""
    program = json.loads(BRIDGE.read_text())
    [drop] = (action for action in program["actions"] if action["name"] == "Switching.drop")
    header = {"type": "header", "value": "queue"}
    drop["primitives"].append({"op": "add_header_fast", "parameters": [header]})
    p4info = BRIDGE.with_suffix(".p4info.txt")
    changed = {"json": write(tmp_path / "odd.json", json.dumps(program)), "p4info": p4info}
    net = start_bridges(program=changed)
    assert send_flow(net).loss_pct == 0
    with pytest.raises(InputError, match=r"cannot tell.*add_header_fast"):
        net.path("h1", "h3")


@everywhere
def test_log_msg_reaches_the_runs_logs(qroute_backend, tmp_path):
    program = BRIDGE.read_text().replace(f"{LOG:#06x}", "0x0800")
    write(tmp_path / "logging.json", program)
    flow = "{from: r0, to: r1, duration: 100ms}"
    scenario = f"topology: line:2\nprogram: logging.json\nduration: 100ms\nflows: [{flow}]\n"
    qroute.run(write(tmp_path / "log.yaml", scenario), backend=qroute_backend, out=tmp_path / "run")
    assert "a frame on port 2" in (tmp_path / "run" / "logs" / "s1.log").read_text()
