"""The functions of the public API."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path

from qroute.model.network import Link
from qroute.model.policy import BEST_EFFORT, Policy, policy_table
from qroute.model.sources import from_objects
from qroute.recording import run_and_save
from qroute.scenarios.loader import bare_scenario, load_scenario
from qroute.scenarios.own_program import Choice, choose
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.testbed.testbed import Testbed

Source = str | os.PathLike[str] | Iterable[Link] | Iterable[Hashable]  # the last is a graph
FileName = str | os.PathLike[str]
ProgramName = FileName | Mapping[str, FileName]
Entries = str | Mapping[str, FileName | Sequence[FileName]]


def start(
    network: Source,
    *,
    backend: str = "auto",
    policies: Iterable[Policy] = (),
    planner: str | None = None,
    headroom: float | None = None,
    reroute: bool | None = None,
    seed: int | None = None,
    captures: str | os.PathLike[str] | None = None,
    slow: float = 1,
    queueing: str | None = None,
    program: ProgramName | None = None,
    entries: Entries | None = None,
    controller: str | Sequence[object] | None = None,
) -> Testbed:
    """Bring a network up, with its routes installed.

    `network` is a topology, a scenario, some links or a networkx graph. Of a scenario it takes
    everything but the flows, events and expectations, and the other arguments override that.
    `captures` is a folder that gets one pcap file for each link. `slow` runs the clock of a real
    backend so many times slower. `queueing` is `fifo` or `priority`.

    `program` runs in place of QROUTE: a `.p4` file, p4c's `.json`, `{"json": ..., "p4info": ...}`
    or `"ecmp"`. `entries` gives routers their files, and `controller` is a command to start.
    """
    scenario = open_network(network, choose(program, entries, controller)).with_options(slow)
    if added := list(policies):
        kept = scenario.problem.policies.keys() - {BEST_EFFORT.name, *(p.name for p in added)}
        added += [p for p in scenario.problem.policies.values() if p.name in kept]
        scenario = scenario.with_problem(policies=policy_table(added))
    scenario = scenario.with_problem(planner=planner, headroom=headroom, queueing=queueing)
    if seed is not None:
        scenario = dataclasses.replace(scenario, seed=seed)
    if reroute is not None:
        scenario.require_qroute("`reroute`")
        settings = dataclasses.replace(scenario.settings, reroute=reroute)
        scenario = dataclasses.replace(scenario, settings=settings)
    layout = scenario.layout(None if captures is None else Path(captures))
    return Testbed(scenario.scheme(), layout, backend)


def run(
    scenario: str | os.PathLike[str],
    *,
    backend: str = "auto",
    out: str | os.PathLike[str] | None = None,
    slow: float = 1,
    strict: bool | None = None,
    planner: str | None = None,
    program: ProgramName | None = None,
    entries: Entries | None = None,
) -> RunResult:
    """Run a scenario file. With `out`, or captures, it leaves a run folder.

    `strict`, `planner`, `program` and `entries` override the scenario's own. A void run is
    repeated more slowly.
    """
    loaded = open_network(scenario, choose(program, entries))
    loaded = loaded.with_options(slow, strict).with_problem(planner=planner)
    if out is None and not loaded.capture:
        return run_scenario(loaded, backend)
    return run_and_save(loaded, backend, None if out is None else Path(out))[0]


def open_network(source: Source, choice: Choice | None = None) -> Scenario:
    """A scenario, from a file's name, some links or a networkx graph."""
    if isinstance(source, str | os.PathLike):
        return load_scenario(os.fspath(source), choice)
    return bare_scenario(from_objects(source), "links", choice)
