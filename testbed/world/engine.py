"""The engine's process in a run's namespaces: the flows, the links and the run clock, and on
`embedded` all routers too."""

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
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.model.addresses import FLOW_PORT
from qroute.support import progress
from qroute.support.errors import QrouteError, SwitchError
from qroute.support.native import new_mutex
from qroute.support.shared_memory import SharedMemory
from qroute.testbed import wiring
from qroute.testbed.engine.datapaths import SPARE_WORDS, Datapaths
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links import fabric as channels
from qroute.testbed.links import realtime
from qroute.testbed.links.captures import Captures
from qroute.testbed.links.classify import NO_FLOW, flows_in_flight
from qroute.testbed.links.drops import READING_GAP_S, SwitchDrops
from qroute.testbed.links.outside import CONTROLLER, KERNEL, new_outside, set_lead
from qroute.testbed.links.realtime import FROM_CONTROLLER, RECEIVER, TAP, WIRE, Inlet
from qroute.testbed.links.sinks import take_from_tap
from qroute.testbed.links.trails import steps_of
from qroute.testbed.tcp.connections import Connections
from qroute.testbed.world import blueprint as names
from qroute.testbed.world import linux
from qroute.testbed.world.blueprint import Blueprint
from qroute.testbed.world.bmv2.wires import Wires
from qroute.testbed.world.channel import Channel
from qroute.testbed.world.listener import DropReader, Listener
from qroute.testbed.world.shared import Shared
from qroute.traffic.sockets import packet_socket, sharpen_timers, take_frames_from, timestamped

T = TypeVar("T")
Inlets = dict[socket.socket, Inlet]
_NOTES_GAP_S = 0.05
_SWITCH_PATIENCE_S = 0.05


