"""Memory for kernels that work through raw addresses, which Numba's bounds checks do not see."""

import ctypes
import mmap

import numpy as np

_LIBC = ctypes.CDLL(None, use_errno=True)
_PROT_NONE = 0


def guarded(content, side="end"):
    """A copy of an array, or of bytes, with a page that cannot be touched right at its `side`.

    To read or write one byte beyond that "end" or "start" is a segmentation fault, which ends
    pytest with the test's traceback.
    """
    content = np.frombuffer(content, np.uint8) if isinstance(content, bytes) else content
    room = -(-content.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    pages = np.frombuffer(mmap.mmap(-1, room + 2 * mmap.PAGESIZE), np.uint8)
    for guard_at in (0, mmap.PAGESIZE + room):
        guard = ctypes.c_void_p(pages.ctypes.data + guard_at)
        if _LIBC.mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), _PROT_NONE):
            raise OSError(ctypes.get_errno(), "mprotect")
    start = mmap.PAGESIZE + {"start": 0, "end": room - content.nbytes}[side]
    copy = np.ndarray(content.shape, content.dtype, pages, start)
    copy[...] = content
    return copy
