"""The expressions of BMv2's JSON: numbers, and the fields, headers and stacks that they name."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from qroute.p4src.program import whole
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.testbed.engine.compiler.headers import Header, Stack
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import Field, Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.refusals import UnsupportedError

Node = dict[str, Any]
T = TypeVar("T")
# The low bits of their results depend on no higher bits of their operands.
_MODULAR: dict[str, Callable[[Any, Any], Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
}
_EXACT: dict[str, Callable[[Any, Any], Number]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    ">>": operator.rshift,
    "and": lambda left, right: left.differs(0) & right.differs(0),
    "or": lambda left, right: left.differs(0) | right.differs(0),
}
_ELEMENTS = ("dereference_header_stack", "dereference_stack", "dereference_union_stack")
_HEADERS = ("header", "header_union", *_ELEMENTS)


def unwrapped(node: Node) -> tuple[str, Any]:
    """An operation's name and node, or an operand's type and value."""
    while node.get("type") == "expression":
        node = node["value"]
    return (node["op"], node) if "op" in node else (node["type"], node["value"])


class Expressions:
    """Evaluates on one PHV. `data` are an action's arguments, and `spec` is where they stand."""

    def __init__(
        self, scope: Scope, phv: Phv, data: Sequence[Number] = (), spec: Any = None
    ) -> None:
        self._scope, self._phv, self._data, self._spec = scope, phv, data, spec
        self._evaluated = scope.code.constant(1)  # 0 in the branch of a `?` that is not taken

    def number(self, node: Node, needed: int | None = None) -> Number:
        """If only the lowest `needed` bits will be used, the others may be wrong."""
        constant = self._scope.code.constant
        match unwrapped(node):
            case "hexstr", digits:
                return constant(int(digits, 16))
            case "bool", truth:
                return constant(int(bool(truth)))
            case "runtime_data" | "local", index:
                return self._data[index]
            case "field" | "stack_field" | "union_stack_field" | "access_field", _:
                return self._phv.get(self.field(node))
            case op, {"op": _} as operation:
                return self._operation(op, operation.get("left"), operation, needed)
            case kind, _:
                raise UnsupportedError(f"an operand of type {kind}")
        raise AssertionError

    def _operation(self, op: str, left: Any, node: Node, needed: int | None) -> Number:
        number, phv, right = self.number, self._phv, node["right"]
        if op in _MODULAR:
            if op == "&":
                needed = _within_mask(needed, left, right)
            first = number(left, needed) if left else self._scope.code.constant(0)
            return _MODULAR[op](first, number(right, needed))
        if op in _EXACT:
            return _EXACT[op](number(left), number(right))
        match op:
            case "<<":  # a shift by `needed` bits or more gives the same low bits
                amount = number(right)
                return number(left, needed) << (amount.at_most(needed) if needed else amount)
            case "/" | "%":
                dividend, divisor = number(left), number(right)
                self._fault_if((dividend < 0) | (divisor <= 0), "a division by zero or below")
                return dividend // divisor if op == "/" else dividend % divisor
            case "==" | "!=":
                return self._are_equal(left, right) ^ int(op == "!=")
            case "~":
                return -1 - number(right, needed)
            case "not":
                return number(right).equals(0)
            case "d2b" | "b2d":
                return number(right).differs(0)
            case "?":
                condition, yes, no = self._branches(node, lambda each: number(each, needed))
                return condition.choose(yes, no)
            case "two_comp_mod":
                return number(left, _bits(right)).wrap(_bits(right), signed=True)
            case "usat_cast" | "sat_cast":
                return number(left).saturate(_bits(right), signed=op == "sat_cast")
            case "valid" | "valid_union":
                return _any([phv.is_valid(header) for header in self.headers(right)])
            case "size_stack":
                return phv.filled(self.stack(right))
            case "last_stack_index":
                return (phv.filled(self.stack(right)) - 1).wrap(64)
        raise UnsupportedError(f"the operator {op}")

    def _branches(self, node: Node, evaluate: Callable[[Node], T]) -> tuple[Number, T, T]:
        """The condition of a `?`, and both its results."""
        condition, outer = self.number(node["cond"]).differs(0), self._evaluated
        self._evaluated = outer & condition
        yes = evaluate(node["left"])
        self._evaluated = outer & (condition ^ 1)
        no = evaluate(node["right"])
        self._evaluated = outer
        return condition, yes, no

    def _either(
        self, condition: Number, yes: Sequence[Header], no: Sequence[Header]
    ) -> Iterator[Header]:
        for first, second in zip(yes, no, strict=True):
            if (first.kind.fields, first.rivals) != (second.kind.fields, second.rivals):
                raise UnsupportedError("a choice between headers that are not alike")
            yield first._replace(at=condition.choose(first.at, second.at))

    def _are_equal(self, left: Node, right: Node) -> Number:
        if not _is_header(left):
            return self.number(left).equals(self.number(right))
        pairs = zip(self.headers(left), self.headers(right), strict=True)
        return _any([self._phv.are_equal(*pair) for pair in pairs])

    def _fault_if(self, condition: Number, text: str) -> None:
        self._scope.fault_if(condition & self._evaluated, text, self._spec)

    def field(self, node: Node) -> Field:
        """The field that a node names."""
        layout = self._scope.layout
        match unwrapped(node):
            case "field", [header_name, name]:
                return self._phv.field(header_name, name)
            case "stack_field", [stack, name]:
                [header] = self._last(layout.stacks[stack])
            case "union_stack_field", [stack, member, name]:
                header = self._last(layout.stacks[stack])[layout.member_names[stack].index(member)]
            case "access_field", {"left": left, "right": name}:
                [header] = self.headers(left)
            case kind, _:
                raise UnsupportedError(f"a {kind} in place of a field")
        return Field(header, header.kind.field(name))

    def headers(self, node: Node) -> tuple[Header, ...]:
        """The header that a node names, or the members of its union."""
        layout = self._scope.layout
        match unwrapped(node):
            case "header", name:
                return (layout.headers[name],)
            case "header_union", name:
                return layout.unions[name]
            case op, operation if op in _ELEMENTS:
                return self._element(self.stack(operation["left"]), self.number(operation["right"]))
            case "?", operation:
                return tuple(self._either(*self._branches(operation, self.headers)))
            case "access_union_header", operation:
                return (self.headers(operation["left"])[operation["right"]],)
            case kind, _:
                raise UnsupportedError(f"a {kind} in place of a header")
        raise AssertionError

    def stack(self, node: Node) -> Stack:
        """The stack that a node names."""
        return self._scope.layout.stacks[node["value"]]

    def _last(self, stack: Stack) -> tuple[Header, ...]:
        return self._element(stack, self._phv.filled(stack) - 1)

    def _element(self, stack: Stack, index: Number) -> tuple[Header, ...]:
        self._fault_if((index < 0) | (index >= stack.size), "an index outside its header stack")
        return stack.element(index.at_least(0).at_most(stack.size - 1))


def _is_header(node: Node) -> bool:
    kind, content = unwrapped(node)
    return _is_header(content["left"]) if kind == "?" else kind in _HEADERS


def _any(truths: list[Number]) -> Number:
    found = truths[0]
    for truth in truths[1:]:
        found |= truth
    return found


def _bits(node: Node) -> int:
    return whole(int(node["value"], 16), MAX_FIELD_BITS, "the width of a cast")


def _within_mask(needed: int | None, *operands: Node) -> int | None:
    """Of the operands of `&`, no more bits matter than a constant among them has."""
    masks = [int(value, 16) for kind, value in map(unwrapped, operands) if kind == "hexstr"]
    widths = [max(mask.bit_length(), 1) for mask in masks if mask >= 0]
    return min([*widths, *([needed] if needed else [])], default=None)
