"""The controller: installs a plan, measures the network, and follows it. Any asyncio clock will do.

Two tasks write. One marks dead ports, which turns the backup entries on, and never waits for the
planner. The other replans, rolls the plan out, and repairs whatever is in doubt.
"""

import asyncio
import contextlib
import dataclasses
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qroute.controlplane.controller import tables
from qroute.controlplane.controller.changes import link_name
from qroute.controlplane.controller.detour_classes import classes_of
from qroute.controlplane.controller.diversions import Diversions
from qroute.controlplane.controller.entitlements import flows_with_entries
from qroute.controlplane.controller.monitor.liveness import LONGEST_FLIGHT_MS
from qroute.controlplane.controller.monitor.monitor import COUNTER_S, Agreements, Monitor
from qroute.controlplane.controller.rollout import Rollout
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.controller.triggers import (
    TrafficTriggers,
    Triggers,
    Urgency,
    Verdict,
    judge_load,
)
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.claims import Claim, Load
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan, with_load
from qroute.model.hosts import Attachment
from qroute.model.network import BANDWIDTH, DELAY
from qroute.p4src.schema import SWITCH
from qroute.support.errors import SwitchError

T = TypeVar("T")
# Between plans, unless a link has failed or returned: if flows may be suffering, and if not.
PROMPT_SPACING_S, SPACING_S = 0.1, 1.0
ATTEMPTS = 5
_LOOK_S, _ROUNDING_S = 0.5, 1e-6
_ROUNDS_TO_MEASURE = 20  # enough to relate two clocks, and then to time their link
_MOST_MEASURING_S = 10.0  # that the start waits for that


class Listeners(NamedTuple):
    """Whom a controller tells of its work."""

    on_plan: Callable[[Plan], None]  # as packets start to follow it
    on_note: Callable[[str, str], None]  # the kind of thing that happened, and a sentence
    on_error: Callable[[BaseException], None]  # a fault that ends the controller's work


