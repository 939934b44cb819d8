"""The machine's own lateness, measured so that it is not taken for the network's.

A *stall* is a time during which a thread that was due to run did not.
"""

import os
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.jit import helper, kernel
from qroute.controlplane.native import poll, wall_ns

STALL_NS = 1_500_000
_TICK_NS = 1_000_000
_CAPACITY = 1 << 16
_MAX_WATCHERS = 8


class LagLog(NamedTuple):
    """A ring of the newest stalls of one thread."""

    stalls: NDArray
    noted: NDArray


def new_lag_log() -> LagLog:
    return LagLog(np.zeros((_CAPACITY, 2), np.int64), np.zeros(1, np.int64))


def read_log(log: LagLog) -> NDArray:
    return log.stalls[: log.noted[0]].copy()


@helper
def note_lag(log: LagLog, due_ns: int, now_ns: int) -> None:
    if now_ns - due_ns < STALL_NS:
        return
    last = log.stalls[(log.noted[0] - 1) % _CAPACITY]
    if log.noted[0] and due_ns <= last[1]:
        last[0], last[1] = min(last[0], due_ns), now_ns
    else:
        row = log.stalls[log.noted[0] % _CAPACITY]
        row[0], row[1] = due_ns, now_ns
        log.noted[0] += 1


class Stalls:
    """The union of several logs' stalls. `crowded` is when cores were short, if they ever were."""

    def __init__(self, logs: Iterable[NDArray] = (), crowded: "Stalls | None" = None) -> None:
        self.crowded = crowded
        spans = np.concatenate([np.zeros((1, 2), np.int64), *logs])
        spans = spans[np.argsort(spans[:, 0], kind="stable")]
        reach = np.maximum.accumulate(spans[:, 1])
        first = np.concatenate([[True], spans[1:, 0] > reach[:-1]])
        self._spans = np.stack([spans[first, 0], reach[np.roll(first, -1)]], axis=1)
        total = np.cumsum(self._spans[:, 1] - self._spans[:, 0])
        self._totals = np.stack([np.concatenate([[0], total[:-1]]), total], axis=1).ravel()

    def __or__(self, other: "Stalls") -> "Stalls":
        return Stalls([self._spans, other._spans])

    def within(self, start_ns: ArrayLike, end_ns: ArrayLike) -> NDArray:
        """How much of each interval was stalled."""
        edges, start, end = self._spans.ravel(), np.asarray(start_ns), np.asarray(end_ns)
        return np.interp(end, edges, self._totals) - np.interp(start, edges, self._totals)

    def longest_ns(self, start_ns: int, end_ns: int) -> int:
        inside = np.clip(self._spans, start_ns, max(start_ns, end_ns))
        return int((inside[:, 1] - inside[:, 0]).max())


class Watchers:
    """A thread on each core that sleeps a millisecond at a time, and notes when it wakes late."""

    def __init__(self, epoch_ns: int) -> None:
        cores = sorted(os.sched_getaffinity(0))[:_MAX_WATCHERS]
        self._logs = [new_lag_log() for _ in cores]
        self._running = np.zeros(1, bool)
        _watch(self._logs[0], self._running, epoch_ns)  # compiles
        self._running[0] = True
        for core, log in zip(cores, self._logs, strict=True):
            threading.Thread(target=self._run, args=(core, log, epoch_ns), daemon=True).start()

    def _run(self, core: int, log: LagLog, epoch_ns: int) -> None:
        os.sched_setaffinity(0, {core})
        _watch(log, self._running, epoch_ns)

    def logs(self) -> list[NDArray]:
        return [read_log(log) for log in self._logs]

    def stop(self) -> None:
        self._running[0] = False


@kernel
def _watch(log: LagLog, running: NDArray, epoch_ns: int) -> None:
    now_ns = wall_ns() - epoch_ns
    while running[0]:
        slept_ns = now_ns
        poll(0, 0, _TICK_NS)
        now_ns = wall_ns() - epoch_ns
        if now_ns - slept_ns >= _TICK_NS + STALL_NS:
            note_lag(log, slept_ns, now_ns)  # it may have begun at any time during the sleep
