"""A program's tables and counters, from its P4Info, and the rows that stand for table entries.

Everywhere in qroute, entries are rows of an int64 array with these columns:

    switch | keys | priority | action | parameters

An exact key has one column. Others have two: `key` and `key.length` (LPM), `key.mask` (ternary) or
`key.high` (range). `action` is an index into `Table.actions`. There is one column for each
parameter name that any of the table's actions has; an action's row is 0 in the others.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

SWITCH = 0
SECOND_COLUMN = {"LPM": "length", "TERNARY": "mask", "RANGE": "high"}


@dataclass(frozen=True)
class Field:
    """A key of a table, or a parameter of an action."""

    id: int
    name: str
    bits: int
    column: int
    kind: str = ""

    @property
    def top(self) -> int:
        """Its highest value."""
        return (1 << self.bits) - 1


@dataclass(frozen=True)
class Action:
    """One of a table's actions."""

    id: int
    name: str
    parameters: tuple[Field, ...]
    default_only: bool = False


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
        self.size = int(info["size"])
        self.columns, self.bits = ["switch"], [16]
        self.keys: list[Field] = []
        for key in info.get("matchFields", ()):
            name, bits, kind = key["name"], key["bitwidth"], key["matchType"]
            self.keys.append(Field(key["id"], name, bits, self._add(name, bits), kind))
            if kind != "EXACT":
                self._add(f"{name}.{SECOND_COLUMN.get(kind, 'mask')}", 7 if kind == "LPM" else bits)
        self.priority = self._add("priority", 31)
        self.action = self._add("action", 8)
        self.actions = [
            self._action(actions[ref["id"]], ref.get("scope")) for ref in info["actionRefs"]
        ]
        self.action_index = {action.name: i for i, action in enumerate(self.actions)}
        self.default_action = next(
            (a.name for a in self.actions if a.id == info.get("constDefaultActionId")), None
        )
        self.has_priority = any(key.kind not in ("EXACT", "LPM") for key in self.keys)

    def _add(self, name: str, bits: int) -> int:
        self.columns.append(name)
        self.bits.append(bits)
        return len(self.columns) - 1

    def _action(self, info: dict[str, Any], scope: str | None) -> Action:
        parameters = []
        for p in info.get("params", ()):
            if p["name"] not in self.columns[self.action + 1 :]:
                self._add(p["name"], p["bitwidth"])
            column = self.columns.index(p["name"], self.action + 1)
            self.bits[column] = max(self.bits[column], p["bitwidth"])
            parameters.append(Field(p["id"], p["name"], p["bitwidth"], column))
        preamble = info["preamble"]
        return Action(preamble["id"], preamble["name"], tuple(parameters), scope == "DEFAULT_ONLY")

    def column(self, name: str) -> int:
        """The index of a column, such as `port` or `version.high`."""
        return self.columns.index(name)

    def empty(self, count: int = 0) -> NDArray:
        """Rows in which every key that is not exact matches anything."""
        blank = np.zeros(len(self.columns), np.int64)
        for key in self.keys:
            if key.kind == "RANGE":
                blank[key.column + 1] = key.top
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


def _arrays(infos: Iterable[dict[str, Any]]) -> dict[str, Counter]:
    found = (Counter(i["preamble"]["id"], i["preamble"]["name"], int(i["size"])) for i in infos)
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
