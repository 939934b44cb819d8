"""A user's controller under `qroute control`, on the wall clock."""

import asyncio
from collections.abc import Callable

from qroute.controlplane.own_controller.catalogue import OwnController
from qroute.controlplane.own_controller.net import Site
from qroute.controlplane.own_controller.running import Running
from qroute.controlplane.p4runtime.switches import Switches

_BEAT_S = 0.05


class Guest:
    """It shares the client of whatever service is in charge, and starts afresh with each client."""

    def __init__(self, controller: OwnController, site: Site) -> None:
        self._controller, self._site = controller, site
        self._beats = 0

    def join(self, switches: Switches, on_error: Callable[[BaseException], None]) -> Running:
        """Call it on the event loop, before `switches` connects. `on_error` is called there too."""
        loop = asyncio.get_running_loop()

        def beat() -> None:
            """The wall clock moves even while the loop is stuck, but this count does not."""
            self._beats += 1
            loop.call_later(_BEAT_S, beat)

        def tell(error: BaseException) -> None:
            loop.call_soon_threadsafe(on_error, error)

        if not self._beats:
            beat()
        return Running(self._controller, self._site, switches, (), lambda: self._beats, tell)
