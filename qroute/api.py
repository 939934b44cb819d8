"""The functions of the public API."""

import dataclasses
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from qroute.model import arguments
from qroute.model.formats.mininet_topo import is_topo, read_topo
from qroute.model.network import Link
from qroute.model.parsing.topology import Builder
from qroute.model.policy import BEST_EFFORT, Policy, policy_table
from qroute.model.sources import from_objects
from qroute.objects import links_of, policies_of, risk_groups_of, share
from qroute.recording import run_and_save
from qroute.scenarios.document import Override
from qroute.scenarios.loader import bare_scenario, load_scenario, scenario_from_mapping
from qroute.scenarios.results.origin import Origin, noting_files
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schemes.own.choice import Choice, choose
from qroute.scenarios.sweep.settings import overrides_of, read_arguments
from qroute.support.errors import InputError, at
from qroute.testbed.testbed import Testbed


class Topo(Protocol):
    """Mininet's `Topo`, which has no type annotations of its own."""

    def switches(self) -> list[str]:
        """Their names."""


# A name, a scenario as a dict, links, a graph, or a Mininet topology.
Source = str | os.PathLike[str] | Mapping[str, Any] | Iterable[Link] | Iterable[Any] | Topo
FileName = str | os.PathLike[str]
ProgramName = FileName | Mapping[str, FileName]
# A coroutine function, its registered name, a dict with its `name` and `options`, or a command.
Controller = Callable[..., Awaitable[Any]] | str | Mapping[str, Any] | Sequence[object]
Entries = str | Mapping[str, FileName | Sequence[FileName]]


