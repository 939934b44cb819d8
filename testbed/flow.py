"""A flow that a testbed is sending."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from qroute.model import arguments
from qroute.model.addresses import FLOW_PORT
from qroute.support.errors import MachineError, QrouteError
from qroute.support.progress import log
from qroute.testbed import timekeeping
from qroute.testbed.backends.base import Backend
from qroute.testbed.links import trails
from qroute.testbed.results import Outcome, mean_size, sent_packets
from qroute.testbed.routes import Routes
from qroute.testbed.scheme import Control
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.flows import NEVER, Record
from qroute.traffic.generators import MAX_PACKETS, Profile
from qroute.traffic.keys import Bounds, read_keys, spell_out_keys
from qroute.traffic.lag import SlowWork
from qroute.traffic.verdict import Expectation, FlowResult

_MINUTE_NS = 60 * 10**9  # a flow without a duration is scheduled for this long at first
_AHEAD_NS = 10**9  # and further, this long before that runs out
_LOOK_NS = 10_000_000
_DRAIN_MARGIN_NS = 30 * 10**9  # for queues


class Flow:
    """Made by `Testbed.start_flow`. Asking for its result stops it."""

    def __init__(
        self,
        spec: FlowSpec,
        number: int,
        backend: Backend,
        routes: Routes,
        control: Control,
    ) -> None:
        self.name, self._number, self._control = spec.name, number, control
        self._spec, self._backend, self._routes = spec, backend, routes
        self._random = np.random.default_rng([backend.layout.seed, number])
        self._is_accounted_for = backend.dataplane.accounts_for_packets
        self._records: list[Record] = []
        self._result: FlowResult | None = None

    def _frame(self, size: int) -> bytes:
        spec, ports = self._spec, (self._spec.source_port(self._number), FLOW_PORT)
        return self._routes.udp_frame(spec.src, spec.dst, spec.policy.id, size, ports)

    def _begin(self, origin_ns: int) -> None:
        spec = self._spec
        self._origin_ns, self._lag_meter = origin_ns, self._backend.lag_meter()
        self._start_ns = self._scheduled_ns = origin_ns + round(spec.start_s * 1e9)
        if math.isfinite(spec.duration_s):
            self._end_ns = self._start_ns + round(spec.duration_s * 1e9)
            self._schedule(spec.profile, spec.duration_s)
            self._control.note_end(self._spec, self._number, self._end_ns)
        else:
            most_s = 0.99 * MAX_PACKETS * spec.profile.gap_s
            self._end_ns = self._start_ns + min(round(most_s * 1e9), 2**61)
            self._go_on()

    def _schedule(self, profile: Profile, duration_s: float) -> None:
        src, dst = self._spec.src, self._spec.dst
        traffic, may_be_mangled = self._backend.traffic, not self._is_accounted_for
        for size, times_ns in profile.schedules(duration_s, self._random):
            times_ns += self._scheduled_ns
            self._records.append(traffic.add(self._frame(size), times_ns, src, dst, may_be_mangled))
        self._scheduled_ns += round(duration_s * 1e9)

    def _go_on(self) -> None:
        """Schedule as long again as it has run. The event loop calls this in time."""
        profile, left_ns = self._spec.profile, self._end_ns - self._scheduled_ns
        if left_ns <= 0:
            if left_ns == 0:
                log.warning("flow %r stops now, at the limit of packets for one flow", self.name)
            return
        if self._records:
            profile = dataclasses.replace(profile, burst=0)  # its bucket is empty by now
        length_ns = max(self._scheduled_ns - self._start_ns, _MINUTE_NS)
        try:
            self._schedule(profile, min(length_ns, left_ns) / 1e9)
        except QrouteError as error:
            if not self._records:
                raise
            self._backend.fail(error)  # the event loop has nobody to raise it to
        self._records[-1].stop(self._end_ns + 1)
        self._backend.call_at(self._scheduled_ns - _AHEAD_NS, self._go_on)

    @property
    def path(self) -> list[str]:
        """The routers that its packets cross now, or crossed last. Empty if it has no route."""
        if self._backend.now_ns() < self._end_ns:
            self._backend.require_open()
            spec = self._spec
            return self._routes.walk(self._frame(spec.profile.size), spec.src, spec.dst)
        packets = sent_packets(self._records, self._start_ns, self._end_ns)
        return list(Outcome(packets, self._routes.fate).paths()[-1][0])

    def stop(self) -> None:
        """Send no more packets."""
        if self._backend.is_closed:
            return
        self._end_ns = min(self._end_ns, self._backend.now_ns())
        self._control.note_end(self._spec, self._number, self._end_ns)
        for record in self._records:
            record.stop(self._end_ns + 1)

    def wait(self) -> FlowResult:
        """Let it send for its whole duration, or for 60 s if it has none, and return its result."""
        if self._backend.is_closed:
            return self.result()
        end_ns = self._end_ns
        if math.isinf(self._spec.duration_s):
            end_ns = min(end_ns, self._start_ns + _MINUTE_NS)
        with self._backend.paused():
            self._sleep_until(end_ns)
            return self.result()

    def _sleep_until(self, end_ns: int) -> None:
        self._backend.sleep_until(end_ns)

    def result(self) -> FlowResult:
        """Stop it, wait for the packets in flight, and measure.

        Raises `MachineError` if the machine, and not the network, lost some of them.
        """
        result = self._finish()
        if reason := timekeeping.overruns([result]):
            raise timekeeping.error(reason)
        return result

    def _finish(self) -> FlowResult:
        if self._result is None:
            if self._backend.is_closed and (self._backend.fault or not self._is_drained()):
                self._backend.require_open()
            [self._result] = finish([self])
            if overloaded := self._lag_meter().overloaded:
                log.warning("%s", timekeeping.overload(overloaded))
        return self._result

    @spell_out_keys
    def assert_qos(
        self,
        *,
        compliant: bool | None = True,
        path: Sequence[str] | None = None,
        **bounds: Unpack[Bounds],
    ) -> FlowResult:
        """Assert that it kept its policy and these bounds, such as `max_outage="250ms"`.

        `compliant=None` leaves the policy out; `path` is its last route.
        """
        __tracebackhide__ = True
        if path is not None:
            network = self._backend.layout.network
            routers = arguments.listed("path", path, "a list of routers")
            path = [r if isinstance(r, str) else network.routers[network.index(r)] for r in routers]
        if compliant is not None:
            compliant = arguments.flag("compliant", compliant)
        expectation = Expectation.of(compliant, path, **read_keys(Bounds, bounds))
        expectation.require_figures(self._spec)
        result = self._finish()
        if expectation.in_doubt(result):
            raise timekeeping.error(timekeeping.overruns([result]) or timekeeping.doubt(result))
        if faults := expectation.faults(result):
            raise AssertionError(result.describe(faults))
        return self.result()

    def _is_drained(self) -> bool:
        """Whether each packet has been sent, and has arrived or been lost."""
        for record in self._records:
            due = int(np.searchsorted(record.sent_ns, self._end_ns, side="right"))
            if record.count("received") >= due:
                continue
            missing = record.trail[:due][record.received_ns[:due] == NEVER]
            if not trails.is_lost(self._backend.trails, missing).all():
                return False
            if not self._is_accounted_for and record.number in self._backend.flows_in_flight():
                return False  # one copy of a packet is lost, but another may yet arrive
        return True

    def _measure(self, slow_work: SlowWork) -> FlowResult:
        spec = self._spec
        packets = sent_packets(self._records, self._start_ns, self._end_ns)
        packets = dataclasses.replace(packets, loss_burst=self._routes.loss_burst(packets))
        outcome = Outcome(packets, self._routes.fate)
        size = mean_size(self._records) or spec.profile.size
        figures = outcome.figures(spec.profile, spec.policy, slow_work, size)
        paths, drops = outcome.paths(), outcome.drops()
        refused = not packets.arrived.any() and {drop.cause for drop in drops} == {"no_route"}
        lifetime = spec, self._number, self._start_ns, self._end_ns
        since_s, repaired = [spec.start_s], [False]
        for _, first in paths[1:]:
            sent_ns, received_ns = int(packets.sent_ns[first]), int(packets.received_ns[first])
            since_s.append((sent_ns - self._origin_ns) / 1e9)
            repaired.append(self._routes.was_unplanned_for(sent_ns, max(sent_ns, received_ns)))
        figures["_timeline"] |= {"start_s": spec.start_s, "since_s": since_s, "repaired": repaired}
        if drops:  # where `qroute trace` starts
            first = int(np.argmin(packets.arrived))
            sent_s = (int(packets.sent_ns[first]) - self._origin_ns) / 1e9
            figures["_timeline"]["first_lost"] = {"number": first + 1, "sent_s": sent_s}
        return FlowResult(
            **figures,
            name=spec.name,
            src=spec.src.name,
            dst=spec.dst.name,
            policy=spec.policy,
            paths=tuple(path for path, _ in paths),
            drops=drops,
            admitted=not (refused or self._control.was_turned_away(*lifetime)),
            protected=self._control.was_protected(*lifetime),
            worst_case_ms=spec.worst_case_ms,
            sent_bytes=round(size * len(packets.sent_ns)),
        )


def finish(flows: Sequence[Flow]) -> list[FlowResult]:
    """Stop flows together, let them drain, and measure them."""
    if not flows:
        return []
    backend = flows[0]._backend
    with backend.paused():
        for flow in flows:
            flow.stop()
        every_link_ns = round(backend.values[:, :2].sum() * 1e6)
        give_up_ns = backend.now_ns() + 2 * every_link_ns + _DRAIN_MARGIN_NS
        for flow in flows:
            while not flow._is_drained() and backend.now_ns() < give_up_ns:
                backend.sleep_until(backend.now_ns() + _LOOK_NS)
        backend.catch_up()
    if backend.trails.used[0] == trails.CAPACITY:
        raise MachineError(f"packets went too many ways; the limit is {trails.CAPACITY:,} steps")
    slow_work = backend.slow_work()
    return [flow._measure(slow_work) for flow in flows]
