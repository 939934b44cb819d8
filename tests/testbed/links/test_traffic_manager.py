"""The queues between ingress and egress, and the meters, as a P4 program sees them."""

import json
import random

import numpy as np
import pytest
from scapy.utils import rdpcap

from qroute import Link, QRoute
from qroute.p4src.program import Program
from qroute.p4src.qroute import qroute_program
from qroute.support.jit import c_function
from qroute.testbed.engine.meters import GREEN, RED, YELLOW, colour_packet, meter_words
from tests.p4src.variants import assign, named

_COLOUR = c_function(colour_packet)
SHOWN = {
    "elapsed_delay": "deq_timedelta",
    "elapsed_jitter": "enq_qdepth",
    "elapsed_loss": "deq_qdepth",
}


def showing_the_queue():
    """Our program, but egress writes the queueing metadata into the header."""
    pipeline = json.loads(qroute_program().bmv2_json)
    named(pipeline["actions"], "add_metrics")["primitives"] = [
        assign(target, {"type": "field", "value": ["standard_metadata", source]})
        for target, source in SHOWN.items()
    ]
    return Program(json.dumps(pipeline).encode(), qroute_program().p4info)


@pytest.mark.parametrize("queueing", ["fifo", "priority"])
def test_egress_sees_the_queue_that_the_links_rate_makes(
    start_testbed, queueing, monkeypatch, tmp_path
):
    """Five frames come at once, and each takes 8 ms to send."""
    monkeypatch.setattr("qroute.p4src.qroute.qroute_program", showing_the_queue)
    net = start_testbed([Link("a", "b", bandwidth_mbps=1)], captures=tmp_path, queueing=queueing)
    net.stop_controller()
    net.wait(0.1)
    net.start_flow("a", "b", size=958, burst=5 * 958, rate="1kbps", duration=1).wait()
    [capture] = tmp_path.glob("*.pcap")
    headers = [packet[QRoute] for packet in rdpcap(str(capture)) if QRoute in packet]
    seen = [tuple(getattr(header, name) for name in SHOWN) for header in headers]
    assert seen == [(0, 0, 0), (8000, 0, 3), (16000, 1, 2), (24000, 2, 1), (32000, 3, 0)]


def test_a_meter_colours_as_rfc_2698_says():
    draw, meter = random.Random(1), np.array(meter_words(1_000_000, 3000, 2_000_000, 5000))
    committed, peak, now_us, seen = 3000, 5000, 0, set()
    for _ in range(2000):
        size, gap_us = draw.randrange(64, 1500), draw.randrange(800)
        committed, peak = min(committed + gap_us, 3000), min(peak + 2 * gap_us, 5000)
        colour = RED if peak < size else YELLOW if committed < size else GREEN
        peak -= size * (colour != RED)
        committed -= size * (colour == GREEN)
        now_us += gap_us
        assert _COLOUR.ctypes(meter.ctypes.data, size, now_us) == colour
        seen.add(colour)
    assert seen == {GREEN, YELLOW, RED}
