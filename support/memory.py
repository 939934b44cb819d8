"""Memory: refusing work that would not fit, and arrays that are mostly never written."""

import contextlib
import gc
import mmap

import numpy as np
from numpy.typing import NDArray

from qroute.support.errors import MachineError
from qroute.support.machine import available_bytes

_ALWAYS_THERE = 1 << 26


def require_memory(needed_bytes: float, work: str) -> None:
    """Raise `MachineError`, naming the `work`, if it needs more than is free."""
    if needed_bytes > _ALWAYS_THERE and needed_bytes > (free := available_bytes()):
        raise MachineError(
            f"{work} needs about {needed_bytes / 2**30:,.1f} GiB of memory, and this machine has "
            f"{free / 2**30:,.1f} GiB free; memory grows with the square of the number of routers"
        )


def sparse_zeros(rows: int, columns: int) -> NDArray:
    """Whole numbers that take memory only where they are written.

    NumPy asks for pages of megabytes, so one number in each row would make all of them resident.
    """
    pages = mmap.mmap(-1, max(8 * rows * columns, 1), access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):  # only Linux has the advice
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, np.int64, rows * columns).reshape(rows, columns)


def collect_garbage_often() -> None:
    """For a command that is left running: each gRPC call leaves a reference cycle behind."""
    gc.freeze()
    gc.set_threshold(700)  # Python's default, which commands raise to start sooner
