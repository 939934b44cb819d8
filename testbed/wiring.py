"""Lays a network and its hosts out as the channels of a fabric.

Channel a is arc a. After the arcs, each host has a channel to its router and one back.
Then each router has three: from the controller, to it, and to it for digests.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.model.emulation import queue_size
from qroute.model.hosts import Attachment
from qroute.model.network import LinkRows, Network
from qroute.testbed.engine.abi import DIGEST_PORT
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links import fabric as channels
from qroute.testbed.links.captures import Captures
from qroute.testbed.links.fabric import SINK, Fabric, no_drops
from qroute.testbed.links.trails import Trails


class Sinks(NamedTuple):
    """The driver's numbers for where frames leave the fabric."""

    hosts: Sequence[int]
    packets: Sequence[int]  # by router, for the controller
    digests: Sequence[int]


def uplink(network: Network, host: Attachment) -> int:
    """The channel from a host to its router. The next one leads back."""
    return len(network.src) + 2 * host.number


def link_channels(network: Network, hosts: Sequence[Attachment]) -> int:
    """How many channels the arcs and the hosts' links take."""
    return len(network.src) + 2 * len(hosts)


def link_ends(network: Network, hosts: Sequence[Attachment], channel: int) -> tuple[str, str]:
    """The names of the routers, or the router and the host, that a channel leaves and enters."""
    if channel < len(network.src):
        return network.ends(channel)
    number, leads_back = divmod(channel - len(network.src), 2)
    host, router = hosts[number].name, network.routers[hosts[number].router]
    return (router, host) if leads_back else (host, router)


def new_datapaths(
    layout: Layout, dataplane: Dataplane, mutex: int = 0, spare_words: int = 0
) -> Datapaths:
    """The engine's switches, one for each router."""
    routers = range(len(layout.network.routers))
    programs, targets = map(dataplane.program_of, routers), map(dataplane.target_of, routers)
    return Datapaths(list(programs), mutex, layout.seed, spare_words, list(targets))


def from_controller(network: Network, hosts: Sequence[Attachment]) -> NDArray:
    """By router. The two channels after each lead back to the controller."""
    return link_channels(network, hosts) + 3 * np.arange(len(network.routers))


def route_through_pipeline(
    layout: Layout, dataplane: Dataplane, sinks: Sinks, datapaths: Datapaths, trails: Trails
) -> Fabric:
    """A fabric whose routers are the engine's switches."""
    network, hosts, cpu_port = layout.network, layout.hosts, dataplane.cpu_port
    arcs, control = np.arange(len(network.src)), from_controller(network, hosts)
    drops = no_drops(len(network.routers))
    if dataplane.drops:
        drops = datapaths[0].counter(dataplane.drops.by_reason)[..., 0]
    fabric = channels.new_fabric(
        len(arcs), control[-1] + 3, dataplane.framing, drops, datapaths, trails, layout.seed
    )

    def lead(which: ArrayLike, switch: ArrayLike, port: ArrayLike) -> None:
        index = np.asarray(which, np.int64)
        fabric.channels["switch"][index], fabric.channels["port"][index] = switch, port

    lead(arcs, network.dst, network.peer_port)
    fabric.exits[network.src, network.port] = arcs
    for host, sink in zip(hosts, sinks.hosts, strict=True):
        lead(uplink(network, host), host.router, host.port)
        lead(uplink(network, host) + 1, SINK, sink)
        fabric.exits[host.router, host.port] = uplink(network, host) + 1
    lead(control, np.arange(len(control)), cpu_port)
    lead(control + 1, SINK, sinks.packets)
    lead(control + 2, SINK, sinks.digests)
    fabric.exits[:, cpu_port], fabric.exits[:, DIGEST_PORT] = control + 1, control + 2
    sources, ports = np.nonzero(fabric.exits >= 0)
    fabric.channels["source"][fabric.exits[sources, ports]] = sources
    return _shaped(fabric, layout, dataplane)


def wires_only(layout: Layout, dataplane: Dataplane, sinks: NDArray, trails: Trails) -> Fabric:
    """A fabric that only carries frames between other switches. `sinks` is by channel."""
    arcs, framing = len(layout.network.src), dataplane.framing
    fabric = channels.new_fabric(arcs, len(sinks), framing, no_drops(2), None, trails, layout.seed)
    fabric.channels["port"][: len(sinks)] = sinks
    return _shaped(fabric, layout, dataplane)


def _shaped(fabric: Fabric, layout: Layout, dataplane: Dataplane) -> Fabric:
    """With the attributes and the queues of all links."""
    network = layout.network
    fabric.channels["queue_bytes"] = dataplane.queue_bytes
    for arc, keys in network.emulation.items():
        if keys.queue:
            channels.limit_queue(fabric, arc, queue_size(keys.queue))
    channels.shape(fabric, np.arange(len(network.src)), network.values, network.loss_bursts)
    for host in layout.hosts:
        for channel, link in enumerate(host.link or (), uplink(network, host)):
            if link.queue:
                channels.limit_queue(fabric, channel, queue_size(link.queue))
            channels.shape(fabric, np.array([channel]), LinkRows.of([link]).values)
    return channels.with_queues(
        fabric, layout.by_priority, layout.scheduler, layout.queues, layout.drr_weights
    )


def capture_path(folder: Path, network: Network, link: int) -> Path:
    """The pcap file of a link, named safely after its routers."""
    ends = network.ends(network.link_arc[link])
    names = (re.sub(r"[^A-Za-z0-9]+", "_", name)[:40] for name in ends)
    return folder / f"{link}-{'-'.join(names)}.pcap"


def capture_links(captures: Captures, network: Network, folder: Path) -> None:
    """Start one pcap file for each link."""
    for link in range(network.link_count):
        captures.add(np.flatnonzero(network.link == link), capture_path(folder, network, link))
