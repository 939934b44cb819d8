"""An overlay's file, and the ports that each router makes of it."""

import itertools
import math
import subprocess
import sys

import pytest

from qroute.overlay import switch_map as maps
from qroute.overlay.router import router_ports
from qroute.scenarios.schemes.qroute.problems import problem_of
from tests.certificates import assert_admits_only_certified_clients, make_certificates
from tests.helpers import cli, cli_json, free_port, write
from tests.overlay.machines import block

SWITCHES = """\
switches:
  a: {address: "127.0.0.1:9001", device_id: 1}
  b: {address: "127.0.0.2:9001", device_id: 1}
  c: {address: "unix:c", device_id: 1, vxlan: "127.0.0.3:5000"}
"""
HOST = 'h: {ip: 10.0.0.1, mac: "02:00:00:00:00:07"'


def with_host(keys):
    return SWITCHES.replace("device_id: 1}", f"device_id: 1, hosts: {{{HOST}{keys}}}}}}}", 1)


def ports_of(folder, text, name):
    switch_map = maps.read_map(write(folder / "map.yaml", text))
    return router_ports(switch_map, maps.cable(switch_map, maps.own_scenario(switch_map)), name)


def test_the_manual_shows_what_the_command_prints(tmp_path):
    overlay = write(tmp_path / "overlay.yaml", block("# overlay.yaml") + "mtu: 1500\n")
    assert cli("router", overlay, "d", "--show").stdout == block("port  to")
    assert cli_json("router", overlay, "d")["ports"][0]["vni"] == 4


def test_both_ends_agree_on_each_tunnel_and_with_the_controller(tmp_path):
    text = SWITCHES + "topology: [[a, b], [b, a], [a, b], {src: c, dst: a, one_way: true}, [b, c]]"
    ends = {"a": "127.0.0.1:4789", "b": "127.0.0.2:4789", "c": "127.0.0.3:5000"}
    tunnels = {
        (name, port.config.number): (port.leads_to, port.config.attached_to)
        for name in ends
        for port in ports_of(tmp_path, text, name)
    }
    network = maps.load_overlay(tmp_path / "map.yaml").scenario.network
    assert len(tunnels) == 2 * network.link_count == 2 * len({t.vni for _, t in tunnels.values()})
    for arc in range(len(network.src)):
        near, far = network.ends(arc)
        to_far, outward = tunnels[near, network.port[arc]]
        to_near, inward = tunnels[far, network.peer_port[arc]]
        assert (to_far, str(outward.peer), to_near, str(inward.peer)) == (
            far,
            ends[far],
            near,
            ends[near],
        )
        assert outward.vni == inward.vni


def test_a_switch_added_at_the_end_changes_no_other_tunnel(tmp_path):
    more = SWITCHES + '  d: {address: "127.0.0.4:9001", device_id: 1}\n'
    for name in "abc":
        assert ports_of(tmp_path, more, name)[:2] == ports_of(tmp_path, SWITCHES, name)


def test_a_link_is_paced_and_hosts_get_the_mtu_that_is_left(tmp_path):
    text = with_host(", interface: eth1") + "mtu: 1420\n"
    text += "topology: [{src: a, dst: b, bandwidth: 20Mbps}, [a, c]]"
    found = [(port.config.rate_mbps, port.config.mtu) for port in ports_of(tmp_path, text, "a")]
    assert found == [(20, 0), (math.inf, 0), (math.inf, 1420 - 20 - 8 - 8 - 14 - 28 - 12)]


def test_the_scenarios_keys_apply(tmp_path):
    text = SWITCHES + "policies: {robot: {delay: 9ms}}\nqueueing: priority\nprotect: routers"
    scenario = maps.load_overlay(write(tmp_path / "map.yaml", text)).scenario
    problem, network = problem_of(scenario), scenario.network
    assert (problem.queueing, problem.protect) == ("priority", "routers")
    assert problem.policies["robot"].delay_ms == 9
    assert set(map(network.ends, range(6))) == set(itertools.permutations("abc", 2))
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SWITCHES.replace(', vxlan: "127.0.0.3:5000"', ""), "line 4: switches.c.address: it is no"),
        (SWITCHES.replace("127.0.0.3:5000", "c.example"), "line 4: switches.c.vxlan: 'c.example'"),
        (SWITCHES.replace("2:9001", "1:9002"), "line 3: switches.b: 'a' takes VXLAN at this"),
        (with_host(""), "line 2: switches.a.hosts.h: a router needs its `interface`"),
        (with_host(", vxlan: 127.0.0.9"), "or else its `vxlan` address and `vni`"),
        (with_host(", vxlan: 127.0.0.2, vni: 1"), "two ports are attached to 127.0.0.2:4789,vni=1"),
        (with_host(", interface: no-such-thing"), "there is no interface 'no-such-thing'"),
        (with_host(", gateway: 10.0.0.1"), "h.gateway: that is the address of host 'h'"),
        (with_host(", gateway: 10.0.0"), "line 2: switches.a.hosts.h.gateway"),
        (SWITCHES + "policies: {voip: {delay: fast}}", "line 5: policies.voip.delay"),
        (SWITCHES + "topology: [[a, b], [b, x]]", "line 4: switches.c: unknown router 'c'"),
        (
            SWITCHES + "polices: {}",
            "line 5: polices: unknown key 'polices'; did you mean 'policies'",
        ),
        (SWITCHES + "tls: {}", "has `tls`, so the router needs --cert and --key"),
        (SWITCHES.replace("  a:", "  aa:"), "unknown switch 'a'"),
        ("switches: {a: {address: 'unix:a', device_id: 1}}", "an overlay needs two or more"),
    ],
)
def test_a_wrong_file_is_refused_with_the_place_and_the_cause(tmp_path, text, cause):
    assert cause in cli("router", write(tmp_path / "map.yaml", text), "a", status=2).stderr


def test_an_overlays_file_takes_no_other_network(tmp_path):
    overlay = write(tmp_path / "map.yaml", SWITCHES + "planner: spf")
    assert "line 5: planner: with this key" in cli("control", "ring:3", overlay, status=2).stderr


@pytest.mark.real_clock
def test_a_router_behind_nat_listens_where_it_is_told_and_with_tls(tmp_path):
    make_certificates(tmp_path)
    port = free_port()
    text = SWITCHES.replace('"127.0.0.1:9001"', f'"192.0.2.1:{port}", vxlan: "192.0.2.1:{port}"')
    command = [sys.executable, "-m", "qroute", "router", write(tmp_path / "map.yaml", text), "a"]
    command += ["--listen", "127.0.0.1", "--cert", "switch.pem", "--key", "switch.key"]
    router = subprocess.Popen([*command, "--ca", "ca.pem"], cwd=tmp_path)
    try:
        assert_admits_only_certified_clients(f"127.0.0.1:{port}", tmp_path)
    finally:
        router.kill()
        router.wait()
