"""What a topology.json or p4app.json says of hosts and programs."""

import json
from dataclasses import astuple
from ipaddress import IPv4Address, IPv4Network

import pytest

from qroute import InputError
from qroute.model.addresses import mac_text
from qroute.model.hosts import HostSetup
from qroute.model.parsing.host_commands import apply_command
from qroute.model.parsing.topology import SwitchSettings
from qroute.model.sources import read_topology

GATEWAY = IPv4Address("10.0.1.10")
DEFAULT, NET = IPv4Network("0.0.0.0/0"), IPv4Network("10.9.0.0/16")


def read(tmp_path, document):
    (tmp_path / "t.json").write_text(json.dumps(document))
    return read_topology("t.json", tmp_path)


def in_words(host):
    routes = {str(prefix): str(gateway) for prefix, gateway in host.setup.routes}
    return host.ip, host.mac, routes, {str(ip): mac_text(mac) for ip, mac in host.setup.neighbours}


@pytest.mark.parametrize(
    ("command", "route"),
    [
        ("route add default gw 10.0.1.10 dev eth0", (DEFAULT, GATEWAY)),
        ("sudo /sbin/route add -net 10.9.0.0 netmask 255.255.0.0 gw 10.0.1.10", (NET, GATEWAY)),
        ("route add -net 10.9.0.0/16 eth0", (NET, None)),
        ("route add -host 10.9.0.1 gw 10.0.1.10", (IPv4Network("10.9.0.1/32"), GATEWAY)),
        ("ip route add default via 10.0.1.10 dev h1-eth0 onlink", (DEFAULT, GATEWAY)),
        ("ip -4 route replace 10.9.0.0/16 dev eth0", (NET, None)),
    ],
)
def test_routes(command, route):
    assert apply_command(HostSetup(), command) == HostSetup(routes=(route,))


@pytest.mark.parametrize(
    "command",
    [
        "arp -i eth0 -s 10.0.1.10 08:00:00:00:01:00",
        "arp -s 10.0.1.10 8:0:0:0:1:0",
        "ip neigh add 10.0.1.10 lladdr 08:00:00:00:01:00 dev eth0 nud permanent",
    ],
)
def test_neighbours(command):
    assert apply_command(HostSetup(), command) == HostSetup(neighbours=((GATEWAY, 0x080000000100),))


@pytest.mark.parametrize(
    "command",
    [
        *("", "route add", "ifconfig eth0 mtu 9000", "ip route add default via 10.0.1"),
        *("route add default gw 10.0.1.10 metric 5", "route add default gw 10.0.1.10; true"),
        *("ip route add 10.9.0.0/16 dev eth0;true", "arp -s 10.0.1.10 08:00"),
    ],
)
def test_anything_else_is_not_half_understood(command):
    assert apply_command(HostSetup(), command) is None


def test_a_tutorials_topology(tmp_path):
    commands = [
        "route add default gw 10.0.1.10 dev eth0",
        "ip route add 10.0.1.0/24 dev eth0",
        "arp -i eth0 -s 10.0.1.10 08:00:00:00:01:00",
        "sysctl -w net.ipv4.tcp_ecn=1",
    ]
    switch = {"runtime_json": "s1.json", "cli_input": "s1.txt", "program": "build/f.json"}
    topology = read(
        tmp_path,
        {
            "hosts": {
                "h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11", "commands": commands},
                "h2": {"ip": "10.0.1.2/24", "mac": "08:00:00:00:01:22"},
            },
            "switches": {"s1": switch | {"cpu_port": "255"}},
            "links": [["h1", "s1-p1", "5ms", 2], ["s1-p2", "h2"]],
        },
    )
    first, second = topology.hosts
    assert in_words(first)[2:] == ({"0.0.0.0/0": "10.0.1.10"}, {"10.0.1.10": "08:00:00:00:01:00"})
    assert (first.setup.prefix_length, second.setup) == (24, HostSetup(24))
    assert [astuple(way)[2:7] for way in first.link] == [(5, 0, 0, 2, 1)] * 2
    assert second.link is None
    app = topology.application
    assert app.switches == {"s1": SwitchSettings("build/f.json", ("s1.txt", "s1.json"), 255)}
    assert app.notes == ["h1's command is not run: 'sysctl -w net.ipv4.tcp_ecn=1'"]


