"""Lays a network and its hosts out as the channels of a fabric.

Channel a is arc a. After the arcs, each host has a channel to its router and one back.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.hosts import Attachment
from qroute.controlplane.network import Network
from qroute.testbed.engine import fabric as channels
from qroute.testbed.engine.fabric import SINK, Fabric
from qroute.testbed.engine.pipeline import Pipeline


def uplink(network: Network, host: Attachment) -> int:
    return len(network.src) + 2 * host.number


def route_through_pipeline(
    network: Network,
    hosts: Sequence[Attachment],
    sinks: Iterable[int],
    pipeline: Pipeline,
    seed: int,
    epoch_ns: int = 0,
) -> Fabric:
    """A fabric whose routers are the pipeline's switches. `sinks` has a number for each host."""
    arcs = np.arange(len(network.src))
    fabric = channels.new_fabric(
        len(arcs) + 2 * len(hosts), len(network.routers), pipeline, seed, epoch_ns
    )
    ends = fabric.channels[["switch", "port"]]
    ends["switch"][arcs], ends["port"][arcs] = network.dst, network.peer_port
    fabric.exits[network.src, network.port] = arcs
    channels.shape(fabric, arcs, network.values)
    for host, sink in zip(hosts, sinks, strict=True):
        up = uplink(network, host)
        ends[up], ends[up + 1] = (host.router, host.port), (SINK, sink)
        fabric.exits[host.router, host.port] = up + 1
    return fabric


def wires_only(network: Network, sinks: NDArray, seed: int, epoch_ns: int) -> Fabric:
    """A fabric that only carries frames between other switches. `sinks` is by arc."""
    fabric = channels.new_fabric(len(network.src), 1, None, seed, epoch_ns)
    fabric.channels["switch"], fabric.channels["port"] = SINK, sinks
    channels.shape(fabric, np.arange(len(network.src)), network.values)
    return fabric


def capture_path(folder: Path, network: Network, link: int) -> Path:
    ends = network.ends(network.link_arc[link])
    names = (re.sub(r"[^A-Za-z0-9]+", "_", name)[:40] for name in ends)
    return folder / f"{link}-{'-'.join(names)}.pcap"


def capture_links(fabric: Fabric, network: Network, folder: Path) -> list[int]:
    """Start one pcap file for each link, and return their descriptors."""
    return [
        channels.capture(
            fabric, np.flatnonzero(network.link == n), capture_path(folder, network, n)
        )
        for n in range(network.link_count)
    ]
