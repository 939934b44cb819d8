"""The network: routers, and the links between them.

A *link* joins two routers and fails as a whole. An *arc* is one direction of a link. Routers,
links and arcs are numbered from 0; ports from 1, by default in the order of the links.
"""

import copy
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model import units
from qroute.model.emulation import Emulation
from qroute.support.errors import InputError, at, unknown

ATTRIBUTES = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps", "cost")
DELAY, JITTER, LOSS, BANDWIDTH, COST = range(5)
_MOST = {"loss_pct": 100, "cost": 1e15, "bandwidth_mbps": math.inf}
MAX_ROUTERS, MAX_LINKS = 65_000, 2_000_000
_PLAIN = Emulation()
_emulation_of = operator.attrgetter(*Emulation._fields)

Hops = tuple[tuple[int, ...], ...]  # for each hop, the parallel arcs that it may take


@dataclass(frozen=True, slots=True)
class Link:
    """A row of the link table: both directions, unless it is `one_way` or has a reverse row."""

    src: str
    dst: str
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss_pct: float = 0.0
    bandwidth_mbps: float = math.inf
    cost: float = 1.0
    one_way: bool = False
    _: KW_ONLY
    loss_burst: float | None = None  # the mean run of lost packets
    queue: str | None = None  # such as "20ms", "30kB" or "100 packets"
    bandwidth_trace: str | None = None  # a file in Mahimahi's format

    def __post_init__(self) -> None:
        """A router may be given as a number, and a value as text with its unit."""
        if not (type(self.src) is type(self.dst) is str):
            for end in ("src", "dst"):
                object.__setattr__(self, end, _router_name(getattr(self, end)))
        if self.src == self.dst:
            raise InputError(f"a link cannot join {self.src!r} to itself")
        for name in ATTRIBUTES:
            if type(value := getattr(self, name)) is not float:
                object.__setattr__(self, name, value := _attribute(name, value))
            check_attribute(name, value)
        if not isinstance(self.one_way, int | np.bool_):
            raise InputError(f"one_way is {str(self.one_way)[:40]!r}; it must be True or False")
        if not (self.loss_burst is self.queue is self.bandwidth_trace is None):
            emulation = Emulation(*_emulation_of(self)).checked(self.loss_pct)
            for name, value in emulation._asdict().items():
                object.__setattr__(self, name, value)


class LinkRows(NamedTuple):
    """Many `Link`s, by columns."""

    names: Sequence[str]  # each once, in any order; one that no row has is no router
    ends: NDArray  # (rows, 2): the places of `src` and `dst` in `names`
    values: NDArray  # (rows, 5): the `ATTRIBUTES`
    one_way: NDArray  # (rows,): as for a `Link`
    emulation: Mapping[int, Emulation] = {}  # by row, for those that have any

    @classmethod
    def of(cls, links: Iterable[Link]) -> "LinkRows":
        """The same links."""
        rows = list(links)
        names, ends = number_names(end for link in rows for end in (link.src, link.dst))
        values = np.array(list(map(operator.attrgetter(*ATTRIBUTES), rows)), float).reshape(-1, 5)
        one_way = np.array([link.one_way for link in rows], bool)
        given = enumerate(map(_emulation_of, rows))
        emulation = {row: Emulation(*keys) for row, keys in given if keys != _PLAIN}
        return cls(names, ends.reshape(-1, 2), values, one_way, emulation)

    def select(self, wanted: NDArray) -> "LinkRows":
        """The rows that a mask picks."""
        columns = self.ends[wanted], self.values[wanted], self.one_way[wanted]
        return LinkRows(self.names, *columns, self.emulation_of(np.flatnonzero(wanted)))

    def emulation_of(self, rows: NDArray) -> dict[int, Emulation]:
        """For those of these rows that have any, by their place among them."""
        places = enumerate(rows.tolist() if self.emulation else ())
        return {place: self.emulation[row] for place, row in places if row in self.emulation}


def number_names(names: Iterable[str]) -> tuple[list[str], NDArray]:
    """The distinct names, as they first come; and the place among those of each given one."""
    numbers = defaultdict[str, int](itertools.count().__next__)
    numbered = np.fromiter(map(numbers.__getitem__, names), np.int64)
    return list(numbers), numbered


