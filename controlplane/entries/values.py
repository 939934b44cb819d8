"""Values and matches as people write them, and as P4Runtime carries them."""

import ipaddress
import re
from typing import Any

from qroute.controlplane.p4runtime.protos import p4i, p4r
from qroute.support.errors import InputError

_MAC = re.compile(r"[0-9a-f]{1,2}([:-][0-9a-f]{1,2}){5}", re.IGNORECASE)
_KINDS = p4i.MatchField
# For each kind of match with two parts: what may stand between them, and an example.
_PAIRS = {
    _KINDS.LPM: (("/",), "10.0.1.0/24"),
    _KINDS.TERNARY: (("&&&",), "0x10&&&0xf0"),
    _KINDS.OPTIONAL: (("&&&",), "6"),
    _KINDS.RANGE: (("->", ".."), "1024->2047"),
}


def whole_number(given: object, lowest: int, highest: int) -> int:
    """An int, or text such as `17` or `0x11`, within these bounds."""
    number = _integer(given)
    if number is None or not lowest <= number <= highest:
        raise InputError(f"{shown(given)} is not a whole number from {lowest:,} to {highest:,}")
    return number


def parse_value(given: object, bits: int) -> int:
    """A number, bytes, or an IPv4, IPv6 or MAC address. A negative number is in two's complement.

    >>> parse_value("10.0.0.1", 32), parse_value("0x1f", 9), parse_value(-1, 8)
    (167772161, 31, 255)
    """
    if isinstance(given, list | tuple) and len(given) == 1:
        [given] = given
    number = _integer(given)
    if number is None:
        number = _address(given)
    if not -(1 << bits >> 1) <= number < 1 << bits:
        raise InputError(f"{shown(given)} does not fit in {bits} bits")
    return number % (1 << bits)


def shown(given: object) -> str:
    """For a message, however long it is."""
    if isinstance(given, int) and given.bit_length() > 256:
        return f"a number of {given.bit_length():,} bits"
    text = repr(given)
    return text if len(text) <= 80 else f"{text[:80]}…"


def _integer(given: object) -> int | None:
    if isinstance(given, bytes):
        return int.from_bytes(given)
    try:
        if hasattr(given, "__index__"):
            return int(given.__index__())
        return int(given, 0) if isinstance(given, str) and given.isascii() else None
    except (ValueError, TypeError):  # an array has __index__ too
        return None


def _address(given: object) -> int:
    text = str(given).strip()
    if _MAC.fullmatch(text):
        return int.from_bytes(bytes(int(part, 16) for part in re.split("[:-]", text)))
    try:
        return int(ipaddress.ip_address(text))
    except ValueError:
        raise InputError(
            f"{shown(given)} is neither a whole number nor an IPv4, IPv6 or MAC address"
        ) from None


def to_bytes(number: int, bits: int) -> bytes:
    """At full width, since BMv2 refuses some ranges whose bounds are shorter."""
    return number.to_bytes(max((bits + 7) // 8, 1))


def field_match(field: Any, given: object, *, trims: bool = False) -> Any | None:
    """The `FieldMatch` for a key of P4Info, or None if it matches anything.

    One value alone matches only itself. Bits outside a mask are refused, unless it `trims` them.
    """
    bits, top = field.bitwidth, (1 << field.bitwidth) - 1
    match = p4r.FieldMatch(field_id=field.id)
    if field.match_type == _KINDS.EXACT:
        match.exact.value = to_bytes(parse_value(given, bits), bits)
        return match
    first, second = _parts(field, given)
    value = parse_value(first, bits)
    if field.match_type == _KINDS.RANGE:
        high = value if second is None else parse_value(second, bits)
        if high < value:
            raise InputError(f"the range {shown(given)} ends before it starts")
        match.range.low, match.range.high = to_bytes(value, bits), to_bytes(high, bits)
        return None if (value, high) == (0, top) else match
    if field.match_type == _KINDS.LPM:
        length = bits if second is None else whole_number(second, 0, bits)
        mask = top >> bits - length << bits - length
    else:
        mask = top if second is None else parse_value(second, bits)
    if value & ~mask and not trims:
        raise InputError(f"{shown(given)} has bits set outside its prefix or mask; clear them")
    masked = to_bytes(value & mask, bits)
    if field.match_type == _KINDS.LPM:
        match.lpm.value, match.lpm.prefix_len = masked, length
    elif field.match_type == _KINDS.TERNARY:
        match.ternary.value, match.ternary.mask = masked, to_bytes(mask, bits)
    elif mask in (0, top):
        match.optional.value = masked
    else:
        raise InputError("an optional key matches one value or all; it takes no other mask")
    return match if mask else None


def _parts(field: Any, given: object) -> tuple[object, object | None]:
    if field.match_type not in _PAIRS:
        raise InputError(f"its kind of match, {field.other_match_type!r}, is not supported")
    separators, example = _PAIRS[field.match_type]
    if isinstance(given, ipaddress.IPv4Network | ipaddress.IPv6Network):
        given = str(given)
    if isinstance(given, list | tuple) and len(given) == 2:
        return given[0], given[1]
    if isinstance(given, str) and (found := re.search(r"/|&&&|->|\.\.", given)):
        if found[0] not in separators:
            kind = _KINDS.MatchType.Name(field.match_type).lower()
            raise InputError(f"{shown(given)} is no {kind} match, such as {example}")
        return given[: found.start()].strip(), given[found.end() :].strip()
    return given, None


def read_match(match: Any) -> int | tuple[int, int]:
    """A value, or a pair: with its prefix length, with its mask, or a range's two ends."""
    match match.WhichOneof("field_match_type"):
        case "lpm":
            return int.from_bytes(match.lpm.value), match.lpm.prefix_len
        case "ternary":
            return int.from_bytes(match.ternary.value), int.from_bytes(match.ternary.mask)
        case "range":
            return int.from_bytes(match.range.low), int.from_bytes(match.range.high)
        case kind:
            return int.from_bytes(getattr(match, kind).value)