def start(
    network: Source,
    *,
    backend: str = "auto",
    policies: Iterable[Policy] | Mapping[str, Any] = (),
    planner: str | None = None,
    headroom: float | str | None = None,
    reroute: bool | None = None,
    seed: int | None = None,
    captures: str | os.PathLike[str] | None = None,
    slow: float = 1,
    queueing: str | None = None,
    program: ProgramName | None = None,
    entries: Entries | None = None,
    controller: Controller | None = None,
    protect: str | None = None,
    risk_groups: Mapping[str, Iterable[Sequence[object]]] | None = None,
    queue_weights: Mapping[int, int] | None = None,
    protect_bandwidth: bool | None = None,
    congestion_detours: bool | None = None,
    best_effort: str | None = None,
) -> Testbed:
    """Bring a network up, with its routes installed.

    `network` is a topology, a scenario, some links, a networkx graph or a Mininet `Topo`. Of a
    scenario it takes all but the flows, events and expectations; the other arguments override that.
    `captures` is a folder that gets one pcap file for each link. `slow` runs the clock of a real
    backend so many times slower. `queueing` is `fifo` or `priority`, or for your own program
    `drr`, with `queue_weights` by priority, such as `{7: 3}`.

    `protect` is `links` or `routers`: the failure that backup entries must survive. `risk_groups`
    names lists of links that fail together, such as `{"duct": [("a", "b"), ("a", "c")]}`.
    `protect_bandwidth`, `congestion_detours` and `best_effort` are a scenario's keys.

    `program` runs in place of QROUTE: a `.p4` file, p4c's `.json`, `{"json": ..., "p4info": ...}`
    or `"ecmp"`. Or it is a folder with a variant of QROUTE, which QROUTE's controller then steers.
    `entries` gives routers their files, and `controller` is your own: an `async def`
    function or its registered name, a dict of its `name` and `options`, or a command to start.
    """
    scenario = open_network(network, choose(program, entries, controller)).with_options(slow)
    if added := policies_of(policies):
        kept = scenario.policies.keys() - {BEST_EFFORT.name, *(p.name for p in added)}
        added += [p for p in scenario.policies.values() if p.name in kept]
        scenario = dataclasses.replace(scenario, policies=policy_table(added))
    if headroom is not None:
        scenario = scenario.with_scheme_options(headroom=share("headroom", headroom))
    if queueing is not None:
        scenario = scenario.with_options(queueing=arguments.text("queueing", queueing))
    if queue_weights is not None:
        if not isinstance(queue_weights, Mapping):
            raise arguments.wrong("queue_weights", queue_weights, "a dict, such as {7: 3}")
        scenario = scenario.with_weights(queue_weights)
    if risk_groups is not None:
        scenario = scenario.with_groups(risk_groups_of(risk_groups, scenario.network))
    scenario = _with_planning(scenario, planner, protect)
    if seed is not None:
        scenario = dataclasses.replace(scenario, seed=arguments.whole("seed", seed, 0))
    for key, value, checked in (
        ("reroute", reroute, arguments.flag),
        ("protect_bandwidth", protect_bandwidth, arguments.flag),
        ("congestion_detours", congestion_detours, arguments.flag),
        ("best_effort", best_effort, arguments.text),
    ):
        if value is not None:
            scenario = scenario.with_scheme_options(**{key: checked(key, value)})
    folder = None if captures is None else _folder("captures", captures).absolute()
    return scenario.start(backend, captures=folder)


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    *,
    backend: str = "auto",
    out: str | os.PathLike[str] | None = None,
    slow: float = 1,
    strict: bool | None = None,
    planner: str | None = None,
    program: ProgramName | None = None,
    entries: Entries | None = None,
    protect: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    controller: Controller | None = None,
) -> RunResult:
    """Run a scenario: a file, or a dict of its keys.

    With `out`, or captures, it leaves a run folder. `strict`, `planner`, `protect`, `program`,
    `entries`, `controller` and `seed` override the scenario's own, and `settings` any of its keys,
    such as `{"flows.call.rate": "2Mbps"}`. A void run is repeated more slowly.
    """
    if strict is not None:
        strict = arguments.flag("strict", strict)
    if seed is not None:
        seed = arguments.whole("seed", seed, 0)
    changes = read_arguments(settings)
    with noting_files() as files:
        choice = choose(program, entries, controller)
        loaded = open_network(scenario, choice, overrides_of(changes, seed))
    loaded = _with_planning(loaded.with_options(slow, strict), planner, protect)
    if out is None and not loaded.capture:
        return run_scenario(loaded, backend)
    options = changes, seed, program, entries, planner, protect
    origin = Origin(scenario, *options, files=files, controller=controller)
    folder = None if out is None else _folder("out", out)
    return run_and_save(loaded, backend, folder, origin if loaded.flows else None)[0]


def _with_planning(scenario: Scenario, planner: str | None, protect: str | None) -> Scenario:
    if protect is not None:
        arguments.text("protect", protect)
    return scenario.with_planning(planner, protect)


def _folder(what: str, given: FileName) -> Path:
    """Made now, so that a name that cannot be one is refused before anything runs."""
    folder = arguments.path(what, given)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "that name cannot be encoded"
        raise InputError(f"{what}: {str(folder)!r} cannot be made a folder: {cause}") from None
    return folder


def open_network(
    source: Source, choice: Choice | None = None, overrides: Sequence[Override] = ()
) -> Scenario:
    """A scenario, from a file's name, a dict, some links, a networkx graph or a `Topo`."""
    if isinstance(source, str | os.PathLike):
        arguments.path("the network", source)
        return load_scenario(os.fspath(source), choice, overrides)
    if isinstance(source, Mapping):
        return scenario_from_mapping(source, choice, overrides)
    if overrides:
        raise InputError(f"{overrides[0].origin} needs a scenario: a file, or a dict of its keys")
    if is_topo(source):
        builder, name = Builder(), getattr(source, "__name__", type(source).__name__)
        with at(name):
            read_topo(source, builder)
            return bare_scenario(builder.finish("Mininet"), name, choice)
    if hasattr(source, "buildFromTopo"):
        raise InputError("the network is a Mininet object; qroute builds its own, so give the Topo")
    is_graph = hasattr(source, "is_directed") and not isinstance(source, type)
    return bare_scenario(from_objects(source if is_graph else links_of(source)), "links", choice)
