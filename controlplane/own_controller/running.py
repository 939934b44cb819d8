"""Runs a user's controller: feeds it events, and ends the run if it fails or never yields."""

import asyncio
import contextvars
import traceback
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

import numpy as np

from qroute.controlplane.entries.names import Names
from qroute.controlplane.own_controller.catalogue import OwnController
from qroute.controlplane.own_controller.events import Carrier, Event, Restart, events_in
from qroute.controlplane.own_controller.net import Net, Site
from qroute.controlplane.own_controller.watchdog import Stuck, Watchdog
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.plugins import file_of, located
from qroute.support.errors import InputError, MachineError
from qroute.support.progress import log

MOST_EVENTS = 100_000  # that wait for a controller
_TO_CATCH_S = 0.001  # for whatever awaits a task, to take its exception
_TO_END_S = 1.0  # for a task that is cancelled
_within = contextvars.ContextVar("within a controller", default=False)


class Running:
    """Make it before `switches` connects, so that it hears all, and `begin` it afterwards.

    `dark` links have no carrier. `progress` changes whenever the network goes on. `on_error` ends
    the run, and may be called from another thread.
    """

    def __init__(
        self,
        controller: OwnController,
        site: Site,
        switches: Switches,
        dark: Iterable[int],
        progress: Callable[[], object],
        on_error: Callable[[BaseException], None],
    ) -> None:
        self._controller, self._function = controller, controller.function
        self._site, self._switches, self._progress = site, switches, progress
        self._on_error = on_error
        self._events: asyncio.Queue[Event] = asyncio.Queue(MOST_EVENTS)
        self._dark, self._has_overflowed = set(dark), False
        self._net = Net(site, switches, controller.options, self._events, self._dark)
        self._names: dict[object, Names] = {}  # by program
        self._tasks: dict[asyncio.Task, None] = {}  # its own, and those that it starts, in order
        self._watchdog: Watchdog | None = None
        self._has_stopped = False
        switches.listener = self

    @property
    def writes(self) -> int:
        """How many entries and the like it has inserted, changed or deleted."""
        return self._net._writes()

    def begin(self) -> None:
        """Call it on the event loop."""
        if self._has_stopped:
            return
        asyncio.get_running_loop().set_task_factory(self._new_task)
        patience_s = self._controller.patience_s
        self._watchdog = Watchdog(self._tasks, self._progress, patience_s, self._on_stuck)
        context = contextvars.copy_context()
        context.run(_within.set, True)
        context.run(asyncio.create_task, self._main())

    async def _main(self) -> None:
        try:
            await self._function(self._net)
        except SystemExit as error:  # it would end the event loop itself
            raise BaseExceptionGroup("", [error]) from None

    async def stop(self) -> None:
        """Cancel its tasks. One that will not end is left behind."""
        self._has_stopped = True
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(list(self._tasks), timeout=_TO_END_S)
        asyncio.get_running_loop().set_task_factory(None)
        if self._watchdog:
            self._watchdog.close()

    def on_message(self, switch: int, message: Any) -> None:
        """As `Listener.on_message`."""
        program, router = self._switches.program_of(switch), self._site.network.routers[switch]
        if program not in self._names:
            self._names[program] = Names(program)
        for event in events_in(message, router, self._names[program]):
            self._tell(event)

    def on_restart(self, switch: int) -> None:
        """As `Listener.on_restart`."""
        self._tell(Restart(self._site.network.routers[switch]))

    def carrier(self, link: int, up: bool) -> None:
        """A link has carrier, or has none."""
        if up != (link in self._dark):
            return
        self._dark ^= {link}
        network = self._site.network
        arc = np.flatnonzero(network.link == link)[0]
        a, b = network.ends(arc)
        self._tell(Carrier(a, int(network.port[arc]), up, b))
        self._tell(Carrier(b, int(network.peer_port[arc]), up, a))

    def _tell(self, event: Event) -> None:
        if not self._events.full():
            self._events.put_nowait(event)
        elif not self._has_overflowed:
            self._has_overflowed = True
            text = f"{MOST_EVENTS:,} events are waiting for {self._who()}; it misses any more"
            self._site.on_note("own", text)
            log.warning("%s", text)

    def _new_task(
        self, loop: asyncio.AbstractEventLoop, work: Any, /, **options: Any
    ) -> asyncio.Task:
        """A task inherits the variables of the one that makes it."""
        task = asyncio.Task(work, loop=loop, **options)
        if _within.get():
            self._tasks[task] = None
            task.add_done_callback(self._on_end)
        return task

    def _on_end(self, task: asyncio.Task) -> None:
        del self._tasks[task]
        if _has_untaken_exception(task):
            task.get_loop().call_later(_TO_CATCH_S, self._report, task, self._who())

    def _report(self, task: asyncio.Task, who: str) -> None:
        if not _has_untaken_exception(task):
            return
        error = task.exception()
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, MachineError):
            self._on_error(error)
        elif error and not isinstance(error, Stuck):
            failure = located(error, file_of(self._function)).at(who)
            failure.__cause__ = error
            self._on_error(failure)

    def _on_stuck(self, frames: Iterable[FrameType | None]) -> None:
        path = file_of(self._function)
        calls = (call for frame in frames if frame for call in traceback.walk_stack(frame))
        line = next((line for frame, line in calls if frame.f_code.co_filename == path), None)
        cause = (
            f"it has worked for {self._controller.patience_s:g} s without letting the network go "
            "on; a loop must await `net.sleep` or `net.events()`, and a long calculation needs a "
            "larger `patience` under `controller`"
        )
        self._on_error(InputError(cause).at(self._who(), path, line and f"line {line}"))

    def _who(self) -> str:
        return f"the controller {self._controller.name}, at {self._site.now_s():.3f} s"


def _has_untaken_exception(task: asyncio.Task) -> bool:
    """asyncio keeps this for its own warning. Asking a task for its exception would take it."""
    return bool(task._log_traceback)
