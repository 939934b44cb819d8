"""Quantities as Python code gives them."""

import datetime

from qroute.model import units
from qroute.support.errors import InputError

Quantity = str | float | datetime.timedelta
_LONGEST_S = 10**9  # times are nanoseconds in 64 bits


def optional(quantity: Quantity | None, unit: str) -> float | None:
    """In Python, a bare number is allowed only for seconds."""
    if quantity is None:
        return None
    if isinstance(quantity, datetime.timedelta):
        quantity = f"{quantity.total_seconds()}s"
    value = units.parse(quantity, unit, bare=unit == "s")
    if unit == "s" and value > _LONGEST_S:
        raise InputError(f"{quantity!r} is too long; the limit is {_LONGEST_S:,} s")
    return value


def seconds(duration: Quantity) -> float:
    """Text with a unit, a `timedelta`, or a number of seconds."""
    return optional(duration, "s") or 0.0
