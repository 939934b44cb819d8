"""Faults, one after another, under traffic between every two hosts.

    python -m tests.controlplane.unattended.soak FOLDER [--minutes 30] [--bmv2]

It prints its figures as JSON, and fails unless they are good. Without `--minutes` each fault comes
once. With `--bmv2` it must run in a network namespace of its own.
"""

import argparse
import itertools
import json
import select
import socket
import statistics
import struct
import subprocess
import threading
import time
from collections import defaultdict
from pathlib import Path

import networkx as nx
import numpy as np
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.switches import Operation
from qroute.model.addresses import GATEWAY_MAC, mac_text
from tests.controlplane.unattended.lab import BMV2, OURS, Lab

COSTS = {"ab": 1, "bd": 1, "ac": 3, "cd": 4}  # each pair has one cheapest path
GAP_S = 0.02  # between the packets of a flow
RECOVERY_S = 60
IN_FLIGHT_S = 0.5  # a switch that fails takes with it what was sent this long before
DETOUR_S = 3.0  # for the flows that only cross it to find their way round
MOST_GROWTH_MIB = 5.0  # from the second fifth of a run to the last
_TAIL = struct.Struct("!4sHI")  # of a frame: a mark, the flow, and the packet's number
_VOIP = 46 << 2


class Traffic(threading.Thread):
    """Packet n of every flow is sent at `sent_s[n]`."""

    def __init__(self, lab):
        super().__init__(daemon=True)
        self.flows = list(itertools.permutations(lab.names, 2))
        self.sent_s, self.arrivals = [], [bytearray() for _ in self.flows]  # how often each came
        self.newest = [-1] * len(self.flows)
        self._hosts, self._is_sending, self._is_receiving = lab.hosts, True, True
        self._heads = [self._head(lab, *flow) for flow in self.flows]
        for host in self._hosts.values():
            host.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)

    @staticmethod
    def _head(lab, src, dst):
        packet = IP(src=lab.ip_of(src), dst=lab.ip_of(dst), tos=_VOIP) / UDP(chksum=0)
        frame = Ether(src="02:00:00:00:01:00", dst=mac_text(GATEWAY_MAC)) / packet
        return bytes(frame / bytes(20 + _TAIL.size))[: -_TAIL.size]

    def run(self):
        sockets, due_s = {host.socket: name for name, host in self._hosts.items()}, 0.0
        while self._is_receiving:
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + GAP_S
                self._send_round()
            for sock in select.select(sockets, [], [], max(due_s - time.monotonic(), 0))[0]:
                mark, flow, number = _TAIL.unpack(sock.recv(2000)[-_TAIL.size :])
                if mark == b"soak" and self.flows[flow][1] == sockets[sock]:
                    self.arrivals[flow][number] += 1
                    self.newest[flow] = max(self.newest[flow], number)

    def _send_round(self):
        if self._is_sending:
            self.sent_s.append(time.monotonic())
            for flow, (src, _) in enumerate(self.flows):
                self.arrivals[flow].append(0)
                tail = _TAIL.pack(b"soak", flow, len(self.sent_s) - 1)
                self._hosts[src].send(self._heads[flow] + tail)

    def finish(self):
        self._is_sending = False
        time.sleep(1)
        self._is_receiving = False
        self.join()


