"""A user's program reads the run's time, also on BMv2, whose own clock is the wall's."""

import json
import queue

import grpc
import numpy as np
import pytest
from finsy.proto import p4r, p4r_grpc

import qroute
from qroute.testbed.netns.blueprint import socket_address
from qroute.testbed.netns.bmv2.editing import Editor, step
from qroute.testbed.netns.bmv2.proxy import _on_the_wall_clock
from qroute.testbed.timekeeping import METERS, Lag, distortion
from tests.conftest import STAND_IN, everywhere, on
from tests.helpers import write
from tests.p4src.variants import assign, edited_copy, named
from tests.testbed.any_program.conftest import (
    CLONE_IN,
    CLONE_OUT,
    CUT,
    CUT_TO_CPU,
    LANES,
    PASS,
    RECIRCULATE,
    RESUBMIT,
    Shown,
    lanes_topology,
    topology_json,
)

ONE_SWITCH = [["h1", "s1-p1"], ["h2", "s1-p2"]]


def now_us(net):
    return net.live.backend.now_ns() // 1000


@on("embedded", "bmv2")
def test_timestamps_follow_the_run_clock(start_testbed, tmp_path):
    """Two hosts send every 2 ms, each by its own port of s1. The link to s2 takes 7 ms."""
    net = start_testbed(lanes_topology(tmp_path, {"delay": "7ms"}), program=LANES, slow=4)
    with net.live.backend.paused():
        options = {"rate": "2Mbps", "size": 500, "duration": "100ms"}
        flows = [net.start_flow(host, "h2", **options) for host in ("h1", "h3")]
    assert [flow.wait().received for flow in flows] == [50, 50]
    first, second = (  # egress logs them from several threads
        np.sort([int(line.removeprefix("at ")) for line in net.log_messages(router)])
        for router in ("s1", "s2")
    )
    assert set(first[2:] - first[:-2]) == {2000}
    assert 7000 <= np.median(second - first) <= 10_000


@on("sim", "embedded", "bmv2", STAND_IN)
def test_copies_have_the_time_and_marks_do_not_show(start_testbed, tmp_path):
    """As on BMv2, a copy has no ingress timestamp, but has the others."""
    topology = topology_json(tmp_path, ONE_SWITCH)
    net = start_testbed(topology, program=LANES, queueing="priority", slow=3)
    net.switch("s1").set_clone_session(1, [2])
    net.wait("50ms")
    originals = {PASS: [1], CLONE_IN: [0, 1], CLONE_OUT: [0, 1], CUT: [1]}
    with net.packet_test() as test:
        for order, wanted in (originals | {RESUBMIT: [0], RECIRCULATE: [0]}).items():
            before_us = now_us(net)
            test.send("h1", Shown(order, 5).frame())
            frames = [test.expect("h2", within=1) for _ in wanted]
            seen = [Shown.of(frame) for frame in frames]
            assert {len(frame) for frame in frames} == {50 if order == CUT else 100}
            assert sorted(each.ingress_us == each.enqueued_us for each in seen) == wanted
            for each in seen:
                assert each.packet_length == 100
                assert before_us <= each.enqueued_us == each.egress_us <= now_us(net)


@on("embedded", "bmv2")
def test_a_controllers_frames_have_the_time_and_come_back_unmarked(start_testbed, tmp_path):
    topology = topology_json(tmp_path, ONE_SWITCH)
    net = start_testbed(topology, program=LANES, queueing="priority", slow=3)
    requests = queue.Queue()
    with grpc.insecure_channel(socket_address(net.live.backend.folder, 0)) as channel:
        answers = p4r_grpc.P4RuntimeStub(channel).StreamChannel(
            iter(requests.get, None), timeout=30
        )
        requests.put(p4r.StreamMessageRequest(arbitration={"election_id": {"high": 99}}))
        assert next(answers).arbitration.status.code == 0
        net.wait("50ms")
        before_us = now_us(net)
        requests.put(p4r.StreamMessageRequest(packet={"payload": Shown(CUT_TO_CPU, 5).frame()}))
        frame = next(answers).packet.payload
        requests.put(None)
    assert len(frame) == 50
    assert before_us <= Shown.of(frame).ingress_us <= now_us(net)


