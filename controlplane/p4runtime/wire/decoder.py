"""The updates of a WriteRequest as rows, if all of them are plain.

A plain update has a table's keys and an action's parameters in the order of the P4Info, nothing
else but a priority, and no fault. The kernel gives up on anything else and never says why: that is
left to `codec.decode`, whose rows it gives.

The bytes are a client's, and may be anything. Each helper reads from `at`, only before `end`, and
returns where it stopped. If it gives up, it returns `_FAILED`, which lies beyond every end, so that
nothing more is read.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire import layout as wire
from qroute.controlplane.p4runtime.wire.layout import COLUMN_TOP, Layout
from qroute.p4src.schema import COLUMN_BITS, SWITCH, Table
from qroute.support.jit import helper, int64, kernel

_FAILED = 1 << 62
_VARINT_BITS = 35  # five bytes, which hold every id and length
_TOP_PRIORITY = 2**31 - 1
_DELETE = int(Operation.DELETE)


def decode_updates(
    operation: Operation, table: Table, request: bytes, count: int, switch: int
) -> NDArray | None:
    """The rows, if the request has just `count` plain updates, of this operation and table."""
    layout = wire.layout_of(table)
    if layout is None:
        return None
    rows = np.zeros((count, len(table.columns)), np.int64)
    rows[:, SWITCH] = switch
    return rows if _decode(layout, int(operation), np.frombuffer(request, np.uint8), rows) else None


def load_decoder() -> None:
    """Load or compile the kernel now, so that no client's request times out over that."""
    decode_updates(Operation.INSERT, wire.EMPTY_TABLE, b"", 0, 0)


@helper
def _has(data: NDArray, at: int, end: int, tag: int) -> bool:
    return at < end and data[at] == tag


@helper
def _varint(data: NDArray, at: int, end: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, _VARINT_BITS, 7):
        if at >= end:
            break
        byte = int64(data[at])
        at += 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            return number, at
    return 0, _FAILED


@helper
def _number(data: NDArray, at: int, end: int, tag: int) -> tuple[int, int]:
    """It is 0 if the next field is another."""
    if not _has(data, at, end, tag):
        return 0, at
    return _varint(data, at + 1, end)


@helper
def _enter(data: NDArray, at: int, end: int, tag: int) -> tuple[int, int]:
    """The start and the end of the next field's content."""
    if not _has(data, at, end, tag):
        return _FAILED, 0
    length, at = _varint(data, at + 1, end)
    if at + length > end:
        return _FAILED, 0
    return at, at + length


@helper
def _enter_last(data: NDArray, at: int, end: int, tag: int) -> int:
    """The start of the next field's content, which must reach to `end`."""
    start, stop = _enter(data, at, end, tag)
    return start if stop == end else _FAILED


@helper
def _value(
    data: NDArray, at: int, end: int, tag: int, bits: int, row: NDArray, columns: NDArray
) -> int:
    """As `codec.from_bytes`, into these columns."""
    start, stop = _enter(data, at, end, tag)
    if start >= stop:
        return _FAILED
    for column in columns:
        row[column] = 0
    for index in range(stop - start):
        byte = int64(data[stop - 1 - index])
        if byte == 0:
            continue
        if byte >> min(max(bits - 8 * index, 0), 8):
            return _FAILED
        part, shift = divmod(8 * index, COLUMN_BITS)
        row[columns[part]] |= byte << shift & COLUMN_TOP
        carried = byte >> COLUMN_BITS - shift
        if carried:
            row[columns[part + 1]] |= carried
    return stop


@helper
def _fill(row: NDArray, columns: NDArray, bits: int) -> None:
    for part in range(len(columns)):
        row[columns[part]] = wire.low_bits(bits, part)


