"""The network as a user's controller sees it."""

import asyncio
import copy
import math
import random
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, NamedTuple, SupportsBytes

import numpy as np

from qroute.controlplane.own_controller.events import Event
from qroute.controlplane.p4runtime.named import AsyncSwitch
from qroute.controlplane.p4runtime.switches import Switches
from qroute.model import arguments
from qroute.model.addresses import mac_text
from qroute.model.hosts import Attachment
from qroute.model.network import ATTRIBUTES, COST, DELAY, Network
from qroute.model.quantities import Quantity, seconds
from qroute.support.errors import InputError, at

_LONGEST_FRAME = 1800  # bytes; with a controller header, it fits the engine's buffers


class Site(NamedTuple):
    """Where a controller runs: a testbed, or switches that the user has started."""

    network: Network
    hosts: Sequence[Attachment]
    risk_groups: Mapping[str, frozenset[int]]
    seed: int
    now_s: Callable[[], float]  # since the run began
    on_note: Callable[[str, str], None]  # a kind, and a sentence for the controller's log
    on_record: Callable[[str, float], None]


class Host(NamedTuple):
    """A host, and where it is attached."""

    router: str
    port: int
    ip: str
    mac: str


class NetSwitch(AsyncSwitch):
    """Made by `Net.switch`. It has each method of `Switch`, to be awaited, and `send`.

    `ports` gives the router or the host at the other end of each of its ports.
    """

    def __init__(self, name: str, switches: Switches, number: int, ports: dict[int, str]) -> None:
        super().__init__(name, switches.runtime(number))
        self.ports = ports
        self._switches, self._number = switches, number

    async def send(self, frame: bytes | SupportsBytes, /, **metadata: object) -> None:
        """Give the program a frame on its CPU port: bytes, or a scapy packet.

        `metadata` are fields of the header with `@controller_header("packet_out")`. Those that are
        left out are 0.
        """
        with at(self.name):
            if not isinstance(frame, bytes | bytearray | memoryview | SupportsBytes):
                raise arguments.wrong("the frame", frame, "bytes, or a scapy packet")
            if not 0 < len(payload := bytes(frame)) <= _LONGEST_FRAME:
                raise InputError(f"a frame has from 1 to {_LONGEST_FRAME:,} bytes")
            packet = (await self._names()).packet_out(payload, metadata)
        await self._switches.send_packet(self._number, packet)


class Net:
    """The argument of a controller.

    `options` are those of the scenario's `controller`. `routers` lists the routers' names, and
    `hosts` has each host's `router`, `port`, `ip` and `mac` by its name. `random` is a
    `random.Random` that the run's seed has seeded.
    """

    def __init__(
        self,
        site: Site,
        switches: Switches,
        options: Mapping[str, Any],
        events: asyncio.Queue[Event],
        dark: set[int],
    ) -> None:
        routers = site.network.routers
        self.options = copy.deepcopy(dict(options))
        self.routers = list(routers)
        self.hosts = {
            h.name: Host(routers[h.router], h.port, str(h.ip), mac_text(h.mac)) for h in site.hosts
        }
        self.random = random.Random(site.seed)
        self._site, self._client, self._events, self._dark = site, switches, events, dark
        self._switches: dict[int, NetSwitch] = {}
        self._graph: tuple[frozenset[int], Any] | None = None  # with the links that it leaves out

    @property
    def time(self) -> float:
        """Seconds since the run began, on its clock."""
        return self._site.now_s()

    @property
    def graph(self) -> Any:
        """A frozen networkx `DiGraph` of the links that have carrier, as they were declared.

        Edges have `delay_ms`, `jitter_ms`, `loss_pct`, `bandwidth_mbps`, `cost`, `risk_groups`, and
        the `port` by which they leave. One edge, the cheapest, stands for parallel links, and
        `ports` lists them all.
        """
        if self._graph is None or self._graph[0] != self._dark:
            self._graph = frozenset(self._dark), _graph_of(self._site, self._dark)
        return self._graph[1]

    def switch(self, router: str) -> NetSwitch:
        """A router's tables, counters and the like. Raises `InputError` for an unknown name."""
        network = self._site.network
        if (number := network.index(router)) not in self._switches:
            arcs = range(network.first_arc[number], network.first_arc[number + 1])
            ports = {int(network.port[arc]): network.ends(arc)[1] for arc in arcs}
            ports |= {host.port: host.name for host in self._site.hosts if host.router == number}
            name, in_order = network.routers[number], dict(sorted(ports.items()))
            self._switches[number] = NetSwitch(name, self._client, number, in_order)
        return self._switches[number]

    async def sleep(self, duration: Quantity) -> None:
        """Let the network run for a time, such as `"100ms"`, or a number of seconds."""
        await asyncio.sleep(seconds(duration))

    async def events(self) -> AsyncIterator[Event]:
        """Each `PacketIn`, `Digest`, `IdleTimeout`, `Carrier` and `Restart`, in order, for ever.

        They are kept from the start, so none is missed while the controller does something else.
        """
        while True:
            yield await self._events.get()

    def record(self, name: str, value: float) -> None:
        """Keep a figure of your own, with the time, for the result, the report and sweeps."""
        if not arguments.text("a figure's name", name):
            raise InputError("a figure needs a name")
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise arguments.wrong(f"the figure {name!r}", value, "a finite number")
        self._site.on_record(name, value + 0)  # which makes a number of a bool

    def log(self, text: object) -> None:
        """Add a line to the controller's log, which is in the result and the report."""
        self._site.on_note("own", str(text))

    def _writes(self) -> int:
        return sum(switch._written for switch in self._switches.values())


def _graph_of(site: Site, dark: set[int]) -> Any:
    import networkx  # slow to import

    network, graph = site.network, networkx.DiGraph()
    graph.add_nodes_from(network.routers)
    for arc in np.lexsort([network.values[:, DELAY], network.values[:, COST]]).tolist():
        ends, link, port = network.ends(arc), int(network.link[arc]), int(network.port[arc])
        if link in dark:
            continue
        if not graph.has_edge(*ends):
            groups = frozenset(name for name, links in site.risk_groups.items() if link in links)
            attributes = dict(zip(ATTRIBUTES, network.values[arc].tolist(), strict=True))
            graph.add_edge(*ends, **attributes, risk_groups=groups, port=port, ports=[])
        graph.edges[ends]["ports"].append(port)
    return networkx.freeze(graph)
