"""Reads the times and sizes of the IP packets in a pcap or pcapng file, which may be gzipped."""

import gzip
import io
import struct
import zlib
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.errors import InputError

MAX_FRAMES = 5_000_000
MAX_FILE_BYTES = 8 << 30  # unpacked
_MAX_RECORD_BYTES = 16 << 20
_GZIP = b"\x1f\x8b"
# By a pcap file's first bytes: its byte order, and the nanoseconds in a tick of its times.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION_OPTION = 9
# By link type: where a frame has its EtherType, if it has one, and where its payload starts.
_LINK_TYPES = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux's `any` device
    276: (0, 20),
    0: (None, 4),  # loopback
    108: (None, 4),
    101: (None, 0),  # raw IP
    228: (None, 0),
    229: (None, 0),
}
_VLAN, _IP = (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd")
_LONGEST_IP = 1 << 19  # that offloading makes


class Capture(NamedTuple):
    """The IP packets of a file, in the order of their times."""

    times_ns: NDArray  # (packets,): from the first
    sizes: NDArray  # (packets,): with the IP header
    senders: int  # how many source addresses they have
    others: int  # frames that are not IP


class _Frame(NamedTuple):
    time_ns: int
    link_type: int
    data: bytes  # as far as it was captured
    length: int  # on the wire


def read_capture(path: Path) -> Capture:
    """Raises `InputError` for a file that is no capture, is damaged, or has no IP packet."""
    try:
        if not path.is_file():
            raise InputError("it is not a file" if path.exists() else "there is no such file")
        with path.open("rb") as file:
            return _ip_packets(_frames(gzip.open(file) if file.peek(2)[:2] == _GZIP else file))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(getattr(error, "strerror", None) or f"it is damaged: {error}") from None
    except (struct.error, IndexError, OverflowError):
        raise InputError("it is damaged: a block has impossible fields") from None


def _ip_packets(frames: Iterator[_Frame]) -> Capture:
    times_ns, sizes, senders, count = array("q"), array("q"), set(), 0
    for count, frame in enumerate(frames, 1):
        if count > MAX_FRAMES:
            raise InputError(f"it has too many frames; the limit is {MAX_FRAMES:,}")
        if found := _size_and_sender(frame):
            times_ns.append(frame.time_ns)
            sizes.append(found[0])
            senders.add(found[1])
    if not sizes:
        raise InputError(f"it has no IP packet among its {count:,} frames")
    order = np.argsort(times_ns, kind="stable")
    since_first_ns = np.array(times_ns)[order] - min(times_ns)
    return Capture(since_first_ns, np.array(sizes)[order], len(senders), count - len(sizes))


def _size_and_sender(frame: _Frame) -> tuple[int, bytes] | None:
    if frame.link_type not in _LINK_TYPES:
        raise InputError(
            f"its link type is {frame.link_type}; it must be Ethernet, raw IP, loopback, or that "
            "of Linux's `any` device"
        )
    (type_at, ip_at), data = _LINK_TYPES[frame.link_type], frame.data
    if type_at is not None:
        while data[type_at : type_at + 2] in _VLAN:
            type_at, ip_at = ip_at + 2, ip_at + 4
        if data[type_at : type_at + 2] not in _IP:
            return None
    ip = data[ip_at : ip_at + 24]
    if len(ip) < 6 or ip[0] >> 4 not in (4, 6):
        return None
    is_v4 = ip[0] >> 4 == 4
    stated = int.from_bytes(ip[2:4] if is_v4 else ip[4:6])  # 0 if the interface was to cut it up
    size = stated + (0 if is_v4 else 40) if stated else min(frame.length - ip_at, _LONGEST_IP)
    return size, ip[12:16] if is_v4 else ip[8:24]


def _frames(file: io.BufferedIOBase) -> Iterator[_Frame]:
    magic = file.read(4)
    if magic in _PCAP:
        return _pcap_frames(file, *_PCAP[magic])
    if magic == _SECTION:
        return _pcapng_frames(file)
    raise InputError("it is neither a pcap nor a pcapng file")


def _read(file: io.BufferedIOBase, size: int) -> bytes:
    at = file.tell()
    if not 0 <= size <= _MAX_RECORD_BYTES:
        raise InputError(f"byte {at:,}: it is damaged: a record claims to have {size:,} bytes")
    if at + size > MAX_FILE_BYTES:
        raise InputError(f"it is too large; the limit is {MAX_FILE_BYTES >> 30} GiB")
    if len(data := file.read(size)) < size:
        raise InputError(f"byte {at:,}: it is cut short; `editcap IN OUT` keeps what is whole")
    return data


def _pcap_frames(file: io.BufferedIOBase, order: str, tick_ns: int) -> Iterator[_Frame]:
    link_type = struct.unpack(f"{order}16xI", _read(file, 20))[0] & 0xFFFF
    while first := file.read(1):
        seconds, ticks, kept, length = struct.unpack(f"{order}4I", first + _read(file, 15))
        yield _Frame(seconds * 10**9 + ticks * tick_ns, link_type, _read(file, kept), length)


def _blocks(file: io.BufferedIOBase) -> Iterator[tuple[str, int, bytes]]:
    """Each one's byte order, type and body. The type of the first has been read."""
    kind, order = _SECTION, "<"
    while kind:
        head = kind + _read(file, 12 - len(kind))
        if kind == _SECTION:
            if head[8:] not in _BYTE_ORDERS:
                raise InputError("it is damaged: a section has no byte order")
            order = _BYTE_ORDERS[head[8:]]
        number, length = struct.unpack_from(f"{order}II", head)
        yield order, number, (head[8:] + _read(file, length - 12))[:-4]
        kind = file.read(4)


def _pcapng_frames(file: io.BufferedIOBase) -> Iterator[_Frame]:
    interfaces: list[tuple[int, int]] = []  # the link type, and the ticks in a second
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            interfaces = []
        elif kind == _INTERFACE:
            [link_type] = struct.unpack_from(f"{order}H", body)
            interfaces.append((link_type, _ticks_a_second(order, body[8:])))
        elif kind == _PACKET:
            interface, high, low, kept, length = struct.unpack_from(f"{order}5I", body)
            link_type, ticks_a_second = interfaces[interface]
            time_ns = (high << 32 | low) * 10**9 // ticks_a_second
            yield _Frame(time_ns, link_type, body[20 : 20 + kept], length)
        elif kind in (_SIMPLE_PACKET, _OBSOLETE_PACKET):
            raise InputError("it has simple or obsolete packet blocks; save it as pcap")


def _ticks_a_second(order: str, options: bytes) -> int:
    at = 0
    while at < len(options):
        code, length = struct.unpack_from(f"{order}HH", options, at)
        if code == _RESOLUTION_OPTION:
            is_binary, exponent = divmod(options[at + 4], 128)
            return int((2 if is_binary else 10) ** exponent)
        at += 4 + length + -length % 4
    return 10**6
