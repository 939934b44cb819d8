"""Where a run keeps what its packets did: private memory, or memory that two processes share."""

import mmap
import os

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qroute.support.errors import MachineError

_ALIGNMENT = 64


class Memory:
    """Hands out arrays of zeros. Kernels find one at `base + offset(array)`."""

    base = 0

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray:
        """A new array. What is never touched takes no room."""
        return np.zeros(count, dtype)

    def offset(self, array: NDArray) -> int:
        """Where an array lies, in a form that every process can use."""
        return int(array.ctypes.data) - self.base


class SharedMemory(Memory):
    """Two processes that ask for the same arrays in the same order get the same bytes.

    Without `fd`, it is new. It outlives either process, so a crash loses no measurement.
    """

    def __init__(self, fd: int | None = None) -> None:
        if fd is None:
            fd = os.memfd_create("qroute")
            os.ftruncate(fd, os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE)
        self.fd = fd
        self._bytes = np.frombuffer(mmap.mmap(fd, 0), np.uint8)
        self._used = 0
        self.base = self._bytes.ctypes.data

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray:
        """The next free part of the memory. Raises `MachineError` if that is too small."""
        start = self._used
        end = start + count * np.dtype(dtype).itemsize
        if end > len(self._bytes):
            raise MachineError("the record of the flows' packets would not fit in memory")
        self._used = end + -end % _ALIGNMENT
        return self._bytes[start:end].view(dtype)