@helper
def _is_proper(key: Any, row: NDArray, value: NDArray, second: NDArray) -> bool:
    """Whether a range ascends, and a value has no bit outside its prefix or mask."""
    stray = 0
    for part in range(len(value) - 1, -1, -1):
        bits = row[value[part]]
        if key.kind == wire.LPM:  # as on BMv2, a prefix counts from a whole byte's top
            stray |= bits & wire.low_bits((key.bits + 7) // 8 * 8 - row[second[0]], part)
        elif key.kind == wire.TERNARY:
            stray |= bits & ~row[second[part]]
        elif key.kind == wire.RANGE and bits != row[second[part]]:
            return bool(bits < row[second[part]])
    return stray == 0


@helper
def _match(data: NDArray, at: int, end: int, layout: Layout, key: Any, row: NDArray) -> int:
    """A FieldMatch, from after its id."""
    value = layout.columns[key.start : key.stop]
    second = layout.columns[key.stop : key.second_stop]
    at = _enter_last(data, at, end, key.kind)
    at = _value(data, at, end, wire.VALUE, key.bits, row, value)
    if key.kind == wire.LPM:
        length, at = _number(data, at, end, wire.PREFIX_LEN)
        if length > key.bits:
            return _FAILED
        row[second[0]] = length
    elif key.kind == wire.OPTIONAL:
        _fill(row, second, key.bits)
    elif key.kind != wire.EXACT:
        at = _value(data, at, end, wire.SECOND, key.bits, row, second)
    if wire.matches_anything(layout, key, row) or not _is_proper(key, row, value, second):
        return _FAILED
    return at if at == end else _FAILED


@helper
def _keys(data: NDArray, at: int, end: int, layout: Layout, row: NDArray) -> int:
    for key in layout.keys:
        start, stop = _enter(data, at, end, wire.MATCH)
        field_id, start = _number(data, start, stop, wire.FIELD_ID)
        if start < stop and field_id == key.id:
            at = _match(data, start, stop, layout, key, row)
        elif key.kind == wire.EXACT:
            return _FAILED
        elif key.kind == wire.RANGE:
            _fill(row, layout.columns[key.stop : key.second_stop], key.bits)
    return at


@helper
def _action_index(layout: Layout, action_id: int) -> int:
    """Or -1, if no entry may have that action."""
    for index in range(len(layout.actions)):
        if layout.actions[index].id == action_id and not layout.actions[index].default_only:
            return index
    return -1


@helper
def _action(data: NDArray, at: int, end: int, layout: Layout, row: NDArray) -> int:
    at, end = _enter(data, at, end, wire.TABLE_ACTION)
    at = _enter_last(data, at, end, wire.ACTION)
    action_id, at = _number(data, at, end, wire.ACTION_ID)
    index = _action_index(layout, action_id)
    if index < 0:
        return _FAILED
    row[layout.action] = index
    action = layout.actions[index]
    for parameter in layout.parameters[action.start : action.stop]:
        at, stop = _enter(data, at, end, wire.PARAM)
        parameter_id, at = _number(data, at, stop, wire.PARAM_ID)
        columns = layout.columns[parameter.start : parameter.stop]
        at = _value(data, at, stop, wire.PARAM_VALUE, parameter.bits, row, columns)
        if at != stop or parameter_id != parameter.id:
            return _FAILED
    return at if at == end else _FAILED


@helper
def _update(data: NDArray, at: int, layout: Layout, operation: int, row: NDArray) -> int:
    at, end = _enter(data, at, len(data), wire.UPDATE)
    given_operation, at = _number(data, at, end, wire.TYPE)
    at = _enter_last(data, at, end, wire.ENTITY)
    at = _enter_last(data, at, end, wire.TABLE_ENTRY)
    table_id, at = _number(data, at, end, wire.TABLE_ID)
    if given_operation != operation or table_id != layout.table_id:
        return _FAILED
    at = _keys(data, at, end, layout, row)
    if operation != _DELETE or _has(data, at, end, wire.TABLE_ACTION):
        at = _action(data, at, end, layout, row)
    priority, at = _number(data, at, end, wire.PRIORITY)
    if priority > _TOP_PRIORITY or (priority > 0) != layout.has_priority:
        return _FAILED
    row[layout.priority] = priority
    return at if at == end else _FAILED


@kernel
def _decode(layout: Layout, operation: int, data: NDArray, rows: NDArray) -> bool:
    _, at = _number(data, 0, len(data), wire.DEVICE_ID)
    if _has(data, at, len(data), wire.ELECTION_ID):
        start, stop = _enter(data, at, len(data), wire.ELECTION_ID)
        at = max(start, stop)
    for i in range(len(rows)):
        at = _update(data, at, layout, operation, rows[i])
    return at == len(data)
