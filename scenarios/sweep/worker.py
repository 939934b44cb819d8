"""One run of a sweep, as a worker does it."""

import contextlib
import hashlib
import logging
import os
import pickle
import socket
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from qroute.scenarios.results.origin import file_hash
from qroute.scenarios.results.recorded import metrics_of
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep.samples import Row
from qroute.support.errors import InputError, MachineError, QrouteError
from qroute.support.inputs import Inputs, holding, is_file
from qroute.support.jit import cache_folder
from qroute.support.progress import log
from qroute.traffic.verdict import FlowResult

_SCRIPTS = (".py", ".sh")
_FIGURE = int | float | None
_last_plan: dict[str, object] = {}  # at most one, by its key; runs that share it come in turn


class Context(NamedTuple):
    """What a run needs beside its scenario."""

    sweep: str  # its fingerprint
    backend: str
    in_turn: bool  # a machine makes one run at a time, however many workers it has
    traces: Inputs  # links' bandwidth traces, which a run would otherwise read for itself
    controllers: Mapping[
        Path, str | None
    ]  # each program of the user's own controller, and its hash


def plan_key(scenario: Scenario) -> str:
    """Scenarios with the same key can start from the same plan."""
    return hashlib.sha256(pickle.dumps(_planning(scenario))).hexdigest()


def _planning(scenario: Scenario) -> Callable[[], object]:
    return scenario.scheme.planning(scenario.layout(sends_flows=True))


def controller_files(scenario: Scenario) -> dict[Path, str | None]:
    """The programs that the command of the user's own controller names, each with its hash."""
    if not scenario.scheme.command:
        return {}
    words, folder = scenario.scheme.command
    names = [word for word in words if word.endswith(_SCRIPTS)]
    if not os.path.isabs(words[0]):  # else it is the machine's, such as /usr/bin/python3
        names.append(words[0])
    return {folder / name: file_hash(folder / name) for name in names if is_file(folder / name)}


def measure(scenario: Scenario, context: Context) -> Row:
    """The `verdict`, any `error`, whether failures or flows were `drawn`, `duration_s` and `flows`.

    If its controller has recorded any figures, `recorded` has the metrics that stand for them.
    """
    _check_controllers(context.controllers)
    try:
        with _quiet(), holding(dict(context.traces)), _turn(context):
            result = run_scenario(scenario, context.backend, plan=_plan(scenario, context.sweep))
    except QrouteError as error:
        return void(error)
    except MemoryError:
        return void(MachineError("this machine ran out of memory"))
    row = {
        "verdict": result.verdict,
        "error": result.untimely,
        "drawn": scenario.drawn,
        "duration_s": scenario.duration_s,
        "flows": list(map(_figures, result.flows)),
    }
    return row | {"recorded": metrics_of(result.recorded)} if result.recorded else row


def void(error: QrouteError) -> Row:
    """What stands for a run that measured nothing, with the exit status of `qroute run`."""
    return {"verdict": "void", "error": str(error), "status": error.exit_status, "flows": []}


def forget_plan() -> None:
    """Free its memory."""
    _last_plan.clear()


def _check_controllers(hashes: Mapping[Path, str | None]) -> None:
    """Another process reads these files, so they cannot be held. A change ends the sweep."""
    for path, expected in hashes.items():
        if file_hash(path) != expected:
            raise InputError(
                f"{path} on {socket.gethostname()} is missing, or not as it was when the sweep "
                "began; put it back, and the same command resumes"
            )


@contextlib.contextmanager
def _turn(context: Context) -> Iterator[None]:
    """Workers on one machine would hold each other up on the real clock, so they take turns."""
    if not context.in_turn:
        yield
        return
    import fcntl  # the real backends need Linux, and sim does not

    with (cache_folder() / f"real-clock-{socket.gethostname()}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _plan(scenario: Scenario, sweep: str) -> object:
    """A plan is shared only within a sweep, since another's planner may have the same name."""
    key = sweep + plan_key(scenario)
    if key not in _last_plan:
        forget_plan()
        _last_plan[key] = _planning(scenario)()
    return _last_plan[key]


def _figures(flow: FlowResult) -> Row:
    """The numbers and truth values of `result.json`, and whether it ever had a path."""
    figures = {k: v for k, v in flow.as_json().items() if isinstance(v, _FIGURE)}
    names = {"flow": flow.name, "policy": flow.policy.name}
    return names | figures | {"routed": any(flow.paths), "protocol": flow.protocol}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The sweep's progress stands for that of its runs."""

    def matters(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING or hasattr(record, "compiling")

    log.addFilter(matters)
    try:
        yield
    finally:
        log.removeFilter(matters)
