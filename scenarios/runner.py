"""Runs a scenario, and judges its expectations."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qroute.scenarios.events import REPLAY
from qroute.scenarios.link_use import LinkResult, LinkUse, reading_times_s
from qroute.scenarios.scenario import Scenario
from qroute.support.errors import InputError, QrouteError
from qroute.support.progress import Progress, log
from qroute.testbed import timekeeping
from qroute.testbed.backends.choice import choose
from qroute.testbed.flow import finish
from qroute.testbed.live import LiveNetwork
from qroute.testbed.scheme import Note
from qroute.testbed.tcp.flow import check_tcp
from qroute.testbed.testbed import Testbed
from qroute.traffic.classes import ClassResult, classes_of
from qroute.traffic.lag import SlowWork
from qroute.traffic.verdict import FlowResult

RESULT_VERSION = 1


@dataclass(frozen=True)
class RunResult:
    """What a scenario's flows measured, and the verdict on its expectations."""

    scenario: str
    backend: str
    seed: int
    flows: Sequence[FlowResult]
    failures: Sequence[str]  # one for each flow that missed an expectation
    lag_ms: float  # the longest that the run clock stood still for the machine
    lag_pct: float  # the share of the wall time that it did
    untimely: str | None  # why the machine makes the run void, if it does
    controller_log: Sequence[Note] = ()
    entries_written: int = 0  # after the first plan was installed
    rejected: Mapping[str, str] = field(default_factory=dict)  # demands, with the reason
    interrupted: str | None = None  # why it ended early, if it did
    slow: float = 1  # seconds of wall time to one of the run's
    void_runs: Sequence[str] = ()  # why each earlier attempt was void
    overloaded: Sequence[str] = ()  # routers whose switches could not keep up
    links: Sequence[LinkResult] = ()  # each direction of each
    warnings: Sequence[str] = ()  # what the scenario's files left open or made doubtful
    # A controller's own figures: each name's `[time_s, value]` pairs, in the order recorded.
    recorded: Mapping[str, Sequence[Sequence[float]]] = field(default_factory=dict)
    classes: Sequence[ClassResult] = ()  # the UDP flows of each policy together
    _link_timeline: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _on_wall_clock: tuple[str, ...] = ()  # what its switches timed by themselves
    _checked: frozenset[str] = frozenset()  # the flows of which something was expected

    @property
    def passed(self) -> bool:
        """Whether it ran to a verdict and missed no expectation, even if there was none."""
        return not (self.failures or self.untimely or self.interrupted)

    @property
    def verdict(self) -> str:
        """`passed` or `failed`; `unchecked` if nothing was expected; or `void`."""
        if self.untimely or self.interrupted:
            return "void"
        return "failed" if self.failures else "passed" if self._checked else "unchecked"

    def as_json(self) -> dict[str, Any]:
        """The content of `result.json`."""
        plain = {k: value for k, value in vars(self).items() if k != "flows" and k[0] != "_"}
        plain["links"] = [link._asdict() for link in self.links]
        plain["classes"] = [each._asdict() for each in self.classes]
        plain["controller_log"] = [note._asdict() for note in self.controller_log]
        head = {"version": RESULT_VERSION, "verdict": self.verdict, "passed": self.passed}
        return head | plain | {"flows": [flow.as_json() for flow in self.flows]}


def run_scenario(
    scenario: Scenario,
    backend: str = "auto",
    out: Path | None = None,
    plan: object = None,
    on_result: Callable[[RunResult], None] = lambda result: None,
    on_start: Callable[[LiveNetwork], None] = lambda live: None,
) -> RunResult:
    """Logs and any captures go to the folder `out`. A `plan` made earlier saves planning again.

    A void run is repeated more slowly, a few times. If the run is interrupted, `on_result` still
    gets what was measured, before the error goes on. `on_start` gets the network once its flows
    are scheduled, before any is sent.
    """
    if any(flow.is_tcp for flow in scenario.flows):
        check_tcp(scenario.flows, choose(backend), scenario.slow)
    void_runs: list[str] = []
    while True:
        result = _run_once(scenario, backend, out, plan, on_result, on_start)
        if not result.untimely or len(void_runs) == timekeeping.REPEATS:
            break
        if timekeeping.distortion(
            timekeeping.Lag(on_wall_clock=result._on_wall_clock), scenario.slow
        ):
            break  # it would be void on the quietest machine
        void_runs.append(result.untimely)
        # Neither the kernel nor a switch's own clock can be slowed.
        if not (result._on_wall_clock or any(flow.is_tcp for flow in scenario.flows)):
            scenario = dataclasses.replace(scenario, slow=timekeeping.slower(scenario.slow))
        reason = result.untimely.partition(". That says")[0]
        log.warning("The run was void, as %s. Repeating it with --slow %g", reason, scenario.slow)
    result = dataclasses.replace(result, void_runs=void_runs)
    on_result(result)
    return result


