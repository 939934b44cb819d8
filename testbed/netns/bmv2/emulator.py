"""The emulator on `bmv2`: wires between the switches, and to wired hosts."""

from functools import partial
from typing import Any, cast

import numpy as np

from qroute.testbed import wiring
from qroute.testbed.links.awaited import ANY_SWITCH, KERNEL
from qroute.testbed.links.fabric import SEES_QUEUES, Fabric
from qroute.testbed.links.realtime import RECEIVER, WIRE, Inlet
from qroute.testbed.netns import blueprint as names
from qroute.testbed.netns.bmv2.rewriting import Ports, Rewritten
from qroute.testbed.netns.emulator import Emulator, Inlets, main
from qroute.testbed.netns.listener import DropReader
from qroute.traffic.sockets import packet_socket


class Bmv2Emulator(Emulator):
    """Before each switch that runs a user's program stands a P4Runtime proxy."""

    async def _make_services(self) -> list[Any]:
        if (port := self._blueprint.report_port) is None or not self._blueprint.open_to_controllers:
            return []
        from qroute.testbed.netns.bmv2.proxy import Proxy

        ports = Ports(self._blueprint.cpu_port, port, self._layout.by_priority)
        warn = cast(DropReader, self.user).note_wall_clock
        return [
            Proxy(
                self._blueprint.bmv2_address(i), ports, self._now_ns, partial(self._report, i), warn
            )
            for i in range(len(self._network.routers))
        ]

    def _connect(self) -> tuple[Fabric, Inlets]:
        blueprint, network, inlets = self._blueprint, self._network, Inlets()
        sinks = np.full(wiring.link_channels(network, self._hosts), -1)  # descriptors, by channel
        self._beyond, self._from_port = np.full_like(sinks, KERNEL), np.zeros_like(sinks)
        wired_hosts = [host for host in self._hosts if blueprint.hosts[host.number].wired]
        ports = [end for cable in blueprint.cables if cable.wired for end in cable.ends()]
        ports += [(host.router, host.port) for host in wired_hosts]
        at_port = {port: packet_socket(names.wire_interface(*port)) for port in ports}

        def start_at(port: tuple[int, int], channel: int) -> None:
            inlets[at_port[port]] = Inlet(WIRE, channel, switch=port[0])
            self._from_port[channel] = port[1]

        def end_at(port: tuple[int, int], channel: int) -> None:
            sinks[channel], self._beyond[channel] = at_port[port].fileno(), port[0]

        for arc in range(len(network.src)):
            if (start := (network.src[arc], network.port[arc])) in at_port:
                start_at(start, arc)
                end_at((network.dst[arc], network.peer_port[arc]), arc)
        for host in wired_hosts:
            port, uplink = (host.router, host.port), wiring.uplink(network, host)
            at_host = packet_socket(names.host_wire_interface(*port))
            inlets[at_host] = Inlet(WIRE, uplink)
            end_at(port, uplink)
            start_at(port, uplink + 1)
            sinks[uplink + 1] = at_host.fileno()
        self._for_reports = [
            packet_socket(names.wire_interface(router, blueprint.report_port))
            for router in range(len(network.routers))
            if blueprint.report_port is not None
        ]
        fabric = wiring.wires_only(self._layout, self._dataplane, sinks, self._shared.trails)
        fabric.state[SEES_QUEUES] = blueprint.report_port is not None
        return fabric, inlets

    def _describe_ends(self) -> None:
        sockets, hosts = self._sockets, self._blueprint.hosts
        sockets.ends["beyond"][: len(self._beyond)] = self._beyond
        sockets.reporters["port"][: len(self._beyond)] = self._from_port
        sockets.switch_of_host[:] = [KERNEL if host.wired else host.router for host in hosts]
        for inlet in sockets.inlets:
            if inlet["kind"] == RECEIVER and not hosts[inlet["leads_to"]].wired:
                inlet["switch"] = ANY_SWITCH
        takes = Rewritten(b"", self._blueprint.takes_queues, self._blueprint.takes_time)
        if takes.takes_queues or takes.takes_time:
            for router in range(len(self._network.routers)):
                self._report(router, takes)

    def _report(self, router: int, program: Rewritten) -> None:
        """From now on, send a switch the reports that this program takes, and no others."""
        reporters, ends = self._sockets.reporters, self._sockets.ends
        own = ends["before"] == router
        reporters["depth"][own] = 0  # as a new program's registers have it
        reporters["fd"][own] = self._for_reports[router].fileno() if program.takes_queues else -1
        reporters["tells_time"][ends["beyond"] == router] = program.takes_time


if __name__ == "__main__":
    main(Bmv2Emulator)
