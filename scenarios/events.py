"""A scenario's events, as calls to make on a testbed at set times; and its risk groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qroute.model.emulation import Emulation
from qroute.model.formats import mahimahi
from qroute.model.network import Network, check_attribute
from qroute.scenarios.document import Document
from qroute.scenarios.schema.links import EventSection
from qroute.support.errors import InputError
from qroute.testbed.failures import (
    NOTHING_TO_SET,
    RiskGroups,
    group_links,
    select_arcs,
    select_links,
)

_METRICS = ("delay", "jitter", "loss", "loss_burst", "bandwidth", "bandwidth_trace")
# Each kind of event: the method of `Testbed` that it calls, and the other keys that go with it.
_KINDS: dict[str, tuple[str, tuple[str, ...]]] = {
    "link_down": ("fail_link", ("one_way",)),
    "link_up": ("restore_link", ("one_way",)),
    "link_blackhole": ("blackhole_link", ("one_way",)),
    "set_link": ("set_link", (*_METRICS, "one_way")),
    "router_down": ("fail_router", ()),
    "router_up": ("restore_router", ()),
    "group_down": ("fail_group", ()),
    "group_up": ("restore_group", ()),
    "router_restart": ("restart_router", ()),
    "controller_stop": ("stop_controller", ()),
    "controller_start": ("start_controller", ()),
    "link_flap": ("fail_link", ("period", "count", "one_way")),
    "fail_links": ("fail_link", ("over", "repair_after")),
    "fail_routers": ("fail_router", ("over", "repair_after")),
}
REPLAY = "set_arcs"  # a method of `LiveNetwork`


@dataclass(frozen=True)
class Event:
    """One call to make on the testbed."""

    at_s: float
    method: str  # of Testbed
    arguments: tuple[Any, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)

    def links(self, network: Network, groups: RiskGroups) -> list[int]:
        """The links that it acts on."""
        if self.method == REPLAY:
            return list(network.link[self.arguments[0]])
        if self.method.endswith("_link"):
            a, b, number = self.arguments
            arcs = select_arcs(network, a, b, number, self.options.get("one_way", False))
            return np.unique(network.link[arcs]).tolist()
        if self.method.endswith("_group"):
            return group_links(groups, *self.arguments)
        return network.links_at(*self.arguments) if self.method.endswith("_router") else []


def resolve_groups(
    given: Mapping[str, list[list[str]]], network: Network, document: Document
) -> RiskGroups:
    """The links of each group under a file's key `risk_groups`."""
    groups = {}
    for name, listed in given.items():
        links: list[int] = []
        for i, words in enumerate(listed):
            with document.at("risk_groups", name, i):
                links += select_links(network, *_link(words))
        groups[name] = frozenset(links)
    return groups


def expand(
    section: EventSection,
    network: Network,
    groups: RiskGroups,
    random: np.random.Generator,
    folder: Path = Path(),
) -> list[Event]:
    """The calls that one entry of `events` stands for, with any random choices made.

    A file that it names is in `folder`.
    """
    kinds = [kind for kind in _KINDS if kind in section.model_fields_set]
    if len(kinds) != 1:
        raise InputError(f"an event needs exactly one of {', '.join(_KINDS)}")
    [kind] = kinds
    _, keys = _KINDS[kind]
    if stray := section.model_fields_set - {"at", kind, *keys}:
        raise InputError(f"{min(stray)} does not go with {kind}")
    events = list(_events(section, kind, network, random, folder))
    for event in events[:1]:
        event.links(network, groups)  # refuses what is not there
    return events


def _events(
    section: EventSection, kind: str, network: Network, random: np.random.Generator, folder: Path
) -> Iterator[Event]:
    method, _ = _KINDS[kind]
    subject = getattr(section, kind)
    direction = {"one_way": True} if section.one_way else {}
    if kind.startswith("fail_"):
        yield from _campaign(section, kind == "fail_links", subject, network, random)
    elif kind.startswith("controller_"):
        if not subject:
            raise InputError(f"write {kind}: true, or leave the event out")
        yield Event(section.at, method)
    elif kind.startswith(("router_", "group_")):
        yield Event(section.at, method, (subject,))
    elif kind == "link_flap":
        if not section.period or not section.count:
            raise InputError("link_flap needs a period and a count")
        for half in range(2 * section.count):
            at_s = section.at + half * section.period / 2
            yield Event(at_s, "restore_link" if half % 2 else method, _link(subject), direction)
    else:
        link, changes = _link(subject), _changes(section, folder) if kind == "set_link" else {}
        yield Event(section.at, method, link, changes | direction)


def _link(words: list[str]) -> tuple[str, str, int | None]:
    if len(words) == 3 and not words[2].isdecimal():
        raise InputError("a link is [A, B], or [A, B, N] for the N-th of parallel links")
    return words[0], words[1], int(words[2][:9]) if len(words) == 3 else None


def _changes(section: EventSection, folder: Path) -> dict[str, Any]:
    trace = section.bandwidth_trace and str(folder / section.bandwidth_trace)
    keys = Emulation(section.loss_burst, None, trace).checked(section.loss or 0)
    if keys.bandwidth_trace:
        mahimahi.read_opportunities(keys.bandwidth_trace)  # refuses a bad one before the run
    changes = {key: value for key, value in keys._asdict().items() if value is not None}
    for attribute, value in section.attributes().items():
        check_attribute(attribute, value)
        name, _, unit = attribute.partition("_")
        changes[name] = f"{value!r}{'%' if unit == 'pct' else unit}"
    if not changes:
        raise InputError(NOTHING_TO_SET)
    return changes


def _campaign(
    section: EventSection, of_links: bool, count: int, network: Network, random: np.random.Generator
) -> Iterator[Event]:
    """Distinct links or routers, failing at random times within `over`."""
    noun, total = ("link", network.link_count) if of_links else ("router", len(network.routers))
    if count > total:
        raise InputError(f"cannot fail {count} {noun}s: the network has {total}")
    for victim in random.permutation(total)[:count].tolist():
        arguments: tuple[Any, ...]
        if of_links:
            ends = network.ends(network.link_arc[victim])
            arguments = (*ends, network.links_between(*ends).index(victim) + 1)
        else:
            arguments = (network.routers[victim],)
        at_s = section.at + random.random() * (section.over or 0)
        yield Event(at_s, f"fail_{noun}", arguments)
        if section.repair_after is not None:
            yield Event(at_s + section.repair_after, f"restore_{noun}", arguments)
