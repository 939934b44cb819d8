"""Captures from other networks and other clocks, and damaged ones."""

import random
import struct

import numpy as np
import pytest
from scapy.contrib.mpls import MPLS, EoMCW
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether
from scapy.layers.ppp import PPP, PPPoE

import qroute
from qroute import InputError
from qroute.traffic.sources.pcap import read_capture
from qroute.traffic.sources.replay import replay_of
from tests.helpers import write

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src="192.0.2.1", dst="192.0.2.2"), IPv6(src="2001:db8::1", dst="2001:db8::2")
FRAME = bytes(ETHER / V4 / UDP() / bytes(72))
NOW_S = 1_700_000_000
IF_NAME, IF_TSRESOL, IF_TSOFFSET = 2, 9, 14


def labels(count):
    stack = b"".join(bytes(MPLS(label=100 + i, s=i == count - 1)) for i in range(count))
    return bytes(Ether(src=ETHER.src, dst=ETHER.dst, type=0x8847)) + stack


def wire(dst):
    return Ether(src=ETHER.src, dst=dst)


# Each puts an IP packet into a frame.
WRAPPINGS = {
    "label": lambda ip: labels(1) + bytes(ip),
    "three labels": lambda ip: labels(3) + bytes(ip),
    "label and trailer": lambda ip: labels(1) + bytes(ip) + bytes(30),
    "tag and label": lambda ip: bytes(ETHER / Dot1Q() / MPLS() / ip),
    "two tags": lambda ip: bytes(ETHER / Dot1AD() / Dot1Q() / ip),
    "pppoe": lambda ip: bytes(ETHER / PPPoE() / PPP() / ip),
    "pseudowire": lambda ip: labels(2) + bytes(EoMCW()) + bytes(ETHER / Dot1Q() / ip),
    "no control word": lambda ip: labels(1) + bytes(wire("00:11:22:33:44:55") / ip),
    "mac like ipv4": lambda ip: labels(1) + bytes(wire("44:00:00:30:44:55") / ip),
    "mac like ipv6": lambda ip: labels(1) + bytes(wire("60:11:22:33:44:55") / ip),
}


def pcap(frames, times_s=None, snap_length=65535):
    data = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, snap_length, 1)
    for frame, time_s in zip(frames, times_s or range(len(frames)), strict=True):
        kept, (seconds, us) = frame[:snap_length], divmod(round(time_s * 1e6), 10**6)
        data += struct.pack("<4I", seconds, us, len(kept), len(frame)) + kept
    return data


def pcapng(order, interfaces, packets):
    """Each interface is its options, and each packet its interface and its ticks."""

    def padded(data):
        return data + bytes(-len(data) % 4)

    def block(kind, body):
        length = struct.pack(f"{order}I", len(padded(body)) + 12)
        return struct.pack(f"{order}I", kind) + length + padded(body) + length

    data = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    for options in interfaces:
        body = struct.pack(f"{order}HHI", 1, 0, 0)
        for code, value in options.items():
            value = struct.pack(f"{order}q", value) if code == IF_TSOFFSET else value
            body += struct.pack(f"{order}HH", code, len(value)) + padded(value)
        data += block(1, body + bytes(4))
    for interface, ticks in packets:
        fields = interface, *divmod(ticks, 2**32), len(FRAME), len(FRAME)
        data += block(6, struct.pack(f"{order}5I", *fields) + FRAME)
    return data


def three_clocks(order):
    """Its packets come 0, 0.25, 0.5 and 1 s after the first."""
    interfaces = [
        {},
        {IF_NAME: b"eth", IF_TSRESOL: b"\x09", IF_TSOFFSET: NOW_S},
        {IF_TSOFFSET: -3600, IF_TSRESOL: b"\x8a"},  # 1,024 ticks a second
    ]
    late = (NOW_S + 3600) * 1024 + 512
    packets = [(0, NOW_S * 10**6), (1, 250_000_000), (2, late), (0, (NOW_S + 1) * 10**6)]
    return pcapng(order, interfaces, packets)


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "in.pcap").write_bytes(data)
        return tmp_path / "in.pcap"

    return save


