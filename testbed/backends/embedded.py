"""The `embedded` backend: real hosts, and routers that are all one engine."""

from typing import TYPE_CHECKING, cast

from qroute.p4src.program import Program
from qroute.testbed.backends.base import Rehearse
from qroute.testbed.backends.real import RealBackend

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches
    from qroute.testbed.netns.emulator import EmbeddedEmulator

_FILES_OF_A_SERVER = 7  # a router's, for P4Runtime
_BATCH = 4000  # entries; a request costs the engine as much as several hundred of them


class EmbeddedBackend(RealBackend):
    """The routers run in the emulator, beside the links."""

    name = "embedded"

    def _files_for_switches(self) -> int:
        return _FILES_OF_A_SERVER * len(self.layout.network.routers)

    def switches(self, program: Program | None = None) -> "RemoteSwitches":
        """The engine takes larger requests than BMv2."""
        switches = super().switches(program)
        switches.batch, switches.egress_follows_queue = _BATCH, True
        return switches

    def restart(self, router: int) -> None:
        """Its switch is emptied."""
        self._emulator.restart(router, None)

    def rehearsal(self) -> Rehearse:
        """The routers themselves answer."""
        return cast("EmbeddedEmulator", self._emulator).rehearse

    def log_messages(self, router: int) -> list[str]:
        """With those that the emulator has yet to pass on."""
        self._emulator.pass_notes_on()
        return super().log_messages(router)
