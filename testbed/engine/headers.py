"""The parser and deparser of BMv2's JSON, as Python source."""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from qroute.testbed.engine.expressions import (
    MAX_BITS,
    STANDARD,
    Expressions,
    Fields,
    UnsupportedError,
)


def indent(lines: Sequence[str]) -> list[str]:
    """By one level."""
    return [f"    {line}" for line in lines]


def number_nodes(successors: Mapping[str, Sequence[str | None]]) -> dict[str | None, int]:
    """Numbers that rise along every path, with 0 for the end.

    Python has no goto, so a graph becomes a series of `if node == n:` blocks in this order.
    """
    graph = {name: [s for s in following if s] for name, following in successors.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as cycle:
        raise UnsupportedError(f"the loop through {cycle.args[1][0]}") from None
    return {**{name: i + 1 for i, name in enumerate(reversed(order))}, None: 0}


def parser_source(program: dict[str, Any], code: Expressions) -> list[str]:
    """Reads `frame`, and leaves `at` on the first byte of the payload."""
    parser, errors = program["parsers"][0], dict(program["errors"])
    states = {state["name"]: state for state in parser["parse_states"]}
    number = number_nodes(
        {n: [t["next_state"] for t in s["transitions"]] for n, s in states.items()}
    )
    error = code.field(STANDARD, "parser_error")
    lines = ["at = 0", f"node = {number[parser['init_state']]}"]
    for name in filter(None, number):
        state = states[name]
        body = _transitions(state, code.field, number, f"{error}, node = {errors['NoMatch']}, 0")
        for op in reversed(state["parser_ops"]):
            if op["op"] == "extract" and op["parameters"][0]["type"] == "regular":
                header = op["parameters"][0]["value"]
                size = _size(code.field, header)
                body = [
                    f"if at + {size} > length:",
                    f"    {error}, node = {errors['PacketTooShort']}, 0",
                    "else:",
                    *indent([*_extract(code.field, header), f"at += {size}", *body]),
                ]
            else:
                call = op["parameters"][0] if op["op"] == "primitive" else op
                body = code.primitive(call) + body
        lines += [f"if node == {number[name]}:", *indent(body)]
    return lines


def _transitions(
    state: dict[str, Any], field: Fields, number: dict[str | None, int], no_match: str
) -> list[str]:
    key, key_bits = "0", 0
    for part in state["transition_key"]:
        if part["type"] != "field":
            raise UnsupportedError(f"a {part['type']} in the select of state {state['name']}")
        padded = -(-field.bits(*part["value"]) // 8) * 8
        key, key_bits = f"({key} << {padded} | {field(*part['value'])})", key_bits + padded
    if key_bits > MAX_BITS:
        raise UnsupportedError(f"the select of state {state['name']}, of {key_bits} bits")
    lines = [f"key = {key}", "if False:", "    pass"]
    for transition in state["transitions"]:
        go = f"node = {number[transition['next_state']]}"
        if "default" in (transition.get("type"), transition["value"]):
            return [*lines, "else:", f"    {go}"]
        mask = int(transition["mask"], 16) if transition["mask"] else -1
        lines += [f"elif key & {mask} == {int(transition['value'], 16) & mask}:", f"    {go}"]
    return [*lines, "else:", f"    {no_match}"]


def deparser_source(program: dict[str, Any], field: Fields) -> list[str]:
    """Writes the valid headers backwards from the payload, which does not move."""
    deparser = program["deparsers"][0]
    if deparser.get("primitives"):
        raise UnsupportedError("statements other than emit in the deparser")
    lines = []
    for header in reversed(deparser["order"]):
        body = [f"at -= {_size(field, header)}", "if at < -headroom:", "    return -1"]
        parts: dict[int, list[str]] = {}
        for source, byte, shift, _ in _pieces(field, header):
            moved = f"{source} >> {shift}" if shift >= 0 else f"{source} << {-shift}"
            parts.setdefault(byte, []).append(f"({moved})")
        body += [f"frame[at + {byte}] = {' | '.join(terms)}" for byte, terms in parts.items()]
        lines += [f"if {field(header, '$valid$')}:", *indent(body)]
    return lines


def deparsed_length(program: dict[str, Any], field: Fields) -> str:
    """An expression for the length that the frame would have with its headers as they are."""
    headers = program["deparsers"][0]["order"]
    return " + ".join(
        ["length - at", *(f"{field(h, '$valid$')} * {_size(field, h)}" for h in headers)]
    )


def _extract(field: Fields, header: str) -> list[str]:
    parts: dict[str, list[str]] = {}
    for target, byte, shift, mask in _pieces(field, header):
        bits = f"(frame[at + {byte}] & {mask})"
        moved = f"{bits} << {shift}" if shift >= 0 else f"{bits} >> {-shift}"
        parts.setdefault(target, []).append(f"({moved})")
    lines = [f"{target} = {' | '.join(terms)}" for target, terms in parts.items()]
    return [*lines, f"{field(header, '$valid$')} = 1"]


def _pieces(field: Fields, header: str) -> Iterator[tuple[str, int, int, int]]:
    """For each field and byte that overlap: the field, the byte, its weight there, and a mask."""
    start = 0
    for name, bits in field.of_header[header]:
        end = start + bits
        for byte in range(start // 8, -(-end // 8)):
            shift = end - 8 * (byte + 1)
            mask = 0xFF >> max(start - 8 * byte, 0) & 0xFF << max(-shift, 0)
            yield field(header, name), byte, shift, mask
        start = end


def _size(field: Fields, header: str) -> int:
    return sum(bits for _, bits in field.of_header[header]) // 8
