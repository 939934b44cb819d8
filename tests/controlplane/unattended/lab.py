"""Real switches and real controllers on one machine, for tests to kill and to freeze."""

import asyncio
import atexit
import contextlib
import functools
import http.client
import json
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from qroute.controlplane.p4runtime.connection import Connection, Endpoint
from qroute.controlplane.p4runtime.election import outbidding
from tests.helpers import INTERRUPTIBLE, bmv2_takes, free_port

OURS, BMV2 = "qroute_switch_grpc", "simple_switch_grpc"
HOST_PORT, HOST_VNI = 9, 99
PATIENCE_S = 400  # a first start compiles


@functools.cache
def program(kind):
    """The words that start a switch, or None if there is no such program."""
    if kind == OURS:
        return [sys.executable, "-P", "-m", "qroute.cli.switch"]
    return shutil.which(BMV2) and [BMV2]


@functools.cache
def _loop():
    """It stays open, since gRPC reports to a channel's loop even after the channel is closed."""
    loop = asyncio.new_event_loop()
    atexit.register(loop.close)
    return loop


def wait_until(condition, within_s=PATIENCE_S, explain=str):
    """Returns how long it took."""
    started_s = time.monotonic()
    while not condition():
        assert time.monotonic() - started_s < within_s, explain()
        time.sleep(0.05)
    return time.monotonic() - started_s


class Process:
    """A program that can be started again. Its output goes to a file."""

    def __init__(self, words, log):
        self.words, self.log, self._popen = list(map(str, words)), log, None

    def start(self):
        with self.log.open("a") as log:
            self._popen = subprocess.Popen(self.words, stdout=log, stderr=log, cwd=self.log.parent)
        return self

    def kill(self):
        if self._popen:
            self._popen.kill()
            self._popen.wait()

    def freeze(self):
        self._popen.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._popen.send_signal(signal.SIGCONT)

    def interrupt(self):
        self._popen.send_signal(signal.SIGINT)
        return self._popen.wait(PATIENCE_S)

    @property
    def runs(self):
        return self._popen is not None and self._popen.poll() is None

    @property
    def memory_mib(self):
        status = Path(f"/proc/{self._popen.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) / 1024

    def said(self, pattern):
        return re.findall(pattern, self.log.read_text())


class Control(Process):
    """`qroute control`, which is watched through its metrics."""

    def __init__(self, words, log):
        self._port = free_port()
        super().__init__([*INTERRUPTIBLE, "control", *words, "--metrics", self._port], log)

    def metrics(self):
        """By name, and then by the values of the labels, in the order of their names."""
        found = {}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self._port, 30)) as client:
            try:
                client.request("GET", "/metrics")
            except ConnectionRefusedError:
                assert self.runs, self.log.read_text()
                return found
            text = client.getresponse().read().decode()
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                labels = tuple(value for _, value in sorted(sample.labels.items()))
                found.setdefault(sample.name.removeprefix("qroute_"), {})[labels] = sample.value
        return found

    def having(self, name, value):
        """The first labels of the series that have a value."""
        return {key[0] for key, has in self.metrics().get(name, {}).items() if has == value}

    @property
    def is_active(self):
        return self.metrics().get("controller_active") == {(): 1}

    @property
    def stands_by(self):
        """With every switch in sight, and primary at none."""
        return _all_are(self.metrics(), controller_active=0, switch_connected=1, switch_primary=0)

    @property
    def has_all(self):
        return _all_are(self.metrics(), controller_active=1, switch_primary=1)

    @property
    def is_settled(self):
        wanted = {"controller_active": 1, "switch_primary": 1, "link_up": 1, "link_avoided": 0}
        return _all_are(self.metrics(), **wanted)


def _all_are(metrics, **wanted):
    return all(set(metrics.get(name, {}).values()) == {value} for name, value in wanted.items())


