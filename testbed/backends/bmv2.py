"""The `bmv2` backend: real hosts, and a `simple_switch_grpc` process for each router."""

import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qroute.model.addresses import CPU_PORT, MAX_PORT
from qroute.model.hosts import Attachment
from qroute.p4src.program import Program
from qroute.support.errors import InputError
from qroute.support.progress import log
from qroute.testbed.backends.base import MOST_MESSAGES, Rehearse
from qroute.testbed.backends.real import RealBackend
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.clock import CATCH_UP_NS
from qroute.testbed.links.reports import time_report
from qroute.testbed.netns.blueprint import Blueprint, Cable, switch_id
from qroute.testbed.netns.bmv2.rewriting import Ports, Rewritten, rewrite
from qroute.testbed.netns.listener import DropReader
from qroute.testbed.timekeeping import TIMESTAMPS, Lag, distortion

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches

_LOG_MSG = re.compile(r"^\[[\d:.]+\] \[bmv2\] \[I\] \[thread \d+\] (.*)", re.MULTILINE)
_STARTING_THRIFT = re.compile(r"Starting Thrift server on port \d+|Thrift server was started")


class Bmv2Backend(RealBackend, DropReader):
    """The emulator runs only the links, as wires between the switches' interfaces."""

    name = "bmv2"
    bystander: "RemoteSwitches"
    emulator_module = "qroute.testbed.netns.bmv2.emulator"

    def __init__(self, layout: Layout, dataplane: Dataplane) -> None:
        self._on_wall_clock: tuple[str, ...] = ()
        self._with_steps = Rewritten()  # the scheme's program, if no proxy rewrites it
        if dataplane.reads_queues and not layout.bare:
            ports = Ports(dataplane.cpu_port, _free_port(layout, dataplane), layout.by_priority)
            self._with_steps = rewrite(dataplane.program.bmv2_json, ports) or Rewritten()
        super().__init__(layout, dataplane)
        if self._with_steps.keeps_wall_time:
            self.note_wall_clock(TIMESTAMPS)

    def _files_for_switches(self) -> int:
        network = self.layout.network
        return 2 * (len(network.routers) + network.link_count)

    def _blueprint(self) -> Blueprint:
        layout, dataplane, of_hosts = self.layout, self.dataplane, super()._blueprint()
        steps = self._with_steps
        takes_reports = dataplane.open_to_controllers or bool(steps.bmv2_json)
        hosts = [
            machine._replace(wired=takes_reports or _needs_wire(host, dataplane))
            for machine, host in zip(of_hosts.hosts, layout.hosts, strict=True)
        ]
        cables = [_cable(layout, link) for link in range(layout.network.link_count)]
        report_port = _free_port(layout, dataplane) if takes_reports else None
        routers = range(len(layout.network.routers))
        return of_hosts._replace(
            bmv2=True,
            hosts=hosts,
            cables=cables,
            report_port=report_port,
            takes_queues=steps.takes_queues,
            takes_time=steps.takes_time,
            priority_queues=[dataplane.target_of(router).priority_queues for router in routers],
        )

    def note_wall_clock(self, what: str) -> None:
        """If that is sure to matter, warn at once, since only a scenario has a verdict."""
        if what not in self._on_wall_clock:
            self._on_wall_clock += (what,)
            if reason := distortion(Lag(on_wall_clock=(what,)), self.layout.slow):
                log.warning("%s", reason)

    def lag_meter(self) -> Callable[[], Lag]:
        """With what the switches have been given to time by themselves."""
        read = super().lag_meter()
        return lambda: read()._replace(on_wall_clock=self._on_wall_clock)

    def switches(self, program: Program | None = None) -> "RemoteSwitches":
        """BMv2's meters run on the wall clock. The client loads the hidden steps, if any."""
        switches = super().switches(program)
        switches.meter_scale = 1 / self.layout.slow
        switches.meter_slack_s = 3 * CATCH_UP_NS / 1e9
        if self._with_steps.bmv2_json and program in (None, self.dataplane.program):
            switches.device_config = self._with_steps.bmv2_json
            if self._with_steps.takes_time:
                switches.preamble = lambda: time_report(self.now_ns())
        return switches

    def restart(self, router: int) -> None:
        """Its process is killed and replaced."""
        self._emulator.restart(router, self._mininet.restart(router))

    def rehearsal(self) -> Rehearse:
        """An engine stands in, with a copy of each switch's entries."""
        stand_in = functools.cache(self._stand_in)

        def rehearse(router: int, port: int, frame: bytes) -> list[tuple[int, bytes]]:
            pipeline = stand_in(router)
            return pipeline.rehearse(0, port, frame).sent if pipeline else []

        return rehearse

    def _program_now(self, router: int) -> Program | None:
        if not self.dataplane.open_to_controllers:
            return self.dataplane.program_of(router)
        return self._on_loop(self.bystander.runtime(router).program())

    def _stand_in(self, router: int) -> Pipeline | None:
        from qroute.testbed.backends.bmv2_reading import stand_in

        if (program := self._program_now(router)) is None:
            return None
        try:
            only_with, target = self.dataplane.only_with, self.dataplane.target_of(router)
            return self._on_loop(
                stand_in(self.bystander.runtime(router), program, only_with, target)
            )
        except InputError as refusal:
            raise InputError(
                f"cannot tell what router {self.layout.network.routers[router]!r} would do with a "
                f"packet, since only BMv2 can run its program: {refusal}"
            ) from None

    def drop_reason(self, router: int, port: int, frame: bytes) -> int:
        """Why a BMv2 switch's entries drop a frame, as `read_drops` numbers the reasons."""
        if not (self.dataplane.drops and (pipeline := self._stand_in(router))):
            return 0
        pipeline.run(0, port, frame)
        return int(pipeline.counter(self.dataplane.drops.by_reason)[0, :, 0].argmax())

    def read_drops(self, router: int) -> list[int] | None:
        """A BMv2 switch's drops by reason, if it counts them; None if it has no program."""
        from qroute.testbed.backends.bmv2_reading import read_drops

        if not self.dataplane.drops:
            return [] if self._program_now(router) else None
        ports = int(self.layout.network.core_ports[router])
        return self._on_loop(read_drops(self.bystander, self.dataplane, router, ports))

    def catch_up(self) -> None:
        """A switch may have died of the last packet."""
        self._mininet.report_deaths()
        super().catch_up()

    def log_messages(self, router: int) -> list[str]:
        """BMv2 writes them into its log, at the same level as two lines of its Thrift server."""
        text = (self.folder / f"{switch_id(router)}.log").read_text(errors="replace")
        lines = [line for line in _LOG_MSG.findall(text) if not _STARTING_THRIFT.fullmatch(line)]
        return lines[-MOST_MESSAGES:]


def _cable(layout: Layout, link: int) -> Cable:
    network = layout.network
    arc = np.flatnonzero(network.link == link)[0]
    a, b = int(network.src[arc]), int(network.dst[arc])
    a_port, b_port = int(network.port[arc]), int(network.peer_port[arc])
    return Cable(a, a_port, b, b_port, wired=not layout.bare)


def _needs_wire(host: Attachment, dataplane: Dataplane) -> bool:
    """Otherwise a veth pair joins it straight to its BMv2 switch, which is quicker."""
    return host.link is not None or not dataplane.accounts_for_packets


def _free_port(layout: Layout, dataplane: Dataplane) -> int:
    """The highest that no router uses."""
    used = {*layout.network.port.tolist(), *layout.network.peer_port.tolist(), dataplane.cpu_port}
    used.update(host.port for host in layout.hosts)
    return max(set(range(MAX_PORT + 1)) - used, default=CPU_PORT)