class Controller:
    """`first` is the plan for the network as declared. `compute` runs slow work."""

    def __init__(
        self,
        first: Plan,
        hosts: Sequence[Attachment],
        switches: Switches,
        settings: Settings,
        compute: Callable[..., Awaitable[Any]],
        listeners: Listeners,
        agreements: Agreements | None = None,
    ) -> None:
        self.plan = self._first = first
        self.rollout = Rollout(switches, hosts, compute, settings.drain_s)
        self._network, self._switches, self._settings = first.problem.network, switches, settings
        self._compute, self._listeners, self._note = compute, listeners, listeners.on_note
        self._marked: frozenset[int] = frozenset()
        self.marked_dark: frozenset[int] = frozenset()  # the routers know that these lack carrier
        self._returned: set[int] = set()  # routers that answer again, and need their tables
        self._in_doubt = False  # a router has returned since the tables were last read
        self._ports_changed, self._news = asyncio.Event(), asyncio.Event()
        self._tasks: list[asyncio.Task] = []
        self._hosts, self._agreements = hosts, agreements or Agreements()
        self._updating = asyncio.Lock()
        self._diversions = Diversions(first.problem, switches, self.rollout.plain, self._note)

    async def start(self, dark: Iterable[int] = (), *, wait: bool = True) -> None:
        """`dark` links have no carrier. Without `wait`, reconciling goes on in the background."""
        declared, settings = self._first.problem, self._settings
        if settings.keep_late:
            declared = dataclasses.replace(declared, admitted_by=self._first)
        self.monitor = Monitor(
            declared,
            self._hosts,
            self._agreements,
            self._switches,
            settings,
            self._ports_changed.set,
            self._news.set,
            partial(self._note, "link_changed"),
        )
        for link in dark:
            self.carrier(link, False)
        self._switches.marking_tables = {"link_state"}
        self._switches.on_change = self._on_switch
        self._switches.on_deposed = self._listeners.on_error
        entries = declared.variant.entries
        self._switches.startup = {i: [u.message for u in own] for i, own in entries.items()}
        used = await self._switches.connect()
        if entries:
            await self._persist(lambda again: self._write_variants_entries())
        if used:
            await self._persist(lambda again: self._adopt())
        else:
            await self._install(self._first)
        self._spawn(self._mark_ports())
        if settings.probe_s:
            self._spawn(self.monitor.probe())
            self._spawn(self.monitor.count())
            measured = (lambda: self.monitor.observed().load) if settings.reroute else None
            self._spawn(self._diversions.follow(lambda: self.plan, measured))
        if used and wait:
            await self._reconcile()
        if settings.probe_s and settings.zero_is_unknown and wait:
            await self._measure()
        self._spawn(self._steer(reconcile=used and not wait))

    async def stop(self) -> None:
        """Stop at once, even in the middle of an update."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._switches.close()

    def carrier(self, link: int, up: bool) -> None:
        """A port has gained or lost its carrier."""
        self.monitor.carrier(link, up)

    async def expect(self, claims: Iterable[Claim]) -> None:
        """Place flows before they send, and not when a router reports them."""
        async with self._updating:
            self.monitor.expect(claims)
            await self._place(self._load(self.monitor.observed()), "a flow was placed")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def report(task: asyncio.Task) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._listeners.on_error(error)

        self._tasks.append(asyncio.create_task(work))
        self._tasks[-1].add_done_callback(report)

    def _on_switch(self, router: int, connected: bool) -> None:
        """A router that cannot be updated counts as down until it has been programmed again."""
        name = self._network.routers[router]
        (self._returned.add if connected else self._returned.discard)(router)
        self._in_doubt |= connected
        self._note("router", f"{name} {'answers again' if connected else 'does not answer'}")
        self.monitor.presence(router, False)
        self._news.set()

    async def _persist(self, work: Callable[[bool], Awaitable[T]]) -> T:
        """`work` is told whether an earlier attempt has left the tables in doubt."""
        failures, again = 0, False
        while True:
            try:
                return await work(again)
            except SwitchError as error:
                failures, again = (failures + 1) % ATTEMPTS, True
                if failures:
                    self._note("retry", str(error))
                elif not self._switches.set_aside():
                    raise SwitchError(f"{error} (tried {ATTEMPTS} times)") from None
                await asyncio.sleep(0.05 * 2**failures)

    async def _mark_ports(self) -> None:
        async def mark(in_doubt: bool) -> None:
            down, dark, before = self.monitor.down, self.monitor.dark, self._marked
            # A returning port must let packets out before any are sent to it.
            still_down = tables.down_rows(self._first.problem, dark & self.marked_dark)
            await self._set_marks("exit_state", still_down["exit_state"])
            for name, rows in tables.down_rows(self._first.problem, down, down - dark).items():
                await self._set_marks(name, rows)
            self._marked, self.marked_dark = down, dark
            for link in sorted(down ^ before):
                state = "down" if link in down else "up"
                self._note(f"link_{state}", f"{link_name(self._network, link)} is {state}")

        while await self._ports_changed.wait():
            self._ports_changed.clear()
            await self._persist(mark)
            self._news.set()

    async def _set_marks(self, name: str, rows: np.ndarray) -> None:
        """A router that seems frozen keeps the marks that it has, so that it holds up no other."""
        held, suspects = await self.rollout.plain.get(name), list(self._switches.suspects)
        wanted = rows[~np.isin(rows[:, SWITCH], [*self._switches.lost, *suspects])]
        kept = held[np.isin(held[:, SWITCH], suspects)]
        await self.rollout.plain.set(name, np.concatenate([wanted, kept]))

    async def _write_variants_entries(self) -> None:
        """Those of the tables that a variant adds. A lost router gets them as it comes back."""
        from qroute.controlplane.entries.updates import ensure  # gRPC is slow to import

        for router, updates in self._first.problem.variant.entries.items():
            if router not in self._switches.lost:
                await ensure(self._switches.runtime(router), updates)

    async def _adopt(self) -> None:
        """Believe what an earlier controller left in the tables, until probes say otherwise."""
        network = self._network
        await self.rollout.read_back()
        self._marked = tables.marked_links(network, await self.rollout.plain.get("link_state"))
        self.marked_dark = tables.marked_links(network, await self.rollout.plain.get("exit_state"))
        if self._settings.probe_s:
            self.monitor.suspect(sorted(self._marked))
            rows = await self._switches.read(tables.table("link_metrics"))
            self.monitor.adopt(tables.installed_metrics(network, rows, self.rollout.version))
        self._adopted = self.monitor.observed().network.values[:, :BANDWIDTH]
        self._ports_changed.set()

    async def _reconcile(self) -> None:
        """Listen long enough to know the demand and the dead links, and write what differs."""
        if self._settings.probe_s:
            await asyncio.sleep(max(1.2 * COUNTER_S, 8 * self.monitor.round_s))
        plan = self._first
        if self._settings.reroute:
            problem = self.monitor.observed()
            problem.network.values[:, :BANDWIDTH] = self._adopted  # small changes can wait
            if (
                plan.reads
                or Triggers(plan).judge(problem, plan).urgency
                or not np.array_equal(problem.network.metrics, self._network.metrics)
            ):
                plan = await self._plan(
                    dataclasses.replace(problem, load=await self._inherited_load())
                )
        if plan is self._first:
            plan = await self._compute(with_load, plan, await self._inherited_load())
        await self._install(plan, "reconciled with the switches")

    async def _measure(self) -> None:
        """Wait for the links without a delay, so that one plan serves for them all."""
        round_s = self.monitor.round_s
        wait_s = min(LONGEST_FLIGHT_MS / 1e3 + _ROUNDS_TO_MEASURE * round_s, _MOST_MEASURING_S)
        for _ in range(int(wait_s / round_s)):
            if self.monitor.is_measuring():
                await asyncio.sleep(round_s)
        if self.monitor.newly_measured:
            await self._plan_as_measured()

    async def _plan_as_measured(self) -> None:
        network, problem = self._network, self.monitor.observed()
        for link in sorted(self.monitor.newly_measured):
            delays_ms = problem.network.values[network.link == link, DELAY]
            ends = link_name(network, link)
            self._note("measured", f"{ends} has a delay of {delays_ms.mean():.2f} ms")
        self.monitor.newly_measured.clear()
        if not self._settings.reroute:
            problem = dataclasses.replace(
                problem, down=self._first.problem.down, load=self._load(problem)
            )
        await self._install(await self._plan(problem), "links were measured")

    async def _inherited_load(self) -> Load:
        """In the order of an earlier controller: the flows on their shared routes, then those that
        it pinned, then those that it did not let in. Routers report them in any order."""
        held = await self._persist(lambda again: self.rollout.entitlements.held())
        load = self._load(self.monitor.observed())
        without_entry = 2 if self._first.problem.by_priority else 0
        ranks = {key: 1 if let_in else 2 for key, let_in in held.items()}
        claims = sorted(load.claims, key=lambda claim: ranks.get(claim.key, without_entry))
        return load._replace(claims=tuple(claims))

    def _load(self, observed: Problem) -> Load:
        """Without rerouting, flows are placed, but make way neither for other traffic nor for a
        link that has lost capacity."""
        if self._settings.reroute:
            return observed.load
        capacity_mbps = self.monitor.declared_capacity_mbps()
        return observed.load._replace(capacity_mbps=capacity_mbps, free_mbps=capacity_mbps)

    async def _place(self, load: Load, reason: str) -> None:
        """Most new flows fit on their shared routes, and need nothing written."""
        plan: Plan = await self._compute(with_load, self.plan, load)
        if _entries_for_flows(plan) != _entries_for_flows(self.plan):
            await self._install(plan, reason, drain=False)
        else:
            self.plan = plan
            self._listeners.on_plan(plan)

    async def _steer(self, reconcile: bool) -> None:
        if reconcile:
            async with self._updating:
                await self._reconcile()
        clock = asyncio.get_running_loop().time
        triggers, planned_s, routine_s = Triggers(self.plan), -SPACING_S, clock()
        traffic, started_s = TrafficTriggers(self._settings.interval_s), clock()
        while True:
            await self._wait_for_news(planned_s + PROMPT_SPACING_S)
            if self._returned:
                async with self._updating:
                    await self._welcome()
            if self.monitor.newly_measured:
                async with self._updating:
                    await self._plan_as_measured()
                triggers = Triggers(self.plan)
            problem, needed = self.monitor.observed(), Urgency.NOW
            if clock() - planned_s >= PROMPT_SPACING_S - _ROUNDING_S:
                needed = Urgency.PROMPT
            if clock() - planned_s >= SPACING_S:
                needed = Urgency.SOON
            if clock() - routine_s >= self._settings.interval_s:
                needed, routine_s = Urgency.ROUTINE, clock()
            verdict = Verdict(Urgency.NONE)
            if self._settings.reroute:
                age_s = clock() - max(planned_s, started_s)
                verdict = max(
                    triggers.judge(problem, self.plan), traffic.judge(self.plan, problem, age_s)
                )
            if verdict.urgency >= needed:
                planned_s = clock()
                async with self._updating:
                    plan = await self._plan(self.monitor.observed())
                    await self._install(plan, verdict.reason, drain=False)
                triggers = Triggers(self.plan)
                self._news.set()
            elif (verdict := judge_load(self.plan, self._load(problem))).urgency >= needed:
                async with self._updating:
                    await self._place(self._load(self.monitor.observed()), verdict.reason)
                self._news.set()
            if self.rollout.clean_up_at_s <= clock() + _ROUNDING_S:
                async with self._updating:
                    await self._clean_up()

    async def _wait_for_news(self, free_at_s: float) -> None:
        """Or until the next plan may be made, at `free_at_s`, or old entries can go."""
        now_s = asyncio.get_running_loop().time()
        wait_s = min(_LOOK_S, self._settings.interval_s, self.rollout.clean_up_at_s - now_s)
        if free_at_s > now_s + _ROUNDING_S:
            wait_s = min(wait_s, free_at_s - now_s)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(wait_s, 0)):
                await self._news.wait()
        self._news.clear()

    async def _clean_up(self) -> None:
        try:
            await self.rollout.clean_up(still_given=lambda: self._in_doubt, wait=False)
        except SwitchError as error:
            self._note("retry", str(error))
            self._in_doubt = True
            await self._install(self.plan)

    async def _welcome(self) -> None:
        returned, self._returned = self._returned, set()
        await self._install(self.plan, "programmed a router again")
        await self.rollout.drain()  # it has no entries for packets of older versions
        for router in returned - self._switches.lost - self._returned:
            self.monitor.presence(router, True)
        self._ports_changed.set()

    async def _plan(self, problem: Problem) -> Plan:
        plan: Plan = await self._compute(make_plan, problem, [self._first, self.plan])
        return plan

    async def _install(self, plan: Plan, reason: str = "", *, drain: bool = True) -> None:
        """Without `drain` it leaves the old entries to `_steer`, and so holds up no other plan."""

        async def install(again: bool) -> None:
            if again or self._in_doubt:
                self._in_doubt = False
                await self.rollout.read_back()
            writes = self.rollout.writes
            await self.rollout.switch_to(plan)
            self.plan = plan
            self._listeners.on_plan(plan)
            if reason:
                self._note("plan", f"{reason}: {self.rollout.writes - writes:,} entries written")
            await self._diversions.install(plan)
            if drain:
                await self.rollout.clean_up(still_given=lambda: self._in_doubt)

        await self._persist(install)


def _entries_for_flows(plan: Plan) -> tuple[object, ...]:
    """All that decides them."""
    places = flows_with_entries(plan).items()
    flows = {key: (p.arcs, p.pinned, p.admitted, p.is_demoted, p.claim.mbps) for key, p in places}
    return flows, classes_of(plan)
