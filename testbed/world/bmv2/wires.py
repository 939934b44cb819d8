"""The sockets by which the links carry frames between BMv2 switches, and to wired hosts."""

import socket

import numpy as np
from numpy.typing import NDArray

from qroute.testbed import wiring
from qroute.testbed.layout import Layout
from qroute.testbed.links.outside import ANY_SWITCH, KERNEL
from qroute.testbed.links.realtime import WIRE, Inlet, Sockets
from qroute.testbed.world import blueprint as names
from qroute.testbed.world.blueprint import Blueprint
from qroute.traffic.sockets import packet_socket


class Wires:
    """`inlets` are its sockets, and `sinks` has the descriptor at the end of each channel."""

    def __init__(self, blueprint: Blueprint, layout: Layout) -> None:
        network = layout.network
        self.inlets: dict[socket.socket, Inlet] = {}
        self.sinks: NDArray = np.full(wiring.link_channels(network, layout.hosts), -1)
        self._beyond = np.full(len(self.sinks), KERNEL)
        self._from_port = np.zeros(len(self.sinks), np.int64)
        self._wired_hosts = [host for host in layout.hosts if blueprint.hosts[host.number].wired]
        self._blueprint, self._layout = blueprint, layout
        ports = [end for cable in blueprint.cables if cable.wired for end in cable.ends()]
        ports += [(host.router, host.port) for host in self._wired_hosts]
        at_port = {port: packet_socket(names.wire_interface(*port)) for port in ports}

        def start_at(port: tuple[int, int], channel: int) -> None:
            self.inlets[at_port[port]] = Inlet(WIRE, channel, switch=port[0])
            self._from_port[channel] = port[1]

        def end_at(port: tuple[int, int], channel: int) -> None:
            self.sinks[channel], self._beyond[channel] = at_port[port].fileno(), port[0]

        for arc in range(len(network.src)):
            if (start := (network.src[arc], network.port[arc])) in at_port:
                start_at(start, arc)
                end_at((network.dst[arc], network.peer_port[arc]), arc)
        for host in self._wired_hosts:
            port, uplink = (host.router, host.port), wiring.uplink(network, host)
            at_host = packet_socket(names.host_wire_interface(*port))
            self.inlets[at_host] = Inlet(WIRE, uplink)
            end_at(port, uplink)
            start_at(port, uplink + 1)
            self.sinks[uplink + 1] = at_host.fileno()
        self._for_reports = [
            packet_socket(names.wire_interface(router, blueprint.report_port))
            for router in range(len(network.routers))
            if blueprint.report_port is not None
        ]

    def switch_before(self, host: int) -> int:
        """Where the packets that a host receives have last been."""
        return KERNEL if self._blueprint.hosts[host].wired else ANY_SWITCH

    def describe(self, sockets: Sockets) -> None:
        """Say which switch lies beyond each channel, and beyond each host without a wire."""
        sockets.ends["beyond"][: len(self._beyond)] = self._beyond
        sockets.reporters["port"][: len(self._beyond)] = self._from_port
        sockets.switch_of_host[:] = [host.router for host in self._layout.hosts]
        sockets.switch_of_host[[host.number for host in self._wired_hosts]] = KERNEL

    def report_queues(self, sockets: Sockets, router: int, is_wanted: bool) -> None:
        """Begin or end to tell a switch of the queues at its ports."""
        own = sockets.ends["before"] == router
        sockets.reporters["depth"][own] = 0  # as a new program's registers have it
        sockets.reporters["fd"][own] = self._for_reports[router].fileno() if is_wanted else -1
