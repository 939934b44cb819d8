"""Makes links, policies, demands and risk groups of the tuples and dicts that a user writes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from qroute.model import arguments, units
from qroute.model.demands import Demand
from qroute.model.network import Link, Network
from qroute.model.policy import Policy
from qroute.support.errors import InputError, at, unknown
from qroute.testbed.failures import RiskGroups, select_links

T = TypeVar("T", Link, Policy, Demand)


def links_of(given: object) -> list[Link]:
    """Each is a `Link`, or a tuple or dict of its arguments. A tuple may end in such a dict."""
    wanted = "a file's name, a scenario as a dict, a networkx graph, or links such as [('a', 'b')]"
    return _each(Link, arguments.listed("the network", given, wanted))


def demands_of(given: object) -> list[Demand]:
    """As `links_of`."""
    return _each(Demand, arguments.listed("demands", given, "a file's name, or a list of Demand"))


def policies_of(given: object) -> list[Policy]:
    """One `Policy`, several, or a dict from each name to a `Policy` or its arguments."""
    if given is None or isinstance(given, Policy):
        return [given] if given else []
    if not isinstance(given, Mapping):
        return _each(Policy, arguments.listed("policies", given, "a list of Policy"))
    policies = []
    for name, value in given.items():
        with at("policies", name):
            if isinstance(value, Mapping):
                value = _make(Policy, (name, value))
            if not isinstance(value, Policy):
                raise arguments.wrong("it", value, "a Policy, or a dict such as {'delay': '40ms'}")
            if value.name != name:
                raise InputError(f"the Policy has another name, {value.name!r}")
            policies.append(value)
    return policies


def risk_groups_of(given: object, network: Network) -> RiskGroups:
    """A dict from each name to its links: `(a, b)`, or `(a, b, n)` for one of parallel links."""
    if not isinstance(given, Mapping):
        raise arguments.wrong("risk_groups", given, "a dict such as {'duct': [('a', 'b')]}")
    groups = {}
    for key, value in given.items():
        name = arguments.name("a risk group's name", key)
        with at("risk_groups", name):
            wanted = "a list of links, such as [('a', 'b'), ('a', 'c')]"
            if not (listed := arguments.listed("it", value, wanted)):
                raise arguments.wrong("it", value, wanted)
            groups[name] = frozenset(link for item in listed for link in _select(item, network))
    return groups


def _select(given: object, network: Network) -> list[int]:
    wanted = "(A, B), or (A, B, N) for the N-th of parallel links"
    words = arguments.listed("a link", given, wanted)
    if len(words) not in (2, 3):
        raise arguments.wrong("a link", given, wanted)
    return select_links(network, words[0], words[1], words[2] if len(words) == 3 else None)


def share(what: str, given: object) -> float:
    """A number such as 0.02, or text such as `"2%"`."""
    if isinstance(given, str):
        with at(what):
            return units.parse(given, "%") / 100
    return arguments.number(what, given)


def _each(kind: type[T], items: list[object]) -> list[T]:
    made = []
    for number, item in enumerate(items, 1):
        try:
            made.append(item if isinstance(item, kind) else _make(kind, item))
        except InputError as error:
            raise error.at(f"{kind.__name__.lower()} {number}") from None
    return made


def _make(kind: type[T], item: object) -> T:
    fields = dataclasses.fields(kind)
    names = [field.name for field in fields]
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    wanted = f"a {kind.__name__}, or a tuple or dict of at least {', '.join(required)}"
    values = [item] if isinstance(item, Mapping) else arguments.listed("it", item, wanted)
    named = values.pop() if values and isinstance(values[-1], Mapping) else {}
    given: dict[str, Any] = dict(zip(names, values, strict=False))
    for key, value in named.items():
        name, value = _field(str(key), value, names)
        if name in given:
            raise InputError(f"{name} is given twice")
        given[name] = value
    if len(values) > len(names) or not given.keys() >= set(required):
        raise arguments.wrong("it", item, wanted)
    return kind(**given)


def _field(key: str, value: object, names: list[str]) -> tuple[str, Any]:
    """As in a scenario, `delay` stands for `delay_ms`, and then its value needs a unit."""
    if key in names:
        return key, value
    for name in names:
        if (unit := units.unit_of(name)) and name.rpartition("_")[0] == key:
            with at(key):
                return name, units.parse(value, unit)
    raise unknown("attribute", key, names)
