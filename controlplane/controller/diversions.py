"""Tells routers when a queue is congested, and when the flows that left it may try it again.

A router that *diverts* a class round a queue keeps to that choice, so that a flow moves only once.
The controller *releases* the port, which makes the router forget, when no flow that was there is
planned there any more, or when the link has had room for a while. That while is long if the
controller never saw the link lack room, since it then cannot see the trouble end either. If a
release proves wrong, the next one takes twice as long.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.detour_classes import classes_of, has_classes
from qroute.controlplane.controller.plain_tables import PlainTables
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.claims import FlowKey, Load, used_mbps
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.room.room import LARGEST_PACKET, queue_us
from qroute.model.emulation import queue_size
from qroute.model.network import BANDWIDTH
from qroute.model.units import METRIC_MAX
from qroute.p4src.schema import SWITCH
from qroute.support.errors import SwitchError

WELL_S, UNEXPLAINED_S = 30.0, 900.0  # for which a link must have had room
_LOOK_S = 1.0
_NEARLY_FULL = 0.75  # of a queue
_USUAL_FRAMES = 3  # to wait for so many is no congestion
_ANY_DEPTH = 2**19 - 1
_RELEASES = 2**16


def limit_rows(problem: Problem, releases: NDArray) -> NDArray:
    """`queue_limits`, for the links as they are declared. `releases` is by arc."""
    network = problem.network
    mbps = network.values[:, BANDWIDTH]
    frame_us = 8 * (LARGEST_PACKET + problem.variant.headers.overhead_bytes()) / mbps
    size_us = queue_us(network, mbps)
    full_us = np.minimum(_NEARLY_FULL * size_us, size_us - 2 * frame_us)
    full_depth = np.full(len(mbps), _ANY_DEPTH)
    for arc, keys in network.emulation.items():
        size = queue_size(keys.queue) if keys.queue else None
        if size and size.packets:
            full_depth[arc] = min(_NEARLY_FULL * size.packets, size.packets - 2, _ANY_DEPTH)
        if size and (size.packets or not size_us[arc]):
            full_us[arc] = METRIC_MAX
    return table("queue_limits").rows(
        network.src,
        "watch_queue",
        port=network.port,
        usual_wait=np.clip(_USUAL_FRAMES * frame_us, 1, METRIC_MAX),
        full_wait=np.clip(full_us, 1, METRIC_MAX),
        full_depth=np.maximum(full_depth, 1),
        release=releases % _RELEASES,
    )


@dataclass
class _Diverting:
    """A port at which some class has left."""

    flows: set[FlowKey]  # that were planned through it while packets were diverted
    well_since_s: float
    was_short: bool = False  # the link was seen to lack room


class Diversions:
    """Keeps the table `queue_limits`, and reads the counter `diversions`."""

    def __init__(
        self,
        declared: Problem,
        switches: Switches,
        plain: PlainTables,
        note: Callable[[str, str], None],
    ) -> None:
        self._declared, self._network = declared, declared.network
        self._switches, self._plain, self._note = switches, plain, note
        arcs = len(self._network.src)
        self._releases: NDArray | None = None  # (arcs,): once the routers' own are known
        self._packets: NDArray | None = None  # (arcs,): the counter's last reading
        self._diverting: dict[int, _Diverting] = {}
        self._patience = np.ones(arcs)  # how many times the usual while
        self._tried_s = np.full(arcs, -math.inf)  # when flows were last sent back
        self._writing = asyncio.Lock()

    async def install(self, plan: Plan) -> None:
        """Have routers watch their queues, if the plan has classes that should leave them."""
        async with self._writing:
            held = await self._plain.get("queue_limits")
            if self._releases is None:
                self._releases = self._releases_in(held)
                # An earlier controller's routers may have counted anything.
                self._packets = None if len(held) else np.zeros_like(self._releases)
            rows = limit_rows(self._declared, self._releases)
            is_wanted = plan.problem.congestion_detours and has_classes(plan.problem)
            await self._plain.set("queue_limits", rows if is_wanted else rows[:0])

    def _releases_in(self, rows: NDArray) -> NDArray:
        at = table("queue_limits").column
        held = {(row[SWITCH], row[at("port")]): row[at("release")] for row in rows.tolist()}
        ports = zip(self._network.src.tolist(), self._network.port.tolist(), strict=True)
        return np.array([held.get(port, 0) for port in ports], np.int64)

    async def follow(self, plan: Callable[[], Plan], load: Callable[[], Load] | None) -> None:
        """Log diversions while the task runs. With the measured `load`, release ports too."""
        clock = asyncio.get_running_loop().time
        while self._declared.congestion_detours and self._declared.places_flows:
            await asyncio.sleep(_LOOK_S)
            if not (self._diverting or classes_of(plan()).numbers):
                continue
            with contextlib.suppress(SwitchError):  # the loss of a switch is noticed elsewhere
                for arc in await self._arcs_with_news():
                    self._see(arc, plan(), clock())
                if load and self._diverting and self._release(plan(), load(), clock()):
                    await self.install(plan())

    async def _arcs_with_news(self) -> list[int]:
        network = self._network
        cells = await self._switches.read_counter("diversions", network.core_ports)
        packets, before = cells[network.src, network.port, 0], self._packets
        self._packets = packets
        return [] if before is None else np.flatnonzero(packets > before).tolist()

    def _see(self, arc: int, plan: Plan, now_s: float) -> None:
        if arc not in self._diverting:
            was_wrong = now_s - self._tried_s[arc] < WELL_S * self._patience[arc]
            self._patience[arc] = 2 * self._patience[arc] if was_wrong else 1
            self._diverting[arc] = _Diverting(set(), now_s)
            router, neighbour = self._network.ends(arc)
            self._note("diversion", f"{router} diverts flows from its link to {neighbour}")
        self._diverting[arc].flows |= _flows_on(plan, arc)

    def _release(self, plan: Plan, load: Load, now_s: float) -> bool:
        """Returns whether any port is released."""
        assert self._releases is not None
        has_room, before = _has_room(plan, load), len(self._diverting)
        for arc, port in list(self._diverting.items()):
            if not has_room[arc]:
                port.well_since_s, port.was_short = now_s, True
            if port.flows & _flows_on(plan, arc):
                wait_s = (WELL_S if port.was_short else UNEXPLAINED_S) * self._patience[arc]
                if now_s - port.well_since_s < wait_s:
                    continue
                self._tried_s[arc] = now_s
                router, neighbour = self._network.ends(arc)
                well = f"has had room for {wait_s:.0f} s"
                self._note("diversion", f"{router} > {neighbour} {well}, so its flows return")
            self._releases[arc] += 1
            del self._diverting[arc]
            # Packets are diverted until the router hears of this, and those are no news.
            self._packets = None
        return len(self._diverting) < before


def _flows_on(plan: Plan, arc: int) -> set[FlowKey]:
    return {key for key in classes_of(plan).of_flow if arc in plan.placement[key].arcs}


def _has_room(plan: Plan, load: Load) -> NDArray:
    """By arc, whether it could carry all the flows that are planned through it."""
    network, headers = plan.problem.network, plan.problem.variant.headers
    with_policy = (place for key, place in plan.placement.items() if key.policy)
    free_mbps = network.values[:, BANDWIDTH] if load.free_mbps is None else load.free_mbps
    return np.asarray(used_mbps(with_policy, len(network.src), load.now_s, headers) < free_mbps)