@pytest.fixture
def run(saved, tmp_path):
    def replay(data, duration="10s"):
        saved(data)
        text = "version: 2\ntopology: line:2\nflows: [{from: r0, to: r1, pcap: in.pcap}]\n"
        scenario = write(tmp_path / "s.yaml", f"{text}duration: {duration}")
        return qroute.run(scenario, backend="sim").as_json()

    return replay


@pytest.mark.parametrize("snap_length", [96, 65535])
@pytest.mark.parametrize("name", WRAPPINGS)
def test_ip_is_found_under_tags_and_labels(name, snap_length, saved):
    packets = [ip / UDP() / bytes(size) for ip in (V4, V6) for size in (0, 100, 1400)]
    frames = [WRAPPINGS[name](packet).ljust(60, b"\0") for packet in packets]
    capture = read_capture(saved(pcap(frames, snap_length=snap_length)))
    assert capture.sizes.tolist() == list(map(len, packets))
    assert (capture.senders, capture.others) == (2, 0)


def test_labelled_packets_are_replayed(run):
    [flow] = run(pcap([labels(1) + FRAME[14:]] * 10))["flows"]
    assert flow["received"] == 10


def test_a_capture_without_ip_says_what_it_has(saved):
    arp = bytes(ETHER / Dot1Q() / ARP(hwsrc=ETHER.src, psrc="192.0.2.1"))
    with pytest.raises(InputError, match=r"among its 3 frames; the commonest EtherType is 0x0806"):
        read_capture(saved(pcap([labels(1) + arp, arp, arp])))


@pytest.mark.parametrize("order", "<>")
def test_each_interface_has_its_own_offset_and_resolution(order, saved):
    assert (read_capture(saved(three_clocks(order))).times_ns / 1e9).tolist() == [0, 0.25, 0.5, 1]


@pytest.mark.parametrize("unset", [[0], [20], [49], range(10)], ids=str)
def test_packets_from_a_clock_that_was_not_set_are_replayed_with_a_warning(unset, run):
    times_s = [0.02 * (i - unset[0]) if i in unset else NOW_S + 0.02 * i for i in range(50)]
    result = run(pcap([FRAME] * 50, times_s))
    [flow], [warning] = result["flows"], result["warnings"]
    assert flow["received"] == 50
    assert flow["throughput_mbps"] == pytest.approx(0.04, rel=0.03)
    assert "gaps of over a year" in warning


def test_a_scenario_that_ends_before_its_capture_says_so(run):
    result = run(pcap([FRAME] * 50, [0, *range(86_400, 86_449)]), "1min")
    [flow], [warning] = result["flows"], result["warnings"]
    assert flow["sent"] == 1
    assert "leaves time for 1 of its 50 packets" in warning


def test_a_damaged_capture_is_refused_or_gives_a_sound_replay(saved):
    frames = [wrap(V4 / UDP()) for wrap in WRAPPINGS.values()]
    draw, refused = random.Random(1), []
    for _ in range(1500):
        data = bytearray(draw.choice([pcap(frames), three_clocks("<")]))
        for _ in range(draw.choice([1, 3, 20])):
            data[draw.randrange(len(data))] = draw.choice([0, 0x7F, 0xFF, draw.randrange(256)])
        try:
            replay = replay_of(saved(data[: draw.choice([None, draw.randrange(len(data))])]))
        except InputError:
            refused.append(True)
            continue
        refused.append(False)
        assert replay.rate_mbps > 0
        for size, times_ns in replay.schedules(np.inf, None):
            assert 36 <= size <= 1500
            assert (np.diff(times_ns, prepend=-1) > 0).all()
    assert 0.3 < np.mean(refused) < 0.95
