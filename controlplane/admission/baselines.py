"""The paper's baselines (4.4), which route each demand in turn on what the others have left."""

from qroute.controlplane.admission.instance import UNLIMITED, Instance, Paths
from qroute.controlplane.admission.search import (
    BY_DELAY,
    BY_HOPS,
    Request,
    Search,
    find_arcs,
    requests,
    with_room,
)


def _widen(net: Instance, s: Search, request: Request, path: list[int]) -> list[int]:
    """The path with the fewest hops among the widest."""
    while path and (width := int(s.left[path].min())) < UNLIMITED:
        if (wider := find_arcs(net, s, request._replace(bandwidth=width + 1), BY_HOPS)) is None:
            break
        path = wider
    return path


def one_by_one(net: Instance, name: str) -> Paths:
    """`mda`: least delay. `wsp`: fewest hops, then widest. `swp`: widest, then fewest hops."""

    def work(s: Search, room: int) -> Paths:
        paths = {}
        for i, request in enumerate(requests(net)):
            if (path := find_arcs(net, s, request, BY_DELAY if name == "mda" else BY_HOPS)) is None:
                continue
            if name != "mda":
                most_hops = len(path) if name == "wsp" else request.max_hops
                path = _widen(net, s, request._replace(max_hops=most_hops), path)
            s.left[path] -= request.bandwidth
            paths[i] = path
        return paths

    return with_room(net, work)
