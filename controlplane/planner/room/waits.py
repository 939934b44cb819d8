"""How long a packet can take to pass a port, given the flows that share its queue.

A flow's *footprint* is a few numbers that can be added up over flows. The backlog that those flows
seldom exceed follows from the sum, by the Gaussian approximation of their arrivals (Roberts,
Mocci and Virtamo, "Broadband Network Teletraffic"). Under strict priority, it drains at the rate
that higher priorities leave, behind one frame that was already being sent.

Sizes are in bits and times in µs, so rates are in Mbit/s.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import Claim
from qroute.support.jit import helper

(
    RATE,  # the mean
    SURGE,  # how far the peak rate is above that
    RATE_VARIANCE,
    FRAME,  # its size
    FRAME_SQUARED,
    POISSON_VARIANCE,  # of the bits that arrive in a µs, if the flow sends at random
    PACKET_VARIANCE,  # the same, as if every flow did
    BURST,  # what it may send at once
) = range(8)
COLUMNS = BURST + 1
PRIORITIES = 8

_SIGMAS = 3.7  # a backlog passes the estimate for about one packet in a thousand
_ROUNDING_MBPS = 1e-6


def footprint(claim: Claim, frame_bytes: int) -> NDArray:
    """Of a flow whose packets are frames of this size on a link."""
    found = np.zeros(COLUMNS)
    if not claim.mbps:
        return found
    bits, rate = 8 * frame_bytes, claim.mbps * frame_bytes / claim.size
    peak = rate * claim.bursts.peak if claim.bursts and claim.pattern == "onoff" else rate
    found[RATE], found[SURGE], found[RATE_VARIANCE] = rate, peak - rate, rate * (peak - rate)
    found[FRAME], found[FRAME_SQUARED], found[PACKET_VARIANCE] = bits, bits**2, peak * bits
    if claim.pattern == "poisson":
        found[POISSON_VARIANCE] = rate * bits
    elif claim.bursts:
        found[BURST] = max(claim.bursts.at_once_bytes / claim.size - 1, 0) * bits
    return found


@helper
def _busy_mbps(flows: NDArray) -> float:
    """What flows that pause take while as many of them send as is likely to happen."""
    return flows[RATE] + min(flows[SURGE], _SIGMAS * math.sqrt(flows[RATE_VARIANCE]))


@helper
def passing_us(ahead: NDArray, higher: NDArray, mbps: float, blocking_bits: float) -> float:
    """From a packet's arrival at a port until it has been sent.

    `ahead` is the sum of the footprints of its own and higher priorities, its own flow's among
    them, and `higher` that of the higher ones alone.
    """
    spare_mbps = mbps - _busy_mbps(ahead)
    if spare_mbps < -_ROUNDING_MBPS:
        return math.inf
    if ahead[RATE] <= 0:
        return blocking_bits / mbps
    per_variance = _SIGMAS**2 / (4 * max(spare_mbps, _ROUNDING_MBPS))
    # A periodic flow is never more than one frame ahead, and as often behind.
    in_phase = min(ahead[FRAME], _SIGMAS * math.sqrt(ahead[FRAME_SQUARED]) / 2)
    periodic = in_phase + per_variance * ahead[POISSON_VARIANCE]
    # Many slow flows do less harm than that: no more than if they all sent at random.
    usual_frame = ahead[PACKET_VARIANCE] / (ahead[RATE] + ahead[SURGE])
    at_random = 2 * usual_frame + per_variance * ahead[PACKET_VARIANCE]
    backlog = min(periodic, at_random) + ahead[BURST]
    return (backlog + blocking_bits) / max(mbps - _busy_mbps(higher), _ROUNDING_MBPS)