def _number_routers(routers: Iterable[str], rows: LinkRows) -> tuple[dict[str, int], NDArray]:
    """Numbers for `routers`, then for the rest as the rows first name them; and the rows' ends."""
    ends = rows.ends.ravel()
    first_end = np.full(len(rows.names), len(ends))
    np.minimum.at(first_end, ends, np.arange(len(ends)))
    used = ends[np.sort(first_end[first_end < len(ends)])]
    numbers = dict(zip(dict.fromkeys(routers), itertools.count()))
    router_of = np.zeros(len(rows.names), np.int64)
    router_of[used] = [numbers.setdefault(rows.names[k], len(numbers)) for k in used.tolist()]
    return numbers, router_of[rows.ends]


def _router_name(given: object) -> str:
    if not isinstance(given, str | int | np.integer):
        raise InputError(f"a router's name is text or a whole number, not {str(given)[:40]}")
    return str(given)


def _attribute(name: str, given: object) -> float:
    with at(name):
        if isinstance(given, str) and (unit := units.unit_of(name)):
            return units.parse(given, unit, bare=True)
        return units.number(given.item() if isinstance(given, np.generic) else given)


def first_fault(values: NDArray) -> tuple[int, InputError] | None:
    """The first of these rows that no link can have, and why. NaN is let pass."""
    most = [_MOST.get(name, 1e6) for name in ATTRIBUTES]
    is_wrong = (values < 0) | (values > most)
    is_wrong[:, BANDWIDTH] |= values[:, BANDWIDTH] == 0
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0].tolist()
        try:
            check_attribute(ATTRIBUTES[column], values[row, column])
        except InputError as error:
            return row, error
    return None


def check_attribute(name: str, value: float) -> None:
    """Refuse a value that no link can have."""
    if not value >= 0:
        raise InputError(f"{name} is {value:g}; it must be a number, zero or more")
    if name == "bandwidth_mbps" and value == 0:
        raise InputError("bandwidth_mbps is 0; leave it out for a link without a limit")
    if value > (most := _MOST.get(name, 1e6)):
        raise InputError(f"{name} is {value:g}; the most is {most:g}")


