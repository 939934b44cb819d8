"""The four topologies of the DCLC survey (IV-A), with four queues on each link."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qroute.controlplane.paths.finder import Finder

TOPOLOGIES = ("ORB", "TRB", "TRR", "GR")
QUEUES = ((2.0, 0.48), (1.5, 1.26), (1.33, 2.83), (1.25, 7.55))  # cost, and delay in ms
LEVELS = 7


class Field(NamedTuple):
    """A graph, and the nodes between which it has traffic."""

    finder: Finder
    sources: Sequence[int]
    targets: Sequence[int]


def queue_link_topology(name: str, m: int, n: int) -> Field:
    """The m × n devices come first, branch by branch; then the PLC, and each ring's switches."""
    devices, plc = np.arange(m * n).reshape(m, n), m * n
    links = [pair for branch in devices for pair in itertools.pairwise(branch)]
    if name == "GR":
        links += [pair for row in devices.T for pair in itertools.pairwise(row)]
    for ring, end in enumerate({"GR": (), "ORB": (0,)}.get(name, (0, -1))):
        switches = plc + 1 + ring * (m + 1) + np.arange(m + 1)
        links += zip(switches, np.roll(switches, 1), strict=True)
        links += zip(switches, [plc, *devices[:, end]], strict=True)
    tail, head = np.repeat([*links, *(link[::-1] for link in links)], len(QUEUES), axis=0).T
    metrics = np.tile(QUEUES, (2 * len(links), 1))
    finder = Finder(range(tail.max() + 1), tail, head, metrics, ["delay"])
    return Field(finder, range(plc), [plc] if name.endswith("B") else range(plc))


def deadline(least_delay: float, cheapest_delay: float, level: int, share: float) -> float:
    """IV-B. At level 1 the cheapest path is in time, and at level 7 none is; five lie between."""
    width = (cheapest_delay - least_delay) / (LEVELS - 2)
    if level == LEVELS:
        return least_delay - (1 - share) * min(width or least_delay, least_delay)
    return cheapest_delay + (1 - level + share) * width
