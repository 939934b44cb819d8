"""Values and matches as people write them, and as P4Runtime carries them."""

import ipaddress
import re
from typing import Any

from qroute.controlplane.p4runtime.codec import to_bytes
from qroute.controlplane.p4runtime.protos import p4i, p4r
from qroute.support.errors import InputError

_MAC = re.compile(r"[0-9a-f]{1,2}([:-][0-9a-f]{1,2}){5}", re.IGNORECASE)
_KINDS = {number: name for name, number in p4i.MatchField.MatchType.items()}
# For each kind of match with two parts: what may stand between them, and an example.
_PAIRS = {
    "LPM": (("/",), "10.0.1.0/24"),
    "TERNARY": (("&&&",), "0x10&&&0xf0"),
    "OPTIONAL": (("&&&",), "6"),
    "RANGE": (("->", ".."), "1024->2047"),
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


def parse_match(kind: str, bits: int, given: object) -> tuple[int, int]:
    """A value, with its prefix length, its mask or its range's end. One alone matches only itself.

    >>> parse_match("LPM", 32, "0.0.1.0/24"), parse_match("TERNARY", 8, 6)
    ((256, 24), (6, 255))
    """
    first, second = split_match(kind, given)
    value = parse_value(first, bits)
    if kind == "LPM":
        return value, bits if second is None else whole_number(second, 0, bits)
    if second is not None:
        return value, parse_value(second, bits)
    return value, value if kind == "RANGE" else (1 << bits) - 1


def split_match(kind: str, given: object) -> tuple[object, object | None]:
    """Its two parts as they are written. `kind` is as P4Info names it, such as `TERNARY`."""
    if kind not in _PAIRS:
        return given, None
    separators, example = _PAIRS[kind]
    if isinstance(given, ipaddress.IPv4Network | ipaddress.IPv6Network):
        given = str(given)
    if isinstance(given, list | tuple) and len(given) == 2:
        return given[0], given[1]
    if isinstance(given, str) and (found := re.search(r"/|&&&|->|\.\.", given)):
        if found[0] not in separators:
            raise InputError(f"{shown(given)} is no {kind.lower()} match, such as {example}")
        return given[: found.start()].strip(), given[found.end() :].strip()
    return given, None


def field_match(field: Any, given: object, *, trims: bool = False) -> Any | None:
    """The `FieldMatch` for a key of P4Info, or None if it matches anything.

    Bits outside a mask are refused, unless it `trims` them. Values have their full width, since
    BMv2 refuses some ranges whose bounds are shorter.
    """
    kind, bits = _KINDS.get(field.match_type, ""), field.bitwidth
    if kind != "EXACT" and kind not in _PAIRS:
        raise InputError(f"its kind of match, {field.other_match_type!r}, is not supported")
    value, second = parse_match(kind, bits, given)
    match, top = p4r.FieldMatch(field_id=field.id), (1 << bits) - 1
    if kind == "EXACT":
        match.exact.value = to_bytes(value, bits)
        return match
    if kind == "RANGE":
        if second < value:
            raise InputError(f"the range {shown(given)} ends before it starts")
        match.range.low, match.range.high = to_bytes(value, bits), to_bytes(second, bits)
        return None if (value, second) == (0, top) else match
    mask = top >> bits - second << bits - second if kind == "LPM" else second
    if value & ~mask and not trims:
        raise InputError(f"{shown(given)} has bits set outside its prefix or mask; clear them")
    masked = to_bytes(value & mask, bits)
    if kind == "LPM":
        match.lpm.value, match.lpm.prefix_len = masked, second
    elif kind == "TERNARY":
        match.ternary.value, match.ternary.mask = masked, to_bytes(mask, bits)
    elif mask in (0, top):
        match.optional.value = masked
    else:
        raise InputError("an optional key matches one value or all; it takes no other mask")
    return match if mask else None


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
