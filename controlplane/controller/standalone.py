"""Runs the controller by itself, against switches that someone else has started.

It stands by until no other client is in charge, and then serves a *term*: a new `Controller`, which
trusts nothing but what it reads back. A term ends when another client takes any switch, or when
none answers. Then it stands by again.
"""

import asyncio
import dataclasses
import gc
from collections import Counter
from collections.abc import Callable, Sequence

from qroute.controlplane.controller.controller import Controller, Listeners
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.controller.standby import Standby, Vacancy, send_beacons
from qroute.controlplane.own_controller.running import Running
from qroute.controlplane.own_controller.standalone import Guest
from qroute.controlplane.p4runtime.connection import DeposedError, Endpoint
from qroute.controlplane.p4runtime.election import is_ours, outbidding, spelled, watching_id
from qroute.controlplane.p4runtime.unattended import Reports, UnattendedSwitches
from qroute.controlplane.planner.plan import Plan
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import Attachment
from qroute.support.errors import InputError, QrouteError, SwitchError
from qroute.support.progress import log

_HEARTBEAT_S = 2.0
_AFTER_FAULT_S, _LOOK_S = 1.0, 0.05


class Service:
    """`first` is the plan for the network as declared. `on_note` gets a kind and a sentence.

    With `keeps_pipelines`, a switch that runs another program is left alone. A `guest` runs beside
    each term's controller, and its failure ends the service.
    """

    def __init__(
        self,
        first: Plan,
        hosts: Sequence[Attachment],
        endpoints: Sequence[Endpoint],
        settings: Settings,
        on_note: Callable[[str, str], None],
        *,
        keeps_pipelines: bool = False,
        guest: Guest | None = None,
    ) -> None:
        self.first, self.endpoints = first, endpoints
        self.controller: Controller | None = None  # during a term
        self.switches: UnattendedSwitches | None = None  # likewise
        self.is_ready = False  # whether this term has programmed the switches
        self.connected: frozenset[int] = frozenset()  # the switches that answer, and may be used
        self.notes = Counter[str]()  # how many of each kind
        self._hosts, self._on_note, self._keeps_pipelines = hosts, on_note, keeps_pipelines
        self._settings = dataclasses.replace(settings, zero_is_unknown=True)
        self._own_id = watching_id()
        self._earlier_writes = 0
        self._guest = guest
        self._guests_failure: BaseException | None = None
        self._faults: dict[int, SwitchError] = {}  # by switch, for as long as they last
        self._programmed: set[int] = set()  # ever
        self._waiting_for = self._last_failure = ""  # as last told

    @property
    def writes(self) -> int:
        """The entries that it has written, in all its terms."""
        controller = self.controller
        return self._earlier_writes + (controller.rollout.writes if controller else 0)

    async def install(self) -> None:
        """Program the switches once. Raises `SwitchError` unless that succeeds for all."""

        def refuse(switch: int | None, election: int) -> None:
            raise (
                self._faults[0]
                if switch is None
                else SwitchError(self._who_holds(switch, election))
            )

        vacancy = await self._standby().wait(refuse)
        if vacancy.absent:
            raise self._faults[min(vacancy.absent)]
        try:
            await self._serve(vacancy, stays=False)
        except SwitchError as error:
            raise next(iter(self._faults.values()), error) from None

    async def run(self, duration_s: float | None) -> None:
        """Raises only if the plan cannot fit, or at the end, for a switch that was never usable.

        The end waits for switches that are being programmed.
        """
        serving = asyncio.create_task(self._serve_for_ever())
        try:
            await asyncio.wait([serving], timeout=duration_s)
            while self.controller and not self.is_ready:
                await asyncio.wait([serving], timeout=_LOOK_S)
            if serving.done():
                serving.result()
        finally:
            serving.cancel()
            await asyncio.gather(serving, return_exceptions=True)
        if unused := self._faults.keys() - self._programmed:
            raise self._faults[min(unused)]

    async def _serve_for_ever(self) -> None:
        while True:
            await self._stand_by_and_serve()

    async def _stand_by_and_serve(self) -> None:
        vacancy = await self._standby().wait(self._say_waiting)
        if vacancy.is_frozen:
            self._note("takeover", "taking over: the other controller seems frozen")
        elif self._waiting_for:
            self._note("takeover", "taking over: no other controller is in charge")
        self._waiting_for = ""
        try:
            await self._serve(vacancy, stays=True)
        except DeposedError as error:
            self._note("displaced", str(error))
        except QrouteError as error:
            is_final = error is self._guests_failure or not self.notes["ready"]
            if isinstance(error, InputError) and is_final:
                raise
            if str(error) != self._last_failure:
                self._last_failure = str(error)
                self._note("restart", f"starting afresh: {error}")
            await asyncio.sleep(_AFTER_FAULT_S)
        gc.collect()  # a term's tables are large, and its objects too few to set this off

    def _standby(self) -> Standby:
        program = self.first.problem.variant.program
        return Standby(program, self.endpoints, self._on_contact, self._keeps_pipelines)

    async def _serve(self, vacancy: Vacancy, *, stays: bool) -> None:
        ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def end(error: BaseException) -> None:
            if not ended.done():
                ended.set_exception(error)

        def end_for_good(error: BaseException) -> None:
            self._guests_failure = error
            end(error)

        def on_started(task: asyncio.Task) -> None:
            if not task.cancelled() and (error := task.exception()):
                end(error)
            elif not (stays or ended.done()):
                ended.set_result(None)

        self.switches = switches = UnattendedSwitches(
            self.first.problem.variant.program,
            self.endpoints,
            outbidding(vacancy.highest, self._own_id),
            Reports(self._on_contact, self._on_replace),
            absent=vacancy.absent,
            keeps_pipelines=self._keeps_pipelines,
        )
        listeners = Listeners(lambda plan: None, self._note, end)
        self.controller = controller = Controller(
            self.first, self._hosts, switches, self._settings, asyncio.to_thread, listeners
        )
        guest = self._guest.join(switches, end_for_good) if self._guest and stays else None
        tasks = [
            asyncio.create_task(self._start(controller, switches, stays, guest)),
            asyncio.create_task(send_beacons(switches, len(self.endpoints))),
        ]
        tasks[0].add_done_callback(on_started)
        try:
            await ended
        finally:
            self.is_ready, self.controller, self.switches = False, None, None
            self._earlier_writes += controller.rollout.writes
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            if guest:
                await guest.stop()
                self._earlier_writes += guest.writes
            await controller.stop()

    async def _start(
        self,
        controller: Controller,
        switches: UnattendedSwitches,
        stays: bool,
        guest: Running | None,
    ) -> None:
        await controller.start()
        if switches.lost and not stays:
            raise SwitchError(f"router {self.endpoints[min(switches.lost)].name!r} was lost")
        self.is_ready, self._last_failure, count = True, "", len(self.endpoints)
        some = f"{count - len(switches.lost)} of " if switches.lost else ""
        written = f"{controller.rollout.writes:,} entries written"
        self._note("ready", f"{some}{count} switches programmed: {written}")
        if guest:
            guest.begin()
        if stays and self._settings.probe_s:
            await asyncio.sleep(max(_HEARTBEAT_S, 3 * controller.monitor.round_s))
            if mute := [self.endpoints[i].name for i in controller.monitor.mute_routers()]:
                log.warning(
                    "%s return no probes, so their links are not measured; is --cpu-port %d set?",
                    ", ".join(mute),
                    CPU_PORT,
                )

    def _note(self, kind: str, text: str) -> None:
        self.notes[kind] += 1
        self._on_note(kind, text)

    def _on_contact(self, switch: int, fault: SwitchError | None) -> None:
        """A fault is told once, however often it is met."""
        if fault is None:
            self.connected |= {switch}
            if self.controller:
                self._programmed.add(switch)
                self._faults.pop(switch, None)
            return
        self.connected -= {switch}
        if str(fault) != str(self._faults.get(switch)):
            self._note("switch", str(fault))
        self._faults[switch] = SwitchError(str(fault))  # without its traceback

    def _on_replace(self, switch: int, program: str) -> None:
        name = self.endpoints[switch].name
        self._note("pipeline", f"{name} runs {program}: replacing it with QROUTE")

    def _who_holds(self, switch: int, election: int) -> str:
        name = self.endpoints[switch].name
        if is_ours(election):
            return "another qroute controller is in charge"
        return f"a client with the election id {spelled(election)} is the primary of {name}"

    def _say_waiting(self, switch: int | None, election: int) -> None:
        reason = "no switch can be used" if switch is None else self._who_holds(switch, election)
        for answering in self.connected:
            self._faults.pop(answering, None)
        if reason != self._waiting_for:
            self._waiting_for = reason
            self._note("standby", f"standing by: {reason}")
