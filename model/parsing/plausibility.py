"""Looks a network over after any reader, since a misread delay of 0 ms makes every test pass."""

from collections.abc import Iterator

import numpy as np

from qroute.model.network import BANDWIDTH, DELAY, LOSS, Network

_LEAST_MS = 0.1  # 20 km of fibre, for the longest link
_MOST_MS = 500.0  # a geostationary satellite takes 280
_MOST_MBPS = 10e6
_UNREACHABLE_SHARE = 0.1


def doubts(network: Network, *, delays_are_meant: bool, unit_is_stated: bool) -> Iterator[str]:
    """A warning for each sign that the file was not read as its author meant."""
    if len(network.values):
        delays_ms, rates_mbps = network.values[:, DELAY], network.values[:, BANDWIDTH]
        longest_ms, unit_hint = delays_ms.max(), "if their unit is another, add ,time_unit="
        if longest_ms == 0 and not delays_are_meant:
            yield "no link has a delay, so every delay bound holds (set with ,delay= or ,columns=)"
        if 0 < longest_ms < _LEAST_MS and not unit_is_stated:
            yield f"the delays are implausibly small, at most {longest_ms:g} ms; {unit_hint}"
        if longest_ms > _MOST_MS and (usual_ms := np.median(delays_ms)) > _MOST_MS:
            yield f"the delays are implausibly large, with a median of {usual_ms:g} ms; {unit_hint}"
        if _MOST_MBPS <= rates_mbps.min() < np.inf:
            yield "every link is faster than 10 Tbit/s; if the unit is another, add ,rate_unit="
        if network.values[:, LOSS].min() >= 50:
            yield "every link loses half of its packets or more; check the unit of loss"
    routers = len(network.routers)
    if (cut_off := network.unreachable_pairs()) > _UNREACHABLE_SHARE * routers * (routers - 1):
        share = f"{cut_off:,} of {routers * (routers - 1):,} ordered pairs of routers"
        yield f"no path joins {share}; look for one-way links, and for names spelled two ways"
