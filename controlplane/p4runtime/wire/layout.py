"""What both kernels know: the tags of P4Runtime's messages, and a table's schema as arrays.

On the wire, each field of a message is a tag and then either a varint, or a length and so many
bytes. A varint has seven bits in each byte, the lowest first. A number that is 0 is left out.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.p4src.schema import COLUMN_BITS, Field, Table
from qroute.support.jit import helper


def _number(field: int) -> int:
    return field << 3


def _bytes(field: int) -> int:
    return field << 3 | 2


# The tags, by message, as in p4runtime.proto. Each takes one byte.
DEVICE_ID, ELECTION_ID, UPDATE = _number(1), _bytes(3), _bytes(4)  # WriteRequest
TYPE, ENTITY = _number(1), _bytes(2)  # Update
TABLE_ENTRY = _bytes(2)  # Entity
TABLE_ID, MATCH, TABLE_ACTION, PRIORITY = _number(1), _bytes(2), _bytes(3), _number(4)  # TableEntry
FIELD_ID = _number(1)  # FieldMatch, as is the next line
EXACT, TERNARY, LPM, RANGE, OPTIONAL = _bytes(2), _bytes(3), _bytes(4), _bytes(6), _bytes(7)
# Within each kind of match: the value or lower bound, and the mask or upper bound.
VALUE, SECOND, PREFIX_LEN = _bytes(1), _bytes(2), _number(2)
ACTION = _bytes(1)  # TableAction
ACTION_ID, PARAM = _number(1), _bytes(4)  # Action
PARAM_ID, PARAM_VALUE = _number(2), _bytes(3)  # Param

_KINDS = {"EXACT": EXACT, "TERNARY": TERNARY, "LPM": LPM, "RANGE": RANGE, "OPTIONAL": OPTIONAL}
COLUMN_TOP = (1 << COLUMN_BITS) - 1
EMPTY_TABLE = Table({"preamble": {"id": 1, "name": "empty"}, "actionRefs": []}, {})

# A key or a parameter. Its value is in `Layout.columns[start:stop]`, the lowest bits first. A key's
# prefix length, mask or upper bound is in `Layout.columns[stop:second_stop]`.
_FIELD = np.dtype([(name, "i8") for name in ("id", "kind", "bits", "start", "stop", "second_stop")])
# Its parameters are `Layout.parameters[start:stop]`.
_ACTION = np.dtype([(name, "i8") for name in ("id", "default_only", "start", "stop")])


class Layout(NamedTuple):
    """A `Table`, for kernels."""

    table_id: int
    priority: int  # that column
    action: int  # that column
    has_priority: bool
    keys: NDArray  # (keys,) of _FIELD
    actions: NDArray  # (actions,) of _ACTION
    parameters: NDArray  # (parameters of all actions,) of _FIELD
    columns: NDArray  # (parts of all fields,)


@functools.lru_cache(maxsize=1024)
def layout_of(table: Table) -> Layout | None:
    """None if p4c would not describe a table so: an id is repeated, or a match kind unknown."""
    groups: list[Any] = [table.keys, table.actions, *(each.parameters for each in table.actions)]
    if any(len({each.id for each in group}) < len(group) for group in groups):
        return None
    if any(key.kind not in _KINDS for key in table.keys):
        return None
    columns: list[int] = []

    def describe(field: Field) -> tuple[int, ...]:
        start = len(columns)
        stop = start + len(field.columns)
        columns.extend(field.columns + (field.second.columns if field.second else ()))
        return field.id, _KINDS.get(field.kind, 0), field.bits, start, stop, len(columns)

    keys = [describe(key) for key in table.keys]
    actions = []
    parameters: list[tuple[int, ...]] = []
    for action in table.actions:
        start = len(parameters)
        parameters += map(describe, action.parameters)
        actions.append((action.id, action.default_only, start, len(parameters)))
    return Layout(
        table_id=table.id,
        priority=table.priority,
        action=table.action,
        has_priority=table.has_priority,
        keys=np.array(keys, _FIELD),
        actions=np.array(actions, _ACTION),
        parameters=np.array(parameters, _FIELD),
        columns=np.array(columns, np.int64),
    )


@helper
def low_bits(count: int, part: int) -> int:
    """One column's part of the number whose lowest `count` bits are set."""
    here = min(max(count - COLUMN_BITS * part, 0), COLUMN_BITS)
    return COLUMN_TOP >> COLUMN_BITS - here


@helper
def has_only_low_bits(row: NDArray, columns: NDArray, count: int) -> bool:
    """Whether the value in these columns is 2 ** count - 1."""
    different = 0
    for part in range(len(columns)):
        different |= row[columns[part]] ^ low_bits(count, part)
    return different == 0


@helper
def matches_anything(layout: Layout, key: Any, row: NDArray) -> bool:
    """Such a key is left out of an entry."""
    if key.kind == EXACT:
        return False
    value = layout.columns[key.start : key.stop]
    second = layout.columns[key.stop : key.second_stop]
    if key.kind == RANGE:
        return has_only_low_bits(row, value, 0) and has_only_low_bits(row, second, key.bits)
    return has_only_low_bits(row, second, 0)
