"""Each arc's loss, from the frames that it was given and the frames that it delivered.

Page's CUSUM tests ("Continuous Inspection Schemes") watch for a sudden change. Each gathers the
evidence for one other rate of loss, and starts afresh whenever that falls to nothing, so what it
has counted by the time that it is sure is the new rate. A likelihood-ratio test on all the frames
since then refines it. Evidence is in nats.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, kernel

_SOMEWHAT_MORE, _MUCH_MORE, _LESS, _SINCE_CHANGE = range(4)  # the tests
_EVIDENCE, _SENT, _LOST, _LOSSY_ROUNDS = range(4)  # what each has gathered
_SOMEWHAT, _MUCH = 2.5, 10.0  # times the present loss
_SURE = 18.0  # a busy link is tested thousands of times a second
_DOUBTFUL = 6.0  # enough to ask for more samples, or to correct a loss that is no declared one
_PLAUSIBLE = 3.0  # the declared loss holds while no other has more evidence than this
_FEWEST_LOSSY_ROUNDS = 3  # an outage of a moment is no rate of loss
_LEAST_CHANGE = 0.2  # as a share of the present loss
_MEMORY_ROUNDS = 1024
_LEAST_LOSS, _LEAST_TESTED, _MOST_LOSS = 1e-6, 1e-3, 0.999


class Loss:
    """`bursts` is each arc's declared mean run of lost frames, or 0."""

    def __init__(self, declared_pct: NDArray, bursts: NDArray) -> None:
        self._declared_pct = declared_pct.copy()
        # Frames that are lost in runs say as much as this share of them would if lost singly.
        self._weight = 1 / np.maximum(2.0 * bursts - 1, 1)
        self._tests = np.zeros((len(declared_pct), _SINCE_CHANGE + 1, _LOSSY_ROUNDS + 1))

    @property
    def in_doubt(self) -> NDArray:
        """By arc, whether it seems to lose more than its estimate."""
        evidence = self._tests[:, :, _EVIDENCE]
        return np.maximum(evidence[:, _SOMEWHAT_MORE], evidence[:, _MUCH_MORE]) > _DOUBTFUL

    def follow(self, loss_pct: NDArray, sent: NDArray, lost: NDArray) -> None:
        """Correct the estimates in `loss_pct` by one round's counts."""
        _follow(loss_pct, self._declared_pct, self._tests, sent * self._weight, lost * self._weight)


@helper
def _evidence(sent: float, lost: float, share: float, against: float) -> float:
    """For one share of loss against another."""
    share = min(max(share, _LEAST_LOSS), _MOST_LOSS)
    against = min(max(against, _LEAST_LOSS), _MOST_LOSS)
    return lost * math.log(share / against) + (sent - lost) * math.log((1 - share) / (1 - against))


@helper
def _gather(test: NDArray, sent: float, lost: float, kept: float) -> None:
    test[_SENT] = test[_SENT] * kept + sent
    test[_LOST] = test[_LOST] * kept + lost
    test[_LOSSY_ROUNDS] = test[_LOSSY_ROUNDS] * kept + (lost > 0)


@helper
def _is_sudden(test: NDArray, sent: float, lost: float, other: float, present: float) -> bool:
    """One step of a CUSUM test. No round alone can make it sure of more loss."""
    step = _evidence(sent, lost, other, present)
    if other > present:
        step = min(step, 1.1 * _SURE / _FEWEST_LOSSY_ROUNDS)
    test[_EVIDENCE] += step
    _gather(test, sent, lost, 1.0)
    if test[_EVIDENCE] <= 0:
        test[:] = 0.0
    return test[_EVIDENCE] > _SURE


@helper
def _has_drifted(test: NDArray, present: float, declared: float) -> bool:
    seen = test[_LOST] / test[_SENT]
    if abs(seen - present) <= _LEAST_CHANGE * present:
        return False
    if seen > present and test[_LOSSY_ROUNDS] < _FEWEST_LOSSY_ROUNDS:
        return False
    needed = _DOUBTFUL if present > declared else _SURE
    return _evidence(test[_SENT], test[_LOST], seen, present) > needed


@kernel
def _follow(
    loss_pct: NDArray, declared_pct: NDArray, all_tests: NDArray, sent: NDArray, lost: NDArray
) -> None:
    for arc in range(len(loss_pct)):
        if sent[arc] <= 0:
            continue
        tests, present, declared = all_tests[arc], loss_pct[arc] / 100, declared_pct[arc] / 100
        _gather(tests[_SINCE_CHANGE], sent[arc], lost[arc], 1 - 1 / _MEMORY_ROUNDS)
        sure = _SINCE_CHANGE if _has_drifted(tests[_SINCE_CHANGE], present, declared) else -1
        somewhat_more = max(_SOMEWHAT * present, _LEAST_TESTED)
        if _is_sudden(tests[_SOMEWHAT_MORE], sent[arc], lost[arc], somewhat_more, present):
            sure = _SOMEWHAT_MORE
        much_more = min(_MUCH * max(present, _LEAST_TESTED), (1 + present) / 2)
        if _is_sudden(tests[_MUCH_MORE], sent[arc], lost[arc], much_more, present):
            sure = _MUCH_MORE
        less = declared if present > _SOMEWHAT * declared else present / _SOMEWHAT
        if _is_sudden(tests[_LESS], sent[arc], lost[arc], less, present):
            sure = _LESS
        if sure < 0:
            continue
        counted, missing = tests[sure, _SENT], tests[sure, _LOST]
        seen = missing / counted
        is_as_declared = _evidence(counted, missing, seen, declared) < _PLAUSIBLE
        loss_pct[arc] = declared_pct[arc] if is_as_declared else round(100 * seen, 4)
        tests[:] = 0.0
        if sure == _SINCE_CHANGE and present == declared:
            continue  # most of those frames may be from before the change
        _gather(tests[_SINCE_CHANGE], counted, missing, 0.0)
