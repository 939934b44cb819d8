"""The controller's picture of the network, from probes, counters, flow reports and carrier."""

import asyncio
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.bandwidth import Bandwidth, Rates
from qroute.controlplane.controller.monitor.damping import Damping
from qroute.controlplane.controller.monitor.demand import Census, Schedule
from qroute.controlplane.controller.monitor.estimates import Estimates
from qroute.controlplane.controller.monitor.listing import Listing
from qroute.controlplane.controller.monitor.liveness import Liveness
from qroute.controlplane.controller.monitor.probes import Prober
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.catalogue import is_built_in
from qroute.controlplane.planner.claims import Claim, FlowKey, Load, Offered
from qroute.controlplane.planner.plan import Problem
from qroute.model.hosts import Attachment
from qroute.model.network import BANDWIDTH, DELAY
from qroute.model.units import user_units
from qroute.support.errors import SwitchError

COUNTER_S = 1.0
_PROBE_PRIORITY = 7
_ROUNDS_PER_TREND = 8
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
    """`on_down` is called when `down` has changed, and `on_news` when anything else may have."""

    def __init__(
        self,
        declared: Problem,
        hosts: Sequence[Attachment],
        agreements: Agreements,
        switches: Switches,
        settings: Settings,
        on_down: Callable[[], None],
        on_news: Callable[[], None],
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
        self._on_down, self._on_news = on_down, on_news
        self._clock = asyncio.get_running_loop().time
        self._network = network = declared.network
        session = round(self._clock() * 1e6) + 1
        self._prober = Prober(network, switches, session, _PROBE_PRIORITY * declared.by_priority)
        unmeasured = (network.values[:, DELAY] == 0) & settings.zero_is_unknown
        self._estimates = Estimates(network.values, unmeasured)
        self._liveness = Liveness(network, self._estimates, switches.suspects)
        self._damping = Damping(network)
        self._bandwidth = Bandwidth(network, settings.unknown_capacity)
        self._census = Census(session, self._clock())
        self._shows_traffic = not is_built_in(declared.planner)
        self._schedule, self._carried = Schedule(declared.offered), Rates()
        self._down_arcs = np.zeros(len(network.src), bool)
        self.round_s = max(settings.probe_s, len(self._prober) / switches.max_packet_rate)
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
        self._estimates.values[other, :BANDWIDTH] = user_units(metrics[other])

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
            self._estimates.excuse(self._network.arcs_of(self.down - down), self._prober.round)
            self.down, self.dark = down, dark
            self._down_arcs = self._network.arcs_of(down)
            self._damping.observe(down, self._clock())
            self._on_down()

    async def probe(self) -> None:
        """Rounds keep their beat, but a late one is not made up: a miss must mean silence."""
        due_s = self._clock()
        while True:
            self._prober.send_round(self._census.number(self._clock()))
            late_s = self._clock() - due_s
            made_up_s = late_s if _ROUNDING_S < late_s < self.round_s / 4 else 0.0
            due_s = self._clock() + self.round_s - made_up_s
            await asyncio.sleep(self.round_s - made_up_s)
            inbox, before = self._switches.receive(), self._estimates.values.copy()
            new_flows = self._census.add(inbox.digests)
            samples = self._prober.read(inbox, before[:, DELAY])
            self._estimates.add(samples, self._down_arcs, self._prober.lag_ms)
            if self._estimates.unmeasured.any():
                link = self._network.link
                self.newly_measured.update(link[self._estimates.measure(link)].tolist())
            self._estimates.follow_steps()
            if self._prober.round % _ROUNDS_PER_TREND == 0:
                self._estimates.follow_trends()
            self._liveness.judge(self._prober.heard, samples, self.round_s)
            self._review()
            if (
                new_flows
                or self.newly_measured
                or not np.array_equal(before, self._estimates.values)
            ):
                self._on_news()

    async def count(self) -> None:
        """Read how much traffic each link carries, for as long as the task runs."""
        network = self._network
        has_limits = np.isfinite(network.values[:, BANDWIDTH]).any()
        while has_limits or self._shows_traffic:
            with contextlib.suppress(SwitchError):  # the loss of a switch is noticed elsewhere
                if has_limits:
                    self._bandwidth.count(await self._read("unreserved_tx"), self._clock())
                if self._shows_traffic:
                    # At the far end, since on BMv2 a link's queue comes after the router's egress.
                    cells = await self._read("port_rx")
                    self._carried.count(cells[network.dst, network.peer_port, 1], self._clock())
            await asyncio.sleep(COUNTER_S)

    async def _read(self, counter: str) -> NDArray:
        cells = await self._switches.read_counter(counter, self._network.core_ports)
        cells[list(self._switches.lost)] = -1
        return cells
