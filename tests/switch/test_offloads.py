"""The parsers of a switch's ports, against scapy and on malformed frames.

They take raw addresses, so each frame lies against a page that cannot be touched.
"""

import random
import socket
from ipaddress import ip_address

import pytest
from scapy.contrib.geneve import GENEVE
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, TCP, UDP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import GRE, Dot1AD, Dot1Q, Ether
from scapy.layers.sctp import SCTP, SCTPChunkData
from scapy.layers.vxlan import VXLAN

from qroute.model.addresses import SocketAddress
from qroute.switch import vxlan
from qroute.switch.offloads import OFFLOAD_HEADER_BYTES, read_offload, write_segment
from qroute.switch.ports import TUNNEL, Port, port_table
from tests.guarded import guarded
from tests.switch.frames import (
    ETHER,
    GSO_ECN,
    GSO_TCP4,
    GSO_UDP,
    V4,
    V6,
    kind_for,
    offloaded,
    segment,
    virtio_header,
)

pytestmark = pytest.mark.bounds_checked
IN_VXLAN = UDP(sport=9, dport=4789) / VXLAN(flags=8, vni=7) / ETHER
ROUTED = V6 / IPv6ExtHdrSegmentRouting(addresses=["::9", "::2"])
# Addresses that begin as IPv4's and IPv6's headers do.
MISLEADING = Ether(dst="45:00:04:00:00:00", src="60:00:00:00:04:00")
BELOW_TRANSPORT = {
    "ipv4": ETHER / V4,
    "ipv6": ETHER / V6,
    "two vlans": ETHER / Dot1AD() / Dot1Q() / V4,
    "ipv4 options": ETHER / IP(src=V4.src, dst=V4.dst, options=[IPOption_Router_Alert()]),
    "ipv6 options": ETHER / V6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(),
    "ipv6 routing header": ETHER / ROUTED,
    "mpls": ETHER / MPLS(label=5, s=0) / MPLS(label=6) / V4,
    "vxlan": ETHER / V4 / IN_VXLAN / V4,
    "vxlan without a checksum": ETHER / V4 / UDP(dport=8472, chksum=0) / VXLAN() / ETHER / V6,
    "vxlan over ipv6": ETHER / V6 / IN_VXLAN / Dot1Q() / V4,
    "vxlan with misleading addresses": ETHER / V4 / UDP(dport=4789) / VXLAN() / MISLEADING / V6,
    "geneve": ETHER / V4 / UDP(dport=6081) / GENEVE(optionlen=2) / bytes(8) / ETHER / V4,
    "gre": ETHER / V4 / GRE(key_present=1, key=3) / V6,
    "gre with a checksum": ETHER / V6 / GRE(chksum_present=1) / ETHER / V4,
    "ip in ip": ETHER / V4 / V4,
    "6in4": ETHER / V4 / V6,
    "srv6": ETHER / ROUTED / V4,
}


def frames_from(handed_over):
    """What a port makes of a `virtio_net_hdr` and its frame."""
    given = guarded(handed_over)
    frame, length = given.ctypes.data + OFFLOAD_HEADER_BYTES, len(given) - OFFLOAD_HEADER_BYTES
    offload = read_offload(frame, length)
    room = guarded(bytes(offload.longest_bytes))
    made = []
    for number in range(offload.segments):
        size = write_segment(frame, length, offload, number, room.ctypes.data)
        assert size <= len(room)
        made.append(room[:size].tobytes())
    assert given.tobytes() == handed_over
    return made


@pytest.mark.parametrize("is_udp", [False, True], ids=["tcp", "udp"])
@pytest.mark.parametrize("name", BELOW_TRANSPORT)
def test_each_segment_has_every_header_right(name, is_udp):
    rng, below = random.Random(f"{name} {is_udp}"), BELOW_TRANSPORT[name]
    step = rng.randrange(100, 1400)
    for length in (2 * step + rng.randrange(1, step), 2 * step, step):
        payload = rng.randbytes(length)
        whole = offloaded(segment(below, is_udp, payload), kind_for(below, is_udp), step)
        assert frames_from(whole) == [
            bytes(segment(below, is_udp, payload[before : before + step], before, number))
            for number, before in enumerate(range(0, length, step))
        ]


@pytest.mark.parametrize(
    ("ecn", "flags"), [(GSO_ECN, ["AC", "A", "FPA"]), (0, ["AC", "AC", "FPAC"])]
)
def test_only_the_last_segment_ends_and_only_classic_ecn_says_cwr_once(ecn, flags):
    whole = offloaded(segment(ETHER / V4, False, bytes(30), flags="FPAC"), GSO_TCP4 | ecn, 10)
    assert [str(Ether(frame)[TCP].flags) for frame in frames_from(whole)] == flags


