"""Does to a frame what its sender has left to the network card: the checksum, and segmentation.

Over a veth pair no card ever does, so a switch would pass on frames that TCP rejects. Linux tells
what is left in a `virtio_net_hdr` before the frame (PACKET_VNET_HDR). That says where the TCP or
UDP header is, but not whether a tunnel of the host's own lies around it, whose headers must be
fitted to each segment too. `read_offload` checks every place, so `write_segment` need not.
"""

from typing import NamedTuple

from qroute.support.jit import helper, int64, kernel
from qroute.support.native import bytes_at, memcpy
from qroute.switch import ip_headers
from qroute.switch.checksums import finish_checksum, fold, get16, put16, set_sctp_checksum, swap16
from qroute.switch.ip_headers import ETHERNET_BYTES, GRE, TCP, UDP

# The `virtio_net_hdr`: its fields, its one flag that matters, and its kinds of segmentation.
OFFLOAD_HEADER_BYTES = 10
_FLAGS_AT, _KIND_AT, _SEGMENT_BYTES_AT, _CHECKSUM_START_AT, _CHECKSUM_OFFSET_AT = 0, 1, 4, 6, 8
_NEEDS_CHECKSUM = 1
_GSO_TCP_KINDS, _GSO_UDP, _GSO_ECN = (1, 4), 5, 0x80

_TCP_BYTES, _TCP_SEQUENCE_AT, _TCP_OFFSET_AT, _TCP_FLAGS_AT, _TCP_CHECKSUM_AT = 20, 4, 12, 13, 16
_FIN_AND_PSH, _CWR = 0x09, 0x80
_UDP_BYTES, _UDP_LENGTH_AT, _UDP_CHECKSUM_AT = 8, 4, 6
_GRE_BYTES, _GRE_CHECKSUM_AT, _GRE_HAS_CHECKSUM = 4, 4, 0x80
_SCTP_BYTES, _SCTP_CHECKSUM_AT = 12, 8  # no other protocol has its checksum there


class Layer(NamedTuple):
    """An IP header, and what it carries. Places are in bytes from the frame's start."""

    ip_at: int  # 0 if there is none
    protocol: int
    payload_at: int


class Offload(NamedTuple):
    """What is left to do to a frame. Places are in bytes from its start."""

    segments: int  # how many frames it makes; 0 if the work cannot be done
    longest_bytes: int  # of those
    transport_at: int  # where the checksummed bytes begin; 0 if the checksum is finished
    checksum_at: int
    headers_bytes: int  # that each segment repeats; 0 if the frame is to stay whole
    tunnel: Layer
    inner: Layer  # which carries the TCP or UDP that is cut
    has_classic_ecn: bool  # RFC 3168's CWR is said once. In accurate ECN it is part of a counter.


@helper
def nothing_to_do(length: int) -> Offload:
    """For a frame that is finished."""
    return _staying_whole(1, length, 0, 0)


@helper
def _staying_whole(segments: int, length: int, transport_at: int, checksum_at: int) -> Offload:
    none = Layer(0, 0, 0)
    return Offload(segments, length, transport_at, checksum_at, 0, none, none, False)


