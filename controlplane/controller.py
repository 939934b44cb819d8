"""The controller: installs a plan, and reacts to failures. It runs on any asyncio clock."""

import asyncio
import dataclasses
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any

from qroute.controlplane import tables
from qroute.controlplane.hosts import Attachment
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.controlplane.rollout import Rollout
from qroute.controlplane.runtime.switches import Switches


@dataclass(frozen=True)
class Settings:
    reroute: bool = True  # False leaves a failure to the backup entries
    interval_s: float = 30.0


class Controller:
    """`on_plan` hears of each plan as packets start to follow it; `on_error`, of a fatal fault."""

    def __init__(
        self,
        problem: Problem,
        hosts: Sequence[Attachment],
        switches: Switches,
        settings: Settings,
        compute: Callable[..., Awaitable[Any]],
        on_plan: Callable[[Plan], None],
        on_error: Callable[[BaseException], None],
    ) -> None:
        self.rollout = Rollout(switches, hosts, compute)
        self._problem, self._switches, self._settings = problem, switches, settings
        self._compute, self._on_plan, self._on_error = compute, on_plan, on_error
        self._down: set[int] = set()
        self._marked: frozenset[int] = frozenset()
        self._ports_changed, self._plan_is_stale = asyncio.Event(), asyncio.Event()
        self._tasks: list[asyncio.Task] = []

    async def start(self, plan: Plan) -> None:
        if await self._switches.connect():
            await self.rollout.read_back()
        await self._install(plan)
        self._tasks = [self._spawn(self._mark_ports()), self._spawn(self._replan())]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._switches.close()

    def carrier(self, link: int, up: bool) -> None:
        """A port has gained or lost its carrier."""
        (self._down.discard if up else self._down.add)(link)
        self._ports_changed.set()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task:
        def report(task: asyncio.Task) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._on_error(error)

        task = asyncio.create_task(work)
        task.add_done_callback(report)
        return task

    async def _mark_ports(self) -> None:
        """One small write turns the backup entries on. It never waits for the planner."""
        while await self._ports_changed.wait():
            self._ports_changed.clear()
            down = frozenset(self._down)
            # A returning port must let packets out before any are sent to it.
            still_down = tables.down_rows(self._problem.network, down & self._marked)
            await self.rollout.set_rows("exit_state", still_down["exit_state"])
            for name, rows in tables.down_rows(self._problem.network, down).items():
                await self.rollout.set_rows(name, rows)
            self._marked = down
            if self._settings.reroute:
                self._plan_is_stale.set()

    async def _replan(self) -> None:
        while await self._plan_is_stale.wait():
            self._plan_is_stale.clear()
            if self._marked != self._problem.down:
                self._problem = dataclasses.replace(self._problem, down=self._marked)
                await self._install(await self._compute(make_plan, self._problem))

    async def _install(self, plan: Plan) -> None:
        await self.rollout.switch_to(plan)
        self._on_plan(plan)
        await self.rollout.clean_up()
