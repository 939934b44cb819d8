"""What the benchmarks share."""

import os
import resource
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from qroute.testbed.backends.choice import obstacle

Row = dict[str, Any]
DATA = Path(os.environ.get("QROUTE_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")


class UnavailableError(Exception):
    """This machine lacks something that a benchmark needs."""


def cells(row: Row) -> list[str]:
    """As they are printed."""
    return [f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items()]


def data(name: str) -> Path:
    if not (DATA / name).exists():
        raise UnavailableError(f"{name} is not in the test data folder; set QROUTE_TEST_DATA")
    return DATA / name


def require(backend: str) -> str:
    if reason := obstacle(backend):
        raise UnavailableError(reason)
    return backend


def seconds(work: Callable[..., object], *arguments: Any) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


class Time(NamedTuple):
    """The CPU time is that of all of this process's threads."""

    wall_s: float
    cpu_s: float


def timed(work: Callable[..., object], *arguments: Any) -> Time:
    cpu_s = time.process_time()
    wall_s = seconds(work, *arguments)
    return Time(wall_s, time.process_time() - cpu_s)


def children_cpu_s() -> float:
    """Of all the child processes that have ended so far."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def beside(ours: Iterable[Time], theirs: Iterable[Time]) -> Row:
    """Our times, and their ratios to others that were taken in turn with them."""
    pairs = list(zip(ours, theirs, strict=True))
    return {
        "wall_s": spread(a.wall_s for a, _ in pairs),
        "cpu_s": spread(a.cpu_s for a, _ in pairs),
        "wall_ratio": spread(a.wall_s / b.wall_s for a, b in pairs),
        "cpu_ratio": spread(a.cpu_s / b.cpu_s for a, b in pairs),
    }


def spread(values: Iterable[float]) -> str:
    """The median, and the range."""
    ordered = sorted(values)
    return f"{statistics.median(ordered):.4g}[{ordered[0]:.3g}..{ordered[-1]:.3g}]"
