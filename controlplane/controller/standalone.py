"""Runs the controller by itself, against switches that someone else has started."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from qroute.controlplane.controller.controller import Controller, Listeners
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.p4runtime.client import RemoteSwitches
from qroute.controlplane.p4runtime.connection import Endpoint
from qroute.controlplane.planner.plan import Plan
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import Attachment
from qroute.p4src.qroute import qroute_program
from qroute.support.progress import log

PATIENCE_S = 3.0
_HEARTBEAT_S = 2.0


async def control(
    first: Plan,
    hosts: Sequence[Attachment],
    endpoints: Sequence[Endpoint],
    settings: Settings,
    on_note: Callable[[str, str], None],
    duration_s: float | None,
) -> int:
    """Returns the number of entries written. The switches keep their tables afterwards."""
    ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def fail(error: BaseException) -> None:
        if not ended.done():
            ended.set_exception(error)

    def check_heartbeats() -> None:
        if mute := [endpoints[i].name for i in controller.monitor.mute_routers()]:
            log.warning(
                "%s return no probes, so their links are not measured; is --cpu-port %d set?",
                ", ".join(mute),
                CPU_PORT,
            )

    switches = RemoteSwitches(qroute_program(), endpoints, PATIENCE_S)
    listeners = Listeners(lambda plan: None, on_note, fail)
    controller = Controller(first, hosts, switches, settings, asyncio.to_thread, listeners)
    try:
        await controller.start()
        on_note(
            "ready",
            f"{len(endpoints)} switches programmed: {controller.rollout.writes:,} entries written",
        )
        if settings.probe_s:
            wait_s = max(_HEARTBEAT_S, 3 * controller.monitor.round_s)
            asyncio.get_running_loop().call_later(wait_s, check_heartbeats)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(ended, duration_s)
    finally:
        await controller.stop()
    return controller.rollout.writes
