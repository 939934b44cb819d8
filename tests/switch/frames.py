"""Frames as Linux hands them to a card, and as scapy builds what the card must make of them."""

import struct

from scapy.layers.inet import IP, TCP, UDP, in4_pseudoheader
from scapy.layers.inet6 import IPv6, in6_pseudoheader
from scapy.layers.l2 import Ether
from scapy.utils import checksum

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src="192.0.2.1", dst="192.0.2.2", flags="DF", id=65535), IPv6(src="::1", dst="::2")
GSO_TCP4, GSO_TCP6, GSO_UDP, GSO_ECN = 1, 4, 5, 0x80


def virtio_header(kind, segment_bytes, start, offset):
    return struct.pack("=BBHHHH", 1, kind, 0, segment_bytes, start, offset)


def offloaded(frame, kind=0, segment_bytes=0):
    """Each TCP or UDP header has only its pseudo-header's sum, unless it has no checksum."""
    data = bytearray(bytes(frame))
    for layer in frame.iterpayloads():
        if isinstance(layer, TCP | UDP) and layer.chksum is None:
            start, offset = len(data) - len(layer), 16 if isinstance(layer, TCP) else 6
            data[start + offset : start + offset + 2] = _pseudo_header_sum(layer).to_bytes(2)
    return virtio_header(kind, segment_bytes, start, offset) + data


def segment(below, is_udp, payload, before=0, number=0, flags="A"):
    tcp = TCP(seq=(2**32 - 150 + before) % 2**32, flags=flags, options=[("Timestamp", (1, 2))])
    made = below / (UDP(sport=1, dport=2) if is_udp else tcp) / payload
    for layer in made.iterpayloads():
        if isinstance(layer, IP):
            layer.id = (layer.id + number) % 65536
    return made


def kind_for(below, is_udp):
    return GSO_UDP if is_udp else GSO_TCP4 if isinstance(below.lastlayer(), IP) else GSO_TCP6


def _pseudo_header_sum(layer):
    protocol = 6 if isinstance(layer, TCP) else 17
    if isinstance(layer.underlayer, IP):
        header = in4_pseudoheader(protocol, layer.underlayer, len(layer))
    else:
        header = bytes(in6_pseudoheader(protocol, layer.underlayer, len(layer)))
    return ~checksum(header) & 0xFFFF
