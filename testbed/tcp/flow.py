"""A TCP flow that a testbed is sending."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qroute.support.errors import InputError, QrouteError, at
from qroute.testbed.backends.choice import backend_class
from qroute.testbed.flow import Flow
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.lag import SlowWork
from qroute.traffic.metrics import Measurement
from qroute.traffic.sources.tcp import Progress, Transfer
from qroute.traffic.verdict import FlowResult, TcpResult

_LOOK_NS = 20_000_000
_LEAST_STEP_NS, _MOST_STEPS = 50_000_000, 150


def check_tcp(specs: Sequence[FlowSpec], backend: str, slow: float) -> None:
    """Refuse TCP flows where the kernel's TCP cannot carry them."""
    names = [spec.name for spec in specs if spec.is_tcp]
    if not names:
        return
    if not backend_class(backend).is_real:
        raise InputError(
            f"flow {names[0]!r} has the protocol tcp, which needs the kernels of real hosts, and "
            f"{backend} has none; use the embedded or bmv2 backend"
        )
    if slow != 1:
        raise InputError(
            f"flow {names[0]!r} has the protocol tcp, whose timers run on the wall clock and "
            f"cannot be slowed; slow is {slow:g}, and must be 1"
        )


class TcpFlow(Flow):
    """A `Connection` in the emulator does the work."""

    def _begin(self, origin_ns: int) -> None:
        spec, self._lag_meter = self._spec, self._backend.lag_meter()
        self._start_ns = origin_ns + round(spec.start_s * 1e9)
        self._end_ns = self._start_ns + round(min(spec.duration_s * 1e9, 2**61))
        self._progress: Progress | None = None
        span_ns = self._start_ns, self._end_ns
        with at(f"flow {self.name!r}"):
            self._backend.tcp().open(self._number, spec, spec.source_port(self._number), span_ns)
        if math.isfinite(spec.duration_s):
            self._control.note_end(spec, self._number, self._end_ns)

    @property
    def path(self) -> list[str]:
        """Raises `InputError`, since the links do not follow the kernel's segments."""
        raise InputError("the path of a TCP flow is not observed; `Testbed.path` has its policy's")

    def stop(self) -> None:
        """Reset the connection."""
        super().stop()
        if not (self._progress or self._backend.is_closed):
            self._progress = self._backend.tcp().stop(self._number)

    def _sleep_until(self, end_ns: int) -> None:
        backend = self._backend
        while backend.now_ns() < end_ns and not backend.tcp().has_ended(self._number):
            backend.sleep_until(min(backend.now_ns() + _LOOK_NS, end_ns))

    def _is_drained(self) -> bool:
        return self._progress is not None

    def _measure(self, slow_work: SlowWork) -> FlowResult:
        try:
            self.stop()
        except QrouteError:  # the run broke off, and took the connection's record with it
            self._progress = Progress(error="the run broke off")
        spec, progress = self._spec, self._progress or Progress()
        assert isinstance(spec.profile, Transfer)
        received_bytes = sum(progress.arrived_bytes)
        is_complete = received_bytes == spec.profile.total_bytes
        end_ns = progress.times_ns[-1] if is_complete else self._end_ns
        length_ns = max(end_ns - self._start_ns, 1)
        unobserved: dict[str, Any] = {f.name: None for f in dataclasses.fields(Measurement)}
        return TcpResult(
            **unobserved,
            name=spec.name,
            src=spec.src.name,
            dst=spec.dst.name,
            policy=spec.policy,
            paths=(),
            admitted=not self._control.was_turned_away(spec, self._number, self._start_ns, end_ns),
            protected=self._control.was_protected(spec, self._number, self._start_ns, end_ns),
            protocol="tcp",
            goodput_mbps=received_bytes * 8e3 / length_ns,
            retransmissions=progress.retransmissions,
            completion_s=length_ns / 1e9 if is_complete else None,
            received_bytes=received_bytes,
            congestion_control=progress.congestion_control,
            _total_bytes=spec.profile.total_bytes,
            _error=progress.error,
            _lag_pct=100 * progress.stood_ns / (progress.stood_ns + length_ns),
            _timeline=self._timeline(progress, length_ns),
        )

    def _timeline(self, progress: Progress, length_ns: int) -> dict[str, Any]:
        """Goodput by time of arrival, in equal steps."""
        steps = min(max(length_ns // _LEAST_STEP_NS, 1), _MOST_STEPS)
        step_ns = length_ns / steps
        since_start_ns = np.array(progress.times_ns, np.int64) - self._start_ns
        index = np.clip(since_start_ns // step_ns, 0, steps - 1).astype(np.int64)
        arrived_bytes = np.bincount(index, np.array(progress.arrived_bytes, float), steps)
        return {
            "step_s": step_ns / 1e9,
            **{name: [None] * steps for name in ("delay_ms", "delay_max_ms", "loss_pct")},
            "goodput_mbps": (arrived_bytes * 8e3 / step_ns).round(3).tolist(),
            "start_s": self._spec.start_s,
            "since_s": [],
            "repaired": [],
        }