@kernel
def read_offload(frame: int, length: int) -> Offload:
    """From the header that lies before a frame. It reads nothing after the frame's end."""
    header = frame - OFFLOAD_HEADER_BYTES
    if not bytes_at(header)[_FLAGS_AT] & _NEEDS_CHECKSUM:
        return nothing_to_do(length)
    impossible = _staying_whole(0, length, 0, 0)
    transport_at = swap16(get16(header + _CHECKSUM_START_AT))
    offset = swap16(get16(header + _CHECKSUM_OFFSET_AT))
    checksum_at = transport_at + offset
    least_bytes = _SCTP_BYTES if offset == _SCTP_CHECKSUM_AT else offset + 2
    if transport_at < ETHERNET_BYTES or transport_at + least_bytes > length:
        return impossible
    kind = int64(bytes_at(header)[_KIND_AT]) & ~_GSO_ECN
    if not kind:
        return _staying_whole(1, length, transport_at, checksum_at)

    if kind in _GSO_TCP_KINDS and offset == _TCP_CHECKSUM_AT:
        protocol = TCP
        transport_bytes = 4 * (int64(bytes_at(frame + transport_at)[_TCP_OFFSET_AT]) >> 4)
        if transport_bytes < _TCP_BYTES:
            return impossible
    elif kind == _GSO_UDP and offset == _UDP_CHECKSUM_AT:
        protocol, transport_bytes = UDP, _UDP_BYTES
    else:
        return impossible
    headers_bytes = transport_at + transport_bytes
    segment_bytes = swap16(get16(header + _SEGMENT_BYTES_AT))
    tunnel, inner = _find_layers(frame, transport_at, length)
    leads_to_transport = inner.protocol == protocol and inner.payload_at == transport_at
    if headers_bytes > length or not segment_bytes or not leads_to_transport:
        return impossible
    segments = max((length - headers_bytes + segment_bytes - 1) // segment_bytes, 1)
    longest_bytes = min(headers_bytes + segment_bytes, length)
    has_ecn = bytes_at(header)[_KIND_AT] & _GSO_ECN != 0
    return Offload(
        segments, longest_bytes, transport_at, checksum_at, headers_bytes, tunnel, inner, has_ecn
    )


@helper
def _find_layers(frame: int, transport_at: int, length: int) -> tuple[Layer, Layer]:
    """The tunnel, if any, and the IP header within. Linux offloads one tunnel at most."""
    transport, end = frame + transport_at, frame + length
    outer = _layer(frame, ip_headers.find_outer_ip_header(frame, transport, end), transport, end)
    if not outer.ip_at or outer.payload_at == transport_at or outer.protocol == TCP:
        return Layer(0, 0, 0), outer
    inside = frame + outer.payload_at
    if outer.protocol == UDP:
        inside += _UDP_BYTES
    elif outer.protocol == GRE:
        inside += 2 * _GRE_BYTES if bytes_at(inside)[0] & _GRE_HAS_CHECKSUM else _GRE_BYTES
    return outer, _layer(frame, ip_headers.find_ip_header(inside, transport, end), transport, end)


@helper
def _layer(frame: int, ip: int, limit: int, end: int) -> Layer:
    if not ip:
        return Layer(0, 0, 0)
    protocol, payload = ip_headers.payload_of(ip, limit, end)
    return Layer(ip - frame, protocol, payload - frame)


@kernel
def write_segment(frame: int, length: int, offload: Offload, number: int, into: int) -> int:
    """Write one of the frames that an offloaded one makes, and return its length.

    There must be room for `offload.longest_bytes` at the address `into`.
    """
    size = length
    if offload.headers_bytes:
        size = _cut(frame, length, offload, number, into)
    else:
        memcpy(into, frame, length)
    transport, field = into + offload.transport_at, into + offload.checksum_at
    if field - transport == _SCTP_CHECKSUM_AT:
        set_sctp_checksum(transport, size - offload.transport_at, field)
    elif offload.transport_at:
        finish_checksum(transport, size - offload.transport_at, field)
    if offload.tunnel.ip_at:  # last, since its checksum covers all that is within
        _fit_tunnel(into, size, length, offload.tunnel, number)
    return size


@helper
def _cut(frame: int, length: int, offload: Offload, number: int, into: int) -> int:
    """Write a segment, all but its checksum and its tunnel's headers. Returns its length."""
    headers = offload.headers_bytes
    segment_bytes = offload.longest_bytes - headers
    before = number * segment_bytes
    size = headers + min(segment_bytes, length - headers - before)
    memcpy(into, frame, headers)
    memcpy(into + headers, frame + headers + before, size - headers)
    ip_headers.fit_to_segment(into + offload.inner.ip_at, into + size, number)

    transport = into + offload.transport_at
    _shorten_pseudo_header(into + offload.checksum_at, length - size)
    if offload.inner.protocol == UDP:
        put16(transport + _UDP_LENGTH_AT, size - offload.transport_at)
        return size
    field = transport + _TCP_SEQUENCE_AT
    sequence = (get16(field) << 16 | get16(field + 2)) + before
    put16(field, sequence >> 16)
    put16(field + 2, sequence)
    if number > 0 and offload.has_classic_ecn:
        bytes_at(transport)[_TCP_FLAGS_AT] &= ~_CWR
    if number < offload.segments - 1:
        bytes_at(transport)[_TCP_FLAGS_AT] &= ~_FIN_AND_PSH
    return size


@helper
def _shorten_pseudo_header(field: int, by_bytes: int) -> None:
    """The sender has left the pseudo-header's sum in the checksum's field, for the whole frame.

    Summing the addresses anew would be wrong where a routing header holds the final one.
    """
    put16(field, fold(get16(field) + 0xFFFF - by_bytes))


@helper
def _fit_tunnel(segment: int, size: int, whole_bytes: int, tunnel: Layer, number: int) -> None:
    ip_headers.fit_to_segment(segment + tunnel.ip_at, segment + size, number)
    header, length = segment + tunnel.payload_at, size - tunnel.payload_at
    if tunnel.protocol == UDP:
        put16(header + _UDP_LENGTH_AT, length)
        if get16(header + _UDP_CHECKSUM_AT):  # a tunnel may do without one
            _shorten_pseudo_header(header + _UDP_CHECKSUM_AT, whole_bytes - size)
            finish_checksum(header, length, header + _UDP_CHECKSUM_AT)
    elif tunnel.protocol == GRE and bytes_at(header)[0] & _GRE_HAS_CHECKSUM:
        put16(header + _GRE_CHECKSUM_AT, 0)
        finish_checksum(header, length, header + _GRE_CHECKSUM_AT)
