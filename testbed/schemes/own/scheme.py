"""A user's program as a scheme: each router gets its program and entries, and is left alone."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from qroute.controlplane.entries.updates import Update, apply
from qroute.controlplane.p4runtime.switches import Switches
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import HostSetup
from qroute.model.policy import Policy
from qroute.p4src.program import Program
from qroute.support.errors import InputError, at
from qroute.testbed.backends.base import Backend
from qroute.testbed.counters import Counters, by_ends
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.fabric import LINK_USE
from qroute.testbed.links.queueing import QUEUE_BYTES
from qroute.testbed.scheme import Control, Scheme

# Programs that come with a topology.json have thresholds for BMv2's queues, of 64 full frames.
_BMV2_QUEUE_BYTES = 64 * 1514


@dataclass(frozen=True)
class OwnRouter:
    """What one router starts with."""

    source: Path
    program: Program
    entries: Sequence[Update] = ()
    entries_from: Sequence[str] = ()  # for the run's record


@dataclass(frozen=True)
class OwnProgram:
    """What a network runs in place of QROUTE."""

    routers: Sequence[OwnRouter]
    cpu_port: int = CPU_PORT
    controller: tuple[Sequence[str], Path] | None = None  # a command, and its folder


class OwnScheme(Scheme):
    """`policies` only mark flows' packets and judge them. Links serve packets as they come."""

    def __init__(self, own: OwnProgram, policies: Mapping[str, Policy]) -> None:
        self.policies, self.by_priority, self.controller = policies, False, own.controller
        self._own = own

    def dataplane(self, layout: Layout) -> Dataplane:
        """A host that its file does not set up knows every host's MAC address, and sends to that.

        Such frames suit a program that switches as well as one that routes, and need no ARP.
        """
        everyone = tuple((host.ip, host.mac) for host in layout.hosts)
        direct = HostSetup(routes=((IPv4Network("0.0.0.0/0"), None),), neighbours=everyone)
        is_from_p4_app = any(host.setup for host in layout.hosts)
        first, *_ = programs = [router.program for router in self._own.routers]
        return Dataplane(
            program=first,
            cpu_port=self._own.cpu_port,
            hosts=[host.setup or direct for host in layout.hosts],
            other_programs={i: other for i, other in enumerate(programs) if other is not first},
            open_to_controllers=True,
            queue_bytes=_BMV2_QUEUE_BYTES if is_from_p4_app else QUEUE_BYTES,
        )

    def control(self, backend: Backend) -> "OwnControl":
        """There is nothing to plan."""
        return OwnControl(backend, self._own.routers)


class OwnControl(Control):
    """It acts as each router's start-up configuration would."""

    def __init__(self, backend: Backend, routers: Sequence[OwnRouter]) -> None:
        super().__init__(backend)
        self._routers, self._writes, self._has_started = routers, 0, False

    @property
    def writes(self) -> int:
        """Those from files. It does not see what a user's controller writes."""
        return self._writes

    async def start(self, dark: Iterable[int] = ()) -> None:
        """Load every router, unless that is done. Raises `InputError` for what one refuses."""
        if self._has_started:
            return
        self._has_started = True
        loads = map(self._load, range(len(self._routers)))
        for outcome in await asyncio.gather(*loads, return_exceptions=True):
            if outcome:
                raise outcome

    async def stop(self) -> None:
        """Nothing runs."""

    async def after_restart(self, router: int) -> None:
        """It gets what it started with."""
        await self._load(router)

    async def _load(self, router: int) -> None:
        runtime, wanted = self._backend.runtime(router), self._routers[router]
        with at(self._backend.layout.network.routers[router]):
            with at(wanted.source):
                await runtime.load(wanted.program)
            await apply(runtime, wanted.entries)
        self._writes += len(wanted.entries)

    async def read_counters(self, switches: Switches, queue_drops: NDArray) -> Counters:
        """Only what the links count. `Testbed.switch` reads the program's own counters."""
        network = self._backend.layout.network
        sent = self._backend.link_use()[:, LINK_USE.index("packets")]
        counts: dict[str, Any] = {field.name: _Uncounted() for field in fields(Counters)}
        counts.update(sent=by_ends(network, sent), queue_drops=by_ends(network, queue_drops))
        return Counters(**counts)


class _Uncounted(Counter[Any]):
    """Where QROUTE has a counter. A 0 would let a test pass that had checked nothing."""

    def __missing__(self, key: object) -> int:
        raise InputError(
            "with a program of your own, only `sent` and `queue_drops` are counted; "
            "`Testbed.switch` reads the program's counters"
        )
