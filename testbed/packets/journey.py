"""Follows one frame and its copies through the engine's switches, with each step that they take."""

from collections import deque
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from qroute.model.hosts import Attachment
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.steps import Step
from qroute.testbed.layout import Layout

MOST_VISITS = 300  # a little more than a TTL allows


class Exit(NamedTuple):
    """A frame that leaves a router."""

    port: int
    frame: bytes
    fate: str  # host, router, controller, link_down, no_link, or loop if it was followed no further
    to: str | None  # the host or the router


class Visit(NamedTuple):
    """What one router does with one frame."""

    router: str
    port: int
    frame: bytes
    steps: list[Step]
    exits: list[Exit]


def follow(
    datapaths: Datapaths,
    layout: Layout,
    cpu_port: int,
    src: Attachment,
    frame: bytes,
    dead: Collection[int] = (),
) -> Iterator[Visit]:
    """From a host, nearest routers first. `dead` links pass nothing. It leaves no mark, so each
    visit finds a router's registers as they are now."""
    network, hosts = layout.network, {(h.router, h.port): h.name for h in layout.hosts}
    waiting = deque([(src.router, src.port, frame)])
    seen = set(waiting)

    def leave(router: int, port: int, frame: bytes) -> Exit:
        if (router, port) in hosts:
            return Exit(port, frame, "host", hosts[router, port])
        for arc in np.flatnonzero((network.src == router) & (network.port == port)):
            arrival = int(network.dst[arc]), int(network.peer_port[arc]), frame
            name = network.routers[arrival[0]]
            if network.link[arc] in dead:
                return Exit(port, frame, "link_down", name)
            if arrival in seen or len(seen) >= MOST_VISITS:
                return Exit(port, frame, "loop", name)
            seen.add(arrival)
            waiting.append(arrival)
            return Exit(port, frame, "router", name)
        return Exit(port, frame, "controller" if port == cpu_port else "no_link", None)

    while waiting:
        router, port, frame = waiting.popleft()
        outcome, steps = datapaths[router].explain(router, port, frame)
        exits = [leave(router, *sent) for sent in outcome.sent]
        yield Visit(network.routers[router], port, frame, steps, exits)
