"""What a file leaves open, set after its name: `Abilene.gml,bandwidth=10Gbps`."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.model import units
from qroute.model.network import ATTRIBUTES, check_attribute
from qroute.model.parsing.fields import IGNORED, LINK_COLUMNS, recognise
from qroute.support.errors import InputError, at, unknown
from qroute.support.inputs import exists

_DEFAULTS = dict(zip(("delay", "jitter", "loss", "bandwidth", "cost"), ATTRIBUTES, strict=True))
_CHOICES = {
    "time_unit": ("ns", "us", "ms", "s"),
    "rate_unit": ("bps", "kbps", "Mbps", "Gbps"),
    "loss_unit": ("%", "fraction"),
    "decimal": ("point", "comma"),
    "coordinates": ("degrees", "pixels"),
    "times": ("round-trip", "one-way"),
    "length_unit": ("m", "km", "mi"),
    "links": ("as-written", "both-ways"),
    "repeats": ("parallel", "median"),
}
_COUNTS, _TEXTS = ("routers", "neighbours", "matrix"), ("encoding", "demands", "columns")
_SUFFIX = re.compile(r"(.*), ?(?!seed=)([A-Za-z_]+)=([^,=]*)", re.DOTALL)


@dataclass(frozen=True)
class Options:
    """None leaves the choice to the reader, which then says what it assumed."""

    defaults: Mapping[str, float] = field(default_factory=dict)  # for what a link does not give
    encoding: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    loss_unit: str | None = None
    decimal: str | None = None
    coordinates: str | None = None
    times: str | None = None  # whether delays are round trips
    length_unit: str | None = None
    links: str | None = None
    repeats: str | None = None  # what a second row between two routers is
    # The option `columns` gives one of these: our name for some titles, or for each column in turn.
    renamed: Mapping[str, str] | None = None
    column_order: tuple[str, ...] | None = None
    routers: int | None = None  # keep a matrix's first so many
    neighbours: int | None = None  # and link each to its nearest so many
    demands: str | None = None  # a file
    matrix: int | None = None  # which of that file's, if it has one a line; from 1

    def given(self) -> set[str]:
        """The names of those that a format must take, or refuse."""
        general = ("defaults", "encoding", "demands", "links")
        return {name for name, value in vars(self).items() if value and name not in general}


def split_options(source: str, folder: Path, base: Options) -> tuple[str, Options]:
    """A file whose own name looks like options is taken as it is."""
    changes: dict[str, Any] = {}
    defaults = dict(base.defaults)
    while not exists(folder / source) and (found := _SUFFIX.fullmatch(source)):
        source, key, value = found.groups()
        if key not in (*_DEFAULTS, *_CHOICES, *_COUNTS, *_TEXTS):
            raise unknown("option", key, (*_DEFAULTS, *_CHOICES, *_COUNTS, *_TEXTS)).at(source)
        with at(source, key):
            if key in _DEFAULTS:
                defaults[_DEFAULTS[key]] = _default(_DEFAULTS[key], value)
            elif key == "columns":
                changes |= _columns(value)
            else:
                changes[key] = _setting(key, value)
    return source, dataclasses.replace(base, defaults=defaults, **changes)


def _default(attribute: str, text: str) -> float:
    value = (
        units.number(text) if attribute == "cost" else units.parse(text, units.unit_of(attribute))
    )
    check_attribute(attribute, value)
    return value


def _columns(text: str) -> dict[str, Any]:
    """`src+dst+delay_us`, or `igp:cost+speed:bandwidth_gbps`."""
    parts = [part.strip().rpartition(":") for part in text.split("+")]
    for *_, meaning in parts:
        if meaning != IGNORED and not recognise(meaning):
            raise unknown("column", meaning, ("src", "dst", *LINK_COLUMNS, "time_s", IGNORED))
    if all(title for title, *_ in parts):
        return {"renamed": {title.strip(): meaning for title, _, meaning in parts}}
    if any(title for title, *_ in parts):
        raise InputError(
            "name all columns in order, as src+dst+cost, or each by its title, as igp:cost"
        )
    return {"column_order": tuple(meaning for *_, meaning in parts)}


def _setting(key: str, value: str) -> str | int:
    if key in _CHOICES and value not in _CHOICES[key]:
        raise unknown("value", value, _CHOICES[key])
    if key in _COUNTS and not re.fullmatch(r"[1-9][0-9]{0,8}", value):
        raise InputError(f"{value!r} is not a whole number above zero")
    return int(value) if key in _COUNTS else value
