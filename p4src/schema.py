"""A program's tables and counters, from its P4Info, and the rows that stand for table entries.

Everywhere in qroute, entries are rows of an int64 array with these columns:

    switch | keys | priority | action | parameters

An exact key has one column. Others have two: `key` and `key.length` (LPM), `key.mask` (ternary) or
`key.high` (range). `action` is an index into `Table.actions`. There is one column for each
parameter name that any of the table's actions has; an action's row is 0 in the others.

A value of more than 63 bits goes on in further columns, `name#1`, `name#2` and so on, with its
lowest bits first. `Field.read` and `Field.write` hide that. A table with an action profile has a
last column, `$reference`, that stands for a member or a group in place of an action.
"""

from collections.abc import Iterable, MutableSequence, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

SWITCH = 0
COLUMN_BITS = 63
REFERENCE_BITS = 34
MAX_FIELD_BITS = 16384
SECOND_COLUMN = {"LPM": "length", "TERNARY": "mask", "RANGE": "high"}


@dataclass(frozen=True)
class Field:
    """A key of a table, or a parameter of an action."""

    id: int
    name: str
    bits: int
    columns: tuple[int, ...]
    kind: str = ""
    second: "Field | None" = None  # a key's prefix length, mask or upper bound
    column: int = field(init=False)  # the only one, unless the field is wide
    top: int = field(init=False)  # its highest value

    def __post_init__(self) -> None:
        # Not properties, since the codec asks for them for each entry.
        object.__setattr__(self, "column", self.columns[0])
        object.__setattr__(self, "top", (1 << self.bits) - 1)

    def read(self, row: Sequence[int] | NDArray) -> int:
        """Its value in a row."""
        if self.bits <= COLUMN_BITS:
            return int(row[self.column])
        value = 0
        for column in reversed(self.columns):
            value = value << COLUMN_BITS | int(row[column])
        return value

    def write(self, row: MutableSequence[int] | NDArray, value: int) -> None:
        """Put a value that fits into a row."""
        if self.bits <= COLUMN_BITS:
            row[self.column] = value
            return
        for i, column in enumerate(self.columns):
            row[column] = value >> COLUMN_BITS * i & (1 << COLUMN_BITS) - 1


@dataclass(frozen=True)
class Action:
    """One of a table's actions."""

    id: int
    name: str
    parameters: tuple[Field, ...]
    default_only: bool = False
    table_only: bool = False


@dataclass(frozen=True)
class Counter:
    """An indirect counter, or an array of meters."""

    id: int
    name: str
    size: int


@dataclass(frozen=True)
class Digest:
    """A kind of message that the program can send to its controller."""

    id: int
    name: str


