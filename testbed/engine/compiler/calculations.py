"""Hashes and checksums over fields, and the bits that fields make when they are joined."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from qroute.p4src.program import well_formed, whole
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.testbed.engine import abi
from qroute.testbed.engine.compiler.code import Memory
from qroute.testbed.engine.compiler.expressions import Expressions
from qroute.testbed.engine.compiler.headers import Header
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.phv import Field, Phv
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.hashes import ALGORITHMS, hash_bytes
from qroute.testbed.engine.refusals import UnsupportedError


class Bits(NamedTuple):
    """A string of bits."""

    value: Number
    width: Number

    def then(self, other: "Bits") -> "Bits":
        """With more at its end."""
        return Bits(self.value << other.width | other.value, self.width + other.width)

    def store(self, scope: Scope, spare_bytes: int = 0) -> tuple[Memory, Number]:
        """In new memory, padded to whole bytes with zeros, and how many bytes that makes."""
        room = -(-self.width.high // 8)
        memory = scope.code.scratch(abi.words_for(8 * (room + spare_bytes)))
        memory.set_big_endian(self.value << (8 * room - self.width), room)
        return memory, (self.width + 7) >> 3


def bits_of(phv: Phv, field: Field) -> Bits:
    """As it is on the wire."""
    return Bits(phv.bits_of(field), phv.width(field))


def joined(scope: Scope, parts: Iterable[Bits]) -> Bits:
    """One after the other."""
    all_bits = Bits(scope.code.constant(0), scope.code.constant(0))
    for part in parts:
        all_bits = all_bits.then(part)
    return all_bits


def calculate(scope: Scope, phv: Phv, spec: dict[str, Any]) -> Number:
    """The hash of a calculation's or a selector's `input`. Invalid headers are left out."""
    if spec["algo"] not in ALGORITHMS:
        raise UnsupportedError(f"the hash algorithm {spec['algo']}")
    all_bits = joined(scope, ())
    for header, parts in itertools.groupby(_parts(scope, phv, spec["input"]), lambda p: p[0]):
        longer = all_bits.then(joined(scope, (bits for _, bits in parts)))
        is_valid = phv.is_valid(header) if header else scope.code.constant(1)
        all_bits = Bits(*map(is_valid.choose, longer, all_bits))
    with_payload = any(part["type"] == "payload" for part in spec["input"])
    memory, size = all_bits.store(scope, abi.SLOT_BYTES * with_payload)
    if with_payload:
        parsed = scope.parsed(phv)
        payload = phv.truncated(scope.length - parsed)  # BMv2 counts no headers against it here
        memory.after_bytes(size).copy_from(scope.frame.after_bytes(parsed), payload)
        size += payload
    return scope.code.call(hash_bytes, ALGORITHMS[spec["algo"]], memory.address(), size).wrap(64)


def _parts(scope: Scope, phv: Phv, inputs: list[Any]) -> Iterator[tuple[Header | None, Bits]]:
    constant = scope.code.constant
    for part in inputs:
        if part["type"] == "field":
            field = phv.field(*part["value"])
            yield field.header, bits_of(phv, field)
        elif part["type"] == "header":
            header = scope.layout.headers[part["value"]]
            for kind in header.kind.fields.values():
                yield header, bits_of(phv, Field(header, kind))
        elif part["type"] == "hexstr":
            width = whole(part["bitwidth"], MAX_FIELD_BITS, "a constant's width")
            yield None, Bits(constant(int(part["value"], 16)).wrap(width), constant(width))
        elif part["type"] != "payload":
            raise UnsupportedError(f"a {part['type']} in a hash")


def calculate_named(scope: Scope, phv: Phv, name: str) -> Number:
    """One of the JSON's `calculations`."""
    return calculate(scope, phv, {each["name"]: each for each in scope.json["calculations"]}[name])


def verify_checksums(scope: Scope, phv: Phv) -> None:
    """After the parser. A checksum in an invalid header is not checked."""
    for spec, field in _checksums(scope, phv, "verify"):
        with scope.code.when(phv.is_valid(field.header)):
            is_wrong = calculate_named(scope, phv, spec["calculation"]).differs(phv.get(field))
            with scope.code.when(is_wrong):
                scope.trace("checksum", ".".join(spec["target"]), spec)
                phv.set_standard("checksum_error", 1)


def update_checksums(scope: Scope, phv: Phv) -> None:
    """Before the deparser."""
    for spec, field in _checksums(scope, phv, "update"):
        phv.set(field, calculate_named(scope, phv, spec["calculation"]))


def _checksums(scope: Scope, phv: Phv, purpose: str) -> Iterator[tuple[dict[str, Any], Field]]:
    """What the caller writes for each runs under its condition."""
    for spec in scope.json.get("checksums", ()):
        with well_formed(f"checksum {spec['name']}"):
            if spec["type"] != "generic":
                raise UnsupportedError(f"a checksum of type {spec['type']}")
            if spec.get(purpose, True):
                condition = spec.get("if_cond") or {"type": "bool", "value": True}
                with scope.code.when(Expressions(scope, phv, spec=spec).number(condition)):
                    yield spec, phv.field(*spec["target"])
