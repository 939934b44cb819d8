"""Demands for a network that has none, by the gravity model.

Each place sends a share of the total and receives a share, and a pair's demand is in proportion to
the product of the two. The shares are drawn from an exponential distribution, as in Roughan,
"Simplifying the synthesis of Internet traffic matrices" (2005).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Demand
from qroute.support.errors import InputError
from qroute.traffic.flows import MAX_FLOWS


def gravity_weights(places: int, seed: Sequence[int]) -> NDArray:
    """Two rows: how much each place sends, and how much it receives."""
    return np.random.default_rng(seed).standard_exponential((2, places))


def gravity_demands(
    places: Sequence[str], total_mbps: float, seed: Sequence[int], largest: int | None = None
) -> list[Demand]:
    """The `largest` demands, or all. Those of all ordered pairs add up to `total_mbps`."""
    if len(places) < 2:
        raise InputError("the gravity model needs hosts on at least two routers")
    pairs = len(places) * (len(places) - 1)
    count = min(largest or pairs, pairs)
    if count > MAX_FLOWS:
        raise InputError(f"it makes {count:,} flows, and the limit is {MAX_FLOWS:,}; set `largest`")
    sends, receives = gravity_weights(len(places), seed)
    scale = total_mbps / (sends.sum() * receives.sum() - sends @ receives)
    # No pair among the largest has an end that so many others outweigh.
    sources, sinks = (np.argsort(-weights)[: count + 1] for weights in (sends, receives))
    mbps = scale * np.outer(sends[sources], receives[sinks])
    mbps[sources[:, None] == sinks] = 0
    demands = []
    for flat in np.argsort(-mbps, axis=None, kind="stable")[:count].tolist():
        row, column = divmod(flat, len(sinks))
        src, dst = places[sources[row]], places[sinks[column]]
        demands.append(Demand(f"{src}>{dst}", src, dst, float(mbps[row, column])))
    return demands