class Engine:
    """Its public methods are called through the channel."""

    def __init__(self, loop: asyncio.AbstractEventLoop, channel_fd: int, memory_fd: int) -> None:
        self.channel = Channel(channel_fd, self, lambda: os._exit(0))
        self.user: Listener = self.channel.notifier()
        self._drop_reader: DropReader = self.channel.proxy()
        self._loop, self._memory = loop, SharedMemory(memory_fd)
        self._mutex = new_mutex()
        self._epoll = select.epoll()
        self._fabric: channels.Fabric
        self._senders: list[socket.socket] = []  # by host
        self._errands: deque[Callable[[], None]] = deque()
        self._passing_notes = threading.Lock()
        self._traces: dict[int, NDArray | None] = {}  # by arc; the fabric has only their addresses
        self._services: list[Any] = []
        self._servers: dict[int, Any] = {}
        self._to_controller: list[tuple[socket.socket, socket.socket]] = []

    def prepare(self, blueprint: Blueprint, layout: Layout, dataplane: Dataplane) -> None:
        """What can be done before the interfaces exist, such as loading the kernels."""
        self._blueprint, self._layout, self._dataplane = blueprint, layout, dataplane
        self._network, self._hosts = layout.network, layout.hosts
        self._shared = shared = Shared(self._memory, len(blueprint.routers), layout.slow)
        self._outside = new_outside(shared.switch_cpu_ns)
        no_sinks = np.full(wiring.link_channels(self._network, self._hosts), -1)
        fabric = wiring.wires_only(layout, dataplane, no_sinks, shared.trails)
        sockets = realtime.new_sockets(self._epoll, {}, [], 0)
        realtime.serve(fabric, shared.traffic.table, sockets, self._outside, shared.clock, 0, 0)
        if not blueprint.bmv2:
            mutex = ctypes.addressof(self._mutex)
            programs = list(map(dataplane.program_of, range(len(blueprint.routers))))
            spare_words = SPARE_WORDS * dataplane.open_to_controllers
            self._datapaths = Datapaths(programs, mutex, layout.seed, spare_words)
            self._on_loop(self._serve())
        elif blueprint.report_port is not None:
            self._on_loop(self._serve_proxies(blueprint.report_port))

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _serve(self) -> None:
        from qroute.testbed.engine.p4runtime.server import SwitchService

        is_open = self._blueprint.open_to_controllers
        for router in range(len(self._network.routers)):
            device = names.device_id(router, is_open)
            service = SwitchService(self._datapaths, router, device, self._now_ns, is_open)
            packets, digests = service.open_pipes()
            self._to_controller.append((timestamped(packets), timestamped(digests)))
            self._services.append(service)
            await self._listen(router)

    async def _serve_proxies(self, report_port: int) -> None:
        from qroute.testbed.world.bmv2.proxy import Proxy

        for router in range(len(self._network.routers)):
            switch = self._blueprint.bmv2_address(router)
            self._services.append(Proxy(switch, report_port, partial(self._report_queues, router)))
            await self._listen(router)

    async def _listen(self, router: int) -> None:
        linux.set_up("lo", True)  # Mininet's process may not have come so far
        self._servers[router] = await self._services[router].serve(
            *self._blueprint.addresses(router)
        )

    def _now_ns(self) -> int:
        return self._shared.clock.now_ns

    def _report_queues(self, router: int, is_wanted: bool) -> None:
        self._wires.report_queues(self._sockets, router, is_wanted)

    def _keep_passing_notes_on(self) -> None:
        self.pass_notes_on()
        self._loop.call_later(_NOTES_GAP_S, self._keep_passing_notes_on)

    def pass_notes_on(self) -> None:
        """Tell the user's process what embedded routers have said, and of a capture that failed."""
        with self._passing_notes:
            if not self._blueprint.bmv2 and (notes := self._datapaths.take_notes()):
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
        layout, shared, bmv2 = self._layout, self._shared, self._blueprint.bmv2
        self._inlets = inlets = self._connect_wires() if bmv2 else self._connect_routers()
        fabric, self._host_pids = self._fabric, host_pids
        self.connections = Connections(host_pids, shared.clock, self.user.fail)
        self._captures = Captures(fabric)
        if layout.captures:
            wiring.capture_links(self._captures, self._network, layout.captures)
        for host, interface in enumerate(self._blueprint.host_interfaces()):
            sender, receiver = _host_sockets(host_pids[host], interface)
            switch = self._wires.switch_before(host) if bmv2 else KERNEL
            inlets |= {sender: Inlet(TAP, host), receiver: Inlet(RECEIVER, host, switch)}
            self._senders.append(sender)
        self._sockets = realtime.new_sockets(
            self._epoll, inlets, self._senders, len(fabric.channels)
        )
        self._describe_sinks()
        self._driven = fabric, shared.traffic.table, self._sockets, self._outside, shared.clock
        self._drops = SwitchDrops(
            self._outside,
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

    def _connect_routers(self) -> Inlets:
        network, hosts = self._network, self._hosts
        sockets = [packet_socket(names.port_interface(host.router, host.port)) for host in hosts]
        packets, digests = zip(*self._to_controller, strict=True)
        sinks = wiring.Sinks(
            *([s.fileno() for s in group] for group in (sockets, packets, digests))
        )
        self._fabric = wiring.route_through_pipeline(
            self._layout, self._dataplane, sinks, self._datapaths, self._shared.trails
        )
        inlets = {sockets[h.number]: Inlet(WIRE, wiring.uplink(network, h)) for h in hosts}
        for sock, channel in zip(packets, wiring.from_controller(network, hosts), strict=True):
            inlets[sock] = Inlet(FROM_CONTROLLER, channel, CONTROLLER)
        return inlets

    def _connect_wires(self) -> Inlets:
        self._wires = Wires(self._blueprint, self._layout)
        self._fabric = wiring.wires_only(
            self._layout, self._dataplane, self._wires.sinks, self._shared.trails
        )
        self._fabric.state[channels.SEES_QUEUES] = self._blueprint.report_port is not None
        return dict(self._wires.inlets)

    def _describe_sinks(self) -> None:
        network, hosts, ends = self._network, self._hosts, self._sockets.ends
        for host in hosts:
            ends["host"][wiring.uplink(network, host) + 1] = host.number
        if self._blueprint.bmv2:
            self._wires.describe(self._sockets)
        else:
            ends["beyond"][wiring.from_controller(network, hosts) + 1] = CONTROLLER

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

    def take_frames(self) -> list[tuple[int, int, bytes]]:
        """As `take_from_tap`."""
        return self._between_events(partial(take_from_tap, self._sockets.tap))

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

    def cut(self, arcs: NDArray, severed: bool) -> None:
        """Cut these arcs, or mend them."""
        self._between_events(partial(channels.cut, self._fabric, arcs, severed))

    def shape(self, arcs: NDArray, values: NDArray, bursts: NDArray) -> None:
        """Give arcs new attributes, as `fabric.shape` does."""

        def reshape() -> None:
            channels.shape(self._fabric, arcs, values, bursts)
            self._follow_delays()

        self._between_events(reshape)

    def follow_trace(self, arcs: NDArray, times_ms: NDArray | None) -> None:
        """As `fabric.follow_trace`, from the run clock's reading."""
        now_ns = self._now_ns()
        self._between_events(partial(channels.follow_trace, self._fabric, arcs, times_ms, now_ns))
        self._traces |= dict.fromkeys(arcs.tolist(), times_ms)

    def _follow_delays(self) -> None:
        links = self._fabric.channels[: len(self._network.src)]
        set_lead(self._outside, (links["delay_ns"] - links["jitter_ns"] / 2).min(initial=np.inf))

    def rehearse(self, router: int, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        """What an embedded router would make of a frame."""

        async def between_requests() -> list[tuple[int, bytes]]:
            return self._datapaths[router].rehearse_all(router, port, frame).sent

        return self._on_loop(between_requests())

    def link_use(self) -> NDArray:
        """By arc, the totals that `fabric.LINK_USE` names."""
        return self._between_events(partial(channels.link_use, self._fabric))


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


def main() -> None:
    """The arguments are the descriptors of the channel and of the shared memory."""
    gc.set_threshold(100_000)  # loading kernels makes many objects and little garbage
    loop = asyncio.new_event_loop()
    engine = Engine(loop, *map(int, sys.argv[1:]))

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if what := getattr(record, "compiling", None):
                engine.user.compiling(what)

    progress.log.addHandler(Forward())
    progress.log.setLevel(logging.INFO)
    engine.channel.open()
    loop.run_forever()


if __name__ == "__main__":
    main()