class Network:
    """Routers and links. Arrays are indexed by arc, and arcs are sorted by source and port."""

    def __init__(
        self,
        links: Iterable[Link] | LinkRows,
        routers: Iterable[str] = (),
        positions: Mapping[str, tuple[float, float]] | None = None,
        link_ports: Sequence[tuple[int, int]] | None = None,
        degrees: bool = False,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        rows = links if isinstance(links, LinkRows) else LinkRows.of(links)
        numbers, ends = _number_routers(routers, rows)
        self.routers = tuple(numbers)
        if not 0 < len(self.routers) <= MAX_ROUTERS:
            raise InputError(
                f"the network has {len(self.routers):,} routers; the limit is 1 to {MAX_ROUTERS:,}"
            )
        self.positions, self.degrees = dict(positions or {}), degrees  # if so: longitude, latitude

        self.aliases = dict(aliases or {})  # other names that routers answer to
        self._index = {alias: numbers[name] for alias, name in self.aliases.items()} | numbers
        self._lay_arcs(ends, rows, link_ports)
        self.bundle = self._bundles()

    def _lay_arcs(
        self, ends: NDArray, rows: LinkRows, link_ports: Sequence[tuple[int, int]] | None
    ) -> None:
        forth, back = _pair_up(ends, rows.one_way, len(self.routers))
        # Link k has the ends 2k and 2k + 1, and an arc from each that has a row.
        ends, self.link_count = ends.take(forth, axis=0).ravel(), len(forth)
        row_from = np.stack([forth, back], axis=1).ravel()
        if link_ports:
            ports = np.array(link_ports).ravel()[: len(ends)]
            order = _stable_order(ends * (ports.max(initial=0) + 1) + ports)
        else:
            order = _stable_order(ends)
            ports = _earlier_alike(ends, order) + 1
        self.core_ports = np.zeros(len(self.routers), np.int64)  # the highest at each router
        np.maximum.at(self.core_ports, ends, ports)
        starts = order[(row_from >= 0)[order]]
        stops, ends, ports = starts ^ 1, ends.astype(np.int32), ports.astype(np.int32)
        self.src, self.dst = ends.take(starts), ends.take(stops)
        self.port, self.peer_port = ports.take(starts), ports.take(stops)
        self.link = (starts >> 1).astype(np.int32)
        row_of_arc = row_from.take(starts)
        self.values = rows.values.take(row_of_arc, axis=0)
        self.emulation = rows.emulation_of(row_of_arc)  # by arc, for those that have any
        arc_from = np.zeros(len(ends), np.int64)
        arc_from[starts] = np.arange(len(starts))
        self.link_arc = arc_from[0::2].copy()  # as given
        self.first_arc = np.searchsorted(self.src, np.arange(len(self.routers) + 1)).astype(
            np.int32
        )

    def _bundles(self) -> NDArray:
        """For an arc with parallel arcs, the first of them; for any other, -1."""
        pair = self.src.astype(np.int64) * len(self.routers) + self.dst
        order, bundle = _stable_order(pair), np.full(len(pair), -1, np.int32)
        is_repeat = _repeats(pair[order])
        if is_repeat.any():
            first = order[np.maximum.accumulate(np.where(is_repeat, 0, np.arange(len(pair))))]
            bundle[order[is_repeat]] = bundle[first[is_repeat]] = first[is_repeat]
        return bundle

    @property
    def metrics(self) -> NDArray:
        """Each arc's delay, jitter and loss, as the header counts them."""
        return units.header_units(*self.values[:, :BANDWIDTH].T)

    @property
    def links(self) -> list[Link]:
        """One row for each direction of each link. They make an equal network."""
        one_way = np.bincount(self.link)[self.link] == 1
        is_way_back = self.link_arc[self.link] != np.arange(len(self.link))
        links = []
        for arc in np.lexsort([is_way_back, self.link]).tolist():
            keys = self.emulation[arc]._asdict() if arc in self.emulation else {}
            keys["one_way"] = bool(one_way[arc])
            links.append(Link(*self.ends(arc), *self.values[arc].tolist(), **keys))
        return links

    @property
    def loss_bursts(self) -> NDArray:
        """Each arc's mean run of lost packets; 0 where losses are independent."""
        bursts = np.zeros(len(self.src))
        bursts[list(self.emulation)] = [keys.loss_burst or 0 for keys in self.emulation.values()]
        return bursts

    def with_emulation(self, defaults: Emulation) -> "Network":
        """With these keys on each arc that does not give them."""
        if defaults == _PLAIN:
            return self
        other = copy.copy(self)
        other.emulation = dict.fromkeys(range(len(self.src)), defaults)
        other.emulation |= {arc: own.over(defaults) for arc, own in self.emulation.items()}
        for arc, loss_pct in enumerate(self.values[:, LOSS].tolist()):
            if loss_pct > 50:  # any `loss_burst` suits a smaller one
                with at(">".join(self.ends(arc))):
                    other.emulation[arc].checked(loss_pct)
        return other

    def with_values(self, values: NDArray) -> "Network":
        """The same routers, links and ports, with other attributes."""
        other = copy.copy(self)
        other.values = np.array(values, float)
        return other

    def index(self, router: str) -> int:
        """A router's number. Raises `InputError` for an unknown name."""
        if str(router) not in self._index:
            raise unknown("router", str(router), self.routers)
        return self._index[str(router)]

    def ends(self, arc: int) -> tuple[str, str]:
        """The names of the routers that an arc leaves and enters."""
        return self.routers[self.src[arc]], self.routers[self.dst[arc]]

    def link_ends(self, links: Iterable[int]) -> list[tuple[str, str]]:
        """The routers that each of these links joins."""
        return [self.ends(self.link_arc[link]) for link in links]

    def links_between(self, a: str, b: str) -> list[int]:
        """The links that join two routers, in the order of the link table."""
        i, j = self.index(a), self.index(b)
        found = {
            int(self.link[arc])
            for src, dst in ((i, j), (j, i))
            for arc in range(self.first_arc[src], self.first_arc[src + 1])
            if self.dst[arc] == dst
        }
        if not found:
            near = dict.fromkeys(self.routers[k] for k in self.dst[self.src == i][:12])
            hint = f"; {a!r} has links to {', '.join(map(repr, near))}" if near else ""
            raise InputError(f"there is no link between {a!r} and {b!r}{hint}")
        return sorted(found)

    def links_at(self, router: str) -> list[int]:
        """The links that end at a router."""
        i = self.index(router)
        return np.unique(self.link[(self.src == i) | (self.dst == i)]).tolist()

    def arcs_of(self, links: Iterable[int]) -> NDArray:
        """A mask of the arcs that belong to `links`."""
        return np.isin(self.link, list(links))

    def components(self) -> NDArray:
        """For each router, the number of the part within which all routers reach each other."""
        from scipy.sparse import coo_array, csgraph  # slow to import, and seldom needed

        graph = coo_array((np.ones(len(self.src)), (self.src, self.dst)), (len(self.routers),) * 2)
        return np.asarray(csgraph.connected_components(graph, connection="strong")[1])

    def has_way_round(self, link: int, without: Iterable[int] = ()) -> bool:
        """Whether other links still lead from each end of a link to where it goes."""
        up = ~self.arcs_of([link, *without])
        for arc in np.flatnonzero(self.link == link):
            reached = np.arange(len(self.routers)) == self.src[arc]
            while not reached[self.dst[arc]]:
                beyond = self.dst[up & reached[self.src] & ~reached[self.dst]]
                if not len(beyond):
                    return False
                reached[beyond] = True
        return True

    def unreachable_pairs(self) -> int:
        """How many ordered pairs of routers no path joins."""
        if len(self.src) == 2 * self.link_count:  # all are two-way, so SciPy need not be loaded
            sizes = np.bincount(
                _islands(self.src[self.link_arc], self.dst[self.link_arc], len(self.routers))
            )
            return int(sizes @ (len(self.routers) - sizes))
        from scipy.sparse import coo_array, csgraph

        part = self.components()
        sizes, across = np.bincount(part), part[self.src] != part[self.dst]
        ends = part[self.src[across]], part[self.dst[across]]  # one-way links between parts
        graph = coo_array((np.ones(across.sum()), ends), (len(sizes),) * 2).tocsr()
        reached = sizes.copy()
        for start in np.unique(ends[0]):
            reached[start] = sizes[csgraph.breadth_first_order(graph, start)[0]].sum()
        return int(sizes @ (len(part) - reached))

    def path_names(self, start: int, arcs: Sequence[int] | NDArray) -> list[str]:
        """The routers of a path that leaves `start` by these arcs."""
        return [self.routers[start], *(self.routers[self.dst[arc]] for arc in arcs)]


def _stable_order(keys: NDArray) -> NDArray:
    """As a stable `argsort` of keys below 2**40, by NumPy's much quicker plain sort."""
    packed = keys << 23
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << 23) - 1
    return packed


