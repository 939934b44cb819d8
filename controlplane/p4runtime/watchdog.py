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
from collections.abc import AsyncIterator, Callable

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
        allowed_s = _ROUND_TRIPS * connection.round_trip_s - _ASKING_S

        def is_heard() -> bool:
            return self._heard[switch] != heard

        async with _knocking(connection) as accepts:
            if not await _within(_ALONE_S, lambda: accepts() or self._heard_in_all != heard_in_all):
                return False
            if accepts() or is_heard():
                return True
        async with _knocking(connection) as accepts:  # anew, since this end may have been at fault
            if await _within(SUSPECT_S + allowed_s, lambda: accepts() or is_heard()):
                return True
            self._on_suspicion(switch, True)
            if not await _within(GIVE_UP_S - SUSPECT_S, lambda: accepts() or is_heard()):
                return False
        self._on_suspicion(switch, False)
        return True


async def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    """Whether something comes true in the ticks that this time should have."""
    for _ in range(round(seconds / _TICK_S)):
        await asyncio.sleep(_TICK_S)
        if condition():
            return True
    return False


@contextlib.asynccontextmanager
async def _knocking(connection: Connection) -> AsyncIterator[Callable[[], bool]]:
    """Opens a second connection, and gives a function that says whether the switch has accepted."""
    second = Connection(connection.endpoint, connection.number)
    opening = asyncio.create_task(second.ready())
    try:
        yield opening.done
    finally:
        opening.cancel()
        await second.close()