class Lab(contextlib.ExitStack):
    """An overlay with these links and their costs, and a host at each router. Nothing runs yet.

    Our switches are joined by VXLAN. BMv2's are joined by veth pairs if `wired`, which needs a
    network namespace of the caller's own; otherwise they have no ports.
    """

    def __init__(self, folder, kind, costs, *, wired=False, controller=None):
        super().__init__()
        self.folder, self.kind, self.costs, self._wired = folder, kind, costs, wired
        self.names = sorted({name for ends in costs for name in ends})
        self.controllers, self.hosts = [], {}
        self.endpoints = {
            name: Endpoint(name, f"127.0.0.1:{free_port()}", device)
            for device, name in enumerate(self.names, 1)
        }
        self._tunnel_ends = {
            name: (ip := f"127.0.0.{10 + i}", free_port(socket.SOCK_DGRAM, ip))
            for i, name in enumerate(self.names)
        }
        for a, b in costs if wired else ():
            _add_veth(a + b, b + a)
        self.switches = {name: self._switch(name) for name in self.names}
        self.map = folder / "overlay.yaml"
        topology = [{"src": a, "dst": b, "cost": cost} for (a, b), cost in costs.items()]
        switches = {name: self._entry(name) for name in self.names}
        overlay = {"topology": topology, "controller": controller or {}, "switches": switches}
        self.map.write_text(json.dumps(overlay))

    def ip_of(self, name):
        return f"10.0.{self.names.index(name) + 1}.1"

    def _ports(self, name):
        others = [b if a == name else a for a, b in self.costs if name in (a, b)]
        return {other: port for port, other in enumerate(others, 1)}

    def _entry(self, name):
        host = {"port": HOST_PORT, "ip": self.ip_of(name), "mac": f"02:00:00:00:01:0{name}"}
        endpoint = self.endpoints[name]
        return {
            "address": endpoint.address,
            "device_id": endpoint.device_id,
            "ports": self._ports(name),
            "hosts": {f"h{name}": host},
        }

    def _switch(self, name):
        endpoint = self.endpoints[name]
        words = [*program(self.kind), "--no-p4", "--device-id", endpoint.device_id]
        if self.kind == OURS:
            words += self._tunnels(name)
        elif self._wired:
            words += self._interfaces(name)
        if self.kind == BMV2 and bmv2_takes("--thrift-port"):
            words += ["--thrift-port", free_port()]
        words += ["--", "--grpc-server-addr", endpoint.address, "--cpu-port", 510]
        switch = Process(words, self.folder / f"{name}.log")
        self.callback(switch.kill)
        return switch

    def _tunnels(self, name):
        host = self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        host.bind(("127.0.0.1", 0))
        self.hosts[name] = _VxlanHost(host, self._tunnel_ends[name])
        words = ["--vxlan-addr", "{}:{}".format(*self._tunnel_ends[name])]
        for other, port in self._ports(name).items():
            words += ["--vxlan", "{}@{}:{},vni=1".format(port, *self._tunnel_ends[other])]
        return [*words, "--vxlan", f"{HOST_PORT}@127.0.0.1:{host.getsockname()[1]},vni={HOST_VNI}"]

    def _interfaces(self, name):
        _add_veth(f"{name}h", f"h{name}")
        host = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
        self.enter_context(host).bind((f"h{name}", 0x0800))
        self.hosts[name] = _WiredHost(host)
        ports = self._ports(name) | {"h": HOST_PORT}
        return [word for other, port in ports.items() for word in ("-i", f"{port}@{name}{other}")]

    def start_switches(self, names=None):
        for name in names or self.names:
            self.switches[name].start()

    def await_switches(self, names=None):
        for name in names or self.names:
            with self.client(name):
                pass

    def control(self, *options):
        controller = Control([self.map, *options], self.folder / f"{len(self.controllers)}.log")
        self.controllers.append(controller)
        self.callback(controller.kill)
        return controller.start()

    def logs(self):
        every = [*self.controllers, *self.switches.values()]
        return "\n".join(
            f"{p.log.name}:\n{p.log.read_text()[-3000:]}" for p in every if p.log.exists()
        )

    def until(self, condition, within_s=PATIENCE_S):
        return wait_until(condition, within_s, self.logs)

    @contextlib.contextmanager
    def client(self, name, *, primary=False):
        """Another client of a switch: a function that runs its coroutines, and its connection."""

        async def connect():
            connection = Connection(self.endpoints[name], self.names.index(name))
            await connection.reach(PATIENCE_S)
            if primary:
                highest = (await connection.look()).highest
                connection.hang_up()
                await connection.arbitrate(max(2**64, outbidding(highest, 0)))
            return connection

        run = _loop().run_until_complete
        connection = run(connect())
        try:
            yield run, connection
        finally:
            run(connection.close())

    def rows(self, name, table):
        with self.client(name) as (run, connection):
            return sorted(run(connection.read(table)).tolist())


def _add_veth(one, other):
    subprocess.run(["ip", "link", "add", one, "type", "veth", "peer", "name", other], check=True)
    for end in (one, other):
        subprocess.run(["ip", "link", "set", end, "up"], check=True)


class _WiredHost:
    def __init__(self, sock):
        self.socket = sock

    def send(self, frame):
        self.socket.send(frame)


class _VxlanHost:
    def __init__(self, sock, router):
        self.socket, self._router = sock, router

    def send(self, frame):
        self.socket.sendto(b"\x08\0\0\0" + (HOST_VNI << 8).to_bytes(4) + frame, self._router)
