"""Each solution shows what its exercise is meant to show, by packet tests on every backend."""

import itertools
import operator
import struct
from collections import Counter
from pathlib import Path

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption
from scapy.layers.l2 import Ether

from tests.conftest import everywhere

pytestmark = everywhere
POD = "pod-topo/topology.json"
ROUTED = ["Ether", "IP.ttl", "IP.chksum"]


def udp(net, host, **fields):
    return IP(dst=net.address(host), **fields) / UDP(sport=1234, dport=4321) / b"P4"


@pytest.mark.parametrize(("topology", "hosts"), [(POD, 4), ("triangle-topo/topology.json", 3)])
def test_basic_routes_between_all_hosts(exercise, topology, hosts):
    net = exercise("basic", topology)
    with net.packet_test() as test:
        for src, dst in itertools.permutations([f"h{n + 1}" for n in range(hosts)], 2):
            expected = test.send(src, udp(net, dst))[IP]
            expected.ttl -= len(net.path(src, dst))
            test.expect(dst, expected)
        test.send("h1", IP(dst="10.9.9.9") / ICMP())
        test.expect_nothing()
    flow = net.start_flow("h1", "h3", duration="200ms")
    flow.wait()
    flow.assert_qos(max_loss="0%", path=net.path("h1", "h3"))


def test_basic_tunnel_goes_by_the_tunnels_id_and_not_the_address(exercise):
    net = exercise("basic_tunnel")
    inner = bytes(udp(net, "h3", src=net.address("h1")))
    with net.packet_test() as test:
        test.expect("h3", test.send("h1", udp(net, "h3")), ignore=ROUTED)
        tunnelled = Ether(type=0x1212) / (struct.pack(">HH", 0x0800, 2) + inner)
        test.expect("h2", test.send("h1", tunnelled))
        test.expect_nothing()


def test_calc_answers(exercise):
    net = exercise("calc")
    signs = {b"+": operator.add, b"-": operator.sub, b"&": operator.and_, b"|": operator.or_}
    signs[b"^"] = operator.xor

    def sum_of(sign, result=0):
        return Ether(type=0x1234) / struct.pack(">3scIII", b"P4\1", sign, 1234, 4321, result)

    with net.packet_test() as test:
        for sign, operation in signs.items():
            test.send("h1", sum_of(sign))
            test.expect("h1", sum_of(sign, operation(1234, 4321) % 2**32))
        test.send("h1", sum_of(b"*"))
        test.expect_nothing()


def while_the_slow_link_fills_and_drains(net, packet):
    """What h2 gets of a packet from h1 before, during and after a flood from h11 to h22."""
    with net.packet_test() as test:

        def cross():
            test.send("h1", packet)
            return test.expect("h2")

        before = cross()
        flow = net.start_flow("h11", "h22", rate="1Mbps", size=1000)
        net.wait("500ms")
        during = cross()
        assert flow.result().delay_max_ms > 400
        test.expect_nothing()
        return before, during, cross()


def test_ecn_marks_while_the_link_is_full(exercise):
    net = exercise("ecn")
    got = while_the_slow_link_fills_and_drains(net, udp(net, "h2", tos=1))
    assert [packet[IP].tos for packet in got] == [1, 3, 1]


def test_mri_records_each_switch_and_its_queue(exercise):
    net = exercise("mri")
    asking = udp(net, "h2", options=IPOption(bytes([31, 4, 0, 0])))
    before, during, after = (
        struct.unpack_from(">HIIII", bytes(packet), 36)
        for packet in while_the_slow_link_fills_and_drains(net, asking)
    )
    assert before == after == (2, 2, 0, 1, 0)  # the count; then the last switch and its depth first
    assert during[:4] == (2, 2, 0, 1)
    assert during[4] >= 10