def _run_once(
    scenario: Scenario,
    backend: str,
    out: Path | None,
    plan: object,
    on_interruption: Callable[[RunResult], None],
    on_start: Callable[[LiveNetwork], None],
) -> RunResult:
    captures = (out / "captures").absolute() if out and scenario.capture else None
    if captures:
        captures.mkdir(parents=True, exist_ok=True)
    logs = out and out / "logs"
    testbed = scenario.start(backend, plan, sends_flows=True, captures=captures, logs=logs)
    with testbed, testbed.live.backend.paused():
        run = _Run(scenario, testbed)
        on_start(testbed.live)
        try:
            return run.play()
        except (KeyboardInterrupt, SystemExit, QrouteError) as error:
            reason = str(error) if isinstance(error, QrouteError) else "it was stopped"
            try:
                on_interruption(run.salvage(reason))
            except InputError as unsaved:  # as on a full disk; it must not hide why the run ended
                log.warning("what was measured so far could not be saved: %s", unsaved)
            raise


class _Run:
    def __init__(self, scenario: Scenario, testbed: Testbed) -> None:
        self._scenario, self._testbed, self._backend = scenario, testbed, testbed.live.backend
        self._installed = testbed.entries_written
        self._start_ns = self._backend.now_ns()
        self._flows = testbed.live.start_flows(scenario.flows)
        self._links = LinkUse(scenario.network, scenario.hosts, self._backend.links.use())
        self._readings_s = reading_times_s(scenario.duration_s)
        self._lag_meter = self._backend.lag_meter()
        self._progress, self._seconds = Progress("Seconds run", math.ceil(scenario.duration_s)), 0

    def _wait_until(self, time_s: float) -> None:
        """On the way, it reads the links at the end of each step."""
        while self._readings_s and self._readings_s[0] <= time_s:
            reading_s = self._readings_s.pop(0)
            self._sleep_until(reading_s)
            self._links.add(reading_s, self._backend.links.use())
        self._sleep_until(time_s)

    def _sleep_until(self, time_s: float) -> None:
        while self._seconds + 1 < time_s:
            self._seconds += 1
            self._backend.sleep_until(self._start_ns + self._seconds * 10**9)
            self._progress.advance()
        self._backend.sleep_until(self._start_ns + round(time_s * 1e9))

    def play(self) -> RunResult:
        scenario, testbed = self._scenario, self._testbed
        size = len(testbed.routers), len(self._flows), scenario.duration_s
        log.info(
            "Running %s on %s: %d routers, %d flows, %g s", scenario.name, testbed.backend, *size
        )
        for event in scenario.events:
            self._wait_until(event.at_s)
            target = testbed.live if event.method == REPLAY else testbed
            getattr(target, event.method)(*event.arguments, **event.options)
        self._wait_until(scenario.duration_s)
        lag = self._lag_meter()
        flows = finish(self._flows)
        self._links.add_drained(self._backend.links.use())
        result = self._result(flows, lag, scenario.duration_s)
        self._backend.check()
        if distortion := timekeeping.distortion(lag, scenario.slow):  # it may explain any failure
            return dataclasses.replace(result, untimely=distortion)
        return _judged(scenario, result)

    def salvage(self, reason: str) -> RunResult:
        """No expectation is judged. Packets that cannot drain count as lost."""
        end_ns, lag = self._backend.now_ns(), self._lag_meter()
        try:
            results = finish(self._flows)
        except (KeyboardInterrupt, SystemExit, QrouteError):
            results = [flow._measure(SlowWork()) for flow in self._flows]
        elapsed_s = max(end_ns - self._start_ns, 1) / 1e9
        interrupted = f"the run ended after {elapsed_s:.1f} s: {reason}"
        return dataclasses.replace(self._result(results, lag, elapsed_s), interrupted=interrupted)

    def _result(
        self, flows: Sequence[FlowResult], lag: timekeeping.Lag, time_s: float
    ) -> RunResult:
        scenario, testbed = self._scenario, self._testbed
        return RunResult(
            scenario=scenario.name,
            backend=testbed.backend,
            seed=scenario.seed,
            flows=flows,
            failures=[],
            lag_ms=lag.longest_ms,
            lag_pct=lag.pct,
            untimely=None,
            controller_log=testbed.controller_log,
            entries_written=testbed.entries_written - self._installed,
            recorded=testbed.recorded,
            rejected=scenario.rejected,
            slow=scenario.slow,
            warnings=list(scenario.warnings),
            overloaded=list(lag.overloaded),
            links=self._links.results(),
            classes=classes_of(flows, time_s),
            _on_wall_clock=lag.on_wall_clock,
            _link_timeline=self._links.timeline(),
        )


def _judged(scenario: Scenario, result: RunResult) -> RunResult:
    """A failure that the machine cannot explain stands, whatever else is in doubt."""
    flows, expectations = {flow.name: flow for flow in result.flows}, scenario.all_expectations()
    failures, doubt = [], timekeeping.overruns(result.flows)
    for name, expectation in expectations:
        if expectation.in_doubt(flows[name]):
            doubt = doubt or timekeeping.doubt(flows[name])
        elif faults := expectation.faults(flows[name]):
            failures.append(flows[name].describe(faults))
    named = {name for name, _ in expectations}
    for flow in result.flows:
        never_routed = not flow.received and all(drop.had_no_way for drop in flow.drops)
        if flow.name not in named and flow.drops and never_routed:
            why = {
                "no_route": f"no path meets {flow.policy.name}",
                "no_capacity": "no path had room",
            }
            failures.append(flow.describe([why.get(flow.drops[0].cause, "it never had a route")]))
    return dataclasses.replace(
        result,
        failures=failures,
        untimely=str(timekeeping.error(doubt)) if doubt and not failures else None,
        _checked=frozenset(n for n, expected in expectations if expected.checks(flows[n].policy)),
    )
