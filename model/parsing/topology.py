"""What a reader returns, and the builder that deals with the quirks all formats share."""

import dataclasses
import math
import statistics
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qroute.model.demands import Demand
from qroute.model.formats import mahimahi
from qroute.model.hosts import Host
from qroute.model.network import BANDWIDTH, MAX_LINKS, Link, LinkRows, Network
from qroute.model.parsing.options import Options
from qroute.model.parsing.plausibility import doubts
from qroute.support.errors import InputError, unknown

KM_PER_MS = 200.0  # light in fibre
EARTH_RADIUS_KM = 6371.0
UNKNOWN_DELAY_MS = 1.0


@dataclass(frozen=True)
class SwitchSettings:
    """What a file says that one switch runs. Paths are as it wrote them."""

    program: str | None = None
    entries: tuple[str, ...] = ()
    cpu_port: int | None = None
    priority_queues: int | None = None  # of each port


@dataclass(frozen=True)
class Application:
    """What a `topology.json` or `p4app.json` says about the P4 program that it was written for."""

    path: Path
    program: str | None  # of the switches that name none
    switches: Mapping[str, SwitchSettings]
    notes: Sequence[str]  # what is left out even when that program runs


@dataclass(frozen=True)
class Topology:
    """A network as it was read, with whatever else its file holds."""

    network: Network
    hosts: Sequence[Host] | None = None
    notes: Sequence[str] = ()  # what had to be assumed or dropped
    demands: Sequence[Demand] = ()
    format: str = "links"
    options: Options = field(default_factory=Options)
    application: Application | None = None


def great_circle_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    """Between two points given as longitude and latitude in degrees."""
    (x1, y1), (x2, y2) = map(math.radians, a), map(math.radians, b)
    half = math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(math.sqrt(half), 1))


