"""A flow's result, and expectations about it."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qroute.model.policy import Policy
from qroute.model.units import header_units, unit_of
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.keys import FIGURES
from qroute.traffic.loss import loss_exceeds, loss_is_within, packets_needed
from qroute.traffic.metrics import ROUNDING, Measurement
from qroute.traffic.sources.tcp import Transfer
from qroute.traffic.voice import is_voice

OVERRUN = "overrun"  # the cause of a loss that is the machine's, and not the network's
_BY_CHANCE = ("link_loss", "queue_full", "in_flight", OVERRUN)
_MOST_TCP_LAG_PCT = 10  # of the wall time, for which the run clock may stand during a TCP flow


class Drop(NamedTuple):
    """Packets of one flow that were lost for one cause, in one place."""

    cause: str
    place: str  # a router, or `a>b` for a link
    packets: int

    @property
    def had_no_way(self) -> bool:
        """Whether they met a dead link or had no route, unlike those lost along a route."""
        return self.cause not in _BY_CHANCE


@dataclass(frozen=True)
class FlowResult(Measurement):
    """What a flow measured, with its verdict."""

    name: str
    src: str
    dst: str
    policy: Policy
    paths: tuple[tuple[str, ...], ...]  # that its packets took, in turn; () while they had no way
    worst_case_ms: float | None = None  # what its reservation guarantees
    drops: tuple[Drop, ...] = ()  # in the order in which they began
    admitted: bool = True  # it had a route and room on it, for all of its time
    protected: bool | None = None  # after any one failure, it had a detour with room
    _timeline: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False, compare=False)
    _at_best: Measurement | None = dataclasses.field(default=None, repr=False, compare=False)
    _rerouting: bool = dataclasses.field(default=False, repr=False, compare=False)  # at its end
    _: dataclasses.KW_ONLY
    sent_bytes: int | None = None  # in IP packets; None for TCP
    mos: float | None = None  # of a voice flow, by the E-model
    _mos_at_best: float | None = dataclasses.field(default=None, repr=False, compare=False)
    protocol: str = "udp"  # only TCP has the figures below
    goodput_mbps: float | None = None  # of payload that arrived in order
    retransmissions: int | None = None  # segments
    completion_s: float | None = None  # from its start until the last of its bytes arrived
    received_bytes: int | None = None
    congestion_control: str | None = None

    @property
    def violations(self) -> list[str]:
        """Each bound of the policy that the flow broke."""
        if self.delay_ms is None or self.path_jitter_ms is None:
            return [f"none of its {self.sent} packets arrived"]
        policy, found = self.policy, []
        for what, value, bound in (
            ("delay", self.delay_ms, policy.delay_ms),
            ("jitter", self.path_jitter_ms, policy.jitter_ms),
        ):
            if value > bound + ROUNDING:
                found.append(f"{what} was {value:.3f} ms, and {policy.name} allows {bound:g} ms")
        if loss_exceeds(self.sent - self.received, self.sent, policy.loss_pct, self.loss_burst):
            found.append(
                f"loss was {self.loss_pct:.3f}%, and {policy.name} allows {policy.loss_pct:g}%"
            )
        return found

    @property
    def compliant(self) -> bool:
        """Whether packets arrived, and broke no bound. Best effort has none to break."""
        return not self.violations

    @property
    def conclusive(self) -> bool:
        """Whether there were enough packets to tell if the bound on loss holds."""
        counts = self.sent - self.received, self.sent, self.policy.loss_pct, self.loss_burst
        return loss_is_within(*counts) or loss_exceeds(*counts)

    @property
    def score(self) -> float:
        """Conformance of the measured delay, jitter and loss to the policy, from 0 to 1."""
        if self.delay_ms is None or self.path_jitter_ms is None:
            return 0.0
        return self.policy.score(header_units(self.delay_ms, self.path_jitter_ms, self.loss_pct))

    @property
    def losses(self) -> str:
        """`drops` in words; empty if there are none."""
        return ", ".join(f"{d.packets:,} by {d.cause} at {d.place}" for d in self.drops)

    @property
    def doubt(self) -> str:
        """Why it is not `conclusive`, in words; empty if it is."""
        if self.conclusive:
            return ""
        lost, bound_pct = self.sent - self.received, self.policy.loss_pct
        takes = f"{packets_needed(0, bound_pct, self.loss_burst):,} with none lost"
        if lost:
            takes += f", or {packets_needed(lost, bound_pct, self.loss_burst):,} with {lost:,} lost"
        return (
            f"{self.sent:,} packets are too few to tell whether loss is within {bound_pct:g}%; "
            f"it takes {takes}"
        )

    def describe(self, faults: list[str]) -> str:
        """The flow and these faults, with its lost packets and its paths."""
        routes = "; then ".join(" → ".join(path) or "no route" for path in self.paths)
        lines = [f"flow {self.name!r} ({self.src} to {self.dst}, {self.policy.name}):", *faults]
        if not self.admitted:
            lines.append("it was not admitted")
        if self.drops:
            lines.append(f"lost: {self.losses}")
        return "\n  ".join([*lines, f"path: {routes}"])

    def as_json(self) -> dict[str, Any]:
        """Every figure, as plain values."""
        measured = {f.name: getattr(self, f.name) for f in dataclasses.fields(Measurement)}
        return {
            "name": self.name,
            "from": self.src,
            "to": self.dst,
            "policy": self.policy.name,
            **measured,
            "worst_case_ms": self.worst_case_ms,
            "admitted": self.admitted,
            "protected": self.protected,
            "compliant": self.compliant,
            "conclusive": self.conclusive,
            "score": self.score,
            "violations": self.violations,
            "paths": [list(path) for path in self.paths],
            "drops": [drop._asdict() for drop in self.drops],
            "mos": self.mos,
            "protocol": self.protocol,
            "goodput_mbps": self.goodput_mbps,
            "retransmissions": self.retransmissions,
            "completion_s": self.completion_s,
            "received_bytes": self.received_bytes,
            "congestion_control": self.congestion_control,
            "sent_bytes": self.sent_bytes,
        }


@dataclass(frozen=True, kw_only=True)
class TcpResult(FlowResult):
    """The result of a TCP flow. Its segments are not followed, so their figures are None."""

    _total_bytes: int | None = dataclasses.field(repr=False)  # that it was to send
    _error: str | None = dataclasses.field(repr=False)  # with which the kernel gave up
    _lag_pct: float = dataclasses.field(repr=False, compare=False)

    @property
    def violations(self) -> list[str]:
        """Why it did not get through. No bound of its policy is judged."""
        found = [f"the connection failed: {self._error}"] if self._error else []
        if self._total_bytes and self.completion_s is None:
            found.append(f"only {self.received_bytes:,} of its {self._total_bytes:,} bytes arrived")
        elif not self.received_bytes:
            found.append("none of its bytes arrived")
        return found

    @property
    def conclusive(self) -> bool:
        """Always, since its loss is not judged."""
        return True

    def describe(self, faults: list[str]) -> str:
        """The flow and these faults."""
        return "\n  ".join([f"flow {self.name!r} ({self.src} to {self.dst}, TCP):", *faults])

    def as_json(self) -> dict[str, Any]:
        """The same keys as for any flow."""
        return super().as_json() | {"score": None, "conclusive": None}


_UNITS = {"ms": " ms", "s": " s", "%": "%", "Mbps": " Mbit/s", "": ""}  # as a fault writes them
_TCP_BOUNDS = [key for key, figure in FIGURES.items() if figure.of_tcp]


@dataclass(frozen=True)
class Expectation:
    """What is None is not checked."""

    compliant: bool | None = None
    path: tuple[str, ...] | None = None  # the last one
    bounds: Mapping[str, float] = dataclasses.field(default_factory=dict)  # by the keys of `Bounds`

    @classmethod
    def of(
        cls, compliant: bool | None = None, path: Sequence[str] | None = None, **bounds: Any
    ) -> "Expectation":
        """From the values of its keys, in our units. None is a key that was left out."""
        given = {key: bound for key, bound in bounds.items() if bound is not None}
        return cls(compliant, None if path is None else tuple(path), given)

    def as_json(self) -> dict[str, Any]:
        """What it checks. A bound goes by its figure, such as `max_delay_ms`."""
        bounds = {f"{key[:3]}_{FIGURES[key].attribute}": v for key, v in self.bounds.items()}
        checks = {"compliant": self.compliant, **bounds, "path": self.path}
        return {name: value for name, value in checks.items() if value is not None}

    def require_figures(self, flow: FlowSpec) -> None:
        """Raise `InputError` if it bounds a figure that this flow will not have."""
        if isinstance(flow.profile, Transfer):
            if self.path is not None or self.bounds.keys() - _TCP_BOUNDS:
                raise InputError(
                    f"flow {flow.name!r} is TCP, whose packets are not followed; it takes only "
                    f"compliant, {', '.join(_TCP_BOUNDS[:-1])} and {_TCP_BOUNDS[-1]}"
                )
            if "max_completion" in self.bounds and flow.profile.total_bytes is None:
                raise InputError(f"flow {flow.name!r} has no `bytes`, so it never completes")
        elif self.bounds.keys() & _TCP_BOUNDS:
            raise InputError(
                "only TCP has goodput, retransmissions and a completion time, and flow "
                f"{flow.name!r} is UDP"
            )
        if "min_mos" in self.bounds and not is_voice(flow.policy):
            raise InputError(
                f"only a flow with the policy voip has a MOS, and {flow.name!r} has "
                f"{flow.policy.name}"
            )

    def checks(self, policy: Policy) -> bool:
        """Whether it asks anything of a flow with this policy. Best effort has none to keep."""
        return bool(policy.id) or self != Expectation(compliant=True)

    def faults(self, result: FlowResult) -> list[str]:
        """Each way in which the measured figures miss it."""
        found = list(self._out_of_bounds(result))
        if self.compliant:
            found = result.violations + found
        elif self.compliant is not None and result.compliant:
            found.append(f"it kept {result.policy.name}, and was expected not to")
        if self.path is not None and result.paths[-1] != self.path:
            found.append(f"its path was expected to be {' → '.join(self.path)}")
        return found

    def in_doubt(self, result: FlowResult) -> bool:
        """Whether a quicker machine might have given the other verdict."""
        if isinstance(result, TcpResult):
            is_timed = bool(self.bounds or result.violations)
            return is_timed and result._lag_pct > _MOST_TCP_LAG_PCT
        if not result.received and {drop.cause for drop in result.drops} == {OVERRUN}:
            return True
        at_best = dataclasses.replace(result, **vars(result._at_best or result))
        at_best = dataclasses.replace(at_best, mos=result._mos_at_best or result.mos)
        lenient = dataclasses.replace(self, path=None) if result._rerouting else self
        return bool(self.faults(result)) != bool(lenient.faults(at_best))

    def _out_of_bounds(self, result: FlowResult) -> Iterator[str]:
        for key, bound in self.bounds.items():
            (attribute, what, _), is_least = FIGURES[key], key.startswith("min_")
            value, unit = getattr(result, attribute), _UNITS[unit_of(attribute)]
            wanted = f"expected at {'least' if is_least else 'most'} {bound:g}{unit}"
            if value is None:
                why = "it did not complete" if result.protocol == "tcp" else "no packet arrived"
                yield f"{what} is unknown, since {why}; {wanted}"
            elif (bound - value if is_least else value - bound) > ROUNDING:
                shown = value if isinstance(value, int) else f"{value:.3f}"
                yield f"{what} was {shown}{unit}; {wanted}"
