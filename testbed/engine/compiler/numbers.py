"""Whole numbers of any size, as values in LLVM IR.

BMv2 computes without overflow, and cuts a result only where the program says so. So does a
`Number`: it knows its lowest and highest possible value, and takes as many words as those need.
"""

import operator
from collections.abc import Callable, Iterable

from qroute.testbed.engine.refusals import UnsupportedError

MOST_BITS = 1 << 16
Emit = Callable[[str, int], str]  # adds an instruction of some width, and names its result


def _width(low: int, high: int) -> int:
    """Of a signed integer of whole words that holds both."""
    bits = max(high.bit_length(), (~low).bit_length() if low < 0 else 0) + 1
    if bits > MOST_BITS:
        raise UnsupportedError(f"values of over {MOST_BITS:,} bits")
    return -(-bits // 64) * 64


class Number:
    """Its operators emit instructions. A comparison gives 0 or 1. An int may stand for one."""

    def __init__(self, emit: Emit, name: str, low: int, high: int) -> None:
        self._emit, self.low, self.high = emit, operator.index(low), operator.index(high)
        self.width = _width(self.low, self.high)
        self._name = f"{self.low:d}" if self.is_constant else name

    @property
    def is_constant(self) -> bool:
        """Whether it has only one possible value."""
        return self.low == self.high

    def of_width(self, width: int) -> str:
        """The operand that has its lowest `width` bits."""
        if self.is_constant:
            return f"{(self.low + (1 << width - 1)) % (1 << width) - (1 << width - 1):d}"
        if width == self.width:
            return self._name
        cast = "trunc" if width < self.width else "sext" if self.low < 0 else "zext"
        return self._emit(f"{cast} i{self.width} {self._name} to i{width}", width)

    def truth(self) -> str:
        """The `i1` that says whether it is not zero."""
        return self._emit(f"icmp ne i{self.width} {self._name}, 0", 1)

    def within(self, low: int, high: int) -> "Number":
        """The same value, where the caller has made sure of its bounds."""
        return Number(self._emit, self.of_width(_width(low, high)), low, high)

    def _lift(self, other: "Number | int") -> "Number":
        return other if isinstance(other, Number) else Number(self._emit, "", other, other)

    def _apply(self, instruction: str, other: "Number", results: Iterable[int]) -> "Number":
        low, *_, high = sorted(results)
        if low == high:
            return self._lift(low)
        width = max(self.width, other.width, _width(low, high))
        operands = f"{self.of_width(width)}, {other.of_width(width)}"
        name = self._emit(f"{instruction} i{width} {operands}", width)
        if width > _width(low, high):
            name = self._emit(f"trunc i{width} {name} to i{_width(low, high)}", width)
        return Number(self._emit, name, low, high)

    def _monotonic(self, instruction: str, other: "Number", step: Callable) -> "Number":
        corners = (step(a, b) for a in (self.low, self.high) for b in (other.low, other.high))
        return self._apply(instruction, other, corners)

    def _bitwise(self, instruction: str, other: "Number", step: Callable) -> "Number":
        if self.is_constant and other.is_constant:
            return self._lift(step(self.low, other.low))
        highs = [each.high for each in (self, other) if each.low >= 0]
        if instruction == "and" and highs:
            return self._apply(instruction, other, (0, min(highs)))
        limit = 1 << max(n.bit_length() for n in (self.low, self.high, other.low, other.high))
        return self._apply(instruction, other, (0 if len(highs) == 2 else -limit, limit - 1))

    def __add__(self, other: "Number | int") -> "Number":
        return self._monotonic("add", self._lift(other), operator.add)

    def __sub__(self, other: "Number | int") -> "Number":
        return self._monotonic("sub", self._lift(other), operator.sub)

    def __rsub__(self, other: int) -> "Number":
        return self._lift(other) - self

    def __mul__(self, other: "Number | int") -> "Number":
        return self._monotonic("mul", self._lift(other), operator.mul)

    def __and__(self, other: "Number | int") -> "Number":
        return self._bitwise("and", self._lift(other), operator.and_)

    def __or__(self, other: "Number | int") -> "Number":
        return self._bitwise("or", self._lift(other), operator.or_)

    def __xor__(self, other: "Number | int") -> "Number":
        return self._bitwise("xor", self._lift(other), operator.xor)

    def __lshift__(self, other: "Number | int") -> "Number":
        amount = self._lift(other).at_least(0)
        if amount.high > MOST_BITS:
            raise UnsupportedError(f"a shift by up to {amount.high:,} bits whose result is not cut")
        return self._monotonic("shl", amount, operator.lshift)

    def __rshift__(self, other: "Number | int") -> "Number":
        amount = self._lift(other).at_least(0).at_most(self.width - 1)
        return self._monotonic("ashr" if self.low < 0 else "lshr", amount, operator.rshift)

    def __floordiv__(self, other: "Number | int") -> "Number":
        return self._divide("udiv", self._lift(other))

    def __mod__(self, other: "Number | int") -> "Number":
        return self._divide("urem", self._lift(other))

    def _divide(self, instruction: str, other: "Number") -> "Number":
        """A negative dividend counts as 0, and a divisor below 1 as 1."""
        dividend, divisor = self.at_least(0), other.at_least(1)
        if max(dividend.high, divisor.high) >> 64:  # LLVM would call a library that is not there
            raise UnsupportedError("division of values of over 64 bits")
        name = self._emit(f"{instruction} i64 {dividend.of_width(64)}, {divisor.of_width(64)}", 64)
        high = dividend.high // divisor.low if instruction == "udiv" else divisor.high - 1
        return Number(self._emit, name, *bounds(64, signed=True)).wrap(64).within(0, high)

    def _compare(self, predicate: str, other: "Number | int") -> "Number":
        other = self._lift(other)
        width = max(self.width, other.width)
        operands = f"{self.of_width(width)}, {other.of_width(width)}"
        truth = self._emit(f"icmp {predicate} i{width} {operands}", width)
        return Number(self._emit, self._emit(f"zext i1 {truth} to i64", 1), 0, 1)

    def __lt__(self, other: "Number | int") -> "Number":
        return self._compare("slt", other)

    def __le__(self, other: "Number | int") -> "Number":
        return self._compare("sle", other)

    def __gt__(self, other: "Number | int") -> "Number":
        return self._compare("sgt", other)

    def __ge__(self, other: "Number | int") -> "Number":
        return self._compare("sge", other)

    def __bool__(self) -> bool:
        raise NotImplementedError("a number is known only when the program runs")

    def equals(self, other: "Number | int") -> "Number":
        """1 if the two are equal."""
        return self._compare("eq", other)

    def differs(self, other: "Number | int") -> "Number":
        """1 if they are not."""
        return self._compare("ne", other)

    def choose(self, yes: "Number | int", no: "Number | int") -> "Number":
        """`yes` if this is not zero, and else `no`."""
        yes, no = self._lift(yes), self._lift(no)
        if self.is_constant:
            return yes if self.low else no
        low, high = min(yes.low, no.low), max(yes.high, no.high)
        width = _width(low, high)
        operands = f"i{width} {yes.of_width(width)}, i{width} {no.of_width(width)}"
        name = self._emit(f"select i1 {self.truth()}, {operands}", width)
        return Number(self._emit, name, low, high)

    def at_least(self, other: "Number | int") -> "Number":
        """The greater of the two."""
        other = self._lift(other)
        if self.low >= other.high:
            return self
        greater = (self < other).choose(other, self)
        return greater.within(max(self.low, other.low), max(self.high, other.high))

    def at_most(self, other: "Number | int") -> "Number":
        """The lesser of the two."""
        other = self._lift(other)
        if self.high <= other.low:
            return self
        lesser = (self > other).choose(other, self)
        return lesser.within(min(self.low, other.low), min(self.high, other.high))

    def wrap(self, bits: int, signed: bool = False) -> "Number":
        """Its lowest bits, read as a field of that width would be."""
        low, high = bounds(bits, signed)
        if low <= self.low and self.high <= high:
            return self
        if self.is_constant or not bits:
            return self._lift((self.low - low) % (1 << bits) + low)
        name, width = self.of_width(bits), _width(low, high)
        if width > bits:
            name = self._emit(f"{'sext' if signed else 'zext'} i{bits} {name} to i{width}", width)
        return Number(self._emit, name, low, high)

    def saturate(self, bits: int, signed: bool = False) -> "Number":
        """The nearest value that a field of that width can hold."""
        low, high = bounds(bits, signed)
        return self.at_least(low).at_most(high)


def bounds(bits: int, signed: bool = False) -> tuple[int, int]:
    """The lowest and the highest value of a field."""
    return (-1 << bits - 1, (1 << bits - 1) - 1) if signed and bits else (0, (1 << bits) - 1)
