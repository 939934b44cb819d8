"""A packet's parsed fields, the PHV, and what BMv2's primitives do to them."""

from typing import NamedTuple

from qroute.support.errors import InputError
from qroute.testbed.engine.abi import words_for
from qroute.testbed.engine.compiler.code import Code, Memory
from qroute.testbed.engine.compiler.headers import VALID_BIT, FieldType, Header, Headers, Own, Stack
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.refusals import UnsupportedError

STANDARD = "standard_metadata"


class Field(NamedTuple):
    """One field of one header."""

    header: Header
    kind: FieldType


class Phv:
    """The PHV in some memory. `read` gets each word that the code reads, to know which to save."""

    def __init__(self, code: Code, layout: Headers, memory: Memory) -> None:
        self._code, self.layout, self.memory = code, layout, memory
        self.read: set[int] = set()

    def _load(self, at: Number | int, bits: int) -> Number:
        self._note_read(at, words_for(bits))
        return self.memory.get_unsigned(at, bits)

    def _note_read(self, at: Number | int, words: int) -> None:
        place = self._code.constant(at)
        self.read.update(range(place.low, place.high + words))

    def own(self, word: Own) -> Number:
        """One of the switch's own words."""
        return self._load(int(word), 32)

    def set_own(self, word: Own, value: Number | int) -> None:
        """It is cut to 32 bits."""
        self.memory.set(int(word), self._code.constant(value).wrap(32))

    def truncated(self, length: Number) -> Number:
        """A length in bytes, but no more than `truncate` has asked for."""
        asked = self.own(Own.TRUNCATED)
        return asked.choose(length.at_most(asked - 1), length)

    def field(self, header: str, name: str) -> Field:
        """By name."""
        found = self.layout.headers[header]
        return Field(found, found.kind.field(name))

    def standard(self, name: str) -> Number:
        """A field of the standard metadata; 0 where an old compiler has left it out."""
        if name not in self.layout.headers[STANDARD].kind.fields:
            return self._code.constant(0)
        return self.get(self.field(STANDARD, name))

    def set_standard(self, name: str, value: Number | int) -> None:
        """Assign to it, if it is there."""
        if name in self.layout.headers[STANDARD].kind.fields:
            self.set(self.field(STANDARD, name), value)

    def get(self, field: Field) -> Number:
        """Its value."""
        kind = field.kind
        if field.header.is_metadata and not kind.offset:
            return self._code.constant(1)  # metadata is always valid
        stored = self._load(field.header.at + kind.offset, kind.stored_bits)
        return stored.wrap(kind.stored_bits, kind.signed)

    def bits_of(self, field: Field) -> Number:
        """Its bits, as an unsigned number."""
        return self.get(field).wrap(field.kind.bits)

    def set(self, field: Field, value: Number | int) -> None:
        """Store a value, which is cut to the field's width or saturates."""
        kind, value = field.kind, self._code.constant(value)
        if kind.saturating:
            value = value.saturate(kind.bits, kind.signed)
        if kind.signed:
            is_kept = (value >= 0) & (value >> kind.bits).equals(0)
            value = is_kept.choose(value, value.wrap(kind.bits, signed=True))
        at = field.header.at + kind.offset
        self.memory.set(at, value.wrap(kind.stored_bits), kind.stored_bits)

    def width(self, field: Field) -> Number:
        """In bits. Only a varbit's changes."""
        if not field.kind.varbit:
            return self._code.constant(field.kind.bits)
        at = field.header.at + field.kind.offset + words_for(field.kind.stored_bits)
        return self._load(at, 32).within(0, field.kind.bits)

    def set_width(self, field: Field, bits: Number) -> None:
        """Of a varbit, up to its greatest."""
        at = field.header.at + field.kind.offset + words_for(field.kind.stored_bits)
        self.memory.set(at, bits.at_most(field.kind.bits))

    def is_valid(self, header: Header) -> Number:
        """1 or 0."""
        return self.bits_of(Field(header, VALID_BIT))

    def size(self, header: Header) -> Number:
        """In bytes, as it is on the wire."""
        kind = header.kind
        more = self.width(Field(header, kind.varbit)) if kind.varbit else self._code.constant(0)
        return (more + kind.fixed_bits) >> 3

    def mark(self, header: Header, valid: bool) -> None:
        """Say whether it is valid. In a union, only one member can be."""
        self.memory.set(header.at, int(valid))
        for distance in header.rivals if valid else ():
            self.memory.set(header.at + distance, 0)

    def add_header(self, header: Header) -> None:
        """`setValid`."""
        with self._code.when(self.is_valid(header).equals(0)):
            for kind in header.kind.fields.values():
                self.set(Field(header, kind), 0)
            self.mark(header, True)
            self.set_own(Own.LENGTH, self.own(Own.LENGTH) + self.size(header))

    def remove_header(self, header: Header) -> None:
        """`setInvalid`."""
        with self._code.when(self.is_valid(header)):
            self.set_own(Own.LENGTH, self.own(Own.LENGTH) - self.size(header))
            self.mark(header, False)

    def copy_field(self, target: Field, source: Field) -> None:
        """A varbit takes its width along."""
        self.set(target, self.get(source))
        if target.kind.varbit:
            self.set_width(target, self.width(source))

    def copy_header(self, target: Header, source: Header) -> None:
        """An invalid header leaves the target's fields as they are."""
        if target.kind.fields != source.kind.fields:
            raise InputError(f"a {source.kind.name} is assigned to a {target.kind.name}")
        distance = self._code.constant(source.at) - target.at
        if distance.is_constant and distance.low in target.rivals:
            raise UnsupportedError("an assignment between two members of one union")
        is_valid = self.is_valid(source)
        self.mark(target, False)
        with self._code.when(is_valid):
            self.mark(target, True)
            for kind in source.kind.fields.values():
                self.copy_field(Field(target, kind), Field(source, kind))

    def are_equal(self, first: Header, second: Header) -> Number:
        """As in BMv2, an invalid header equals none."""
        if first.kind.fields != second.kind.fields:
            return self._code.constant(0)
        equal = self.is_valid(first) & self.is_valid(second)
        for kind in first.kind.fields.values():
            equal &= self.get(Field(first, kind)).equals(self.get(Field(second, kind)))
        return equal

    def filled(self, stack: Stack) -> Number:
        """How many elements the parser has filled."""
        return self._load(stack.next_at, 32).within(0, stack.size)

    def set_filled(self, stack: Stack, count: Number) -> None:
        """It stays within the stack."""
        self.memory.set(stack.next_at, count.at_least(0).at_most(stack.size))

    def shift(self, stack: Stack, by: int) -> None:
        """`push_front` if `by` is positive, and else `pop_front`. The new elements are invalid."""
        self._note_read(stack.first[0].at, stack.size * stack.stride)
        if stack.of_unions or stack.first[0].kind.varbit:
            self._swap_along(stack, by)
        else:
            self._move_along(stack, by)
        self.set_filled(stack, self.filled(stack) + by)

    def _swap_along(self, stack: Stack, by: int) -> None:
        """As BMv2 does it, which leaves what was shifted out in the new elements. That shows in a
        varbit's length, and in unions, which it does not make invalid."""
        count, size_bytes = min(abs(by), stack.size), 8 * stack.stride
        places = range(stack.size)[::-1] if by > 0 else range(stack.size)
        spare = self._code.scratch(stack.stride)
        for pair in zip(places, places[count:], strict=False):
            first, second = (self.memory.after_words(stack.element(i)[0].at) for i in pair)
            spare.copy_from(first, size_bytes)
            first.copy_from(second, size_bytes)
            second.copy_from(spare, size_bytes)
        for place in () if stack.of_unions else places[stack.size - count :]:
            self.mark(stack.element(place)[0], False)

    def _move_along(self, stack: Stack, by: int) -> None:
        count, first = min(abs(by), stack.size), stack.first[0].at
        kept_bytes = 8 * (stack.size - count) * stack.stride
        front, rest = (self.memory.after_words(first + n * stack.stride) for n in (0, count))
        if by > 0:
            rest.copy_from(front, kept_bytes)
        else:
            front.copy_from(rest, kept_bytes)
        vacated = first if by > 0 else first + (stack.size - count) * stack.stride
        self.memory.after_words(vacated).clear(count * stack.stride)

    def clear_requests(self) -> None:
        """For a copy, which asks for no clone, digest or truncation of its own."""
        self.memory.after_words(int(Own.SESSION)).clear(len(Own) - Own.SESSION)

    def clear_invalid_varbits(self) -> None:
        """For a copy, to which BMv2 gives only the valid headers."""
        for header in self.layout.headers.values():
            if header.kind.varbit and not header.is_metadata:
                varbit = Field(header, header.kind.varbit)
                self.set_width(varbit, self.is_valid(header) * self.width(varbit))

    def clear_metadata(self) -> None:
        """Both the standard metadata and the program's own."""
        self.memory.after_words(self.layout.metadata.start).clear(len(self.layout.metadata))
