"""The client of a controller that is left running, on switches that come, go and freeze."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from qroute.controlplane.p4runtime.client import RemoteSwitches, wait_for_all
from qroute.controlplane.p4runtime.connection import Connection, DeposedError, Endpoint
from qroute.controlplane.p4runtime.watchdog import Watchdog
from qroute.controlplane.p4runtime.wire.encoder import load_encoder
from qroute.p4src.program import Program
from qroute.support.errors import SwitchError

PATIENCE_S = 3.0  # for a switch to accept a connection
_AFTER_FAULT_S, _SET_ASIDE_S = 0.5, 10.0  # before the next attempt
_LONGEST_GAP_S = 0.25  # twice this is how often an idle switch is asked whether it is there


class Reports(NamedTuple):
    """Whom a client tells about single switches."""

    on_contact: Callable[[int, SwitchError | None], None]  # and what is wrong, if anything
    on_replace: Callable[[int, str], None]  # and the program that it loses


class UnattendedSwitches(RemoteSwitches):
    """A switch that is absent, frozen or faulty is lost, and is tried again for ever.

    The client bids `election`. It does not wait at the start for those known to be `absent`. With
    `keeps_pipelines`, a switch that runs another program is left alone.
    """

    def __init__(
        self,
        program: Program,
        endpoints: Sequence[Endpoint],
        election: int,
        reports: Reports,
        *,
        absent: Collection[int] = (),
        keeps_pipelines: bool = False,
    ) -> None:
        super().__init__(program, endpoints, PATIENCE_S)
        self.lost.update(range(len(endpoints)))
        self._election, self._reports = election, reports
        self._absent, self._keeps_pipelines = absent, keeps_pipelines
        self._watchdog = Watchdog(len(endpoints), self._suspect)
        self._pause_s = [0.0] * len(endpoints)  # before each one's next attempt
        self._set_aside: set[int] = set()

    async def connect(self) -> bool:
        """Raises only if another client outbids it, or if no switch can be used."""
        load_encoder()
        had = await wait_for_all(map(self._try_first, range(len(self._endpoints))))
        if len(self.lost) == len(self._endpoints):
            raise SwitchError("no switch can be programmed")
        self.is_connected = True
        return any(had)

    async def _try_first(self, switch: int) -> bool:
        had = False
        try:
            if switch not in self._absent:
                had = await self._attach(switch)
                self.lost.discard(switch)
        except DeposedError:
            raise
        except SwitchError:
            pass  # it has been reported
        if switch in self.lost:
            self.on_change(switch, False)
        self._tasks.append(asyncio.create_task(self._keep(switch)))
        return had

    async def _attach(self, switch: int) -> bool:
        """On a new connection, since TCP may take minutes to recover an old one."""
        await asyncio.sleep(self._pause_s[switch])
        await self._connections[switch].close()
        connection = self._connections[switch] = Connection(self._endpoints[switch], switch)
        try:
            had = await self._program_on(connection)
        except DeposedError:
            raise
        except SwitchError as error:
            self._pause_s[switch] = _AFTER_FAULT_S
            self._reports.on_contact(switch, error)
            raise
        self._pause_s[switch] = 0.0
        self._set_aside.discard(switch)
        self._reports.on_contact(switch, None)
        return had

    async def _program_on(self, connection: Connection) -> bool:
        config = self._config(connection.number)
        await connection.reach(self._patience_s)
        if self._keeps_pipelines:  # before the other program's controller is outbid
            await connection.refuse_other_program(config)
        await connection.arbitrate(self._election)
        if self._keeps_pipelines:
            await connection.refuse_other_program(config)
        elif other := await connection.other_program(config):
            self._reports.on_replace(connection.number, other)
        return await connection.load(config, afresh=connection.number in self._set_aside)

    def _deliver(self, switch: int, message: Any) -> None:
        self._watchdog.hear(switch)
        super()._deliver(switch, message)

    async def _listen(self, connection: Connection) -> None:
        gap_s = min(self.round_s or _LONGEST_GAP_S, _LONGEST_GAP_S)
        watching = asyncio.create_task(self._watchdog.watch(connection, gap_s))
        watching.add_done_callback(lambda _: connection.hang_up())
        try:
            await super()._listen(connection)
        finally:
            watching.cancel()

    def _suspect(self, switch: int, is_suspect: bool) -> None:
        (self.suspects.add if is_suspect else self.suspects.discard)(switch)
        self.on_suspicion()

    def _lose(self, switch: int) -> None:
        super()._lose(switch)
        self._suspect(switch, False)
        if len(self.lost) == len(self._endpoints):
            self.on_deposed(SwitchError("no switch answers"))

    def set_aside(self) -> bool:
        """They come back after a while, and are emptied then."""
        faulty = {switch: e for switch, e in self._failures.items() if switch not in self.lost}
        for switch, error in faulty.items():
            self._set_aside.add(switch)
            self._pause_s[switch] = _SET_ASIDE_S
            self._reports.on_contact(switch, error)
            self._connections[switch].hang_up()
        return bool(faulty)
