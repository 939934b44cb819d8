"""Reads the arguments of the Python API, which may be anything, or says what they must be."""

import numbers
import os
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from qroute.model import units
from qroute.support.errors import InputError, at


def wrong(what: str, given: object, wanted: str) -> InputError:
    """The error for an argument that is not what is `wanted`."""
    return InputError(f"{what} is {reprlib.repr(given)}; it must be {wanted}")


def number(what: str, given: object) -> float:
    """A real number of Python's or numpy's. An int stays one."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real | Decimal):
        raise wrong(what, given, "a number")
    try:
        value = float(given)
    except OverflowError:
        raise InputError(f"{what} is too large") from None
    return given if type(given) is int else value


def whole(what: str, given: object, least: int | None = None) -> int:
    """A whole number of at most 64 bits, which may be written as 3.0."""
    value = number(what, given)
    if not abs(value) < 2**63 or value % 1:
        raise wrong(what, given, "a whole number, below 2**63")
    if least is not None and value < least:
        raise wrong(what, given, f"{least} or more")
    return int(value)


def quantity(what: str, given: object) -> float:
    """For a name such as `delay_ms`: a number in that unit, or text with any unit."""
    if isinstance(given, str) and (unit := units.unit_of(what)):
        with at(what):
            return units.parse(given, unit, bare=True)
    return number(what, given)


def size(what: str, given: object) -> int:
    """Bytes, as a number or as text such as `"200B"`."""
    if isinstance(given, str):
        with at(what):
            given = units.parse(given, "B", bare=True)
    return whole(what, given)


def flag(what: str, given: object) -> bool:
    """Text is refused, since "false" would be true."""
    if not isinstance(given, int | np.bool_) or given not in (0, 1):
        raise wrong(what, given, "True or False")
    return bool(given)


def text(what: str, given: object) -> str:
    """A string."""
    if not isinstance(given, str):
        raise wrong(what, given, "text")
    return given


def name(what: str, given: object) -> str:
    """Of a router or a host. A networkx node, such as 1 or (0, 1), is named as it prints."""
    if given is None or not isinstance(given, Hashable):
        raise wrong(what, given, "a name")
    return str(given)


def path(what: str, given: object) -> Path:
    """Of a file or a folder."""
    found = os.fspath(given) if isinstance(given, os.PathLike) else given
    if not isinstance(found, str) or "\0" in found:
        raise wrong(what, given, "the name of a file or folder")
    return Path(found)


def listed(what: str, given: object, wanted: str) -> list[Any]:
    """The items of a list or the like. Text and dicts are refused: their items are not meant."""
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise wrong(what, given, wanted)
    return list(given)
