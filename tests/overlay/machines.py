"""Four machines on a routed underlay, set up by the commands of docs/overlay.md.

It runs as process 1 of new namespaces, so nothing outlasts it, and prints what it saw as JSON.
Every machine reaches the others through one provider; only a and b have a second between them,
on a wire that can be slowed or cut.
"""

import contextlib
import json
import os
import re
import shlex
import socket
import struct
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np

from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import Port, open_interface
from qroute.testbed.links import fabric as channels
from qroute.testbed.netns import linux

MANUAL = (Path(__file__).parents[2] / "docs" / "overlay.md").read_text()
GAP_S, STALL_S, PACKET_BYTES, SLOW_MS = 0.004, 0.02, 1000, 200
PATIENCE_S = 300  # a first start compiles
BOTH_WAYS = np.arange(2)
DAEMONS = []


def block(start):
    """The manual's code that starts with these words."""
    return re.search(f"```\\w+\n({re.escape(start)}.*?)```", MANUAL, re.DOTALL)[1]


def wait_for(what, condition):
    give_up_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < give_up_s, f"gave up waiting for {what}"
        assert all(daemon.poll() is None for daemon in DAEMONS), "a router or controller has ended"
        time.sleep(0.05)


class Machine:
    def __init__(self, name):
        self.name, own = name, os.readlink("/proc/self/ns/net")
        self.pid = subprocess.Popen(["unshare", "--net", "sleep", "infinity"]).pid
        wait_for(name, lambda: os.readlink(f"/proc/{self.pid}/ns/net") != own)
        self.run("ip link set lo up")

    def _shell(self, script):
        enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net", "unshare", "--mount"]
        return [*enter, "sh", "-ec", f"mount -t sysfs sysfs /sys || true\n{script}"]

    def run(self, script, check=True, **variables):
        done = subprocess.run(
            self._shell(script), env=os.environ | variables, capture_output=True, text=True
        )
        assert not (check and done.returncode), f"{script}\n{done.stdout}{done.stderr}"
        return done

    def start(self, script, is_daemon=True, **variables):
        with open(f"{self.name}.log", "a") as log:
            environment = os.environ | variables
            process = subprocess.Popen(self._shell(script), env=environment, stdout=log, stderr=log)
        if is_daemon:
            DAEMONS.append(process)

    def udp_socket(self):
        with linux.inside(self.pid):
            return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def metrics(self, port):
        with linux.inside(self.pid):
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()


def cable(first, second, subnet):
    """The first gets .1 in the subnet, and the second .254."""
    first.run(f"ip link add to-{second.name} type veth peer to-{first.name} netns {second.pid}")
    for machine, other, number in ((first, second, 1), (second, first, 254)):
        machine.run(f"ip address add {subnet}.{number}/24 dev to-{other.name}")
        machine.run(f"ip link set to-{other.name} up")


def build_underlay(a, b, c, d, stranger):
    """Returns the forwarder on the wire between a and the second provider."""
    first, second = Machine("isp1"), Machine("isp2")
    for number, machine in enumerate((a, b, c, d, stranger), 1):
        cable(machine, first, f"198.18.{number}")
        machine.run(f"ip route add default via 198.18.{number}.254")
    cable(b, second, "198.19.2")
    for machine, number in ((a, 1), (second, 254)):
        link = ["ip", "link", "add", "name", machine.name, "up", "type", "veth", "peer", "wire"]
        subprocess.run([*link, "netns", str(machine.pid)], check=True)
        machine.run(f"ip address add 198.19.1.{number}/24 dev wire; ip link set wire up")
    a.run("ip route add 198.18.2.1 via 198.19.1.254 src 198.18.1.1")
    b.run("ip route add 198.18.1.1 via 198.19.2.254 src 198.18.2.1")
    second.run("ip route add 198.18.1.1 via 198.19.1.1; ip route add 198.18.2.1 via 198.19.2.1")
    for provider in (first, second):
        provider.run("echo 1 > /proc/sys/net/ipv4/ip_forward")
    fabric = channels.with_queues(channels.new_wires([1, 0]), False, "fifo", ())
    wire = Forwarder(fabric, [Port(open_interface("a"), 0), Port(open_interface("isp2"), 1)])
    wire.start()
    return wire


def build_overlay(a, b, c, d, with_bmv2):
    Path("overlay.yaml").write_text(block("# overlay.yaml"))
    for machine, number in ((a, "1"), (b, "2"), (d, "4")):
        machine.run(block("# On a, b and d"), N=number)
    router = block("# On a, b and c").strip()
    a.start(router + " --metrics 9465", NAME="a")
    c.start(block("# On one machine"))  # before most of the routers are there
    b.start(router, NAME="b")
    without_privileges = "setpriv --bounding-set -all --inh-caps -all sh -c "
    c.start(without_privileges + shlex.quote(router), NAME="c")
    d.start(block("# On d") if with_bmv2 else router, NAME="d")
    for address in ("10.0.2.1", "10.0.4.1"):
        ping = f"ping -c 1 -W 1 {address}"
        wait_for(address, lambda ping=ping: not a.run(ping, check=False).returncode)


