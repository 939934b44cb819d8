"""A testbed's controller, which can be stopped and started again, and the record of its work."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from qroute.controlplane.controller import Controller, Listeners
from qroute.controlplane.errors import InputError
from qroute.controlplane.monitor.monitor import Agreements
from qroute.controlplane.planner.claims import Claim
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import with_load
from qroute.controlplane.settings import Settings
from qroute.testbed.backends.base import Backend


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

    async def pin(self, claim: Claim) -> None:
        if not self.running:
            raise InputError("the controller is stopped, so no flow can be pinned")
        load = self._first.problem.load
        load = load._replace(claims=(*load.claims, claim))
        self._first = await self._backend.compute(with_load, self._first, load)
        await self.running.pin(claim)

    async def observed(self) -> Problem:
        if not self.running:
            raise InputError("the controller is stopped, so nothing is measured")
        return self.running.monitor.observed()
