"""The paper's instances (section 4), of which at least 80% of the demands fit."""

import math

import numpy as np

from qroute.controlplane.admission.instance import UNLIMITED, build_instance
from qroute.controlplane.admission.search import BY_HOPS, Request, Search, find_arcs, with_room
from qroute.model.demands import Demand
from qroute.model.network import BANDWIDTH, DELAY, Link, Network

SIZES = {"A": (500, 2000, 10_000), "B": (10_000, 40_000, 10_000)}  # routers, arcs and demands
STEPS_ASIDE = (0, 3)


def generate(routers: int, arcs: int, demands: int, seed: int) -> tuple[Network, list[Demand]]:
    """The paper's "arbitrary path" is here a few random steps, and then the fewest hops.

    An arc that no chosen path uses gets a capacity of 1, which is too little for any demand.
    """
    random = np.random.default_rng(seed)
    points, pairs = (100 * random.random((routers, 2))).tolist(), dict[tuple[int, int], int]()
    while len(pairs) < arcs:
        a, b = random.integers(routers, size=2).tolist()
        if a != b and math.dist(points[a], points[b]) < 80:
            pairs.setdefault((a, b), int(random.integers(50, 101)))
    names = [f"r{i}" for i in range(routers)]
    links = (Link(names[a], names[b], delay, one_way=True) for (a, b), delay in pairs.items())
    network = Network(links, names)
    net = build_instance(network, [])

    def arbitrary_paths(s: Search, room: int) -> list[list[int]]:
        paths: list[list[int]] = []
        while len(paths) < demands:
            (at, dst), path = random.integers(routers, size=2).tolist(), []
            for _ in range(random.integers(*STEPS_ASIDE, endpoint=True)):
                if net.first[at] < net.first[at + 1]:
                    path.append(int(random.integers(net.first[at], net.first[at + 1])))
                    at = int(net.head[path[-1]])
            rest = find_arcs(net, s, Request(at, dst, 0, UNLIMITED, routers), BY_HOPS)
            if rest and len({*net.tail[path + rest], dst}) > len(path + rest):
                paths.append(path + rest)
        return paths

    paths, bands = with_room(net, arbitrary_paths), random.integers(1000, 5001, demands).tolist()
    load = np.zeros(arcs)
    for i in random.permutation(demands)[: round(0.8 * demands)]:
        load[paths[i]] += bands[i]
    network.values[:, BANDWIDTH] = np.maximum(1.25 * load, 1)
    return network, [
        Demand(
            str(i + 1),
            names[net.tail[path[0]]],
            names[net.head[path[-1]]],
            bands[i],
            float(network.values[path, DELAY].sum()),
            len(path),
        )
        for i, path in enumerate(paths)
    ]
