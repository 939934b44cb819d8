"""Interfaces and network namespaces, by system call, which is quicker than a new process."""

import contextlib
import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _SIOCSIFMTU, _SIOCETHTOOL = 0x8913, 0x8914, 0x8922, 0x8946
_IFF_UP = 0x1
_SET_TX_CHECKSUM, _SET_SCATTER_GATHER, _SET_TSO, _SET_GSO = 0x17, 0x19, 0x1F, 0x24


@contextlib.contextmanager
def inside(pid: int) -> Iterator[None]:
    """Put this thread in another process's network namespace for a while."""
    libc = ctypes.CDLL(None, use_errno=True)

    def enter(namespace: int) -> None:
        if libc.setns(namespace, _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{pid}/ns/net") as theirs:
        enter(theirs.fileno())
        try:
            yield
        finally:
            enter(ours.fileno())


def _ioctl(request: int, interface: str, layout: str, value: int) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        argument = struct.pack(f"16s{layout}", interface.encode(), value).ljust(40, b"\0")
        return int(struct.unpack_from(f"16s{layout}", fcntl.ioctl(sock, request, argument))[1])


def set_up(interface: str, up: bool) -> None:
    """Bring an interface up or down."""
    flags = _ioctl(_SIOCGIFFLAGS, interface, "H", 0)
    _ioctl(_SIOCSIFFLAGS, interface, "H", flags & ~_IFF_UP | up)


def set_mtu(interface: str, mtu: int) -> None:
    """Let an interface carry packets of so many bytes."""
    _ioctl(_SIOCSIFMTU, interface, "i", mtu)


def turn_off_offloads(interface: str) -> None:
    """With them a host emits unfinished checksums and oversized frames, and TCP fails.

    On a switch's port they make libpcap reserve 64 KiB a frame, so that BMv2 buffers only 32.
    """
    for setting in (_SET_TSO, _SET_GSO, _SET_TX_CHECKSUM, _SET_SCATTER_GATHER):
        request = (ctypes.c_uint32 * 2)(setting, 0)
        _ioctl(_SIOCETHTOOL, interface, "P", ctypes.addressof(request))


def mount_sysfs() -> None:
    """Make /sys show this namespace's interfaces, where BMv2 looks up its ports' state."""
    ctypes.CDLL(None).mount(b"sysfs", b"/sys", b"sysfs", 0, None)


def turn_off_ipv6() -> None:
    """In this thread's namespace. Its interfaces would otherwise chatter into the switches."""
    with contextlib.suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