class Soak:
    """The veteran controller, and the switches a and d, are never killed, so their memory tells."""

    def __init__(self, lab):
        self.lab, self.times_s, self.memory_mib = lab, defaultdict(list), defaultdict(list)
        self.outages = []  # the switch, the fault, its start, and when all was well again
        lab.start_switches()
        self.veteran = lab.control()
        lab.until(lambda: self.veteran.is_settled)
        self.junior = lab.control()
        lab.until(lambda: self.junior.stands_by)
        self.traffic = Traffic(lab)
        self.traffic.start()

    def cycle(self, number):
        names = self.lab.names
        self.freeze_controller()
        if self.veteran.is_active:
            self.freeze_controller()
        self.kill_controller()
        self.freeze_switch(names[(number + 1) % len(names)], for_s=20 if number % 5 == 4 else 0)
        self.restart_switch("cb"[number % 2 == 0])
        self.displace(names[number % len(names)])
        watched = {"controller": self.veteran, **{name: self.lab.switches[name] for name in "ad"}}
        for name, process in watched.items():
            self.memory_mib[name].append(process.memory_mib)

    def _wait(self, figure, condition):
        self.times_s[figure].append(self.lab.until(condition, RECOVERY_S))

    def _roles(self):
        pair = self.veteran, self.junior
        return pair if self.veteran.is_active else pair[::-1]

    def _is_well(self):
        active, other = self._roles()
        return active.is_settled and other.stands_by

    def _recover(self, figure):
        """One controller has all switches and links, the other none, and every flow arrives."""
        self._wait(figure, self._is_well)
        number = len(self.traffic.sent_s)
        self.lab.until(lambda: min(self.traffic.newest) >= number, RECOVERY_S)
        return self.traffic.sent_s[number]

    def freeze_controller(self):
        active, other = self._roles()
        active.freeze()
        self._wait("controller frozen: standby in charge", lambda: other.is_settled)
        active.thaw()
        self._wait("controller thawed: it stands by", lambda: active.stands_by)
        assert other.has_all

    def kill_controller(self):
        self.junior.kill()
        self._wait("controller killed: standby in charge", lambda: self.veteran.is_settled)
        self.junior.start()
        self._recover("controller restarted: it stands by")

    def displace(self, name):
        """The other client removes an entry that the traffic does not need, and adds one."""
        hosts, classifier = table("hosts"), table("classifier")
        before = [self.lab.rows(name, target) for target in (hosts, classifier)]
        with self.lab.client(name, primary=True) as (run, connection):
            self._wait(
                "displaced: both stand by", lambda: self.veteran.stands_by and self.junior.stands_by
            )
            stray = hosts.rows([connection.number], "decapsulate", address=7, port=3)
            run(connection.write(Operation.INSERT, hosts, stray))
            rules = run(connection.read(classifier))
            spare = rules[rules[:, classifier.column("dscp")] != _VOIP >> 2][:1]
            run(connection.write(Operation.DELETE, classifier, spare))
        self._recover("displacer gone: tables repaired")
        assert [self.lab.rows(name, target) for target in (hosts, classifier)] == before

    def freeze_switch(self, name, for_s):
        switch, (active, _), started_s = self.lab.switches[name], self._roles(), time.monotonic()
        switch.freeze()
        self._wait(
            "switch frozen: given up", lambda: active.having("switch_connected", 0) == {name}
        )
        time.sleep(for_s)
        switch.thaw()
        self.outages.append((name, "frozen", started_s, self._recover("switch thawed: in use")))

    def restart_switch(self, name):
        switch, (active, _), started_s = self.lab.switches[name], self._roles(), time.monotonic()
        switch.kill()
        self._wait(
            "switch killed: given up", lambda: active.having("switch_connected", 0) == {name}
        )
        switch.start()
        self.outages.append((name, "killed", started_s, self._recover("switch restarted: in use")))

    def count_packets(self):
        """A flow may lose packets while one of its ends is down, and as a switch on its way fails."""
        graph = nx.Graph((*ends, {"weight": cost}) for ends, cost in COSTS.items())
        sent_s, excused_losses, wrongly_lost = np.array(self.traffic.sent_s), 0, {}
        for flow, arrivals in zip(self.traffic.flows, self.traffic.arrivals, strict=True):
            lost = np.frombuffer(arrivals, np.uint8) == 0
            excused, path = np.zeros_like(lost), nx.dijkstra_path(graph, *flow)
            for name, fault, start_s, end_s in self.outages:
                if name in path:
                    end_s = end_s if name in flow else min(end_s, start_s + DETOUR_S)
                    during = (sent_s >= start_s - IN_FLIGHT_S) & (sent_s < end_s)
                    excused |= during
                if name in path[1:-1] and (lost & during).any():
                    figure = f"switch {fault}: last loss of a flow across it"
                    self.times_s[figure].append(sent_s[lost & during].max() - start_s)
            excused_losses += int((lost & excused).sum())
            if (lost & ~excused).any():
                times_s = sent_s[lost & ~excused] + time.time() - time.monotonic()
                wrongly_lost["".join(flow)] = [f"{time.ctime(s)} {s % 1:.2f}" for s in times_s[:20]]
        return {
            "sent": len(sent_s) * len(self.traffic.flows),
            "lost_at_a_failed_switch": excused_losses,
            "lost_elsewhere": wrongly_lost,
            "duplicated": sum(len(a) - a.count(0) - a.count(1) for a in self.traffic.arrivals),
        }


def growth_mib(readings):
    fifth = max(len(readings) // 5, 1)
    early = readings[fifth : 2 * fifth] or readings
    return statistics.median(readings[-fifth:]) - statistics.median(early)


def soak(folder, kind, minutes=0.0):
    with Lab(folder, kind, COSTS, wired=kind == BMV2) as lab:
        run, started_s = Soak(lab), time.monotonic()
        for cycles in itertools.count(1):
            run.cycle(cycles - 1)
            if time.monotonic() - started_s >= 60 * minutes:
                break
        run.traffic.finish()
        figures = {"minutes": (time.monotonic() - started_s) / 60, "cycles": cycles}
        figures |= run.count_packets()
        figures["seconds"] = {
            name: {"times": len(s), "median": statistics.median(s), "most": max(s)}
            for name, s in run.times_s.items()
        }
        figures["memory_mib"] = {
            name: {"first": mib[0], "last": mib[-1], "growth": growth_mib(mib)}
            for name, mib in run.memory_mib.items()
        }
        print(json.dumps(figures, indent=1), flush=True)
        (folder / "memory.json").write_text(json.dumps(run.memory_mib))
        assert not figures["lost_elsewhere"], lab.logs()
        assert not figures["duplicated"]
        assert max(map(growth_mib, run.memory_mib.values())) < MOST_GROWTH_MIB
        assert not any(controller.said("Traceback") for controller in lab.controllers)
        return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the logs")
    parser.add_argument("--minutes", type=float, default=0.0)
    parser.add_argument("--bmv2", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(exist_ok=True)
    if given.bmv2:
        if subprocess.check_output(["ip", "link", "show", "up"]):
            parser.error("--bmv2 adds interfaces; run it under `unshare --net --map-root-user`")
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    soak(given.folder.absolute(), BMV2 if given.bmv2 else OURS, given.minutes)
