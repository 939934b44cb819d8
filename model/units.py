"""Quantities with units, and the integers that the header holds for them."""

import math
import re
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.support.errors import InputError

METRIC_MAX = 2**32 - 1

_TIME = {
    spelling: seconds
    for spellings, seconds in {
        "ns nsec": "1e-9",
        "us µs μs usec": "1e-6",
        "ms msec": "1e-3",
        "s sec secs second seconds": "1",
        "min mins minute minutes": "60",
        "h hr hrs hour hours": "3600",
        "d day days": "86400",
    }.items()
    for spelling in spellings.split()
}
TIME_UNITS = tuple(_TIME)
_RATE = {
    prefix + suffix: factor
    for prefix, factor in {"": "1", "k": "1e3", "m": "1e6", "g": "1e9", "t": "1e12"}.items()
    for suffix in ("bps", "bit/s", "b/s", "bit")
}
_SIZE = {"b": "1", "byte": "1", "bytes": "1", "kb": "1e3", "mb": "1e6", "gb": "1e9"}
_SIZE |= {"kib": str(2**10), "mib": str(2**20), "gib": str(2**30)}
_LENGTH = {"m": "1e-3", "km": "1", "mi": "1.609344"}
_FAMILIES = (_TIME, _RATE, _SIZE, _LENGTH, {"%": "1"})
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)")


def parse(text: object, unit: str, *, bare: bool = False) -> float:
    """Read a quantity such as `20ms` and return it in `unit`. `bare` allows a plain number.

    >>> parse("1.5 s", "ms"), parse("100kbps", "Mbps"), parse(3, "s", bare=True)
    (1500.0, 0.1, 3.0)
    """
    family = next(f for f in _FAMILIES if unit.lower() in f)
    found = _QUANTITY.fullmatch(str(text).strip())
    if not found:
        raise InputError(f"{text!r} is not a quantity like '10{unit}'")
    number, given = found.groups()
    if re.match(r",\d", given):
        raise InputError(f"{text!r} has a comma; write a decimal point, and no thousands")
    if not given and not bare and float(number) != 0:
        raise InputError(f"{text!r} has no unit; write, for example, '{number}{unit}'")
    if family is _RATE and re.search(r"B(ps|/s)$", given):
        raise InputError(f"{text!r} is in bytes a second; give bits, as in '10Mbps'")
    if family is _TIME and given == "m":
        raise InputError(f"{text!r} may be minutes or milliseconds; write 'min' or 'ms'")
    if family is _TIME and re.fullmatch(r"[a-z]+[\d.]+[a-z]\S*", given):
        raise InputError(f"{text!r} has several units; write one, as in '90min' or '1.5h'")
    factor = family.get((given or unit).lower())
    if factor is None:
        raise InputError(f"{text!r} has the unit {given!r}, where one like {unit!r} is needed")
    value = float(Decimal(number) * Decimal(factor) / Decimal(family[unit.lower()]))
    if value < 0:
        raise InputError(f"{text!r} is negative")
    if math.isinf(value):
        raise InputError(f"{text!r} is too large")
    if unit == "%" and value > 100:
        raise InputError(f"{text!r} is above 100%")
    return value


def number(text: object) -> float:
    """A plain number, without a unit."""
    try:
        if isinstance(text, str | int | float) and not isinstance(text, bool):
            return float(text)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{str(text)[:60]!r} is not a number")


def unit_of(attribute: str) -> str:
    """The unit that a name such as `delay_ms` ends in; empty if it has none."""
    suffix = attribute.rpartition("_")[2]
    return {"ms": "ms", "s": "s", "pct": "%", "mbps": "Mbps", "km": "km"}.get(suffix, "")


def header_units(delay_ms: ArrayLike, jitter_ms: ArrayLike, loss_pct: ArrayLike) -> NDArray:
    """Delay and jitter in µs and loss as -ln(1 - p) in 1e-9, along a new last axis.

    Links and bounds are both rounded down, so a path exactly at a bound fits: a sum of floors
    never exceeds the floor of the sum. The small offset absorbs binary floating point.
    """
    with np.errstate(divide="ignore"):
        loss = -np.log1p(-np.asarray(loss_pct, float) / 100) * 1e9
    exact = np.stack([np.asarray(delay_ms) * 1e3, np.asarray(jitter_ms) * 1e3, loss], axis=-1)
    return np.minimum(np.floor(exact + 1e-5), METRIC_MAX).astype(np.int64)


def user_units(metrics: ArrayLike) -> NDArray:
    """The inverse of `header_units`: delay and jitter in ms, loss in percent."""
    values = np.array(metrics, float)
    values[..., :2] /= 1e3
    values[..., 2] = -np.expm1(-values[..., 2] / 1e9) * 100
    return values
