"""scapy layers for the QROUTE header and its port stack. Importing this module binds them."""

from typing import ClassVar

from scapy.fields import BitField, IntField, ShortField, XShortField
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.packet import Packet, bind_layers

from qroute.p4src.qroute import ETHERTYPE_QROUTE, PORT_BITS


class QRoute(Packet):
    """The paper's 20 bytes, then 8 of ours. Times are in µs, and loss is -ln(1 - p) × 1e9."""

    name = "QROUTE"
    fields_desc: ClassVar = [
        XShortField("proto_id", 0x0800),
        IntField("egress_router", 0),
        ShortField("policy", 0),
        IntField("elapsed_delay", 0),
        IntField("elapsed_jitter", 0),
        IntField("elapsed_loss", 0),
        ShortField("version", 1),
        ShortField("hop_limit", 64),
        ShortField("repair_rank", 0xFFFF),
        BitField("has_stack", 0, 1),
        BitField("on_tree", 0, 1),
        BitField("squeezed", 0, 1),  # `low_bandwidth` in the P4 program
        BitField("priority", 0, 3),
        BitField("reserved", 0, 10),
    ]


class PortStack(Packet):
    """Up to seven ports of nine bits, the next one lowest, and the key of any that follow."""

    name = "QROUTE port stack"
    fields_desc: ClassVar = [
        BitField("reserved", 0, 1),
        BitField("ports", 0, 63),
        IntField("segment", 0),
    ]

    def port_list(self) -> list[int]:
        """The ports, the next one first."""
        shifts = range(0, self.ports.bit_length(), PORT_BITS)
        return [self.ports >> shift & (2**PORT_BITS - 1) for shift in shifts]


bind_layers(Ether, QRoute, type=ETHERTYPE_QROUTE)
bind_layers(QRoute, PortStack, has_stack=1)
bind_layers(QRoute, IP, has_stack=0)
bind_layers(PortStack, IP)
