"""Runs a scenario, and judges its expectations."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.progress import log
from qroute.scenarios.scenario import Scenario
from qroute.testbed import timekeeping
from qroute.testbed.control import Note
from qroute.testbed.flow import finish
from qroute.testbed.testbed import Testbed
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

    @property
    def passed(self) -> bool:
        return not self.failures and not self.untimely

    def as_json(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "flows"}
        flows = [flow.as_json() for flow in self.flows]
        plain["controller_log"] = [note._asdict() for note in self.controller_log]
        return {"version": RESULT_VERSION, "passed": self.passed, **plain, "flows": flows}


def run_scenario(
    scenario: Scenario, backend: str = "auto", out: Path | None = None, plan: Plan | None = None
) -> RunResult:
    """Logs and any captures go to the folder `out`. A `plan` made earlier saves planning again."""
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
        engine, installed = testbed._backend, testbed.entries_written
        flows, start_ns = testbed._start_flows(scenario.flows)
        log.info(
            "Running %s on %s: %d routers, %d flows, %g s",
            *(
                scenario.name,
                testbed.backend,
                len(network.routers),
                len(flows),
                scenario.duration_s,
            ),
        )
        for event in scenario.events:
            engine.sleep_until(start_ns + round(event.at_s * 1e9))
            getattr(testbed, event.method)(*event.arguments, **event.options)
        end_ns = start_ns + round(scenario.duration_s * 1e9)
        engine.sleep_until(end_ns)
        results, stalls = finish(flows)
        failures, excuse = _judge(scenario, results)
        untimely = timekeeping.complaint(engine, stalls, results, start_ns, end_ns) or excuse
        engine.check()
        notes, written = testbed._control.notes(start_ns), testbed.entries_written - installed
    return RunResult(
        scenario=scenario.name,
        backend=testbed.backend,
        seed=scenario.seed,
        flows=results,
        failures=[] if untimely else failures,
        lag_ms=stalls.longest_ns(start_ns, end_ns) / 1e6,
        lag_pct=100 * float(stalls.within(start_ns, end_ns)) / (end_ns - start_ns),
        untimely=untimely and str(timekeeping.error(untimely)),
        controller_log=notes,
        entries_written=written,
        rejected=scenario.rejected,
    )


def _judge(scenario: Scenario, results: Sequence[FlowResult]) -> tuple[list[str], str | None]:
    """The failures, and an excuse if the machine's lag is the only cause of them all."""
    by_name = {result.name: result for result in results}
    failures, excuse = [], None
    for name, expectation in scenario.expectations:
        if expectation.excused_by_lag(by_name[name]):
            excuse = timekeeping.outage_excuse(by_name[name])
        elif faults := expectation.faults(by_name[name]):
            failures.append(by_name[name].describe(faults))
    judged = {name for name, _ in scenario.expectations}
    for result in results:
        if result.name not in judged and not any(result.paths):
            failures.append(result.describe([f"no path meets {result.policy.name}"]))
    return failures, None if failures else excuse
