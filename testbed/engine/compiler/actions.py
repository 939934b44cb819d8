"""The primitives that actions and parser states are made of, externs included."""

from collections.abc import Iterator, Sequence
from typing import Any

from qroute.p4src.program import whole
from qroute.support.errors import InputError
from qroute.testbed.engine.compiler.calculations import calculate_named
from qroute.testbed.engine.compiler.code import Memory, Variable
from qroute.testbed.engine.compiler.expressions import Expressions, Node, unwrapped
from qroute.testbed.engine.compiler.headers import Own
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import STANDARD, Field, Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.hashes import next_random
from qroute.testbed.engine.meters import colour_packet
from qroute.testbed.engine.refusals import UnsupportedError
from qroute.testbed.engine.replication import SESSIONS
from qroute.testbed.engine.resources import RANDOM_CELL, Array

CLONES = ("clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress")
_REQUESTS = {"resubmit": Own.RESUBMIT_LIST, "recirculate": Own.RECIRCULATE_LIST}
_STANDARD = {"type": "header", "value": STANDARD}
MOST_TURNS = 1 << 24  # of the loops in one action; BMv2 would go on for ever
_STEERING = ([STANDARD, "egress_spec"], [STANDARD, "mcast_grp"])


def run_action(
    scope: Scope, phv: Phv, action: dict[str, Any], data: Sequence[Number], exited: Variable
) -> None:
    """After `exit`, the rest of the action still runs, as in BMv2."""
    code, calls = scope.code, action["primitives"]
    labels = [code.label() for _ in range(len(calls) + 1)]
    turns = code.variable(0, MOST_TURNS + 1)
    turns.set(0)
    for number, call in enumerate(calls):
        code.place(labels[number])
        if call["op"] == "exit":
            scope.trace("statement", "exit", call)
            exited.set(1)
        elif call["op"] in ("_jump", "_jump_if_zero"):
            *tested, target = call["parameters"]
            offset = whole(int(target["value"], 16), 2**31, "the target of a jump")
            values = Expressions(scope, phv, data, call)
            jumps = values.number(tested[0]).equals(0) if tested else code.constant(1)
            if offset <= number:
                turns.set(turns.get() + jumps)
                endless = f"the loops of an action have gone round {MOST_TURNS:,} times"
                scope.fault_if(turns.get() > MOST_TURNS, endless, action)
            code.goto_if(jumps, labels[min(offset, len(calls))])
        else:
            Primitive(scope, phv, call, data).run()
    code.place(labels[-1])


def run_meter(scope: Scope, meter: Memory, spec: dict[str, Any]) -> Number:
    """The colour that one meter gives the packet."""
    scope.reads_clock = True
    size = scope.length if spec["type"] == "bytes" else 1
    return scope.code.call(colour_packet, meter.address(), size, scope.now_us)


