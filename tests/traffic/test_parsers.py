"""The kernels that read a packet at a host, on frames that a user's program may have mangled.

They take raw addresses, so each frame lies against a page that cannot be touched.
"""

import random
import struct
from ipaddress import IPv4Address

import numba
import pytest
from scapy.utils import checksum

from qroute.model.hosts import Attachment
from qroute.support.shared_memory import Memory
from qroute.traffic import flows
from qroute.traffic.flows import next_send_ns, packet_in, take_next
from tests.guarded import guarded

pytestmark = pytest.mark.bounds_checked
SRC = Attachment(0, "a", 0, 1, IPv4Address("10.0.1.1"), 0x020000000001)
DST = Attachment(1, "b", 1, 1, IPv4Address("10.0.2.1"), 0x020000000002)
SENT = flows.udp_frame(SRC, DST, DST.mac, 0, 60, (5000, 6000))


def mangled(draw):
    """With IP options, other bytes or another length; and mostly with the checksum put right."""
    words = draw.choice([5, 5, 6, 15])
    frame = bytearray(SENT[:34] + b"\x01" * 4 * (words - 5) + SENT[34:])
    frame[14], frame[17] = 0x40 | words, len(frame) - 14
    for _ in range(draw.choice([0, 1, 1, 3])):
        at = draw.randrange(22 + 4 * words)
        frame[at] = draw.choice([0, 255, frame[at] ^ 1 << draw.randrange(8)])
    if draw.random() < 0.9:
        frame[24:26] = bytes(2)
        frame[24:26] = checksum(bytes(frame[14 : 14 + 4 * (frame[14] & 15)])).to_bytes(2)
    length = draw.choice([len(frame), len(frame), draw.randrange(len(frame)), 1518, 1519])
    return bytes(frame[:length]).ljust(length, b"\xff")


def payload_end(frame):
    """By RFC 791 and RFC 768, with slices, which cannot reach beyond the frame."""
    is_for_host = frame[:6] == SENT[:6] or int.from_bytes(frame[:1]) & 1
    if not (is_for_host and frame[12:14] == b"\x08\x00" and 42 <= len(frame) <= 1518):
        return 0
    first, total, fragment, protocol, dst = struct.unpack_from(">BxH2xHxB6x4s", frame, 14)
    packet, header_bytes = frame[14:][:total], 4 * (first & 15)
    header, datagram = packet[:header_bytes], packet[header_bytes:]
    if first >> 4 != 4 or header_bytes < 20 or len(packet) < total or len(datagram) < 8:
        return 0
    port, length = struct.unpack_from(">2xHH", datagram)
    is_sound = not checksum(header) and not fragment & 0x3FFF and 8 <= length <= len(datagram)
    is_ours = (protocol, dst, port) == (17, DST.ip.packed, 6000)
    return 14 + header_bytes + length if is_sound and is_ours else 0


def test_a_datagram_is_taken_only_if_a_host_would_take_it():
    draw, sent, taken = random.Random(1), guarded(SENT), 0
    for _ in range(4000):
        frame = mangled(draw)
        memory = guarded(frame, draw.choice(["start", "end"]))
        end = flows.datagram_end(memory.ctypes.data, len(frame), sent.ctypes.data, DST.mac)
        assert end == payload_end(frame), frame.hex()
        taken += end > 0
    assert 1000 < taken < 3000


@numba.njit
def send_one(table):
    """Only a kernel can call these."""
    next_send_ns(table)
    return take_next(table)


@numba.njit
def packet_named(table, frame, length):
    return packet_in(table, frame, length)


def test_only_the_tag_of_a_packet_that_was_sent_names_one():
    traffic, draw, tags = flows.Traffic(Memory()), random.Random(2), {}
    records = [traffic.add(SENT, [0, 1, 2, 3], SRC, DST) for _ in range(3)]
    for _ in range(8):
        packet = send_one(traffic.table)
        tags[records[packet >> 32].frame[-flows.TAG_BYTES :].tobytes()] = packet
    assert len(tags) == 8
    for _ in range(3000):
        frame = bytearray(draw.randbytes(draw.choice([0, 50])) + draw.choice(list(tags)))
        frame[-draw.randint(1, flows.TAG_BYTES)] ^= draw.choice([0, 1, 2, 3, 0x80, 0xFF])
        frame = bytes(frame[draw.choice([0, 0, draw.randrange(9)]) :])
        memory = guarded(frame, draw.choice(["start", "end"]))
        found = packet_named(traffic.table, memory.ctypes.data, len(frame))
        assert found == tags.get(frame[-flows.TAG_BYTES :], -1)
