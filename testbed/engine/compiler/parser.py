"""The parser, which fills a PHV from a frame, and the deparser, which writes it back."""

import graphlib
from collections.abc import Iterator
from typing import Any

from qroute.p4src.program import well_formed, whole
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.support.errors import InputError
from qroute.testbed.engine import abi
from qroute.testbed.engine.compiler.actions import Primitive
from qroute.testbed.engine.compiler.calculations import Bits, bits_of, joined, verify_checksums
from qroute.testbed.engine.compiler.code import Label, Memory
from qroute.testbed.engine.compiler.expressions import Expressions, Node
from qroute.testbed.engine.compiler.headers import Header, Own
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import Field, Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.compiler.tables import look_up
from qroute.testbed.engine.refusals import UnsupportedError

# Enough for a loop of several states for each byte of a frame. BMv2 would go on for ever.
MOST_STATES = 1 << 16
_CORE_ERRORS = [
    "NoError",
    "PacketTooShort",
    "NoMatch",
    "StackOutOfBounds",
    "HeaderTooShort",
    "ParserTimeout",
    "ParserInvalidArgument",
]


class Parser:
    """As in BMv2, an error ends parsing but not the packet, and no match in a select is none."""

    def __init__(self, scope: Scope, phv: Phv) -> None:
        self._scope, self._phv, self._code = scope, phv, scope.code
        self._error, self._end = scope.code.variable(0, 2**32 - 1), scope.code.label()
        self._errors = dict(scope.json.get("errors", ()))
        for name in _CORE_ERRORS:
            self._errors.setdefault(name, max(self._errors.values(), default=-1) + 1)

    def run(self) -> None:
        """Write its code."""
        code, parser = self._code, _named(self._scope, "parser")
        states = {state["name"]: state for state in parser["parse_states"]}
        labels = {None: self._end} | {name: code.label() for name in states}
        has_loop, visits = _has_loop(states), code.variable(0, MOST_STATES + 1)
        visits.set(0)
        self._error.set(self._errors["NoError"])
        code.goto(labels[parser["init_state"]])
        for name, state in states.items():
            with well_formed(f"parser state {name}"):
                code.place(labels[name])
                self._scope.trace("state", name, state)
                if has_loop:
                    visits.set(visits.get() + 1)
                    self._fail_if(visits.get() > MOST_STATES, "ParserTimeout")
                for op in state["parser_ops"]:
                    self._run_op(op, state)
                self._select(state, labels)
        code.place(self._end)
        self._phv.set_standard("parser_error", self._error.get())
        self._phv.set_standard("checksum_error", 0)
        verify_checksums(self._scope, self._phv)

    def _fail_if(self, condition: Number, error: str | Number) -> None:
        with self._code.when(condition):
            number = self._code.constant(self._errors[error] if isinstance(error, str) else error)
            self._error.set(number.wrap(32))
            self._scope.trace("parser_error", "", None, self._error.get())
            self._code.goto(self._end)

    def _left(self) -> Number:
        return self._scope.length - self._scope.parsed(self._phv)

    def _here(self) -> Memory:
        return self._scope.frame.after_bytes(self._scope.parsed(self._phv))

    def _take(self, size: Number | int) -> Memory:
        """The next bytes of the frame, which the parser is then past."""
        self._fail_if(self._left() < size, "PacketTooShort")
        here = self._here()
        self._phv.set_own(Own.PARSED, self._scope.parsed(self._phv) + size)
        return here

    def _in_bytes(self, bits: Number) -> Number:
        self._fail_if((bits & 7).differs(0), "ParserInvalidArgument")
        self._fail_if((bits < 0) | ((bits >> 3) > abi.SLOT_BYTES), "PacketTooShort")
        return (bits >> 3).at_least(0).at_most(abi.SLOT_BYTES)

    def _run_op(self, op: Node, state: dict[str, Any]) -> None:
        values = Expressions(self._scope, self._phv, spec=state)
        match op["op"], op["parameters"]:
            case "extract" | "extract_VL", [target, *width]:
                self._extract_to(target, values.number(width[0]) if width else None)
            case "set", [target, {"type": "lookahead", "value": [offset, bits]}]:
                self._fail_if(self._left() < -(-bits // 8), "PacketTooShort")
                field, ahead = values.field(target), self._look_ahead(offset, bits).value
                if field.kind.varbit:
                    raise UnsupportedError("a lookahead into a varbit")
                has_sign = field.kind.signed and bits == field.kind.bits
                self._phv.set(field, ahead.wrap(bits, signed=has_sign))
            case "verify", [condition, error]:
                self._fail_if(values.number(condition).equals(0), values.number(error))
            case "advance", [bits]:
                self._take(self._in_bytes(values.number(bits)))
            case "shift", [size]:
                self._take(whole(size, abi.SLOT_BYTES, "a shift"))
            case "primitive", [call]:
                Primitive(self._scope, self._phv, call).run()
            case _:
                Primitive(self._scope, self._phv, op).run()

    def _look_ahead(self, offset: int, bits: int) -> Bits:
        """Beyond the frame's end it reads zeros."""
        end = whole(offset, 8 * abi.SLOT_BYTES, "an offset") + whole(
            bits, MAX_FIELD_BITS, "a width"
        )
        size = -(-end // 8)
        copy = self._code.scratch(abi.words_for(end))
        copy.clear(abi.words_for(end))
        copy.copy_from(self._here(), self._left().at_most(size))
        return Bits(_cut(copy, offset, bits), self._code.constant(bits))

    def _extract_to(self, target: Node, varbit_width: Number | None) -> None:
        layout, phv = self._scope.layout, self._phv
        if target["type"] == "regular":
            self._extract(layout.headers[target["value"]], varbit_width)
            self._scope.trace("extract", target["value"])
            return
        name, member = target["value"], 0
        if target["type"] == "union_stack":
            name, member = name[0], layout.member_names[name[0]].index(name[1])
        elif target["type"] != "stack":
            raise UnsupportedError(f"an extract into a {target['type']}")
        stack = layout.stacks[name]
        filled = phv.filled(stack)
        self._fail_if(filled >= stack.size, "StackOutOfBounds")
        self._extract(stack.element(filled.at_most(stack.size - 1))[member], varbit_width)
        self._scope.trace("extract", name, None, filled)
        phv.set_filled(stack, filled + 1)

    def _extract(self, header: Header, varbit_width: Number | None) -> None:
        kind, size = header.kind, _fixed_size(header)
        if kind.varbit:
            if varbit_width is None:
                raise UnsupportedError(f"an extract of {kind.name} without its varbit's length")
            as_int = varbit_width.at_most(2**31 - 1)  # which is how BMv2 reads it
            self._extract_with_varbit(header, self._in_bytes(as_int))
        else:
            source, offset = self._take(size), 0
            for field in kind.fields.values():
                self._set_bits(Field(header, field), _cut(source, offset, field.bits))
                offset += field.bits
        self._phv.mark(header, True)

    def _set_bits(self, field: Field, bits: Number) -> None:
        self._phv.set(field, bits.wrap(field.kind.bits, field.kind.signed))

    def _extract_with_varbit(self, header: Header, more: Number) -> None:
        """It reads the whole header as one number, and takes the fields off its end."""
        assert header.kind.varbit
        fixed, most = _fixed_size(header), header.kind.varbit.bits // 8
        checked = self._phv.size(header) + more  # BMv2 also counts what the varbit held before
        self._fail_if(self._left() < checked, "PacketTooShort")
        self._fail_if(checked > fixed + most, "HeaderTooShort")
        more, copy = more.at_most(most), self._code.scratch(abi.words_for(8 * (fixed + most)))
        copy.clear(abi.words_for(8 * (fixed + most)))
        copy.after_bytes(most - more).copy_from(self._take(more + fixed), more + fixed)
        rest = copy.get_big_endian(fixed + most)
        for kind in reversed(header.kind.fields.values()):
            field, width = Field(header, kind), more * 8 if kind.varbit else kind.bits
            self._set_bits(field, rest - (rest >> width << width) if kind.varbit else rest)
            rest >>= width
        self._phv.set_width(Field(header, header.kind.varbit), more * 8)

    def _select(self, state: dict[str, Any], labels: dict[str | None, Label]) -> None:
        code, parts = self._code, list(self._key_parts(state))
        padded = joined(self._scope, (Bits(value, (bits + 7) & -8) for value, bits in parts)).value
        default = None  # BMv2 tries it last, wherever it stands
        for transition in state["transitions"]:
            target, mask = labels[transition["next_state"]], transition.get("mask")
            kind = transition.get("type", "hexstr")
            if "default" in (kind, transition.get("value")):
                default = target
            elif kind == "parse_vset":
                if mask:
                    raise UnsupportedError("a mask on a value set")
                value_set = self._scope.resources.value_sets[transition["value"]]
                key = joined(self._scope, parts).value
                code.goto_if(look_up(self._scope, value_set, [key]), target)
            elif kind == "hexstr":
                if "-" in transition["value"] + (mask or ""):
                    raise UnsupportedError("a negative case of a select, and nor does BMv2")
                bits = int(mask, 16) if mask else -1
                code.goto_if((padded & bits).equals(int(transition["value"], 16) & bits), target)
            else:
                raise UnsupportedError(f"a transition of type {kind}")
        if default:
            code.goto(default)
        self._scope.trace("no_match", state["name"], state, padded)
        code.goto(self._end)

    def _key_parts(self, state: dict[str, Any]) -> Iterator[Bits]:
        values = Expressions(self._scope, self._phv, spec=state)
        for part in state["transition_key"]:
            if part["type"] == "lookahead":
                yield self._look_ahead(*part["value"])
            else:
                yield bits_of(self._phv, values.field(part))


def _named(scope: Scope, name: str) -> dict[str, Any]:
    """simple_switch runs the parser called `parser`, and the deparser called `deparser`."""
    return dict({each["name"]: each for each in scope.json[f"{name}s"]}[name])


def _has_loop(states: dict[str, Any]) -> bool:
    graph = {
        name: [t["next_state"] for t in state["transitions"]] for name, state in states.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError:
        return True
    return False


def _cut(source: Memory, offset: int, bits: int) -> Number:
    """So many bits, from an offset in bits."""
    first, end = offset // 8, -(-(offset + bits) // 8)
    covering = source.after_bytes(first).get_big_endian(end - first)
    return (covering >> 8 * end - offset - bits).wrap(bits)


def _fixed_size(header: Header) -> int:
    if header.kind.fixed_bits % 8:
        raise InputError(f"the header {header.kind.name} is not a whole number of bytes")
    return header.kind.fixed_bits // 8


def _emitted(scope: Scope) -> list[Header]:
    deparser = _named(scope, "deparser")
    if deparser.get("primitives"):
        raise UnsupportedError("statements other than emit in the deparser")
    return [scope.layout.headers[name] for name in deparser["order"]]


def deparsed_length(scope: Scope, phv: Phv) -> Number:
    """The length that the frame would have with its headers as they are."""
    length = scope.length - scope.parsed(phv)
    for header in _emitted(scope):
        length += phv.is_valid(header) * phv.size(header)
    return length


def deparse(scope: Scope, phv: Phv) -> Number:
    """Write the valid headers before the payload, which seldom has to move. Returns the length."""
    code, length, parsed = scope.code, deparsed_length(scope, phv), scope.parsed(phv)
    start = code.variable(-abi.SLOT_BYTES - length.high, 2 * abi.SLOT_BYTES)
    start.set(scope.start + scope.length - length)
    with code.when(start.get() < abi.LEAST_HEADROOM):
        most = abi.SLOT_BYTES - abi.LEAST_HEADROOM
        scope.fault_if(length > most, f"a frame has grown beyond the engine's {most:,} bytes")
        payload = scope.length - parsed
        moved = scope.buffer.after_bytes(abi.SLOT_BYTES - payload)
        moved.copy_from(scope.frame.after_bytes(parsed), payload)
        start.set(abi.SLOT_BYTES - length)
    scope.packet.set(abi.START, start.get())
    for header in _emitted(scope):
        with code.when(phv.is_valid(header)):
            _emit(scope, phv, header, scope.buffer.after_bytes(start.get()))
            start.set(start.get() + phv.size(header))
    return length


def _emit(scope: Scope, phv: Phv, header: Header, target: Memory) -> None:
    """Fields are joined until they end on a byte."""
    fields = [bits_of(phv, Field(header, kind)) for kind in header.kind.fields.values()]
    _fixed_size(header)
    if header.kind.varbit:
        target.copy_from(joined(scope, fields).store(scope)[0], phv.size(header))
        return
    offset, run = 0, joined(scope, ())
    for field in fields:
        run = run.then(field)
        if run.width.low % 8 == 0:
            target.after_bytes(offset).set_big_endian(run.value, run.width.low // 8)
            offset, run = offset + run.width.low // 8, joined(scope, ())
