"""What a network has counted, by name."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import Network
from qroute.support.errors import InputError


class NotCountedError(InputError, AttributeError):
    """Asked for what the program does not count. A 0 would let a test pass that checked nothing."""


@dataclass(frozen=True)
class Counters:
    """Packets since the start. What was never counted reads as 0, and each can be subtracted.

    These two are counted whatever the program. A scheme may add its own, as QROUTE does.
    """

    sent: Counter[tuple[str, str]]  # by router and neighbouring router
    queue_drops: Counter[tuple[str, str]]  # likewise

    def __getattr__(self, name: str) -> Counter[Any]:
        counted = " and ".join(f"`{field}`" for field in vars(self))
        raise NotCountedError(
            f"there is no counter {name!r}: only {counted} are counted; "
            "`Testbed.switch` reads the program's own counters"
        )


def by_ends(network: Network, per_arc: NDArray) -> Counter[tuple[str, str]]:
    """Counts by arc, added up by the routers that each arc leaves and enters."""
    total: Counter[tuple[str, str]] = Counter()
    for arc in np.flatnonzero(per_arc).tolist():
        total[network.ends(arc)] += int(per_arc[arc])
    return total
