"""The `bmv2` and `embedded` backends: Mininet in the run's own namespaces, on the real clock."""

import asyncio
import concurrent.futures
import contextlib
import importlib
import os
import threading
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane import progress
from qroute.controlplane.errors import MachineError, SwitchError
from qroute.controlplane.hosts import Attachment
from qroute.controlplane.network import BANDWIDTH
from qroute.controlplane.runtime.switches import Switches
from qroute.p4src.program import Program, qroute_program
from qroute.testbed.backends.base import Backend, Layout
from qroute.testbed.world.blueprint import Blueprint, Cable, Machine, device_id, socket_address
from qroute.testbed.world.launch import World
from qroute.traffic.crowding import Crowding
from qroute.traffic.lag import Stalls, Watchers, read_log
from qroute.traffic.realtime import SocketDriver
from qroute.traffic.sockets import dropped, timestamped

T = TypeVar("T")
_CONTROLLER_NICENESS = 5


class RealBackend(Backend):
    """The controller's event loop and the traffic run in threads of the user's process."""

    def __init__(self, layout: Layout, name: str) -> None:
        super().__init__(layout)
        self.name = name
        self.on_command: Callable[[list[str]], str] = lambda words: ""
        self._epoch_ns = time.time_ns()
        self._failed = threading.Event()
        self._resources = contextlib.ExitStack()
        self._loop = asyncio.new_event_loop()
        self._resources.callback(self._loop.close)
        thread = threading.Thread(target=self._run_controller, daemon=True)
        thread.start()
        self._resources.callback(thread.join)
        self._resources.callback(self._loop.call_soon_threadsafe, self._loop.stop)

        self._world = World(_Listener(self), self.fail, layout.terminal, layout.logs)
        self._resources.callback(self._world.close)
        self.folder = self._world.folder
        self._blueprint = _blueprint(layout, name == "bmv2", str(self.folder))
        self._building = [
            self._world.mininet.submit("build", self._blueprint),
            self._world.engine.submit("prepare", self._blueprint, layout.network, layout.hosts),
        ]

    def _run_controller(self) -> None:
        """Where cores are short, packets go first. Threads that this one starts inherit that."""
        os.nice(_CONTROLLER_NICENESS)  # on Linux, of this thread alone
        self._loop.run_forever()

    def start(self) -> None:
        layout = self.layout
        for slow in ("qroute.controlplane.runtime.client", "qroute.traffic.layers"):
            importlib.import_module(slow)  # now, while the other processes are busy
        for job in self._building:
            self._result(job)
        ready = self._world.engine.submit("start", layout, self._epoch_ns)
        self._senders, self._receivers = [], []
        for host in layout.hosts:
            self.world("send_sockets", host.number)
            sender, receiver = map(self._resources.enter_context, self._world.receive_sockets())
            self._senders.append(timestamped(sender))
            self._receivers.append(timestamped(receiver))
        self._driver = SocketDriver(self.traffic.table, self._receivers, self._epoch_ns)
        self._resources.callback(self._driver.stop)
        self._watchers = Watchers(self._epoch_ns)
        self._resources.callback(self._watchers.stop)
        self._crowding = Crowding(self._epoch_ns)
        self._resources.callback(self._crowding.stop)
        self._result(ready)

    def close(self) -> None:
        self._resources.close()

    def switches(self, program: Program | None = None) -> Switches:
        from qroute.controlplane.runtime.client import RemoteSwitches
        from qroute.controlplane.runtime.connection import Endpoint

        endpoints = [
            Endpoint(name, socket_address(self.folder, i), device_id(i))
            for i, name in enumerate(self.layout.network.routers)
        ]
        return RemoteSwitches(program or qroute_program(), endpoints)

    def fail(self, error: BaseException) -> None:
        if isinstance(error, _DeathError) and not isinstance(self.fault, _DeathError):
            self.fault = error  # it explains whatever else went wrong
        super().fail(error)
        self._failed.set()

    def check(self) -> None:
        if self.fault and not isinstance(self.fault, _DeathError):
            time.sleep(0.3)  # a broken connection is often noticed before the death behind it
        super().check()

    def _result(self, job: concurrent.futures.Future[T]) -> T:
        """Wait for a job, but no longer than the network lives."""
        while not concurrent.futures.wait([job], 0.05).done:
            self.check()
        if isinstance(job.exception(), MachineError):
            self._failed.wait(0.3)
            self.check()
        return job.result()

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        return self._result(asyncio.run_coroutine_threadsafe(work, self._loop))

    def shut_down(self, work: Coroutine[Any, Any, None]) -> None:
        async def last() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await work
            await asyncio.gather(*others, return_exceptions=True)

        concurrent.futures.wait([asyncio.run_coroutine_threadsafe(last(), self._loop)], 5)

    async def compute(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.to_thread(function, *arguments)

    def world(self, method: str, *arguments: Any) -> Any:
        return self._result(self._world.mininet.submit(method, *arguments))

    def interrupt(self) -> None:
        """Pass Ctrl-C on to Mininet's prompt."""
        self._world.mininet.notify("interrupt")

    def _engine(self, method: str, *arguments: Any) -> Any:
        return self._result(self._world.engine.submit(method, *arguments))

    def now_ns(self) -> int:
        return time.time_ns() - self._epoch_ns

    def sleep_until(self, time_ns: int) -> None:
        self._failed.wait(max(time_ns - self.now_ns(), 0) / 1e9)
        self.check()

    def set_links(self, links: Sequence[int], *, passing: bool, carrier: bool) -> None:
        arcs = np.flatnonzero(self.layout.network.arcs_of(links))
        if passing:
            self._engine("cut", arcs, False)
        if self.name == "bmv2":
            self.world("set_carrier", list(links), carrier)
        if not passing:
            self._engine("cut", arcs, True)
        if self.name == "embedded":
            for link in links:
                self.report_carrier(link, carrier)

    def restart(self, router: int) -> None:
        (self.world if self.name == "bmv2" else self._engine)("restart", router)

    def report_carrier(self, link: int, up: bool) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(lambda: self.on_carrier(link, up))

    def _shape(self, arcs: NDArray, values: NDArray) -> None:
        self._engine("shape", arcs, values)

    def flow_ends(self, src: Attachment, dst: Attachment) -> tuple[int, int]:
        return self._senders[src.number].fileno(), self._receivers[dst.number].fileno()

    def stalls(self) -> Stalls:
        logs = [*self._watchers.logs(), read_log(self._driver.lag), self._engine("stalls")]
        crowded = self._crowding.spans()
        return Stalls(logs, Stalls([crowded]) if len(crowded) else None)

    def overruns(self) -> int:
        return sum(map(dropped, self._receivers)) + int(self._engine("overruns"))


class _DeathError(SwitchError):
    """A process of the network has ended."""


class _Listener:
    """What the processes in the namespaces may call."""

    def __init__(self, backend: RealBackend) -> None:
        self._backend = backend

    def died(self, who: str, status: int, log: str) -> None:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        self._backend.fail(_DeathError(f"{who} {how}. Its log:\n{log or '(empty)'}"))

    def carrier(self, link: int, up: bool) -> None:
        self._backend.report_carrier(link, up)

    def compiling(self, what: str) -> None:
        progress.compiling(what)

    def command(self, words: list[str]) -> str:
        return self._backend.on_command(words)


def _blueprint(layout: Layout, bmv2: bool, folder: str) -> Blueprint:
    network, cables = layout.network, []
    ideal = ~network.values[:, :BANDWIDTH].any(axis=1) & np.isinf(network.values[:, BANDWIDTH])
    for link in range(network.link_count if bmv2 else 0):
        arcs = np.flatnonzero(network.link == link)
        bare = link in layout.steady_links and len(arcs) == 2 and ideal[arcs].all()
        a, b = int(network.src[arcs[0]]), int(network.dst[arcs[0]])
        a_port, b_port = int(network.port[arcs[0]]), int(network.peer_port[arcs[0]])
        cables.append(Cable(link, a, a_port, b, b_port, wired=bool(layout.captures) or not bare))
    machines = [Machine(h.name, h.router, h.port, str(h.ip), h.mac) for h in layout.hosts]
    return Blueprint(folder, bmv2, network.routers, machines, cables)
