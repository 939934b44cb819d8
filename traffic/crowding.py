"""When the machine was short of cores.

Software switches then wait for one at every hop. Each wait may be too short to count as a stall,
while together they build a queue.
"""

import os
import threading
import time

import numpy as np
from numpy.typing import NDArray

_WINDOW_S = 0.2
_SPARE_CORES = 0.5


class Crowding:
    """A thread that notes each window in which less than half a core was idle."""

    def __init__(self, epoch_ns: int) -> None:
        self._names = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        self._spans: list[tuple[int, int]] = []
        self._stopped = threading.Event()
        threading.Thread(target=self._run, args=(epoch_ns,), daemon=True).start()

    def _idle_s(self) -> float:
        with open("/proc/stat") as file:
            rows = [words for words in map(str.split, file) if words[0] in self._names]
        return sum(int(row[4]) + int(row[5]) for row in rows) / os.sysconf("SC_CLK_TCK")

    def _run(self, epoch_ns: int) -> None:
        since_ns, idle_before_s = time.time_ns() - epoch_ns, self._idle_s()
        while not self._stopped.wait(_WINDOW_S):
            now_ns, idle_s = time.time_ns() - epoch_ns, self._idle_s()
            # Some sandboxes count no time at all.
            if idle_s and idle_s - idle_before_s < _SPARE_CORES * (now_ns - since_ns) / 1e9:
                self._spans.append((since_ns, now_ns + int(_WINDOW_S * 1e9)))  # queues drain later
            since_ns, idle_before_s = now_ns, idle_s

    def spans(self) -> NDArray:
        return np.array(self._spans[:], np.int64).reshape(-1, 2)

    def stop(self) -> None:
        self._stopped.set()
