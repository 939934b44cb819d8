"""STF's commands `add` and `setdefault`."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.entries.values import parse_value, whole_number
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import Field, Table
from qroute.support.errors import InputError, at, unknown
from qroute.testbed.engine.entries import TOP_PRIORITY, prefix_of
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
            _set_key(row, key, value)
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


def _set_key(row: NDArray, key: Field, text: str) -> None:
    """A `*` stands for any digit. `/` gives a prefix's length, `&&&` a mask and `->` a range."""
    first, separator, second = [*re.split(r"(/|&&&|->)", text, maxsplit=1), "", ""][:3]
    if separator not in ("", {"LPM": "/", "RANGE": "->", "EXACT": ""}.get(key.kind, "&&&")):
        raise InputError(f"a key that is {key.kind.lower()} takes no {separator}")
    if "*" in first and key.kind in ("EXACT", "RANGE"):
        raise InputError(f"a key that is {key.kind.lower()} takes no *")
    value = parse_value(first.replace("*", "0"), key.bits)
    digit_bits, digits = _BITS_OF_DIGIT.get(first[:2], 0), first[2:]
    if key.second is None:
        key.write(row, value)
    elif key.kind == "RANGE":
        key.write(row, value)
        key.second.write(row, parse_value(second, key.bits) if second else value)
    elif key.kind == "LPM":
        written = (
            min(digit_bits * len(digits.replace("*", "")), key.bits) if digit_bits else key.bits
        )
        length = whole_number(second, 0, key.bits) if second else written
        key.write(row, prefix_of(key, value, length))
        key.second.write(row, length)
    else:
        mask = key.top if not digit_bits else 0
        for digit in digits if digit_bits else "":
            mask = mask << digit_bits | (0 if digit == "*" else (1 << digit_bits) - 1)
        mask = parse_value(second, key.bits) if second else mask & key.top
        key.write(row, value & mask)
        key.second.write(row, mask)
