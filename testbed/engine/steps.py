"""Puts the notes of a traced packet into words."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from numpy.typing import NDArray

from qroute.p4src.schema import Field, Table
from qroute.testbed.engine.notes import Site, log_line
from qroute.testbed.engine.resources import Resources
from qroute.testbed.engine.store import Store

_ADDRESS_WORDS = ("addr", "ip", "dst", "src")
_COLOURS = ("green", "yellow", "red")
_OF_A_CELL = ("register_read", "register_write", "meter")


class Step(NamedTuple):
    """Something that a switch did with a packet."""

    kind: str  # such as state, table, action, condition, drop or send
    name: str
    text: str
    source: str  # the place in the P4 source, if the JSON has it
    row: list[int] | None = None  # the entry that a table matched
    cell: int | None = None  # the index into a register or a meter
    value: int | None = None  # what was read, written, drawn or hashed; a meter's colour


def describe(
    notes: Iterable[tuple[Site, list[int]]], resources: Resources, tables: dict[str, Store]
) -> Iterator[Step]:
    """The tables must be as the packet found them."""
    for site, values in notes:
        if site.kind == "table":
            store, (address, *keys) = tables[site.name], values
            row = store.row_at(address) if address else None
            text = _lookup(store.table, keys, row)
            yield Step("table", site.name, text, site.source, None if row is None else row.tolist())
        else:
            step = Step(site.kind, site.name, _text(site, values, resources), site.source)
            if site.kind in (*_OF_A_CELL, "random", "hash"):
                step = step._replace(value=values[-1])
            if site.kind in _OF_A_CELL and len(values) > 1:  # a direct meter has no index
                step = step._replace(cell=values[0])
            yield step


def line(site: Site, values: list[int], resources: Resources) -> str:
    """A step for a log. It names no entry, since the tables may have changed meanwhile."""
    if site.kind == "table":
        address, *keys = values
        text = _outcome(resources.tables[site.name].table, keys, is_hit=bool(address))
    else:
        text = _text(site, values, resources)
    return f"{text}   [{site.source}]" if site.source else text


def _text(site: Site, values: list[int], resources: Resources) -> str:
    name = site.name
    match site.kind, values:
        case "receive", [port, length]:
            return f"{length} bytes on port {port}"
        case "state", _:
            return f"parser state {name}"
        case "extract", _:
            return f"extracted {name}" + "".join(f"[{index}]" for index in values)
        case "no_match", [key]:
            return f"no case of the select matches {key:#x}, so parsing ends"
        case "parser_error", [number]:
            names = {value: name for name, value in resources.program.json.get("errors", ())}
            return f"parser error {names.get(number, number)}"
        case "checksum", _:
            return f"the checksum {name} is wrong"
        case "condition", [holds]:
            return f"the condition is {'true' if holds else 'false'}"
        case "action", _:
            spec = next(each for each in resources.actions.values() if each["name"] == name)
            given = zip(spec["runtime_data"], values, strict=False)
            shown = (f"{p['name']}={_value(p['name'], p['bitwidth'], v)}" for p, v in given)
            return f"action {name}({', '.join(shown)})"
        case "assignment", [value]:
            return f"{name} = {value}"
        case "register_read", [index, value]:
            return f"register {name}[{index}] holds {value}"
        case "register_write", [index, value]:
            return f"register {name}[{index}] is set to {value}"
        case "meter", [*indices, colour]:
            return f"meter {name}{''.join(f'[{i}]' for i in indices)} gives {_COLOURS[colour]}"
        case "out_of_range", [index]:
            return f"{name} has no index {index}, so nothing happens"
        case "random", [low, high, value]:
            return f"a random number from {low} to {high} is {value}"
        case "hash", [value]:
            return f"the hash gives {value}"
        case "log", _:
            return f"log: {log_line(name, values)}"
        case "clone", [session, count]:
            return f"clone session {session} makes {_copies(count)}"
        case "multicast", [group, count]:
            return f"multicast group {group} makes {_copies(count)}"
        case "digest", _:
            return f"digest {name} goes to the controller"
        case "drop", _:
            return f"dropped at the end of {name}"
        case "send", [port]:
            return f"sent from port {port}"
    return name


def _copies(count: int) -> str:
    return {0: "no copy, as it is not set up", 1: "one copy"}.get(count, f"{count} copies")


def _outcome(table: Table, keys: list[int], is_hit: bool) -> str:
    given = zip(table.keys, keys, strict=True)
    key = ", ".join(f"{each.name}={_value(each.name, each.bits, value)}" for each, value in given)
    return f"table {table.name}: {'hit' if is_hit else 'miss'}" + f" for {key}" * bool(keys)


def _lookup(table: Table, keys: list[int], row: NDArray | None) -> str:
    if row is None:
        return _outcome(table, keys, is_hit=False)
    entry = ", ".join(_match(each, row) for each in table.keys)
    return f"{_outcome(table, keys, is_hit=True)}, by the entry {entry}"


def _match(key: Field, row: NDArray) -> str:
    value = _value(key.name, key.bits, key.read(row))
    if key.second is None:
        return value
    second = key.second.read(row)
    if key.kind == "LPM":
        return f"{value}/{second}"
    if key.kind == "RANGE":
        return f"{value}..{_value(key.name, key.bits, second)}"
    return "*" if not second else value if second == key.top else f"{value}&&&{second:#x}"


def _value(name: str, bits: int, value: int) -> str:
    """What looks like an address is written as one."""
    is_address = any(word in name.lower().rpartition(".")[2] for word in _ADDRESS_WORDS)
    if bits == 48 and (is_address or "mac" in name.lower()):
        return value.to_bytes(6).hex(":")
    if bits in (32, 128) and is_address:
        return str(IPv4Address(value) if bits == 32 else IPv6Address(value))
    return str(value) if value < 1 << 16 else hex(value)
