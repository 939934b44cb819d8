"""What a link reads from a frame lies within that frame, however short it is."""

import random

import numba
import pytest
from scapy.layers.inet import IP, TCP, UDP

from qroute.model.addresses import FLOW_PORT
from qroute.support.shared_memory import Memory
from qroute.testbed.engine.abi import BUFFER, LENGTH, START
from qroute.testbed.links import queueing
from qroute.testbed.links.classify import flow_port, is_oam, priority_in_frame
from qroute.testbed.links.fabric import new_fabric, no_drops
from qroute.testbed.links.framing import Framing
from qroute.testbed.links.trails import new_trails
from tests.guarded import guarded

pytestmark = pytest.mark.bounds_checked
FRAMING = Framing(
    oam_type=0x88B6,
    tunnel_type=0x88B5,
    ip_at=20,
    option_at=15,
    option_mask=0x80,
    option_bytes=8,
    priority_at=15,
    priority_shift=2,
)
IP_HEADER = IP(src="10.0.1.1", dst="10.0.2.1")
OURS = bytes(IP_HEADER / UDP(sport=7000, dport=FLOW_PORT))
OTHER_PORT = bytes(IP_HEADER / UDP(sport=7000, dport=FLOW_PORT + 1))
NOT_UDP = bytes(IP_HEADER / TCP(sport=7000, dport=FLOW_PORT))
PORTS_END = 24  # of an IP packet
NEITHER = queueing.NOT_A_FLOW
# The EtherType and what follows it up to the IP packet; the priority; whether a flow may be there.
HEADERS = {
    "plain": ("0800", 0, True),
    "tunnel": ("88b5 00 14 00000000", 5, True),
    "tunnel with its option": ("88b5 00 88 00000000 0000000000000000", 2, True),
    "probe": ("88b6", 7, False),
    "unknown": ("1234", 0, False),
}


@numba.njit
def first_slot(fabric):
    """Only a kernel can call these."""
    return is_oam(fabric, 0), priority_in_frame(fabric, 0), flow_port(fabric, 0)


@pytest.fixture(scope="module")
def read():
    """Whether a frame is a probe, its priority and its port. A guard page follows its last byte."""
    fabric = new_fabric(1, 1, FRAMING, no_drops(2), None, new_trails(Memory(), 0), 0, slots=1)

    def classified(frame):
        memory = guarded(frame)
        fabric.packets[0, [BUFFER, START, LENGTH]] = memory.ctypes.data, 0, len(frame)
        return first_slot(fabric)

    return classified


@pytest.mark.parametrize("name", HEADERS)
def test_a_frame_of_any_length_gives_only_what_it_holds(name, read):
    digits, priority, may_have_flow = HEADERS[name]
    header = bytes(12) + bytes.fromhex(digits)
    for packet in (OURS, OTHER_PORT, NOT_UDP):
        for length in range(len(header + packet) + 1):
            probes = name == "probe" and length >= len(header)
            has_priority = probes or length > FRAMING.priority_at
            has_port = may_have_flow and packet is OURS and length >= len(header) + PORTS_END
            port = queueing.OAM if probes else 7000 if has_port else NEITHER
            assert read((header + packet)[:length]) == (probes, priority * has_priority, port)


def test_random_bytes_give_a_queue_that_exists(read):
    draw = random.Random(1)
    for _ in range(1000):
        ether_type = bytes.fromhex(draw.choice(list(HEADERS.values()))[0][:4])
        _, priority, port = read(bytes(12) + ether_type + draw.randbytes(draw.randrange(50)))
        assert 0 <= priority < queueing.PRIORITIES
        assert port in (queueing.OAM, NEITHER) or 0 <= port < 2**16
