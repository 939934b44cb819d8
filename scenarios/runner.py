"""Runs a scenario, and judges its expectations."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.controlplane.errors import QrouteError
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.progress import Progress, log
from qroute.scenarios.scenario import Scenario
from qroute.testbed import timekeeping
from qroute.testbed.control import Note
from qroute.testbed.flow import finish
from qroute.testbed.testbed import Testbed
from qroute.traffic.lag import Stalls
from qroute.traffic.verdict import FlowResult

RESULT_VERSION = 1


@dataclass(frozen=True)
class RunResult:
    scenario: str
    backend: str
    seed: int
    flows: Sequence[FlowResult]
    failures: Sequence[str]  # one for each flow that missed an expectation
    lag_ms: float  # the machine's longest stall
    lag_pct: float  # the share of the run that it was stalled for
    untimely: str | None  # why the machine's lag makes the run void, if it does
    controller_log: Sequence[Note] = ()
    entries_written: int = 0  # after the first plan was installed
    rejected: Mapping[str, str] = field(default_factory=dict)  # demands, with the reason
    interrupted: str | None = None  # why it ended early, if it did

    @property
    def passed(self) -> bool:
        return not (self.failures or self.untimely or self.interrupted)

    def as_json(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "flows"}
        flows = [flow.as_json() for flow in self.flows]
        plain["controller_log"] = [note._asdict() for note in self.controller_log]
        return {"version": RESULT_VERSION, "passed": self.passed, **plain, "flows": flows}


def run_scenario(
    scenario: Scenario,
    backend: str = "auto",
    out: Path | None = None,
    plan: Plan | None = None,
    on_result: Callable[[RunResult], None] = lambda result: None,
) -> RunResult:
    """Logs and any captures go to the folder `out`. A `plan` made earlier saves planning again.

    If the run is interrupted, `on_result` still gets what was measured, before the error goes on.
    """
    network = scenario.problem.network
    touched = {link for event in scenario.events for link in event.links(network)}
    layout = dataclasses.replace(
        scenario.layout(out / "captures" if out and scenario.capture else None),
        scheduler=scenario.scheduler,
        queues=scenario.queues,
        logs=out and out / "logs",
        steady_links=frozenset(range(network.link_count)) - touched,
    )
    pins = tuple(pin for number, flow in enumerate(scenario.flows) if (pin := flow.pin(number)))
    problem = dataclasses.replace(scenario.problem, pins=pins)
    with Testbed(problem, layout, scenario.settings, backend, plan) as testbed:
        run = _Run(scenario, testbed)
        try:
            result = run.play()
        except (KeyboardInterrupt, SystemExit, QrouteError) as error:
            on_result(
                run.salvage(str(error) if isinstance(error, QrouteError) else "it was stopped")
            )
            raise
    on_result(result)
    return result


class _Run:
    def __init__(self, scenario: Scenario, testbed: Testbed) -> None:
        self._scenario, self._testbed, self._engine = scenario, testbed, testbed._backend
        self._installed = testbed.entries_written
        self._flows, self._start_ns = testbed._start_flows(scenario.flows)
        self._progress, self._seconds = Progress("Seconds run", math.ceil(scenario.duration_s)), 0

    def _wait_until(self, time_s: float) -> None:
        while self._seconds + 1 < time_s:
            self._seconds += 1
            self._engine.sleep_until(self._start_ns + self._seconds * 10**9)
            self._progress.advance()
        self._engine.sleep_until(self._start_ns + round(time_s * 1e9))

    def play(self) -> RunResult:
        scenario, testbed = self._scenario, self._testbed
        size = len(testbed.routers), len(self._flows), scenario.duration_s
        log.info(
            "Running %s on %s: %d routers, %d flows, %g s", scenario.name, testbed.backend, *size
        )
        for event in scenario.events:
            self._wait_until(event.at_s)
            getattr(testbed, event.method)(*event.arguments, **event.options)
        self._wait_until(scenario.duration_s)
        end_ns = self._start_ns + round(scenario.duration_s * 1e9)
        results, stalls = finish(self._flows)
        failures, excuse = _judge(scenario, results)
        late = (
            timekeeping.complaint(self._engine, stalls, results, self._start_ns, end_ns) or excuse
        )
        self._engine.check()
        result = self._result(results, stalls, end_ns)
        if late:
            return dataclasses.replace(result, untimely=str(timekeeping.error(late)))
        return dataclasses.replace(result, failures=failures)

    def salvage(self, reason: str) -> RunResult:
        """No expectation is judged. Packets that cannot drain count as lost."""
        end_ns = self._engine.now_ns()
        try:
            results, stalls = finish(self._flows)
        except (KeyboardInterrupt, SystemExit, QrouteError):
            results, stalls = [flow._measure(Stalls()) for flow in self._flows], Stalls()
        interrupted = f"the run ended after {(end_ns - self._start_ns) / 1e9:.1f} s: {reason}"
        return dataclasses.replace(self._result(results, stalls, end_ns), interrupted=interrupted)

    def _result(self, flows: Sequence[FlowResult], stalls: Stalls, end_ns: int) -> RunResult:
        scenario, testbed, start_ns = self._scenario, self._testbed, self._start_ns
        return RunResult(
            scenario=scenario.name,
            backend=testbed.backend,
            seed=scenario.seed,
            flows=flows,
            failures=[],
            lag_ms=stalls.longest_ns(start_ns, end_ns) / 1e6,
            lag_pct=100 * float(stalls.within(start_ns, end_ns)) / max(end_ns - start_ns, 1),
            untimely=None,
            controller_log=testbed._control.notes(start_ns),
            entries_written=testbed.entries_written - self._installed,
            rejected=scenario.rejected,
        )


def _judge(scenario: Scenario, results: Sequence[FlowResult]) -> tuple[list[str], str | None]:
    """The failures, and an excuse if the machine's lag is the only cause of them all."""
    by_name = {result.name: result for result in results}
    failures, excuse = [], None
    for name, expectation in scenario.expectations:
        if expectation.excused_by_lag(by_name[name]):
            excuse = timekeeping.excuse(by_name[name])
        elif faults := expectation.faults(by_name[name]):
            failures.append(by_name[name].describe(faults))
    judged = {name for name, _ in scenario.expectations}
    for result in results:
        if result.name not in judged and not any(result.paths):
            failures.append(result.describe([f"no path meets {result.policy.name}"]))
    return failures, None if failures else excuse
