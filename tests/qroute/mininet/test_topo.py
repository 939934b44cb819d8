"""`qroute.start` on Mininet's `Topo` objects."""

import math
import re
from ipaddress import IPv4Address, IPv4Network

import pytest
from mininet.net import Mininet
from mininet.node import CPULimitedHost
from mininet.topo import LinearTopo, SingleSwitchReversedTopo, SingleSwitchTopo, Topo
from mininet.topolib import TorusTopo, TreeTopo

import qroute
from qroute.api import open_network
from qroute.p4src.compiler import example
from tests.conftest import everywhere, on
from tests.helpers import write


class Pair(Topo):
    """h1 - s1 - s2 - h2"""

    def build(self, core=None, access=None, h1=None, s1=None):
        self.addLink(
            self.addHost("h1", **h1 or {}), self.addSwitch("s1", **s1 or {}), **access or {}
        )
        self.addLink(self.addHost("h2"), self.addSwitch("s2"))
        self.addLink("s1", "s2", **{"delay": "1ms"} if core is None else core)


def core_links(**options):
    return open_network(Pair(options)).network.links


@everywhere
@pytest.mark.parametrize(
    ("topo", "program", "hops"),
    [
        (SingleSwitchTopo(3), None, 1),
        (LinearTopo(3, 2, lopts={"delay": "2ms", "bw": 10}), "ecmp", 3),
        (TreeTopo(2, 2), None, 3),
    ],
    ids=["single", "linear", "tree"],
)
def test_mininets_own_topologies_carry_traffic(start_testbed, topo, program, hops):
    net, first, last = start_testbed(topo, program=program), topo.hosts()[0], topo.hosts()[-1]
    assert net.routers == topo.switches()
    assert net.address(last) == f"10.0.0.{len(topo.hosts())}"
    result = net.start_flow(first, last, duration="200ms").wait()
    assert result.received == result.sent > 0
    assert len(net.path(first, last)) == hops
    if net.backend != "sim":
        assert net.run(first, ["ping", "-c", 1, "-w", 20, net.address(last)]).returncode == 0


@on("sim")
@pytest.mark.qroute(TorusTopo(3, 3, lopts={"delay": "1ms"}))
def test_the_mark_takes_one_and_routes_go_round_a_failure(testbed):
    assert testbed.path("h1x1", "h1x2") == ["s1x1", "s1x2"]
    testbed.fail_link("s1x1", "s1x2")
    testbed.wait("1s")
    assert testbed.path("h1x1", "h1x2") == ["s1x1", "s1x3", "s1x2"]


@pytest.mark.parametrize("topo", [SingleSwitchReversedTopo(4), LinearTopo(11, 2), TorusTopo(3, 4)])
def test_every_port_is_the_one_that_mininet_gives(topo):
    scenario = open_network(topo)
    network = scenario.network
    ours = {(network.routers[host.router], host.port, host.name) for host in scenario.hosts}
    for arc, port in enumerate(network.port):
        src, dst = network.ends(arc)
        ours.add((src, port, dst))
    assert ours == {
        (switch, port, peer)
        for switch in topo.switches()
        for port, (peer, _) in topo.ports[switch].items()
    }


@pytest.mark.parametrize(
    ("options", "attribute", "value"),
    [
        ({"delay": "5ms"}, "delay_ms", 5),
        ({"delay": "0.5SECS"}, "delay_ms", 500),
        ({"delay": 5000}, "delay_ms", 5),
        ({"delay": "250"}, "delay_ms", 0.25),
        ({"delay": "5ms", "jitter": "1ms"}, "jitter_ms", 2),
        ({"delay": "5ms 1ms"}, "jitter_ms", 2),
        ({"jitter": "1ms"}, "jitter_ms", 0),
        ({"loss": 0.5}, "loss_pct", 0.5),
        ({"loss": "2%"}, "loss_pct", 2),
        ({"bw": 0.5}, "bandwidth_mbps", 0.5),
        ({"bw": None, "delay": "0ms"}, "bandwidth_mbps", math.inf),
        ({"bw": 10}, "queue", "1000 packets"),
        ({"bw": 10, "max_queue_size": 20}, "queue", "20 packets"),
        ({"delay": "2ms", "params1": {"delay": "9ms"}}, "delay_ms", 2),
    ],
)
def test_a_parameter_means_what_it_does_to_netem(options, attribute, value):
    assert [getattr(link, attribute) for link in core_links(**options)] == [value, value]


def test_each_ends_parameters_shape_what_it_sends():
    topo = Pair({"params1": {"delay": "10ms"}, "params2": {"delay": "30ms", "jitter": "5ms"}})
    with qroute.start(topo, backend="sim", program="ecmp") as net:
        there = net.start_flow("h1", "h2", duration="1s").wait()
        back = net.start_flow("h2", "h1", duration="60s", rate="20kbps", size=100).wait()
    assert there.delay_max_ms == pytest.approx(10)
    assert 34.9 < back.delay_max_ms <= 35


def test_parallel_links_keep_their_own_ports_and_directions():
    topo = Pair({"params1": {"delay": "1ms"}, "params2": {"delay": "2ms"}})
    topo.addLink("s2", "s1", 7, 9, params1={"delay": "3ms"}, params2={"delay": "4ms"})
    network = open_network(topo).network
    arcs = zip(network.src, network.port, network.peer_port, network.values[:, 0], strict=True)
    assert list(arcs) == [(0, 2, 2, 1), (0, 9, 7, 4), (1, 2, 2, 2), (1, 7, 9, 3)]


