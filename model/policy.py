"""QoS policies: bounds on a path, and how far a path may miss them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.model import arguments
from qroute.model.units import METRIC_MAX, header_units
from qroute.support.errors import InputError, at, unknown

UNBOUNDED = 2**50
METRICS = ("delay_ms", "jitter_ms", "loss_pct")
DEFAULT_TOLERANCE = 0.5
DEFAULT_PRIORITY = 3


@dataclass(frozen=True)
class Policy:
    """Bounds on delay, jitter and loss, and the bandwidth that one flow needs.

    A packet gets the policy if it carries `dscp`, or if a TCP or UDP port is in `ports`. Of two
    flows, the one of higher `priority`, from 0 to 7, is placed first, and under priority queueing
    is served first.

    Each metric has a satisfaction curve (the paper's section V): 1 up to the bound, then falling
    in a straight line to 0 at the value in `zero_at`. Without one that is 1.5 times the bound, or
    half the bandwidth. A path scores its lowest curve. Where no path meets the policy, the one
    with the best score is installed if that reaches `threshold`.
    """

    name: str
    delay_ms: float = math.inf
    jitter_ms: float = math.inf
    loss_pct: float = 100.0
    bandwidth_mbps: float = 0.0
    dscp: int | None = None
    ports: tuple[int, ...] = ()
    threshold: float = 1.0
    zero_at: Mapping[str, float] = field(default_factory=dict, hash=False)
    priority: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise arguments.wrong("a policy's name", self.name, "text, such as 'robot'")
        with at(f"policy {self.name!r}"):
            self._read_fields()
        for name in (*METRICS, "bandwidth_mbps"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} of policy {self.name!r} must be zero or more")
        if math.isinf(self.bandwidth_mbps):
            raise InputError(f"bandwidth_mbps of policy {self.name!r} must be finite")
        if self.loss_pct > 100:
            raise InputError(f"loss_pct of policy {self.name!r} is above 100")
        if not 0 <= self.threshold <= 1:
            raise InputError(f"the threshold of policy {self.name!r} must be from 0 to 1")
        if self.dscp is not None and not 0 <= self.dscp < 64:
            raise InputError(f"the DSCP of policy {self.name!r} must be from 1 to 63")
        if self.priority is not None and self.priority not in range(8):
            raise InputError(f"the priority of policy {self.name!r} must be from 0 to 7")
        if not all(0 < port < 65536 for port in self.ports):
            raise InputError(f"the ports of policy {self.name!r} must be from 1 to 65535")
        for name, value in self.zero_at.items():
            if name not in (*METRICS, "bandwidth_mbps"):
                raise unknown("metric", name, (*METRICS, "bandwidth_mbps"))
            beyond = value - getattr(self, name)
            if not (beyond < 0 if name == "bandwidth_mbps" else beyond > 0):
                raise InputError(f"zero_at of policy {self.name!r}: {name} must lie past the bound")

    def _read_fields(self) -> None:
        """Turn text with a unit into numbers, and one port or a list of them into a tuple."""
        read: dict[str, object] = {}
        for name in (*METRICS, "bandwidth_mbps", "threshold"):
            read[name] = arguments.quantity(name, getattr(self, name))
        for name in ("dscp", "priority"):
            if getattr(self, name) is not None:
                read[name] = arguments.whole(name, getattr(self, name))
        ports = self.ports if isinstance(self.ports, Iterable) else [self.ports]
        listed = arguments.listed("ports", ports, "a list of port numbers")
        read["ports"] = tuple(arguments.whole("a port", port) for port in listed)
        if not isinstance(self.zero_at, Mapping):
            raise arguments.wrong("zero_at", self.zero_at, "a dict, such as {'delay_ms': 200}")
        read["zero_at"] = {
            str(name): arguments.quantity(str(name), value) for name, value in self.zero_at.items()
        }
        for name, value in read.items():
            object.__setattr__(self, name, value)

    @property
    def id(self) -> int:
        """The policy's number in the header, which is its DSCP."""
        assert self.dscp is not None, "policy_table gives every policy a DSCP"
        return self.dscp

    @property
    def rank(self) -> int:
        """Its `priority`, or the default for a policy that gives none."""
        return DEFAULT_PRIORITY if self.priority is None else int(self.priority)

    def bounds(self, headroom: float = 0.0) -> NDArray:
        """The bounds in the header's units, less a share `headroom` of each."""
        given = [getattr(self, name) for name in METRICS]
        tighter = header_units(*(value * (1 - headroom) for value in given))
        return np.where(header_units(*given) == METRIC_MAX, UNBOUNDED, tighter)

    def tightened(self, headroom: float) -> "Policy":
        """The same policy, less a share `headroom` of each bound."""
        return dataclasses.replace(
            self,
            delay_ms=self.delay_ms * (1 - headroom),
            jitter_ms=self.jitter_ms * (1 - headroom),
            loss_pct=self.loss_pct * (1 - headroom) if self.loss_pct < 100 else 100,
        )

    def widths(self) -> NDArray:
        """How far past each bound, in the header's units, its curve reaches 0."""
        bounds = self.bounds()
        zero = header_units(*(self.zero_at.get(name, 0.0) for name in METRICS))
        given = [name in self.zero_at for name in METRICS]
        return np.maximum(np.where(given, zero - bounds, bounds * DEFAULT_TOLERANCE), 1.0)

    def shortage(self, share: ArrayLike) -> NDArray:
        """How far the bandwidth curve has fallen at this share of the demand."""
        zero_mbps = self.zero_at.get("bandwidth_mbps")
        width = DEFAULT_TOLERANCE if zero_mbps is None else 1 - zero_mbps / self.bandwidth_mbps
        return (1 - np.asarray(share)) / width

    def score(self, metrics: ArrayLike, bandwidth_share: float = 1.0) -> float:
        """Conformance, from 0 to 1, of a path with these metrics in the header's units."""
        excess = (np.asarray(metrics) - self.bounds()) / self.widths()
        return float(np.clip(1 - max(excess.max(), self.shortage(bandwidth_share)), 0, 1))


# Table 4 of the paper. The code points follow RFC 4594 where it has a class for the application,
# and so does the order of the priorities: telephony, real-time interactive, conferencing and
# broadcast video, low-latency data, and what can be buffered. 7 is for probes, as network control.
BUILT_IN = (
    Policy("voip", 150, 30, 1, 0.1, dscp=46, priority=6),
    Policy("gaming", 100, 20, 0.5, 3, dscp=32, priority=5),
    Policy("conferencing", 150, 30, 1, 0.5, dscp=34, priority=4),
    Policy("vod", 2000, 80, 5, 0.5, dscp=26, priority=2),
    Policy("telepresence", 150, 30, 0.8, 5, dscp=36, priority=5),
    Policy("vr", 70, 20, 1, 25, dscp=38, priority=5),
    Policy("live", 150, 30, 1, 2.5, dscp=28, priority=4),
    Policy("desktop", 150, 30, 0.5, 0.2, dscp=18, priority=3),
    Policy("telemetry", 250, 100, 0.3, 1.5, dscp=16, priority=2),
    Policy("iptv", 150, 30, 1, 1.5, dscp=24, priority=4),
)

# Traffic that no policy claims, such as ping, takes the cheapest path.
BEST_EFFORT = Policy("best_effort", dscp=0, priority=0)


def policy_table(added: Iterable[Policy] = ()) -> dict[str, Policy]:
    """The user's policies, the built-in ones that they do not replace, and best effort.

    Every policy in the result has a DSCP of its own.
    """
    built_in = {policy.name: policy for policy in BUILT_IN}
    table = {}
    for policy in added:
        if policy.name == BEST_EFFORT.name:
            raise InputError(f"the policy name {policy.name!r} is reserved")
        if policy.dscp is None and policy.name in built_in:
            policy = dataclasses.replace(policy, dscp=built_in[policy.name].dscp)
        if policy.priority is None and policy.name in built_in:
            policy = dataclasses.replace(policy, priority=built_in[policy.name].priority)
        table[policy.name] = policy
    for policy in (*BUILT_IN, BEST_EFFORT):
        table.setdefault(policy.name, policy)

    owners: dict[str, str] = {}
    for policy in table.values():
        claims = [f"port {port}" for port in policy.ports]
        for claim in claims + [f"DSCP {policy.dscp}"] * (policy.dscp is not None):
            if owners.setdefault(claim, policy.name) != policy.name:
                raise InputError(f"policies {owners[claim]!r} and {policy.name!r} both use {claim}")
    # Odd code points first: RFC 2474 leaves them to local use.
    free = (d for d in (*range(1, 64, 2), *range(2, 64, 2)) if f"DSCP {d}" not in owners)
    if len(table) > 64:
        raise InputError(f"there are {len(table) - 1} policies; the limit is 63, one for each DSCP")
    return {
        name: policy if policy.dscp is not None else dataclasses.replace(policy, dscp=next(free))
        for name, policy in table.items()
    }


def find_policy(policies: Mapping[str, Policy], name: str) -> Policy:
    """Raises `InputError`, with the nearest name, for an unknown one."""
    if name not in policies:
        raise unknown("policy", name, policies)
    return policies[name]
