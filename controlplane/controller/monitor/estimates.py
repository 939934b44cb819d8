"""Each arc's delay and jitter, from its probes.

The delays that an arc is expected to show form a *band*, as wide as its jitter. An estimate moves
only when samples fall outside that band, or leave much of it empty. So noise causes no replanning,
and a link that behaves as declared keeps exactly its declared values.

Flows are judged by their longest delays less their shortest. A link keeps its order, so in dense
traffic one slow frame holds up those behind it. Delays then crowd at the top of the band, and a
flow's many packets find a shortest one that a few probes miss.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.probes import Samples
from qroute.model.network import DELAY, JITTER
from qroute.support.jit import kernel

MAJORITY, RECENT, WINDOW = 5, 9, 64  # samples
NOISE_MS = 1.0  # what an idle software switch and the comparison of clocks may add
_LEAST_MS, _AS_BEFORE = 0.001, 0.1  # for a first measurement; the latter is a share
_FEWEST_OUTSIDE = 3  # of a window's samples, if each can be trusted; if not, a quarter of them
_BUNCHED = 0.9  # of a round: a probe that is so much quicker has come with the one before
_CLOSE = 0.25  # of a band's width
_DENSE_FRAMES = 2.0  # that are sent in the time of the band's width
_DENSE_DEVIATIONS = 7.0  # standard ones, between a dense flow's longest delay and its shortest
_PROBE_MEMORY = 64  # rounds, for the share of probes that is lost


class _History(NamedTuple):
    """By arc. The windows have the newest sample last."""

    delays: NDArray  # (arcs, WINDOW)
    frames: NDArray  # (arcs, WINDOW): that the arc was sending in a millisecond
    samples: NDArray  # (arcs,): how many it has had
    unchanged: NDArray  # (arcs,): the samples since its link last changed
    unfitted: NDArray  # (arcs,): the samples since its band was last fitted
    outside: NDArray  # (arcs,): a bit for each of those that fell outside it, the newest lowest
    newest_round: NDArray  # (arcs,)
    latest_ms: NDArray  # (arcs,): what the newest probe took, with its wait
    trials: NDArray  # (arcs, 2): recent probes, and the lost ones


class _Band(NamedTuple):
    delay_ms: float  # the mean, which need not be in the middle
    jitter_ms: float
    middle_ms: float


class Estimates:
    """`values` has a row for each arc, and starts as `declared`. Rounds are `round_ms` apart.

    The delay of an `unmeasured` arc is not known. The first that is found counts as declared.
    """

    def __init__(self, declared: NDArray, unmeasured: NDArray, round_ms: float) -> None:
        self.declared, self.values = declared.copy(), declared.copy()  # as `Network.values`
        self.unmeasured = unmeasured
        arcs = len(declared)
        self.newest_round = np.zeros(arcs, np.int64)
        self.heard = np.zeros(arcs, np.int64)  # probes, in all
        self.latest_delay_ms = np.zeros(arcs)  # what the newest probe took, with its wait
        self.noise_ms = np.full(arcs, NOISE_MS)
        self.round_ms, self._middle_ms = round_ms, declared[:, DELAY].copy()
        self._may_stall = False
        self._fitted_to = np.full(arcs, WINDOW)  # how many samples its band rests on
        self._history = _History(
            delays=np.zeros((arcs, WINDOW)),
            frames=np.zeros((arcs, WINDOW)),
            samples=np.zeros(arcs, np.int64),
            unchanged=np.zeros(arcs, np.int64),
            unfitted=np.zeros(arcs, np.int64),
            outside=np.zeros(arcs, np.int64),
            newest_round=self.newest_round,
            latest_ms=self.latest_delay_ms,
            trials=np.zeros((arcs, 2)),
        )

    @property
    def recent_loss(self) -> NDArray:
        """The lost share of the last probes, however few, and whatever lost them."""
        probes, lost = self._history.trials.T
        return lost / np.maximum(probes, RECENT)

    @property
    def in_doubt(self) -> NDArray:
        """By arc, whether a recent sample lies outside its band, and no new band is fitted yet."""
        return self._history.outside % 2**MAJORITY != 0

    def add(
        self,
        samples: Samples,
        down: NDArray,
        frames_per_ms: NDArray,
        error_ms: NDArray,
        may_stall: bool,
    ) -> None:
        """What arcs that are `down` have lost is a failure, and does not count as loss.

        A sample may be off by its arc's `error_ms`; a few by any amount, if routers `may_stall`.
        """
        self._may_stall = may_stall
        self.noise_ms[:] = NOISE_MS + error_ms
        self.heard += np.bincount(samples.arc, minlength=len(self.heard))
        reach_ms = self.values[:, JITTER] / 2 + self.noise_ms
        _add(samples, down, frames_per_ms, self._middle_ms, reach_ms, self._history)

    def excuse(self, arcs: NDArray, until_round: int) -> None:
        """The probes that these arcs lost so far say nothing about them."""
        self.newest_round[arcs] = np.maximum(self.newest_round[arcs], until_round)

    def adopt(self, arcs: NDArray, values: NDArray) -> None:
        """Start from an earlier controller's delay, jitter and loss."""
        self.values[arcs, : values.shape[1]] = values
        self._middle_ms[arcs] = values[:, DELAY]

    def measure(self, link: NDArray) -> NDArray:
        """Settle the unmeasured arcs whose links have enough samples, and return which.

        `link` is each arc's. What an earlier controller found is kept if it is about right.
        """
        history = self._history
        waiting = link[self.unmeasured & (history.samples < MAJORITY)]
        arcs = self.unmeasured & ~np.isin(link, waiting)
        found_ms = np.median(history.delays[arcs, -MAJORITY:], axis=1).round(3).clip(_LEAST_MS)
        before_ms = self.values[arcs, DELAY]
        is_close = np.abs(found_ms - before_ms) <= NOISE_MS + _AS_BEFORE * before_ms
        found_ms = np.where(is_close & (before_ms > 0), before_ms, found_ms)
        self.values[arcs, DELAY] = self.declared[arcs, DELAY] = self._middle_ms[arcs] = found_ms
        history.outside[arcs] = 0
        self.unmeasured = self.unmeasured & ~arcs
        return arcs

    def follow_steps(self) -> None:
        """Fit a new band to each arc whose samples have left the old one."""
        outside = self._history.outside
        for arc in np.flatnonzero((outside != 0) & ~self.unmeasured).tolist():
            bits = int(outside[arc])
            is_majority = (bits % 2**RECENT).bit_count() >= MAJORITY
            fewest = WINDOW // 4 if self._may_stall else _FEWEST_OUTSIDE
            if is_majority or bits.bit_count() >= fewest:
                self._follow_step(arc, bits)

    def _follow_step(self, arc: int, outside: int) -> None:
        """Samples that are only just outside widen the band. Others begin a new one."""
        history, noise_ms = self._history, self.noise_ms[arc]
        jitter_ms, count = self.values[arc, JITTER], _since_first(outside)
        # When a delay falls, the probes that were under way come in a bunch, each a round quicker.
        delays = history.delays[arc]
        while count > 1 and delays[-count] - delays[1 - count] > _BUNCHED * self.round_ms:
            count -= 1
        count -= 1  # the first may have met the change halfway
        if count < MAJORITY:
            return
        latest = self._trusted(delays[-MAJORITY:])
        if np.ptp(latest) <= noise_ms and (jitter_ms <= noise_ms or count >= RECENT):
            level_ms = float(np.median(latest))
            kept_ms = jitter_ms if jitter_ms <= noise_ms else 0.0
            self._set(arc, _Band(level_ms, kept_ms, level_ms), MAJORITY, latest)
        elif count >= RECENT and self._vary(delays[-count:], noise_ms):
            is_near = np.abs(delays[-count:] - self._middle_ms[arc]).max() < 1.5 * jitter_ms
            if is_near and not self._is_as_declared(arc):
                count = max(count, int(history.unchanged[arc]))
            samples = self._trusted(delays[-count:])
            band = self._fit(arc, samples)
            if np.ptp(samples) <= jitter_ms + noise_ms or band.jitter_ms < jitter_ms:
                band = band._replace(jitter_ms=jitter_ms)  # so few cannot show that it is less
            self._set(arc, band, count, samples)

    def _vary(self, delays: NDArray, noise_ms: float) -> bool:
        """Whether most differ from the one before, and not as a delay that rose and fell does."""
        steps = np.diff(delays)
        steps = steps[steps > -_BUNCHED * self.round_ms]
        return bool(2 * np.count_nonzero(np.abs(steps) > noise_ms / 2) > len(steps))

    def follow_trends(self) -> None:
        """Fit a new band to each arc whose samples have long left much of the old one empty."""
        history, jitter_ms = self._history, self.values[:, JITTER]
        outside = history.outside % 2**RECENT if self._may_stall else history.outside
        self._widen_rough_bands()
        is_settled = (history.unfitted >= WINDOW) & (outside == 0) & ~self.unmeasured
        is_declared = (self.values[:, :2] == self.declared[:, :2]).all(axis=1)
        arcs = np.flatnonzero(is_settled & ((jitter_ms > 0) | ~is_declared))
        if not len(arcs):
            return
        windows, close_ms = history.delays[arcs], self.noise_ms[arcs] + _CLOSE * jitter_ms[arcs]
        if self._may_stall:
            windows = np.sort(windows)[:, WINDOW // 8 : -WINDOW // 8]
        top_ms = self._middle_ms[arcs] + jitter_ms[arcs] / 2
        lacks_top = windows.max(axis=1) < top_ms - close_ms
        lacks_bottom = windows.min(axis=1) > self._middle_ms[arcs] + self.noise_ms[arcs]
        has_other_mean = np.abs(windows.mean(axis=1) - self.values[arcs, DELAY]) > close_ms
        is_sparse = ~_is_dense(history.frames[arcs], jitter_ms[arcs])
        is_rough = self._fitted_to[arcs] < WINDOW
        is_narrower = np.ptp(windows, axis=1) < (1 - _AS_BEFORE) * jitter_ms[arcs]
        is_wrong = lacks_top | is_sparse & (lacks_bottom | has_other_mean | is_rough & is_narrower)
        for arc, wrong in zip(arcs.tolist(), is_wrong.tolist(), strict=True):
            if wrong or not is_declared[arc]:
                samples = self._trusted(history.delays[arc])
                if wrong or self._fits_declared(arc, samples):
                    self._set(arc, self._fit(arc, samples), WINDOW, samples)

    def _widen_rough_bands(self) -> None:
        """The first few samples of a change may happen to lie close together."""
        history, jitter_ms = self._history, self.values[:, JITTER]
        is_rough = (self._fitted_to < WINDOW) & (history.unfitted <= WINDOW)
        for arc in np.flatnonzero(is_rough & (jitter_ms > self.noise_ms)).tolist():
            count = int(history.unchanged[arc])
            samples = self._trusted(history.delays[arc, -count:])
            band = self._fit(arc, samples)
            if not history.outside[arc] and band.jitter_ms > (1 + _AS_BEFORE) * jitter_ms[arc]:
                self._set(arc, band, count, samples)

    def _trusted(self, samples: NDArray) -> NDArray:
        """Without those that a stall of the machine may have made."""
        if not self._may_stall:
            return samples
        return np.sort(samples)[: len(samples) - max(len(samples) // 8, 2)]

    def _fit(self, arc: int, samples: NDArray) -> _Band:
        """A few samples span less than their band does."""
        count, least_ms, most_ms = len(samples), float(samples.min()), float(samples.max())
        width_ms = (most_ms - least_ms) * (count + 1) / (count - 1)
        middle_ms = (least_ms + most_ms) / 2
        if _is_dense(self._history.frames[arc, -count:], width_ms):
            top_ms = middle_ms + width_ms / 2
            # Jitter takes a delay no further below the declared one than above it.
            widest_ms = 2 * (most_ms - self.declared[arc, DELAY])
            deviation_ms = samples.std(ddof=1) * (1 + count**-0.5)  # the most that is likely
            width_ms = max(width_ms, min(_DENSE_DEVIATIONS * deviation_ms, widest_ms))
            middle_ms = top_ms - width_ms / 2
        return _Band(float(samples.mean()), width_ms, middle_ms)

    def _is_as_declared(self, arc: int) -> bool:
        return bool((self.values[arc, :2] == self.declared[arc, :2]).all())

    def _fits_declared(self, arc: int, samples: NDArray) -> bool:
        """Whether they lie within the declared band and, if they are many, fill it."""
        delay_ms, jitter_ms = self.declared[arc, [DELAY, JITTER]]
        noise_ms, least_ms, most_ms = self.noise_ms[arc], samples.min(), samples.max()
        if max(delay_ms - least_ms, most_ms - delay_ms) > jitter_ms / 2 + noise_ms:
            return False
        if len(samples) < WINDOW // 2:
            return True
        has_top = most_ms >= delay_ms + (0.5 - _CLOSE) * jitter_ms - noise_ms
        has_bottom = least_ms <= delay_ms + noise_ms or _is_dense(
            self._history.frames[arc], jitter_ms
        )
        return bool(has_top and has_bottom)

    def _set(self, arc: int, band: _Band, count: int, samples: NDArray) -> None:
        """The band was fitted to the last `count` samples, of which these are trusted."""
        delay_ms, jitter_ms = self.declared[arc, [DELAY, JITTER]]
        noise_ms = self.noise_ms[arc]
        if self._fits_declared(arc, samples):
            band = _Band(delay_ms, jitter_ms, delay_ms)
        if band.jitter_ms <= noise_ms and jitter_ms <= noise_ms:
            band = band._replace(jitter_ms=jitter_ms)
        if abs(band.delay_ms - delay_ms) <= noise_ms + band.jitter_ms / np.sqrt(len(samples)) / 2:
            band = band._replace(delay_ms=delay_ms)
        is_declared = np.equal(band[:2], (delay_ms, jitter_ms))
        self.values[arc, [DELAY, JITTER]] = np.where(is_declared, band[:2], np.round(band[:2], 3))
        self._middle_ms[arc] = band.middle_ms
        self._fitted_to[arc] = WINDOW if is_declared.all() else count
        history = self._history
        history.unchanged[arc], history.unfitted[arc], history.outside[arc] = count, 0, 0


def _is_dense(frames_per_ms: NDArray, width_ms: NDArray | float) -> NDArray:
    """For most of a window. A train now and then does not make it so."""
    return np.asarray(np.median(frames_per_ms, axis=-1) * width_ms >= _DENSE_FRAMES)


def _since_first(outside: int) -> int:
    """How many samples there are from the first that fell outside, not counting a stray one."""
    count = outside.bit_length()
    others = outside - 2 ** (count - 1)
    is_stray = others and count - others.bit_length() > WINDOW // 4
    return _since_first(others) if is_stray else count


@kernel
def _add(
    samples: Samples,
    down: NDArray,
    frames_per_ms: NDArray,
    middle_ms: NDArray,
    reach_ms: NDArray,
    history: _History,
) -> None:
    for i in range(len(samples.arc)):
        arc, delay_ms = samples.arc[i], samples.delay_ms[i]
        gap = samples.round[i] - history.newest_round[arc] - 1
        if gap < 0:
            continue
        history.newest_round[arc] = samples.round[i]
        if not down[arc]:
            kept = (1 - 1 / _PROBE_MEMORY) ** (gap + 1)
            history.trials[arc, 0] = history.trials[arc, 0] * kept + gap + 1
            history.trials[arc, 1] = history.trials[arc, 1] * kept + gap
        if not np.isnan(samples.took_ms[i]):
            history.latest_ms[arc] = samples.took_ms[i]
        if np.isnan(delay_ms):
            continue
        for k in range(WINDOW - 1):
            history.delays[arc, k] = history.delays[arc, k + 1]
            history.frames[arc, k] = history.frames[arc, k + 1]
        history.delays[arc, WINDOW - 1] = delay_ms
        history.frames[arc, WINDOW - 1] = frames_per_ms[arc]
        history.samples[arc] += 1
        history.unchanged[arc] = min(history.unchanged[arc] + 1, WINDOW)
        history.unfitted[arc] += 1
        is_outside = abs(delay_ms - middle_ms[arc]) > reach_ms[arc]
        history.outside[arc] = (history.outside[arc] & (1 << WINDOW - 2) - 1) << 1 | is_outside
