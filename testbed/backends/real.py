"""What `bmv2` and `embedded` share: Mininet in the run's own namespaces, on the real clock."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import importlib
import os
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from qroute.controlplane.p4runtime.switches import Work
from qroute.model.hosts import Attachment, HostSetup
from qroute.p4src.program import Program
from qroute.support import progress
from qroute.support.errors import MachineError, QrouteError
from qroute.support.machine import allow_open_files
from qroute.support.shared_memory import SharedMemory
from qroute.testbed import timekeeping
from qroute.testbed.backends.base import SPARE_FILES, Backend
from qroute.testbed.backends.pausing import Pauses, RunLoop
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.captures import CaptureError
from qroute.testbed.links.clock import FOREVER
from qroute.testbed.netns.blueprint import Blueprint, Machine, device_id, socket_address
from qroute.testbed.netns.launch import Namespaces
from qroute.testbed.netns.listener import DeathError
from qroute.testbed.netns.shared import Shared
from qroute.traffic.lag import SlowWork

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches
    from qroute.controlplane.p4runtime.connection import Endpoint
    from qroute.testbed.netns.emulator import Emulator
    from qroute.testbed.netns.init import Init
    from qroute.testbed.tcp.connections import Connections

T = TypeVar("T")
_COMPUTE_S = 0.01  # the run clock allows for planning, besides its time on the cores
_LOOK_S = 0.0002
_TO_END_S = 5
STOPPED_S = 30  # for which the emulator may stay stopped


class RealBackend(Backend):
    """The controller's event loop runs in a thread of the user's process.

    The emulator sends the flows, runs the links and keeps the run clock.
    """

    is_real = True
    emulator_module = "qroute.testbed.netns.emulator"

    def __init__(self, layout: Layout, dataplane: Dataplane) -> None:
        super().__init__(layout, dataplane)
        open_files = self._open_files()
        allow_open_files(open_files, f"this network on the {self.name} backend")
        self.on_command: Callable[[list[str]], str] = lambda words: ""  # typed at the prompt
        self._failed = threading.Event()
        self._resources = contextlib.ExitStack()
        memory = SharedMemory()
        self._resources.callback(os.close, memory.fd)
        self._shared = shared = Shared(memory, len(layout.network.routers), layout.slow)
        self.traffic, self.trails, self._clock = shared.traffic, shared.trails, shared.clock
        self._pauses = Pauses(self._clock)
        self._resources.callback(self._pauses.close)
        self._loop = RunLoop(self._clock)
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self._resources.callback(self._end_loop, thread)

        self._netns = Namespaces(self, memory.fd, layout.terminal, layout.logs, open_files)
        self._resources.callback(self._netns.close)
        self.folder = self._netns.folder
        self._mininet: Init = self._netns.mininet.proxy(self._result)
        self._emulator: Emulator = self._netns.emulator.proxy(self._result)
        self.links = self._emulator.links  # interfaces stay up, even where a link is cut
        self._tell_mininet: Init = self._netns.mininet.notifier()
        self._tell_mininet.watch_emulator(STOPPED_S)
        self._is_capturing = False
        self._begin_building(self._blueprint())

    def _end_loop(self, thread: threading.Thread) -> None:
        """A user's controller may have blocked it for good."""
        self._loop.call_soon_threadsafe(self._loop.stop)
        thread.join(_TO_END_S)
        if not thread.is_alive():
            self._loop.close()

    def _open_files(self) -> int:
        """The most that one process of the run holds: sockets, terminals and captures."""
        captures = self.layout.network.link_count * bool(self.layout.captures)
        return SPARE_FILES + 2 * len(self.layout.hosts) + self._files_for_switches() + captures

    @abstractmethod
    def _files_for_switches(self) -> int: ...

    def _blueprint(self) -> Blueprint:
        """Mininet's part. Here that is only the hosts."""
        dataplane = self.dataplane
        return Blueprint(
            folder=str(self.folder),
            bmv2=False,
            routers=self.layout.network.routers,
            hosts=list(map(_machine, self.layout.hosts, dataplane.hosts)),
            cables=[],
            cpu_port=dataplane.cpu_port,
            open_to_controllers=dataplane.open_to_controllers,
            report_port=None,
        )

    def _begin_building(self, blueprint: Blueprint) -> None:
        """Both processes work while the caller does, such as on its routes."""
        mininet: Init = self._netns.mininet.proxy()
        emulator: Emulator = self._netns.emulator.proxy()
        layout = dataclasses.replace(self.layout, flows=(), controller=None)  # they stay here
        waiters = concurrent.futures.ThreadPoolExecutor(2)
        self._built = waiters.submit(mininet.build, blueprint)
        self._prepared = waiters.submit(emulator.prepare, blueprint, layout, self.dataplane)
        waiters.shutdown(wait=False)

    def start(self) -> None:
        """Wait for Mininet and the emulator, join them, and start the clock."""
        importlib.import_module("qroute.controlplane.p4runtime.client")  # while the others are busy
        self._result(self._prepared)
        self._emulator.start(*self._result(self._built))
        self._is_capturing = bool(self.layout.captures)

    def close(self) -> None:
        """End the namespaces, and the event loop's thread.

        Raises `CaptureError` for a capture that was cut short, if no other call has.
        """
        if self._is_capturing and not self.fault:
            emulator: Emulator = self._netns.emulator.proxy()  # whose calls raise no earlier fault
            with contextlib.suppress(QrouteError):
                emulator.pass_notes_on()
        self.fail(MachineError("the network has stopped"))  # and so has its clock
        self._resources.close()
        self._save_messages()
        if isinstance(self.fault, CaptureError) and not self._has_raised:
            raise self.fault

    def switches(self, program: Program | None = None) -> "RemoteSwitches":
        """A P4Runtime client for the scheme's program, or for another."""
        from qroute.controlplane.p4runtime.client import RemoteSwitches

        endpoints = list(map(self._endpoint, range(len(self.layout.network.routers))))
        return RemoteSwitches(
            program or self.dataplane.program,
            endpoints,
            allow=self._loop.allow,
            other_programs=self.dataplane.other_programs,
        )

    def _endpoint(self, router: int) -> "Endpoint":
        from qroute.controlplane.p4runtime.connection import Endpoint

        name = self.layout.network.routers[router]
        device = device_id(router, self.dataplane.open_to_controllers)
        return Endpoint(name, socket_address(self.folder, router), device)

    def fail(self, error: BaseException) -> None:
        """A process's death replaces any earlier fault, since it explains that."""
        if isinstance(error, DeathError) and not isinstance(self.fault, DeathError):
            self.fault = error  # it explains whatever else went wrong
        super().fail(error)
        self._failed.set()

    def check(self) -> None:
        """Before it raises a fault, it waits a moment for word of a death."""
        if self.fault and not isinstance(self.fault, DeathError):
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

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return self._result(asyncio.run_coroutine_threadsafe(work, self._loop))

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        """The clock runs until the work is done."""

        async def with_the_clock_running() -> T:
            run_until(FOREVER)
            try:
                return await work
            finally:
                run_until(self.now_ns())

        with self._pauses.paused() as run_until:
            return self._on_loop(with_the_clock_running())

    def shut_down(self, work: Coroutine[Any, Any, None]) -> None:
        """Cancel every other task first, and wait at most five seconds."""

        async def last() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await work
            await asyncio.gather(*others, return_exceptions=True)

        concurrent.futures.wait([asyncio.run_coroutine_threadsafe(last(), self._loop)], _TO_END_S)

    async def compute(self, function: Callable[..., T], *arguments: Any) -> T:
        """In a thread. The run clock counts its time on the cores, but no stall."""
        end = self._loop.allow(_COMPUTE_S, Work.ROUTING, computes=True)
        try:
            return await asyncio.to_thread(function, *arguments)
        finally:
            end()

    def call_at(self, time_ns: int, callback: Callable[[], None]) -> None:
        """Any thread may ask."""
        self._loop.call_soon_threadsafe(self._loop.call_at, time_ns / 1e9, callback)

    def mininet(self) -> "Init":
        """Its calls wait for their answers, but no longer than the network lives."""
        return self._mininet

    def tcp(self) -> "Connections":
        """In the emulator."""
        return self._emulator.connections

    def interrupt(self) -> None:
        """Pass Ctrl-C on to Mininet's prompt."""
        self._tell_mininet.interrupt()

    def compiling(self, what: str) -> None:
        """The emulator has begun to compile kernels."""
        progress.compiling(what)

    def paused(self) -> contextlib.AbstractContextManager[object]:
        """Hold the run clock for this thread."""
        return self._pauses.paused()

    def now_ns(self) -> int:
        """As the emulator last set it."""
        return self._clock.now_ns

    def sleep_until(self, time_ns: int) -> None:
        """Move this thread's hold to a time, and sleep until the clock is there."""
        with self._pauses.paused() as run_until:
            run_until(max(time_ns, self.now_ns()))
            while self.now_ns() < time_ns and not self.fault:
                wall_s = self._clock.wall_s_until(time_ns)
                self._failed.wait(max(wall_s, _LOOK_S) if wall_s > -5 * _LOOK_S else 5 * _LOOK_S)
        self.check()

    def set_carrier(self, links: Sequence[int], carrier: bool) -> None:
        """The controller hears of it at once."""

        async def report() -> None:
            self.on_carrier(links, carrier)

        self._on_loop(report())

    def tap_hosts(self, is_tapped: bool) -> None:
        """The emulator reads the hosts' interfaces."""
        self._mininet.silence_hosts(is_tapped)
        self._emulator.tap_hosts(is_tapped)

    def send_frame(self, host: int, frame: bytes) -> None:
        """Through the host's own interface."""
        self._emulator.send_frame(host, frame)

    def flows_in_flight(self) -> set[int]:
        """From the emulator."""
        return self._emulator.flows_in_flight()

    def catch_up(self) -> None:
        """What the other processes have to say comes before their answer."""
        self._emulator.pass_notes_on()
        self.check()

    def lag_meter(self) -> Callable[[], timekeeping.Lag]:
        """From the run clock, and the switches' time on the cores."""
        routers = self.layout.network.routers
        return timekeeping.LagMeter(self._clock, self._shared.switch_cpu_ns, routers).read

    def slow_work(self) -> SlowWork:
        """From the event loop's record of its jobs."""
        return self._loop.slow_work()


def _machine(host: Attachment, setup: HostSetup) -> Machine:
    routes = [(str(prefix), str(gateway) if gateway else None) for prefix, gateway in setup.routes]
    neighbours = [(str(address), mac) for address, mac in setup.neighbours]
    place, addresses = (host.name, host.router, host.port), (str(host.ip), host.mac)
    return Machine(*place, *addresses, setup.prefix_length, routes, neighbours, wired=False)
