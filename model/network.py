"""The network: routers, and the links between them.

A *link* joins two routers and fails as a whole. An *arc* is one direction of a link. Routers,
links and arcs are numbered from 0; ports from 1, by default in the order of the links.
"""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qroute.model.units import header_units
from qroute.support.errors import InputError, unknown

ATTRIBUTES = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps", "cost")
DELAY, JITTER, LOSS, BANDWIDTH, COST = range(5)
MAX_ROUTERS, MAX_LINKS = 65_000, 2_000_000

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

    def __post_init__(self) -> None:
        if self.src == self.dst:
            raise InputError(f"a link cannot join {self.src!r} to itself")
        for name in ATTRIBUTES:
            check_attribute(name, getattr(self, name))


def check_attribute(name: str, value: float) -> None:
    """Refuse a value that no link can have."""
    if not value >= 0:
        raise InputError(f"{name} is {value:g}; it must be a number, zero or more")
    if name == "bandwidth_mbps":
        if value == 0:
            raise InputError("bandwidth_mbps is 0; leave it out for a link without a limit")
    elif value > (most := {"loss_pct": 100, "cost": 1e15}.get(name, 1e6)):
        raise InputError(f"{name} is {value:g}; the most is {most:g}")


class Network:
    """Routers and links. Arrays are indexed by arc, and arcs are sorted by source and port."""

    def __init__(
        self,
        links: Iterable[Link],
        routers: Iterable[str] = (),
        positions: Mapping[str, tuple[float, float]] | None = None,
        link_ports: Sequence[tuple[int, int]] | None = None,
        degrees: bool = False,
    ) -> None:
        pairs = _pair_up(links)
        ends = (end for link, _ in pairs for end in (link.src, link.dst))
        self.routers = tuple(dict.fromkeys([*routers, *ends]))
        if not 0 < len(self.routers) <= MAX_ROUTERS:
            raise InputError(
                f"the network has {len(self.routers):,} routers; the limit is 1 to {MAX_ROUTERS:,}"
            )
        self.positions, self.degrees = dict(positions or {}), degrees  # if so: longitude, latitude
        self._index = {name: i for i, name in enumerate(self.routers)}

        ports = [0] * len(self.routers)
        arcs, values = [], []
        for number, (link, back) in enumerate(pairs):
            a, b = self._index[link.src], self._index[link.dst]
            at_a, at_b = link_ports[number] if link_ports else (ports[a] + 1, ports[b] + 1)
            ports[a], ports[b] = max(ports[a], at_a), max(ports[b], at_b)
            arcs.append((a, b, at_a, at_b, number))
            values.append([getattr(link, name) for name in ATTRIBUTES])
            if back:
                arcs.append((b, a, at_b, at_a, number))
                values.append([getattr(back, name) for name in ATTRIBUTES])
        table = np.array(arcs, np.int32).reshape(-1, 5)
        order = np.lexsort([table[:, 2], table[:, 0]])
        self.src, self.dst, self.port, self.peer_port, self.link = table[order].T.copy()
        self.values = np.array(values, float).reshape(-1, 5)[order]
        self.link_count = len(pairs)
        self.link_arc = np.argsort(order)[np.unique(table[:, 4], return_index=True)[1]]  # as given
        self.core_ports = np.array(ports)  # the highest at each router
        self.first_arc = np.searchsorted(self.src, np.arange(len(ports) + 1)).astype(np.int32)
        self.bundle = self._bundles()

    def _bundles(self) -> NDArray:
        """For an arc with parallel arcs, the first of them; for any other, -1."""
        pair = self.src.astype(np.int64) * len(self.routers) + self.dst
        _, first, which, count = np.unique(
            pair, return_index=True, return_inverse=True, return_counts=True
        )
        return np.where(count[which] > 1, first[which], -1).astype(np.int32)

    @property
    def metrics(self) -> NDArray:
        """Each arc's delay, jitter and loss, as the header counts them."""
        return header_units(*self.values[:, :BANDWIDTH].T)

    @property
    def links(self) -> list[Link]:
        """One row for each direction of each link. They make an equal network."""
        one_way = np.bincount(self.link)[self.link] == 1
        return [
            Link(*self.ends(arc), *self.values[arc].tolist(), one_way=bool(one_way[arc]))  # type: ignore[misc]
            for arc in np.lexsort(
                [self.link_arc[self.link] != np.arange(len(self.link)), self.link]
            )
        ]

    def with_values(self, values: NDArray) -> "Network":
        """The same routers, links and ports, with other attributes."""
        other = copy.copy(self)
        other.values = np.array(values, float)
        return other

    def index(self, router: str) -> int:
        """A router's number. Raises `InputError` for an unknown name."""
        if router not in self._index:
            raise unknown("router", str(router), self.routers)
        return self._index[router]

    def ends(self, arc: int) -> tuple[str, str]:
        """The names of the routers that an arc leaves and enters."""
        return self.routers[self.src[arc]], self.routers[self.dst[arc]]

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


def _pair_up(rows: Iterable[Link]) -> list[tuple[Link, Link | None]]:
    """Each link's two directions. The n-th row from b to a is the way back of the n-th a to b."""
    pairs: list[tuple[Link, Link | None]] = []
    waiting: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    answered: Counter[tuple[str, str]] = Counter()
    for row in rows:
        if row.one_way:
            pairs.append((row, None))
        elif len(waiting.get(reverse := (row.dst, row.src), ())) > answered[reverse]:
            number = waiting[reverse][answered[reverse]]
            answered[reverse] += 1
            pairs[number] = (pairs[number][0], row)
        else:
            waiting[row.src, row.dst].append(len(pairs))
            pairs.append((row, row))
    return pairs


def incoming(head: NDArray, routers: int) -> tuple[NDArray, NDArray]:
    """`first` and `arcs`, such that the arcs into u are `arcs[first[u] : first[u + 1]]`."""
    arcs = np.argsort(head, kind="stable").astype(np.int32)
    return np.searchsorted(head[arcs], np.arange(routers + 1)).astype(np.int32), arcs
