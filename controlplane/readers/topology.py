"""What a reader returns, and the builder that deals with the quirks all formats share."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from qroute.controlplane.errors import InputError
from qroute.controlplane.hosts import Host
from qroute.controlplane.network import Link, Network

KM_PER_MS = 200.0  # light in fibre


@dataclass(frozen=True)
class Topology:
    network: Network
    hosts: Sequence[Host] | None = None
    notes: Sequence[str] = ()  # what had to be assumed or dropped


@dataclass
class Builder:
    """Collects routers, by a format's own ids, and links. `defaults` fills in what they lack."""

    defaults: Mapping[str, float] = field(default_factory=dict)
    names: dict[Hashable, str] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    _taken: set[str] = field(default_factory=set)
    _notes: Counter[str] = field(default_factory=Counter)

    def note(self, what: str) -> None:
        self._notes[what] += 1

    def router(
        self, key: Hashable, label: object = None, position: Sequence[float] | None = None
    ) -> str:
        if key in self.names:
            raise InputError(f"two routers have the id {key!r}")
        name = "" if label is None else str(label).strip()
        if name in ("", "None"):
            name = str(key)
            self.note("routers without a label, named by their id")
        elif name in self._taken:
            self.note("routers with a repeated label, which now ends in their id")
        while name in self._taken:
            name = f"{name}_{key}"
        self.names[key] = name
        self._taken.add(name)
        if position and all(map(math.isfinite, position)):
            self.positions[name] = (position[0], position[1])
        return name

    def link(self, src: str, dst: str, *, one_way: bool = False, **given: float | None) -> None:
        if src == dst:
            self.note("links from a router to itself, dropped")
            return
        known = {name: value for name, value in given.items() if value is not None}
        self.links.append(Link(src, dst, **{**self.defaults, **known}, one_way=one_way))

    def finish(self) -> Topology:
        if not self.links and not self.names:
            raise InputError("there are no links")
        network = Network(self.links, self.names.values(), self.positions)
        return Topology(network, None, [f"{what}: {n:,}" for what, n in self._notes.items()])
