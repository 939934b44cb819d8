"""Where the fields of QROUTE's headers lie, as p4c's JSON has them.

This is the one description of the header. Admission, the links, the overlay's MTU, the scapy
layers and the Wireshark dissector all take their sizes and offsets from it.
"""

from typing import Any, NamedTuple

from qroute.support.errors import InputError

ETHERNET_BYTES = 14
SPARE = "reserved"  # the name of bits that nothing reads; but in `qroute`, of the detour class


class HeaderField(NamedTuple):
    """One field. `start` is in bits, from the start of its header."""

    name: str
    start: int
    bits: int
    is_signed: bool = False

    @property
    def last_byte(self) -> int:
        """The byte of its header that has its lowest bit."""
        return (self.start + self.bits - 1) // 8

    @property
    def shift(self) -> int:
        """How many bits of its last byte follow it."""
        return -(self.start + self.bits) % 8


class Header(NamedTuple):
    """A header, with its fields in the order of the wire."""

    name: str
    fields: tuple[HeaderField, ...]
    size_bytes: int

    def field(self, name: str) -> HeaderField:
        """Raises `KeyError` if it has none of this name."""
        return {field.name: field for field in self.fields}[name]

    def widths(self) -> dict[str, int]:
        """Each field's bits, by its name."""
        return {field.name: field.bits for field in self.fields}

    def shown_name(self, field: HeaderField) -> str:
        """A field's name in scapy and Wireshark, where `low_bandwidth` is `squeezed`."""
        is_renamed = field.name == "low_bandwidth" and "squeezed" not in self.widths()
        return "squeezed" if is_renamed else field.name


class Headers(NamedTuple):
    """What lies between Ethernet and IPv4: always `qroute`, and `stack` on a path of its own."""

    qroute: Header
    stack: Header

    @classmethod
    def of(cls, compiled: dict[str, Any]) -> "Headers":
        """From p4c's JSON, of which only `headers` and `header_types` are read."""
        return cls(*(read_header(compiled, name) for name in cls._fields))

    def overhead_bytes(self, with_stack: bool = True) -> int:
        """What a frame on a link has before its IP packet, Ethernet included."""
        return ETHERNET_BYTES + self.qroute.size_bytes + self.stack.size_bytes * with_stack


def read_header(compiled: dict[str, Any], name: str) -> Header:
    """The header `hdr.<name>`. Raises `InputError` if there is none, or its size can vary."""
    type_of = {header["name"]: header["header_type"] for header in compiled["headers"]}
    if name not in type_of:
        raise InputError(f"the header {name} is missing")
    fields_of = {kind["name"]: kind["fields"] for kind in compiled["header_types"]}
    fields, start = [], 0
    for field, bits, *is_signed in fields_of[type_of[name]]:
        if not isinstance(bits, int):
            raise InputError(f"header {name}: the field {field} must have a fixed width")
        fields.append(HeaderField(field, start, bits, any(is_signed)))
        start += bits
    if start % 8:
        raise InputError(f"header {name}: its {start} bits are no whole number of bytes")
    return Header(name, tuple(fields), start // 8)
