"""Mahimahi's packet-delivery traces, as `mm-link` reads them.

Each line is a time in whole milliseconds, at which the link may deliver 1,500 bytes. Times never
fall, and one that is repeated is several opportunities. The last is the period of the trace.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qroute.model.parsing.text import read_text
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once

_MTU_BITS = 1500 * 8
_MOST_DIGITS = 9  # eleven days


@read_once
def read_opportunities(path: str) -> NDArray:
    """The time of each delivery opportunity, in ms. Raises `InputError` with file and line."""
    with at(path):
        words = [line.strip() for line in read_text(Path(path)).rstrip().split("\n")]
        if words == [""]:
            raise InputError("the trace is empty; each line must be a time in milliseconds")
        for line, word in enumerate(words, 1):
            if not (word.isascii() and word.isdecimal() and len(word) <= _MOST_DIGITS):
                raise InputError(
                    f"line {line}: {word[:40]!r} is not a time in whole milliseconds "
                    "since the start of the trace"
                )
        times_ms = np.array(list(map(int, words)), np.int64)
        if len(falls := np.flatnonzero(np.diff(times_ms) < 0)):
            before, after = times_ms[falls[0] : falls[0] + 2]
            raise InputError(
                f"line {falls[0] + 2}: {after} comes after {before}; times must not fall"
            )
        if not times_ms[-1]:
            raise InputError(
                f"line {len(words)}: the last time is the trace's length, so it must be above 0"
            )
        return times_ms


def mean_mbps(times_ms: NDArray) -> float:
    """The rate of a trace over its whole period."""
    return len(times_ms) * _MTU_BITS / int(times_ms[-1]) / 1e3