class Table:
    """A match-action table, and the columns of its rows."""

    def __init__(self, info: dict[str, Any], actions: dict[int, dict[str, Any]]) -> None:
        self.id: int = info["preamble"]["id"]
        self.name: str = info["preamble"]["name"]
        self.size = int(info.get("size", 0))
        self.info = info
        self.columns, self.bits = ["switch"], [16]
        self.keys = [self._key(key) for key in info.get("matchFields", ())]
        self.priority = self._add("priority", 31)[0]
        self.action = self._add("action", max(8, len(info["actionRefs"]).bit_length()))[0]
        self._parameter_columns: dict[tuple[str, int], int] = {}
        self.actions = [
            self._action(actions[ref["id"]], ref.get("scope")) for ref in info["actionRefs"]
        ]
        self.has_timeouts = info.get("idleTimeoutBehavior") == "NOTIFY_CONTROL"
        self.profile_id: int = info.get("implementationId", 0)
        self.reference: int | None = None
        if self.profile_id:
            [self.reference] = self._add("$reference", REFERENCE_BITS)
        self.action_index = {action.name: i for i, action in enumerate(self.actions)}
        self.action_index_by_id = {action.id: i for i, action in enumerate(self.actions)}
        self.default_action = next(
            (a.name for a in self.actions if a.id == info.get("constDefaultActionId")), None
        )
        self.has_priority = any(key.kind not in ("EXACT", "LPM") for key in self.keys)

    def _add(self, name: str, bits: int) -> tuple[int, ...]:
        first = len(self.columns)
        for part, part_bits in enumerate(_split(bits)):
            self.columns.append(f"{name}#{part}" if part else name)
            self.bits.append(part_bits)
        return tuple(range(first, len(self.columns)))

    def _key(self, info: dict[str, Any]) -> Field:
        name, bits, kind = info["name"], _width(info), info["matchType"]
        columns, second = self._add(name, bits), None
        if kind != "EXACT":
            second_name = f"{name}.{SECOND_COLUMN.get(kind, 'mask')}"
            second_bits = max(7, bits.bit_length()) if kind == "LPM" else bits
            second = Field(0, second_name, second_bits, self._add(second_name, second_bits))
        return Field(info["id"], name, bits, columns, kind, second)

    def _parameter(self, info: dict[str, Any]) -> Field:
        name, columns = info["name"], []
        for part, bits in enumerate(_split(_width(info))):
            if (name, part) not in self._parameter_columns:
                [column] = self._add(f"{name}#{part}" if part else name, bits)
                self._parameter_columns[name, part] = column
            columns.append(self._parameter_columns[name, part])
            self.bits[columns[-1]] = max(self.bits[columns[-1]], bits)
        return Field(info["id"], name, _width(info), tuple(columns))

    def _action(self, info: dict[str, Any], scope: str | None) -> Action:
        parameters = [self._parameter(parameter) for parameter in info.get("params", ())]
        preamble = info["preamble"]
        scopes = scope == "DEFAULT_ONLY", scope == "TABLE_ONLY"
        return Action(preamble["id"], preamble["name"], tuple(parameters), *scopes)

    def column(self, name: str) -> int:
        """The index of a column, such as `port` or `version.high`."""
        return self.columns.index(name)

    def empty(self, count: int = 0) -> NDArray:
        """Rows in which every key that is not exact matches anything."""
        blank = np.zeros(len(self.columns), np.int64)
        for key in self.keys:
            if key.second and key.kind == "RANGE":
                key.second.write(blank, key.top)
        return np.tile(blank, (count, 1))

    def rows(self, switch: ArrayLike, action: str | NDArray, **values: ArrayLike) -> NDArray:
        """One row for each element of `switch`. Write `key_high` for the column `key.high`."""
        rows = self.empty(np.size(switch))
        rows[:, SWITCH] = switch
        rows[:, self.action] = self.action_index[action] if isinstance(action, str) else action
        names = [name.replace(".", "_") for name in self.columns]
        for name, value in values.items():
            rows[:, names.index(name)] = value
        return rows


def _width(info: dict[str, Any]) -> int:
    """Protobuf leaves out a width of 0."""
    bits: int = info.get("bitwidth", 0)
    return bits


def _split(bits: int) -> list[int]:
    """The widths of the columns that a value of so many bits takes."""
    if not 0 <= bits <= MAX_FIELD_BITS:
        raise ValueError(f"a width of {bits} bits; the limit is {MAX_FIELD_BITS:,}")
    return [min(bits - low, COLUMN_BITS) for low in range(0, max(bits, 1), COLUMN_BITS)]


def _arrays(infos: Iterable[dict[str, Any]]) -> dict[str, Counter]:
    found = (
        Counter(i["preamble"]["id"], i["preamble"]["name"], int(i.get("size", 0))) for i in infos
    )
    return {array.name: array for array in found}


class Schema:
    """A program's tables, counters, meters and digests, by name."""

    def __init__(self, p4info: dict[str, Any]) -> None:
        actions = {action["preamble"]["id"]: action for action in p4info.get("actions", ())}
        tables = (Table(info, actions) for info in p4info.get("tables", ()))
        self.tables = {table.name: table for table in tables}
        self.counters = _arrays(p4info.get("counters", ()))
        self.meters = _arrays(p4info.get("meters", ()))
        preambles = (digest["preamble"] for digest in p4info.get("digests", ()))
        self.digests = {p["name"]: Digest(p["id"], p["name"]) for p in preambles}
