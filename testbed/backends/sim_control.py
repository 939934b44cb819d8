"""The way between the controller and the switches of `sim`. Rows go straight into the engine."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Inbox, Operation, Runtime, Switches
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH, Table
from qroute.support.errors import SwitchError
from qroute.support.jit import helper, kernel
from qroute.support.native import address_of, bytes_at, memcpy
from qroute.testbed import wiring
from qroute.testbed.engine.abi import LENGTH, NOW_NS, PORT, SLOT_BYTES
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.meters import meter_words
from qroute.testbed.engine.store import Status
from qroute.testbed.layout import Layout
from qroute.testbed.links.classify import ether_type
from qroute.testbed.links.fabric import MEMO, TRAIL_CELL, Fabric, allocate, frame_at
from qroute.testbed.links.framing import NO_TYPE
from qroute.testbed.links.sinks import Mail, new_mail, post
from qroute.testbed.links.transmission import transmit
from qroute.traffic.flows import TAG_BYTES

if TYPE_CHECKING:
    from qroute.testbed.engine.p4runtime.local import LocalRuntime
    from qroute.testbed.engine.p4runtime.stream import Stream

BOOT_S = 0.1
_MOST_HEARD = 1 << 17  # packets that a controller may hold, and still send on
_LOOK_S = 0.002
_DIGEST_FIELDS_AT = 8  # before them is its place among the program's `learn_lists`
_POLLED_BYTES = 128  # at least so much is kept of each frame and digest


def controller_sinks(routers: int) -> tuple[range, range]:
    """For packets and for digests. They are negative, unlike those of hosts."""
    return range(-1, -2 * routers - 1, -2), range(-2, -2 * routers - 2, -2)


def _sender(sink: Any) -> tuple[Any, Any]:
    """The router of one of the `controller_sinks`, and whether it is that for digests."""
    return divmod(-1 - sink, 2)


class Mailroom(NamedTuple):
    """Where frames wait that have reached the controller."""

    polled: Mail  # until `receive`
    urgent: Mail  # for a listener; the simulation stops to hand each over
    urgent_packet: NDArray  # (3,): that frame's TRAIL_CELL, its MEMO and its trail
    polled_type: int = NO_TYPE
    polled_digest: int = -1


def _empty_mailroom(has_listener: bool = False) -> Mailroom:
    return Mailroom(new_mail(0, 0), new_mail(1, SLOT_BYTES, has_listener), np.zeros(3, np.int64))


@helper
def take_at_controller(fabric: Fabric, mailroom: Mailroom, slot: int) -> None:
    """Keep a frame or a digest that has come to one of the `controller_sinks`."""
    row, frame = fabric.packets[slot], frame_at(fabric, slot)
    is_digest = row[PORT] % 2 == 0
    if is_digest:
        is_polled = bytes_at(frame)[0] == mailroom.polled_digest
    else:
        is_polled = ether_type(fabric, slot) == mailroom.polled_type
    if is_polled:
        post(mailroom.polled, row[PORT], frame, row[LENGTH], row[NOW_NS])
    if is_digest or not is_polled:
        post(mailroom.urgent, row[PORT], frame, row[LENGTH], row[NOW_NS])
        packet = mailroom.urgent_packet
        packet[0], packet[1], packet[2] = row[TRAIL_CELL], row[MEMO], fabric.trail_of[slot]


class ControlNetwork:
    """What outlasts a controller."""

    def __init__(
        self,
        layout: Layout,
        datapaths: Datapaths,
        fabric: Fabric,
        loop: asyncio.AbstractEventLoop,
        now_ns: Callable[[], int],
    ) -> None:
        self.layout, self.datapaths, self.fabric = layout, datapaths, fabric
        self.loop, self.now_ns = loop, now_ns
        self.entries = wiring.from_controller(layout.network, layout.hosts)
        fabric.channels["delay_ns"][self.entries[0] :] = layout.latencies.control_s * 1e9
        self.mailroom = _empty_mailroom()
        self.used = False
        self.primary: SimSwitches | None = None
        self._runtimes: dict[int, LocalRuntime] = {}
        self._heard: OrderedDict[bytes, list[int]] = OrderedDict()  # flows' packets, by their tags

    def runtime(self, router: int) -> "LocalRuntime":
        """A router's switch, with no distance between."""
        from qroute.testbed.engine.p4runtime.local import LocalRuntime

        if router not in self._runtimes:
            self._runtimes[router] = LocalRuntime(self.datapaths, router, self.now_ns)
        return self._runtimes[router]

    def hand_over(self) -> int | None:
        """Have the loop give the listener any frame that waits for it. Returns when that came."""
        urgent = self.mailroom.urgent
        if not (urgent.filled[0] and self.primary):
            return None
        urgent.filled[0] = 0
        sink, length, time_ns = urgent.labels[0].tolist()
        frame, packet = urgent.frames[0, :length].tobytes(), self.mailroom.urgent_packet.tolist()
        if packet[0]:
            self._heard[frame[-TAG_BYTES:]] = packet
            if len(self._heard) > _MOST_HEARD:
                self._heard.popitem(last=False)
        self.loop.call_soon(self.primary.hear, *_sender(sink), frame)
        return int(time_ns)

    def recognise(self, switch: int, frame: bytes) -> None:
        """If the frame just sent to a switch is a flow's packet, it goes on as that packet."""
        fabric, packet = self.fabric, self._heard.get(frame[-TAG_BYTES:])
        slot = fabric.channels["last"][self.entries[switch]]
        if packet and slot >= 0:
            row = fabric.packets[slot]
            row[TRAIL_CELL], row[MEMO], fabric.trail_of[slot] = packet

    def restart(self, router: int) -> None:
        """Empty a switch, and have its client lose it until it has booted."""
        self.datapaths[router].reset(router)
        if router in self._runtimes:
            self._runtimes[router].forget()
        if (client := self.primary) and router not in client.lost:
            client.lost.add(router)
            control_s = self.layout.latencies.control_s
            self.loop.call_later(control_s, client.notice_loss, router)
            self.loop.call_later(control_s + BOOT_S, client.reconnect, router)