class Primitive:
    """One call of a primitive."""

    def __init__(self, scope: Scope, phv: Phv, call: Node, data: Sequence[Number] = ()) -> None:
        self._scope, self._phv, self._call = scope, phv, call
        self._values = Expressions(scope, phv, data, call)

    def run(self) -> None:
        """Write its code."""
        op, parameters = self._call["op"], self._call["parameters"]
        handlers = (self._on_fields, self._on_headers, self._on_externs, self._on_packet)
        if not any(handle(op, parameters) for handle in handlers):
            raise UnsupportedError(f"the primitive or extern function {op}")

    def _target(self, node: Node) -> Field:
        """A field that is to get a number."""
        field = self._values.field(node)
        if field.kind.varbit:
            raise UnsupportedError("a varbit that is assigned anything but another field")
        return field

    def _assign(self, target: Node, value: Number) -> None:
        self._phv.set(self._target(target), value)

    def _on_fields(self, op: str, parameters: list[Node]) -> bool:
        scope, phv, values = self._scope, self._phv, self._values
        match op, parameters:
            case "set", [target, {"type": "field"} as source] if values.field(target).kind.varbit:
                phv.copy_field(values.field(target), values.field(source))
            case "assign" | "set" | "modify_field", [target, source]:
                field = self._target(target)
                needed = None if field.kind.saturating or field.kind.signed else field.kind.bits
                phv.set(field, values.number(source, needed))
                if target["value"] in _STEERING:
                    scope.trace("assignment", target["value"][1], self._call, phv.get(field))
            case "assign_VL", [target, source]:
                phv.copy_field(values.field(target), values.field(source))
            case "modify_field_rng_uniform", [target, lowest, highest]:
                low, high = values.number(lowest).wrap(64), values.number(highest).wrap(64)
                state = scope.state.after_words(RANDOM_CELL).address()
                drawn = scope.code.call(next_random, state).wrap(64)
                with scope.code.when(low <= high):
                    count = (high - low + 1).wrap(64)  # 0 stands for all
                    value = low + count.choose(drawn % count, drawn)
                    scope.trace("random", "", self._call, low, high, value)
                    self._assign(target, value)
            case "modify_field_with_hash_based_offset", [target, base, calculation, size]:
                hashed = calculate_named(scope, phv, calculation["value"])
                offset = hashed % values.number(size).wrap(64)
                value = (values.number(base) + offset).wrap(64)
                scope.trace("hash", "", self._call, value)
                self._assign(target, value)
            case _:
                return False
        return True

    def _on_headers(self, op: str, parameters: list[Node]) -> bool:
        phv, values = self._phv, self._values
        match op, parameters:
            case "add_header", [header]:
                phv.add_header(*values.headers(header))
            case "remove_header", [header]:
                phv.remove_header(*values.headers(header))
            case "assign_header" | "copy_header" | "assign_union", [target, source]:
                for pair in zip(values.headers(target), values.headers(source), strict=True):
                    phv.copy_header(*pair)
            case "assign_header_stack" | "assign_union_stack", [target, source]:
                new, old = values.stack(target), values.stack(source)
                if new.size != old.size:
                    raise InputError("a stack is assigned to one of another size")
                phv.set_filled(new, phv.filled(old))
                for index in range(new.size):
                    for pair in zip(new.element(index), old.element(index), strict=True):
                        phv.copy_header(*pair)
            case "push" | "pop", [stack, count]:
                by = whole(int(count["value"], 16), 2**31, f"the count of a {op}")
                phv.shift(values.stack(stack), by if op == "push" else -by)
            case _:
                return False
        return True

    def _on_externs(self, op: str, parameters: list[Node]) -> bool:
        scope, values, resources = self._scope, self._values, self._scope.resources
        match op, parameters:
            case "count", [name, index]:
                for _, cell in self._cell(resources.counters[name["value"]], index):
                    cell.increase(0, 1)
                    cell.increase(1, scope.length)
            case "execute_meter", [name, index, target]:
                array = resources.meters[name["value"]]
                for at, cell in self._cell(array, index):
                    colour = run_meter(scope, cell, array.spec)
                    scope.trace("meter", name["value"], self._call, at, colour)
                    self._assign(target, colour)
            case "register_read", [target, name, index]:
                array = resources.registers[name["value"]]
                for at, cell in self._cell(array, index):
                    value = cell.get_unsigned(0, array.spec["bitwidth"])
                    scope.trace("register_read", name["value"], self._call, at, value)
                    self._assign(target, value)
            case "register_write", [name, index, source]:
                array = resources.registers[name["value"]]
                bits = array.spec["bitwidth"]
                for at, cell in self._cell(array, index):
                    value = values.number(source, bits).wrap(bits)
                    scope.trace("register_write", name["value"], self._call, at, value)
                    cell.set(0, value, bits)
            case "assert" | "assume", [condition]:
                scope.fault_if(values.number(condition).equals(0), f"{op} failed", self._call)
            case "log_msg", [text, *rest]:
                arguments = map(values.number, unwrapped(rest[0])[1] if rest else ())
                scope.note("log", text["value"], self._call, *arguments)
            case _:
                return False
        return True

    def _cell(self, array: Array, index: Node) -> Iterator[tuple[Number, Memory]]:
        """The index and its cell. What the caller writes for them runs only if it is in range."""
        number = self._values.number(index)
        if number.low < 0:
            self._scope.fault_if(
                number < 0, f"a negative index of {array.spec['name']}", self._call
            )
        number = number.wrap(32)  # BMv2 reads no more of it
        with self._scope.code.when(number < array.size):
            place = number.within(0, max(array.size - 1, 0)) * array.words + array.first
            yield number, self._scope.state.after_words(place)
        with self._scope.code.when(number >= array.size):
            self._scope.trace("out_of_range", array.spec["name"], self._call, number)

    def _on_packet(self, op: str, parameters: list[Node]) -> bool:
        """Requests that take effect at the end of ingress or of egress."""
        phv, number = self._phv, self._values.number
        match op, parameters:
            case "mark_to_drop" | "drop", _:  # of the standard metadata, or a copy of that
                [header] = self._values.headers(parameters[0] if parameters else _STANDARD)
                drop_port = self._scope.resources.target.drop_port
                for name, value in (("egress_spec", drop_port), ("mcast_grp", 0)):
                    if name in header.kind.fields:
                        phv.set(Field(header, header.kind.fields[name]), value)
            case "truncate", [length]:
                asked, earlier = number(length).saturate(31) + 1, phv.own(Own.TRUNCATED)
                phv.set_own(Own.TRUNCATED, earlier.choose(earlier.at_most(asked), asked))
            case "generate_digest", [_, learn_list]:
                phv.set_own(Own.DIGEST_LIST, number(learn_list))
            case _, [session, field_list] if op in CLONES:
                phv.set_own(Own.SESSION, (number(session) & SESSIONS - 1) + 1)
                phv.set_own(Own.CLONE_LIST, number(field_list))
            case _, [field_list] if op in _REQUESTS:
                phv.set_own(_REQUESTS[op], number(field_list))
            case "no_op", _:
                pass
            case _:
                return False
        self._scope.trace("statement", op, self._call)
        return True
