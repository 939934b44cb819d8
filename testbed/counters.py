"""What a network has counted, by name."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model.hosts import Attachment
from qroute.model.network import Network
from qroute.support.errors import InputError
from qroute.testbed import wiring


class NotCountedError(InputError, AttributeError):
    """Asked for what the program does not count. A 0 would let a test pass that checked nothing."""


@dataclass(frozen=True)
class Counters:
    """Packets since the start. What was never counted reads as 0, and each can be subtracted.

    These two are counted whatever the program. A scheme may add its own, as QROUTE does.
    """

    sent: Counter[tuple[str, str]]  # by the routers or hosts that a link leaves and enters
    queue_drops: Counter[tuple[str, str]]  # likewise

    def __getattr__(self, name: str) -> Counter[Any]:
        counted = " and ".join(f"`{field}`" for field in vars(self))
        raise NotCountedError(
            f"there is no counter {name!r}: only {counted} are counted; "
            "`Testbed.switch` reads the program's own counters"
        )


def by_ends(
    network: Network, counts: NDArray, hosts: Sequence[Attachment] = ()
) -> Counter[tuple[str, str]]:
    """Counts by channel, added up by the names at its ends: of arcs, and of these hosts' links.

    A host that has a router's name, as by default, is left out: a key could mean either.
    """
    routers = set(network.routers)
    total: Counter[tuple[str, str]] = Counter()
    for channel in np.flatnonzero(counts[: wiring.link_channels(network, hosts)]).tolist():
        ends = wiring.link_ends(network, hosts, channel)
        if channel < len(network.src) or not routers.issuperset(ends):
            total[ends] += int(counts[channel])
    return total