class SimSwitches(Switches):
    """Each way of a request takes `Latencies.control_s`."""

    max_packet_rate = 200_000.0
    egress_follows_queue = True

    def __init__(self, control: ControlNetwork) -> None:
        super().__init__()
        self._control, self._pipeline = control, control.datapaths[0]
        self._streams: dict[int, Stream] = {}  # by switch, if there is a listener
        self._idle_scan: asyncio.TimerHandle | None = None

    async def _travel(self) -> None:
        await asyncio.sleep(self._control.layout.latencies.control_s)

    def _live(self, rows: NDArray) -> NDArray:
        return rows[~np.isin(rows[:, SWITCH], list(self.lost))] if self.lost else rows

    async def connect(self) -> bool:
        """Become the client that gets packets and digests."""
        control = self._control
        had, control.used, control.primary = control.used, True, self
        control.mailroom, self.is_connected = self._new_mailroom(), True
        if self.listener:
            every = range(len(control.datapaths))
            self._streams = {switch: control.runtime(switch).open_stream() for switch in every}
            self._scan_for_idle_entries()
        return had

    def _new_mailroom(self) -> Mailroom:
        mailroom, network = _empty_mailroom(self.listener is not None), self._control.layout.network
        if not (polling := self.polling):
            return mailroom
        room = 8 * len(network.src) + 64 * len(network.routers)
        polled = new_mail(room, max(polling.frame_bytes, _POLLED_BYTES))
        digests = [each["name"] for each in self._pipeline.program.json["learn_lists"]]
        digest = digests.index(polling.digest)
        return mailroom._replace(
            polled=polled, polled_type=polling.ether_type, polled_digest=digest
        )

    def notice_loss(self, switch: int) -> None:
        """The connection to a switch has broken."""
        if self.is_connected:
            self.on_change(switch, False)

    def reconnect(self, switch: int) -> None:
        """A switch has booted."""
        self.lost.discard(switch)
        if updates := self.startup.get(switch):
            self._control.runtime(switch).entities.write(updates)
        if not self.is_connected:
            return
        self.on_change(switch, True)
        if self.listener:
            self._streams[switch] = self._control.runtime(switch).open_stream()
            self.listener.on_restart(switch)

    def program_of(self, switch: int) -> Program:
        """A switch of the engine always has one."""
        return self._control.datapaths[switch].program

    def runtime(self, switch: int) -> Runtime:
        """Unless this client is connected, its requests take no time."""
        from qroute.controlplane.p4runtime.runtime import PrimaryRuntime

        async def ask(request: Callable[[Any], Awaitable[list[Any]]], content: Any) -> list[Any]:
            await self._travel()
            while switch in self.lost:
                await asyncio.sleep(_LOOK_S)
            answer = await request(content)
            await self._travel()
            return answer

        local = self._control.runtime(switch)
        write, read = partial(ask, local.write), partial(ask, local.read)
        program = partial(self.program_of, switch)
        return PrimaryRuntime(program, write, read) if self.is_connected else local

    def hear(self, switch: int, is_digest: bool, frame: bytes) -> None:
        """A frame for the listener has arrived."""
        stream = self._streams[switch]
        self._tell(switch, stream.digest(frame) if is_digest else stream.packet_in(frame))

    def _scan_for_idle_entries(self) -> None:
        from qroute.testbed.engine.p4runtime.stream import IDLE_SCAN_S

        loop, control_s = self._control.loop, self._control.layout.latencies.control_s
        ageing = {switch: each for switch, each in self._streams.items() if each.has_timeouts}
        for switch, stream in ageing.items():
            if message := stream.idle_timeouts():
                loop.call_later(control_s, self._tell, switch, message)
        if ageing:
            self._idle_scan = loop.call_later(IDLE_SCAN_S, self._scan_for_idle_entries)

    def _tell(self, switch: int, message: Any) -> None:
        if message and self.listener and self.is_connected and switch not in self.lost:
            self.listener.on_message(switch, message)

    async def send_packet(self, switch: int, packet: Any) -> None:
        """It leaves at this instant."""
        frame = np.frombuffer(self._streams[switch].header_out.frame(packet), np.uint8)
        self._inject(np.array([switch]), frame[np.newaxis])
        if switch not in self.lost:
            self._control.recognise(switch, frame.tobytes())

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
        """They leave at this instant."""
        assert self.polling
        frames = frames.copy()
        self.polling.before_sending(frames)
        self._inject(switches, frames)

    def _inject(self, switches: NDArray, frames: NDArray) -> None:
        control, live = self._control, ~np.isin(switches, list(self.lost))
        inject(control.fabric, control.entries[switches[live]], frames[live], control.now_ns())

    def receive(self) -> Inbox:
        """Empty the mail."""
        assert self.polling
        mail, frame_bytes = self._control.mailroom.polled, self.polling.frame_bytes
        frames = mail.frames[: mail.filled[0]]
        sinks, lengths, times_ns = mail.labels[: mail.filled[0]].T
        mail.filled[0] = 0
        switches, is_digest = _sender(sinks)
        digests = [
            (int(switches[i]), *frames[i, _DIGEST_FIELDS_AT : lengths[i]].view(np.int64).tolist())
            for i in np.flatnonzero(is_digest)
        ]
        packet = (is_digest == 0) & (lengths >= frame_bytes)
        return Inbox(
            switches[packet], frames[packet, :frame_bytes], times_ns[packet] / 1e9, digests
        )

    async def close(self) -> None:
        """Stop being the primary client."""
        self.is_connected = False
        if self._idle_scan:
            self._idle_scan.cancel()
        if self._control.primary is self:
            self._control.primary, self._control.mailroom = None, _empty_mailroom()


@kernel
def inject(fabric: Fabric, channels: NDArray, frames: NDArray, now_ns: int) -> None:
    """Put each row of `frames` on its channel."""
    length = frames.shape[1]
    for i in range(len(channels)):
        slot = allocate(fabric)
        if slot >= 0:
            memcpy(frame_at(fabric, slot), address_of(frames) + i * length, length)
            fabric.packets[slot, LENGTH] = length
            transmit(fabric, channels[i], slot, now_ns)
