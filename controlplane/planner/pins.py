"""Flows that have a path of their own, which their first router spells out."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.errors import InputError, WorkLimitError
from qroute.controlplane.network import BANDWIDTH, DELAY, Network
from qroute.controlplane.policy import METRICS, Policy
from qroute.controlplane.progress import log

Hops = tuple[tuple[int, ...], ...]  # for each hop, the parallel arcs that it may take
Pinned = tuple[tuple[int, tuple[int, ...]], ...]  # each flow's port and arcs


class Pin(NamedTuple):
    port: int  # the flow's UDP source port
    policy: str
    src: int
    dst: int
    route: str | Hops  # or the name of an algorithm


def resolve_route(network: Network, route: str | Sequence[str], src: int, dst: int) -> str | Hops:
    """A user's route, checked: an algorithm's name, or the routers from `src` to `dst`."""
    if isinstance(route, str):
        from qroute.controlplane.paths import catalogue, plugins

        plugins.load_installed()
        catalogue.find_algorithm(route)
        return route
    routers = [network.index(name) for name in route]
    if routers[:1] != [src] or routers[-1] != dst:
        ends = network.routers[src], network.routers[dst]
        raise InputError("the route must lead from {!r} to {!r}".format(*ends))
    if len(set(routers)) < len(routers):
        raise InputError("the route passes a router twice")
    hops = []
    for a, b in itertools.pairwise(routers):
        network.links_between(network.routers[a], network.routers[b])
        own = range(network.first_arc[a], network.first_arc[a + 1])
        hops.append(tuple(arc for arc in own if network.dst[arc] == b))
        if not hops[-1]:
            raise InputError(
                f"the link leads only from {network.routers[b]!r} to the router before"
            )
    return tuple(hops)


def find_pinned(
    network: Network, up: NDArray, policy: Policy, headroom: float, pins: Iterable[Pin]
) -> Mapping[int, Pinned]:
    """By destination. A flow without a path of its own just now is left to its policy's route."""
    found: dict[int, Pinned] = {}
    for pin in pins:
        if pin.policy == policy.name and (arcs := _path(network, up, policy, headroom, pin)):
            found[pin.dst] = (*found.get(pin.dst, ()), (pin.port, tuple(arcs)))
    return found


def _path(
    network: Network, up: NDArray, policy: Policy, headroom: float, pin: Pin
) -> Sequence[int] | None:
    if not isinstance(pin.route, str):
        hops = [[arc for arc in hop if up[arc]] for hop in pin.route]
        if not all(hops):
            return None
        if all(len(hop) == 1 for hop in hops):
            return [hop[0] for hop in hops]

    from qroute.controlplane.paths.catalogue import find_algorithm
    from qroute.controlplane.paths.graphs import network_finder

    bounds = {name: getattr(policy, name) * (1 - headroom) for name in METRICS}
    if policy.loss_pct == 100:
        del bounds["loss_pct"]
    if not isinstance(pin.route, str):
        finder, limits = network_finder(network, np.arange(len(up)), bounds)
        quickest = [min(hop, key=lambda arc: network.values[arc, DELAY]) for hop in hops]
        return finder.choose_among(hops, limits) or quickest
    algorithm = find_algorithm(pin.route)
    if not algorithm.several:
        bounds = {"delay_ms": bounds["delay_ms"]}
    arcs = np.flatnonzero(up & (network.values[:, BANDWIDTH] >= policy.bandwidth_mbps))
    finder, limits = network_finder(network, arcs, bounds)
    try:
        for path in finder.run(algorithm, pin.src, pin.dst, limits).paths:
            return arcs[path].tolist()
        trouble = "found no path"
    except WorkLimitError:
        trouble = "reached its work limit"
    ends = network.routers[pin.src], network.routers[pin.dst]
    log.warning("%s %s from %s to %s, so the flow takes its policy's", pin.route, trouble, *ends)
    return None
