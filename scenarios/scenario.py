"""A scenario with every name resolved, ready to run."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from qroute.controlplane.own_controller.catalogue import OwnController
from qroute.model import arguments
from qroute.model.hosts import Attachment
from qroute.model.network import Network
from qroute.model.parsing.topology import Topology
from qroute.model.policy import Policy, policy_table
from qroute.scenarios.events import Event
from qroute.support.errors import InputError, unknown
from qroute.support.progress import log
from qroute.testbed.failures import RiskGroups
from qroute.testbed.layout import MOST_WEIGHT, QUEUEING, Latencies, Layout
from qroute.testbed.links.queueing import PRIORITIES, Reserved
from qroute.testbed.scheme import Scheme
from qroute.testbed.timekeeping import check_slow
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.verdict import Expectation

if TYPE_CHECKING:
    from qroute.testbed.testbed import Testbed


@dataclass(frozen=True)
class Scenario:
    """A network, the scheme that it runs, its traffic and events, and what is expected of them."""

    name: str
    network: Network
    hosts: Sequence[Attachment]
    scheme: Scheme
    policies: Mapping[str, Policy] = field(default_factory=policy_table)
    risk_groups: RiskGroups = field(default_factory=dict)
    queueing: str = "fifo"
    flows: Sequence[FlowSpec] = ()
    events: Sequence[Event] = ()
    expectations: Sequence[tuple[str, Expectation]] = ()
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
    queue_weights: Mapping[int, int] = field(default_factory=dict)  # by priority, under DRR
    controller: OwnController | None = None  # the user's
    drawn: bool = False  # the seed chooses failures or flows, and not only single packets' luck

    def all_expectations(self) -> list[tuple[str, Expectation]]:
        """If it is `strict`, a flow that no expectation names must keep its policy."""
        named = {name for name, _ in self.expectations}
        others = [f.name for f in self.flows if self.strict and f.name not in named and f.policy.id]
        return [*self.expectations, *((name, Expectation(compliant=True)) for name in others)]

    def bandwidth_traces(self) -> list[str]:
        """The files that its links and events name. They are read only as it runs."""
        paths = [keys.bandwidth_trace for keys in self.network.emulation.values()]
        paths += [event.options.get("bandwidth_trace") for event in self.events]
        return [path for path in paths if path]

    def with_options(
        self, slow: float | None = None, strict: bool | None = None, queueing: str | None = None
    ) -> "Scenario":
        """With those of them that are not None."""
        if queueing not in (None, *QUEUEING):
            raise unknown("queueing", str(queueing), QUEUEING)
        self.scheme.check_queueing(queueing or self.queueing)
        return dataclasses.replace(
            self,
            slow=self.slow if slow is None else check_slow(slow),
            strict=self.strict if strict is None else strict,
            queueing=queueing or self.queueing,
        )

    def with_weights(self, given: Mapping[Any, object]) -> "Scenario":
        """With the weights of some priorities under DRR. A priority may be given as text."""
        weights, priorities = {}, [str(priority) for priority in range(PRIORITIES)]
        for priority, weight in given.items():
            if str(priority) not in priorities:
                raise InputError(f"{priority!r} is no priority; they go from 0 to {priorities[-1]}")
            what = f"the weight of priority {priority}"
            weights[int(priority)] = arguments.whole(what, weight)
            if not 1 <= weights[int(priority)] <= MOST_WEIGHT:
                raise arguments.wrong(what, weight, f"from 1 to {MOST_WEIGHT:,}")
        return dataclasses.replace(self, queue_weights=weights)

    def with_scheme_options(self, **options: object) -> "Scenario":
        """With those that are not None, such as a `planner`. The scheme refuses any it lacks."""
        given = {name: value for name, value in options.items() if value is not None}
        return dataclasses.replace(self, scheme=self.scheme.with_options(self.layout(), **given))

    def with_groups(self, groups: RiskGroups) -> "Scenario":
        """With more risk groups. Each replaces one that has its name."""
        return dataclasses.replace(self, risk_groups={**self.risk_groups, **groups})

    def with_planning(
        self, planner: str | None, protect: str | None, *, sends_flows: bool = False
    ) -> "Scenario":
        """With the user's last word on these two. It then warns of the scheme's doubts."""
        is_named = None if protect is None else True
        scenario = self.with_scheme_options(
            planner=planner, protect=protect, names_protect=is_named
        )
        doubts = scenario.scheme.doubts(scenario.layout(sends_flows=sends_flows))
        if self.queue_weights and self.queueing != "drr":
            doubts = [*doubts, f"`queue_weights` are for drr, and the queueing is {self.queueing}"]
        for doubt in doubts:
            log.warning("%s: %s", self.name, doubt)
        return dataclasses.replace(scenario, warnings=[*self.warnings, *doubts])

    def held_still(self) -> "Scenario":
        """With no change to the entries that it starts with, so that a packet can be traced."""
        if self.controller or self.scheme.command:
            log.warning("the controller is not started, so routers have only their first entries")
        return dataclasses.replace(self, scheme=self.scheme.held_still(), controller=None)

    def layout(self, **of_this_run: Any) -> Layout:
        """What a backend must build. The arguments are more fields of `Layout`."""
        return Layout(
            self.network,
            self.hosts,
            self.seed,
            latencies=self.latencies,
            queueing=self.queueing,
            queue_weights=self.queue_weights,
            slow=self.slow,
            risk_groups=self.risk_groups,
            policies=self.policies,
            flows=self.flows,
            controller=self.controller,
            **of_this_run,
        )

    def start(self, backend: str, plan: object = None, **of_this_run: Any) -> "Testbed":
        """Bring its network up, as `layout` has it. A `plan` made earlier saves planning again."""
        from qroute.testbed.testbed import Testbed

        return Testbed(self.scheme, self.layout(**of_this_run), backend, plan)
