"""The engine's process in a run's namespaces: the wires of `bmv2`, or all routers of `embedded`."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import os
import socket
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane import progress
from qroute.controlplane.hosts import Attachment
from qroute.controlplane.network import Network
from qroute.p4src.program import qroute_program
from qroute.testbed import wiring
from qroute.testbed.backends.base import Layout
from qroute.testbed.engine import fabric as channels
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.realtime import RealTime, compile_loop
from qroute.testbed.world import blueprint as names
from qroute.testbed.world.blueprint import Blueprint
from qroute.testbed.world.channel import Channel
from qroute.traffic.lag import read_log
from qroute.traffic.sockets import dropped, packet_socket, timestamped


class Engine:
    """Its public methods are called through the channel."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._mutex = ctypes.create_string_buffer(64)  # all zeros is an unlocked pthread mutex
        self._fabric: channels.Fabric
        self._services: list[Any] = []
        self._servers: dict[int, Any] = {}
        self._to_controller: list[tuple[socket.socket, socket.socket]] = []

    def prepare(self, blueprint: Blueprint, network: Network, hosts: Sequence[Attachment]) -> None:
        """What can be done before the interfaces exist."""
        self._blueprint, self._network, self._hosts = blueprint, network, hosts
        compile_loop()
        if not blueprint.bmv2:
            mutex = ctypes.addressof(self._mutex)
            self._pipeline = Pipeline(qroute_program(), len(network.routers), mutex)
            asyncio.run_coroutine_threadsafe(self._serve(), self._loop).result()

    async def _serve(self) -> None:
        from qroute.testbed.engine.server import SwitchService

        for router in range(len(self._network.routers)):
            service = SwitchService(self._pipeline, router, names.device_id(router))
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
        self._loop.add_reader(ours, lambda: deliver(ours.recv(channels.SLOT_BYTES)))
        return ours, timestamped(theirs)

    def restart(self, router: int) -> None:
        async def cycle() -> None:
            await self._servers[router].stop(None)
            self._services[router].forget()
            await self._listen(router)

        asyncio.run_coroutine_threadsafe(cycle(), self._loop).result()

    def start(self, layout: Layout, epoch_ns: int) -> None:
        entries = (self._wires if self._blueprint.bmv2 else self._routers)(layout.seed, epoch_ns)
        self._fabric = channels.with_queues(self._fabric, layout.scheduler, layout.queues)
        if layout.captures:
            wiring.capture_links(self._fabric, self._network, layout.captures)
        self._driver = RealTime(self._fabric, entries, ctypes.addressof(self._mutex))
        self._sockets = list(entries)

    def _routers(self, seed: int, epoch_ns: int) -> dict[socket.socket, int]:
        network, hosts = self._network, self._hosts
        sockets = [packet_socket(names.port_interface(host.router, host.port)) for host in hosts]
        packets, digests = zip(*self._to_controller, strict=True)
        sinks = wiring.Sinks(
            *([s.fileno() for s in group] for group in (sockets, packets, digests))
        )
        self._fabric = wiring.route_through_pipeline(
            network, hosts, sinks, self._pipeline, seed, epoch_ns
        )
        entries = [wiring.uplink(network, host) for host in hosts]
        entries += wiring.from_controller(network, hosts).tolist()
        return dict(zip([*sockets, *packets], entries, strict=True))

    def _wires(self, seed: int, epoch_ns: int) -> dict[socket.socket, int]:
        network = self._network
        wired = [end for cable in self._blueprint.cables if cable.wired for end in cable.ends()]
        self._ends = {end: packet_socket(names.wire_interface(*end)) for end in wired}
        entries, sinks = {}, np.full(len(network.src), -1)
        for arc in range(len(network.src)):
            if start := self._ends.get((network.src[arc], network.port[arc])):
                entries[start] = arc
                sinks[arc] = self._ends[network.dst[arc], network.peer_port[arc]].fileno()
        self._fabric = wiring.wires_only(network, sinks, seed, epoch_ns)
        return entries

    def cut(self, arcs: NDArray, severed: bool) -> None:
        channels.cut(self._fabric, arcs, severed)

    def shape(self, arcs: NDArray, values: NDArray) -> None:
        channels.shape(self._fabric, arcs, values)

    def stalls(self) -> NDArray:
        return read_log(self._driver.lag)

    def overruns(self) -> int:
        return sum(map(dropped, self._sockets)) + int(self._fabric.state[channels.STARVED])


def _send_if_room(sock: socket.socket, frame: bytes) -> None:
    with contextlib.suppress(OSError):
        sock.send(frame, socket.MSG_DONTWAIT)


def main() -> None:
    gc.set_threshold(100_000)  # loading kernels makes many objects and little garbage
    loop = asyncio.new_event_loop()
    channel = Channel(int(sys.argv[1]), Engine(loop), lambda: os._exit(0))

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
