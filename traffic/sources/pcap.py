"""Reads the times and sizes of the IP packets in a pcap or pcapng file, which may be gzipped."""

import gzip
import io
import struct
import zlib
from array import array
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.errors import InputError
from qroute.traffic.sources.encapsulation import Frame, ip_packet, payload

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
_IF_TSRESOL, _IF_TSOFFSET = 9, 14  # options of an interface
_LATEST_NS = 2**62  # beyond a pcap file's last second, and any two such times can be subtracted


class Capture(NamedTuple):
    """The IP packets of a file, in the order of their times."""

    times_ns: NDArray  # (packets,): from the first
    sizes: NDArray  # (packets,): with the IP header
    senders: int  # how many source addresses they have
    others: int  # frames that are not IP


class _Interface(NamedTuple):
    link_type: int
    ticks_a_second: int
    offset_s: int  # to be added to each of its times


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


def _ip_packets(frames: Iterator[Frame]) -> Capture:
    times_ns, sizes, senders, others = array("q"), array("q"), set(), Counter[int]()
    for count, frame in enumerate(frames, 1):
        if count > MAX_FRAMES:
            raise InputError(f"it has too many frames; the limit is {MAX_FRAMES:,}")
        if abs(frame.time_ns) >= _LATEST_NS:
            raise InputError(f"it is damaged: frame {count:,} has an impossible time")
        if packet := ip_packet(frame):
            times_ns.append(frame.time_ns)
            sizes.append(packet.size)
            senders.add(packet.sender)
        else:
            others[payload(frame)[0]] += 1
    if not sizes:
        cause = f"it has no IP packet among its {others.total():,} frames"
        for ether_type, _ in others.most_common(1):
            cause += f"; the commonest EtherType is {ether_type:#06x}" * (ether_type >= 0)
        raise InputError(cause)
    order = np.argsort(times_ns, kind="stable")
    since_first_ns = np.array(times_ns)[order] - min(times_ns)
    return Capture(since_first_ns, np.array(sizes)[order], len(senders), others.total())


def _frames(file: io.BufferedIOBase) -> Iterator[Frame]:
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


def _pcap_frames(file: io.BufferedIOBase, order: str, tick_ns: int) -> Iterator[Frame]:
    link_type = struct.unpack(f"{order}16xI", _read(file, 20))[0] & 0xFFFF
    while first := file.read(1):
        seconds, ticks, kept, length = struct.unpack(f"{order}4I", first + _read(file, 15))
        yield Frame(seconds * 10**9 + ticks * tick_ns, link_type, _read(file, kept), length)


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


def _pcapng_frames(file: io.BufferedIOBase) -> Iterator[Frame]:
    interfaces: list[_Interface] = []
    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            interfaces = []
        elif kind == _INTERFACE:
            interfaces.append(_interface(order, body))
        elif kind == _PACKET:
            number, high, low, kept, length = struct.unpack_from(f"{order}5I", body)
            link_type, ticks_a_second, offset_s = interfaces[number]
            time_ns = (high << 32 | low) * 10**9 // ticks_a_second + offset_s * 10**9
            yield Frame(time_ns, link_type, body[20 : 20 + kept], length)
        elif kind in (_SIMPLE_PACKET, _OBSOLETE_PACKET):
            raise InputError("it has simple or obsolete packet blocks; save it as pcap")


def _interface(order: str, body: bytes) -> _Interface:
    [link_type] = struct.unpack_from(f"{order}H", body)
    options = dict(_options(order, body[8:]))
    is_binary, exponent = divmod(options.get(_IF_TSRESOL, b"\x06")[0], 128)
    [offset_s] = struct.unpack(f"{order}q", options.get(_IF_TSOFFSET, bytes(8)))
    return _Interface(link_type, (2 if is_binary else 10) ** exponent, offset_s)


def _options(order: str, data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each one's code and value."""
    at = 0
    while at < len(data):
        code, length = struct.unpack_from(f"{order}HH", data, at)
        yield code, data[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4