def p4_app(strategy, **more):
    topology = {
        "assignment_strategy": strategy,
        "hosts": {"h1": {}, "h3": {}, "server": {}},
        "switches": {"s1": {"cpu_port": True}, "s2": {"p4_src": "other.p4"}},
        "links": [["h1", "s1"], ["s1", "s2"], ["h3", "s2"], ["s2", "server"]],
    }
    return {"p4_src": "main.p4", "tasks_file": "tasks.txt", "topology": topology | more}


@pytest.mark.parametrize(
    ("strategy", "ip", "gateway", "neighbours"),
    [
        ("l2", "10.0.0.3/16", None, {"10.0.0.1": "0a:00:00:01", "10.0.0.2": "0a:00:00:02"}),
        ("mixed", "10.0.2.3/24", "10.0.2.254", {"10.0.2.1": "0a:00:02:01"}),
        ("l3", "10.2.3.2/24", "10.2.3.1", {}),
    ],
)
def test_p4_utils_strategies(tmp_path, strategy, ip, gateway, neighbours):
    ending = IPv4Address(ip[:-3]).packed.hex(":")
    neighbours = {address: f"00:00:{mac}" for address, mac in neighbours.items()}
    routes = {"0.0.0.0/0": gateway} if gateway else {}
    neighbours |= {gateway: f"00:01:{ending}"} if gateway else {}
    host = read(tmp_path, p4_app(strategy)).hosts[1]
    assert in_words(host) == (ip, f"00:00:{ending}", routes, neighbours)


def test_p4_utils_programs_and_switches_for_arp(tmp_path):
    default = {"auto_arp_tables": False, "auto_gw_arp": "false", "delay": "2ms", "loss": 1}
    topology = read(tmp_path, p4_app("mixed", default=default))
    assert [host.setup.neighbours for host in topology.hosts] == [()] * 3
    assert [(w.delay_ms, w.jitter_ms, w.loss_pct) for w in topology.hosts[0].link] == [
        (2, 0, 1)
    ] * 2
    app = topology.application
    assert (app.program, app.switches["s2"].program) == ("main.p4", "other.p4")
    assert app.switches["s1"].cpu_port == 3
    assert app.notes[0].startswith("tasks_file is left out")


def test_p4_utils_manual_addresses(tmp_path):
    ends = {"params1": {"ip": "1.0.0.1/8"}, "params2": {"ip": "1.0.0.2/30"}}
    ends |= {"addr1": "02:00:00:00:00:01", "addr2": "02:00:00:00:00:02"}
    app = p4_app(
        "manual", hosts={"h1": {"defaultRoute": "via 1.0.0.1"}}, links=[["s1", "h1", ends]]
    )
    [host] = read(tmp_path, app).hosts
    gateway = {"0.0.0.0/0": "1.0.0.1"}, {"1.0.0.1": "02:00:00:00:00:01"}
    assert in_words(host) == ("1.0.0.2/30", "02:00:00:00:00:02", *gateway)


@pytest.mark.parametrize(
    ("host", "switch", "message"),
    [
        ({"ip": "10.0.0.1/33"}, {}, r"hosts\.h1: '10.0.0.1/33' has no prefix length"),
        ({"ip": "10.0.0.1", "gw": "near"}, {}, r"hosts\.h1: its gateway cannot be read"),
        ({"ip": "10.0.0.1", "commands": "arp"}, {}, r"hosts\.h1\.commands: it must be a list"),
        ({}, {"cpu_port": 511}, r"switches\.s1: cpu_port: 511 must be from 1 to 510"),
        ({}, {"runtime_json": ["a"]}, r"switches\.s1: runtime_json: it must be text"),
    ],
)
def test_a_mistake_has_a_place(tmp_path, host, switch, message):
    with pytest.raises(InputError, match=rf"t\.json: {message}"):
        read(tmp_path, {"hosts": {"h1": host}, "switches": {"s1": switch}, "links": [["h1", "s1"]]})
