"""A flow that a testbed is sending."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qroute.controlplane import units
from qroute.controlplane.addresses import SOURCE_PORTS, source_port
from qroute.controlplane.errors import InputError
from qroute.controlplane.hosts import Attachment
from qroute.controlplane.planner.pins import Hops, Pin
from qroute.controlplane.policy import Policy
from qroute.testbed import timekeeping
from qroute.testbed.backends.base import Backend
from qroute.testbed.routes import Moment, RouteFinder
from qroute.traffic.flows import NEVER
from qroute.traffic.generators import Profile
from qroute.traffic.lag import Stalls
from qroute.traffic.metrics import measure, measure_at_best, timeline
from qroute.traffic.verdict import Expectation, FlowResult

Quantity = str | float
_DRAIN_MARGIN_NS = 200_000_000


@dataclass(frozen=True)
class FlowSpec:
    name: str
    src: Attachment
    dst: Attachment
    policy: Policy
    profile: Profile
    duration_s: float
    start_s: float = 0.0
    route: str | Hops | None = None
    worst_case_ms: float | None = None

    def __post_init__(self) -> None:
        if self.src == self.dst:
            raise InputError(f"the flow starts and ends at the host {self.src.name!r}")

    def pin(self, number: int) -> Pin | None:
        """`number` is its place among the flows of its testbed."""
        if self.route is None:
            return None
        return Pin(
            source_port(number), self.policy.name, self.src.router, self.dst.router, self.route
        )


def check_pins(specs: Sequence[FlowSpec]) -> None:
    if len(specs) > SOURCE_PORTS and any(spec.route is not None for spec in specs):
        raise InputError(f"too many flows; with pinned ones, the limit is {SOURCE_PORTS:,}")


def optional(quantity: Quantity | None, unit: str) -> float | None:
    """In Python, a bare number is allowed only for seconds."""
    return None if quantity is None else units.parse(quantity, unit, bare=unit == "s")


class Flow:
    """Made by `Testbed.start_flow`. Asking for its result stops it."""

    def __init__(
        self,
        spec: FlowSpec,
        number: int,
        backend: Backend,
        routes: RouteFinder,
        moment: Moment,
        random: np.random.Generator,
    ) -> None:
        from qroute.traffic.layers import flow_frame  # scapy is slow to import

        self.name, self._port = spec.name, source_port(number)
        self._spec, self._backend, self._routes, self._moments = spec, backend, routes, [moment]
        self._frame = flow_frame(spec.src, spec.dst, spec.policy.id, spec.profile.size, number)
        self._schedule_ns = spec.profile.schedule(spec.duration_s, random)
        self._since_s = [spec.start_s]  # for each moment
        self._result: FlowResult | None = None

    def _begin(self, origin_ns: int) -> None:
        spec = self._spec
        self._origin_ns = origin_ns
        self._start_ns = origin_ns + round(spec.start_s * 1e9)
        self._end_ns = self._start_ns + round(spec.duration_s * 1e9)
        self._schedule_ns += self._start_ns
        ends = self._backend.flow_ends(spec.src, spec.dst)
        self._record = self._backend.traffic.add(self._frame, self._schedule_ns, *ends)

    def _observe(self, moment: Moment) -> None:
        now_ns = self._backend.now_ns()
        if now_ns <= self._start_ns:
            self._moments = [moment]
        elif now_ns < self._end_ns and moment != self._moments[-1]:
            self._since_s.append((now_ns - self._origin_ns) / 1e9)
            self._moments.append(moment)

    @property
    def path(self) -> list[str]:
        """The routers that its packets cross now, or crossed last. Empty if it has no route."""
        return list(self._routes.path(self._spec.src.router, self._moments[-1], self._port))

    def stop(self) -> None:
        """Send no more packets."""
        self._end_ns = min(self._end_ns, self._backend.now_ns())
        self._record.stop(self._end_ns + 1)

    def wait(self) -> FlowResult:
        """Let it send for its whole duration, and return its result."""
        self._backend.sleep_until(self._end_ns)
        return self.result()

    def result(self) -> FlowResult:
        """Stop it, wait for the packets in flight, and measure."""
        if self._result is None:
            start_ns = self._start_ns
            [result], stalls = finish([self])
            timekeeping.require(self._backend, stalls, [result], start_ns, self._end_ns)
            self._result = result
        return self._result

    def assert_qos(
        self,
        *,
        compliant: bool | None = True,
        min_delay: Quantity | None = None,
        max_delay: Quantity | None = None,
        max_packet_delay: Quantity | None = None,
        max_jitter: Quantity | None = None,
        max_loss: Quantity | None = None,
        max_outage: Quantity | None = None,
        min_throughput: Quantity | None = None,
        min_score: float | None = None,
        path: Sequence[str] | None = None,
    ) -> FlowResult:
        """Assert that it kept its policy and these bounds, such as `max_outage="250ms"`.

        `compliant=None` leaves the policy out; `path` is its last route.
        """
        __tracebackhide__ = True
        expectation = Expectation(
            compliant=compliant,
            min_delay_ms=optional(min_delay, "ms"),
            max_delay_ms=optional(max_delay, "ms"),
            max_delay_max_ms=optional(max_packet_delay, "ms"),
            max_jitter_ms=optional(max_jitter, "ms"),
            max_loss_pct=optional(max_loss, "%"),
            max_outage_ms=optional(max_outage, "ms"),
            min_throughput_mbps=optional(min_throughput, "Mbps"),
            min_score=min_score,
            path=None if path is None else tuple(path),
        )
        result = self.result()
        if expectation.excused_by_lag(result):
            raise timekeeping.error(timekeeping.excuse(result))
        if faults := expectation.faults(result):
            raise AssertionError(result.describe(faults))
        return result

    @functools.cached_property
    def _walks(self) -> list[list[int] | None]:
        return [
            self._routes.arcs(self._spec.src.router, moment, self._port) for moment in self._moments
        ]

    def _drained_ns(self) -> int:
        """When even a slow packet, sent last, will have arrived."""
        record, per_arc_ms = self._record, self._backend.values[:, :2].sum(axis=1)
        arrived = record.received_ns != NEVER
        seen_ns = (record.received_ns[arrived] - record.sent_ns[arrived]).max(initial=0)
        planned_ns = max(per_arc_ms[arcs or []].sum() for arcs in self._walks) * 1e6
        return self._end_ns + int(2 * max(seen_ns, planned_ns)) + _DRAIN_MARGIN_NS

    def _all_arrived(self) -> bool:
        due = int(np.searchsorted(self._schedule_ns, self._end_ns, side="right"))
        return self._record.count("received") >= due

    def _measure(self, stalls: Stalls) -> FlowResult:
        spec, network = self._spec, self._backend.layout.network
        paths: list[tuple[str, ...]] = []
        course: dict[str, Any] = {"start_s": spec.start_s, "since_s": [], "repaired": []}
        for arcs, moment, since_s in zip(self._walks, self._moments, self._since_s, strict=False):
            path = () if arcs is None else tuple(network.path_names(spec.src.router, arcs))
            if path not in paths[-1:]:
                paths.append(path)
                course["since_s"].append(since_s)
                course["repaired"].append(bool(moment.down - moment.avoided))
        inputs = self._record, spec.profile, (self._end_ns - self._start_ns) / 1e9, stalls
        lagging = stalls.crowded or stalls.within(self._start_ns, self._end_ns)
        return FlowResult(
            **vars(measure(*inputs)),
            _at_best=measure_at_best(*inputs) if lagging else None,
            _crowded=bool(stalls.crowded and stalls.crowded.within(self._start_ns, self._end_ns)),
            name=spec.name,
            src=spec.src.name,
            dst=spec.dst.name,
            policy=spec.policy,
            paths=tuple(paths),
            _timeline=course | timeline(self._record, self._start_ns, self._end_ns, stalls),
            worst_case_ms=spec.worst_case_ms,
        )


def finish(flows: Sequence[Flow]) -> tuple[list[FlowResult], Stalls]:
    """Stop flows together, let them drain, and measure them."""
    if not flows:
        return [], Stalls()
    backend = flows[0]._backend
    for flow in flows:
        flow.stop()
    for flow in flows:
        while not flow._all_arrived() and backend.now_ns() < flow._drained_ns():
            backend.sleep_until(backend.now_ns() + 50_000_000)
    stalls = backend.stalls()
    return [flow._measure(stalls) for flow in flows], stalls
