"""The emulator: the process in a run's namespaces that sends the flows, runs the links and keeps
the run clock. On `embedded` it runs all routers too."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import os
import select
import socket
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from qroute.model.addresses import FLOW_PORT
from qroute.support import progress
from qroute.support.errors import QrouteError, SwitchError
from qroute.support.native import new_mutex
from qroute.support.shared_memory import SharedMemory
from qroute.testbed import wiring
from qroute.testbed.engine.datapaths import SPARE_WORDS
from qroute.testbed.engine.notes import Note
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links import fabric as channels
from qroute.testbed.links import realtime
from qroute.testbed.links.awaited import CONTROLLER, new_awaited, set_lead
from qroute.testbed.links.captures import Captures
from qroute.testbed.links.classify import NO_FLOW, flows_in_flight
from qroute.testbed.links.drops import READING_GAP_S, SwitchDrops
from qroute.testbed.links.operations import Links
from qroute.testbed.links.realtime import FROM_CONTROLLER, RECEIVER, TAP, WIRE, Inlet
from qroute.testbed.links.trails import steps_of
from qroute.testbed.netns import blueprint as names
from qroute.testbed.netns import linux
from qroute.testbed.netns.blueprint import Blueprint
from qroute.testbed.netns.channel import Channel, Proxy
from qroute.testbed.netns.listener import DropReader, Listener
from qroute.testbed.netns.shared import Shared
from qroute.testbed.tcp.connections import Connections
from qroute.traffic.sockets import packet_socket, sharpen_timers, take_frames_from, timestamped

T = TypeVar("T")
Inlets = dict[socket.socket, Inlet]
_NOTES_GAP_S = 0.05
_SWITCH_PATIENCE_S = 0.05


class Emulator:
    """Its public methods are called through the channel. A subclass brings the switches."""

    def __init__(self, loop: asyncio.AbstractEventLoop, channel_fd: int, memory_fd: int) -> None:
        self.channel = Channel(channel_fd, self, lambda: os._exit(0))
        self.user: Listener = self.channel.notifier()
        self._drop_reader: DropReader = self.channel.proxy()
        self._loop, self._memory = loop, SharedMemory(memory_fd)
        self._mutex = new_mutex()
        self._epoll = select.epoll()
        self._take_notes: Callable[[], list[Note]] = list  # of the programs that run here
        self._senders: list[socket.socket] = []  # by host
        self._errands: deque[Callable[[], None]] = deque()
        self._passing_notes = threading.Lock()
        self._servers: dict[int, Any] = {}

    def prepare(self, blueprint: Blueprint, layout: Layout, dataplane: Dataplane) -> None:
        """What can be done before the interfaces exist, such as loading the kernels."""
        self._blueprint, self._layout, self._dataplane = blueprint, layout, dataplane
        self._network, self._hosts = layout.network, layout.hosts
        self._shared = shared = Shared(self._memory, len(blueprint.routers), layout.slow)
        self._awaited = new_awaited(shared.switch_cpu_ns)
        no_sinks = np.full(wiring.link_channels(self._network, self._hosts), -1)
        fabric = wiring.wires_only(layout, dataplane, no_sinks, shared.trails)
        sockets = realtime.new_sockets(self._epoll, {}, [], 0)
        realtime.serve(fabric, shared.traffic.table, sockets, self._awaited, shared.clock, 0, 0)
        self._services = self._on_loop(self._make_services())
        linux.set_up("lo", True)  # Mininet's process may not have come so far
        for router in range(len(self._services)):
            self._on_loop(self._listen(router))

    async def _make_services(self) -> list[Any]:
        raise NotImplementedError  # each router's P4Runtime service, if this process has them

    def _connect(self) -> tuple[channels.Fabric, Inlets]:
        raise NotImplementedError  # the fabric, and the sockets that feed it

    def _describe_ends(self) -> None:
        raise NotImplementedError  # tell `_sockets` which switch lies beyond each

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _listen(self, router: int) -> None:
        addresses = self._blueprint.addresses(router)
        self._servers[router] = await self._services[router].serve(*addresses)

    def _now_ns(self) -> int:
        return self._shared.clock.now_ns

    def _keep_passing_notes_on(self) -> None:
        self.pass_notes_on()
        self._loop.call_later(_NOTES_GAP_S, self._keep_passing_notes_on)

    def pass_notes_on(self) -> None:
        """Tell the user's process what embedded routers have said, and of a capture that failed."""
        with self._passing_notes:
            if notes := self._take_notes():
                self.user.hear(notes)
            if failure := self._captures.failure():
                self.user.fail(failure)

    def restart(self, router: int, pid: int | None) -> None:
        """Empty an embedded router, or take note of the new process of a BMv2 switch."""

        async def cycle() -> None:
            await self._servers[router].stop(None)
            self._services[router].forget()
            self._fabric.drops_seen[router] = 0
            await self._listen(router)

        if pid is not None:
            self._drops.watch(router, pid)
        if self._services:
            self._on_loop(cycle())

    def start(self, host_pids: list[int], switch_pids: list[int]) -> None:
        """Connect to the interfaces, and start the clock."""
        layout, shared, self._host_pids = self._layout, self._shared, host_pids
        self._fabric, self._inlets = fabric, inlets = self._connect()
        self.connections = Connections(host_pids, shared.clock, self.user.fail)
        self._captures = Captures(fabric)
        if layout.captures:
            wiring.capture_links(self._captures, self._network, layout.captures)
        for host, interface in enumerate(self._blueprint.host_interfaces()):
            sender, receiver = _host_sockets(host_pids[host], interface)
            inlets |= {sender: Inlet(TAP, host), receiver: Inlet(RECEIVER, host)}
            self._senders.append(sender)
        self._sockets = realtime.new_sockets(
            self._epoll, inlets, self._senders, len(fabric.channels)
        )
        for each in self._hosts:
            self._sockets.ends["host"][wiring.uplink(self._network, each) + 1] = each.number
        self._describe_ends()
        self._links = Links(fabric, self._sockets.tap, self._now_ns)
        self._driven = fabric, shared.traffic.table, self._sockets, self._awaited, shared.clock
        self._drops = SwitchDrops(
            self._awaited,
            shared.traffic.table,
            shared.trails,
            read=self._drop_reader.read_drops,
            rehearse=self._drop_reason,
            take_in=self._take_in,
            on_stuck=self._report_stuck,
        )
        self._follow_delays()
        for router, pid in enumerate(switch_pids):
            self._drops.watch(router, pid)
        shared.clock.state["origin_ns"] = fabric.state[channels.EPOCH_NS] = time.time_ns()
        threading.Thread(target=self._run, daemon=True).start()
        self._loop.call_soon_threadsafe(self._keep_passing_notes_on)

    def _report_stuck(self, router: int) -> None:
        name = self._network.routers[router]
        self.user.fail(SwitchError(f"the switch of router {name!r} has not run for 30 s"))

    def _take_in(self) -> bool:
        return realtime.take_in_all(*self._driven, 0)

    def _drop_reason(self, router: int, packet: int, trail: int, frame: bytes) -> int:
        """The packet's trail tells by which port it came."""
        arcs = steps_of(self._shared.trails, trail, len(self._network.routers))[1]
        source = self._hosts[self._shared.traffic.table.flows[packet >> 32]["src"]]
        port = int(self._network.peer_port[arcs[-1]]) if arcs else source.port
        return self._drop_reader.drop_reason(router, port, frame)

    def _run(self) -> None:
        sharpen_timers()
        try:
            while True:
                wall_s = READING_GAP_S if self._drops.unexplained else 60
                until_ns = time.time_ns() + round(wall_s * 1e9)
                overdue = realtime.serve(*self._driven, ctypes.addressof(self._mutex), until_ns)
                if overdue >= 0:
                    self._drops.look_for(overdue)
                self._drops.explain_when_due()
                self._sockets.is_called[0] = False
                while self._errands:
                    self._errands.popleft()()
        except BaseException:
            traceback.print_exc()
            os._exit(1)  # without its clock, the run would hang

    def _between_events(self, errand: Callable[[], T]) -> T:
        """Have the thread that moves frames call a function, so that none moves meanwhile."""
        outcome = Future[T]()

        def run() -> None:
            try:
                outcome.set_result(errand())
            except QrouteError as error:
                outcome.set_exception(error)

        self._errands.append(run)
        self._sockets.is_called[0] = True
        return outcome.result()

    @property
    def links(self) -> Links:
        """Its methods are carried out between events."""

        def operate(method: str, arguments: tuple) -> Any:
            outcome = getattr(self._links, method)(*arguments)
            self._follow_delays()
            return outcome

        return cast(Links, Proxy(lambda *call: self._between_events(partial(operate, *call))))

    def tap_hosts(self, is_tapped: bool) -> None:
        """Begin or end to keep what reaches the hosts' interfaces."""

        def switch_over() -> None:
            for sender, pid, interface in zip(
                self._senders, self._host_pids, interfaces, strict=True
            ):
                if is_tapped:
                    with linux.inside(pid):  # where the interface has that name
                        take_frames_from(sender, interface)
                    _discard_waiting(sender)
                    self._epoll.register(sender, select.EPOLLIN)
                else:
                    self._epoll.unregister(sender)
            self._sockets.tap.is_open[0], self._sockets.tap.filled[0] = is_tapped, 0

        interfaces = self._blueprint.host_interfaces()
        self._between_events(switch_over)

    def send_frame(self, host: int, frame: bytes) -> None:
        """From a host's interface."""
        self._senders[host].send(frame)

    def flows_in_flight(self) -> set[int]:
        """A switch that is still busy after a short wait may hold a frame of any kind."""

        def look() -> set[int]:
            give_up_s = time.monotonic() + _SWITCH_PATIENCE_S
            while not (self._drops.are_all_idle() and self._take_in()):
                if time.monotonic() > give_up_s:
                    every_flow = np.flatnonzero(self._shared.traffic.table.flows["sent"])
                    return {NO_FLOW, *every_flow.tolist()}
                time.sleep(_SWITCH_PATIENCE_S / 100)
            return flows_in_flight(self._fabric)

        return self._between_events(look)

    def _follow_delays(self) -> None:
        links = self._fabric.channels[: len(self._network.src)]
        set_lead(self._awaited, (links["delay_ns"] - links["jitter_ns"] / 2).min(initial=np.inf))


