"""The names that people give to columns and attributes, and the units in them."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from qroute.model import units
from qroute.model.network import ATTRIBUTES
from qroute.model.parsing.topology import KM_PER_MS, Builder
from qroute.support.errors import InputError

_NAMES = {
    "src": "src source from node1 nodea a u origin start srcnode sourcenode fromnode",
    "dst": "dst target to node2 nodeb b v dest destination end dstnode targetnode tonode",
    "delay_ms": "delay latency lat owd linkdelay onewaydelay propagationdelay deadline maxdelay",
    "rtt_ms": "rtt ping roundtriptime",
    "jitter_ms": "jitter",
    "loss_pct": "loss packetloss lossrate plr",
    "bandwidth_mbps": "bandwidth bw capacity rate speed linkcapacity",
    "cost": "cost weight metric",
    "distance_km": "distance dist length",
    "one_way": "oneway directed",
    "time_s": "time t at timestamp",
    "id": "id name",
    "hops": "hops maxhops hoplimit",
}
_BY_NAME = {name: column for column, names in _NAMES.items() for name in names.split()}
_UNIT = re.compile(
    r"(.+?)(?:[\s_(\[/-]+(?:in )?|(?=%))"
    r"([nuµμm]?s|[um]?sec|min|%|pct|percent|km|[kmgt]?(?:bps|bit/s|b/s|bit))[)\]\s]*"
)
_OPTION_FOR = {"ms": "time_unit", "Mbps": "rate_unit", "%": "loss_unit"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


class Field(NamedTuple):
    """A column or an attribute whose title we know."""

    column: str  # our name for it
    unit: str  # the one that its title gives, if any
    title: str


@functools.lru_cache(maxsize=1024)
def recognise(title: str) -> Field | None:
    """`Latency (µs)` is `delay_ms`, in µs."""
    text = title[:80].strip().lower()
    found = _UNIT.fullmatch(text)
    name, unit = found.groups() if found else (text, "")
    column = _BY_NAME.get(re.sub(r"[\W_]", "", name))
    if re.search(r"B(ps|/s)", title) and not title.isupper():
        unit = "MB/s"  # which `units.parse` refuses by name
    return Field(column, {"pct": "%", "percent": "%"}.get(unit, unit), title) if column else None


def truth(value: object) -> bool:
    """Read a yes or a no, however it is spelled. Raises `InputError` for anything else."""
    if str(value).lower() not in _TRUTH:
        raise InputError(f"{value!r} is neither true nor false")
    return _TRUTH[str(value).lower()]


def converter(field: Field, builder: Builder) -> Callable[[Any], Any]:
    """Reads a value of this field, in our unit. One that has its own unit keeps that."""
    ours = units.unit_of(field.column)
    if field.column == "one_way":
        return truth
    if not ours:
        if field.unit not in ("", "km" * (field.column == "distance_km")):
            raise InputError(f"{field.title}: it cannot have the unit {field.unit!r}")
        return units.number
    option = _OPTION_FOR.get(ours)
    unit = field.unit or (option and getattr(builder.options, option))
    try:
        factor = 100.0 if unit == "fraction" else units.parse(f"1{unit or ours}", ours)
    except InputError as error:
        raise error.at(field.title) from None
    assumed = f"values of {field.title!r} without a unit, read as {ours} (set with ,{option}=)"

    def convert(value: Any) -> float:
        try:
            number = units.number(value)
        except InputError:
            return units.parse(value, ours)
        if number and option and not unit:
            builder.note(assumed)
        return number if factor == 1 else float(f"{number * factor:.15g}")

    return convert


def link_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for a link, from converted values by our column names."""
    given = {name: values[name] for name in (*ATTRIBUTES, "one_way") if name in values}
    if "rtt_ms" in values:
        given.setdefault("delay_ms", values["rtt_ms"] / 2)
    if "distance_km" in values:
        given.setdefault("delay_ms", round(values["distance_km"] / KM_PER_MS, 3))
    return given


LINK_COLUMNS = (*ATTRIBUTES, "rtt_ms", "distance_km", "one_way")