class Builder:
    """Collects routers, by a format's own ids, and links. `path` is for files beside this one."""

    def __init__(self, options: Options | None = None, path: Path | None = None) -> None:
        self.options, self.path = options or Options(), path
        self.defaults = self.options.defaults
        self.names: dict[Hashable, str] = {}
        self.positions: dict[str, tuple[float, float]] = {}
        self.degrees = False  # whether the positions are longitude and latitude
        self.links: list[Link] = []
        self.aliases: dict[str, str] = {}  # the file's ids, where routers answer to those too
        self.states_time_unit = bool(self.options.time_unit)
        self.ports: list[tuple[int, int]] = []  # for every link, if the file numbers them
        self.hosts: list[Host] | None = None
        self.demands: list[Demand] = []
        self.application: Application | None = None
        self._rows: LinkRows | None = None
        self._unheeded = self.options.given()
        self._taken: set[str] = set()
        self._notes: Counter[str] = Counter()
        self._edges: set[tuple[str, str]] = set()
        self._arcs: list[int] = []
        self._unmeasured: list[int] = []
        self._trace_mbps: dict[str, float] = {}

    def note(self, what: str, count: int = 1) -> None:
        """Count something that had to be assumed or dropped, to tell the user of it."""
        self._notes[what] += count

    def option(self, name: str) -> Any:
        """An option's value, or None. The format thereby takes it: `finish` refuses any other."""
        self._unheeded.discard(name)
        return getattr(self.options, name)

    def require(self, options: set[str]) -> None:
        """Only these must be taken from now on; the others are inherited from another file."""
        self._unheeded = options

    def check_options(self, kind: str) -> None:
        """Refuse an option that the format `kind` has not asked for."""
        for name in sorted(self._unheeded):
            shown = {"renamed": "columns=TITLE:NAME", "column_order": "columns=A+B"}.get(name, name)
            raise InputError(
                f"the option {shown} does not apply to this file ({kind}); leave it out"
            )

    def assume(self, **settings: Any) -> None:
        """Change some of the options, for the rest of the file."""
        self.options = dataclasses.replace(self.options, **settings)

    def notes(self) -> list[str]:
        """Each thing that was noted, with its count."""
        return [f"{what}: {count:,}" for what, count in self._notes.items() if count]

    def router(
        self, key: Hashable, label: object = None, position: Sequence[float] | None = None
    ) -> str:
        """Add a router that the file calls `key`, and return the name that it gets."""
        if key in self.names:
            raise InputError(f"two routers have the id {key!r}")
        name = "" if label is None else str(label).strip()
        if not name and name != str(key):
            name = str(key).strip() or "unnamed"
            self.note("routers without a label, named by their id")
        elif name in self._taken:
            self.note("routers with a repeated label, which now ends in their id")
        name = name or "unnamed"
        while name in self._taken:
            name = f"{name}_{key}"
        self.names[key] = name
        self._taken.add(name)
        if position and all(map(math.isfinite, position)):
            self.positions[name] = (position[0], position[1])
        return name

    def name(self, key: Hashable) -> str:
        """The name of the router that the file calls `key`."""
        if key not in self.names:
            raise unknown("router", str(key), map(str, self.names))
        return self.names[key]

    def decide_coordinates(self, degrees: bool | None) -> None:
        """`degrees` is what the file says. Whole numbers throughout are taken for pixels."""
        values = self.positions.values()
        possible = all(abs(x) <= 180 and abs(y) <= 90 for x, y in values)
        if self.option("coordinates"):
            self.degrees = self.options.coordinates == "degrees"
            if self.degrees and not possible:
                raise InputError("the coordinates cannot be degrees: some are beyond ±180 or ±90")
            return
        if degrees is None:
            degrees = possible and any(x % 1 or y % 1 for x, y in values)
            if degrees:
                self.note(
                    "coordinates taken for degrees (set with ,coordinates=pixels)", len(values)
                )
        self.degrees = degrees and possible
        if not self.degrees:
            hint = " (set with ,coordinates=degrees)" * possible
            self.note(f"coordinates that are not degrees, and so give no delay{hint}", len(values))

    def link(self, src: str, dst: str, *, one_way: bool = False, **given: Any) -> bool:
        """As a row of the link table: both directions, unless the reverse row is there too."""
        if src == dst:
            self.note("links from a router to itself, dropped")
            return False
        if len(self.links) >= MAX_LINKS:
            raise InputError(f"too many links; the limit is {MAX_LINKS:,}")
        known = {name: value for name, value in given.items() if value is not None}
        if "bandwidth_trace" in known:
            known.setdefault("bandwidth_mbps", self._mean_mbps(known["bandwidth_trace"]))
        self.links.append(Link(src, dst, **{**self.defaults, **known}, one_way=one_way))
        return True

    def _mean_mbps(self, trace: str) -> float:
        if trace not in self._trace_mbps:
            self._trace_mbps[trace] = mahimahi.mean_mbps(mahimahi.read_opportunities(trace))
        return self._trace_mbps[trace]

    def add_rows(self, rows: LinkRows) -> None:
        """All the links at once, in place of `link`. Each NaN is replaced by the default."""
        if len(rows.ends) > MAX_LINKS:
            raise InputError(f"too many links; the limit is {MAX_LINKS:,}")
        defaults = dataclasses.astuple(Link("a", "b", **self.defaults))[2:7]  # type: ignore[arg-type]
        np.copyto(rows.values, defaults, where=np.isnan(rows.values))
        for row, keys in rows.emulation.items():
            if keys.bandwidth_trace and math.isinf(rows.values[row, BANDWIDTH]):
                rows.values[row, BANDWIDTH] = self._mean_mbps(keys.bandwidth_trace)
        is_loop = rows.ends[:, 0] == rows.ends[:, 1]
        if is_loop.any():
            self.note("links from a router to itself, dropped", int(is_loop.sum()))
            rows = rows.select(~is_loop)
        self._rows = rows

    def edge(
        self,
        src: str,
        dst: str,
        *,
        directed: bool = False,
        one_way: bool = False,
        **given: float | None,
    ) -> None:
        """As an edge of a graph, whose delay may have to come from its ends' coordinates."""
        if not (directed or one_way):
            src, dst = self.orient(src, dst)
        if given.get("delay_ms") is None and self.degrees and {src, dst} <= self.positions.keys():
            km = great_circle_km(self.positions[src], self.positions[dst])
            given["delay_ms"] = round(km / KM_PER_MS, 3)
        if not self.link(src, dst, one_way=one_way, **given):
            return
        if directed and not one_way:
            self._arcs.append(len(self.links) - 1)
        if given.get("delay_ms") is None and "delay_ms" not in self.defaults:
            self._unmeasured.append(len(self.links) - 1)

    def orient(self, a: str, b: str) -> tuple[str, str]:
        """Parallel links must point the same way, or one would be the other's way back."""
        ends = (b, a) if (b, a) in self._edges else (a, b)
        self._edges.add(ends)
        return ends

    def demand(
        self, name: str, src: Hashable, dst: Hashable, mbps: float, hops: float = math.inf
    ) -> None:
        """Add a demand between two routers, by the file's keys for them."""
        self.demands.append(Demand(name, self.name(src), self.name(dst), mbps, hops=hops))

    def note_speeds(self) -> None:
        """Note the links that have no bandwidth."""
        unlimited = sum(math.isinf(link.bandwidth_mbps) for link in self.links)
        self.note("links without a speed, left unlimited (set with ,bandwidth=1Gbps)", unlimited)

    def _guess_delays(self) -> None:
        unmeasured = set(self._unmeasured)
        known = [link.delay_ms for i, link in enumerate(self.links) if i not in unmeasured]
        delay_ms = round(statistics.median(known), 3) if known else UNKNOWN_DELAY_MS
        for i in unmeasured:
            self.links[i] = dataclasses.replace(self.links[i], delay_ms=delay_ms)
        how = f"{'the median of ' * bool(known)}{delay_ms:g} ms (set with ,delay=5ms)"
        self.note(f"links without a delay or coordinates, given {how}", len(unmeasured))

    def _mark_one_way(self) -> None:
        ends = [(self.links[i].src, self.links[i].dst) for i in self._arcs]
        partners = Counter((b, a) for a, b in ends)
        for i, pair in zip(self._arcs, ends, strict=True):
            partners[pair] -= 1
            if partners[pair] < 0 and self.options.links != "both-ways":
                self.links[i] = dataclasses.replace(self.links[i], one_way=True)
                what = "directed edges without a way back, kept one-way (set with ,links=both-ways)"
                self.note(what, not self.options.links)

    def finish(self, kind: str = "links") -> Topology:
        """Fill in what the file left open, and make the network. `kind` names the format."""
        self.check_options(kind)
        if self._unmeasured:
            self._guess_delays()
        self._mark_one_way()
        rows = LinkRows.of(self.links) if self._rows is None else self._rows
        if not len(rows.ends) and not self.names:
            raise InputError("there are no links")
        if self.options.links == "both-ways":
            rows.one_way[:] = False
        place = self.positions, self.ports, self.degrees
        network = Network(rows, self.names.values(), *place, self.aliases)
        alike = len(network.routers) - len(set(map(str.casefold, network.routers)))
        self.note("routers whose name differs from another's only by case, kept apart", alike)
        is_meant = "delay_ms" in self.defaults
        notes = self.notes() + list(
            doubts(
                network, delays_are_meant=is_meant, unit_is_stated=is_meant or self.states_time_unit
            )
        )
        return Topology(
            network, self.hosts, notes, self.demands, kind, self.options, self.application
        )
