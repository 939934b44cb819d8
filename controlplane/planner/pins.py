"""Flows that have a path of their own, which their first router spells out."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import Claim, Pinned, Placement
from qroute.model.network import BANDWIDTH, DELAY, Hops, Network
from qroute.model.policy import METRICS, Policy
from qroute.support.errors import InputError, WorkLimitError
from qroute.support.progress import log

Pins = Mapping[str, Mapping[int, Pinned]]  # by policy and destination


def resolve_route(network: Network, route: str | Sequence[str], src: int, dst: int) -> str | Hops:
    """A user's route, checked: an algorithm's name, or the routers from `src` to `dst`."""
    if isinstance(route, str):
        from qroute.controlplane import plugins
        from qroute.controlplane.paths import catalogue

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


def pins_of(placement: Placement, up: NDArray) -> Pins:
    """The pinned flows whose arcs are all up."""
    found: dict[str, dict[int, Pinned]] = {}
    for key, (claim, arcs, pinned, *_) in sorted(placement.items()):
        if pinned and up[list(arcs)].all():
            own = found.setdefault(claim.policy, {})
            own[claim.dst] = (*own.get(claim.dst, ()), (key.number, arcs))
    return found


def users_path(
    network: Network, up: NDArray, policy: Policy, headroom: float, pin: Claim
) -> Sequence[int] | None:
    """The arcs of a flow's own `route`. Without any just now, it is placed like any other flow."""
    assert pin.route is not None
    if not isinstance(pin.route, str):
        hops = [[arc for arc in hop if up[arc]] for hop in pin.route]
        if not all(hops):
            return None
        if all(len(hop) == 1 for hop in hops):
            return [hop[0] for hop in hops]

    from qroute.controlplane.paths.catalogue import find_algorithm
    from qroute.controlplane.paths.graphs import network_finder

    bounds = {name: getattr(policy.tightened(headroom), name) for name in METRICS}
    if not isinstance(pin.route, str):
        finder, limits = network_finder(network, np.arange(len(up)), bounds)
        quickest = [min(hop, key=lambda arc: network.values[arc, DELAY]) for hop in hops]
        return finder.choose_among(hops, limits) or quickest
    algorithm = find_algorithm(pin.route)
    if not algorithm.several:
        bounds = {"delay_ms": bounds["delay_ms"]}
    arcs = np.flatnonzero(up & (network.values[:, BANDWIDTH] >= policy.bandwidth_mbps))
    finder, limits = network_finder(network, arcs, bounds)
    ends = network.routers[pin.src], network.routers[pin.dst]
    try:
        found = finder.run(algorithm, pin.src, pin.dst, limits)
    except WorkLimitError:
        trouble = "reached its work limit"
    else:
        if found.over_bounds:
            path = " → ".join(network.path_names(pin.src, arcs[found.over_bounds]))
            log.warning("%s gave a path over the bounds of %s: %s", pin.route, policy.name, path)
            return arcs[found.over_bounds].tolist()
        if found.paths:
            return arcs[found.paths[0]].tolist()
        trouble = "found no path"
    log.warning("%s %s from %s to %s, so the flow takes its policy's", pin.route, trouble, *ends)
    return None
