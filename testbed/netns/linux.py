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
_IGNORE_ALL_ARP = "8"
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


def accept_any_source() -> None:
    """In this thread's namespace, even one to which it has no route. Some systems filter those."""
    for scope in ("all", "default"):
        Path(f"/proc/sys/net/ipv4/conf/{scope}/rp_filter").write_text("0")


def answer_arp(answers: bool) -> None:
    """In this thread's namespace."""
    Path("/proc/sys/net/ipv4/conf/all/arp_ignore").write_text("0" if answers else _IGNORE_ALL_ARP)


def has_ended(child: int) -> bool:
    """Whether a child process has, without taking its exit status from whoever waits for it."""
    try:
        return os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None
    except ChildProcessError:
        return True


def is_stopped(pid: int) -> bool:
    """Whether a signal or a debugger keeps a process from running."""
    try:
        after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2]
    except (FileNotFoundError, ProcessLookupError):
        return False
    return after_name.startswith((b"T", b"t"))
