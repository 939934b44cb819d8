"""Does to a frame what its sender has left to the network card: the checksum, and segmentation.

Over a veth pair no card ever does, so a switch would pass on frames that TCP rejects. Linux tells
what is left in a `virtio_net_hdr` before the frame (PACKET_VNET_HDR).
"""

from typing import NamedTuple

from qroute.support.jit import helper, int64
from qroute.support.native import bytes_at, int32s_at, memcpy

OFFLOAD_HEADER_BYTES = 10
ETHERNET_BYTES, ETHERTYPE_AT, ETHERTYPE_IPV4 = 14, 12, 0x0800
_VLAN_TYPES = (0x8100, 0x88A8)
_NEEDS_CHECKSUM = 1
_GSO_UDP, _GSO_ECN = 5, 0x80
_TCP, _UDP = 6, 17
_FIN_AND_PSH, _CWR = 0x09, 0x80


class Offload(NamedTuple):
    """What is left to do. Places are in bytes from the frame's start."""

    transport_at: int  # where the checksummed bytes begin; 0 if the checksum is finished
    checksum_at: int
    segment_bytes: int  # of payload in each segment; 0 if the frame is to stay whole
    is_udp: bool


@helper
def get16(at: int) -> int:
    """The two bytes at an address, in network order."""
    return int64(bytes_at(at)[0]) << 8 | bytes_at(at)[1]


@helper
def put16(at: int, value: int) -> None:
    """The inverse of `get16`."""
    bytes_at(at)[0] = value >> 8 & 0xFF
    bytes_at(at)[1] = value & 0xFF


@helper
def _fold(total: int) -> int:
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


@helper
def _swap(word: int) -> int:
    return (word & 0xFF) << 8 | word >> 8


@helper
def ones_sum(at: int, length: int) -> int:
    """RFC 1071's sum. It adds four bytes at a time, in the machine's little-endian order."""
    total = 0
    for i in range(length // 4):
        total += int64(int32s_at(at)[i]) & 0xFFFF_FFFF
    for i in range(length & ~3, length):
        total += int64(bytes_at(at)[i]) << 8 * (i & 1)
    return _swap(_fold(total))


@helper
def set_ipv4_checksum(ip: int) -> None:
    """Of the header at an address."""
    put16(ip + 10, 0)
    put16(ip + 10, ~ones_sum(ip, 4 * (bytes_at(ip)[0] & 0xF)))


@helper
def read_offload(header: int, length: int) -> Offload:
    """From the header before a frame of this length."""
    transport_at = _swap(get16(header + 6))
    checksum_at = transport_at + _swap(get16(header + 8))
    if not bytes_at(header)[0] & _NEEDS_CHECKSUM or checksum_at + 2 > length:
        return Offload(0, 0, 0, False)
    kind = bytes_at(header)[1] & ~_GSO_ECN
    segment_bytes = _swap(get16(header + 4)) if kind else 0
    return Offload(transport_at, checksum_at, segment_bytes, kind == _GSO_UDP)


@helper
def finish_checksum(frame: int, length: int, offload: Offload) -> None:
    """The checksum's field holds the sum of the pseudo-header."""
    total = ones_sum(frame + offload.transport_at, length - offload.transport_at)
    put16(frame + offload.checksum_at, ~total if total != 0xFFFF else total)  # UDP's 0 means none


@helper
def headers_bytes(frame: int, offload: Offload) -> int:
    """How much of a frame's start each of its segments repeats."""
    if offload.is_udp:
        return offload.transport_at + 8
    return offload.transport_at + 4 * (bytes_at(frame)[offload.transport_at + 12] >> 4)


@helper
def cut_segment(frame: int, length: int, offload: Offload, number: int, into: int) -> int:
    """Write one of a frame's segments to an address, all but its checksum. Returns its length."""
    headers = headers_bytes(frame, offload)
    before = number * offload.segment_bytes
    payload = min(offload.segment_bytes, length - headers - before)
    memcpy(into, frame, headers)
    memcpy(into + headers, frame + headers + before, payload)

    ip = into + ETHERNET_BYTES
    transport = into + offload.transport_at
    end = into + headers + payload
    while get16(ip - 2) in _VLAN_TYPES and ip < transport:
        ip += 4
    if get16(ip - 2) == ETHERTYPE_IPV4:
        put16(ip + 2, end - ip)
        put16(ip + 4, get16(ip + 4) + number)  # its identification
        set_ipv4_checksum(ip)
        addresses = ones_sum(ip + 12, 8)
    else:
        put16(ip + 4, end - ip - 40)
        addresses = ones_sum(ip + 8, 32)

    if offload.is_udp:
        put16(transport + 4, end - transport)
    else:
        sequence = (get16(transport + 4) << 16 | get16(transport + 6)) + before
        put16(transport + 4, sequence >> 16)
        put16(transport + 6, sequence)
        if number > 0:
            bytes_at(transport)[13] &= ~_CWR
        if headers + before + payload < length:
            bytes_at(transport)[13] &= ~_FIN_AND_PSH
    protocol = _UDP if offload.is_udp else _TCP
    put16(into + offload.checksum_at, _fold(addresses + protocol + end - transport))
    return headers + payload
