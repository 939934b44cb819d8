"""A user's program as a scheme: each router gets its program and entries, and is left alone."""

import asyncio
import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from qroute.controlplane.entries.updates import Update, apply
from qroute.controlplane.p4runtime.client import wait_for_all
from qroute.controlplane.p4runtime.switches import Switches
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import HostSetup
from qroute.model.network import Network
from qroute.p4src.program import Program
from qroute.support.errors import at
from qroute.testbed.backends.base import Backend
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.queueing import QUEUE_BYTES
from qroute.testbed.scheme import Control, Scheme

_LOOK_S = 0.01
# Programs that come with a topology.json have thresholds for BMv2's queues, of 64 full frames.
_BMV2_QUEUE_BYTES = 64 * 1514


@dataclass(frozen=True)
class OwnRouter:
    """What one router starts with."""

    source: Path
    program: Program
    entries: Sequence[Update] = ()
    entries_from: Sequence[str] = ()  # for the run's record
    priority_queues: int | None = None  # of each port, if its topology says


@dataclass(frozen=True)
class OwnScheme(Scheme):
    """Policies only mark flows' packets and judge them."""

    routers: Sequence[OwnRouter]
    cpu_port: int = CPU_PORT
    command: tuple[Sequence[str], Path] | None = None

    def dataplane(self, layout: Layout) -> Dataplane:
        """A host that its file does not set up knows every host's MAC address, and sends to that.

        Such frames suit a program that switches as well as one that routes, and need no ARP.
        """
        everyone = tuple((host.ip, host.mac) for host in layout.hosts)
        direct = HostSetup(routes=((IPv4Network("0.0.0.0/0"), None),), neighbours=everyone)
        is_from_p4_app = any(host.setup for host in layout.hosts)
        first, *_ = programs = [router.program for router in self.routers]
        return Dataplane(
            program=first,
            cpu_port=self.cpu_port,
            hosts=[host.setup or direct for host in layout.hosts],
            other_programs={i: other for i, other in enumerate(programs) if other is not first},
            open_to_controllers=True,
            queue_bytes=_BMV2_QUEUE_BYTES if is_from_p4_app else QUEUE_BYTES,
            priority_queues={
                i: n for i, each in enumerate(self.routers) if (n := each.priority_queues)
            },
        )

    def control(self, backend: Backend, plan: None) -> "OwnControl":
        """There is nothing to plan."""
        return OwnControl(backend, self.routers)

    def held_still(self) -> "OwnScheme":
        """Without the user's controller."""
        return dataclasses.replace(self, command=None)

    def doubts(self, layout: Layout) -> list[str]:
        """Flows are unlikely to get through empty tables."""
        is_filled = (
            self.command or layout.controller or any(router.entries_from for router in self.routers)
        )
        if layout.sends_flows and not is_filled:
            return ["no `entries` or `controller` fills the program's tables"]
        return []

    def describe(self, layout: Layout) -> dict[str, Any]:
        """Each router's program, with its hash, and the files of its entries."""
        sha256 = functools.cache(lambda content: hashlib.sha256(content).hexdigest())
        routers = {
            name: {
                "program": str(router.source),
                "json_sha256": sha256(router.program.bmv2_json),
                "entries": router.entries_from,
            }
            for name, router in zip(layout.network.routers, self.routers, strict=True)
        }
        command = self.command and self.command[0]
        return {"own": {"routers": routers, "cpu_port": self.cpu_port, "controller": command}}


class OwnControl(Control):
    """It acts as each router's start-up configuration would."""

    def __init__(self, backend: Backend, routers: Sequence[OwnRouter]) -> None:
        super().__init__(backend)
        self._routers, self._writes = routers, 0
        self._client: Switches | None = None

    @property
    def writes(self) -> int:
        """Those from files. It does not see what a controller's process writes."""
        return self._writes

    async def start(self, switches: Switches, dark: Iterable[int]) -> None:
        """Load every router, unless that is done. Raises `InputError` for what one refuses."""
        if not self._client:
            await self._load(range(len(self._routers)))
        self._client, switches.startup = switches, startup_entries(self._routers)

    async def after_restart(self, router: int) -> None:
        """It gets what it started with. A client that is connected sees to that by itself."""
        if not (self._client and self._client.is_connected):
            await self._load([router])
        elif self._backend.is_real:  # until then, the switch would refuse the user's requests
            runtime = self._backend.bystander.runtime(router)
            while not await runtime.program() or router in self._client.lost:
                await asyncio.sleep(_LOOK_S)

    async def _load(self, numbers: Sequence[int]) -> None:
        backend = self._backend
        await load(
            backend.bystander, backend.layout.network, {i: self._routers[i] for i in numbers}
        )
        self._writes += sum(len(self._routers[i].entries) for i in numbers)


def startup_entries(routers: Sequence[OwnRouter]) -> dict[int, list[Any]]:
    """For `Switches.startup`."""
    return {i: [update.message for update in router.entries] for i, router in enumerate(routers)}


async def load(switches: Switches, network: Network, routers: Mapping[int, OwnRouter]) -> None:
    """Empty these switches, and give them their programs and entries, before a client connects."""

    async def load_one(number: int, wanted: OwnRouter) -> None:
        runtime = switches.runtime(number)
        with at(network.routers[number]):
            with at(wanted.source):
                await runtime.load(wanted.program)
            await apply(runtime, wanted.entries)

    await wait_for_all(load_one(*item) for item in routers.items())
