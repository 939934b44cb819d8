"""Traffic matrices between very many pairs, thinned to as many as a run can send."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Demand
from qroute.support.errors import InputError
from qroute.traffic.sources.gravity import gravity_weights

MATRICES = ("gravity", "uniform")
_MOST_PLACES = 3000


def drawn_demands(
    matrix: str, places: Sequence[str], seed: Sequence[int], largest: int | None, pairs: int
) -> list[Demand]:
    """One of `MATRICES`, with a total of 1: its `largest` demands or all, thinned to `pairs`."""
    count = len(places)
    if not 2 <= count <= _MOST_PLACES:
        raise InputError(
            f"a matrix needs hosts on at least two routers, and {_MOST_PLACES} at most"
        )
    # Each source starts at its own successor, so that thinning favours no destination.
    src = np.repeat(np.arange(count), count - 1)
    dst = (src + np.tile(np.arange(1, count), count)) % count
    sends, receives = gravity_weights(count, seed) if matrix == "gravity" else np.ones((2, count))
    mbps = sends[src] * receives[dst]
    mbps /= mbps.sum()
    if largest:
        mbps[np.argsort(-mbps, kind="stable")[largest:]] = 0
    mbps = thinned(mbps, pairs)
    ends = ((places[src[i]], places[dst[i]], float(mbps[i])) for i in np.flatnonzero(mbps))
    return [Demand(f"{a}>{b}", a, b, rate) for a, b, rate in ends]


def thinned(mbps: NDArray, most: int) -> NDArray:
    """The same total in `most` demands, with zero for the others.

    Those above a threshold stay as they are. The smaller ones are added up in their order, and
    each that takes the sum past another threshold's worth sends that much. So any stretch of
    demands, such as one router's, keeps its total to within the threshold.
    """
    if np.count_nonzero(mbps) <= most:
        return mbps
    falling = np.sort(mbps)[::-1]
    rest_mbps = np.cumsum(falling[::-1])[::-1][:most]  # by how many of the largest stay
    thresholds = rest_mbps / np.arange(most, 0, -1)
    threshold = thresholds[np.argmax(falling[:most] <= thresholds)]
    is_small = mbps <= threshold
    passed = np.floor(np.cumsum(mbps * is_small) / threshold + 0.5)
    return np.where(is_small, np.diff(passed, prepend=0) * threshold, mbps)
