"""Which flows can still be served after a change. It shares no code with the planner, on purpose.

The network is a networkx `DiGraph` whose edges have `delay_ms`, `jitter_ms`, `loss_pct` and
`bandwidth_mbps`. No wait in a queue is counted, so the search asks more than a planner can promise.
"""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

import networkx as nx

from qroute.model.policy import Policy

Path = tuple[str, ...]
Taken = Counter[tuple[str, str]]  # Mbit/s, by the ends of each edge

_HEADER_BYTES = 42
_HEADER_BYTES_WITH_STACK = 54  # of a flow that has left its first path


class Admitted(NamedTuple):
    """A flow, and the path that it had before the change."""

    name: str
    policy: Policy
    mbps: float  # of IP packets
    size: int
    path: Path

    def wire_mbps(self, header_bytes: int) -> float:
        return self.mbps * (self.size + header_bytes) / self.size


class Spent(NamedTuple):
    """What a path takes of a policy's bounds."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss_pct: float = 0.0

    def after(self, link: dict[str, float], frame_bytes: int) -> "Spent":
        sending_ms = 8 * frame_bytes / link["bandwidth_mbps"] / 1000
        return Spent(
            self.delay_ms + link["delay_ms"] + sending_ms,
            self.jitter_ms + link["jitter_ms"],
            self.loss_pct + link["loss_pct"] * (1 - self.loss_pct / 100),
        )

    def is_within(self, other: "Spent | Policy") -> bool:
        return all(getattr(self, metric) <= getattr(other, metric) for metric in self._fields)


def spent_on(graph: nx.DiGraph, path: Path, frame_bytes: int) -> Spent:
    spent = Spent()
    for hop in itertools.pairwise(path):
        spent = spent.after(graph.edges[hop], frame_bytes)
    return spent


def _with_room(graph: nx.DiGraph, taken: Taken, mbps: float) -> nx.DiGraph:
    def has_room(a: str, b: str) -> bool:
        return bool(taken[a, b] + mbps <= graph.edges[a, b]["bandwidth_mbps"])

    return nx.subgraph_view(graph, filter_edge=has_room)


def _can_stay(graph: nx.DiGraph, taken: Taken, flow: Admitted) -> bool:
    usable = _with_room(graph, taken, flow.wire_mbps(_HEADER_BYTES))
    if not all(usable.has_edge(*hop) for hop in itertools.pairwise(flow.path)):
        return False
    return spent_on(graph, flow.path, flow.size + _HEADER_BYTES).is_within(flow.policy)


def _fewest_hops(graph: nx.DiGraph, taken: Taken, flow: Admitted) -> Path | None:
    """Breadth first. It drops a path only if another to that router is no worse in any metric, so
    it finds a path whenever there is one."""
    usable = _with_room(graph, taken, flow.wire_mbps(_HEADER_BYTES_WITH_STACK))
    reached: dict[str, list[Spent]] = defaultdict(list)
    waiting = deque([(flow.path[:1], Spent())])
    while waiting:
        path, spent = waiting.popleft()
        router = path[-1]
        if not spent.is_within(flow.policy) or any(s.is_within(spent) for s in reached[router]):
            continue
        if router == flow.path[-1]:
            return path
        reached[router].append(spent)
        for neighbour, link in usable[router].items():
            further = spent.after(link, flow.size + _HEADER_BYTES_WITH_STACK)
            waiting.append(((*path, neighbour), further))
    return None


def paths_with_room(
    graph: nx.DiGraph, touched: Iterable[Admitted], untouched: Iterable[Admitted]
) -> dict[str, Path]:
    """By name, a path for each touched flow that can have one.

    The untouched flows keep their places. The others are tried from the highest priority down, and
    each takes up room: on its own path if that still serves, or else on one with the fewest hops.
    """
    taken: Taken = Counter()
    found = {}

    def take(flow: Admitted, path: Path, header_bytes: int) -> None:
        taken.update(dict.fromkeys(itertools.pairwise(path), flow.wire_mbps(header_bytes)))

    for flow in untouched:
        take(flow, flow.path, _HEADER_BYTES)
    for flow in sorted(touched, key=lambda flow: -flow.policy.rank):
        if _can_stay(graph, taken, flow):
            found[flow.name] = flow.path
            take(flow, flow.path, _HEADER_BYTES)
        elif path := _fewest_hops(graph, taken, flow):
            found[flow.name] = path
            take(flow, path, _HEADER_BYTES_WITH_STACK)
    return found
