"""Reads all the values of a column or an attribute, in our units.

A value's own unit comes first, then its title's, then an option's. Only then is one assumed, and
the user told.
"""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model import units
from qroute.model.network import ATTRIBUTES, DELAY
from qroute.model.parsing.fields import Field
from qroute.model.parsing.topology import KM_PER_MS, Builder
from qroute.support.errors import InputError, at

UNIT_OPTIONS = {"ms": "time_unit", "Mbps": "rate_unit", "%": "loss_unit", "km": "length_unit"}
MISSING = ("", "-", "na", "n/a", "nan", "null", "none")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}
_SHORT_RATE = re.compile(r"([0-9.]+)\s*([kKmMgGtT])(?:b|E|bE|ig)?")  # such as 10G


class ValueAtError(InputError):
    """It knows which of the values was wrong, so that the reader can name the place."""

    def __init__(self, index: int, cause: object) -> None:
        super().__init__(str(cause))
        self.index = index


def truth(value: object) -> bool:
    """Read a yes or a no, however it is spelled. Raises `InputError` for anything else."""
    if str(value).lower() not in _TRUTH:
        raise InputError(f"{str(value)[:60]!r} is neither true nor false")
    return _TRUTH[str(value).lower()]


def read_values(
    field: Field,
    given: Sequence[Any] | NDArray,
    builder: Builder,
    plain: Callable[[Any], Any] = lambda value: value,
) -> NDArray:
    """NaN where one is missing. An array is bare numbers. `plain` tidies each other value."""
    ours = units.unit_of(field.column)
    if isinstance(given, np.ndarray):
        values, is_bare = given, ~np.isnan(given)
    else:
        values, is_bare = _read_each(field, given, plain)
    builder.states_time_unit |= ours == "ms" and bool(field.unit or not is_bare.any())
    if not ours:
        if field.unit:
            raise InputError(f"{field.title}: it cannot have the unit {field.unit!r}")
        return values
    unit = _unit_of_bare(field, ours, values[is_bare], builder)
    with at(field.title):
        factor = 100.0 if (unit, ours) == ("fraction", "%") else units.parse(f"1{unit}", ours)
    return values if factor == 1 else np.where(is_bare, scaled(values, factor), values)


def scaled(values: NDArray, factor: float) -> NDArray:
    """To 15 digits, so that 0.07 times 100 is 7."""
    with np.errstate(all="ignore"):
        product = values * factor
        power = 10.0 ** np.clip(14 - np.floor(np.log10(np.abs(product))), 0, 22)
        return np.where(np.abs(product) > 1e-8, np.rint(product * power) / power, product)


def _read_each(
    field: Field, given: Sequence[Any], plain: Callable[[Any], Any]
) -> tuple[NDArray, NDArray]:
    values, is_bare, known = [], [], dict[str, tuple[float, bool]]()
    for index, value in enumerate(given):
        try:
            if not isinstance(value, str):
                found = _read_one(field, value.item() if getattr(value, "ndim", 1) == 0 else value)
            elif not (found := known.get(value)):  # type: ignore[assignment]
                found = known[value] = _read_one(field, plain(value))
        except InputError as error:
            raise ValueAtError(index, error.at(field.title)) from None
        values.append(found[0])
        is_bare.append(found[1])
    return np.array(values, float), np.array(is_bare, bool)


def _read_one(field: Field, value: Any) -> tuple[float, bool]:
    """The number, and whether it has come without a unit."""
    ours = units.unit_of(field.column)
    if value is None or str(value).strip().lower() in MISSING:
        return np.nan, False
    if field.column == "one_way":
        return truth(value), True
    try:
        return units.number(value), True
    except InputError:
        if not ours:
            raise
    if ours == "Mbps" and (short := _SHORT_RATE.fullmatch(str(value).strip())):
        value = f"{short[1]}{short[2]}bps"
    if ours == "s" and re.match(r"[0-9]{4}-[0-9]{2}-", str(value)):
        return _seconds_since_1970(str(value)), False
    return units.parse(value, ours), False


def _seconds_since_1970(text: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{text[:60]!r} is not a time like 2026-03-01T12:00:00") from None


def _unit_of_bare(field: Field, ours: str, bare: NDArray, builder: Builder) -> str:
    option = UNIT_OPTIONS.get(ours)
    chosen = option and builder.option(option)
    if field.unit and chosen and field.unit.lower() != chosen.lower():
        builder.note(
            f"values of {field.title!r} read in its own unit, and not in {chosen}", len(bare)
        )
    if field.unit or chosen or not option:
        return field.unit or chosen or ours
    unit, how = ours, f"read as {ours} (set with ,{option}=)"
    if ours == "%" and bare.max(initial=0) <= 1:
        unit = "fraction" if field.is_share else "%"
        other = "%" if field.is_share else "fraction"
        how = f"read so that 0.05 is {5 if field.is_share else 0.05}% (else add ,{option}={other})"
    builder.note(f"values of {field.title!r} without a unit, {how}", int(np.count_nonzero(bare)))
    return unit


def link_values(
    fields: Mapping[str, Field], values: Mapping[str, NDArray], count: int, builder: Builder
) -> NDArray:
    """Rows as `Network.values` has them, with NaN for what is missing. Both go by our names.

    A link without a delay gets half its round trip, or else the time of light in its fibre.
    """
    rows = np.full((count, len(ATTRIBUTES)), np.nan)
    for place, name in enumerate(ATTRIBUTES):
        rows[:, place] = values.get(name, np.nan)
    delay_ms, times = rows[:, DELAY], builder.option("times")
    if times == "round-trip":
        delay_ms /= 2
    if "rtt_ms" in values:
        lacking = np.isnan(delay_ms) & ~np.isnan(values["rtt_ms"])
        delay_ms[lacking] = values["rtt_ms"][lacking] / (1 if times == "one-way" else 2)
        if fields["rtt_ms"].is_bare_statistic and not times:
            how = "read as round trips, and halved (set with ,times=one-way)"
            builder.note(f"values of {fields['rtt_ms'].title!r} {how}", int(lacking.sum()))
    if "distance_km" in values:
        lacking = np.isnan(delay_ms)
        delay_ms[lacking] = [
            round(km / KM_PER_MS, 3) for km in values["distance_km"][lacking].tolist()
        ]
    return rows


def note_unused(titles: Sequence[str], kind: str, builder: Builder) -> None:
    """Name them, with the option that gives one a meaning."""
    if titles:
        listed = ", ".join(repr(title[:40]) for title in titles[:12]) + ", …" * (len(titles) > 12)
        how = f"to use one, add such as ,columns={titles[0][:40]}:delay_ms"
        builder.note(f"{kind} that are not used: {listed} ({how})", len(titles))
