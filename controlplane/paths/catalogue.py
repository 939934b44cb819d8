"""The algorithms by name: the survey's Table II, our two, and any that a user registers."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qroute.controlplane.paths import multipliers
from qroute.controlplane.paths.algorithms import (
    bellman_ford,
    bounding,
    elementary,
    hop_by_hop,
    lagrange,
    priority,
)
from qroute.model import units
from qroute.support.errors import InputError, unknown


@dataclass(frozen=True)
class Algorithm:
    """`optimal` and `complete` hold for one constraint and the default parameters."""

    name: str
    function: Callable[..., Any]
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    optimal: bool = False
    complete: bool = True
    several: bool = False  # it takes any number of constraints
    lists: bool = False  # it can return k paths
    compiled: bool = True

    def proves_absence(self, constraints: int) -> bool:
        """Whether finding no path means that there is none."""
        whole = math.isinf(self.parameters.get("p", math.inf))
        return self.complete and whole and (constraints < 2 or self.optimal)


_ANY = math.inf
BUILT_IN = (
    Algorithm("exact", priority.exact, optimal=True, several=True),
    Algorithm("ldp", elementary.ldp),
    Algorithm("fb", elementary.fb, several=True),
    Algorithm("kspmc", elementary.kspmc, optimal=True, several=True, lists=True),
    Algorithm("cbf", priority.cbf, optimal=True),
    Algorithm("a*prune", priority.a_star_prune, optimal=True, several=True, lists=True),
    Algorithm("dcbf", bellman_ford.dcbf),
    Algorithm("kdcbf", bellman_ford.kdcbf, {"kd": 2, "kc": 2}),
    Algorithm("deb", bellman_ford.deb),
    Algorithm("larac", lagrange.larac, {"md": 0}),
    Algorithm("laracgc", lagrange.laracgc, {"delta": 0}, optimal=True),
    Algorithm("scrc", lagrange.scrc, optimal=True),
    Algorithm("klarac", lagrange.klarac, {"k": 3}),
    Algorithm("h_mcop", bounding.h_mcop, {"lambda": _ANY}, several=True),
    Algorithm("kh_mcop", bounding.kh_mcop, {"lambda": _ANY, "k": 10}, several=True),
    Algorithm("nr_dclc", bounding.nr_dclc),
    Algorithm("mh_mcop", bounding.mh_mcop, {"h": _ANY}, several=True),
    Algorithm("e_mcop", bounding.e_mcop, optimal=True, several=True),
    Algorithm("dccr", bounding.dccr, {"k": 3}),
    Algorithm("ssr+dccr", bounding.ssr_dccr, {"l": 2, "k": 5}),
    Algorithm("dcur", hop_by_hop.dcur),
    Algorithm("dcr", hop_by_hop.dcr),
    Algorithm("iak", hop_by_hop.iak),
    Algorithm("sms-rdm", hop_by_hop.sms_rdm, {"p": _ANY}),
    Algorithm("sms-cdp", hop_by_hop.sms_cdp, {"p": _ANY}),
    Algorithm("sms-pbo", hop_by_hop.sms_pbo, {"p": _ANY}),
    Algorithm("sf-dclc", hop_by_hop.sf_dclc),
    Algorithm(
        "subgradient",
        lagrange.subgradient,
        {"iterations": multipliers.ITERATIONS},
        complete=False,
        several=True,
    ),
)


def _key(name: str) -> str:
    """Case and punctuation do not matter, so that a shell needs no quotes."""
    return re.sub(r"[\W_]", "", name.lower()).replace("astarprune", "aprune")


_ALGORITHMS = {_key(algorithm.name): algorithm for algorithm in BUILT_IN}


def all_algorithms() -> list[Algorithm]:
    """Ours, and then those that users have registered."""
    return list(_ALGORITHMS.values())


def register(algorithm: Algorithm) -> None:
    """It replaces an earlier one of the user's with that name."""
    key = _key(algorithm.name)
    if not key or ":" in algorithm.name:
        raise InputError(f"{algorithm.name!r} cannot be the name of an algorithm")
    if key in _ALGORITHMS and _ALGORITHMS[key].compiled:
        raise InputError(f"{_ALGORITHMS[key].name!r} is the name of a built-in algorithm")
    _ALGORITHMS[key] = algorithm


def find_algorithm(text: str) -> Algorithm:
    """Such as `larac`, or with parameters, `ssr+dccr:l=4,k=10`."""
    name, _, settings = text.partition(":")
    if _key(name) not in _ALGORITHMS:
        raise unknown("algorithm", name, (a.name for a in _ALGORITHMS.values()))
    algorithm = _ALGORITHMS[_key(name)]
    values = dict(algorithm.parameters)
    for setting in filter(None, settings.split(",")):
        key, _, value = (part.strip().lower() for part in setting.partition("="))
        if not values:
            raise InputError(f"{algorithm.name} has no parameters")
        if key not in values:
            raise unknown(f"parameter of {algorithm.name}", key, values)
        try:
            values[key] = _parameter(key, value)
        except InputError as error:
            raise error.at(algorithm.name, key) from None
    optimal = algorithm.optimal and not values.get("delta")
    return dataclasses.replace(algorithm, parameters=values, optimal=optimal)


def _parameter(key: str, text: str) -> float:
    if key in ("md", "delta"):
        value = units.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if not 0 <= value < math.inf:
            raise InputError(f"{text!r} is not a share such as 25%")
        return value
    value, lowest = units.number(text), 0 if key in ("l", "h") else 1
    if not value >= lowest or (key != "lambda" and math.isfinite(value) and value % 1):
        raise InputError(f"{text!r} is not a whole number of at least {lowest}")
    return value
