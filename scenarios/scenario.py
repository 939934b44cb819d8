"""A scenario with every name resolved, ready to run."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from qroute.controlplane.controller.monitor.listing import split_listed
from qroute.controlplane.controller.monitor.probes import probe_mbps
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.claims import Claim, Load
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.model.hosts import Attachment
from qroute.model.parsing.topology import Topology
from qroute.scenarios.events import Event
from qroute.support.errors import InputError
from qroute.support.progress import log
from qroute.testbed.failures import RiskGroups
from qroute.testbed.layout import Latencies, Layout
from qroute.testbed.links.queueing import Reserved
from qroute.testbed.schemes.qroute.claims import claim_of, traffic_of
from qroute.testbed.timekeeping import check_slow
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.verdict import Expectation

if TYPE_CHECKING:
    from qroute.testbed.scheme import Scheme
    from qroute.testbed.schemes.own.scheme import OwnProgram

_BLIND_PLANNERS = ("paper", "spf", "spf:delay")  # they read neither `protect` nor `risk_groups`


def only_qroute(what: str) -> InputError:
    """The error for something that makes no sense with the user's own program."""
    return InputError(f"only QROUTE has {what}, and this network runs a program of your own")


@dataclass(frozen=True)
class Scenario:
    """A network, its traffic and events, and what is expected of them."""

    name: str
    problem: Problem
    hosts: Sequence[Attachment]
    flows: Sequence[FlowSpec] = ()
    events: Sequence[Event] = ()
    expectations: Sequence[tuple[str, Expectation]] = ()
    settings: Settings = field(default_factory=Settings)
    latencies: Latencies = field(default_factory=Latencies)
    duration_s: float = 10.0
    seed: int = 1
    capture: bool = False
    topology: Topology | None = None  # as it was read
    scheduler: str = "fifo"
    queues: Sequence[Reserved] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)  # demands, with the reason
    strict: bool = False
    slow: float = 1
    warnings: Sequence[str] = ()  # what its files left open or made doubtful
    own: "OwnProgram | None" = None  # what the network runs, unless that is QROUTE
    names_protect: bool = False  # the user chose `protect`, and did not leave it to a default
    drawn: bool = False  # the seed chooses failures or flows, and not only single packets' luck

    def require_qroute(self, what: str) -> "Scenario":
        """Itself. Raises `InputError` if it runs the user's own program, which has no `what`."""
        if self.own:
            raise only_qroute(what).at(self.name)
        return self

    def all_expectations(self) -> list[tuple[str, Expectation]]:
        """If it is `strict`, a flow that no expectation names must keep its policy."""
        named = {name for name, _ in self.expectations}
        others = [f.name for f in self.flows if self.strict and f.name not in named and f.policy.id]
        return [*self.expectations, *((name, Expectation(compliant=True)) for name in others)]

    def with_options(self, slow: float | None = None, strict: bool | None = None) -> "Scenario":
        """With those of the two that are not None."""
        return dataclasses.replace(
            self,
            slow=self.slow if slow is None else check_slow(slow),
            strict=self.strict if strict is None else strict,
        )

    def with_problem(self, **changes: object) -> "Scenario":
        """With other values for the fields of `Problem` that are not None."""
        given = {name: value for name, value in changes.items() if value is not None}
        for name in ("planner", "headroom"):
            if name in given:
                self.require_qroute(f"a {name}")
        if "protect" in given:
            self.require_qroute("`protect`")
        if given.get("queueing", "fifo") != "fifo":
            self.require_qroute("priority queueing")
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, **given))  # type: ignore[arg-type]

    def with_groups(self, groups: RiskGroups) -> "Scenario":
        """With more risk groups. Each replaces one that has its name."""
        return self.with_problem(risk_groups={**self.problem.risk_groups, **groups})

    def with_planning(self, planner: str | None, protect: str | None) -> "Scenario":
        """With the user's last word on these two. Warns of protection that the planner lacks."""
        scenario = self.with_problem(planner=planner, protect=protect)
        problem, asked = scenario.problem, []
        if problem.protect == "routers" and (protect or self.names_protect):
            asked.append("routers")
        if problem.risk_groups:
            asked.append("risk groups")
        if not asked or problem.planner not in _BLIND_PLANNERS:
            return scenario
        note = f"the planner {problem.planner} cannot protect {' or '.join(asked)}; exact can"
        log.warning("%s: %s", self.name, note)
        return dataclasses.replace(scenario, warnings=[*self.warnings, note])

    def idle_problem(self) -> Problem:
        """The problem with its probes, but none of its flows."""
        load = Load(probe_mbps=probe_mbps(self.settings.probe_s))
        return dataclasses.replace(self.problem, load=load)

    def loaded_problem(self) -> Problem:
        """The problem with the flows that need bandwidth or a path of their own."""
        return self._problem_with(self._claims())

    def closed_problem(self) -> Problem:
        """The first problem of a network that will carry no traffic but the listed flows.

        Of very many, it has the claims of only those that start first.
        """
        first, _ = split_listed(self._claims())
        return self._closed_problem_with(first)

    def _claims(self) -> tuple[Claim, ...]:
        claims = (claim_of(flow, i, self.problem.by_priority) for i, flow in enumerate(self.flows))
        return tuple(claim for claim in claims if claim.mbps or claim.route is not None)

    def _problem_with(self, claims: tuple[Claim, ...]) -> Problem:
        problem = self.idle_problem()
        return dataclasses.replace(problem, load=problem.load._replace(claims=claims))

    def _closed_problem_with(self, claims: tuple[Claim, ...]) -> Problem:
        traffic = traffic_of(self.flows, self.problem.policies.values())
        return dataclasses.replace(self._problem_with(claims), traffic=traffic)

    def scheme(self, *, loaded: bool = False, plan: Plan | None = None) -> "Scheme":
        """What its network runs. If `loaded`, that knows the flows before they start."""
        # They bring in the engine and gRPC, which a command that only plans should not wait for.
        from qroute.testbed.schemes.own.scheme import OwnScheme
        from qroute.testbed.schemes.qroute.scheme import QrouteScheme

        if self.own:
            return OwnScheme(self.own, self.problem.policies)
        if not loaded:
            return QrouteScheme(self.idle_problem(), self.settings, plan)
        first, later = split_listed(self._claims())
        return QrouteScheme(self._closed_problem_with(first), self.settings, plan, later)

    def layout(self, captures: Path | None = None) -> Layout:
        """What a backend must build. The folder `captures` is made if need be."""
        if captures:
            captures = captures.absolute()
            captures.mkdir(parents=True, exist_ok=True)
        return Layout(
            self.problem.network,
            self.hosts,
            self.seed,
            captures,
            latencies=self.latencies,
            slow=self.slow,
            risk_groups=self.problem.risk_groups,
        )
