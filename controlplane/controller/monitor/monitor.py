"""The controller's picture of the network, from probes, counters, flow reports and carrier."""

import asyncio
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.changes import change
from qroute.controlplane.controller.monitor.bandwidth import Bandwidth, Rates
from qroute.controlplane.controller.monitor.damping import Damping
from qroute.controlplane.controller.monitor.demand import Census, Schedule
from qroute.controlplane.controller.monitor.links import Links
from qroute.controlplane.controller.monitor.listing import Listing
from qroute.controlplane.controller.monitor.liveness import Liveness
from qroute.controlplane.controller.monitor.probes import Prober
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.catalogue import is_built_in
from qroute.controlplane.planner.claims import Claim, FlowKey, Load, Offered
from qroute.controlplane.planner.plan import Problem
from qroute.model.hosts import Attachment
from qroute.model.network import BANDWIDTH, COST, DELAY
from qroute.model.units import user_units
from qroute.support.errors import SwitchError

COUNTER_S = 1.0
_PROBE_PRIORITY = 7
_LONG_WAIT_MS, _HURRIED_COUNTER_S = 10.0, 0.2  # a new queue has the counters read sooner
_ROUNDING_S = 1e-6


@dataclasses.dataclass
class Agreements:
    """What an operator has told the controller about flows, beyond its first plan."""

    elapsed_s: Callable[[], float] = lambda: 0.0  # the clock of the claims' starts and ends
    claims: dict[FlowKey, Claim] = dataclasses.field(default_factory=dict)  # for once they send
    later: Sequence[Claim] = ()  # listed flows that the first plan left out, by their starts

    def still_holds(self, pin: Claim) -> bool:
        """Whether a flow's own route is needed: not once it has ended, or another has its ports."""
        agreed = self.claims.get(pin.key)
        return not agreed or (agreed.route == pin.route and agreed.end_s > self.elapsed_s())


