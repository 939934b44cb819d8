"""Raw memory and the C library, for kernels. Structures have their 64-bit Linux layout.

Calling libc by name, unlike through ctypes, leaves a kernel cacheable.
"""

import contextlib
import ctypes
import platform
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from qroute.support.jit import helper

_INT, _LONG = types.int32, types.int64
_LIBRARY = ctypes.CDLL(None)


def _libc(name: str, result: Any, *arguments: Any) -> Any:
    return types.ExternalFunction(name, result(*arguments))


memcpy = _libc("memcpy", _LONG, _LONG, _LONG, _LONG)
memmove = _libc("memmove", _LONG, _LONG, _LONG, _LONG)
read = _libc("read", _LONG, _INT, _LONG, _LONG)
write = _libc("write", _LONG, _INT, _LONG, _LONG)
send = _libc("send", _LONG, _INT, _LONG, _LONG, _INT)
lock = _libc("pthread_mutex_lock", _INT, _LONG)
unlock = _libc("pthread_mutex_unlock", _INT, _LONG)
_recvmsg = _libc("recvmsg", _LONG, _INT, _LONG, _INT)
receive_many = _libc("recvmmsg", _INT, _INT, _LONG, _INT, _INT, _LONG)
send_many = _libc("sendmmsg", _INT, _INT, _LONG, _INT, _INT)
get_socket_option = _libc("getsockopt", _INT, _INT, _INT, _INT, _LONG, _LONG)
_ppoll = _libc("ppoll", _INT, _LONG, _LONG, _LONG, _LONG)
_epoll_wait = _libc("epoll_wait", _INT, _INT, _LONG, _INT, _INT)
_clock_gettime = _libc("clock_gettime", _INT, _INT, _LONG)

MSG_DONTWAIT, MSG_NOSIGNAL, MSG_TRUNC = 0x40, 0x4000, 0x20
_POLLIN = 1
TP_STATUS_VLAN_VALID, _VLAN_AT = 0x10, 12
_GAP = 0 if platform.machine() == "x86_64" else 4  # Linux packs `epoll_event` only there
EPOLL_EVENT = np.dtype([("events", f"i{4 + _GAP}"), ("fd", "i4"), ("unused", "i4")])


def new_mutex() -> ctypes.Array[ctypes.c_char]:
    """All zeros is an unlocked pthread mutex."""
    return ctypes.create_string_buffer(64)


@contextlib.contextmanager
def locked(mutex: int) -> Iterator[None]:
    """Hold the pthread mutex at an address, from Python. There is none at 0."""
    if mutex:
        _LIBRARY.pthread_mutex_lock(ctypes.c_void_p(mutex))
    try:
        yield
    finally:
        if mutex:
            _LIBRARY.pthread_mutex_unlock(ctypes.c_void_p(mutex))


def _pointer_to(element: Any) -> Any:
    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        kind = types.CPointer(element)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(_LONG), generate

    return pointer


bytes_at = _pointer_to(types.uint8)
int32s_at = _pointer_to(types.int32)
int64s_at = _pointer_to(types.int64)


@intrinsic(prefer_literal=True)
def scratch(typing: Any, count: Any) -> Any:
    """The address of `count` zeroed int64s on the calling kernel's stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.ArrayType(ir.IntType(64), count.literal_value)
        room = cgutils.alloca_once(builder, kind)
        builder.store(ir.Constant(kind, None), room)
        return builder.ptrtoint(room, ir.IntType(64))

    return _LONG(count), generate


@intrinsic
def call(typing: Any, function: Any, first: Any, second: Any) -> Any:
    """Call `int64 function(int64, int64)` by its address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long = ir.IntType(64)
        target = builder.inttoptr(arguments[0], ir.FunctionType(long, [long, long]).as_pointer())
        return builder.call(target, arguments[1:])

    return _LONG(_LONG, _LONG, _LONG), generate


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to load the cache line at an address, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, keep_longest, as_data = word(0), word(3), word(1)
        builder.call(
            function, [builder.inttoptr(arguments[0], pointer), to_read, keep_longest, as_data]
        )

    return types.void(_LONG), generate


@intrinsic
def fence(typing: Any) -> Any:
    """Keep what is read and written before and after apart, for memory that another core uses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.fence("acq_rel")

    return types.void(), generate


@helper
def address_of(array: NDArray) -> int:
    """Of an array's first element."""
    return types.int64(array.ctypes.data)


@helper
def clock_ns(clock_id: int) -> int:
    """The reading of one of the system's clocks, or 0 if there is no such clock."""
    timespec = scratch(2)
    _clock_gettime(clock_id, timespec)
    return int64s_at(timespec)[0] * 1_000_000_000 + int64s_at(timespec)[1]


@helper
def wall_ns() -> int:
    """CLOCK_REALTIME, which is the clock of the kernel's packet timestamps."""
    return clock_ns(0)


@helper
def wait_for_events(epoll: int, events: int, room: int, timeout_ns: int) -> int:
    """Like `epoll_wait`, whose own time-out is in whole milliseconds."""
    ready = _epoll_wait(epoll, events, room, 0)
    if ready <= 0 and timeout_ns > 0:
        timespec = scratch(2)
        pollfd = scratch(1)
        int64s_at(timespec)[0], int64s_at(timespec)[1] = divmod(timeout_ns, 1_000_000_000)
        int32s_at(pollfd)[0] = epoll
        int32s_at(pollfd)[1] = _POLLIN
        if _ppoll(pollfd, 1, timespec, 0) > 0:
            ready = _epoll_wait(epoll, events, room, 0)
    return max(ready, 0)


@helper
def insert_vlan_tag(frame: int, length: int, tag: int) -> None:
    """`tag` has the control information in its low 16 bits, and the EtherType in the next."""
    memmove(frame + _VLAN_AT + 4, frame + _VLAN_AT, length - _VLAN_AT)
    for i in range(4):
        bytes_at(frame)[_VLAN_AT + i] = tag >> 24 - 8 * i & 0xFF


@helper
def receive(fd: int, buffer: int, room: int) -> tuple[int, int]:
    """A datagram's full length, or -1 if none waits, and when it arrived (SO_TIMESTAMPNS).

    A frame gets back the VLAN tag that Linux has taken off it (PACKET_AUXDATA).
    """
    header = scratch(18)
    words = int64s_at(header)  # msghdr, then iovec, then room for those two cmsghdrs
    words[2] = header + 56
    words[3] = 1
    words[4] = header + 72
    words[5] = 72
    words[7] = buffer
    words[8] = room
    length = _recvmsg(fd, header, MSG_DONTWAIT | MSG_TRUNC)
    if length >= _VLAN_AT and words[5] >= 68 and words[15] & TP_STATUS_VLAN_VALID:
        if length + 4 <= room:
            insert_vlan_tag(buffer, length, words[17])
        length += 4
    if length >= 0 and words[5] >= 32:
        return length, words[11] * 1_000_000_000 + words[12]
    return length, wall_ns()