def test_a_queue_holds_max_queue_size_packets():
    with qroute.start(Pair({"bw": 1, "max_queue_size": 10}), backend="sim", program="ecmp") as net:
        result = net.start_flow("h1", "h2", rate="2Mbps", size=1236, duration="2s").wait()
    assert result.drops[0][:2] == ("queue_full", "s1>s2")
    assert 100 < result.delay_max_ms <= 120  # 10 ms each: ten, the one being sent, and its own


@everywhere
def test_a_hosts_link_has_its_own_queue_and_directions(start_testbed):
    access = {"params1": {"bw": 1, "max_queue_size": 10}, "params2": {"delay": "30ms"}}
    net = start_testbed(Pair(access=access), program="ecmp")
    up = net.start_flow("h1", "h2", rate="2Mbps", size=1236, duration="1s").wait()
    down = net.start_flow("h2", "h1", rate="2Mbps", size=1236, duration="200ms").wait()
    assert up.drops[0][:2] == ("queue_full", "h1>s1")
    assert down.received == down.sent
    if net.backend == "sim":
        assert (100 < up.delay_max_ms <= 121, down.delay_max_ms) == (True, pytest.approx(31))


def test_hosts_keep_their_addresses():
    given = {"ip": "10.1.0.5/24", "mac": "08:00:00:00:01:11", "defaultRoute": "via 10.1.0.1"}
    gateway = {"addr2": "08:00:00:00:01:00", "params2": {"ip": "10.1.0.1/24"}}
    h1, h2 = open_network(Pair(h1=given, access=gateway)).hosts
    assert (str(h1.ip), h1.mac, h1.setup.prefix_length) == ("10.1.0.5", 0x080000000111, 24)
    assert h1.setup.routes == ((IPv4Network("0.0.0.0/0"), IPv4Address("10.1.0.1")),)
    assert h1.setup.neighbours == ((IPv4Address("10.1.0.1"), 0x080000000100),)
    assert (str(h2.ip), h2.mac, h2.setup) == ("10.0.0.2", 2, None)
    on_link = Pair(h1={"ip": None}, access={"params1": {"ip": "10.2.0.9/8"}})
    assert str(open_network(on_link).hosts[0].ip) == "10.2.0.9"


def test_a_switch_names_its_entries(tmp_path):
    entries = write(tmp_path / "s1.txt", "table_add routes to_host 10.0.0.2/32 => 2 2\n")
    topo = SingleSwitchTopo(2, sopts={"entries": entries})
    with qroute.start(topo, backend="sim", program=example("ecmp")) as net:
        assert (net.path("h1", "h2"), net.path("h2", "h1")) == (["s1"], [])


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"core": {"delay": 5}}, "a delay without a unit is in microseconds"),
        ({"core": {"delay": "5ms", "jitter": "1ms"}}, "where netem may reorder"),
        ({"core": {"delay": "1ms", "bandwidth": 10}}, "links whose option bandwidth is left out"),
        ({"core": {"delay": "1ms", "bw": 1, "enable_ecn": True}}, "enable_ecn is left out"),
        ({"core": {"delay": "1ms", "max_queue_size": 5}}, "left out without a bw"),
        ({"core": {"delay": "50ms", "bw": 100, "max_queue_size": 500}}, "netem adds those"),
        ({"core": {}}, "none with a delay"),
        ({"access": {"params1": {"ip": "10.9.0.1/8"}}}, "link's ip is replaced"),
        ({"h1": {"cpu": 0.5}}, "hosts whose option cpu is left out"),
        ({"h1": {"cls": CPULimitedHost}}, "hosts whose class CPULimitedHost is not used"),
        ({"s1": {"stp": True}}, "switches whose option stp is left out"),
    ],
)
def test_what_is_left_out_is_said(options, warning):
    (said,) = open_network(Pair(**options)).warnings
    assert warning in said


def test_nothing_is_said_of_what_is_honoured():
    options = {"bw": 10, "delay": "5ms", "loss": 1, "max_queue_size": 100, "use_htb": True}
    assert open_network(Pair(options)).warnings == []


def with_link(*ends, **options):
    topo = Pair()
    topo.addLink(*ends, **options)
    return topo


@pytest.mark.parametrize(
    ("topo", "error"),
    [
        (Pair, "Pair is a class; give an object of it: Pair()"),
        (Topo(), "Topo: there is no switch"),
        (Mininet.__new__(Mininet), "so give the Topo"),
        (Pair({"delay": "5 parsecs"}), "Pair: link s1-s2: jitter: 'parsec' is not a quantity"),
        (Pair({"delay": "5ms 1ms 25%"}), "without netem's correlation"),
        (Pair({"delay": "-1ms"}), "delay: '-1ms' is negative"),
        (Pair({"loss": 101}), "link s1-s2: loss: loss_pct is 101; the most is 100"),
        (Pair({"bw": [1]}), "bw is [1]; it must be a number"),
        (Pair({"bw": 1, "max_queue_size": 0}), "max_queue_size is 0; it must be 1 or more"),
        (Pair({"params1": "5ms"}), "params1 is '5ms'; it must be a dict"),
        (Pair({"port1": 1}), "link s1-s2: port 1 of 's1' is used twice"),
        (Pair({"port1": 0}), "the port of s1 is 0; it must be from 1 to 509"),
        (Pair(h1={"ip": "10.0.0.2/8"}), "hosts 'h1' and 'h2' share 10.0.0.2"),
        (Pair(h1={"mac": "nonsense"}), "host 'h1': 'nonsense' is not a unicast MAC address"),
        (with_link("h1", "s2"), "host 'h1' must have one link, and that to a switch"),
        (with_link("h1", "h2"), "host 'h1' must have one link, and that to a switch"),
    ],
)
def test_what_cannot_be_run_is_refused(topo, error):
    with pytest.raises(qroute.InputError, match=re.escape(error)):
        qroute.start(topo, backend="sim")
