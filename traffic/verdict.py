"""A flow's result, and expectations about it."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qroute.controlplane.policy import Policy
from qroute.traffic.metrics import Measurement, conformance, loss_exceeds

_ROUNDING = 1e-9


@dataclass(frozen=True)
class FlowResult(Measurement):
    """What a flow measured, with its verdict."""

    name: str
    src: str
    dst: str
    policy: Policy
    paths: tuple[tuple[str, ...], ...]  # the routes that it had, in turn; () for none
    worst_case_ms: float | None = None  # what its reservation guarantees
    _timeline: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False, compare=False)
    _at_best: Measurement | None = dataclasses.field(default=None, repr=False, compare=False)
    _crowded: bool = dataclasses.field(default=False, repr=False, compare=False)

    @property
    def violations(self) -> list[str]:
        """Each bound of the policy that the flow broke."""
        if self.delay_ms is None or self.jitter_ms is None:
            return [f"none of its {self.sent} packets arrived"]
        policy, found = self.policy, []
        for what, value, bound in (
            ("delay", self.delay_ms, policy.delay_ms),
            ("jitter", self.jitter_ms, policy.jitter_ms),
        ):
            if value > bound + _ROUNDING:
                found.append(f"{what} was {value:.3f} ms, and {policy.name} allows {bound:g} ms")
        if loss_exceeds(self.sent - self.received, self.sent, policy.loss_pct):
            found.append(
                f"loss was {self.loss_pct:.3f}%, and {policy.name} allows {policy.loss_pct:g}%"
            )
        return found

    @property
    def compliant(self) -> bool:
        return not self.violations

    @property
    def score(self) -> float:
        """Conformance to the policy, from 0 to 1."""
        return conformance(self, self.policy)

    def describe(self, faults: list[str]) -> str:
        routes = "; then ".join(" → ".join(path) or "no route" for path in self.paths)
        lines = [f"flow {self.name!r} ({self.src} to {self.dst}, {self.policy.name}):"]
        return "\n  ".join([*lines, *faults, f"path: {routes}"])

    def as_json(self) -> dict[str, Any]:
        measured = {f.name: getattr(self, f.name) for f in dataclasses.fields(Measurement)}
        return {
            "name": self.name,
            "from": self.src,
            "to": self.dst,
            "policy": self.policy.name,
            **measured,
            "worst_case_ms": self.worst_case_ms,
            "compliant": self.compliant,
            "score": self.score,
            "violations": self.violations,
            "paths": [list(path) for path in self.paths],
        }


@dataclass(frozen=True)
class Expectation:
    """What is None is not checked."""

    compliant: bool | None = None
    min_delay_ms: float | None = None
    max_delay_ms: float | None = None
    max_delay_max_ms: float | None = None  # of any one packet
    max_jitter_ms: float | None = None
    max_loss_pct: float | None = None
    max_outage_ms: float | None = None
    min_throughput_mbps: float | None = None
    min_score: float | None = None
    path: tuple[str, ...] | None = None  # the last one

    def faults(self, result: FlowResult) -> list[str]:
        found = list(self._out_of_bounds(result))
        if self.compliant:
            found = result.violations + found
        elif self.compliant is not None and result.compliant:
            found.append(f"it kept {result.policy.name}, and was expected not to")
        if self.path is not None and result.paths[-1] != self.path:
            found.append(f"its path was expected to be {' → '.join(self.path)}")
        return found

    def excused_by_lag(self, result: FlowResult) -> bool:
        """Whether it has faults, and stalls or a shortage of cores could explain them all."""
        at_best = dataclasses.replace(result, **vars(result._at_best or result))
        # A controller that is short of a core may not have moved the flow yet.
        lenient = dataclasses.replace(self, path=None) if result._crowded else self
        return bool(self.faults(result)) and not lenient.faults(at_best)

    def _out_of_bounds(self, result: FlowResult) -> Iterator[str]:
        for field in dataclasses.fields(self):
            side, _, name = field.name.partition("_")
            bound = getattr(self, field.name)
            if bound is None or side not in ("min", "max"):
                continue
            value, (what, _, suffix) = getattr(result, name), name.partition("_")
            if name == "delay_max_ms":
                what, suffix = "the longest delay", "ms"
            unit = {"ms": " ms", "pct": "%", "mbps": " Mbit/s", "": ""}[suffix]
            wanted = f"expected at {'least' if side == 'min' else 'most'} {bound:g}{unit}"
            if value is None:
                yield f"{what} is unknown, since no packet arrived; {wanted}"
            elif (value - bound if side == "max" else bound - value) > _ROUNDING:
                yield f"{what} was {value:.3f}{unit}; {wanted}"