def test_sctp_gets_its_crc():
    frame = bytes(ETHER / V4 / SCTP(sport=1, dport=2) / SCTPChunkData(data=b"some data"))
    unfinished = frame[:42] + bytes(4) + frame[46:]
    assert frames_from(virtio_header(0, 0, 34, 8) + unfinished) == [frame]


PLAIN = bytes(ETHER / V4 / TCP() / bytes(3000))
TWO_TUNNELS = ETHER / V4 / IN_VXLAN / V4 / IN_VXLAN / V4 / TCP() / bytes(3000)
IMPOSSIBLE = {
    "a checksum beyond the segment": virtio_header(GSO_TCP4, 100, 34, 2900) + PLAIN,
    "a checksum beyond the frame": virtio_header(0, 0, 34, 3019) + PLAIN,
    "a checksum within ethernet": virtio_header(0, 0, 0, 6) + PLAIN,
    "segments of no size": virtio_header(GSO_TCP4, 0, 34, 16) + PLAIN,
    "an unknown kind": virtio_header(3, 100, 34, 16) + PLAIN,
    "another protocol": virtio_header(GSO_UDP, 100, 34, 6) + PLAIN,
    "a frame that is cut short": virtio_header(GSO_TCP4, 100, 34, 16) + PLAIN[:-1],
    "a tunnel in a tunnel": offloaded(TWO_TUNNELS, GSO_TCP4, 1000),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_work_that_cannot_be_done_makes_no_frame(name):
    assert frames_from(IMPOSSIBLE[name]) == []


def test_a_malformed_frame_is_refused_or_keeps_its_payload():
    rng, sound = random.Random(1), []
    for below in BELOW_TRANSPORT.values():
        for is_udp in (False, True):
            for length in (0, 90):
                frame = segment(below, is_udp, rng.randbytes(length))
                sound.append(offloaded(frame, kind_for(below, is_udp), 40))
    outcomes = {"refused": 0, "whole": 0, "cut": 0}
    for _ in range(8000):
        data = bytearray(rng.choice(sound))
        if rng.random() < 0.2:
            del data[rng.randrange(OFFLOAD_HEADER_BYTES, len(data)) :]
        for _ in range(rng.randrange(4)):
            at = rng.randrange(rng.choice([OFFLOAD_HEADER_BYTES, len(data)]))
            data[at] = rng.choice([0, 1, 0x45, 0x60, 0xFF, data[at] ^ 2, rng.randrange(256)])
        made, frame = frames_from(bytes(data)), bytes(data[OFFLOAD_HEADER_BYTES:])
        if len(made) > 1:
            headers = (sum(map(len, made)) - len(frame)) // (len(made) - 1)
            assert b"".join(each[headers:] for each in made) == frame[headers:]
        elif made:
            assert len(made[0]) == len(frame)
        outcomes[("refused", "whole", "cut")[min(len(made), 2)]] += 1
    assert min(outcomes.values()) > 800, outcomes


@pytest.mark.parametrize("addresses", [("192.0.2.", 1, 2, 3), ("2001:db8::", 1, 2, 3)])
def test_a_datagram_finds_its_tunnel_or_the_cause_why_not(addresses):
    rng, (network, *hosts) = random.Random(1), addresses
    first, second, stranger = (SocketAddress(ip_address(f"{network}{n}"), 4789) for n in hosts)
    tunnels = [(first, 7), (first, 0xFF0001), (second, 7)]
    with socket.socket(type=socket.SOCK_DGRAM) as unused:
        ports = port_table([Port(unused, 0, TUNNEL, 0, peer, vni) for peer, vni in tunnels])

    def by_rfc_7348(sender, datagram):
        if sender == stranger:
            return "stranger"
        if len(datagram) < 8 + 14 or datagram[:4] != b"\x08\0\0\0" or datagram[7]:
            return "malformed"
        tunnel = sender, int.from_bytes(datagram[4:7])
        return tunnels.index(tunnel) if tunnel in tunnels else "unknown_vni"

    seen = set()
    for _ in range(1000):
        sender = rng.choice([first, second, stranger])
        datagram = bytearray(vxlan.header(rng.choice([7, 0xFF0001, 0])) + rng.randbytes(20))
        if rng.random() < 0.3:
            datagram[rng.randrange(8)] ^= 1 << rng.randrange(8)
        datagram = bytes(datagram[: rng.choice([28, rng.randrange(28)])])
        name = guarded(vxlan.sockaddr(SocketAddress(sender.ip, rng.randrange(65536))))
        held = guarded(datagram)
        found = vxlan.find_tunnel(ports, name.ctypes.data, held.ctypes.data, len(datagram))
        outcome = found if found >= 0 else vxlan.REFUSALS[-1 - found]
        assert outcome == by_rfc_7348(sender, datagram)
        seen.add(outcome)
    assert seen == {0, 1, 2, *vxlan.REFUSALS}
