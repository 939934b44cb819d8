"""What a controller hears from the network, by the names in the P4 program."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.values import read_match


@dataclass(frozen=True)
class PacketIn:
    """A frame that a router sent to its CPU port.

    `metadata` has the fields of the header with `@controller_header("packet_in")`, and `frame` is
    what follows that header.
    """

    router: str
    frame: bytes
    metadata: dict[str, int]


@dataclass(frozen=True)
class Digest:
    """What a router's program reported with `digest`. `name` is that of its struct."""

    router: str
    name: str
    fields: dict[str, Any]  # a number for each, or a dict for a struct within


@dataclass(frozen=True)
class IdleTimeout:
    """No packet has matched an entry for its `idle_timeout`. It stays until it is deleted."""

    router: str
    table: str
    match: dict[str, int | tuple[int, int]]
    priority: int


@dataclass(frozen=True)
class Carrier:
    """A router's port has gained or lost its carrier. A link gives one of these for each end."""

    router: str
    port: int
    up: bool
    neighbour: str


@dataclass(frozen=True)
class Restart:
    """A router has restarted, and has only the entries that the network started with."""

    router: str


Event = PacketIn | Digest | IdleTimeout | Carrier | Restart


def events_in(message: Any, router: str, names: Names) -> Iterator[Event]:
    """Those that a `StreamMessageResponse` from a router tells of."""
    if message.HasField("packet"):
        fields = {field.id: field.name for field in names.controller_header("packet_in")}
        given = (each for each in message.packet.metadata if each.metadata_id in fields)
        metadata = {fields[each.metadata_id]: int.from_bytes(each.value) for each in given}
        yield PacketIn(router, message.packet.payload, metadata)
    for data in message.digest.data:
        info = names.by_id[message.digest.digest_id]
        value = _value(data, info.type_spec, names.p4info.type_info)
        yield Digest(
            router, _short_name(info), value if isinstance(value, dict) else {"value": value}
        )
    for entry in message.idle_timeout_notification.table_entry:
        table = names.by_id[entry.table_id]
        keys = {key.id: key.name for key in table.match_fields}
        match = {keys[field.field_id]: read_match(field) for field in entry.match}
        yield IdleTimeout(router, _short_name(table), match, entry.priority)


def _short_name(info: Any) -> str:
    return str(info.preamble.alias or info.preamble.name)


def _value(data: Any, spec: Any, types: Any) -> Any:
    """A `P4Data` of the type `spec`, as plain Python."""
    match data.WhichOneof("data"):
        case "struct":
            members = zip(types.structs[spec.struct.name].members, data.struct.members, strict=True)
            return {member.name: _value(part, member.type_spec, types) for member, part in members}
        case "header":
            fields = zip(
                types.headers[spec.header.name].members, data.header.bitstrings, strict=False
            )
            return {field.name: _number(bits, field.type_spec) for field, bits in fields}
        case "tuple":
            parts = zip(data.tuple.members, spec.tuple.members, strict=True)
            return tuple(_value(part, its_spec, types) for part, its_spec in parts)
        case "bitstring" | "enum_value" as kind:
            return _number(getattr(data, kind), spec.bitstring)
        case kind:  # a bool, or the name of an error or of an enum's member
            return getattr(data, kind)


def _number(bits: bytes, spec: Any) -> int:
    number = int.from_bytes(bits)
    if not spec.HasField("int"):
        return number
    width = min(spec.int.bitwidth, 8 * len(bits))  # a switch may send fewer bytes, or spare bits
    number %= 1 << width
    return number - (1 << width) if number >> width - 1 else number
