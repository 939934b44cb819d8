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
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model.addresses import FLOW_PORT
from qroute.support import progress
from qroute.support.shared_memory import SharedMemory
from qroute.testbed import wiring
from qroute.testbed.engine.abi import SLOT_BYTES
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links import fabric as channels
from qroute.testbed.links import realtime
from qroute.testbed.links.drops import READING_GAP_S, SwitchDrops
from qroute.testbed.links.outside import KERNEL, new_outside, set_lead
from qroute.testbed.links.trails import steps_of
from qroute.testbed.world import blueprint as names
from qroute.testbed.world import linux
from qroute.testbed.world.blueprint import Blueprint
from qroute.testbed.world.channel import Channel
from qroute.testbed.world.shared import Shared
from qroute.traffic.flows import trail_cell
from qroute.traffic.sockets import packet_socket, sharpen_timers, timestamped

Inlets = dict[socket.socket, int]  # with the channel that each feeds


class Engine:
    """Its public methods are called through the channel."""

    def __init__(self, loop: asyncio.AbstractEventLoop, channel_fd: int, memory_fd: int) -> None:
        self.channel = Channel(channel_fd, self, lambda: os._exit(0))
        self._loop, self._memory = loop, SharedMemory(memory_fd)
        self._mutex = ctypes.create_string_buffer(64)  # all zeros is an unlocked pthread mutex
        self._epoll = select.epoll()
        self._fabric: channels.Fabric
        self._services: list[Any] = []
        self._servers: dict[int, Any] = {}
        self._to_controller: list[tuple[socket.socket, socket.socket]] = []

    def prepare(self, blueprint: Blueprint, layout: Layout, dataplane: Dataplane) -> None:
        """What can be done before the interfaces exist, such as loading the kernels."""
        self._blueprint, self._layout, self._dataplane = blueprint, layout, dataplane
        self._network, self._hosts = layout.network, layout.hosts
        self._shared = shared = Shared(self._memory, len(blueprint.routers), layout.slow)
        self._outside = new_outside(shared.switch_cpu_ns)
        nothing = np.zeros(0, np.int64)
        fabric = wiring.wires_only(layout, dataplane.framing, self._network.src, shared.trails)
        sockets = realtime.new_sockets(self._epoll, {}, {}, [], nothing, nothing, nothing)
        realtime.serve(fabric, shared.traffic.table, sockets, self._outside, shared.clock, 0, 0)
        if not blueprint.bmv2:
            mutex = ctypes.addressof(self._mutex)
            programs = list(map(dataplane.program_of, range(len(blueprint.routers))))
            self._datapaths = Datapaths(programs, mutex, layout.seed)
            asyncio.run_coroutine_threadsafe(self._serve(), self._loop).result()

    async def _serve(self) -> None:
        from qroute.testbed.engine.p4runtime.server import SwitchService

        for router in range(len(self._network.routers)):
            service = SwitchService(self._datapaths[router], router, names.device_id(router))
            packets, digests = self._pipe(service.packet_in), self._pipe(service.digest)
            service.on_packet_out = partial(_send_if_room, packets[0])
            self._to_controller.append((packets[1], digests[1]))
            self._services.append(service)
            await self._listen(router)

    async def _listen(self, router: int) -> None:
        address = names.socket_address(self._blueprint.folder, router)
        self._servers[router] = await self._services[router].serve(address)

    def _pipe(self, deliver: Callable[[bytes], None]) -> tuple[socket.socket, socket.socket]:
        """The server's end and the fabric's end of a socket pair."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._loop.add_reader(ours, lambda: deliver(ours.recv(SLOT_BYTES)))
        return ours, timestamped(theirs)

    def restart(self, router: int, pid: int) -> None:
        """Empty an embedded router, or take note of the new process of a BMv2 switch."""

        async def cycle() -> None:
            await self._servers[router].stop(None)
            self._services[router].forget()
            self._fabric.drops_seen[router] = 0
            await self._listen(router)

        if self._blueprint.bmv2:
            self._drops.watch(router, pid)
        else:
            asyncio.run_coroutine_threadsafe(cycle(), self._loop).result()

    def start(self, host_pids: list[int], switch_pids: list[int]) -> None:
        """Connect to the interfaces, and start the clock."""
        layout, shared, bmv2 = self._layout, self._shared, self._blueprint.bmv2
        wires, controller = self._wires() if bmv2 else self._routers()
        self._fabric = fabric = channels.with_queues(
            self._fabric, layout.by_priority, layout.scheduler, layout.queues
        )
        if layout.captures:
            wiring.capture_links(fabric, self._network, layout.captures)
        hosts = list(map(_host_sockets, host_pids, names.host_ids(self._blueprint.hosts)))
        self._keep_open = wires, controller, hosts
        ends = [self._network.dst, self._network.src, [host.router for host in self._hosts]]
        switches = [
            np.array(end if bmv2 else [KERNEL] * len(fabric.channels), np.int64) for end in ends
        ]
        sockets = realtime.new_sockets(self._epoll, wires, controller, hosts, *switches)
        self._driven = fabric, shared.traffic.table, sockets, self._outside, shared.clock
        self._drops = SwitchDrops(
            self._outside,
            shared.traffic.table,
            shared.trails,
            read=lambda router: self.channel.submit("drops", router).result(),
            rehearse=self._drop_reason,
            take_in=lambda: realtime.take_in_all(*self._driven, 0),
            on_stuck=partial(self.channel.notify, "stuck"),
        )
        self._follow_delays()
        for router, pid in enumerate(switch_pids):
            self._drops.watch(router, pid)
        shared.clock.state["origin_ns"] = fabric.state[channels.EPOCH_NS] = time.time_ns()
        threading.Thread(target=self._run, daemon=True).start()

    def _drop_reason(self, router: int, packet: int, frame: bytes) -> int:
        """The packet's trail tells by which port it came."""
        table, trails = self._shared.traffic.table, self._shared.trails
        trail = ctypes.c_int32.from_address(trail_cell(table, packet)).value
        arcs = steps_of(trails, trail, len(self._network.routers))[1]
        source = self._hosts[table.flows[packet >> 32]["src"]]
        port = int(self._network.peer_port[arcs[-1]]) if arcs else source.port
        return int(self.channel.submit("drop_reason", router, port, frame).result())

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
        except BaseException:
            traceback.print_exc()
            os._exit(1)  # without its clock, the run would hang

    def _routers(self) -> tuple[Inlets, Inlets]:
        network, hosts = self._network, self._hosts
        sockets = [packet_socket(names.port_interface(host.router, host.port)) for host in hosts]
        packets, digests = zip(*self._to_controller, strict=True)
        sinks = wiring.Sinks(
            *([s.fileno() for s in group] for group in (sockets, packets, digests))
        )
        self._fabric = wiring.route_through_pipeline(
            self._layout, self._dataplane, sinks, self._datapaths, self._shared.trails
        )
        uplinks = [wiring.uplink(network, host) for host in hosts]
        from_controller = wiring.from_controller(network, hosts).tolist()
        wires = dict(zip(sockets, uplinks, strict=True))
        return wires, dict(zip(packets, from_controller, strict=True))

    def _wires(self) -> tuple[Inlets, Inlets]:
        network = self._network
        wired = [end for cable in self._blueprint.cables if cable.wired for end in cable.ends()]
        self._ends = {end: packet_socket(names.wire_interface(*end)) for end in wired}
        wires, sinks = {}, np.full(len(network.src), -1)
        for arc in range(len(network.src)):
            if start := self._ends.get((network.src[arc], network.port[arc])):
                wires[start] = arc
                sinks[arc] = self._ends[network.dst[arc], network.peer_port[arc]].fileno()
        self._fabric = wiring.wires_only(
            self._layout, self._dataplane.framing, sinks, self._shared.trails
        )
        return wires, {}

    def cut(self, arcs: NDArray, severed: bool) -> None:
        """Cut these arcs, or mend them."""
        channels.cut(self._fabric, arcs, severed)

    def shape(self, arcs: NDArray, values: NDArray) -> None:
        """Give arcs new attributes, as rows of `Network.values`."""
        channels.shape(self._fabric, arcs, values)
        self._follow_delays()

    def _follow_delays(self) -> None:
        links = self._fabric.channels[: len(self._network.src)]
        set_lead(self._outside, (links["delay_ns"] - links["jitter_ns"] / 2).min(initial=np.inf))

    def rehearse(self, router: int, port: int, frame: bytes) -> tuple[int, bytes] | None:
        """What an embedded router would make of a frame."""

        async def between_requests() -> tuple[int, bytes] | None:
            return self._datapaths[router].rehearse(router, port, frame)

        return asyncio.run_coroutine_threadsafe(between_requests(), self._loop).result()

    def link_use(self) -> NDArray:
        """By arc, the totals that `fabric.LINK_USE` names."""
        return channels.link_use(self._fabric)


def _host_sockets(pid: int, name: str) -> tuple[socket.socket, socket.socket]:
    """A host's sockets for sending frames and for receiving flows."""
    with linux.inside(pid):
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sender.bind((f"{name}-eth0", 0))
        receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        receiver.bind(("", FLOW_PORT))
    return timestamped(sender), timestamped(receiver)


def _send_if_room(sock: socket.socket, frame: bytes) -> None:
    with contextlib.suppress(OSError):
        sock.send(frame, socket.MSG_DONTWAIT)


def main() -> None:
    """The arguments are the descriptors of the channel and of the shared memory."""
    gc.set_threshold(100_000)  # loading kernels makes many objects and little garbage
    loop = asyncio.new_event_loop()
    channel = Engine(loop, *map(int, sys.argv[1:])).channel

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if what := getattr(record, "compiling", None):
                channel.notify("compiling", what)

    progress.log.addHandler(Forward())
    progress.log.setLevel(logging.INFO)
    channel.open()
    loop.run_forever()


if __name__ == "__main__":
    main()
