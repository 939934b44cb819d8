"""A network and its demands as kernels see them: in bit/s and ns, so that sums are exact."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.model.demands import Demand
from qroute.model.network import BANDWIDTH, DELAY, Network, incoming

UNLIMITED = 2**60
Paths = dict[int, list[int]]  # the arcs of each admitted demand


class Instance(NamedTuple):
    """A network, and then its demands."""

    first: NDArray  # (routers + 1,): the arcs out of router u are first[u] .. first[u + 1] - 1
    tail: NDArray  # (arcs,): the router that an arc leaves
    head: NDArray  # (arcs,): the router that it enters
    first_in: NDArray  # (routers + 1,): the arcs into u are arcs_in[first_in[u] : first_in[u + 1]]
    arcs_in: NDArray  # (arcs,): sorted by head
    delay: NDArray  # (arcs,): in ns
    capacity: NDArray  # (arcs,): in bit/s
    least_delay: int
    src: NDArray  # (demands,): a router
    dst: NDArray  # (demands,): a router
    bandwidth: NDArray  # (demands,): in bit/s
    max_delay: NDArray  # (demands,): in ns
    max_hops: NDArray  # (demands,): at most the number of routers


def _millionths(values: ArrayLike, up: bool) -> NDArray:
    """Rounded to the safe side, but not for the error of binary floating point."""
    scaled = np.minimum(np.asarray(values, float) * 1e6, UNLIMITED)
    exact = np.abs(scaled - np.rint(scaled)) <= 1e-14 * scaled
    return np.where(exact, np.rint(scaled), np.ceil(scaled) if up else np.floor(scaled)).astype(
        np.int64
    )


def build_instance(network: Network, demands: Sequence[Demand]) -> Instance:
    """Round capacities and bounds down, and demands and delays up."""
    count = len(network.routers)
    first_in, arcs_in = incoming(network.dst, count)
    delay = _millionths(network.values[:, DELAY], up=True)
    return Instance(
        first=network.first_arc,
        tail=network.src,
        head=network.dst,
        first_in=first_in,
        arcs_in=arcs_in,
        delay=delay,
        capacity=_millionths(network.values[:, BANDWIDTH], up=False),
        least_delay=int(delay.min()) if len(delay) else 0,
        src=np.array([network.index(d.src) for d in demands], np.int64),
        dst=np.array([network.index(d.dst) for d in demands], np.int64),
        bandwidth=_millionths([d.bandwidth_mbps for d in demands], up=True),
        max_delay=_millionths([d.delay_ms for d in demands], up=False),
        max_hops=np.array([min(d.hops, count) for d in demands], np.int64),
    )


def admitted_bandwidth(instance: Instance, paths: Paths) -> int:
    """The sum of the demands that have a path, in bit/s."""
    return sum(instance.bandwidth[list(paths)].tolist())
