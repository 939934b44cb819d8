"""The `sim` backend: the engine, modelled hosts and the controller on one virtual clock."""

import asyncio
import os
import selectors
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.support.errors import MachineError
from qroute.support.jit import int64, kernel
from qroute.support.native import memcpy
from qroute.support.shared_memory import Memory
from qroute.testbed import wiring
from qroute.testbed.backends.base import Backend
from qroute.testbed.backends.interrupts import HeldInterrupts
from qroute.testbed.backends.sim_control import (
    ControlNetwork,
    Mail,
    SimSwitches,
    controller_sinks,
    post,
)
from qroute.testbed.engine.abi import LENGTH, NOW_NS, PORT
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links import fabric as channels
from qroute.testbed.links.fabric import (
    MEMO,
    PROBE_STAMP_AT,
    SLOTS,
    STARVED,
    TRAIL_CELL,
    Fabric,
    allocate,
    frame_at,
    release,
)
from qroute.testbed.links.trails import MISDELIVERED, follow, new_trails
from qroute.testbed.links.transmission import next_due_ns, step, transmit
from qroute.traffic.flows import (
    FlowTable,
    Traffic,
    flow_of,
    next_send_ns,
    note_arrival,
    take_next,
    trail_cell,
)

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
        programs = list(map(dataplane.program_of, range(len(network.routers))))
        self.datapaths = Datapaths(programs, seed=layout.seed)
        self.pipeline = self.datapaths[0]
        sinks = wiring.Sinks(range(len(hosts)), *controller_sinks(len(network.routers)))
        fabric = wiring.route_through_pipeline(
            layout, dataplane, sinks, self.datapaths, self.trails
        )
        fabric.state[PROBE_STAMP_AT] = 0  # its routers' clocks are the run's, so they time probes
        self.fabric = channels.with_queues(
            fabric, layout.by_priority, layout.scheduler, layout.queues
        )
        self.loop = VirtualLoop(self._advance)
        self._control = ControlNetwork(layout, self.pipeline, self.fabric, self.loop)
        self._captures: list[int] = []
        self._interrupts = HeldInterrupts()

    def start(self) -> None:
        """Open the captures, if any are wanted."""
        if self.layout.captures:
            self._captures = wiring.capture_links(
                self.fabric, self.layout.network, self.layout.captures
            )

    def close(self) -> None:
        """Close the loop and the captures."""
        self.loop.close()
        while self._captures:
            os.close(self._captures.pop())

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
        self._interrupts.deliver()
        table, mail = self.traffic.table, self._control.mail
        while not _simulate(self.fabric, table, self._uplinks, mail, until_ns):
            self._interrupts.deliver()
        if self.fabric.state[STARVED]:
            self.fail(MachineError(f"too many packets are in flight; the limit is {SLOTS:,}"))
        return until_ns

    def set_links(self, links: Sequence[int], *, passing: bool, carrier: bool) -> None:
        """The controller hears of it after `Latencies.detection_s`."""
        channels.cut(self.fabric, np.flatnonzero(self.layout.network.arcs_of(links)), not passing)

        def report() -> None:
            for link in links:
                self.on_carrier(link, carrier)

        self.loop.call_later(self.layout.latencies.detection_s, report)

    def restart(self, router: int) -> None:
        """Empty the switch, which answers again after a moment."""
        self._control.restart(router)
        self.fabric.drops_seen[router] = 0

    def _shape(self, arcs: NDArray, values: NDArray) -> None:
        channels.shape(self.fabric, arcs, values)

    def rehearse(self, router: int, port: int, frame: bytes) -> tuple[int, bytes] | None:
        """On the switch's own tables."""
        return self.datapaths[router].rehearse(router, port, frame)

    def link_use(self) -> NDArray:
        """From the fabric's channels."""
        return channels.link_use(self.fabric)


@kernel
def _simulate(
    fabric: Fabric, table: FlowTable, uplinks: NDArray, mail: Mail, until_ns: int
) -> bool:
    """Run what happens before `until_ns`. Returns False if there is more of that to do."""
    send_ns = next_send_ns(table)
    for _ in range(_EVENTS_PER_CALL):
        due_ns = next_due_ns(fabric)
        if min(send_ns, due_ns) >= until_ns:
            return True
        if send_ns < due_ns:
            packet = take_next(table)
            flow = flow_of(table, packet)
            slot = allocate(fabric)
            if slot >= 0:
                memcpy(frame_at(fabric, slot), table.base + flow["frame_at"], flow["length"])
                fabric.packets[slot, LENGTH] = flow["length"]
                fabric.packets[slot, TRAIL_CELL] = trail_cell(table, packet)
                fabric.packets[slot, MEMO] = packet
                transmit(fabric, uplinks[flow["src"]], slot, int64(send_ns))
            send_ns = next_send_ns(table)
            continue
        slot = step(fabric)
        if slot >= 0:
            row = fabric.packets[slot]
            frame = frame_at(fabric, slot)
            if row[PORT] < 0:
                post(mail, row[PORT], frame, row[LENGTH], row[NOW_NS])
            elif row[TRAIL_CELL] and not note_arrival(table, row[PORT], row[MEMO], row[NOW_NS]):
                follow(fabric.trails, row[TRAIL_CELL], MISDELIVERED)
            release(fabric, slot)
    return False
