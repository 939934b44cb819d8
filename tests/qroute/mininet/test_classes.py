"""`P4Switch` and `ShapedLink`, in Mininet itself."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from mininet.net import Mininet
from mininet.nodelib import LinuxBridge
from mininet.topo import LinearTopo, SingleSwitchTopo

import qroute
from qroute.mininet import P4Switch, ShapedLink
from tests.helpers import ROOT, eventually, write
from tests.isolated import MN, isolated, needs, on_both_switches

ROUTES = """\
table_add routes to_host 10.0.0.{0}/32 => 1 {0}
table_add routes to_group 10.0.0.0/8 => 0 1
table_add next_hops to_port 0 0 => 2
"""


def new_net(topo=None, **options):
    return Mininet(topo, controller=None, autoSetMacs=True, autoStaticArp=True, **options)


def round_trips_ms(src, dst, count=3, interval_s=0.05):
    said = src.cmd(f"ping -c {count} -i {interval_s} -W 1 {dst.IP()}")
    return [float(ms) for ms in re.findall(r"time=([\d.]+)", said)]


def tcp_mbps(src, dst, size):
    server = dst.popen(["iperf3", "--server", "--one-off", "--forceflush"])
    assert b"---" in server.stdout.readline()
    said, _, _ = src.pexec(["iperf3", "--client", dst.IP(), "--bytes", size, "--json"])
    server.communicate(timeout=30)
    return json.loads(said)["end"]["sum_received"]["bits_per_second"] / 1e6


def leftovers():
    """Interfaces, and processes other than the test's own two."""
    found = [name for _, name in socket.if_nameindex() if name != "lo"]
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            command = (folder / "cmdline").read_text()
        except OSError:
            continue
        if command and int(folder.name) not in (1, os.getpid()):
            found.append(command)
    return found


@needs("iperf3")
@isolated
def test_a_link_between_hosts_is_shaped_and_can_be_changed(warnings):
    net = new_net(link=ShapedLink)
    h1, h2 = net.addHost("h1"), net.addHost("h2")
    link = net.addLink(h1, h2, bw=10, params1={"delay": "5ms"}, params2={"delay": "15ms"})
    net.start()
    assert 20 <= min(round_trips_ms(h1, h2, 10)) < 35
    assert 1 < tcp_mbps(h1, h2, "1M") <= 10

    link.intf1.config(delay="60ms", jitter="20ms")
    link.intf1.config(ip="10.0.0.1/8")  # which leaves the shaping alone
    assert link.intf1.shaping.bandwidth_mbps == float("inf")
    net.staticArp()
    spread = round_trips_ms(h1, h2, 30)
    assert 55 <= min(spread) < 75 < max(spread)

    link.intf1.config(loss=50)
    assert 50 < len(round_trips_ms(h1, h2, 200, 0.002)) < 150

    link.intf1.config(bw=0.1, max_queue_size=5)
    burst = h1.cmd("ping -c 50 -l 50 -s 1200 -w 3 10.0.0.2")  # each takes 100 ms to send
    assert 6 <= burst.count("time=") < 25

    link.intf1.config(delay="0ms")
    net.configLinkStatus("h1", "h2", "down")
    assert not round_trips_ms(h1, h2)
    net.configLinkStatus("h1", "h2", "up")
    eventually(lambda: round_trips_ms(h1, h2))

    h1.cmd("ip link set h1-eth0 mtu 9000; ping -c 1 -W 0.2 -s 4000 10.0.0.2")
    net.stop()
    assert "link h1-h2: frames dropped for being longer than 1,856 bytes: 1" in warnings[-1]
    assert leftovers() == []


@needs("brctl")
@isolated
def test_links_come_and_go_at_a_linux_bridge(warnings):
    net = new_net(SingleSwitchTopo(2, lopts={"delay": "5ms"}), switch=LinuxBridge, link=ShapedLink)
    net.start()
    h1, h2, s1 = net.get("h1", "h2", "s1")
    eventually(lambda: round_trips_ms(h1, h2))
    assert min(round_trips_ms(h1, h2)) >= 20
    assert sum("qroute.mininet.wires" in command for command in leftovers()) == 1

    with pytest.raises(qroute.InputError, match="link h1-h2: delay: 'soon' is not a quantity"):
        net.addLink(h1, h2, delay="soon")
    with pytest.raises(qroute.MachineError, match=r"'h2-eth0' could not be made: .*exists"):
        net.addLink(h1, h2, intfName2="h2-eth0")
    with pytest.raises(qroute.InputError, match="h1-eth0: loss: loss_pct is 200"):
        h1.intf().config(loss=200)
    assert "h1-eth1" not in h1.cmd("ip link")

    net.delLinkBetween(h2, s1)
    assert " 0 received" in h1.cmd("ping -c 1 -W 0.2 10.0.0.2")
    link = net.addLink(h2, s1, addr1="00:00:00:00:00:02", params1={"ip": "10.0.0.2/8"}, bandwidth=1)
    s1.cmd("brctl addif s1", link.intf2)
    eventually(lambda: round_trips_ms(h1, h2))
    assert warnings == ["*** ShapedLink: the option bandwidth is left out\n"]
    net.stop()
    assert leftovers() == []


