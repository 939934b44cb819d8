"""The forwarder between socket pairs, where the test plays the kernel's part."""

import contextlib
import functools
import operator
import random
import socket
import struct
import subprocess
import sys
import time

import numpy as np
import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import FRAMES, INTERFACE, Port, open_interface
from qroute.testbed.engine.abi import MAX_FRAME
from qroute.testbed.links import fabric as channels
from qroute.testbed.netns import linux
from qroute.traffic.sockets import packet_socket
from tests.conftest import require
from tests.isolated import run_in_namespaces
from tests.switch.frames import ETHER, GSO_ECN, GSO_UDP, V4, V6, kind_for, offloaded, segment

pytestmark = pytest.mark.real_clock


@contextlib.contextmanager
def wire(kind=FRAMES, delay_ms=0.0, loss_pct=0.0, mtu=0):
    """What is sent to `near` comes out of `far`, and the other way round."""
    (near, first), (far, second) = (socket.socketpair(type=socket.SOCK_DGRAM) for _ in range(2))
    fabric = channels.new_wires([1, 0])
    channels.shape(fabric, np.arange(2), np.array([[delay_ms, 0, loss_pct, np.inf]]))
    fabric = channels.with_queues(fabric, False, "fifo", ())
    forwarder = Forwarder(fabric, [Port(first, 0, kind, mtu), Port(second, 1, FRAMES)])
    forwarder.start()
    with near, first, far, second:
        near.settimeout(10)
        far.settimeout(10)
        try:
            yield near, far, forwarder
        finally:
            forwarder.stop()


def test_frames_cross_in_order_after_the_delay():
    with wire(delay_ms=50) as (near, far, _):
        sent_s = time.monotonic()
        for number in range(100):
            near.send(bytes([number]) * 60)
        assert far.recv(99) == bytes(60)
        assert time.monotonic() - sent_s >= 0.05
        assert [far.recv(99)[0] for _ in range(99)] == list(range(1, 100))
        far.send(b"back")
        assert near.recv(99) == b"back"


def test_a_frame_that_is_too_long_is_counted():
    with wire() as (near, far, forwarder):
        for length in (MAX_FRAME + 1, 100_000, MAX_FRAME):
            near.send(bytes(length))
        assert len(far.recv(200_000)) == MAX_FRAME
        assert forwarder.counts["too_long"].tolist() == [2, 0]


@pytest.mark.parametrize("ip", [V4, V6], ids=["ipv4", "ipv6"])
@pytest.mark.parametrize("transport", [TCP(), UDP(sport=1, dport=2)], ids=["tcp", "udp"])
def test_an_offloaded_checksum_is_finished(ip, transport):
    with wire(INTERFACE) as (near, far, _):
        for length in (0, 1, 2, 3, 1001, 1400):
            frame = ETHER / ip / transport / random.Random(length).randbytes(length)
            near.send(offloaded(frame))
            assert far.recv(2000) == bytes(frame)


@pytest.mark.parametrize("below", [ETHER / V4, ETHER / V6, ETHER / Dot1Q() / V4], ids=str)
@pytest.mark.parametrize("is_udp", [False, True])
def test_an_offloaded_frame_is_cut_into_segments(below, is_udp):
    payload = random.Random(1).randbytes(2501)
    kind = kind_for(below, is_udp) | (0 if is_udp else GSO_ECN)
    with wire(INTERFACE) as (near, far, _):
        near.send(offloaded(segment(below, is_udp, payload, flags="CAPF"), kind, 1000))
        for number, flags in enumerate(["CA", "A", "APF"]):
            before = 1000 * number
            wanted = segment(below, is_udp, payload[before : before + 1000], before, number, flags)
            assert far.recv(2000) == bytes(wanted)


def test_an_offload_that_cannot_be_done_is_counted():
    frame = ETHER / V4 / TCP() / bytes(1000)
    with wire(INTERFACE) as (near, far, forwarder):
        near.send(offloaded(frame, GSO_UDP, 100))
        near.send(offloaded(frame))
        assert far.recv(2000) == bytes(frame)
        assert forwarder.counts["bad_offload"].tolist() == [1, 0]


def test_a_packet_over_the_mtu_is_refused_unless_it_may_be_fragmented():
    fits, too_big = (ETHER / V4 / UDP() / bytes(size - 28) for size in (1410, 1411))
    divisible = too_big.copy()
    divisible[IP].flags = 0
    with wire(mtu=1410) as (near, far, forwarder):
        for frame in (too_big, fits, divisible):
            near.send(bytes(frame))
        assert [far.recv(2000), far.recv(2000)] == [bytes(fits), bytes(divisible)]
        refusal = Ether(src=ETHER.dst, dst=ETHER.src) / IP(src=V4.dst, dst=V4.src, id=V4.id)
        refusal /= ICMP(type=3, code=4, nexthopmtu=1410) / bytes(too_big[IP])[:68]
        assert near.recv(2000) == bytes(refusal)
        assert forwarder.counts["too_big"].tolist() == [1, 0]


def cross_real_interfaces():
    """In namespaces of its own. Linux takes the outer VLAN tag off a frame that comes in."""
    linux.turn_off_ipv6()
    for n in (1, 2):
        subprocess.run(f"ip link add host{n} up type veth peer port{n}".split(), check=True)
        linux.set_up(f"port{n}", True)
    fabric = channels.with_queues(channels.new_wires([1, 0]), False, "fifo", ())
    Forwarder(fabric, [Port(open_interface(f"port{n + 1}"), n) for n in (0, 1)]).start()
    near, far = packet_socket("host1"), packet_socket("host2")
    far.settimeout(10)
    for tags in ([], [Dot1Q(vlan=5, prio=3)], [Dot1AD(vlan=0), Dot1Q(vlan=9)]):
        frame = bytes(functools.reduce(operator.truediv, [ETHER, *tags, V4, UDP(), b"." * 30]))
        near.send(frame)
        data, ancillary, *_ = far.recvmsg(2000, 200)
        status, *_, control, kind = struct.unpack("IIIHHHH", ancillary[-1][2])
        tag = struct.pack("!HH", kind, control) if status & 0x10 else b""
        assert data[:12] + tag + data[12:] == frame


def test_vlan_tags_cross_real_interfaces():
    require("embedded")
    code = f"import {__name__} as test; test.cross_real_interfaces()"
    run_in_namespaces(sys.executable, "-c", code, timeout=300)
