"""The way between the controller and the switches of `sim`. Rows go straight into the engine."""

import asyncio

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import FRAME_BYTES, Inbox, Operation, Switches
from qroute.p4src.schema import SWITCH, Table
from qroute.support.errors import SwitchError
from qroute.support.jit import kernel
from qroute.support.native import address_of, memcpy
from qroute.testbed import wiring
from qroute.testbed.engine.abi import LENGTH
from qroute.testbed.engine.meters import meter_words
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.store import Status
from qroute.testbed.layout import Layout
from qroute.testbed.links.fabric import Fabric, allocate, frame_at
from qroute.testbed.links.sinks import new_mail
from qroute.testbed.links.transmission import transmit

BOOT_S = 0.1


def controller_sinks(routers: int) -> tuple[range, range]:
    """For packets and for digests. They are negative, unlike those of hosts."""
    return range(-1, -2 * routers - 1, -2), range(-2, -2 * routers - 2, -2)


class ControlNetwork:
    """What outlasts a controller."""

    def __init__(
        self, layout: Layout, pipeline: Pipeline, fabric: Fabric, loop: asyncio.AbstractEventLoop
    ) -> None:
        network = layout.network
        self.layout, self.pipeline, self.fabric, self.loop = layout, pipeline, fabric, loop
        self.entries = wiring.from_controller(network, layout.hosts)
        fabric.channels["delay_ns"][self.entries[0] :] = layout.latencies.control_s * 1e9
        room = 8 * len(network.src) + 64 * len(network.routers)
        self.mail = new_mail(room, FRAME_BYTES)
        self.used = False
        self.primary: Switches | None = None

    def restart(self, router: int) -> None:
        """Have a switch's client lose it until it has booted."""
        if not (client := self.primary) or router in client.lost:
            return

        def tell(connected: bool) -> None:
            if connected:
                client.lost.discard(router)
            if client is self.primary:
                client.on_change(router, connected)

        client.lost.add(router)
        self.loop.call_later(self.layout.latencies.control_s, tell, False)
        self.loop.call_later(self.layout.latencies.control_s + BOOT_S, tell, True)


class SimSwitches(Switches):
    """Each way of a request takes `Latencies.control_s`."""

    max_packet_rate = 200_000.0

    def __init__(self, control: ControlNetwork) -> None:
        super().__init__()
        self._control, self._pipeline = control, control.pipeline

    async def _travel(self) -> None:
        await asyncio.sleep(self._control.layout.latencies.control_s)

    def _live(self, rows: NDArray) -> NDArray:
        return rows[~np.isin(rows[:, SWITCH], list(self.lost))] if self.lost else rows

    async def connect(self) -> bool:
        """Become the client that gets packets and digests."""
        control = self._control
        had, control.used, control.primary = control.used, True, self
        control.mail.filled[0] = 0
        return had

    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None:
        """Raises `SwitchError` for the first row that a table refuses."""
        await self._travel()
        rows = self._live(rows)
        status = self._pipeline.tables[table.name].write(operation, rows)
        await self._travel()
        if status.any():
            router = self._control.layout.network.routers[rows[status.argmax(), SWITCH]]
            raise SwitchError(f"router {router!r}: table {table.name}: {Status(status.max()).name}")

    async def write_meters(self, name: str, rows: NDArray) -> None:
        """Each meter starts with full buckets."""
        await self._travel()
        for switch, index, *config in self._live(rows).tolist():
            self._pipeline.meter(name)[switch, index] = meter_words(*config)
        await self._travel()

    async def read(self, table: Table) -> NDArray:
        """Without the rows of lost switches."""
        await self._travel()
        return self._live(self._pipeline.tables[table.name].read())

    async def read_counter(self, name: str, last: NDArray | None = None) -> NDArray:
        """A copy of all its cells, in no time."""
        return self._pipeline.counter(name).copy()

    def send(self, switches: NDArray, frames: NDArray) -> None:
        """Put the frames on the channels from the controller."""
        control, live = self._control, ~np.isin(switches, list(self.lost))
        now_ns, frames = round(control.loop.time() * 1e9), frames[live]
        frames.view(">i8")[:, -1] = now_ns // 1000
        _inject(control.fabric, control.entries[switches[live]], frames, now_ns)

    def receive(self) -> Inbox:
        """Empty the mail."""
        mail = self._control.mail
        frames = mail.frames[: mail.filled[0]]
        sinks, lengths, times_ns = mail.labels[: mail.filled[0]].T
        mail.filled[0] = 0
        switches, is_digest = np.divmod(-1 - sinks, 2)
        digests = [
            (int(switches[i]), *frames[i, 8 : lengths[i]].view(np.int64).tolist())
            for i in np.flatnonzero(is_digest)
        ]
        packet = is_digest == 0
        return Inbox(switches[packet], frames[packet], times_ns[packet] / 1e9, digests)

    async def close(self) -> None:
        """Stop being the primary client."""
        if self._control.primary is self:
            self._control.primary = None


@kernel
def _inject(fabric: Fabric, channels: NDArray, frames: NDArray, now_ns: int) -> None:
    for i in range(len(channels)):
        slot = allocate(fabric)
        if slot >= 0:
            memcpy(frame_at(fabric, slot), address_of(frames) + i * FRAME_BYTES, FRAME_BYTES)
            fabric.packets[slot, LENGTH] = FRAME_BYTES
            transmit(fabric, channels[i], slot, now_ns)
