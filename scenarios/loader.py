"""Opens a scenario file, or a bare topology as a scenario without traffic."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qroute.model.emulation import Emulation
from qroute.model.formats.detection import is_network_yaml
from qroute.model.formats.traces import read_trace
from qroute.model.hosts import Attachment, Host, HostIndex, attach
from qroute.model.network import Link, check_attribute
from qroute.model.parsing.options import Options
from qroute.model.parsing.topology import Builder, Topology
from qroute.model.policy import BUILT_IN, Policy, policy_table
from qroute.model.sources import Source
from qroute.p4src.qroute import Variant, shipped
from qroute.p4src.variant import sources_at
from qroute.scenarios.document import Document, Override, Place
from qroute.scenarios.events import REPLAY, Event, expand, resolve_groups
from qroute.scenarios.expectations import expectations
from qroute.scenarios.flows import Flows
from qroute.scenarios.own_controller import ControllerChoice, typed
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.file import VERSION, HostSection, ScenarioFile
from qroute.scenarios.schema.links import LinkSection
from qroute.scenarios.schemes.own.choice import Choice, Locator, choose, unused_by_qroute
from qroute.scenarios.schemes.qroute.keys import ROUTING_KEYS, TRAFFIC_KEYS, SettingsSection
from qroute.scenarios.schemes.qroute.variant import chosen_variant, qroute_scheme
from qroute.support.errors import InputError, at
from qroute.support.inputs import exists, is_file
from qroute.support.progress import log
from qroute.testbed.failures import RiskGroups
from qroute.testbed.layout import Latencies
from qroute.testbed.scheme import Scheme, only_qroute

MAX_SCENARIO_CHARACTERS = 16 << 20
_TOPOLOGY_KEY = re.compile(r"""(^[ \t]*\{?|,)[ \t]*["']?topology["']?[ \t]*:""", re.MULTILINE)
_P4_APP = re.compile(r""""switches"\s*:""")


def load_scenario(
    name: str | Path | Source, choice: Choice | None = None, overrides: Sequence[Override] = ()
) -> Scenario:
    """Open whatever names a network. Raises `InputError` with the file and the place.

    A `choice` of program and entries outranks the file's own, and so do `overrides`.
    """
    source = name if isinstance(name, Source) else Source(str(name))
    if source.is_file:
        text = source.text
        named = source.path.suffix.lower() in (".yaml", ".yml")
        has_key = "topology" in text and _TOPOLOGY_KEY.search(text) and not _P4_APP.search(text)
        if (named or has_key) and not is_network_yaml(text):
            with at(source.path):
                if len(text) > MAX_SCENARIO_CHARACTERS:
                    raise InputError(
                        f"it is too large; the limit is {MAX_SCENARIO_CHARACTERS >> 20} MiB"
                    )
                source.refuse_options("a scenario; put it after the name of its topology")
                document = Document(text, overrides)
                return _Resolver(document, source).scenario(choice or Choice())
    topology = source.topology()
    with at(source.path):
        if overrides:
            raise InputError(f"{overrides[0].origin} needs a scenario, and this is a topology")
        return bare_scenario(topology, source.path.stem, choice)


def scenario_from_mapping(
    content: Mapping[str, Any],
    choice: Choice | None = None,
    overrides: Sequence[Override] = (),
    folder: Path = Path(),
) -> Scenario:
    """What a scenario file would hold. The files that it names are in `folder`."""
    text = mapping_text(content)
    try:
        document = Document(re.sub(r"(?m): null(,?)$", r": \1", text), overrides)
        return _Resolver(document, Source("scenario", folder)).scenario(choice or Choice())
    except InputError as error:
        raise InputError(re.sub(r"^line [0-9]+: ", "", str(error))) from None


def mapping_text(content: Mapping[str, Any]) -> str:
    """A scenario's keys as JSON. Raises `InputError` for a value that no file could hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, Link):
            return {k: v for k, v in dataclasses.asdict(value).items() if v != math.inf}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, np.generic):
            return value.item()
        raise InputError(f"a scenario holds text, numbers, lists and dicts, not {str(value)[:60]}")

    try:
        return json.dumps(dict(content), default=plain, ensure_ascii=False, indent=1)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(str(error)) from None


def scenario_in(document: Document, path: Path, choice: Choice | None = None) -> Scenario:
    """From a document that has been read already, such as a part of another file."""
    return _Resolver(document, Source(str(path))).scenario(choice or Choice())


def bare_scenario(topology: Topology, name: str, choice: Choice | None = None) -> Scenario:
    """A topology with the default policies and hosts, and no traffic."""
    warnings = _Warnings(name)
    warnings.add(topology.notes)
    hosts = attach(topology.network, topology.hosts)
    choice = choice or Choice()
    variant = chosen_variant(choice) if choice.runs_qroute else None
    scheme = _scheme(choice, variant, topology, hosts, warnings)
    queueing = "fifo" if variant else _own_queueing(topology)
    return Scenario(
        name=name,
        network=topology.network,
        hosts=hosts,
        scheme=scheme,
        queueing=queueing,
        topology=topology,
        warnings=warnings.told,
        controller=choice.coroutine.resolve(),
    )


def _own_queueing(topology: Topology) -> str:
    """For a user's program whose scenario names none: FIFO, unless its topology asks for queues."""
    switches = topology.application.switches.values() if topology.application else ()
    return "priority" if any((each.priority_queues or 1) > 1 for each in switches) else "fifo"


def _scheme(
    choice: Choice,
    variant: Variant | None,
    topology: Topology,
    hosts: list[Attachment],
    warnings: "_Warnings",
    locate: Locator = at,
) -> Scheme:
    """QROUTE with this variant of its program; without one, the program that is chosen."""
    if variant:
        warnings.add(unused_by_qroute(topology))
        return qroute_scheme(choice, variant, topology.network, locate)
    from qroute.scenarios.schemes.own.routers import Resolver

    resolver = Resolver(choice, topology, hosts, locate)
    scheme = resolver.resolve()
    warnings.add(resolver.notes)
    return scheme


class _Warnings:
    """Shown as they arise, since an error may follow, and kept for the run's result."""

    def __init__(self, name: str) -> None:
        self._name, self.told = name, list[str]()

    def add(self, notes: Iterable[str]) -> None:
        for note in notes:
            log.warning("%s: %s", self._name, note)
            self.told.append(note)


class _Resolver:
    def __init__(self, document: Document, source: Source) -> None:
        self._source, path = source, source.path
        self._at, self._validate, self._path = document.at, document.validate, path
        self._document, self._warnings = document, _Warnings(path.name)
        self._file = document.read(ScenarioFile, VERSION, "a scenario", "topology")

    def scenario(self, choice: Choice) -> Scenario:
        choice = choice.over(self._choice())
        variant = chosen_variant(choice, self._at) if choice.runs_qroute else None
        if not variant:
            self._leave_qroute()
        file, topology = self._file, self._topology()
        with self._at("controller"):
            controller = choice.coroutine.resolve()
        self._warnings.add(topology.notes)
        network, policies = topology.network, self._policies()
        hosts = self._hosts(topology)
        index, folder = HostIndex(network, hosts), self._path.parent
        traffic = Flows(
            self._document, file, topology, index, policies, folder, variant or shipped()
        )
        flows = traffic.specs
        self._warnings.add(traffic.notes)
        groups = resolve_groups(file.risk_groups, network, self._document)
        scenario = Scenario(
            name=self._path.stem,
            network=network,
            hosts=hosts,
            policies=policies,
            risk_groups=groups,
            flows=flows,
            events=self._events(topology, groups),
            topology=topology,
            expectations=expectations(self._document, file.expect, flows, network)
            + traffic.promises,
            scheduler=file.reservations.scheduler,
            queues=traffic.queues,
            rejected=traffic.rejected,
            latencies=Latencies(file.sim.detection, file.sim.control, file.sim.planning),
            duration_s=file.duration,
            seed=file.seed,
            capture=file.capture,
            strict=file.strict,
            warnings=self._warnings.told,
            scheme=_scheme(choice, variant, topology, hosts, self._warnings, self._at),
            drawn=self._is_drawn(),
            controller=controller,
        )
        with self._at("queueing"):
            is_chosen = variant or self._names("queueing")
            queueing = file.queueing if is_chosen else _own_queueing(topology)
            scenario = scenario.with_options(queueing=queueing)
        with self._at("queue_weights"):
            scenario = scenario.with_weights(file.queue_weights)
        return self._with_qroutes_keys(scenario) if variant else scenario

    def _with_qroutes_keys(self, scenario: Scenario) -> Scenario:
        for key in ROUTING_KEYS:
            with self._at(key):
                scenario = scenario.with_scheme_options(**{key: getattr(self._file, key)})
        with self._at("controller"):
            settings = self._file.controller.settings()
        return scenario.with_scheme_options(settings=settings, names_protect=self._names("protect"))

    def _is_drawn(self) -> bool:
        file = self._file
        failures = any(event.fail_links or event.fail_routers for event in file.events)
        arrivals = any(flow.arrivals for flow in file.flows)
        return failures or arrivals or bool(file.demands and file.demands.is_drawn)

    def _names(self, key: str) -> bool:
        """Whether the file itself gives a key, which may also be a default of version 2."""
        return (self._document.value or {}).get(key) is not None

    def _choice(self) -> Choice:
        file, own = self._file, self._file.controller
        return choose(
            self._program(),
            file.entries,
            own.command,
            programs=file.programs,
            cpu_port=own.cpu_port,
            coroutine=ControllerChoice(own.name, typed(own.options), own.patience),
            folder=self._path.parent,
            locate=self._at,
        )

    def _program(self) -> object:
        """One that a setting names may lie in the working folder, where the setting was typed."""
        name = self._file.program
        if not (isinstance(name, str) and self._document.is_overridden("program")):
            return name
        beside = self._path.parent / name
        is_here = sources_at(Path(name)) or is_file(Path(name))
        return Path(name).absolute() if is_here and not exists(beside) else name

    def _leave_qroute(self) -> None:
        """Refuse the keys that another program could only ignore."""
        file = self._file
        places: list[Place] = [(key,) for key in ROUTING_KEYS + TRAFFIC_KEYS if self._names(key)]
        settings = file.controller.model_fields_set & SettingsSection.model_fields.keys()
        places += [("controller", key) for key in sorted(settings)]
        for i, flow in enumerate(file.flows):
            places += [("flows", i, key) for key in ("route", "deadline") if getattr(flow, key)]
        places += [
            ("policies", name, "priority")
            for name, policy in file.policies.items()
            if policy.priority is not None
        ]
        if places:
            raise only_qroute("this key").at(self._document.locate(places[0]))

    def _topology(self) -> Topology:
        topology, defaults = self._links(), self._file.link_defaults
        with self._at("link_defaults"):
            emulation = Emulation(defaults.loss_burst, defaults.queue).checked()
            return dataclasses.replace(topology, network=topology.network.with_emulation(emulation))

    def _links(self) -> Topology:
        given, defaults = self._file.topology, self._file.link_defaults.attributes()
        with self._at("link_defaults"):
            for item in defaults.items():
                check_attribute(*item)
        if isinstance(given, str):
            with self._at("topology"):
                return self._source.named_topology(given, defaults)
        place: Place = ("topology",)
        if isinstance(given, dict) and set(given) == {"links"}:
            given, place = given["links"], ("topology", "links")
        builder = Builder(Options(defaults))
        for i, link in enumerate(self._validate(list[LinkSection], given, place)):
            trace = link.bandwidth_trace and str(self._path.parent / link.bandwidth_trace)
            keys = link.attributes() | Emulation(link.loss_burst, link.queue, trace)._asdict()
            with self._at(*place, i):
                builder.link(link.src, link.dst, one_way=link.one_way, **keys)
        with self._at(*place):
            return builder.finish()

    def _policies(self) -> dict[str, Policy]:
        """A policy with a built-in one's name changes only the values that it gives."""
        built_in, added = {policy.name: policy for policy in BUILT_IN}, []
        for name, section in self._file.policies.items():
            given: dict[str, Any] = section.attributes()
            given |= {"ports": tuple(section.ports), "zero_at": section.zero_at.attributes()}
            given |= section.model_dump(
                include={"dscp", "threshold", "priority"}, exclude_none=True
            )
            with self._at("policies", name):
                added.append(dataclasses.replace(built_in.get(name, Policy(name)), **given))
        with self._at("policies"):
            return policy_table(added)

    def _hosts(self, topology: Topology) -> list[Attachment]:
        """A list of routers, or a mapping from a host's name to its router or to a section."""
        given, hosts = self._file.hosts, topology.hosts
        if isinstance(given, list):
            given = {name: name for name in self._validate(list[str], given, ("hosts",))}
        if isinstance(given, dict):
            given = {n: {"router": v} if isinstance(v, str) else v for n, v in given.items()}
        if given is not None:
            hosts = []
            for name, host in self._validate(dict[str, HostSection], given, ("hosts",)).items():
                with self._at("hosts", name):
                    topology.network.index(host.router)
                hosts.append(Host(name, host.router, host.ip, mac=host.mac))
        with self._at("hosts"):
            return attach(topology.network, hosts)

    def _events(self, topology: Topology, groups: RiskGroups) -> list[Event]:
        network, events = topology.network, []
        if replay := self._file.replay:
            with self._at("replay"):
                slices, notes = read_trace(replay.files, replay.every, topology, self._path.parent)
            events = [Event(part.time_s, REPLAY, (part.arcs, part.values)) for part in slices]
            if late := sum(part.time_s > self._file.duration for part in slices):
                notes.append(f"times of the trace that lie after the end of the run: {late:,}")
            self._warnings.add(notes)
        for i, section in enumerate(self._file.events):
            with self._at("events", i):
                random = np.random.default_rng([self._file.seed, i, 1])
                events += expand(section, network, groups, random, self._path.parent)
                if section.at > self._file.duration:
                    raise InputError(f"it is after the end, at {self._file.duration:g}s")
        return sorted((e for e in events if e.at_s <= self._file.duration), key=lambda e: e.at_s)
