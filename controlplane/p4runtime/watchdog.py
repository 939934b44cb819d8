"""Tells a switch that is frozen, or cut off, from one that is only idle or busy.

gRPC's keepalive cannot do this. BMv2 hangs up on a client whose pings come less than five minutes
apart while it has nothing to send, and a ping's time-out runs on while the client itself stalls.

So a quiet switch is asked for its capabilities. If that takes a moment, it may be busy with another
request, and a second connection is opened: gRPC answers that by itself, in any process that runs.
The wait is counted in ticks, of which none pass while this process stalls, and it starts only once
another switch has been heard, since otherwise the fault is likely to be at this end.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Callable

from qroute.controlplane.p4runtime.connection import TIMEOUT_S, Connection
from qroute.support.errors import SwitchError

SUSPECT_S, GIVE_UP_S = 0.2, 1.5  # without an answer, while other switches are heard
_ALONE_S = 5.0  # while none is
_TICK_S, _ASKING_S = 0.025, 0.05
_QUIET_LOOKS = 4  # in twice the usual gap between a switch's messages
_ROUND_TRIPS = 4  # to open a connection with TLS


class Watchdog:
    """`on_suspicion` is told when a switch seems frozen, and when it turns out not to be."""

    def __init__(self, switches: int, on_suspicion: Callable[[int, bool], None]) -> None:
        self._on_suspicion = on_suspicion
        self._heard = [0] * switches  # how often each has been
        self._heard_in_all = 0

    def hear(self, switch: int) -> None:
        """Something has come from a switch."""
        self._heard[switch] += 1
        self._heard_in_all += 1

    async def watch(self, connection: Connection, usual_gap_s: float) -> None:
        """Return when the switch has stopped answering."""
        switch = connection.number
        while True:
            quiet_looks = 0
            while quiet_looks < _QUIET_LOOKS:
                heard = self._heard[switch]
                await asyncio.sleep(2 * usual_gap_s / _QUIET_LOOKS)
                quiet_looks = quiet_looks + 1 if self._heard[switch] == heard else 0
            if not await self._answers(connection):
                return

    async def _answers(self, connection: Connection) -> bool:
        """A busy switch has as long as any request may take, provided that it keeps running."""
        switch, heard = connection.number, self._heard[connection.number]
        asking = asyncio.create_task(self._ask(connection))
        try:
            for _ in range(round(TIMEOUT_S / SUSPECT_S)):
                await asyncio.wait([asking], timeout=_ASKING_S)
                if self._heard[switch] == heard and not await self._runs(connection):
                    return False
                if self._heard[switch] != heard:
                    return True
                await asyncio.sleep(SUSPECT_S - _ASKING_S)
            return False
        finally:
            asking.cancel()

    async def _ask(self, connection: Connection) -> None:
        with contextlib.suppress(SwitchError):
            await connection.ask_anything()
            self.hear(connection.number)

    async def _runs(self, connection: Connection) -> bool:
        switch = connection.number
        heard, heard_in_all = self._heard[switch], self._heard_in_all
        missed_s, is_suspect = _ASKING_S - _ROUND_TRIPS * connection.round_trip_s, False
        knocking = asyncio.create_task(_knock(connection))
        try:
            for tick in itertools.count():
                await asyncio.wait([knocking], timeout=_TICK_S)
                if knocking.done() or self._heard[switch] != heard:
                    break
                if self._heard_in_all != heard_in_all:
                    missed_s += _TICK_S
                elif tick * _TICK_S >= _ALONE_S:
                    return False
                if missed_s >= GIVE_UP_S:
                    return False
                if missed_s >= SUSPECT_S and not is_suspect:
                    is_suspect = True
                    self._on_suspicion(switch, True)
        finally:
            knocking.cancel()
        if is_suspect:
            self._on_suspicion(switch, False)
        return True


async def _knock(connection: Connection) -> None:
    second = Connection(connection.endpoint, connection.number)
    try:
        await second.ready()
    finally:
        await second.close()
