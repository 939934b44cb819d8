"""Finds the IP packet in a captured frame, under any VLAN tags, MPLS labels and PPPoE."""

from typing import NamedTuple

from qroute.support.errors import InputError

_IPV4, _IPV6, _MPLS, _PPPOE = 0x0800, 0x86DD, 0x8847, 0x8864
_MPLS_TYPES = (_MPLS, 0x8848)
_VLAN_TYPES = (0x8100, 0x88A8, 0x9100)
_ETHERTYPE_OF_PPP = {0x0021: _IPV4, 0x0057: _IPV6, 0x0281: _MPLS}
_ETHERTYPE_AT, _ETHERNET_BYTES = 12, 14
_TAG_BYTES = _LABEL_BYTES = _CONTROL_WORD_BYTES = 4
_BOTTOM_OF_STACK = 0x100  # of a label
_PPPOE_BYTES, _PPP_BYTES = 6, 2
_IPV4_BYTES, _IPV6_BYTES = 20, 40
_SHORTEST_PAYLOAD, _FCS_BYTES = 46, 4  # Ethernet pads a shorter one
_LONGEST_IP = 1 << 19  # that offloading makes
# By link type: where a frame has its EtherType, if it has one, and where its payload starts.
_LINK_TYPES = {
    1: (_ETHERTYPE_AT, _ETHERNET_BYTES),
    104: (2, 4),  # Cisco HDLC
    113: (14, 16),  # Linux's `any` device
    276: (0, 20),
    0: (None, 4),  # loopback
    108: (None, 4),
    101: (None, 0),  # raw IP
    228: (None, 0),
    229: (None, 0),
}


class Frame(NamedTuple):
    """One record of a capture."""

    time_ns: int
    link_type: int
    data: bytes  # as far as it was captured
    length: int  # on the wire

    def number(self, at: int, size: int) -> int:
        """A field in network byte order, or -1 if it was not captured."""
        return int.from_bytes(self.data[at : at + size]) if at + size <= len(self.data) else -1


class IpPacket(NamedTuple):
    """What a replay takes from a frame."""

    size: int  # with the IP header
    sender: bytes


def ip_packet(frame: Frame) -> IpPacket | None:
    """None if the frame has none. Raises `InputError` for an unknown link type."""
    ether_type, at = payload(frame)
    if ether_type not in (_IPV4, _IPV6) or (size := _stated_size(frame, at)) < 0:
        return None
    if not size:  # the interface was to cut it up
        size = min(frame.length - at, _LONGEST_IP)
    sender_at, sender_bytes = (12, 4) if _version(frame, at) == 4 else (8, 16)
    return IpPacket(size, frame.data[at + sender_at : at + sender_at + sender_bytes])


def payload(frame: Frame) -> tuple[int, int]:
    """The EtherType of what lies under all tags and labels, or -1; and where that starts."""
    if frame.link_type not in _LINK_TYPES:
        raise InputError(
            f"its link type is {frame.link_type}; it must be Ethernet, raw IP, Cisco HDLC, "
            "loopback, or that of Linux's `any` device"
        )
    type_at, at = _LINK_TYPES[frame.link_type]
    ether_type = _type_by_version(frame, at) if type_at is None else frame.number(type_at, 2)
    while True:
        if ether_type in _VLAN_TYPES:
            at += _TAG_BYTES
            ether_type = frame.number(at - 2, 2)
        elif ether_type == _PPPOE:
            ether_type = _ETHERTYPE_OF_PPP.get(frame.number(at + _PPPOE_BYTES, _PPP_BYTES), -1)
            at += _PPPOE_BYTES + _PPP_BYTES
        elif ether_type in _MPLS_TYPES:
            ether_type, at = _under_labels(frame, at)
        else:
            return ether_type, at


def _under_labels(frame: Frame, at: int) -> tuple[int, int]:
    """MPLS does not say what it carries: IP, or a pseudowire's Ethernet frame (RFC 4448).

    A MAC address may start as an IP header does, so the header's length must fit the frame too.
    """
    while not frame.number(at, _LABEL_BYTES) & _BOTTOM_OF_STACK:
        at += _LABEL_BYTES
    at += _LABEL_BYTES
    size, room = _stated_size(frame, at), frame.length - at
    if _IPV4_BYTES <= size <= room <= max(size, _SHORTEST_PAYLOAD) + _FCS_BYTES:
        return _type_by_version(frame, at), at
    has_control_word = _version(frame, at) == 0
    for start in (at + _CONTROL_WORD_BYTES, at) if has_control_word else (at,):
        ether_type = frame.number(start + _ETHERTYPE_AT, 2)
        if ether_type in (_IPV4, _IPV6, _PPPOE, *_VLAN_TYPES, *_MPLS_TYPES):
            return ether_type, start + _ETHERNET_BYTES
    return _type_by_version(frame, at) if 0 <= size <= room else -1, at  # it may have a trailer


def _version(frame: Frame, at: int) -> int:
    return frame.number(at, 1) >> 4


def _type_by_version(frame: Frame, at: int) -> int:
    return {4: _IPV4, 6: _IPV6}.get(_version(frame, at), -1)


def _stated_size(frame: Frame, at: int) -> int:
    """By the IP header at this place. 0 if that leaves it open, and -1 if there is none."""
    version = _version(frame, at)
    if version == 4:
        return frame.number(at + 2, 2)
    if version == 6:
        payload_bytes = frame.number(at + 4, 2)
        return payload_bytes + _IPV6_BYTES if payload_bytes > 0 else payload_bytes
    return -1
