"""Finds and rewrites the IP headers of a frame. Every place is an address."""

from qroute.support.jit import helper, int64
from qroute.support.native import bytes_at
from qroute.switch.checksums import get16, ones_sum, put16

ETHERNET_BYTES, ETHERTYPE_AT, ETHERTYPE_IPV4 = 14, 12, 0x0800
# IP's numbers for what it carries.
TCP, UDP, GRE = 6, 17, 47
_TUNNELS = (4, 41, GRE, 137, 143)  # besides UDP's: IPv4, IPv6, GRE, MPLS and Ethernet
_IPV6_EXTENSIONS = (0, 43, 60)  # hop-by-hop options, routing, and destination options
_NO_PROTOCOL = -1

_VLAN_TYPES, _VLAN_TAG_BYTES = (0x8100, 0x88A8), 4
_TYPES_BEFORE_IP = (ETHERTYPE_IPV4, 0x86DD, 0x8847, 0x8848, 0x894F)  # IPv6; MPLS, twice; NSH
_IPV4_BYTES, _IPV4_LENGTH_AT, _IPV4_ID_AT, _IPV4_PROTOCOL_AT, _IPV4_CHECKSUM_AT = 20, 2, 4, 9, 10
_IPV6_BYTES, _IPV6_LENGTH_AT, _IPV6_NEXT_HEADER_AT = 40, 4, 6
_EXTENSION_UNIT_BYTES = 8


@helper
def _version(ip: int) -> int:
    return int64(bytes_at(ip)[0]) >> 4


@helper
def _ipv4_header_bytes(ip: int) -> int:
    return 4 * (int64(bytes_at(ip)[0]) & 0xF)


@helper
def set_ipv4_checksum(ip: int) -> None:
    """Of the header at an address."""
    put16(ip + _IPV4_CHECKSUM_AT, 0)
    put16(ip + _IPV4_CHECKSUM_AT, ~ones_sum(ip, _ipv4_header_bytes(ip)))


@helper
def payload_of(ip: int, limit: int, end: int) -> tuple[int, int]:
    """The protocol that an IP packet carries, and where that begins, past any options.

    The protocol is negative unless there is a sound header, which ends by `limit` and says that
    its packet ends at `end`.
    """
    if ip + _IPV4_BYTES <= limit and _version(ip) == 4:
        size = _ipv4_header_bytes(ip)
        fits = _IPV4_BYTES <= size <= limit - ip and get16(ip + _IPV4_LENGTH_AT) == end - ip
        if fits and ones_sum(ip, size) == 0xFFFF:
            return int64(bytes_at(ip)[_IPV4_PROTOCOL_AT]), ip + size
    payload = ip + _IPV6_BYTES
    if payload <= limit and _version(ip) == 6 and get16(ip + _IPV6_LENGTH_AT) == end - payload:
        protocol = int64(bytes_at(ip)[_IPV6_NEXT_HEADER_AT])
        while protocol in _IPV6_EXTENSIONS and payload < limit:
            protocol = int64(bytes_at(payload)[0])
            payload += _EXTENSION_UNIT_BYTES * (int64(bytes_at(payload)[1]) + 1)
        if payload <= limit:
            return protocol, payload
    return _NO_PROTOCOL, 0


@helper
def find_ip_header(start: int, limit: int, end: int) -> int:
    """The first sound header from `start` on that carries TCP, UDP or a tunnel; or 0.

    It is known by its length, which must reach to `end`, and in IPv4 by its checksum. So whatever
    lies before it need not be understood: VXLAN may use any UDP port, and Geneve has options.
    """
    for ip in range(start, limit, 2):
        protocol, _ = payload_of(ip, limit, end)
        if protocol in (TCP, UDP) or protocol in _TUNNELS:
            return ip
    return 0


@helper
def find_outer_ip_header(frame: int, limit: int, end: int) -> int:
    """As `find_ip_header`, after a frame's Ethernet header and VLAN tags."""
    ethertype = frame + ETHERTYPE_AT
    while ethertype < limit and get16(ethertype) in _VLAN_TYPES:
        ethertype += _VLAN_TAG_BYTES
    if ethertype < limit and get16(ethertype) in _TYPES_BEFORE_IP:
        return find_ip_header(ethertype + 2, limit, end)
    return 0


@helper
def fit_to_segment(ip: int, end: int, number: int) -> None:
    """Make a copy of a packet's header that of its segment with this number and this end."""
    if _version(ip) == 6:
        put16(ip + _IPV6_LENGTH_AT, end - ip - _IPV6_BYTES)
        return
    put16(ip + _IPV4_LENGTH_AT, end - ip)
    put16(ip + _IPV4_ID_AT, get16(ip + _IPV4_ID_AT) + number)
    set_ipv4_checksum(ip)
