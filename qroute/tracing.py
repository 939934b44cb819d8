"""Traces one packet of a run on `sim`, by making the run again.

`sim` repeats exactly, so the packet meets what it met the first time. That is checked and not
assumed: the inputs must be those of the run, and the whole replay must measure what the run did.
"""

import dataclasses
import json
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qroute.controlplane.plugins import Plugin, load_installed, read_plugin, run_plugin
from qroute.model import arguments
from qroute.report.differences import differences
from qroute.scenarios.results.origin import NOT_KEPT, Origin, load_origin, plugin_hashes
from qroute.scenarios.results.resolved import describe
from qroute.scenarios.results.run_folder import ORIGIN, RESULT, load_run, reading
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep.settings import read_arguments
from qroute.support.errors import InputError, at, unknown
from qroute.testbed.live import LiveNetwork
from qroute.testbed.packets.flow_packet import FlowPacket
from qroute.testbed.packets.history import PacketTrace
from qroute.traffic.keys import Quantity, optional

_NO_INPUT = ("tools", "strict", "expect")  # of scenario.json: they change nothing for a packet
_INSTEAD = "give its scenario in its place, with --lost, to trace a new run on sim"


class Wanted(NamedTuple):
    """Which packet to trace. With neither a number nor a time, it is the first that was lost."""

    flow: str | None = None
    number: int | None = None
    at_s: float | None = None


class _Measured(NamedTuple):
    """What a run measured, as its folder has it."""

    flows: list[dict[str, Any]]
    timelines: list[dict[str, Any]]
    links: list[dict[str, Any]]


def trace(
    run: str | os.PathLike[str] | Mapping[str, Any],
    flow: str | None = None,
    *,
    number: int | None = None,
    at: Quantity | None = None,
    plugins: Iterable[str | os.PathLike[str]] = (),
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    controller: Any = None,
) -> PacketTrace:
    """Follow one packet of a run on `sim`, with the entries and registers that it met.

    `run` is a run's folder; or a scenario, which is run with any `seed`, `settings` and
    `controller`. The packet is that of `flow` with this `number`, counting from 1, or the first
    that is sent from the time `at` on. By default it is the first that was lost, of `flow` or any.

    A folder never runs code. If the run had `plugins`, name their files again; and if it was
    given a function as its `controller`, give that again.

    Raises `InputError` if there is no such packet, if the run was not on `sim`, if its inputs have
    changed, or if it does not repeat.
    """
    if flow is not None:
        arguments.text("flow", flow)
    if number is not None:
        number = arguments.whole("number", number, 1)
    if seed is not None:
        seed = arguments.whole("seed", seed, 0)
    if not isinstance(run, Mapping):
        arguments.path("the run", run)
    paths = arguments.listed("plugins", plugins, "a list of files")
    files = [read_plugin(arguments.path("a plugin", path)) for path in paths]
    wanted = Wanted(flow, number, optional(at, "s"))
    given = Origin(run, read_arguments(settings), seed, controller=controller)
    return trace_run(given, wanted, files)


def trace_run(
    given: Origin, wanted: Wanted, plugins: Sequence[Plugin], *, as_flags: bool = False
) -> PacketTrace:
    """`given` names a run's folder, or a scenario with its options. See `trace`."""
    if wanted.number is not None and wanted.at_s is not None:
        raise InputError("choose the packet by its number or by its time, not by both")
    load_installed()
    for plugin in plugins:
        run_plugin(plugin)
    if isinstance(given.scenario, Mapping) or not os.path.isdir(folder := Path(given.scenario)):
        scenario = dataclasses.replace(given.load(as_flags=as_flags), capture=False)
        if not scenario.flows:
            raise InputError(f"{scenario.name}: there are no flows, so there is no run to trace")
        measured = _measured(run_scenario(scenario, "sim"))
        return _replay(scenario, measured, _choose(measured, wanted))
    if dataclasses.replace(given, controller=None) != Origin(given.scenario):
        raise InputError(f"{folder}: a run is traced as it was made, so it takes no other settings")
    scenario, measured = _reopen(folder, plugins, given.controller)
    with reading(folder), at(folder):
        wanted = _choose(measured, wanted)
    with at(folder):
        return _replay(scenario, measured, wanted)


def _reopen(folder: Path, plugins: Sequence[Plugin], controller: Any) -> tuple[Scenario, _Measured]:
    """A stored run's scenario, loaded again, and what the run measured."""
    if not (folder / RESULT).exists():
        raise InputError(f"{folder}: this is no run's folder, since it has no {RESULT}")
    stored = load_run(folder)
    with reading(folder):
        if (backend := stored.result["backend"]) != "sim":
            raise InputError(
                f"{folder}: this run was on {backend}, which never repeats; {_INSTEAD}"
            )
        if why := stored.result["interrupted"]:
            raise InputError(f"{folder}: only a whole run can be made again, and {why}")
        if not (folder / ORIGIN).exists():
            raise InputError(f"{folder}: it has no {ORIGIN} to say how it was made; {_INSTEAD}")
        origin = load_origin(folder)
        with at(folder):
            _check_plugins(origin, plugins)
            if controller is not None:
                origin = dataclasses.replace(origin, controller=controller)
            elif origin.controller is NOT_KEPT:
                raise InputError(
                    "this run's controller was given in Python, and a run's folder never starts "
                    "code; give it again, as in qroute.trace(folder, controller=...)"
                )
            scenario = dataclasses.replace(origin.load(), capture=False)
            _check_scenario(stored.scenario, describe(scenario, "sim"), origin.folder)
        measured = stored.result["flows"], stored.timeline["flows"], stored.result["links"]
        return scenario, _Measured(*measured)