def lanes_scenario(folder, **keys):
    flows = [{"name": "f", "from": "h1", "to": "h2", "rate": "200kbps", "size": 250}]
    scenario = {"topology": topology_json(folder, ONE_SWITCH), "program": LANES, "flows": flows}
    return scenario | {"duration": "100ms", "expect": [{"flow": "f", "max_loss": "0%"}]} | keys


@everywhere
def test_meters_void_a_slowed_run_only_on_bmv2(qroute_backend, tmp_path):
    entries = {"s1": write(tmp_path / "s1.txt", "meter_set_rates limit 0 0.001:100 0.001:100\n")}
    result = qroute.run(lanes_scenario(tmp_path, entries=entries), backend=qroute_backend, slow=2)
    if qroute_backend == "bmv2":
        assert (result.verdict, result.slow, result.void_runs) == ("void", 2, [])
        assert result.untimely.startswith("BMv2's meters follow the wall clock")
    else:
        assert result.verdict == "passed"


@on("bmv2")
def test_a_parser_that_reads_the_time_voids_the_run(qroute_backend, tmp_path):
    program = json.loads(LANES.read_text())
    names = "egress_global_timestamp", "ingress_global_timestamp"
    fields = [{"type": "field", "value": ["standard_metadata", name]} for name in names]
    program["parsers"][0]["parse_states"][0]["parser_ops"].append(step("set", *fields))
    files = {"json": write(tmp_path / "early.json", json.dumps(program))}
    files["p4info"] = LANES.with_suffix(".p4info.txt")
    result = qroute.run(lanes_scenario(tmp_path, program=files), backend=qroute_backend)
    assert (result.verdict, result.void_runs) == ("void", [])
    assert "the program reads one in its parser" in result.untimely


@on("bmv2")
def test_a_variant_of_qroute_that_reads_a_queue_gets_a_verdict(qroute_backend, tmp_path):
    def edit(program, p4info):
        value = {"type": "field", "value": ["standard_metadata", "enq_qdepth"]}
        named(program["actions"], "add_metrics")["primitives"].append(assign("reserved", value))

    scenario = lanes_scenario(tmp_path, program=edited_copy(tmp_path / "mine", edit))
    assert qroute.run(scenario, backend=qroute_backend).verdict == "passed"


@pytest.mark.parametrize(
    ("entity", "found"),
    [
        ({"table_entry": {"table_id": 1}}, []),
        ({"table_entry": {"idle_timeout_ns": 1}}, ["idle timeouts"]),
        ({"table_entry": {"meter_config": {"cir": 1}}}, [METERS]),
        ({"direct_meter_entry": {"config": {"cir": 1}}}, [METERS]),
        ({"meter_entry": {"meter_id": 1}}, []),
        ({"digest_entry": {"config": {"max_timeout_ns": 9, "max_list_size": 1}}}, []),
        ({"digest_entry": {"config": {"max_timeout_ns": 9}}}, ["digest timeouts"]),
    ],
)
def test_what_a_write_leaves_to_the_wall_clock(entity, found):
    assert list(_on_the_wall_clock(p4r.WriteRequest(updates=[{"entity": entity}]))) == found


def test_a_clock_that_stood_distorts_only_what_follows_the_wall():
    assert distortion(Lag(pct=90), slow=9) is None
    assert distortion(Lag(pct=2, on_wall_clock=(METERS,)), slow=1) is None
    assert "stood still for 20%" in distortion(Lag(pct=20, on_wall_clock=(METERS,)), slow=1)


def test_jumps_keep_their_targets_when_steps_are_added():
    program = json.loads(LANES.read_text())
    calls = [step("_jump", 2), step("truncate", 9), step("_jump_if_zero", 0, 4), step("no_op")]
    program["actions"] = [{"primitives": calls}]
    Editor(program).replace_calls("truncate", lambda call: [call] * 3)
    steps = program["actions"][0]["primitives"]
    assert (steps[0], steps[4]) == (step("_jump", 4), step("_jump_if_zero", 0, 6))
