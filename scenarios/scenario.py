"""A scenario with every name resolved, ready to run."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from qroute.model import arguments
from qroute.model.parsing.topology import Topology
from qroute.scenarios.events import Event
from qroute.support.errors import InputError, unknown
from qroute.support.progress import log
from qroute.testbed.failures import RiskGroups
from qroute.testbed.layout import MOST_WEIGHT, QUEUEING, Layout
from qroute.testbed.links.queueing import PRIORITIES
from qroute.testbed.scheme import Scheme
from qroute.testbed.timekeeping import check_slow
from qroute.traffic.verdict import Expectation

if TYPE_CHECKING:
    from qroute.testbed.testbed import Testbed


@dataclass(frozen=True, kw_only=True)
class Scenario(Layout):
    """A network's `Layout`, the scheme that it runs, its events, and what is expected of them."""

    name: str
    scheme: Scheme
    seed: int = 1
    events: Sequence[Event] = ()
    expectations: Sequence[tuple[str, Expectation]] = ()
    duration_s: float = 10.0
    capture: bool = False
    topology: Topology | None = None  # as it was read
    rejected: Mapping[str, str] = field(default_factory=dict)  # demands, with the reason
    strict: bool = False
    warnings: Sequence[str] = ()  # what its files left open or made doubtful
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
        return dataclasses.replace(self, scheme=self.scheme.with_options(self, **given))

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
        """What a backend must build, and no more. The arguments replace fields of `Layout`."""
        own = {each.name: getattr(self, each.name) for each in dataclasses.fields(Layout)}
        if not of_this_run.get("sends_flows"):  # queues are reserved for its own flows
            del own["scheduler"], own["queues"]
        return Layout(**own | of_this_run)

    def start(self, backend: str, plan: object = None, **of_this_run: Any) -> "Testbed":
        """Bring its network up, as `layout` has it. A `plan` made earlier saves planning again."""
        from qroute.testbed.testbed import Testbed

        return Testbed(self.scheme, self.layout(**of_this_run), backend, plan)
