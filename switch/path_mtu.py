"""Tells a host that its packet is too big for the tunnels, so that its TCP sends smaller ones."""

from qroute.support.jit import helper
from qroute.support.native import bytes_at, memcpy, memmove, scratch
from qroute.switch.checksums import get16, ones_sum, put16
from qroute.switch.ip_headers import ETHERNET_BYTES, ETHERTYPE_AT, ETHERTYPE_IPV4, set_ipv4_checksum

_DONT_FRAGMENT = 0x4000
_IP_BYTES, _ICMP_BYTES = 20, 8
_QUOTED_BYTES = 68  # the longest IP header, and eight bytes more
_ICMP, _FRAGMENTATION_NEEDED, _TTL = 1, 0x0304, 64


@helper
def is_too_big(frame: int, length: int, mtu: int) -> bool:
    """Whether a frame has an IPv4 packet over `mtu` that must not be fragmented. 0 is no limit."""
    return (
        0 < mtu < length - ETHERNET_BYTES
        and get16(frame + ETHERTYPE_AT) == ETHERTYPE_IPV4
        and get16(frame + ETHERNET_BYTES + 6) & _DONT_FRAGMENT != 0
    )


@helper
def _exchange(first: int, length: int) -> None:
    """Swap the bytes at an address with as many after them."""
    kept = scratch(1)
    memcpy(kept, first, length)
    memcpy(first, first + length, length)
    memcpy(first + length, kept, length)


@helper
def turn_into_refusal(frame: int, mtu: int) -> int:
    """Rewrite a frame as RFC 1191's "fragmentation needed", and return its length.

    The switch has no address, so this comes from the packet's destination.
    """
    ip = frame + ETHERNET_BYTES
    icmp = ip + _IP_BYTES
    memmove(icmp + _ICMP_BYTES, ip, _QUOTED_BYTES)
    _exchange(frame, 6)
    _exchange(ip + 12, 4)
    put16(ip, 0x4500)
    put16(ip + 2, _IP_BYTES + _ICMP_BYTES + _QUOTED_BYTES)
    put16(ip + 6, 0)
    bytes_at(ip)[8] = _TTL
    bytes_at(ip)[9] = _ICMP
    set_ipv4_checksum(ip)
    put16(icmp, _FRAGMENTATION_NEEDED)
    put16(icmp + 2, 0)
    put16(icmp + 4, 0)
    put16(icmp + 6, mtu)
    put16(icmp + 2, ~ones_sum(icmp, _ICMP_BYTES + _QUOTED_BYTES))
    return ETHERNET_BYTES + _IP_BYTES + _ICMP_BYTES + _QUOTED_BYTES
