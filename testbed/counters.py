"""The counters of the P4 program and of the links, by name."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import Network


@dataclass(frozen=True)
class Counters:
    """Packets since the start. What was never counted reads as 0, and each can be subtracted."""

    sent: Counter[tuple[str, str]]  # by router and neighbouring router
    received: Counter[tuple[str, str]]  # likewise: first the router that sent them
    repaired: Counter[tuple[str, str]]  # sent on a detour instead of over this link
    from_host: Counter[str]
    to_host: Counter[str]
    drops: Counter[tuple[str, str]]  # by router and reason
    in_policy: Counter[str]  # by policy, judged at the last router from the header
    out_of_policy: Counter[str]
    queue_drops: Counter[tuple[str, str]] = field(
        default_factory=Counter
    )  # by router and neighbour


def by_ends(network: Network, per_arc: NDArray) -> Counter[tuple[str, str]]:
    """Counts by arc, added up by the routers that each arc leaves and enters."""
    total: Counter[tuple[str, str]] = Counter()
    for arc in np.flatnonzero(per_arc).tolist():
        total[network.ends(arc)] += int(per_arc[arc])
    return total
