"""Values of P4's types as P4Data messages, for registers and digests.

The pipeline knows only unsigned numbers: a struct, a tuple or a header is a flat list of them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from qroute.controlplane.p4runtime.codec import EntryError, from_bytes, to_bytes
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.testbed.engine.p4runtime.handlers.checks import Code, unsupported

_MAX_PARTS = 256  # of one type; a P4Info's types may refer to each other in a circle
_ENUM_BITS = 32  # as p4c compiles an enum or an error for BMv2
_COMPOSITE = ("struct", "tuple", "header")


class _Part(NamedTuple):
    """A type, with its names resolved."""

    kind: str  # the field of P4Data that holds it
    bits: int = 0
    signed: bool = False
    members: Sequence["_Part"] = ()
    names: Sequence[str] = ()  # an enum's or the errors', by value


class DataType:
    """The type of the register or digest `name`. Raises `EntryError` if it is not supported."""

    def __init__(self, name: str, type_spec: Any, type_info: Any) -> None:
        self._name, self._types, self._parts = name, type_info, 0
        self._root = self._resolve(type_spec)
        self.widths = _widths(self._root)  # of each number

    def _resolve(self, spec: Any) -> _Part:
        self._parts += 1
        if self._parts > _MAX_PARTS:
            raise unsupported(f"a type of more than {_MAX_PARTS} parts, as {self._name} has")
        kind, types = spec.WhichOneof("type_spec"), self._types
        match kind:
            case "bitstring":
                return self._bitstring(spec.bitstring)
            case "bool":
                return _Part(kind, 1)
            case "tuple":
                return _Part(kind, members=[self._resolve(m) for m in spec.tuple.members])
            case "struct":
                members = self._look_up(types.structs, spec.struct).members
                return _Part(kind, members=[self._resolve(m.type_spec) for m in members])
            case "header":
                members = self._look_up(types.headers, spec.header).members
                return _Part(kind, members=[self._bitstring(m.type_spec) for m in members])
            case "enum":
                members = self._look_up(types.enums, spec.enum).members
                return _Part(kind, _ENUM_BITS, names=[member.name for member in members])
            case "error":
                return _Part(kind, _ENUM_BITS, names=types.error.members)
            case "serializable_enum":
                enum = self._look_up(types.serializable_enums, spec.serializable_enum)
                return _Part("enum_value", self._width(enum.underlying_type.bitwidth))
            case "new_type":
                new_type = self._look_up(types.new_types, spec.new_type)
                if new_type.HasField("original_type"):
                    return self._resolve(new_type.original_type)
                kind = "@p4runtime_translation"
        raise unsupported(f"{kind or 'a missing type'} in {self._name}")

    def _bitstring(self, spec: Any) -> _Part:
        if spec.HasField("varbit"):
            raise unsupported(f"varbit in {self._name}")
        signed = spec.HasField("int")
        return _Part("bitstring", self._width((spec.int if signed else spec.bit).bitwidth), signed)

    def _width(self, bits: int) -> int:
        if not 0 < bits <= MAX_FIELD_BITS:
            raise unsupported(f"a width of {bits} bits in {self._name}")
        return bits

    def _look_up(self, types: Any, reference: Any) -> Any:
        if reference.name not in types:
            raise EntryError(f"{self._name}: the P4Info lacks the type {reference.name}")
        return types[reference.name]

    def encode(self, values: Sequence[int], data: Any) -> None:
        """Fill in a P4Data with one number for each of `widths`."""
        _encode(self._root, iter(values), data)

    def decode(self, data: Any) -> int:
        """The number in a P4Data. Only a number can be written, as registers hold nothing else."""
        part = self._root
        if part.kind not in ("bitstring", "enum_value", "bool"):
            raise unsupported(f"writing the {part.kind} in {self._name}")
        if data.WhichOneof("data") != part.kind:
            raise EntryError(f"{self._name}: the data must be a {part.kind}")
        given = getattr(data, part.kind)
        if part.kind == "bool":
            return int(given)
        if not part.signed:
            return from_bytes(given, part.bits, self._name, "data")
        value, limit = int.from_bytes(given, signed=True), 1 << part.bits - 1
        if not (given and -limit <= value < limit):
            cause = f"{self._name}: data: the value does not fit int<{part.bits}>"
            raise EntryError(cause, Code.OUT_OF_RANGE)
        return value % (1 << part.bits)


def _widths(part: _Part) -> list[int]:
    if part.kind in _COMPOSITE:
        return [bits for member in part.members for bits in _widths(member)]
    return [part.bits]


def _encode(part: _Part, values: Iterator[int], data: Any) -> None:
    if part.kind == "header":
        data.header.is_valid = True
        data.header.bitstrings.extend(_bytes(member, next(values)) for member in part.members)
    elif part.kind in _COMPOSITE:
        for member in part.members:
            _encode(member, values, getattr(data, part.kind).members.add())
    elif part.kind == "bool":
        data.bool = bool(next(values))
    elif part.kind in ("enum", "error"):
        value = next(values)
        setattr(data, part.kind, part.names[value] if value < len(part.names) else str(value))
    else:
        setattr(data, part.kind, _bytes(part, next(values)))


def _bytes(part: _Part, value: int) -> bytes:
    """The shortest form. For int<W> that is two's complement, with room for the sign."""
    if not part.signed:
        return to_bytes(value)
    if value >> part.bits - 1:
        value -= 1 << part.bits
    return value.to_bytes(max(value, ~value).bit_length() // 8 + 1, signed=True)
