"""Single packets from hosts, and what the assertions on them say."""

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import ARP, Dot1Q, Ether

from qroute import InputError, Link
from tests.conftest import everywhere, with_real_hosts
from tests.testbed.any_program.conftest import mac

TO_H3 = IP(dst="10.0.0.3") / UDP(sport=1, dport=2) / b"hello"


@everywhere
def test_frames_arrive_as_they_were_sent_and_no_host_answers(start_bridges):
    """Linux would answer the first three, and it takes the tag off the fourth."""
    net = start_bridges()
    packets = [
        TO_H3,
        IP(dst="10.0.0.3") / TCP(flags="S"),
        Ether() / ARP(hwsrc=mac(1), psrc="10.0.0.1", pdst="10.0.0.3"),
        Ether() / Dot1Q(vlan=7, prio=5) / TO_H3,
        bytes(range(14)),
        bytes(1514),
    ]
    with net.packet_test() as test:
        for packet in packets:
            sent_s, sent = net.time, test.send("h1", packet)
            assert bytes(test.expect("h2", sent)) == bytes(sent)
            assert test.expect("h3", bytes(sent)).time >= sent_s + 0.00499
        test.expect_nothing(within="20ms")
        assert test.send("h1", TO_H3).dst == mac(3)
        assert test.expect_any(["h1", "h3"])[0] == "h3"
        assert list(test.collect()) == ["h2"]


@everywhere
def test_a_slow_frame_is_waited_for_and_flows_are_left_out(start_bridges):
    net = start_bridges()
    net.set_link("s1", "s2", delay="300ms")
    flow = net.start_flow("h1", "h2", rate="100kbps")
    with net.packet_test() as test:
        test.send("h2", TO_H3)
        test.expect("h1")
        with pytest.raises(AssertionError, match=r"No more frames were expected.\nh3 got Ether"):
            test.expect_nothing()
    assert flow.result().received == flow.result().sent > 0


@everywhere
def test_qroute_takes_packet_tests_too(start_testbed):
    net = start_testbed([Link("a", "b", delay_ms=1)])
    with net.packet_test() as test:
        sent = test.send("a", IP(dst=net.address("b")) / UDP(sport=1, dport=2))
        test.expect("b", sent[IP], ignore=["IP.ttl", "IP.chksum"])
        test.expect_nothing()


@with_real_hosts
def test_the_hosts_speak_again_afterwards(start_bridges):
    net = start_bridges()
    for _ in range(2):
        with net.packet_test() as test:
            test.expect_nothing()
    assert net.run("h1", "ping -c 1 -W 20 10.0.0.3").returncode == 0


def test_a_failure_says_what_came_instead(start_bridges):
    net = start_bridges()
    with net.packet_test() as test:
        with pytest.raises(AssertionError, match=r"h3 did not get a frame.\nNo host got anything"):
            test.expect("h3")
        expected = test.send("h1", TO_H3)
        expected[IP].ttl = 63
        with pytest.raises(AssertionError, match=r"h3 got Ether.*\n    IP.ttl is 64, not 63\n"):
            test.expect("h3", expected, ignore="IP.chksum")
        with pytest.raises(AssertionError, match=r"h2 got Ether.*\n    it is the expected frame"):
            test.expect("h1", expected, ignore="IP")
        with pytest.raises(AssertionError, match="trailing bytes is b'hello', not b''"):
            test.expect("h3", IP(src="10.0.0.1") / UDP(), ignore=["IP", "UDP"])
        test.expect("h3", expected, ignore=["IP.ttl", "IP.chksum"])


def test_a_frame_that_never_arrives_anywhere_is_no_silence(start_bridges):
    ring = [["s1-p2", "s2-p3", "9ms"], ["s2-p2", "s3-p3", "9ms"], ["s3-p2", "s1-p3", "9ms"]]
    net = start_bridges([["h1", "s1-p1"], *ring])
    for router in net.routers:
        net.switch(router).set_default("stations", "forward", {"port": 2})
    with net.packet_test() as test:
        test.send("h1", bytes(60))
        with pytest.raises(AssertionError, match="still in flight"):
            test.expect_nothing()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda test: test.send("h9", TO_H3), "unknown router or host 'h9'"),
        (lambda test: test.send("h1", "hello"), "a scapy packet or bytes, not str"),
        (lambda test: test.send("h1", b"short"), "has 5 bytes; a host sends from 14 to 1,514"),
        (lambda test: test.send("h1", TO_H3 / bytes(1500)), "has 1,547 bytes"),
        (lambda test: test.expect("h3", TO_H3), "has no IP source"),
        (lambda test: test.expect("h3", Ether(), ignore="Ether.typ"), "Ether.type"),
        (lambda test: test.__enter__(), "under way already"),
    ],
)
def test_a_mistake_in_the_test_is_named(start_bridges, mistake, message):
    with start_bridges().packet_test() as test, pytest.raises(InputError, match=message):
        mistake(test)
    with pytest.raises(InputError, match="in a block"):
        test.expect_nothing()
