"""A queue of a given size takes just so many frames of a burst."""

import pytest

import qroute
from qroute import InputError, Link
from tests.conftest import on
from tests.helpers import write

BURST = {"size": 958, "burst": 40 * 958, "rate": "1kbps"}  # frames of 1,000 bytes, all at once


def taken(start_testbed, link, **options):
    net = start_testbed([link], **options)
    net.stop_controller()
    net.wait(0.1)
    result = net.start_flow("a", "b", duration=0.1, **BURST).wait()
    assert result.drops == (("queue_full", "a>b", 40 - result.received),)
    return result.received


@pytest.mark.parametrize(
    ("queue", "fifo", "priority"),
    [
        (None, 15, 16),
        ("5 packets", 6, 6),
        ("30kB", 31, 31),
        ("2999B", 3, 3),
        ("24ms", 3, 4),
        ("0.2s", 25, 26),
    ],
)
def test_a_queue_holds_its_size(start_testbed, queue, fifo, priority):
    """Each frame takes 8 ms. Only a time under FIFO counts the one that is being sent."""
    link = Link("a", "b", bandwidth_mbps=1, queue=queue)
    assert taken(start_testbed, link, queueing="fifo") == fifo
    assert taken(start_testbed, link, queueing="priority") == priority


@on("embedded")
def test_real_backends_count_packets_too(start_testbed):
    assert taken(start_testbed, Link("a", "b", bandwidth_mbps=0.1, queue="3p")) == 4


def test_a_link_outranks_the_default_and_keeps_its_size_at_a_new_rate(tmp_path):
    scenario = {
        "topology": [Link("a", "b"), Link("a", "c", queue="40ms")],
        "link_defaults": {"bandwidth": "1Mbps", "queue": "7 packets"},
        "controller": {"probe_interval": "0s"},
        "events": [{"at": "0.5s", "set_link": ["a", dst], "bandwidth": "2Mbps"} for dst in "bc"],
        "flows": [{"from": "a", "to": dst, "start": "1s", **BURST} for dst in "bc"],
        "duration": "2s",
    }
    result = qroute.run(scenario, backend="sim", out=tmp_path)
    assert [flow.received for flow in result.flows] == [8, 10]
    assert (tmp_path / "scenario.json").read_text().count('"7 packets"') == 2


@pytest.mark.parametrize(
    ("queue", "message"),
    [
        ("100", "not a size like"),
        ("1Mb", "not a size like"),
        ("0ms", "small"),
        ("-1kB", "negative"),
    ],
)
def test_a_size_that_is_unclear_or_empty_is_refused(tmp_path, queue, message):
    path = write(tmp_path / "s.yaml", f"topology: ring:3\nlink_defaults: {{queue: {queue}}}")
    with pytest.raises(InputError, match=f"s.yaml: line 2.*queue.*{message}"):
        qroute.run(path, backend="sim")
    with pytest.raises(InputError, match=f"queue.*{message}"):
        Link("a", "b", queue=queue)


@pytest.mark.parametrize(("queue", "most"), [("5 packets", 6), ("3kB", 4), ("40ms", 5)])
def test_beside_a_reservation_it_is_the_size_of_the_shared_queue(queue, most):
    reserved = {"rate": "100kbps", "size": 200, "burst": 200, "deadline": "1s", "start": "1.5s"}
    scenario = {
        "topology": [Link("a", "b", bandwidth_mbps=1, queue=queue)],
        "controller": {"probe_interval": "0s"},
        "flows": [{"from": "a", "to": "b", **flow} for flow in (BURST, reserved)],
        "duration": "2s",
    }
    shared, own = qroute.run(scenario, backend="sim").flows
    assert shared.received == most
    assert own.received == own.sent
    assert own.worst_case_ms