@on_both_switches
@needs("iperf3")
@isolated
def test_switches_run_their_program_between_shaped_and_plain_links(executable, tmp_path, warnings):
    folder = tmp_path / "a $(name); with 'quotes'"
    folder.mkdir()
    entries = {f"s{n}": write(folder / f"{n}.txt", ROUTES.format(n)) for n in (1, 2)}
    switch = partial(P4Switch, program="ecmp", entries=entries, executable=executable)
    net = new_net(switch=switch)
    with socket.create_server(("127.0.0.1", 50051)):
        s1 = net.addSwitch("s1", log_file=folder / "s1.log", opts=["--pcap", folder])
        s2 = net.addSwitch("s2", device_id=7)
    h1, h2 = net.addHost("h1"), net.addHost("h2")
    net.addLink(h1, s1)
    net.addLink(h2, s2)
    net.addLink(s1, s2, cls=ShapedLink, delay="10ms", bw=5)
    net.start()
    assert [(s.address, s.device_id) for s in (s1, s2)] == [
        ("127.0.0.1:50052", 0),
        ("127.0.0.1:50053", 7),
    ]
    assert "3 received" in h1.cmd("ping -c 3 -i 0.2 -w 30 10.0.0.2")
    assert s1.p4.counter("sent", 2).packets >= 3
    assert min(round_trips_ms(h1, h2)) >= 20
    assert 0.2 < tcp_mbps(h1, h2, "512K") <= 5

    s2.p4.modify("routes", {"hdr.ipv4.dst": "10.0.0.2/32"}, "drop")
    assert not round_trips_ms(h1, h2, 1)
    s2.stop(deleteIntfs=False)
    assert not s2.connected()
    s2.start([])  # alone, it has its entries when this returns
    assert s2.p4.entries("routes")[-1].action.endswith("to_host")
    eventually(lambda: round_trips_ms(h1, h2))

    logged = s1.log()
    net.stop()
    assert logged
    assert (folder / "s1.log").read_text().startswith(logged)
    assert (folder / "s1-eth1_in.pcap").stat().st_size > 100_000
    assert (warnings, leftovers()) == ([], [])


@isolated
def test_switches_start_together_and_a_failure_shows_the_log(tmp_path):
    """Each stand-in for a switch fails only once all three have been started."""
    failing = write(
        tmp_path / "failing",
        f"""\
        #!/bin/sh
        [ "$1" = --help ] && echo --thrift-port && exit
        touch {tmp_path}/$$.started
        until [ "$(ls {tmp_path}/*.started | wc -l)" = 3 ]; do sleep 0.05; done
        echo "no luck with $*"; exit 3
        """,
    )
    failing.chmod(0o755)
    net = new_net(LinearTopo(3), switch=partial(P4Switch, executable=failing))
    wanted = r"s\d has ended, with status 3. Its log ends:\nno luck with .* --thrift-port 909"
    with pytest.raises(qroute.MachineError, match=wanted):
        net.start()
    assert [switch.thrift_port for switch in net.switches] == [9090, 9091, 9092]
    with pytest.raises(qroute.InputError, match="s9: grpc_port 50051 is that of s1"):
        net.addSwitch("s9", grpc_port=50051)
    with (
        socket.create_server(("127.0.0.1", 50051), reuse_port=True),
        pytest.raises(qroute.MachineError, match="s1: another program has port 50051"),
    ):
        net["s1"].start([])
    net.stop()
    assert leftovers() == []


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"program": "missing.p4"}, "s1: program: there is no file missing.p4"),
        ({"entries": __file__}, "s1: entries need a program"),
        ({"program": "ecmp", "entries": __file__}, "test_classes.py: line 1"),
        ({"program": "ecmp", "entries": "shortest-paths"}, "give qroute.start the Topo"),
        ({"grpc_port": 70000}, "s1: grpc_port is 70000; it must be from 1 to 65535"),
        ({"device_id": "one"}, "s1: device_id is 'one'; it must be a number"),
        ({"executable": "no_such_switch"}, "s1: the executable 'no_such_switch' is not on PATH"),
        ({"opts": "--pcap 'open"}, "s1: opts: .* No closing quotation"),
        ({"json_path": "basic.json"}, "s1: it has no option json_path; use program"),
        ({"inNamespace": True}, "s1: inNamespace would hide its gRPC port"),
    ],
)
def test_a_switch_refuses_a_mistake_before_it_makes_anything(options, error):
    with pytest.raises(qroute.InputError, match=error):
        P4Switch("s1", **options)


@pytest.fixture
def manual(tmp_path):
    """The page's text. The files that it shows are in `tmp_path`."""
    page = (ROOT / "docs" / "mininet.md").read_text()
    for block, name in re.findall(r"^```\w+\n(# ([\w-]+\.\w+)\n.*?)^```", page, re.M | re.S):
        write(tmp_path / name, block)
    return page


@isolated
def test_the_manuals_mn_command_works(manual, tmp_path):
    words = re.search(r"bin/mn (.*?)\n```", manual, re.S)[1].replace("\\", "").split()
    command = [sys.executable, "-c", MN, *words]
    typed = "switch s1 stop\nswitch s1 start\nh1 ping -c 1 -w 30 h2\nexit\n"
    done = subprocess.run(command, cwd=tmp_path, input=typed, capture_output=True, text=True)
    assert float(re.search(r"time=([\d.]+)|$", done.stderr)[1] or 0) >= 20, done.stderr
    assert leftovers() == []


@isolated
def test_the_manuals_script_works_and_a_kill_leaves_nothing(manual, tmp_path):
    # Without Mininet's first-time set-up; and where the script would clear up, it is killed.
    run = """if True:
        import os, runpy, qroute.mininet, mininet.net
        mininet.net.Mininet.inited = True
        mininet.net.Mininet.stop = lambda net: os.kill(os.getpid(), 9)
        runpy.run_path("two_routers.py")
    """
    command = [sys.executable, "-u", "-c", run]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    before, after = map(float, re.findall(r"min/avg/max/mdev = ([\d.]+)", done.stdout))
    assert (before >= 20, after >= 60) == (True, True), done.stdout
    eventually(lambda: leftovers() == [])
