"""The exercises' own controllers and scripts, unchanged, with ping and iperf."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.conftest import with_real_hosts
from tests.tutorials.conftest import make

pytestmark = with_real_hosts


def pings(net, src, dst, wait_s=30):
    """It asks once a second, until one is answered."""
    return net.run(src, ["ping", "-c", 1, "-w", wait_s, net.address(dst)]).returncode == 0


def sniffing(net, host):
    """Its `receive.py`, once that has bound a socket to all protocols."""
    receiver = net.spawn(host, [sys.executable, "receive.py"])
    receiver.wait_for("sniffing")
    is_bound = "until grep -q ' 0003 ' /proc/net/packet; do sleep 0.05; done"
    net.run(host, ["sh", "-c", is_bound])
    return receiver


def test_p4runtimes_controller_makes_a_tunnel_and_counts_its_packets(exercise, controllers_python):
    net = exercise("p4runtime", program="advanced_tunnel.p4")
    make("advanced_tunnel")
    assert not pings(net, "h1", "h2", wait_s=1)
    controller = net.spawn_controller([controllers_python, "mycontroller.py"])
    tables = controller.wait_for("Reading tunnel counters")
    assert "-> MyIngress.myTunnel_forward" in tables
    assert net.run("h1", "ping -c 1 -W 30 10.0.2.2").returncode == 0
    assert net.switch("s1").counter("egressTunnelCounter", 200).packets == 1
    controller.wait_for("s1 MyIngress.egressTunnelCounter 200: 1 packets (102 bytes)")
    assert net.path("h1", "h2") == ["s1", "s2"]
    assert "SetForwardingPipelineConfig" in Path("logs/s1-p4runtime-requests.txt").read_text()


def test_flowcaches_controller_adds_entries_and_removes_idle_ones(exercise, controllers_python):
    net = exercise("flowcache")
    make("flowcache")
    assert not pings(net, "h1", "h2", wait_s=1)
    controller = net.spawn_controller([controllers_python, "mycontroller.py"])
    controller.wait_for("Installed P4 Program using SetForwardingPipelineConfig on s3")
    assert pings(net, "h1", "h2")
    controller.wait_for("For switch s1 flow (SA=10.0.2.2, DA=10.0.1.1, proto=1) added")
    controller.wait_for("Deleted flow_cache entry on s1. (SA=10.0.1.1, DA=10.0.2.2, proto=1)")
    # The controller sends a flow's first packet on with the gateway's MAC address, as it came.
    flow = net.start_flow("h1", "h3", duration="50ms", rate="10kbps", size=1000)
    controller.wait_for("For switch s3 flow (SA=10.0.1.1, DA=10.0.3.3, proto=17) added")
    net.wait("500ms")
    assert flow.result().drops == (("misdelivered", "s3", 1),)


def test_basics_scripts_and_ping(exercise):
    net = exercise("basic", "pod-topo/topology.json")
    assert all(pings(net, "h1", host) for host in ("h2", "h3", "h4"))
    receiver = sniffing(net, "h2")
    assert net.run("h1", [sys.executable, "send.py", "10.0.2.2", "P4 is cool"]).returncode == 0
    assert re.search(r"ttl += 63", receiver.wait_for("P4 is cool"))


def test_multicast_carries_arp(exercise):
    net = exercise("multicast", "sig-topo/topology.json")
    assert pings(net, "h1", "h2")
    assert not pings(net, "h1", "h4", wait_s=1)


def test_calcs_script(exercise):
    net = exercise("calc")
    typed = f"printf '40 + 2\\nquit\\n' | {sys.executable} calc.py"
    assert any("42" in net.run("h1", ["sh", "-c", typed]).stdout for _ in range(5))  # it waits 1 s


def test_link_monitors_scripts(exercise):
    net = exercise("link_monitor", "pod-topo/topology.json")
    receiver = net.spawn("h1", [sys.executable, "receive.py"])
    net.spawn("h1", [sys.executable, "send.py"])
    receiver.wait_for("Switch 4 - Port 2: ")


@pytest.mark.skipif(not shutil.which("iperf"), reason="iperf is not on PATH")
def test_ecns_scripts_see_marks_because_of_iperf(exercise):
    net = exercise("ecn")
    receiver = net.spawn("h2", [sys.executable, "receive.py"])
    net.spawn("h1", [sys.executable, "send.py", "10.0.2.2", "P4 is cool", 60])
    assert re.search(r"tos += 0x1", receiver.wait_for("P4 is cool"))
    net.spawn("h22", "iperf -s -u")
    net.spawn("h11", "iperf -c 10.0.2.22 -t 60 -u")
    receiver.wait_for("= 0x3")
