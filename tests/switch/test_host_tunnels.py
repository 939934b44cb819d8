"""Linux hosts with their offloads on, and tunnels of their own, on both sides of a forwarder."""

import contextlib
import random
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import Port, open_interface
from qroute.testbed.links import fabric as channels
from qroute.testbed.netns import linux
from tests.isolated import isolated

UDP_SEGMENT = 103
UNDERLAY_V4, UNDERLAY_V6 = "192.0.2.", "2001:db8::"
# Each tunnel's underlay, and what else `ip link add` is told.
TUNNELS = [
    (UNDERLAY_V4, "dstport 4789 udpcsum"),
    (UNDERLAY_V4, "dstport 8472 noudpcsum"),
    (UNDERLAY_V6, "dstport 4790"),
    (UNDERLAY_V6, "dstport 4791 udp6zerocsumtx udp6zerocsumrx"),
]
DAMAGE = ("InHdrErrors", "InTruncatedPkts", "InCsumErrors", "InErrors", "InErrs")


def start_host(stack, number):
    """Returns the process that holds its network namespace, until its input ends."""
    command = ["unshare", "--net", "sh", "-c", "echo; cat"]
    host = stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1))
    host.stdout.readline()
    veth = f"ip link add port{number} up type veth peer eth0 netns {host.pid}"
    subprocess.run(veth.split(), check=True)
    script = [
        "link set eth0 up",
        f"address add {UNDERLAY_V4}{number}/24 dev eth0",
        f"address add {UNDERLAY_V6}{number}/64 dev eth0 nodad",
    ]
    for n, (underlay, options) in enumerate(TUNNELS, 1):
        script += [
            f"link add vx{n} up type vxlan id {n} remote {underlay}{3 - number} dev eth0 {options}",
            f"address add 10.0.{n}.{number}/24 dev vx{n}",
            f"address add fd00:{n}::{number}/64 dev vx{n} nodad",
        ]
    with linux.inside(host.pid):
        subprocess.run(["ip", "-batch", "-"], input="\n".join(script), text=True, check=True)
    return host


def socket_pair(stack, hosts, address, kind):
    """The first host's socket, and the second's, which is bound to this address."""
    pair = []
    for host in hosts:
        with linux.inside(host.pid):
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            pair.append(stack.enter_context(socket.socket(family, kind)))
        pair[-1].settimeout(30)
    pair[1].bind((address, 0))
    return pair


def damaged_packets(host):
    """The counters of its kernel that are not 0."""
    folder = Path(f"/proc/{host.pid}/net")
    counts = dict(map(str.split, (folder / "snmp6").read_text().splitlines()))
    lines = ((folder / "snmp").read_text() + (folder / "netstat").read_text()).splitlines()
    for names, values in zip(map(str.split, lines[::2]), map(str.split, lines[1::2]), strict=True):
        counts |= {names[0] + name: value for name, value in zip(names, values, strict=True)}
    return {name: n for name, n in counts.items() if name.endswith(DAMAGE) and n != "0"}


def frames_handed_over(host):
    lines = Path(f"/proc/{host.pid}/net/dev").read_text().splitlines()
    return next(int(line.split()[10]) for line in lines if "eth0:" in line)


@isolated
def test_tcp_and_segmented_udp_cross_a_hosts_own_tunnels():
    data = random.Random(1).randbytes(300_000)
    addresses = [f"{UNDERLAY_V4}2", f"{UNDERLAY_V6}2"]
    addresses += [a for n in range(1, len(TUNNELS) + 1) for a in (f"10.0.{n}.2", f"fd00:{n}::2")]
    with ThreadPoolExecutor(1) as sending, contextlib.ExitStack() as stack:
        linux.turn_off_ipv6()
        hosts = [start_host(stack, number) for number in (1, 2)]
        fabric = channels.with_queues(channels.new_wires([1, 0]), False, "fifo", ())
        forwarder = Forwarder(fabric, [Port(open_interface(f"port{n + 1}"), n) for n in (0, 1)])
        forwarder.start()
        stack.callback(forwarder.stop)
        for address in addresses:
            client, server = socket_pair(stack, hosts, address, socket.SOCK_STREAM)
            server.listen()
            client.connect(server.getsockname())
            accepted = stack.enter_context(server.accept()[0])
            accepted.settimeout(30)
            sending.submit(client.sendall, data)
            assert accepted.makefile("rb").read(len(data)) == data, address

            client, server = socket_pair(stack, hosts, address, socket.SOCK_DGRAM)
            client.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
            client.sendto(data[:2500], server.getsockname())
            datagrams = [server.recv(9000) for _ in range(3)]
            assert datagrams == [data[:1000], data[1000:2000], data[2000:2500]], address
        assert [damaged_packets(host) for host in hosts] == [{}, {}]
        assert forwarder.counts["bad_offload"].tolist() == [0, 0]
        assert forwarder.counts["received"][0] > frames_handed_over(hosts[0])  # so some were cut
