"""Packets a second through one switch between veth pairs: qroute_switch_grpc against BMv2.

Both run the example `ecmp` with the same arguments and entries, in turn, in new namespaces. The
figure is the most that arrives in a second, of several offered rates.
"""

import json
import os
import queue
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import grpc
import numpy as np
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from benchmarks.measure import Row, require, spread
from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import config_of
from qroute.controlplane.p4runtime.protos import p4r, p4r_grpc
from qroute.p4src import examples
from qroute.p4src.loading import load_program
from qroute.testbed.netns import linux
from qroute.testbed.netns.isolation import search_path, unshare_command

TRIALS = 5
SWITCHES = {"bmv2": ["simple_switch_grpc"], "ours": [sys.executable, "-m", "qroute.cli.switch"]}
ARGUMENTS = "--no-p4 -L off -i 1@port1 -i 2@port2 -- --grpc-server-addr unix-abstract:switch"
OFFERS_PPS = np.geomspace(20e3, 800e3, 15)
# One call sends a burst, which the kernel cuts into frames of 60 bytes before they leave the host.
# A call for each frame would cost the sender more than the switch takes, and measure the sender.
BURST, PAYLOAD_BYTES = 64, 18
_ETHER = Ether(src="02:00:00:00:00:02", dst="02:00:00:00:00:01")
_UDP_SEGMENTS = struct.pack("=BBHHHH", 1, 5, 42, PAYLOAD_BYTES, 34, 6)  # a `virtio_net_hdr`
_PACKET = IP(src="10.0.1.1", dst="10.0.2.1") / UDP() / bytes(BURST * PAYLOAD_BYTES)
MESSAGE = _UDP_SEGMENTS + bytes(_ETHER / _PACKET)
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15


def program_the_switch(channel: grpc.Channel) -> None:
    stub, requests = p4r_grpc.P4RuntimeStub(channel), queue.Queue()
    primary = {"device_id": 0, "election_id": p4r.Uint128(low=1)}
    requests.put(p4r.StreamMessageRequest(arbitration=primary))
    stream = stub.StreamChannel(iter(requests.get, None), wait_for_ready=True, timeout=300)
    next(stream)
    program = load_program(Path(examples.__file__).with_name("compiled") / "ecmp.json")
    load = {"action": "VERIFY_AND_COMMIT", "config": config_of(program)}
    stub.SetForwardingPipelineConfig(p4r.SetForwardingPipelineConfigRequest(**primary, **load))
    write, routes = p4r.WriteRequest(**primary), program.schema.tables["Route.routes"]
    match = {"hdr_ipv4_dst": 0x0A000201, "hdr_ipv4_dst_length": 32}
    [row] = routes.rows([0], "Route.to_host", port=2, mac=0x020000000002, **match).tolist()
    codec.encode(routes, row, write.updates.add(type="INSERT").entity.table_entry)
    stub.Write(write)
    requests.put(None)


def arrived() -> int:
    return int(Path("/sys/class/net/host2/statistics/rx_packets").read_text())


def delivered_pps(sender: socket.socket, offered_pps: float) -> float:
    before, started_s, sent = arrived(), time.perf_counter(), 0
    while (elapsed_s := time.perf_counter() - started_s) < 1:
        if sent > offered_pps * elapsed_s:
            time.sleep(2e-4)
        else:
            sender.send(MESSAGE)
            sent += BURST
    rate = (arrived() - before) / elapsed_s
    time.sleep(0.2)  # for its queues to drain
    return rate


def best_pps(command: list[str], sender: socket.socket) -> float:
    switch = subprocess.Popen([*command, *ARGUMENTS.split()], stdout=subprocess.DEVNULL)
    try:
        with grpc.insecure_channel("unix-abstract:switch") as channel:
            program_the_switch(channel)
        return max(delivered_pps(sender, offered) for offered in OFFERS_PPS)
    finally:
        switch.kill()
        switch.wait()


def measure() -> dict[str, list[float]]:
    linux.mount_sysfs()
    linux.turn_off_ipv6()
    for n in (1, 2):
        subprocess.check_call(f"ip link add host{n} type veth peer port{n}".split())
        for interface in (f"host{n}", f"port{n}"):
            linux.turn_off_offloads(interface)
            linux.set_up(interface, True)
    sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sender.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    sender.bind(("host1", 0))
    trials = [[best_pps(command, sender) for command in SWITCHES.values()] for _ in range(TRIALS)]
    return dict(zip(SWITCHES, np.transpose(trials).tolist(), strict=True))


def run() -> Iterator[Row]:
    require("bmv2")
    command = [*unshare_command(), sys.executable, "-m", __spec__.name]
    rates = json.loads(subprocess.check_output(command, env=os.environ | {"PATH": search_path()}))
    faster = np.array(rates["ours"]) / rates["bmv2"]
    yield {f"{name}_pps": spread(pps) for name, pps in rates.items()} | {"faster": spread(faster)}


if __name__ == "__main__":
    print(json.dumps(measure()))
