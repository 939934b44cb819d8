"""Runs a user's program and controller on switches that someone else has started."""

import asyncio
from collections.abc import Callable, Sequence

from qroute.controlplane.own_controller.standalone import Guest
from qroute.controlplane.p4runtime.client import RemoteSwitches
from qroute.controlplane.p4runtime.connection import Endpoint
from qroute.model.network import Network
from qroute.support.errors import InputError
from qroute.testbed.schemes.own.scheme import OwnScheme, load, startup_entries


class OwnService:
    """It empties every switch first. `on_note` gets a kind and a sentence."""

    def __init__(
        self,
        scheme: OwnScheme,
        network: Network,
        endpoints: Sequence[Endpoint],
        on_note: Callable[[str, str], None],
        guest: Guest | None,
    ) -> None:
        if scheme.command:
            raise InputError("`controller.command` is for a testbed; start that command yourself")
        self._routers, self._network = scheme.routers, network
        self._endpoints, self._on_note, self._guest = endpoints, on_note, guest
        self.writes = 0

    async def install(self) -> None:
        """Give each switch its program and entries. Raises `SwitchError` if one cannot be."""
        switches = self._client()
        try:
            await load(switches, self._network, dict(enumerate(self._routers)))
        finally:
            await switches.close()
        self.writes = sum(len(router.entries) for router in self._routers)
        count = len(self._routers)
        self._on_note("ready", f"{count} switches programmed: {self.writes:,} entries written")

    async def run(self, duration_s: float | None) -> None:
        """Install, and then run the controller, and give a switch that restarts its entries.

        Raises what ends the controller, such as another client's taking a switch.
        """
        await self.install()
        switches = self._client()
        ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def end(error: BaseException) -> None:
            if not ended.done():
                ended.set_exception(error)

        switches.startup, switches.on_deposed = startup_entries(self._routers), end
        switches.on_change = self._on_change
        guest = self._guest and self._guest.join(switches, end)
        try:
            await switches.connect()
            if guest:
                guest.begin()
            if (await asyncio.wait([ended], timeout=duration_s))[0]:
                ended.result()
        finally:
            if guest:
                await guest.stop()
                self.writes += guest.writes
            await switches.close()

    def _client(self) -> RemoteSwitches:
        programs = dict(enumerate(router.program for router in self._routers))
        return RemoteSwitches(programs[0], self._endpoints, other_programs=programs)

    def _on_change(self, switch: int, connected: bool) -> None:
        name = self._network.routers[switch]
        self._on_note("router", f"{name} {'answers again' if connected else 'does not answer'}")
