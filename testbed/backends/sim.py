"""The `sim` backend: the engine, modelled hosts and the controller on one virtual clock."""

import asyncio
import selectors
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.support.errors import MachineError
from qroute.support.jit import helper, int64, kernel
from qroute.support.machine import allow_open_files
from qroute.support.native import memcpy
from qroute.support.shared_memory import Memory
from qroute.testbed import wiring
from qroute.testbed.backends import sim_control
from qroute.testbed.backends.base import SPARE_FILES, Backend, Rehearse
from qroute.testbed.backends.interrupts import HeldInterrupts
from qroute.testbed.backends.sim_control import ControlNetwork, Mailroom, SimSwitches
from qroute.testbed.engine.abi import LENGTH, NOW_NS, PORT
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.captures import Captures
from qroute.testbed.links.classify import flows_in_flight
from qroute.testbed.links.fabric import (
    MEMO,
    OAM_STAMP_AT,
    SLOTS,
    STARVED,
    TRAIL_CELL,
    Fabric,
    allocate,
    extend_trail,
    frame_at,
    release,
)
from qroute.testbed.links.operations import Links
from qroute.testbed.links.sinks import Mail, new_tap, post
from qroute.testbed.links.trails import MISDELIVERED, TO_CONTROLLER, new_trails
from qroute.testbed.links.transmission import next_due_ns, step, transmit
from qroute.traffic import flows
from qroute.traffic.flows import FlowTable, Traffic

T = TypeVar("T")
_EVENTS_PER_CALL = 200_000  # a kernel ignores Ctrl-C


class VirtualLoop(asyncio.SelectorEventLoop):
    """An event loop that, instead of sleeping, has `advance` run the network up to a time."""

    def __init__(self, advance: Callable[[int], int]) -> None:
        self.now_ns = 0
        loop = self

        class Selector(selectors.SelectSelector):
            def select(self, timeout: float | None = None) -> list:
                assert timeout is not None, "every task waits, and no timer is set"
                if timeout > 0:
                    loop.now_ns = advance(loop.now_ns + max(round(timeout * 1e9), 1))
                return []

        super().__init__(Selector())

    def time(self) -> float:
        """How far the network has run."""
        return self.now_ns / 1e9