class Monitor:
    """`on_down` is called when `down` has changed, and `on_news` when anything else may have.

    `on_seen` gets a sentence for each estimate that moves.
    """

    def __init__(
        self,
        declared: Problem,
        hosts: Sequence[Attachment],
        agreements: Agreements,
        switches: Switches,
        settings: Settings,
        on_down: Callable[[], None],
        on_news: Callable[[], None],
        on_seen: Callable[[str], None],
    ) -> None:
        self.down: frozenset[int] = frozenset()
        self.dark: frozenset[int] = frozenset()  # those of them that have no carrier
        self.newly_measured: set[int] = set()  # links that had no delay; for the user to empty
        listed = [c for c in declared.load.claims if c.key not in agreements.claims]
        self._listing = Listing(listed, agreements.later)
        # The routes of agreed flows. They hold even while routers do not report those.
        self._pins = {c.key: c for c in declared.load.claims if c.key in agreements.claims}
        self._declared, self._switches = declared, switches
        self._hosts, self._agreements = hosts, agreements
        self._on_down, self._on_news, self._on_seen = on_down, on_news, on_seen
        self._clock = asyncio.get_running_loop().time
        self._network = network = declared.network
        session = round(self._clock() * 1e6) + 1
        self._prober = Prober(network, switches, session, _PROBE_PRIORITY * declared.by_priority)
        unmeasured = (network.values[:, DELAY] == 0) & settings.zero_is_unknown
        self.round_s = max(settings.probe_s, len(self._prober) / switches.max_packet_rate)
        self._links = Links(network, switches, self._prober, unmeasured, self.round_s)
        self._estimates = self._links.estimates
        self._liveness = Liveness(network, self._estimates, switches.suspects)
        self._damping = Damping(network)
        self._bandwidth = Bandwidth(network, settings.unknown_capacity)
        self._census = Census(session, self._clock())
        self._shows_traffic = not is_built_in(declared.planner)
        self._schedule, self._carried = Schedule(declared.offered), Rates()
        self._down_arcs = np.zeros(len(network.src), bool)
        self._queued_at_s = np.full(len(network.src), -np.inf)  # when each last had a long queue
        self._new_queue = asyncio.Event()
        switches.round_s = self.round_s if settings.probe_s else 0.0
        switches.on_suspicion = self._review

    def observed(self) -> Problem:
        """The declared problem, as it stands now."""
        declared, values = self._declared, self._estimates.values.copy()
        capacity_mbps = free_mbps = self._bandwidth.capacity_mbps(values)
        if not declared.by_priority:
            free_mbps = self._bandwidth.available_mbps(values)
        values[:, BANDWIDTH] = free_mbps
        now_s = self._agreements.elapsed_s()
        claims = self._claims(now_s, capacity_mbps)
        load = Load(claims, declared.load.probe_mbps, now_s, capacity_mbps, free_mbps)
        reported = self._census.flows()
        flows = {
            name: count
            for name, policy in declared.policies.items()
            if (count := max(declared.flows.get(name, 0), reported[policy.id]))
        }
        down = declared.down | self._damping.avoided(self.dark, self._clock())
        return dataclasses.replace(
            declared,
            network=self._network.with_values(values),
            flows=flows,
            down=down,
            load=load,
            offered=self._offered(now_s),
        )

    def declared_capacity_mbps(self) -> NDArray:
        """By arc, as declared or modelled, whatever has been measured."""
        values = self._estimates.values.copy()
        values[:, BANDWIDTH] = self._network.values[:, BANDWIDTH]
        return self._bandwidth.capacity_mbps(values)

    def _offered(self, now_s: float) -> Offered:
        """Routers report no best-effort flow, so one that nobody has listed shows only as load."""
        if not self._shows_traffic:
            return self._declared.offered
        agreed, policies = self._agreements.claims, self._declared.policies.values()
        reported = self._census.claims(
            policies, self._hosts, agreed, self._schedule.keys, unentitled=True
        )
        others = {flow.key: flow for flow in (*agreed.values(), *reported) if flow.end_s > now_s}
        return Offered((*self._schedule.at(now_s), *others.values()), self._carried.mbps)

    def _claims(self, now_s: float, capacity_mbps: NDArray) -> tuple[Claim, ...]:
        """The listed flows that are in hand, and the others that routers have reported."""
        declared, agreed = self._declared, self._agreements.claims
        self._pins = {k: pin for k, pin in self._pins.items() if self._agreements.still_holds(pin)}
        claims = self._listing.at(now_s) | self._pins
        if declared.balances:  # routers report no best-effort flow
            announced = filter(declared.is_balanced, agreed.values())
            claims |= {claim.key: claim for claim in announced if declared.is_planned(claim)}
        if declared.by_priority or np.isfinite(capacity_mbps).any():
            policies = declared.policies.values()
            for claim in self._census.claims(policies, self._hosts, agreed, self._listing):
                if declared.is_planned(claim):
                    claims[claim.key] = claim
        return tuple(claim for claim in claims.values() if claim.end_s > now_s)

    def expect(self, claims: Iterable[Claim]) -> None:
        """These flows are about to send. Any that has a route of its own keeps it to its end."""
        for claim in claims:
            self._census.expect(claim)
            if claim.route is not None:
                self._pins[claim.key] = dataclasses.replace(claim, mbps=0.0, end_s=math.inf)

    @property
    def estimates(self) -> NDArray:
        """As `Network.values`, with NaN for a delay that is still to be measured."""
        values = self._estimates.values.copy()
        values[self._estimates.unmeasured, DELAY] = np.nan
        return values

    def is_measuring(self) -> bool:
        """Whether a link that is not known to be down still lacks its delay."""
        return bool((self._estimates.unmeasured & ~self._down_arcs).any())

    def mute_routers(self) -> list[int]:
        """Those that are connected, and have never returned a heartbeat."""
        mute = np.flatnonzero(self._prober.heard == 0).tolist()
        return [router for router in mute if router not in self._liveness.away]

    def adopt(self, metrics: NDArray) -> None:
        """Start from the metrics, in the header's units, that an earlier controller measured."""
        other = (metrics != self._network.metrics).any(axis=1)
        self._estimates.adopt(other, user_units(metrics[other]))

    def suspect(self, links: list[int]) -> None:
        """Take links for dead until their probes arrive."""
        self._liveness.suspect(links)
        self._review()

    def carrier(self, link: int, up: bool) -> None:
        """A link has gained or lost its carrier."""
        (self._liveness.dark.discard if up else self._liveness.dark.add)(link)
        self._review()

    def presence(self, router: int, present: bool) -> None:
        """A router has come back with its tables, or has stopped answering."""
        (self._liveness.away.discard if present else self._liveness.away.add)(router)
        self._prober.forget_clock(router)
        self._review()

    def _review(self) -> None:
        down, dark = self._liveness.down(), frozenset(self._liveness.dark)
        if (down, dark) != (self.down, self.dark):
            self._links.excuse(self._network.arcs_of(self.down - down))
            self.down, self.dark = down, dark
            self._down_arcs = self._network.arcs_of(down)
            self._damping.observe(down, self._clock())
            self._on_down()

    async def probe(self) -> None:
        """Rounds keep their beat, but a late one is not made up: a miss must mean silence."""
        due_s = self._clock()
        while True:
            self._links.test(self._down_arcs, self._clock())
            self._prober.send_round(self._census.number(self._clock()))
            late_s = self._clock() - due_s
            made_up_s = late_s if _ROUNDING_S < late_s < self.round_s / 4 else 0.0
            due_s = self._clock() + self.round_s - made_up_s
            await asyncio.sleep(self.round_s - made_up_s)
            self._read_round()

    def _read_round(self) -> None:
        estimates, now_s = self._estimates, self._clock()
        inbox, before = self._switches.receive(), estimates.values.copy()
        new_flows = self._census.add(inbox.digests)
        samples, wagons = self._prober.read(inbox, before[:, DELAY])
        seen = self._links.add(samples, wagons, self._down_arcs, now_s)
        has_changed = not np.array_equal(before, estimates.values)
        if has_changed:
            for arc, column in np.argwhere(before[:, :COST] != estimates.values[:, :COST]).tolist():
                old, new = before[arc, column], estimates.values[arc, column]
                self._on_seen(change(self._network, arc, column, old, new))
        if estimates.unmeasured.any():
            link = self._network.link
            self.newly_measured.update(link[estimates.measure(link)].tolist())
        if not self._declared.by_priority:
            self._notice_queues(seen.longest_wait_ms >= _LONG_WAIT_MS, now_s)
        self._liveness.judge(self._prober.heard, samples, seen, self.round_s)
        self._review()
        if new_flows or self.newly_measured or has_changed:
            self._on_news()

    def _notice_queues(self, is_queued: NDArray, now_s: float) -> None:
        if (now_s - self._queued_at_s[is_queued] > COUNTER_S).any():
            self._new_queue.set()
        self._queued_at_s[is_queued] = now_s

    async def count(self) -> None:
        """Read how much traffic each link carries, for as long as the task runs."""
        await asyncio.gather(self._count_best_effort(), self._count_all())

    async def _count_best_effort(self) -> None:
        """A new queue ends the present reading early, and starts a short one."""
        was_hurried = False
        while True:
            is_hurried = self._new_queue.is_set()
            self._new_queue.clear()
            if np.isfinite(self._estimates.values[:, BANDWIDTH]).any():
                with contextlib.suppress(SwitchError):  # the loss of a switch is noticed elsewhere
                    self._bandwidth.count(await self._read("unreserved_tx"), self._clock())
            if is_hurried or was_hurried:
                self._on_news()
            was_hurried = is_hurried
            await asyncio.sleep(_HURRIED_COUNTER_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0 if is_hurried else COUNTER_S - _HURRIED_COUNTER_S):
                    await self._new_queue.wait()

    async def _count_all(self) -> None:
        """At the far end, since on BMv2 a link's queue comes after the router's egress."""
        network = self._network
        while self._shows_traffic:
            with contextlib.suppress(SwitchError):
                cells = await self._read("port_rx")
                self._carried.count(cells[network.dst, network.peer_port, 1], self._clock())
            await asyncio.sleep(COUNTER_S)

    async def _read(self, counter: str) -> NDArray:
        cells = await self._switches.read_counter(counter, self._network.core_ports)
        cells[list(self._switches.lost)] = -1
        return cells
