"""scapy layers for the QROUTE header and its port stack, made from the compiled program.

Importing this module binds those of the shipped program. `Layers` makes those of a variant.
"""

import os
from typing import Any

from scapy.fields import BitField, Field, IntField, ShortField, XShortField
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.packet import Packet, bind_layers, bind_top_down
from scapy.plist import PacketList
from scapy.utils import rdpcap

from qroute.model import arguments
from qroute.p4src.headers import Header, HeaderField, Headers
from qroute.p4src.qroute import ETHERTYPE_QROUTE, NEVER_REPAIRED, PORT_BITS, shipped
from qroute.p4src.variant import SHIPPED, find_sources, load_variant

_DEFAULTS = {"proto_id": 0x0800, "version": 1, "hop_limit": 64, "repair_rank": NEVER_REPAIRED}
_WHOLE_BYTES = {16: ShortField, 32: IntField}


class _SignedBitField(BitField):
    def m2i(self, packet: Packet, value: int) -> int:
        is_negative = value >> (self.size - 1)
        return int(value - (is_negative << self.size))


def _scapy_field(header: Header, field: HeaderField) -> Field:
    name, default = header.shown_name(field), _DEFAULTS.get(field.name, 0)
    if hasattr(Packet, name):  # scapy's own, such as `time`
        name += "_"
    if field.is_signed:
        return _SignedBitField(name, default, field.bits)
    if field.start % 8 or field.bits not in _WHOLE_BYTES:
        return BitField(name, default, field.bits)
    return (XShortField if name == "proto_id" else _WHOLE_BYTES[field.bits])(name, default)


def _scapy_fields(header: Header) -> list[Field]:
    return [_scapy_field(header, field) for field in header.fields]


class QRoute(Packet):
    """The paper's fields, then ours. Times are in µs, and loss is -ln(1 - p) × 1e9."""

    name = "QROUTE"
    fields_desc = _scapy_fields(shipped().headers.qroute)
    match_subclass = True  # so that `packet[QRoute]` finds a variant's too

    @property
    def detour_class(self) -> int:
        """What the field `reserved` holds: the class of the flow's detours, or 0."""
        return int(self.reserved)


class PortStack(Packet):
    """Up to seven ports of nine bits, the next one lowest, and the key of any that follow."""

    name = "QROUTE port stack"
    fields_desc = _scapy_fields(shipped().headers.stack)
    match_subclass = True

    def port_list(self) -> list[int]:
        """The ports, the next one first."""
        shifts = range(0, self.ports.bit_length(), PORT_BITS)
        return [self.ports >> shift & (2**PORT_BITS - 1) for shift in shifts]


def _stack_up(ether: type[Packet], header: type[Packet], stack: type[Packet]) -> None:
    bind_layers(ether, header, type=ETHERTYPE_QROUTE)
    bind_layers(header, stack, has_stack=1)
    bind_layers(header, IP, has_stack=0)
    bind_layers(stack, IP)


_stack_up(Ether, QRoute, PortStack)


class Layers:
    """A variant's own `Ether`, `QRoute` and `PortStack`, which are subclasses of the usual ones.

    `layers.Ether(frame)` dissects a frame with the variant's header. scapy's own `Ether` stays as
    it is, so several variants can be read side by side.
    """

    def __init__(self, headers: Headers) -> None:
        def subclass(base: type[Packet], **members: Any) -> Any:
            return type(base.__name__, (base,), {"payload_guess": [], **members})

        self.Ether = subclass(Ether, name="Ethernet", match_subclass=True)
        self.QRoute = subclass(QRoute, name="QROUTE", fields_desc=_scapy_fields(headers.qroute))
        self.PortStack = subclass(
            PortStack, name="QROUTE port stack", fields_desc=_scapy_fields(headers.stack)
        )
        self.Ether.dispatch_hook = classmethod(lambda cls, *given, **fields: cls)
        _stack_up(self.Ether, self.QRoute, self.PortStack)
        bind_top_down(Ether, self.QRoute, type=ETHERTYPE_QROUTE)

    def rdpcap(self, path: str | os.PathLike[str]) -> PacketList:
        """As scapy's `rdpcap`, for a capture of this variant's links."""
        packets = []
        for captured in rdpcap(os.fspath(path)):
            packets.append(self.Ether(captured.original))
            packets[-1].time, packets[-1].wirelen = captured.time, captured.wirelen
        return PacketList(packets, os.path.basename(path))


def scapy_layers(program: str | os.PathLike[str] = SHIPPED) -> Layers:
    """The layers of the variant of QROUTE in a folder. Raises `InputError` if there is none.

    For example, `scapy_layers("mine").rdpcap("0-a-b.pcap")[0][QRoute].queue_us`.
    """
    name = program if isinstance(program, str) else arguments.path("program", program)
    return Layers(load_variant(find_sources(name)).headers)
