"""One run of a sweep, as a worker does it."""

import contextlib
import hashlib
import logging
import pickle
from collections.abc import Iterator

from qroute.controlplane.planner import catalogue
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.planning import make_plan
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep.samples import Row
from qroute.support.errors import MachineError, QrouteError
from qroute.support.progress import log
from qroute.traffic.verdict import FlowResult

_FIGURE = int | float | None
_last_plan: dict[str, Plan] = {}  # at most one, by its key; runs that share it come in turn


def digest(value: object) -> str:
    """Values with the same digest are equal. Equal ones that were made alike have the same."""
    return hashlib.sha256(pickle.dumps(value)).hexdigest()[:16]


def plan_key(scenario: Scenario) -> str:
    """Scenarios with the same key can start from the same plan."""
    return "" if scenario.own else digest(scenario.closed_problem())


def measure(scenario: Scenario, backend: str, planner: bytes | None, sweep: str) -> Row:
    """The `verdict`, any `error`, whether failures or flows were `drawn`, and the `flows`.

    `planner` is the user's function, pickled. A plan is shared only under one name of a `sweep`,
    since a cluster's worker may live to meet another version of a plugin.
    """
    if planner:
        catalogue.register(scenario.problem.planner, pickle.loads(planner))
    try:
        with _quiet():
            result = run_scenario(scenario, backend, plan=_plan(scenario, sweep))
    except QrouteError as error:
        return void(error)
    except MemoryError:
        return void(MachineError("this machine ran out of memory"))
    return {
        "verdict": result.verdict,
        "error": result.untimely,
        "drawn": scenario.drawn,
        "flows": list(map(_figures, result.flows)),
    }


def void(error: QrouteError) -> Row:
    """What stands for a run that measured nothing, with the exit status of `qroute run`."""
    return {"verdict": "void", "error": str(error), "status": error.exit_status, "flows": []}


def forget_plan() -> None:
    """Free its memory."""
    _last_plan.clear()


def _plan(scenario: Scenario, sweep: str) -> Plan | None:
    if scenario.own:
        return None
    key = sweep + plan_key(scenario)
    plan = _last_plan.get(key)
    if plan is None:
        forget_plan()
        plan = _last_plan[key] = make_plan(scenario.closed_problem())
    return plan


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