class SimBackend(Backend):
    """All in this process and thread. Time passes only while its loop runs."""

    name = "sim"

    def __init__(self, layout: Layout, dataplane: Dataplane) -> None:
        super().__init__(layout, dataplane)
        network, hosts = layout.network, layout.hosts
        self.traffic, self.trails = Traffic(Memory()), new_trails(Memory(), len(network.routers))
        self._uplinks = np.array([wiring.uplink(network, host) for host in hosts], np.int64)
        self.datapaths = wiring.new_datapaths(layout, dataplane)
        self.pipeline = self.datapaths[0]
        sinks = wiring.Sinks(range(len(hosts)), *sim_control.controller_sinks(len(network.routers)))
        self.fabric = wiring.route_through_pipeline(
            layout, dataplane, sinks, self.datapaths, self.trails
        )
        self.fabric.state[OAM_STAMP_AT] = 0  # its routers have the run's clock, and need no stamp
        self._tap = new_tap()
        self.loop = VirtualLoop(self._advance)
        self._control = ControlNetwork(layout, self.datapaths, self.fabric, self.loop, self.now_ns)
        self._captures = Captures(self.fabric)
        self.links = Links(self.fabric, self._tap, self.now_ns)
        self._interrupts = HeldInterrupts()
        # What moves the network on. Whoever follows one packet puts a function of their own here.
        self.drive: Callable[[int], bool] = self.simulate

    def start(self) -> None:
        """Open the captures, if any are wanted."""
        if self.layout.captures:
            allow_open_files(self.layout.network.link_count + SPARE_FILES, "capturing every link")
            wiring.capture_links(self._captures, self.layout.network, self.layout.captures)

    def close(self) -> None:
        """Close the loop and the captures, and write the logs."""
        self.loop.close()
        self._captures.close()
        self._save_messages()

    def switches(self) -> Switches:
        """A client whose rows go straight into the engine."""
        return SimSwitches(self._control)

    def call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run the loop, and so the network, until the work is done."""
        outer = asyncio._get_running_loop()  # a notebook has one, and loops do not nest
        asyncio._set_running_loop(None)
        try:
            with self._interrupts:
                return self.loop.run_until_complete(work)
        finally:
            asyncio._set_running_loop(outer)

    async def compute(self, function: Callable[..., T], *arguments: Any) -> T:
        """It takes `Latencies.planning_s`, however long it really takes."""
        await asyncio.sleep(self.layout.latencies.planning_s)
        with self._interrupts.let_through():
            return function(*arguments)

    def call_at(self, time_ns: int, callback: Callable[[], None]) -> None:
        """On the virtual clock."""
        self.loop.call_at(time_ns / 1e9, callback)

    def now_ns(self) -> int:
        """The virtual clock's reading."""
        return self.loop.now_ns

    def sleep_until(self, time_ns: int) -> None:
        """Simulate up to a time."""
        if time_ns > self.now_ns():
            self.call(asyncio.sleep((time_ns - self.now_ns()) / 1e9))
        self.check()

    def _advance(self, until_ns: int) -> int:
        """Returns the time that it has reached, which is earlier if the controller has news."""
        is_done = False
        while not (is_done or self.fault):
            self._interrupts.deliver()
            is_done = self.drive(until_ns)
            self.hear(self.datapaths.take_notes())
            if failure := self._captures.failure():
                self.fail(failure)
            if (news_ns := self._control.hand_over()) is not None:
                is_done, until_ns = True, news_ns
        if self.fabric.state[STARVED]:
            self.fail(MachineError(f"too many packets are in flight; the limit is {SLOTS:,}"))
        return until_ns

    def simulate(self, until_ns: int, events: int = _EVENTS_PER_CALL) -> bool:
        """Run at most so many of the events before a time. Returns False if there may be more."""
        table, mail = self.traffic.table, self._control.mailroom
        return _simulate(self.fabric, table, self._uplinks, mail, self._tap, until_ns, events)

    def set_carrier(self, links: Sequence[int], carrier: bool) -> None:
        """The controller hears of it after `Latencies.detection_s`."""
        self.loop.call_later(self.layout.latencies.detection_s, self.on_carrier, links, carrier)

    def restart(self, router: int) -> None:
        """Empty the switch, which answers again after a moment."""
        self._control.restart(router)
        self.fabric.drops_seen[router] = 0

    def rehearsal(self) -> Rehearse:
        """On the switches' own tables."""
        return lambda router, *frame: self.datapaths[router].rehearse(router, *frame).sent

    def tap_hosts(self, is_tapped: bool) -> None:
        """Modelled hosts send nothing anyway."""
        self._tap.is_open[0], self._tap.filled[0] = is_tapped, 0

    def send_frame(self, host: int, frame: bytes) -> None:
        """At this instant."""
        frames = np.array([np.frombuffer(frame, np.uint8)])
        sim_control.inject(self.fabric, self._uplinks[[host]], frames, self.now_ns())

    def flows_in_flight(self) -> set[int]:
        """A switch holds no frame outside the fabric."""
        return flows_in_flight(self.fabric)


@helper
def _take_at_sink(fabric: Fabric, table: FlowTable, mail: Mailroom, tap: Mail, slot: int) -> None:
    row = fabric.packets[slot]
    frame = frame_at(fabric, slot)
    if row[PORT] < 0:
        sim_control.take_at_controller(fabric, mail, slot)
        extend_trail(fabric, slot, TO_CONTROLLER)
    elif not row[TRAIL_CELL]:
        if row[LENGTH] <= flows.LONGEST_RECEIVED:
            post(tap, row[PORT], frame, row[LENGTH], row[NOW_NS])
    elif flows.is_taken(table, row[PORT], row[MEMO], frame, row[LENGTH]):
        flows.note_arrival(table, row[MEMO], int64(fabric.trail_of[slot]), row[NOW_NS])
    else:
        extend_trail(fabric, slot, MISDELIVERED)
    release(fabric, slot)


@kernel
def _simulate(
    fabric: Fabric,
    table: FlowTable,
    uplinks: NDArray,
    mail: Mailroom,
    tap: Mail,
    until_ns: int,
    events: int,
) -> bool:
    """Run what happens before `until_ns`. Returns False if there is more of that to do."""
    send_ns = flows.next_send_ns(table)
    for _ in range(events):
        due_ns = next_due_ns(fabric)
        if min(send_ns, due_ns) >= until_ns:
            return True
        if send_ns < due_ns:
            packet = flows.take_next(table)
            flow = flows.flow_of(table, packet)
            slot = allocate(fabric)
            if slot >= 0:
                memcpy(frame_at(fabric, slot), table.base + flow["frame_at"], flow["length"])
                fabric.packets[slot, LENGTH] = flow["length"]
                fabric.packets[slot, TRAIL_CELL] = flows.trail_cell(table, packet)
                fabric.packets[slot, MEMO] = packet
                fabric.trail_of[slot] = flow["router"]
                transmit(fabric, uplinks[flow["src"]], slot, int64(send_ns))
            send_ns = flows.next_send_ns(table)
            continue
        slot = step(fabric)
        if slot >= 0:
            _take_at_sink(fabric, table, mail, tap, slot)
            if mail.urgent.filled[0]:
                break
    return False
