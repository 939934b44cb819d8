"""What has crossed each arc between two of its probes, by the counts that those carry.

The first router writes into a probe how many frames it has sent, and the second how many it has
received. A link keeps its order, so two probes show exactly what it lost between them, as in
RFC 6374. `p4src/include/measurement.p4` has the routers' side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.probes import (
    PAIRED_BYTES,
    PAIRED_US,
    RECEIVED_BYTES,
    RECEIVED_FRAMES,
    RECEIVED_US,
    REVERSE_FRAMES,
    SENT_FRAMES,
    TOTALS,
    UNSPACED_BYTES,
    Samples,
)
from qroute.support.jit import kernel

_WRAP = 2**32  # the routers' counts start again from here
_NO_PROBE = -1
_ROUNDS, _AWAITED = TOTALS, TOTALS + 1  # columns beside the totals
_COLUMNS = _AWAITED + 1


class Intervals(NamedTuple):
    """By arc, what has happened since the last reading. All is 0 if no probe has come."""

    rounds: NDArray  # (arcs,)
    missed_probes: NDArray  # (arcs,)
    elapsed_us: NDArray  # (arcs,)
    sent: NDArray  # (arcs,): frames
    lost: NDArray  # (arcs,)
    received_bytes: NDArray  # (arcs,)
    paired_bytes: NDArray  # (arcs,): that the link sent in `paired_us`, while others waited
    paired_us: NDArray  # (arcs,)
    unspaced_bytes: NDArray  # (arcs,): more of those, which seemed to take no time
    longest_wait_ms: NDArray  # (arcs,)
    reverse_frames: NDArray  # (arcs,): that the opposite arc has delivered


class Counts:
    """Unless routers count `after_queue`, a probe may overtake frames that are counted as sent.

    Then a frame is lost only if the next probe misses it too.
    """

    def __init__(self, arcs: int, after_queue: bool) -> None:
        self._after_queue = after_queue
        self._last = np.zeros((arcs, _COLUMNS), np.int64)
        self._last[:, _ROUNDS] = _NO_PROBE

    def forget(self, arcs: NDArray) -> None:
        """What these arcs lose until their next probe is a failure's doing."""
        self._last[arcs, _ROUNDS] = _NO_PROBE

    def add(self, samples: Samples) -> Intervals:
        """Take in the probes of one round."""
        grown, arcs = np.zeros_like(self._last), len(self._last)
        probes, longest_wait_ms = np.zeros(arcs, np.int64), np.zeros(arcs)
        _subtract(samples, self._last, grown, probes, longest_wait_ms)
        lost = grown[:, SENT_FRAMES] - grown[:, RECEIVED_FRAMES]
        if not self._after_queue:
            awaited = self._last[:, _AWAITED]
            missing = np.maximum(awaited + lost, 0)
            lost = np.minimum(awaited, missing) * (probes > 0)
            self._last[:, _AWAITED] = missing - lost
        return Intervals(
            rounds=grown[:, _ROUNDS],
            missed_probes=grown[:, _ROUNDS] - probes,
            elapsed_us=grown[:, RECEIVED_US],
            sent=grown[:, SENT_FRAMES],
            lost=np.clip(lost, 0, grown[:, SENT_FRAMES]),
            received_bytes=grown[:, RECEIVED_BYTES],
            paired_bytes=grown[:, PAIRED_BYTES],
            paired_us=grown[:, PAIRED_US],
            unspaced_bytes=grown[:, UNSPACED_BYTES],
            longest_wait_ms=longest_wait_ms,
            reverse_frames=grown[:, REVERSE_FRAMES],
        )


@kernel
def _subtract(
    samples: Samples, last: NDArray, grown: NDArray, probes: NDArray, longest_wait_ms: NDArray
) -> None:
    """A count of frames that has fallen belongs to a router that has restarted."""
    for i in range(len(samples.arc)):
        arc, totals = samples.arc[i], samples.totals[i]
        if samples.round[i] <= last[arc, _ROUNDS]:
            continue
        longest_wait_ms[arc] = max(longest_wait_ms[arc], samples.longest_wait_ms[i])
        is_continued = last[arc, _ROUNDS] != _NO_PROBE
        for column in (SENT_FRAMES, RECEIVED_FRAMES):
            is_continued &= (totals[column] - last[arc, column]) % _WRAP < _WRAP // 2
        if is_continued:
            probes[arc] += 1
            grown[arc, _ROUNDS] += samples.round[i] - last[arc, _ROUNDS]
        else:
            last[arc, _AWAITED] = 0
        for column in range(TOTALS):
            grown[arc, column] += is_continued * ((totals[column] - last[arc, column]) % _WRAP)
            last[arc, column] = totals[column]
        last[arc, _ROUNDS] = samples.round[i]
