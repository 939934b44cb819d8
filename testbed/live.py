"""The parts of a running network: a backend, the scheme's control, its flows and its failures.

The backend brings up hosts, routers and links. The scheme's `Control` fills the routers' tables,
and then runs on the backend's event loop, where it learns of failures as it would in a real
network. Users reach all this through `Testbed`, which checks their arguments.
"""

import contextlib
import os
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.model.formats import mahimahi
from qroute.model.hosts import check_ports
from qroute.model.network import BANDWIDTH, LOSS, Network
from qroute.support.errors import InputError
from qroute.testbed.backends.choice import backend_class
from qroute.testbed.failures import Failures
from qroute.testbed.flow import Flow
from qroute.testbed.layout import Layout
from qroute.testbed.process import Process, words_of
from qroute.testbed.routes import Routes
from qroute.testbed.scheme import Scheme
from qroute.testbed.tcp.flow import TcpFlow
from qroute.traffic.flow_spec import FlowSpec

if TYPE_CHECKING:
    from qroute.controlplane.own_controller.running import Running

_SETTLE_MS = 1000


class LiveNetwork:
    """It is up, with its tables filled, once it is made. A `plan` saves planning again."""

    def __init__(self, scheme: Scheme, layout: Layout, backend_name: str, plan: object) -> None:
        check_ports(layout.network, layout.hosts)
        kind = backend_class(backend_name)
        if scheme.command and not kind.is_real:
            raise InputError(
                f"the controller {shlex.join(scheme.command[0])!r} is a real program, which "
                f"{kind.name} cannot run; use the embedded or bmv2 backend"
            )
        self.scheme, self.layout = scheme, layout
        self.flows: list[Flow] = []
        # The figures of the user's controller: by name, each time in seconds and the value then.
        self.recorded: dict[str, list[list[float]]] = {}
        self._client: Switches | None = None  # of the controllers, while they run
        self._own: Running | None = None
        self._earlier_writes = 0  # by the user's controllers that have stopped
        self.controller_process: Process | None = None  # the user's own, if the scheme names one
        self.ran_programs = False  # real ones, which follow the wall clock
        traces = _read_traces(layout.network)
        with contextlib.ExitStack() as resources:
            self.backend = backend = kind(layout, scheme.dataplane(layout))
            resources.callback(backend.close)
            self.failures = Failures(backend)
            self.control = scheme.control(backend, plan or scheme.planning(layout)())
            self.routes = Routes(backend, self.control, self.settle)
            backend.start()
            resources.callback(lambda: backend.shut_down(self._disconnect()))
            backend.on_carrier = self._on_carrier
            self.start_controllers(begin=False)
            with backend.paused():
                backend.origin_ns = backend.now_ns()
                self._begin_own()
                for arcs, times_ms in traces:
                    backend.links.follow_trace(arcs, times_ms)
            self._resources = resources.pop_all()

    async def _disconnect(self) -> None:
        await self._stop_on_loop()
        await self.backend.bystander.close()

    def close(self) -> None:
        """End every process of the network."""
        try:
            self._resources.close()
        finally:
            self.backend.is_closed = True

    def start_controllers(self, *, begin: bool = True) -> None:
        """Those that have been stopped, and a new process for the user's command.

        Unless it is to `begin`, the user's coroutine is only made ready.
        """
        if self.controller_process:
            self.controller_process.stop()
        if not self._client:
            self.backend.call(self._start_on_loop())
            if begin:
                self._begin_own()
        if self.scheme.command:
            self.controller_process = self.spawn_controller(*self.scheme.command, is_vital=True)

    async def _start_on_loop(self) -> None:
        self._client = client = self.backend.switches()
        if own := self.layout.controller:
            from qroute.controlplane.own_controller.net import Site  # they bring in gRPC
            from qroute.controlplane.own_controller.running import Running

            backend, layout = self.backend, self.layout
            place = layout.network, layout.hosts, layout.risk_groups, layout.seed
            site = Site(*place, backend.elapsed_s, self.control.note, self._record)
            self._own = Running(own, site, client, self.failures.dark, backend.now_ns, backend.fail)
        await self.control.start(client, self.failures.dark)
        if own and not client.is_connected:
            await client.connect()

    def _begin_own(self) -> None:
        if self._own:
            self.backend.call_at(self.backend.now_ns(), self._own.begin)

    def _record(self, name: str, value: float) -> None:
        self.recorded.setdefault(name, []).append([self.backend.elapsed_s(), value])

    def _on_carrier(self, links: Sequence[int], up: bool) -> None:
        for link in links:
            self.control.carrier(link, up)
            if self._own:
                self._own.carrier(link, up)

    def stop_controllers(self) -> None:
        """At once."""
        self.backend.call(self._stop_on_loop())
        if self.controller_process:
            self.controller_process.stop()

    async def _stop_on_loop(self) -> None:
        if self._own:
            await self._own.stop()
            self._earlier_writes, self._own = self._earlier_writes + self._own.writes, None
        await self.control.stop()
        if self._client:
            await self._client.close()
            self._client = None

    @property
    def writes(self) -> int:
        """The entries that all controllers have inserted, changed or deleted."""
        return self.control.writes + self._earlier_writes + (self._own.writes if self._own else 0)

    def spawn_controller(
        self, command: str | Sequence[object], folder: str | os.PathLike[str], is_vital: bool
    ) -> Process:
        """Start a command beside the switches. If it `is_vital`, its failure ends the run."""
        if own := self.layout.controller:
            raise InputError(f"the controller {own.name} is in charge of the switches")
        self.ran_programs, words = True, words_of(command)
        number = self.backend.mininet().spawn_controller(words, os.path.abspath(folder), is_vital)
        return Process(self.backend, words, number)

    def start_flows(self, specs: Sequence[FlowSpec]) -> list[Flow]:
        """They start now, so call it while the backend is paused."""
        self.backend.check()
        origin_ns, first = self.backend.now_ns(), len(self.flows)
        for spec in specs:
            kind = TcpFlow if spec.is_tcp else Flow
            flow = kind(spec, len(self.flows), self.backend, self.routes, self.control)
            flow._begin(origin_ns)
            self.flows.append(flow)
        return self.flows[first:]

    def set_arcs(self, arcs: NDArray, values: NDArray, burst: float | None = None) -> None:
        """`values` are rows of `Network.values`, where NaN leaves an attribute as it is.

        A new bandwidth ends a trace.
        """
        backend, untraced = self.backend, arcs[~np.isnan(values[:, BANDWIDTH])]
        backend.values[arcs] = values = np.where(np.isnan(values), backend.values[arcs], values)
        if burst is not None:
            backend.bursts[arcs] = burst
        in_effect = backend.bursts[arcs] * (values[:, LOSS] > 0)
        backend.longest_bursts[arcs] = np.maximum(backend.longest_bursts[arcs], in_effect)
        with backend.paused():
            backend.links.shape(arcs, values, backend.bursts[arcs], untraced)

    def apply_failures(self) -> None:
        """Make the links match `failures`."""
        self.backend.require_open()
        with self.backend.paused():
            self.failures.apply()
            self.routes.note_cut(self.failures.cut)

    def wait(self, duration_s: float) -> None:
        """Let time pass."""
        self.backend.require_open()
        with self.backend.paused():
            self.backend.sleep_until(self.backend.now_ns() + round(duration_s * 1e9))

    def settle(self) -> None:
        """Give a running controller the moment that it needs to act on a change of carrier."""
        for _ in range(_SETTLE_MS):
            if self.control.is_settled(self.failures.dark):
                return
            self.wait(0.001)


def _read_traces(network: Network) -> list[tuple[NDArray, NDArray]]:
    """For each bandwidth trace that links name, its arcs and its times."""
    arcs_of: dict[str, list[int]] = {}
    for arc, keys in network.emulation.items():
        if keys.bandwidth_trace:
            arcs_of.setdefault(keys.bandwidth_trace, []).append(arc)
    return [(np.array(arcs), mahimahi.read_opportunities(path)) for path, arcs in arcs_of.items()]
