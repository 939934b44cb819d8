"""Mahimahi's traces, against a link that works through the opportunities one by one."""

import itertools
import json
from collections import deque

import numpy as np
import pytest

import qroute
from qroute import InputError, Link
from tests.conftest import on
from tests.helpers import write

BEYOND_IP = 28 + 4  # QROUTE's header, and that of Mahimahi's TUN device


def trace_file(folder, times_ms):
    return write(folder / "trace", "".join(f"{time}\n" for time in times_ms))


def deliveries_ms(times_ms, arrivals_ms, size):
    """Each opportunity gives its bytes to the packets that came before it, in their order."""
    waiting, owed, delivered = deque(arrivals_ms), size, []
    for repeat in itertools.count():
        for time_ms in repeat * times_ms[-1] + np.array(times_ms):
            room = 1504
            while room and waiting and waiting[0] < time_ms:
                given = min(room, owed)
                room, owed = room - given, owed - given
                if not owed:
                    waiting.popleft()
                    delivered.append(time_ms)
                    owed = size
        if not waiting:
            return delivered


def measured_ms(net, origin_s, **traffic):
    """When the packets of a new flow were sent and received, from the start of the trace."""
    flow = net.start_flow("a", "b", **traffic)
    result = flow.wait()
    assert result.received == result.sent > 20
    record, origin_ns = flow._records[0], net.live.backend.origin_ns + round(origin_s * 1e9)
    times_ns = np.array([record.sent_ns[: result.sent], record.received_ns[: result.sent]])
    return (times_ns - origin_ns) / 1e6


@pytest.mark.parametrize("queueing", ["fifo", "priority"])
@pytest.mark.parametrize(
    ("size", "rate", "pattern"),
    [(100, "1Mbps", "poisson"), (1000, "2Mbps", "constant"), (1500, "4Mbps", "poisson")],
)
def test_each_packet_leaves_at_its_opportunity(
    start_testbed, tmp_path, queueing, size, rate, pattern
):
    random = np.random.default_rng(size)
    times_ms = [0, 0, *sorted(random.integers(0, 150, 80)), 230, 230, 231]
    link = Link("a", "b", bandwidth_trace=trace_file(tmp_path, times_ms), queue="10MB")
    network = {"topology": [link], "controller": {"probe_interval": "0s"}}
    net = start_testbed(network, queueing=queueing)
    net.wait(0.5)
    sent_ms, received_ms = measured_ms(net, 0, size=size, rate=rate, pattern=pattern, duration=2)
    assert received_ms.tolist() == deliveries_ms(times_ms, sent_ms, size + BEYOND_IP)


@on("bmv2")
def test_real_backends_deliver_at_the_opportunities_too(start_testbed, tmp_path):
    link = Link("a", "b", bandwidth_trace=trace_file(tmp_path, [20, 100]), queue="1MB")
    net = start_testbed({"topology": [link], "controller": {"probe_interval": "0s"}})
    _, received_ms = measured_ms(net, 0, size=720, rate="0.5Mbps", duration=0.3)
    late_ms = np.minimum((received_ms - 20) % 100, received_ms % 100)
    assert np.median(late_ms) < 2
    assert np.median(received_ms[4:] - received_ms[:-4]) == pytest.approx(100, abs=2)


def test_set_link_starts_a_trace_in_one_direction_and_a_bandwidth_ends_it(start_testbed, tmp_path):
    net = start_testbed([Link("a", "b", queue="1MB")])
    net.stop_controller()
    net.wait(0.1234)
    origin_s = net.time
    net.set_link("a", "b", bandwidth_trace=trace_file(tmp_path, [7, 50]), one_way=True)
    sent_ms, received_ms = measured_ms(net, origin_s, size=500, rate="400kbps", duration=1)
    assert received_ms.tolist() == deliveries_ms([7, 50], sent_ms, 500 + BEYOND_IP)
    assert net.start_flow("b", "a", duration=1).wait().delay_max_ms == 0
    net.set_link("a", "b", bandwidth="8Mbps")
    assert net.start_flow("a", "b", size=958, duration=1).wait().delay_max_ms == 1


def test_probes_that_overtake_a_backlog_waste_no_opportunity(start_testbed, tmp_path):
    link = Link("a", "b", bandwidth_trace=trace_file(tmp_path, [1]), queue="5 packets")
    net = start_testbed([link], queueing="priority")
    result = net.start_flow("a", "b", size=1472, rate="20Mbps", duration=5).wait()
    assert result.received == pytest.approx(5000, abs=10)


def test_a_scenario_finds_traces_beside_itself_and_plans_for_their_mean(tmp_path):
    trace = trace_file(tmp_path, [1, 4])
    text = """
        topology: [{src: a, dst: b, bandwidth_trace: trace}, [a, c]]
        link_defaults: {bandwidth: 100Mbps}
        events: [{at: 0s, set_link: [a, c], bandwidth_trace: trace}]
        flows:
          - {from: b, to: a, rate: 9Mbps, size: 1472}
          - {from: a, to: c, rate: 9Mbps, size: 1472}
    """
    result = qroute.run(write(tmp_path / "s.yaml", text), backend="sim", out=tmp_path / "run")
    assert [flow.received for flow in result.flows] == pytest.approx([5000, 5000], rel=0.01)
    link = json.loads((tmp_path / "run" / "scenario.json").read_text())["links"][0]
    assert (link["bandwidth_trace"], link["bandwidth_mbps"]) == (str(trace), 6)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "the trace is empty"),
        ([1, 2.5], "line 2: '2.5' is not a time"),
        ([1, "", 3], "line 2: '' is not a time"),
        ([-1], "line 1: '-1' is not a time"),
        ([1, 5, 4], "line 3: 4 comes after 5"),
        ([0, 0], "line 2: the last time"),
        (None, "No such file"),
    ],
)
def test_a_bad_trace_is_refused_with_its_file_and_line(tmp_path, lines, message):
    if lines is not None:
        trace_file(tmp_path, lines)
    for text in (
        "topology: [{src: a, dst: b, bandwidth_trace: trace}]",
        "{topology: [[a, b]], events: [{at: 1s, set_link: [a, b], bandwidth_trace: trace}]}",
    ):
        with pytest.raises(InputError, match=f"s.yaml: line 1.*/trace: {message}"):
            qroute.run(write(tmp_path / "s.yaml", text), backend="sim")
