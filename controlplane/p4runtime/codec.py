"""Table entries as P4Runtime messages, and back."""

from collections.abc import Sequence
from typing import Any

import grpc

from qroute.controlplane.p4runtime.protos import p4r, rpc_status
from qroute.p4src.schema import SWITCH, Field, Table

GRPC_OPTIONS = [
    ("grpc.max_receive_message_length", 1 << 28),
    ("grpc.max_metadata_size", 1 << 22),  # a failed batch reports each of its updates there
    ("grpc.enable_http_proxy", 0),
]
_DETAILS = "grpc-status-details-bin"


class EntryError(ValueError):
    """An entry that P4Runtime forbids."""

    def __init__(self, cause: str, code: Any = grpc.StatusCode.INVALID_ARGUMENT) -> None:
        super().__init__(cause)
        self.code = code


def to_bytes(value: int, bits: int = 0) -> bytes:
    """A number in its shortest form, or in as many bytes as `bits` need."""
    return value.to_bytes(((bits or value.bit_length() or 1) + 7) // 8)


def encode(table: Table, row: Sequence[int], entry: Any, *, pad_ranges: bool = True) -> None:
    """Fill in a TableEntry. A key that matches anything is left out, as the specification asks.

    BMv2 mistakes a range such as [0, 255] in its shortest form for a full one, hence the padding.
    """
    entry.table_id, entry.priority = table.id, row[table.priority]
    for key in table.keys:
        value, second = row[key.column], row[key.column + 1]
        if key.kind == "EXACT":
            entry.match.add(field_id=key.id).exact.value = to_bytes(value)
        elif key.kind == "RANGE":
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
    action, message = table.actions[row[table.action]], entry.action.action
    message.action_id = action.id
    for parameter in action.parameters:
        message.params.add(param_id=parameter.id, value=to_bytes(row[parameter.column]))


def decode(table: Table, entry: Any, switch: int, *, with_action: bool = True) -> list[int]:
    """The row for a TableEntry, which is checked as a server must check it."""
    row = [0] * len(table.columns)
    row[SWITCH], row[table.priority] = switch, entry.priority
    if entry.priority < 0 or (entry.priority > 0) != table.has_priority:
        raise EntryError(f"{table.name}: the priority must {'not ' * table.has_priority}be 0")
    matches = {match.field_id: match for match in entry.match}
    used = 0
    for key in table.keys:
        if key.id in matches:
            used += 1
            values = _decode_key(table, key, matches[key.id])
            row[key.column : key.column + len(values)] = values
        elif key.kind == "EXACT":
            raise EntryError(f"{table.name}: {key.name}: an exact key cannot be left out")
        elif key.kind == "RANGE":
            row[key.column + 1] = key.top
    if used != len(entry.match):
        raise EntryError(f"{table.name}: a key is unknown or repeated")
    if with_action:
        given = entry.action.action
        index = next((i for i, a in enumerate(table.actions) if a.id == given.action_id), None)
        if index is None:
            raise EntryError(f"{table.name}: unknown action {given.action_id}")
        row[table.action], action = index, table.actions[index]
        if sorted(p.param_id for p in given.params) != [p.id for p in action.parameters]:
            raise EntryError(f"{table.name}: {action.name}: wrong parameters")
        for parameter in given.params:
            field = action.parameters[parameter.param_id - 1]
            row[field.column] = _number(table, field, parameter.value)
    return row


def _decode_key(table: Table, key: Field, match: Any) -> tuple[int, ...]:
    if not match.HasField(key.kind.lower()):
        raise EntryError(f"{table.name}: {key.name}: the match must be {key.kind.lower()}")
    if key.kind == "EXACT":
        return (_number(table, key, match.exact.value),)
    if key.kind == "OPTIONAL":
        return _number(table, key, match.optional.value), key.top
    if key.kind == "RANGE":
        value, second = _number(table, key, match.range.low), _number(table, key, match.range.high)
        proper = value <= second and (value, second) != (0, key.top)
    elif key.kind == "LPM":
        value, second = _number(table, key, match.lpm.value), match.lpm.prefix_len
        proper = 0 < second <= key.bits and not value & (key.top >> second)
    else:
        value = _number(table, key, match.ternary.value)
        second = _number(table, key, match.ternary.mask)
        proper = second != 0 and not value & ~second
    if not proper:
        raise EntryError(f"{table.name}: {key.name}: the match is malformed, or matches anything")
    return value, second


def _number(table: Table, field: Field, data: bytes) -> int:
    value = int.from_bytes(data)
    if not data or value >> field.bits:
        cause = f"{table.name}: {field.name}: the value does not fit {field.bits} bits"
        raise EntryError(cause, grpc.StatusCode.OUT_OF_RANGE)
    return value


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
