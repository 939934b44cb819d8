"""Scapy packets as frames: filling in what a test left out, and comparing field by field."""

import contextlib
import dataclasses
import struct
from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import Any

from scapy.error import Scapy_Exception
from scapy.layers.inet import IP
from scapy.layers.l2 import Dot3, Ether
from scapy.packet import Packet, Raw

from qroute.model.addresses import mac_text
from qroute.model.hosts import Attachment, HostSetup
from qroute.support.errors import InputError, unknown

BROADCAST = 0xFFFFFFFFFFFF
ETHERNET_BYTES = 14
_REST = "trailing bytes"


def as_packet(given: Packet | bytes) -> Packet:
    """A copy that starts with its link layer. A bare IPv4 packet gets an Ethernet header."""
    if isinstance(given, bytes | bytearray):
        return Raw(bytes(given))
    if not isinstance(given, Packet):
        raise InputError(f"a packet is a scapy packet or bytes, not {type(given).__name__}")
    return Ether() / given if isinstance(given, IP) else given.copy()


def _unset(packet: Packet, kinds: tuple[type, ...], name: str) -> list[Packet]:
    """Scapy would fill these fields in from this machine's own network, and even ask it by ARP."""
    layers = packet.iterpayloads()
    return [layer for layer in layers if type(layer) in kinds and layer.fields.get(name) is None]


def as_sent(
    given: Packet | bytes, host: Attachment, setup: HostSetup, hosts: Iterable[Attachment]
) -> Packet:
    """With the addresses that `host` would fill in. It broadcasts if it knows no better."""
    packet, next_hop = as_packet(given), BROADCAST
    if IP in packet:
        with contextlib.suppress(ValueError):
            address = IPv4Address(packet[IP].dst)
            owner = next((other.mac for other in hosts if other.ip == address), BROADCAST)
            other = dataclasses.replace(host, ip=address, mac=owner)
            next_hop = setup.next_hop_mac(host, other)
    for layer in _unset(packet, (IP,), "src"):
        layer.src = str(host.ip)
    for name, mac in (("src", host.mac), ("dst", next_hop)):
        for layer in _unset(packet, (Ether, Dot3), name):
            layer.setfieldval(name, mac_text(mac))
    return packet


def dissect(frame: bytes) -> Packet:
    """As Ethernet, with the layers that scapy has been told of."""
    return Ether(frame) if len(frame) >= ETHERNET_BYTES else Raw(frame)


class Pattern:
    """What a frame should be. `ignore` names fields, as in `IP.ttl`, or whole layers."""

    def __init__(self, expected: Packet | bytes, ignore: str | Iterable[str] = ()) -> None:
        packet = as_packet(expected)
        if _unset(packet, (IP,), "src"):
            raise InputError("the expected packet has no IP source; copy what `send` returns")
        self._ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        for name in ("src", "dst"):
            for layer in _unset(packet, (Ether, Dot3), name):
                layer.setfieldval(name, mac_text(0))
                self._ignored.add(f"{type(layer).__name__}.{name}")
        self._frame = bytes(packet)
        if isinstance(packet, Raw):
            packet = dissect(self._frame)
        self.summary: str = packet.summary()
        self._layers = [type(layer) for layer in packet.iterpayloads()]
        self._check_names()
        self._fields = self._fields_of(self._frame)

    def _check_names(self) -> None:
        known = {layer.__name__ for layer in self._layers}
        known |= {f"{layer.__name__}.{f.name}" for layer in self._layers for f in layer.fields_desc}
        for name in self._ignored - known:
            raise unknown("field of the expected packet", str(name), sorted(known))

    def _fields_of(self, frame: bytes) -> dict[str, Any]:
        """Read by the expected packet's layers, so that these need not be bound to each other."""
        fields, seen, rest = {}, Counter[type](), frame
        for kind in self._layers:
            layer = kind()
            try:
                rest = layer.do_dissect(rest)
            except (struct.error, ValueError, LookupError, Scapy_Exception):
                break  # the frame ends within this layer
            seen[kind] += 1
            label = kind.__name__ + f" {seen[kind]}" * (self._layers.count(kind) > 1)
            for name, value in layer.fields.items():
                if not self._ignored & {kind.__name__, f"{kind.__name__}.{name}"}:
                    fields[f"{label}.{name}"] = value
        return fields | {_REST: rest}

    def differences(self, frame: bytes) -> list[str]:
        """A line for each field in which a frame is not as expected. None if it matches."""
        if frame == self._frame:
            return []
        wanted, found = self._fields, self._fields_of(frame)
        lines = [
            f"{name} is {_shown(found, name)}, not {_shown(wanted, name)}"
            for name in wanted | found
            if name not in wanted or name not in found or wanted[name] != found[name]
        ]
        if not lines and not self._ignored:  # in bits that no field of scapy's holds
            return [f"the frame is {frame.hex()}, not {self._frame.hex()}"]
        return lines


def _shown(fields: dict[str, Any], name: str) -> str:
    text = repr(fields[name]) if name in fields else "missing"
    return text if len(text) <= 80 else f"{text[:79]}…"
