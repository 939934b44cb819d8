"""STF's commands `add` and `setdefault`."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.entries.values import parse_match, parse_value, split_match, whole_number
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import Field, Table
from qroute.support.errors import InputError, at, unknown
from qroute.testbed.engine.entries import TOP_PRIORITY, write_key
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.store import Status, Store

# A table, the words before the action, the action, its arguments, and perhaps a name for the entry.
_CALL = re.compile(r"(\S+)\s+((?:[^\s(]+\s+)*)([^\s(]+)\s*\(([^()]*)\)\s*(?:=.*)?")
_BITS_OF_DIGIT = {"0x": 4, "0o": 3, "0b": 1}


def by_ending(kind: str, name: str, known: Iterable[str]) -> str:
    """The full name that ends so. A match of whole parts is preferred."""
    names = list(known)
    for ends in (name.__eq__, lambda n: n.endswith(f".{name}"), lambda n: n.endswith(name)):
        if len(found := list(filter(ends, names))) == 1:
            return found[0]
        if found:
            raise InputError(f"{name!r} could be the {kind} {' or '.join(found)}")
    raise unknown(kind, name, names)


def add(pipeline: Pipeline, text: str) -> None:
    """`add TABLE [PRIORITY] KEY:VALUE... ACTION(NAME:VALUE, ...)`. The highest priority wins."""
    store, words, row = _read_call(pipeline, text)
    table = store.table
    if store.is_const or not table.keys:
        raise InputError(f"table {table.name} has constant entries, or no key")
    priority = (
        whole_number(words.pop(0), 0, TOP_PRIORITY - 1) if words[:1] and words[0].isdigit() else 0
    )
    row[table.priority] = (priority + 1) * table.has_priority
    for name, value in map(_pair, words):
        key = _key(table, name)
        with at(key.name):
            write_key(row, key, *_match(key, value))
    if status := store.write(Operation.INSERT, row[np.newaxis])[0]:
        raise InputError(f"table {table.name}: {Status(status).cause}")


def set_default(pipeline: Pipeline, text: str) -> None:
    """`setdefault TABLE ACTION(NAME:VALUE, ...)`."""
    store, words, row = _read_call(pipeline, text)
    if words or store.default_is_const:
        raise InputError(f"the default of table {store.table.name} is constant, and takes no key")
    store.set_default(0, row)


def _read_call(pipeline: Pipeline, text: str) -> tuple[Store, list[str], NDArray]:
    """The table, the words before the action, and a row with the action that matches anything."""
    if not (call := _CALL.fullmatch(text)):
        raise InputError("it takes a table, any keys, and an action such as forward(port:1)")
    store = pipeline.tables[by_ending("table", call[1], pipeline.tables)]
    table, row = store.table, store.table.empty(1)[0]
    if table.reference is not None:
        raise InputError(f"table {table.name} has an action profile, which STF cannot fill")
    index = row[table.action] = table.action_index[by_ending("action", call[3], table.action_index)]
    given = dict(_pair(word.strip()) for word in call[4].split(",") if word.strip())
    for parameter in table.actions[index].parameters:
        if parameter.name not in given:
            raise InputError(f"the action needs its parameter {parameter.name}")
        with at(parameter.name):
            parameter.write(row, parse_value(given.pop(parameter.name), parameter.bits))
    for name in given:
        raise unknown("parameter", name, (p.name for p in table.actions[index].parameters))
    return store, call[2].split(), row


def _pair(word: str) -> tuple[str, str]:
    """A slice in a key's name has a colon too."""
    if not (pair := re.fullmatch(r"((?:[^:\[]|\[[^\]]*\])+):(.+)", word)):
        raise InputError(f"{word[:80]!r} is not NAME:VALUE")
    return pair[1].strip(), pair[2].strip()


def _key(table: Table, name: str) -> Field:
    """STF writes `stack$0` for `stack[0]`, and a header alone or `valid` for its validity."""
    keys = {key.name: key for key in table.keys}
    name = re.sub(r"\$([0-9]+)", r"[\1]", name)
    for other in (name, re.sub(r"\bvalid$", "$valid$", name), f"{name}.$valid$", f"{name}$"):
        if any(each == other or each.endswith(f".{other}") for each in keys):
            return keys[by_ending("key", other, keys)]
    raise unknown("key", name, keys)


def _match(key: Field, text: str) -> tuple[int, int]:
    """As `parse_match`. In STF a `*` is any digit, and only the digits that are written count."""
    first, second = split_match(key.kind, text)
    written = str(first)
    if key.kind in ("EXACT", "RANGE"):
        if "*" in written:
            raise InputError(f"a key that is {key.kind.lower()} takes no *")
        return parse_match(key.kind, key.bits, text)
    if second is None and (digit_bits := _BITS_OF_DIGIT.get(written[:2])):
        mask = "".join(("0" if digit == "*" else "1") * digit_bits for digit in written[2:])
        length = min(mask.count("1"), key.bits)
        second = length if key.kind == "LPM" else int(f"0{mask}", 2) & key.top
    return parse_match(key.kind, key.bits, (written.replace("*", "0"), second))