def _check_plugins(origin: Origin, plugins: Sequence[Plugin]) -> None:
    named = plugin_hashes(plugins)
    for path, wanted in origin.plugins.items():
        if wanted in named.values():
            continue
        if any(Path(other).name == Path(path).name for other in named):
            raise InputError(f"the plugin {path} has changed since this run")
        where = shlex.quote(os.path.relpath(origin.folder / path))
        raise InputError(
            f"this run had the plugin {path}, and a run's folder never starts code; "
            f"if you trust that file, add --plugin {where}"
        )


def _check_scenario(then: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """It finds what the hashes of files do not, such as a change in what a P4 program includes."""
    prefix = json.dumps(os.path.join(folder, ""))[1:-1]  # which only one's files may have

    def comparable(described: dict[str, Any]) -> Any:
        shared = {key: described[key] for key in then if key in now and key not in _NO_INPUT}
        return json.loads(json.dumps(shared).replace(prefix, ""))

    for what, old, new in differences(comparable(then), comparable(now)):
        if what.endswith("_sha256"):
            raise InputError("the P4 program, a file that it includes, or p4c has changed since")
        raise InputError(f"its inputs have changed since: {what} was {old}, and is now {new}")


def _measured(result: RunResult) -> _Measured:
    flows = [flow.as_json() for flow in result.flows]
    parts = flows, [flow._timeline for flow in result.flows], [k._asdict() for k in result.links]
    return _Measured(*json.loads(json.dumps(parts)))


def _replay(scenario: Scenario, measured: _Measured, wanted: Wanted) -> PacketTrace:
    followed: list[FlowPacket] = []

    def follow(live: LiveNetwork) -> None:
        [flow] = (flow for flow in live.flows if flow.name == wanted.flow)
        followed.append(FlowPacket(live, flow, wanted.number, wanted.at_s or 0))

    _check_replay(measured, _measured(run_scenario(scenario, "sim", on_start=follow)))
    return followed[0].trace()


def _losses(measured: _Measured) -> dict[str, tuple[float, int]]:
    """For each flow that lost packets, when the first of those was sent, and its number."""
    return {
        flow["name"]: (float(first["sent_s"]), int(first["number"]))
        for flow, timeline in zip(measured.flows, measured.timelines, strict=True)
        if (first := timeline.get("first_lost"))
    }


def _choose(measured: _Measured, wanted: Wanted) -> Wanted:
    """With a flow, and with a number unless a time is to give that."""
    name, number, at_s = wanted
    flows, losses = {flow["name"]: flow for flow in measured.flows}, _losses(measured)
    is_chosen = number is not None or at_s is not None
    if name is None and is_chosen and len(flows) > 1:
        raise InputError(f"say which flow's packet, as in --flow {shlex.quote(next(iter(flows)))}")
    if name is None:
        sending = (name for name, flow in flows.items() if flow["sent"])
        name = min(losses, key=losses.__getitem__, default=next(sending, None))
    if name is None:
        raise InputError("this run sent no packet")
    if name not in flows:
        raise unknown("flow", name, flows)
    if flows[name]["protocol"] != "udp":
        raise InputError(f"flow {name!r} is TCP, whose packets are not followed")
    if not is_chosen:
        _, number = losses.get(name, (0, 1))
    if not 1 <= (number or 1) <= flows[name]["sent"]:
        raise InputError(f"flow {name!r} sent only {flows[name]['sent']:,} packets")
    return Wanted(name, number, at_s)


def _check_replay(then: _Measured, now: _Measured) -> None:
    """Every figure of every flow and link must be the same, to the last digit."""
    flows = [f"flow {flow['name']!r}" for flow in now.flows]
    links = [f"link {link['src']}>{link['dst']}" for link in now.links]
    for names, old_rows, new_rows in zip((flows, flows, links), then, now, strict=True):
        for name, old, new in zip(names, old_rows, new_rows, strict=False):
            for key in (key for key in new if old.get(key, new[key]) != new[key]):
                raise InputError(
                    f"the run does not repeat, so its packets cannot be traced: {key} of {name} "
                    f"was {old[key]!s:.60}, and is now {new[key]!s:.60}. Either qroute or code of "
                    "yours has changed; or your code keeps state between runs, reads the wall "
                    "clock, or draws random numbers without a seed"
                )
