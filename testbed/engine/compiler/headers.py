"""Where each header, union and stack of a program lies in the PHV, which is an array of words.

First come the switch's own words, then all metadata, then the headers. A header is a word that
says whether it is valid, and then whole words for each field. The members of a union lie side by
side, and so do the elements of a stack, which can then be indexed as the program runs.
"""

import enum
from typing import Any, NamedTuple

from qroute.p4src.program import whole
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.support.errors import InputError
from qroute.testbed.engine.abi import words_for
from qroute.testbed.engine.refusals import UnsupportedError

VALID = "$valid$"
MOST_WORDS = 1 << 14


class Own(enum.IntEnum):
    """What simple_switch keeps beside a packet's fields."""

    PARSED = 0  # bytes of the frame
    LENGTH = enum.auto()  # `packet_length`, as egress will see it
    # The rest are requests, or 0. A copy does not inherit them.
    SESSION = enum.auto()  # plus one
    CLONE_LIST = enum.auto()
    RESUBMIT_LIST = enum.auto()
    RECIRCULATE_LIST = enum.auto()
    DIGEST_LIST = enum.auto()
    TRUNCATED = enum.auto()  # the length, plus one


class FieldType(NamedTuple):
    """A varbit has its greatest width here, and a word after its value for its present one."""

    offset: int  # in words, from the start of its header
    bits: int
    signed: bool = False
    saturating: bool = False
    varbit: bool = False

    @property
    def stored_bits(self) -> int:
        """In BMv2, a signed field also keeps a value that fits it only as an unsigned one."""
        return self.bits + self.signed


VALID_BIT = FieldType(0, 1)


class HeaderType:
    """Its fields, in order."""

    def __init__(self, spec: dict[str, Any]) -> None:
        self.name, self.words = spec["name"], 1
        self.fields: dict[str, FieldType] = {}
        widths = [bits for _, bits, *_ in spec["fields"] if bits != "*"]
        self.fixed_bits = sum(whole(bits, MAX_FIELD_BITS, "a field's width") for bits in widths)
        if len(spec["fields"]) - len(widths) > 1:
            raise InputError(f"{self.name} has more than one varbit")
        for name, bits, *flags in spec["fields"]:
            if varbit := bits == "*":
                most = 8 * spec["max_length"] - self.fixed_bits
                bits = whole(most, MAX_FIELD_BITS, f"the width of {self.name}.{name}")
            if name in self.fields:
                raise InputError(f"{self.name} has two fields called {name}")
            signed, saturating = (bool(flag) for flag in [*flags, False, False][:2])
            self.fields[name] = FieldType(self.words, bits, signed, saturating, varbit)
            self.words += words_for(bits + signed) + varbit
        self.varbit = next((field for field in self.fields.values() if field.varbit), None)

    def field(self, name: str | int) -> FieldType:
        """By its name or its place. The last is the validity bit."""
        if isinstance(name, str):
            return VALID_BIT if name == VALID else self.fields[name]
        return [*self.fields.values(), VALID_BIT][name]


class Header(NamedTuple):
    """An instance of a header type, or of a struct of metadata."""

    kind: HeaderType
    at: Any  # its first word: an int, or a `Number` in a stack
    is_metadata: bool = False
    rivals: tuple[int, ...] = ()  # how far off the other members of its union are


class Stack(NamedTuple):
    """Each element is one header, or the members of a union."""

    first: tuple[Header, ...]
    size: int
    stride: int  # in words
    next_at: int  # the word that says how many elements the parser has filled
    of_unions: bool

    def element(self, index: Any) -> tuple[Header, ...]:
        """The index must be in range."""
        return tuple(each._replace(at=index * self.stride + each.at) for each in self.first)


class Headers:
    """The layout of a program's PHV."""

    def __init__(self, json: dict[str, Any]) -> None:
        self._types = {spec["name"]: HeaderType(spec) for spec in json["header_types"]}
        self._specs = {spec["id"]: spec for spec in json["headers"]}
        self.words = len(Own)
        self.headers: dict[str, Header] = {}
        self.unions: dict[str, tuple[Header, ...]] = {}
        self.stacks: dict[str, Stack] = {}
        self.member_names: dict[str, list[str]] = {}  # by stack of unions
        for number, spec in self._specs.items():
            if spec["metadata"]:
                self._add(number)
        self.metadata = range(len(Own), self.words)
        self._add_unions(json)
        for spec in json.get("header_stacks", ()):
            self._add_stack(spec["name"], [(self._add(number),) for number in spec["header_ids"]])
        for number, spec in self._specs.items():
            if spec["name"] not in self.headers:
                self._add(number)

    def _take(self, words: int) -> int:
        self.words += words
        if self.words > MOST_WORDS:
            raise UnsupportedError(f"over {MOST_WORDS:,} words of headers and metadata")
        return self.words - words

    def _add(self, number: int) -> Header:
        spec = self._specs[number]
        if spec["name"] in self.headers:
            raise InputError(f"{spec['name']} is in more than one union or stack")
        kind = self._types[spec["header_type"]]
        header = Header(kind, self._take(kind.words), bool(spec["metadata"]))
        self.headers[spec["name"]] = header
        return header

    def _add_unions(self, json: dict[str, Any]) -> None:
        unions = {spec["id"]: spec for spec in json.get("header_unions", ())}
        types = {spec["name"]: spec["headers"] for spec in json.get("header_union_types", ())}
        for spec in json.get("header_union_stacks", ()):
            elements = [self._add_union(unions.pop(i)) for i in spec["header_union_ids"]]
            self._add_stack(spec["name"], elements, of_unions=True)
            self.member_names[spec["name"]] = [name for name, _ in types[spec["union_type"]]]
        for spec in unions.values():
            self._add_union(spec)

    def _add_union(self, spec: dict[str, Any]) -> tuple[Header, ...]:
        alone = [self._add(number) for number in spec["header_ids"]]
        members = tuple(
            each._replace(rivals=tuple(other.at - each.at for other in alone if other is not each))
            for each in alone
        )
        for number, member in zip(spec["header_ids"], members, strict=True):
            self.headers[self._specs[number]["name"]] = member
        self.unions[spec["name"]] = members
        return members

    def _add_stack(
        self, name: str, elements: list[tuple[Header, ...]], of_unions: bool = False
    ) -> None:
        kinds = [[header.kind for header in element] for element in elements]
        if not kinds or any(each != kinds[0] for each in kinds):
            raise InputError(f"the stack {name} is empty, or its elements differ in type")
        stride = sum(kind.words for kind in kinds[0])
        self.stacks[name] = Stack(elements[0], len(elements), stride, self._take(1), of_unions)
