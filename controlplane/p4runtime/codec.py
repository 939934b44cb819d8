"""Table entries as P4Runtime messages, and back."""

from collections.abc import Sequence
from typing import Any

import grpc

from qroute.controlplane.p4runtime.protos import p4r, rpc_status
from qroute.p4src.schema import SWITCH, Action, Field, Table

GRPC_OPTIONS = [
    ("grpc.max_receive_message_length", 1 << 28),
    ("grpc.max_metadata_size", 1 << 22),  # a failed batch reports each of its updates there
    ("grpc.enable_http_proxy", 0),
]
# Within one machine there is no bandwidth to estimate, and gRPC's pings for that cost a quarter of
# each small request.
LOCAL_OPTIONS = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1 << 22)]
_DETAILS = "grpc-status-details-bin"


class EntryError(ValueError):
    """An entry that P4Runtime forbids."""

    def __init__(self, cause: str, code: Any = grpc.StatusCode.INVALID_ARGUMENT) -> None:
        super().__init__(cause)
        self.code = code


def to_bytes(value: int, bits: int = 0) -> bytes:
    """A number in its shortest form, or in as many bytes as `bits` need."""
    return value.to_bytes(((bits or value.bit_length() or 1) + 7) // 8)


def from_bytes(data: bytes, bits: int, owner: str, name: str) -> int:
    """The number in a byte string. `owner` and `name` say whose it is, if it does not fit."""
    value = int.from_bytes(data)
    if not data or value >> bits:
        fault = f"does not fit {bits} bits" if data else "has no bytes; 0 takes one"
        raise EntryError(f"{owner}: {name}: the value {fault}", grpc.StatusCode.OUT_OF_RANGE)
    return value


def encode(table: Table, row: Sequence[int], entry: Any, *, pad_ranges: bool = True) -> None:
    """Fill in a TableEntry with a row's key and action."""
    encode_key(table, row, entry, pad_ranges=pad_ranges)
    encode_action(table, row, entry.action.action)


def encode_key(table: Table, row: Sequence[int], entry: Any, *, pad_ranges: bool = True) -> None:
    """A key that matches anything is left out, as the specification asks.

    BMv2 mistakes a range such as [0, 255] in its shortest form for a full one, hence the padding.
    """
    entry.table_id, entry.priority = table.id, row[table.priority]
    for key in table.keys:
        value = key.read(row)
        if key.second is None:
            entry.match.add(field_id=key.id).exact.value = to_bytes(value)
            continue
        second = key.second.read(row)
        if key.kind == "RANGE":
            if value or second != key.top:
                bounds, bits = entry.match.add(field_id=key.id).range, key.bits * pad_ranges
                bounds.low, bounds.high = to_bytes(value, bits), to_bytes(second, bits)
        elif second:
            match = entry.match.add(field_id=key.id)
            if key.kind == "LPM":
                match.lpm.value, match.lpm.prefix_len = to_bytes(value), second
            elif key.kind == "TERNARY":
                match.ternary.value, match.ternary.mask = to_bytes(value), to_bytes(second)
            else:
                match.optional.value = to_bytes(value)


def encode_action(table: Table, row: Sequence[int], message: Any) -> None:
    """Fill in an Action with a row's action and parameters."""
    action = table.actions[row[table.action]]
    message.action_id, add = action.id, message.params.add
    for parameter in action.parameters:
        given = add()
        given.param_id, given.value = parameter.id, to_bytes(parameter.read(row))


def decode(table: Table, entry: Any, switch: int) -> list[int]:
    """The row for a TableEntry, which is checked as a server must check it."""
    row = decode_key(table, entry, switch)
    decode_action(table, entry.action.action, row)
    return row


def decode_key(table: Table, entry: Any, switch: int) -> list[int]:
    """A row with only the entry's key and priority. Raises `EntryError`."""
    row, priority = [0] * len(table.columns), entry.priority
    row[SWITCH], row[table.priority] = switch, priority
    if priority < 0 or (priority > 0) != table.has_priority:
        rule = "above 0" if table.has_priority else "0"
        raise EntryError(f"{table.name}: the priority must be {rule}")
    matches = {match.field_id: match for match in entry.match}
    used = 0
    for key in table.keys:
        if key.id in matches:
            used += 1
            value, second = _decode_match(table.name, key, matches[key.id])
            key.write(row, value)
            if key.second:
                key.second.write(row, second)
        elif key.second is None:
            raise EntryError(f"{table.name}: {key.name}: an exact key cannot be left out")
        elif key.kind == "RANGE":
            key.second.write(row, key.top)
    if used != len(entry.match):
        raise EntryError(f"{table.name}: a key is unknown or repeated")
    return row


def decode_action(table: Table, message: Any, row: list[int]) -> Action:
    """Put an Action message into a row that has none yet. Raises `EntryError`."""
    index = table.action_index_by_id.get(message.action_id)
    if index is None:
        cause = f"unknown action {message.action_id}" if message.action_id else "it needs an action"
        raise EntryError(f"{table.name}: {cause}")
    row[table.action], action = index, table.actions[index]
    given = {parameter.param_id: parameter.value for parameter in message.params}
    for field in action.parameters:
        if field.id not in given:
            raise EntryError(f"{table.name}: {action.name}: the parameter {field.name} is missing")
        field.write(row, from_bytes(given[field.id], field.bits, table.name, field.name))
    if len(message.params) != len(action.parameters):
        raise EntryError(f"{table.name}: {action.name}: a parameter is unknown or repeated")
    return action


def _decode_match(table: str, key: Field, match: Any) -> tuple[int, int]:
    """The value, and the prefix length, mask or upper bound."""
    kind, bits, name = key.kind, key.bits, key.name
    if match.WhichOneof("field_match_type") != kind.lower():
        raise EntryError(f"{table}: {name}: the match must be {kind.lower()}")
    if kind == "EXACT":
        return from_bytes(match.exact.value, bits, table, name), 0
    if kind == "OPTIONAL":
        return from_bytes(match.optional.value, bits, table, name), key.top
    if kind == "RANGE":
        value = from_bytes(match.range.low, bits, table, name)
        second = from_bytes(match.range.high, bits, table, name)
        proper = value <= second and (value, second) != (0, key.top)
    elif kind == "LPM":
        value, second = from_bytes(match.lpm.value, bits, table, name), match.lpm.prefix_len
        proper = 0 < second <= bits and not value & (key.top >> second)
        if proper and bits % 8 and value % (1 << bits + -bits % 8 - second):
            raise EntryError(
                f"{table}: {name}: as on BMv2, a prefix counts from a whole byte's top"
            )
    elif kind == "TERNARY":
        value = from_bytes(match.ternary.value, bits, table, name)
        second = from_bytes(match.ternary.mask, bits, table, name)
        proper = second != 0 and not value & ~second
    else:
        raise EntryError(f"{table}: {name}: unknown match kind", grpc.StatusCode.UNIMPLEMENTED)
    if not proper:
        raise EntryError(f"{table}: {name}: the match is malformed, or matches anything")
    return value, second


def error_details(errors: Sequence[Any]) -> tuple[tuple[str, bytes], ...]:
    """The trailing metadata that reports each update of a batch."""
    status = rpc_status.Status(code=grpc.StatusCode.UNKNOWN.value[0], message="some updates failed")
    for error in errors:
        status.details.add().Pack(error)
    return ((_DETAILS, status.SerializeToString()),)


def update_errors(failure: Any) -> list[Any]:
    """The outcome of each update of a failed batch; none if it failed as a whole."""
    details = (failure.trailing_metadata() or {}).get(_DETAILS)
    status = rpc_status.Status.FromString(details or b"")
    return [p4r.Error.FromString(detail.value) for detail in status.details]
