"""Each arc's delay, jitter and loss, from its probes.

An estimate moves only when the samples leave no doubt, so that noise causes no replanning and a
link that behaves as declared keeps exactly its declared values.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.probes import Samples
from qroute.model.network import DELAY, JITTER, LOSS
from qroute.support.jit import kernel

MAJORITY, RECENT, WINDOW = 5, 9, 64  # samples
NOISE_MS = 1.0  # what an idle software switch and the comparison of clocks may add
_NOISE_PER_LAG = 4.0  # a probe waits in two switches, and jitter is the spread of that
_LOSS_MEMORY = np.array([64.0, 1024.0])  # in probes: for quick changes, and for small ones
_TO_CHANGE, _TO_RETURN = 12.0, 3.0  # evidence in nats: for a new loss, and for the declared one
_LEAST_MS, _AS_BEFORE = 0.001, 0.1  # for a first measurement; the latter is a share
_MEDIAN_STEP = 1 - 0.5**0.5  # between two uniform draws, as a share of their range


class Estimates:
    """`values` has a row for each arc, and starts as `declared`.

    The delay of an `unmeasured` arc is not known. The first that is found counts as declared.
    """

    def __init__(self, declared: NDArray, unmeasured: NDArray) -> None:
        self.declared, self.values = declared.copy(), declared.copy()  # as `Network.values`
        self.unmeasured = unmeasured
        self.newest_round = np.zeros(len(declared), np.int64)
        self._noise_ms = NOISE_MS
        self.heard = np.zeros(len(declared), np.int64)  # probes, in all
        self._delays = np.zeros((len(declared), WINDOW))  # the newest last
        self._samples = np.zeros((len(declared), 2), np.int64)  # in all, and since the last step
        self._trials = np.zeros((len(declared), 2, 2))  # by memory: probes, and lost ones

    @property
    def latest_delay_ms(self) -> NDArray:
        """By arc, what its newest probe took."""
        return self._delays[:, -1]

    @property
    def recent_loss(self) -> NDArray:
        """The lost share of the last probes, however few."""
        return self._trials[:, 0, 1] / np.maximum(self._trials[:, 0, 0], RECENT)

    def add(self, samples: Samples, down: NDArray, lag_ms: float) -> None:
        """What arcs that are `down` have lost is a failure, and does not count as loss.

        Routers that lag delay the probes too. Taking that for the links' doing would cause
        replanning, and so more lag.
        """
        self._noise_ms = NOISE_MS + _NOISE_PER_LAG * lag_ms
        self.heard += np.bincount(samples.arc, minlength=len(self.heard))
        _add(
            samples,
            down,
            self.newest_round,
            self._delays,
            self._samples,
            self._trials,
            _LOSS_MEMORY,
        )

    def excuse(self, arcs: NDArray, until_round: int) -> None:
        """The probes that these arcs lost so far say nothing about them."""
        self.newest_round[arcs] = np.maximum(self.newest_round[arcs], until_round)

    def measure(self, link: NDArray) -> NDArray:
        """Settle the unmeasured arcs whose links have enough samples, and return which.

        `link` is each arc's. What an earlier controller found is kept if it is about right.
        """
        waiting = link[self.unmeasured & (self._samples[:, 0] < MAJORITY)]
        arcs = self.unmeasured & ~np.isin(link, waiting)
        found_ms = np.median(self._delays[arcs, -MAJORITY:], axis=1).round(3).clip(_LEAST_MS)
        before_ms = self.values[arcs, DELAY]
        is_close = np.abs(found_ms - before_ms) <= NOISE_MS + _AS_BEFORE * before_ms
        found_ms = np.where(is_close & (before_ms > 0), before_ms, found_ms)
        self.values[arcs, DELAY] = self.declared[arcs, DELAY] = found_ms
        self.unmeasured = self.unmeasured & ~arcs
        return arcs

    def follow_steps(self) -> None:
        """By medians, which a stall of the machine hardly moves."""
        delay, jitter = self.values[:, DELAY], self.values[:, JITTER]
        recent = np.sort(self._delays[:, -RECENT:])[:, RECENT // 2]
        stepped = (self._samples[:, 1] >= RECENT) & (
            np.abs(recent - delay) > self._noise_ms + jitter / 2
        )
        if stepped.any():
            self._set(DELAY, stepped, np.median(self._delays[stepped, -MAJORITY:], axis=1))
            self._samples[stepped, 1] = MAJORITY

    def follow_trends(self) -> None:
        """Jitter comes from the differences between successive samples, so a step is none."""
        delay, jitter = self.values[:, DELAY], self.values[:, JITTER]
        spread = np.median(np.abs(np.diff(self._delays)), axis=1) / _MEDIAN_STEP
        changed = (self._samples[:, 0] >= WINDOW) & (
            np.abs(spread - jitter) > self._noise_ms + 0.7 * jitter
        )
        self._set(JITTER, changed, spread[changed])
        settled = np.median(self._delays, axis=1)
        drifted = (self._samples[:, 1] >= WINDOW) & (
            np.abs(settled - delay) > self._noise_ms + jitter / 4
        )
        self._set(DELAY, drifted, settled[drifted])
        self._follow_loss()

    def _set(self, column: int, arcs: NDArray, found_ms: NDArray) -> None:
        declared_ms = self.declared[arcs, column]
        as_declared = (
            np.abs(found_ms - declared_ms) <= self._noise_ms + self.declared[arcs, JITTER] / 4
        )
        self.values[arcs, column] = np.where(as_declared, declared_ms, found_ms.round(3))

    def _follow_loss(self) -> None:
        """Likelihood-ratio tests against the present value, on each of the two memories."""
        loss_pct, declared_pct = self.values[:, LOSS], self.declared[:, LOSS]
        for memory in (1, 0):
            probes, lost = self._trials[:, memory].T
            seen_pct = 100 * lost / np.maximum(probes, 1)
            share = np.clip(np.stack([loss_pct, seen_pct, declared_pct]) / 100, 1e-3, 1 - 1e-3)
            present, seen, declared = lost * np.log(share) + (probes - lost) * np.log1p(-share)
            changed = seen - present > _TO_CHANGE
            returned = (declared - present > _TO_RETURN) & (seen - declared < _TO_RETURN)
            loss_pct[changed], loss_pct[returned] = seen_pct[changed], declared_pct[returned]
            self._trials[changed | returned, 1] = self._trials[changed | returned, memory]


@kernel
def _add(
    samples: Samples,
    down: NDArray,
    newest_round: NDArray,
    delays: NDArray,
    counts: NDArray,
    trials: NDArray,
    memories: NDArray,
) -> None:
    for i in range(len(samples.arc)):
        arc = samples.arc[i]
        gap = samples.round[i] - newest_round[arc] - 1
        if gap < 0:
            continue
        newest_round[arc] = samples.round[i]
        for m in range(0 if down[arc] else len(memories)):
            kept = (1 - 1 / memories[m]) ** (gap + 1)
            trials[arc, m, 0] = trials[arc, m, 0] * kept + gap + 1
            trials[arc, m, 1] = trials[arc, m, 1] * kept + gap
        if not np.isnan(samples.delay_ms[i]):
            for k in range(WINDOW - 1):
                delays[arc, k] = delays[arc, k + 1]
            delays[arc, WINDOW - 1] = samples.delay_ms[i]
            counts[arc, 0] += 1
            counts[arc, 1] += 1
