"""The entries that a program brings with it, as rows: constant entries, and each default."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.p4src.program import well_formed, whole
from qroute.p4src.schema import Field, Table
from qroute.support.errors import InputError
from qroute.testbed.engine.resources import Resources

TOP_PRIORITY = 2**31 - 1  # in BMv2's own terms the lowest number wins, and in a row the highest


def constant_rows(resources: Resources, name: str) -> NDArray | None:
    """Of one table, for switch 0. None if its entries come from a controller."""
    table, entries = resources.tables[name].table, resources.table_specs[name].get("entries")
    if entries is None:
        return None
    with well_formed(f"the entries of table {name}"):
        rows = table.empty(len(entries))
        for row, entry in zip(rows, entries, strict=True):
            for key, match in zip(table.keys, entry["match_key"], strict=True):
                write_key(row, key, *_match_in(match, key))
            if table.has_priority:
                priority = whole(entry["priority"], TOP_PRIORITY - 1, "a priority")
                row[table.priority] = TOP_PRIORITY - priority
            _set_action(resources, table, row, entry["action_entry"])
    return rows


def default_row(resources: Resources, name: str) -> NDArray | None:
    """What one table does on a miss, unless it does nothing."""
    table, entry = resources.tables[name].table, resources.table_specs[name].get("default_entry")
    if not entry:
        return None
    row = np.zeros(len(table.columns), np.int64)
    with well_formed(f"the default entry of table {name}"):
        _set_action(resources, table, row, entry)
    return row


def signed_parameters(spec: dict[str, Any], action_id: int) -> set[int]:
    """The places of an action's parameters to which a table's own entries give a negative value.

    The JSON does not say which are `int<W>`. BMv2 keeps the sign that it reads there, while a
    controller's value is only bytes, and never negative.
    """
    calls = [entry["action_entry"] for entry in spec.get("entries", ())]
    calls += [spec["default_entry"]] if spec.get("default_entry") else []
    return {
        place
        for call in calls
        if call["action_id"] == action_id
        for place, digits in enumerate(call.get("action_data") or ())
        if int(digits, 16) < 0
    }


def write_key(row: NDArray, key: Field, value: int, second: int) -> None:
    """`second` is its prefix length, its mask or its range's end. An exact key has none."""
    if key.kind == "LPM":
        # BMv2 counts a prefix from the top of the key's first byte, even if the key starts lower.
        value &= -1 << -(-key.bits // 8) * 8 - second
    elif key.kind not in ("EXACT", "RANGE"):
        value &= second
    key.write(row, value)
    if key.second:
        key.second.write(row, second)


def _match_in(match: dict[str, Any], key: Field) -> tuple[int, int]:
    def number(name: str) -> int:
        return int(match[name], 16) & key.top

    if key.kind == "EXACT":
        return int(match["key"]) if isinstance(match["key"], bool) else number("key"), 0
    if key.kind == "RANGE":
        return number("start"), number("end")
    if key.kind == "LPM":
        return number("key"), whole(match["prefix_length"], key.bits, "a prefix length")
    return number("key"), number("mask")


def _set_action(resources: Resources, table: Table, row: NDArray, entry: dict[str, Any]) -> None:
    index = row[table.action] = table.action_index[resources.actions[entry["action_id"]]["name"]]
    data = entry.get("action_data") or ["0"] * len(table.actions[index].parameters)
    for parameter, digits in zip(table.actions[index].parameters, data, strict=True):
        if not -(parameter.top + 1) // 2 <= (value := int(digits, 16)) <= parameter.top:
            raise InputError(f"{digits[:40]} does not fit the parameter {parameter.name}")
        parameter.write(row, value & parameter.top)