class EmbeddedEmulator(Emulator):
    """It runs the routers itself."""

    async def _make_services(self) -> list[Any]:
        from qroute.testbed.engine.p4runtime.server import SwitchService

        routers, is_open = range(len(self._network.routers)), self._blueprint.open_to_controllers
        mutex, spare_words = ctypes.addressof(self._mutex), SPARE_WORDS * is_open
        self._datapaths = wiring.new_datapaths(self._layout, self._dataplane, mutex, spare_words)
        self._take_notes = self._datapaths.take_notes
        services = [
            SwitchService(self._datapaths, i, names.device_id(i, is_open), self._now_ns, is_open)
            for i in routers
        ]
        self._to_controller = [tuple(map(timestamped, each.open_pipes())) for each in services]
        return services

    def _connect(self) -> tuple[channels.Fabric, Inlets]:
        network, hosts = self._network, self._hosts
        sockets = [packet_socket(names.port_interface(host.router, host.port)) for host in hosts]
        packets, digests = zip(*self._to_controller, strict=True)
        sinks = wiring.Sinks(
            *([s.fileno() for s in group] for group in (sockets, packets, digests))
        )
        fabric = wiring.route_through_pipeline(
            self._layout, self._dataplane, sinks, self._datapaths, self._shared.trails
        )
        inlets = {sockets[h.number]: Inlet(WIRE, wiring.uplink(network, h)) for h in hosts}
        for sock, channel in zip(packets, wiring.from_controller(network, hosts), strict=True):
            inlets[sock] = Inlet(FROM_CONTROLLER, channel, CONTROLLER)
        return fabric, inlets

    def _describe_ends(self) -> None:
        to_controller = wiring.from_controller(self._network, self._hosts) + 1
        self._sockets.ends["beyond"][to_controller] = CONTROLLER

    def rehearse(self, router: int, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        """What an embedded router would make of a frame."""

        async def between_requests() -> list[tuple[int, bytes]]:
            return self._datapaths[router].rehearse(router, port, frame).sent

        return self._on_loop(between_requests())


def _host_sockets(pid: int, interface: str) -> tuple[socket.socket, socket.socket]:
    """A host's sockets for sending frames and for receiving flows."""
    with linux.inside(pid):
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sender.bind((interface, 0))
        receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        receiver.bind(("", FLOW_PORT))
    return timestamped(sender), timestamped(receiver)


def _discard_waiting(sock: socket.socket) -> None:
    with contextlib.suppress(BlockingIOError):
        while True:
            sock.recv(1, socket.MSG_DONTWAIT)


def main(kind: type[Emulator]) -> None:
    """The arguments are the descriptors of the channel and of the shared memory."""
    gc.set_threshold(100_000)  # loading kernels makes many objects and little garbage
    loop = asyncio.new_event_loop()
    emulator = kind(loop, *map(int, sys.argv[1:]))

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if what := getattr(record, "compiling", None):
                emulator.user.compiling(what)

    progress.log.addHandler(Forward())
    progress.log.setLevel(logging.INFO)
    emulator.channel.open()
    loop.run_forever()


if __name__ == "__main__":
    main(EmbeddedEmulator)