def call(a, b, seconds, event=lambda: None):
    """Voip packets from a to b, with an event after the first half second.

    Returns each one's delay or None, by its time since the event. That time leaves out the
    machine's stalls, in which the controller stands still too.
    """
    sender, receiver, delays_ms = a.udp_socket(), b.udp_socket(), {}
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)
    sender.bind(("10.0.1.1", 5004))
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    receiver.bind(("10.0.2.1", 5004))
    receiver.settimeout(1.5)

    def receive():
        with contextlib.suppress(TimeoutError):
            while True:
                number, sent_s = struct.unpack_from("id", receiver.recv(2000))
                delays_ms[number] = 1e3 * (time.monotonic() - sent_s)

    with sender, receiver:
        listener = threading.Thread(target=receive)
        listener.start()
        numbers = range(-round(0.5 / GAP_S), round(seconds / GAP_S))
        sent_s = []
        for number in numbers:
            if number == 0:
                event()
            sent_s.append(time.monotonic())
            packet = struct.pack("id", number, sent_s[-1]).ljust(PACKET_BYTES)
            sender.sendto(packet, ("10.0.2.1", 5004))
            time.sleep(GAP_S)
        listener.join()
    times_ms = 1e3 * np.cumsum(np.minimum(np.diff(sent_s, prepend=sent_s[0]), STALL_S))
    times_ms -= times_ms[numbers.index(0)]
    return dict(zip(times_ms.tolist(), map(delays_ms.get, numbers), strict=True))


def on_wire(wire):
    """How many of a call's packets a has put on the wire so far. Probes are far smaller."""
    channel = wire.fabric.channels[0]
    return int(channel["bytes"] - 102 * channel["packets"]) // (PACKET_BYTES + 18)


def wait_for_direct_route(a, b, wire):
    def is_direct():
        before = on_wire(wire)
        sent = len(call(a, b, 0.1))
        return on_wire(wire) - before >= sent - 1

    wait_for("the direct route", is_direct)


def cut_the_wire(a, b, wire):
    wait_for_direct_route(a, b, wire)
    delays_ms = call(a, b, 2, lambda: channels.cut(wire.fabric, BOTH_WAYS, True))
    channels.cut(wire.fabric, BOTH_WAYS, False)
    lost = [time_ms for time_ms, delay_ms in delays_ms.items() if delay_ms is None]
    return {"lost": len(lost), "outage_ms": max(lost, default=0) + 1e3 * GAP_S}


def slow_the_wire(a, b, wire):
    def set_delay(delay_ms):
        with wire.paused():
            channels.shape(wire.fabric, BOTH_WAYS, np.array([[delay_ms, 0, 0, np.inf]]))

    wait_for_direct_route(a, b, wire)
    delays_ms = call(a, b, 5, lambda: set_delay(SLOW_MS))
    set_delay(0)
    slow = [time_ms for time_ms, delay_ms in delays_ms.items() if (delay_ms or 0) >= SLOW_MS]
    lost = list(delays_ms.values()).count(None)
    return {"lost": lost, "slow": len(slow), "moved_ms": max(slow, default=0) + 1e3 * GAP_S}


def transfer(client, server, address, *options):
    server.start("iperf3 --server --one-off", is_daemon=False)
    wait_for("iperf3", lambda: ":5201 " in server.run("ss -ltn").stdout)
    done = client.run(f"timeout 100 iperf3 --client {address} --json " + " ".join(options))
    wait_for("iperf3 to end", lambda: ":5201 " not in server.run("ss -ltn").stdout)
    return json.loads(done.stdout)["end"]["sum_received"]


def send_bad_datagrams(a, b, stranger):
    """Returns what a has counted. The frames would otherwise count as the link's own."""
    frame = bytes(12) + b"\x88\xb5" + bytes(60)
    good, other_vni = (b"\x08\0\0\0\0\0" + bytes([vni, 0]) for vni in (1, 99))
    malformed = [b"", good[:5], good + frame[:13], bytes(4) + good[4:] + frame, b"\xff" * 900]
    for machine, datagrams in (
        (stranger, [good + frame] * 7),
        (b, [*malformed, other_vni + frame]),
    ):
        with machine.udp_socket() as sock:
            sock.bind(("198.18.2.1" if machine is b else "198.18.5.1", 0))
            for datagram in datagrams:
                sock.sendto(datagram, ("198.18.1.1", 4789))

    def counted():
        pattern = r'dropped_total{cause="(stranger|malformed|unknown_vni)",port="vxlan"} (\d+)'
        return {cause: int(count) for cause, count in re.findall(pattern, a.metrics(9465))}

    wait_for("the counters", lambda: sum(counted().values()) >= 13)
    return counted()


def fragments_made(*machines):
    lines = (machine.run("grep ^Ip: /proc/net/snmp").stdout.splitlines() for machine in machines)
    return sum(int(values.split()[names.split().index("FragCreates")]) for names, values in lines)


def main(with_bmv2):
    a, b, c, d, stranger = map(Machine, ("a", "b", "c", "d", "stranger"))
    wire = build_underlay(a, b, c, d, stranger)
    build_overlay(a, b, c, d, with_bmv2)
    seen = {
        "ping": a.run(block("# On a. DSCP")).stdout,
        "neighbours": d.run("ip neighbour show dev qr0").stdout,
        "refused": send_bad_datagrams(a, b, stranger),
        "cut": cut_the_wire(a, b, wire),
        "slow": slow_the_wire(a, b, wire),
        "controller": c.metrics(9464),
        "tcp": [
            transfer(b, d, "10.0.4.1", "--time 1"),
            transfer(b, d, "10.0.4.1", "--time 1 --reverse"),
            transfer(a, b, "10.0.2.1", "--time 1"),
        ],
        "fragments": fragments_made(a, b, c, d),
        "route": a.run("ip route get 10.0.2.1").stdout,
        "large_ping": a.run("ping -c 3 -i 0.2 -s 4000 -M dont 10.0.4.1").stdout,
    }
    print(json.dumps(seen))


if __name__ == "__main__":
    main(sys.argv[1] == "bmv2")
