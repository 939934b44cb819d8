"""A testbed's controller, which can be stopped and started again, and the record of its work."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from qroute.controlplane.controller.controller import Controller, Listeners
from qroute.controlplane.controller.detour_classes import is_protected
from qroute.controlplane.controller.monitor.monitor import Agreements
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.claims import Claim, FlowKey
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.planning import with_load
from qroute.model.network import Network
from qroute.support.errors import InputError
from qroute.support.history import History
from qroute.testbed.backends.base import Backend
from qroute.testbed.counters import Counters
from qroute.testbed.scheme import Control
from qroute.testbed.schemes.qroute.bookings import Bookings
from qroute.testbed.schemes.qroute.claims import demand_of, key_of
from qroute.testbed.schemes.qroute.counters import read_counters
from qroute.traffic.flow_spec import FlowSpec


class QrouteControl(Control):
    """A new controller inherits nothing but the declared network and the plan for that."""

    def __init__(
        self, backend: Backend, first: Plan, settings: Settings, later: Sequence[Claim] = ()
    ) -> None:
        super().__init__(backend)
        self.running: Controller | None = None
        self.plan = first  # that packets follow
        self.agreements = Agreements(backend.elapsed_s, later=later)
        self._announced: dict[FlowKey, int] = {}  # the numbers of those that may still be sending
        self._first, self._settings = first, settings
        self._listeners = Listeners(self._on_plan, self.note, backend.fail)
        self._earlier_writes = 0
        self._bookings: Bookings | None = None
        self._avoided = History(frozenset[int]())
        self._turned_away = History(frozenset[FlowKey]())
        # Whether any link was down, and which of the flows with a policy were protected.
        self._protected = History((False, dict[FlowKey, bool]()))

    @property
    def writes(self) -> int:
        """By all controllers so far."""
        return self._earlier_writes + (self.running.rollout.writes if self.running else 0)

    def _on_plan(self, plan: Plan) -> None:
        self.plan, now_ns = plan, self._backend.now_ns()
        self._avoided.change(now_ns, plan.problem.down)
        places = plan.placement.items()
        waiting = frozenset(key for key, p in places if not p.is_promised)
        self._turned_away.change(now_ns, waiting)
        protected = {key: is_protected(plan, p) for key, p in places if key.policy}
        if plan.problem.places_flows:
            self._protected.change(now_ns, (bool(plan.problem.down), protected))

    async def start(self, switches: Switches, dark: Iterable[int]) -> None:
        """Start a controller."""
        backend = self._backend
        self.running = Controller(
            self._first,
            backend.layout.hosts,
            switches,
            self._settings,
            backend.compute,
            self._listeners,
            self.agreements,
        )
        await self.running.start(dark, wait=False)

    async def stop(self) -> None:
        """End the controller at once."""
        if controller := self.running:
            await controller.stop()
            self._earlier_writes, self.running = self.writes, None

    def carrier(self, link: int, up: bool) -> None:
        """Tell the controller, if one runs."""
        if self.running:
            self.running.carrier(link, up)

    def announce(self, flow: FlowSpec, number: int) -> None:
        """Say what a flow is entitled to, before it starts.

        A router will report it. But one that needs its priority, or may need another path, is
        placed at once: meanwhile it would wait in queues, or fill them.
        """
        claim = demand_of(flow, number, self._first.problem.by_priority)
        claim = dataclasses.replace(claim, end_s=math.inf)
        if claim.route is not None and not self.running:
            raise InputError("the controller is stopped, so no flow can be pinned")
        problem = self._first.problem
        is_urgent = (problem.by_priority or problem.protect_bandwidth) and claim.mbps
        can_wait = not (self.running and (is_urgent or problem.is_balanced(claim)))
        if self.running and can_wait and claim.route is None:
            if not self._bookings or self._bookings.plan is not self.running.plan:
                self._bookings = Bookings(self.running.plan, self._live_claims())
            can_wait = self._bookings.book(claim)
        self.agreements.claims[claim.key], self._announced[claim.key] = claim, number
        if claim.route is not None or not can_wait:
            self._backend.call(self._expect(claim))

    def note_end(self, flow: FlowSpec, number: int, end_ns: int) -> None:
        """Say when an agreed flow ends, so that its room returns at once."""
        key = key_of(flow, number)
        if self._announced.get(key) == number:  # and no later flow has its ports
            claim, end_s = self.agreements.claims[key], self._backend.elapsed_s(end_ns)
            self.agreements.claims[key] = dataclasses.replace(claim, end_s=end_s)

    def _live_claims(self) -> list[Claim]:
        now_s, agreed = self._backend.elapsed_s(), self.agreements.claims
        self._announced = {k: n for k, n in self._announced.items() if agreed[k].end_s > now_s}
        claims = (agreed[key] for key in self._announced)
        return [claim for claim in claims if claim.mbps or claim.route is not None]

    async def _expect(self, claim: Claim) -> None:
        assert self.running
        if claim.route is not None:  # a later controller must know the route too
            load, pin = self._first.problem.load, dataclasses.replace(claim, mbps=0.0)
            others = filter(self.agreements.still_holds, load.claims)
            load = load._replace(claims=(*others, pin))
            self._first = await self._backend.compute(with_load, self._first, load)
        await self.running.expect(self._live_claims())

    def was_turned_away(self, flow: FlowSpec, number: int, start_ns: int, end_ns: int) -> bool:
        """Whether any plan of that interval found no room for it."""
        key = key_of(flow, number)
        return any(key in keys for keys in self._turned_away.during(start_ns, end_ns))

    def was_protected(self, flow: FlowSpec, number: int, start_ns: int, end_ns: int) -> bool | None:
        """In every plan for the whole network; or, if it had none of those, in every other."""
        key = key_of(flow, number)
        plans = [
            (down, of[key]) for down, of in self._protected.during(start_ns, end_ns) if key in of
        ]
        before_failures = [is_so for down, is_so in plans if not down]
        return all(before_failures or (is_so for _, is_so in plans)) if plans else None

    def links_avoided(self, time_ns: int) -> frozenset[int]:
        """Those that were down in the plan of that time."""
        return self._avoided.at(time_ns)

    def is_settled(self, dark: frozenset[int]) -> bool:
        """Whether the controller, if one runs, has marked their ports."""
        controller = self.running
        return not controller or controller.marked_dark == dark

    async def measured(self) -> tuple[Network, Mapping[str, int]]:
        """What the controller would plan for now."""
        if not self.running:
            raise InputError("the controller is stopped, so nothing is measured")
        problem = self.running.monitor.observed()
        return problem.network, problem.flows

    async def read_counters(self, of_links: Counters) -> Counters:
        """From the program's own counters."""
        reasons = self._first.problem.variant.drop_reasons
        return await read_counters(self._backend.bystander, self._backend.layout, of_links, reasons)
