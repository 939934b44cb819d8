"""Rows as the updates of a WriteRequest: the bytes that protobuf makes of `codec.encode`.

A message's length comes before it, so the kernel writes backwards, from the end of its buffer.
Each helper takes `at`, where the bytes written so far start, and returns their new start.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire import layout as wire
from qroute.controlplane.p4runtime.wire.layout import Layout
from qroute.p4src.schema import COLUMN_BITS, Table
from qroute.support.jit import helper, kernel

# A tag with a varint takes at most 11 bytes. An update has at most 9 of those for itself, and 5
# for each key or parameter, which has at least one column. A column's value takes at most 8.
_MOST_BYTES_AN_UPDATE, _MOST_BYTES_A_COLUMN = 9 * 11, 5 * 11 + 8


def encode_updates(operation: Operation, table: Table, rows: NDArray) -> bytes:
    """A WriteRequest with only `updates`. Append it to the bytes of one with the other fields."""
    layout = wire.layout_of(table)
    rows = np.require(rows, np.int64, ["C_CONTIGUOUS", "WRITEABLE"])
    if layout is None or not _fit(table, rows):
        return _encode_singly(operation, table, rows)
    most = _MOST_BYTES_AN_UPDATE + _MOST_BYTES_A_COLUMN * len(layout.columns)
    out = np.empty(most * len(rows), np.uint8)
    start = _encode(layout, int(operation), rows, out)
    return out[start:].tobytes()


def load_encoder() -> None:
    """Load or compile the kernel now, so that no urgent write has to wait for that."""
    encode_updates(Operation.INSERT, wire.EMPTY_TABLE, wire.EMPTY_TABLE.empty())


def _fit(table: Table, rows: NDArray) -> bool:
    """Whether each value fits its column. One that does not must be refused, and never cut."""
    if (np.bitwise_or.reduce(rows) >> table.bits).any():
        return False
    return bool((rows[:, table.action] < len(table.actions)).all())


def _encode_singly(operation: Operation, table: Table, rows: NDArray) -> bytes:
    request = p4r.WriteRequest()
    for row in rows.tolist():
        codec.encode(table, row, request.updates.add(type=operation).entity.table_entry)
    return request.SerializeToString()


@helper
def _tagged(out: NDArray, at: int, tag: int, number: int) -> int:
    """A tag and a varint: a number, or the length of what follows."""
    size = 1
    while number >> 7 * size and size < 9:
        size += 1
    at -= 1 + size
    out[at] = tag
    for i in range(size):
        out[at + 1 + i] = number >> 7 * i & 0x7F | 0x80
    out[at + size] &= 0x7F
    return at


@helper
def _number(out: NDArray, at: int, tag: int, number: int) -> int:
    return _tagged(out, at, tag, number) if number else at


@helper
def _byte(row: NDArray, columns: NDArray, index: int) -> int:
    """Of the value in these columns; 0 is its lowest."""
    part, shift = divmod(8 * index, COLUMN_BITS)
    bits = row[columns[part]] >> shift
    if shift + 8 > COLUMN_BITS and part + 1 < len(columns):
        bits |= row[columns[part + 1]] << COLUMN_BITS - shift
    return bits & 0xFF


@helper
def _value(out: NDArray, at: int, tag: int, row: NDArray, columns: NDArray, bits: int) -> int:
    """As `codec.to_bytes`: in its shortest form, but in no fewer bytes than `bits` need."""
    bits = max(bits, 1)
    for part in range(len(columns)):
        length = 0
        while row[columns[part]] >> length:
            length += 1
        if length:
            bits = max(bits, COLUMN_BITS * part + length)
    size = (bits + 7) // 8
    for index in range(size):
        out[at - 1 - index] = _byte(row, columns, index)
    return _tagged(out, at - size, tag, size)


@helper
def _match(out: NDArray, at: int, layout: Layout, key: Any, row: NDArray) -> int:
    end = at
    value = layout.columns[key.start : key.stop]
    second = layout.columns[key.stop : key.second_stop]
    padded_bits = key.bits if key.kind == wire.RANGE else 0  # see `codec.encode_key`
    if key.kind == wire.LPM:
        at = _number(out, at, wire.PREFIX_LEN, row[second[0]])
    elif key.kind in (wire.TERNARY, wire.RANGE):
        at = _value(out, at, wire.SECOND, row, second, padded_bits)
    at = _value(out, at, wire.VALUE, row, value, padded_bits)
    at = _tagged(out, at, key.kind, end - at)
    at = _number(out, at, wire.FIELD_ID, key.id)
    return _tagged(out, at, wire.MATCH, end - at)


@helper
def _action(out: NDArray, at: int, layout: Layout, row: NDArray) -> int:
    end = at
    action = layout.actions[row[layout.action]]
    for parameter in layout.parameters[action.start : action.stop][::-1]:
        parameter_end = at
        columns = layout.columns[parameter.start : parameter.stop]
        at = _value(out, at, wire.PARAM_VALUE, row, columns, 0)
        at = _number(out, at, wire.PARAM_ID, parameter.id)
        at = _tagged(out, at, wire.PARAM, parameter_end - at)
    at = _number(out, at, wire.ACTION_ID, action.id)
    at = _tagged(out, at, wire.ACTION, end - at)
    return _tagged(out, at, wire.TABLE_ACTION, end - at)


@kernel
def _encode(layout: Layout, operation: int, rows: NDArray, out: NDArray) -> int:
    at = len(out)
    for i in range(len(rows) - 1, -1, -1):
        row = rows[i]
        end = at
        at = _number(out, at, wire.PRIORITY, row[layout.priority])
        at = _action(out, at, layout, row)
        for key in layout.keys[::-1]:
            if not wire.matches_anything(layout, key, row):
                at = _match(out, at, layout, key, row)
        at = _number(out, at, wire.TABLE_ID, layout.table_id)
        at = _tagged(out, at, wire.TABLE_ENTRY, end - at)
        at = _tagged(out, at, wire.ENTITY, end - at)
        at = _number(out, at, wire.TYPE, operation)
        at = _tagged(out, at, wire.UPDATE, end - at)
    return at
