"""A testbed's controller, which can be stopped and started again, and the record of its work."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

from qroute.controlplane.controller.controller import Controller, Listeners
from qroute.controlplane.controller.monitor.monitor import Agreements
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.claims import Claim, FlowKey
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import with_load
from qroute.support.errors import InputError
from qroute.testbed.backends.base import Backend
from qroute.testbed.schemes.qroute.bookings import Bookings


class Note(NamedTuple):
    """Something that the controller noticed or did."""

    time_s: float
    kind: str  # link_down, link_up, router, plan or retry
    text: str


class Control:
    """A new controller inherits nothing but the declared network and the plan for that."""

    def __init__(
        self, backend: Backend, first: Plan, settings: Settings, on_plan: Callable[[Plan], None]
    ) -> None:
        self.running: Controller | None = None
        self._backend, self._first, self._settings = backend, first, settings
        self._listeners = Listeners(on_plan, self._note, backend.fail)
        self._notes: list[tuple[int, str, str]] = []
        self._earlier_writes = 0
        self._bookings: Bookings | None = None
        self.origin_ns: int | None = None  # from which the times of claims count
        self.agreements = Agreements(self._elapsed_s)

    @property
    def writes(self) -> int:
        return self._earlier_writes + (self.running.rollout.writes if self.running else 0)

    def notes(self, origin_ns: int) -> list[Note]:
        return [Note((at_ns - origin_ns) / 1e9, *rest) for at_ns, *rest in self._notes]

    def _elapsed_s(self) -> float:
        return 0.0 if self.origin_ns is None else (self._backend.now_ns() - self.origin_ns) / 1e9

    def _note(self, kind: str, text: str) -> None:
        self._notes.append((self._backend.now_ns(), kind, text))

    async def start(self, dark: Iterable[int] = ()) -> None:
        if self.running:
            return
        backend = self._backend
        self.running = Controller(
            self._first,
            backend.layout.hosts,
            backend.switches(),
            self._settings,
            backend.compute,
            self._listeners,
            self.agreements,
        )
        backend.on_carrier = self.running.carrier
        await self.running.start(dark, wait=False)

    async def stop(self) -> None:
        if controller := self.running:
            self._backend.on_carrier = lambda link, up: None
            await controller.stop()
            self._earlier_writes, self.running = self.writes, None

    def agree_on(self, claim: Claim) -> None:
        """Say what a flow is entitled to, before it starts.

        A router will report it. But one that needs its priority, or may need another path, is
        placed at once: meanwhile it would wait in queues, or fill them.
        """
        if claim.route is not None and not self.running:
            raise InputError("the controller is stopped, so no flow can be pinned")
        can_wait = not self.running or not (self._first.problem.by_priority and claim.mbps)
        if self.running and can_wait and claim.route is None:
            if not self._bookings or self._bookings.plan is not self.running.plan:
                self._bookings = Bookings(self.running.plan, self._live_claims())
            can_wait = self._bookings.book(claim)
        self.agreements.claims[claim.key] = claim
        if claim.route is not None or not can_wait:
            self._backend.call(self._expect(claim))

    def end_at(self, key: FlowKey, end_ns: int) -> None:
        """Say when an agreed flow ends, so that its room returns at once."""
        if claim := self.agreements.claims.get(key):
            end_s = (end_ns - (self.origin_ns or 0)) / 1e9
            self.agreements.claims[key] = dataclasses.replace(claim, end_s=end_s)

    def _live_claims(self) -> list[Claim]:
        now_s, claims = self._elapsed_s(), self.agreements.claims.values()
        return [c for c in claims if c.end_s > now_s and (c.mbps or c.route is not None)]

    async def _expect(self, claim: Claim) -> None:
        assert self.running
        if claim.route is not None:  # a later controller must know the route too
            load, pin = self._first.problem.load, dataclasses.replace(claim, mbps=0.0)
            load = load._replace(claims=(*load.claims, pin))
            self._first = await self._backend.compute(with_load, self._first, load)
        await self.running.expect(self._live_claims())

    async def observed(self) -> Problem:
        if not self.running:
            raise InputError("the controller is stopped, so nothing is measured")
        return self.running.monitor.observed()