def _repeats(ordered: NDArray) -> NDArray:
    """For each of these sorted keys, whether it equals the one before."""
    is_repeat = np.zeros(len(ordered), bool)
    is_repeat[1:] = ordered[1:] == ordered[:-1]
    return is_repeat


def _earlier_alike(keys: NDArray, order: NDArray) -> NDArray:
    """For each key, how often it has come before. `order` is their `_stable_order`."""
    places = np.arange(len(keys))
    is_repeat = _repeats(keys[order])
    counts = np.empty_like(places)
    counts[order] = places - np.maximum.accumulate(np.where(is_repeat, 0, places))
    return counts


def _pair_up(ends: NDArray, one_way: NDArray, routers: int) -> tuple[NDArray, NDArray]:
    """For each link, the rows of its two directions; the second is -1 if it is one-way.

    The n-th row from b to a is the way back of the n-th from a to b. A row alone is both.
    """
    rows, back = np.flatnonzero(~one_way), np.where(one_way, -1, np.arange(len(ends)))
    a, b = ends.take(rows, axis=0).T
    pair = np.minimum(a, b) * routers + np.maximum(a, b)
    shared = np.zeros(len(rows), bool)
    order = _stable_order(pair)
    is_repeat = np.flatnonzero(np.diff(pair[order]) == 0)
    shared[order[is_repeat]] = shared[order[is_repeat + 1]] = True
    rows, a, b, pair = rows[shared], a[shared], b[shared], pair[shared]
    direction = a * routers + b
    link = pair << 23 | _earlier_alike(direction, _stable_order(direction))
    order = np.argsort(link, kind="stable")
    answered = np.flatnonzero(np.diff(link[order]) == 0)
    is_first, answers = np.ones(len(ends), bool), rows[order[answered + 1]]
    back[rows[order[answered]]], is_first[answers] = answers, False
    return np.flatnonzero(is_first), back[is_first]


def _islands(a: NDArray, b: NDArray, routers: int) -> NDArray:
    """For each router, the lowest one that these two-way links join it to."""
    lowest = np.arange(routers, dtype=a.dtype)  # `at` is ten times slower between two types
    while len(a):
        np.minimum.at(lowest, np.maximum(a, b), np.minimum(a, b))
        while (lowest[lowest] != lowest).any():
            lowest = lowest[lowest]
        is_apart = lowest[a] != lowest[b]
        a, b = lowest[a[is_apart]], lowest[b[is_apart]]
    return lowest


def incoming(head: NDArray, routers: int) -> tuple[NDArray, NDArray]:
    """`first` and `arcs`, such that the arcs into u are `arcs[first[u] : first[u + 1]]`."""
    arcs = np.argsort(head, kind="stable").astype(np.int32)
    return np.searchsorted(head[arcs], np.arange(routers + 1)).astype(np.int32), arcs