def test_firewall_lets_in_only_answers(exercise):
    net = exercise("firewall", POD, "basic.p4")

    def segment(host, sport, dport, flags):
        return IP(dst=net.address(host)) / TCP(sport=sport, dport=dport, flags=flags)

    with net.packet_test() as test:
        test.send("h3", segment("h1", 80, 5000, "SA"))
        test.expect_nothing()
        test.expect("h3", test.send("h1", segment("h3", 5000, 80, "S")), ignore=ROUTED)
        test.expect("h1", test.send("h3", segment("h1", 80, 5000, "SA")), ignore=ROUTED)
        test.expect("h4", test.send("h3", segment("h4", 5001, 80, "S")), ignore=ROUTED)
        test.send("h3", segment("h1", 5001, 80, "S"))
        test.expect_nothing()


def test_link_monitor_counts_the_bytes_between_probes(exercise):
    net = exercise("link_monitor", POD)
    ports = [4, 1, 4, 1, 3, 2, 3, 2, 1]

    def probe(test):
        """For each hop: the switch, the port, the bytes and the microseconds since the last."""
        test.send("h1", Ether(type=0x0812) / bytes([0, *ports]))
        data = bytes(test.expect("h1"))[15 : 15 + 18 * len(ports)]
        hops = list(struct.iter_unpack(">BBI6s6s", data))[::-1]
        return [
            (switch & 0x7F, port, size, int.from_bytes(now) - int.from_bytes(last))
            for switch, port, size, last, now in hops
        ]

    with net.packet_test() as test:
        idle = probe(test)
        result = net.start_flow("h1", "h4", rate="400kbps", size=1000, duration="200ms").wait()
        busy = probe(test)
    assert [hop[:2] for hop in busy] == list(zip([1, 4, 2, 3, 1, 3, 2, 4, 1], ports, strict=True))
    carried = [after[2] - before[2] for before, after in zip(idle, busy, strict=True)]
    assert Counter(carried) == {1014 * result.sent: 2, 0: 7}
    assert all(hop[3] >= 150_000 for hop in busy)


def test_load_balance_spreads_connections_and_keeps_each_together(exercise):
    net = exercise("load_balance")
    with net.packet_test() as test:

        def server_of(port):
            test.send("h1", IP(dst="10.0.0.1") / TCP(sport=port, dport=80))
            host, packet = test.expect_any(["h2", "h3"])
            assert packet[IP].dst == net.address(host)
            return host

        servers = [server_of(port) for port in range(50000, 50012)]
        assert servers == [server_of(port) for port in range(50000, 50012)]
    assert set(servers) == {"h2", "h3"}


@pytest.mark.parametrize("solved", [False, True])
def test_multicast_floods_to_its_group(exercise, solved):
    """The last step of the exercise adds h4 to the group."""
    entries = {"s1": Path("solution/s1-runtime.json")} if solved else None
    net = exercise("multicast", "sig-topo/topology.json", entries=entries)
    with net.packet_test() as test:
        test.send("h1", Ether(dst="ff:ff:ff:ff:ff:ff"))
        got = {host: len(packets) for host, packets in test.collect().items()}
        assert got == dict.fromkeys(["h2", "h3", "h4"] if solved else ["h2", "h3"], 1)
        test.expect("h4", test.send("h1", udp(net, "h4")))
        test.expect_nothing()


def test_qos_marks_by_protocol(exercise):
    net = exercise("qos")
    with net.packet_test() as test:
        for layer, tos in [(UDP(), 0xB9), (TCP(), 0xB1), (ICMP(), 0x01)]:
            test.send("h1", IP(dst=net.address("h2"), tos=1) / layer)
            assert test.expect("h2")[IP].tos == tos


def test_source_routing_follows_the_ports_in_the_packet(exercise):
    net = exercise("source_routing")
    inner = udp(net, "h2", src=net.address("h1"))
    with net.packet_test() as test:
        for *ports, last in [(2, 3, 2, 2, 1), (2, 1)]:
            route = b"".join(port.to_bytes(2) for port in (*ports, 0x8000 | last))
            test.send("h1", Ether(type=0x1234) / (route + bytes(inner)))
            got = test.expect("h2", inner, ignore=ROUTED)
            assert got[IP].ttl == 64 - len(ports) - 1
        test.send("h1", inner)
        test.expect_nothing()
