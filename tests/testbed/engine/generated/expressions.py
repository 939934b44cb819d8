"""Random P4 types, and well-typed expressions over the fields that may be read."""

from typing import NamedTuple

from tests.testbed.engine.differential.drawing import number

NARROW = [1, 2, 3, 4, 7, 8, 8, 9, 12, 16, 16]
WIDE = [24, 31, 32, 32, 33, 48, 63, 64, 65, 127, 128, 130]


class Type(NamedTuple):
    bits: int
    signed: bool = False

    def __str__(self):
        return f"{'int' if self.signed else 'bit'}<{self.bits}>"

    @property
    def highest(self):
        return (1 << self.bits - self.signed) - 1

    def literal(self, bits):
        """The value that has these bits."""
        if not self.signed:
            return f"{self.bits}w{bits}"
        is_negative = bits >> self.bits - 1
        return f"(({self})-{(1 << self.bits) - bits})" if is_negative else f"{self.bits}s{bits}"


class Field(NamedTuple):
    """A field, a variable or a parameter."""

    name: str
    type: Type


def some_type(draw, widths=NARROW + WIDE):
    bits = draw.choice(widths)
    return Type(bits, signed=bits > 1 and draw.random() < 0.3)


def some_literal(draw, kind):
    return kind.literal(number(draw, kind.bits))


def cast(text, given, wanted):
    """P4 changes either the width or the sign in one cast."""
    if given.bits != wanted.bits:
        if given.signed and wanted.bits == 1:
            text, given = f"(bit<{given.bits}>){text}", Type(given.bits)
        text = f"({Type(wanted.bits, given.signed)}){text}"
    return f"({wanted}){text}" if given.signed != wanted.signed else text


class Expressions:
    """`truths` are conditions that are always safe to ask, such as whether a header is valid."""

    def __init__(self, draw, readable, truths=(), choices=True):
        self._draw, self._readable, self._truths = draw, readable, list(truths)
        self._choices = choices

    def value(self, kind, depth=2):
        """It is never a constant, which p4c would work out by itself."""
        draw = self._draw
        if depth == 0 or draw.random() < 0.15:
            alike = [field for field in self._readable if field.type == kind]
            field = draw.choice(alike if alike and draw.random() < 0.5 else self._readable)
            return cast(field.name, field.type, kind)
        forms = [self._binary] * 4 + [self._unary, self._shift, self._cast, self._slice]
        forms += [self._joined, self._from_truth] if self._choices else [self._joined]
        return draw.choice(forms)(kind, depth - 1)

    def operand(self, kind, depth=1):
        """A value, or a constant."""
        is_constant = self._draw.random() < 0.3
        return some_literal(self._draw, kind) if is_constant else self.value(kind, depth)

    def _binary(self, kind, depth):
        draw, left = self._draw, self.value(kind, depth)
        operator = draw.choice([*"++--*&|^", "|+|", "|-|"])
        operands = draw.sample([left, self.operand(kind, depth)], 2)
        return f"({operands[0]} {operator} {operands[1]})"

    def _unary(self, kind, depth):
        return f"({self._draw.choice('-~')}{self.value(kind, depth)})"

    def _shift(self, kind, depth):
        draw = self._draw
        amounts = [str(draw.randint(0, kind.bits + 1)), self.value(Type(draw.choice([2, 5, 8])), 0)]
        return f"({self.value(kind, depth)} {draw.choice(['<<', '>>'])} {draw.choice(amounts)})"

    def _cast(self, kind, depth):
        other = some_type(self._draw)
        return cast(self.value(other, depth), other, kind)

    def _slice(self, kind, depth):
        low = self._draw.choice([0, 1, 5, 8])
        whole = self.value(Type(kind.bits + low + self._draw.choice([0, 3])), depth)
        return cast(f"({whole})[{low + kind.bits - 1}:{low}]", Type(kind.bits), kind)

    def _joined(self, kind, depth):
        """Of one sign, since p4c fails to compile a mixture."""
        first = some_type(self._draw)
        second = Type(self._draw.choice(NARROW[1:]), first.signed)
        text = f"({self.value(first, depth)} ++ {self.value(second, depth)})"
        return cast(text, Type(first.bits + second.bits, first.signed), kind)

    def _from_truth(self, kind, depth):
        condition = self.condition(depth)
        if self._draw.random() < 0.3:
            return cast(f"(bit<1>){condition}", Type(1), kind)
        return f"({condition} ? {self.value(kind, depth)} : {self.operand(kind, depth)})"

    def condition(self, depth=1):
        draw = self._draw
        if depth and draw.random() < 0.3:
            first, second = self.condition(depth - 1), self.condition(depth - 1)
            return draw.choice([f"({first} && {second})", f"({first} || {second})", f"(!{first})"])
        if self._truths and draw.random() < 0.2:
            return f"({draw.choice(self._truths)})"
        operator = draw.choice(["==", "!=", "<", "<=", ">", ">="])
        kind = Type(draw.choice([1, 2])) if "=" in operator[0] else some_type(draw)
        right = self.value(kind, 0) if draw.random() < 0.7 else some_literal(draw, kind)
        return f"({self.value(kind, depth)} {operator} {right})"
