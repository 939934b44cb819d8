"""What a flow is to send, between which hosts, and when."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from qroute.model.addresses import SOURCE_PORTS
from qroute.model.hosts import Attachment
from qroute.model.network import Hops
from qroute.model.policy import Policy
from qroute.support.errors import InputError
from qroute.traffic.generators import Profile
from qroute.traffic.sources.replay import Replay
from qroute.traffic.sources.tcp import Transfer


@dataclass(frozen=True)
class FlowSpec:
    """A flow before it starts."""

    name: str
    src: Attachment
    dst: Attachment
    policy: Policy
    profile: Profile
    duration_s: float  # infinite for a flow that sends until it is stopped
    start_s: float = 0.0
    route: str | Hops | None = None
    worst_case_ms: float | None = None
    bandwidth_mbps: float | None = None  # what it is entitled to, if not its policy's

    def __post_init__(self) -> None:
        if self.src == self.dst:
            raise InputError(f"the flow starts and ends at the host {self.src.name!r}")

    def cut_to_length(self) -> "FlowSpec":
        """The same flow, for no longer than it has anything to send."""
        if not isinstance(self.profile, Replay):
            return self
        return dataclasses.replace(self, duration_s=min(self.duration_s, self.profile.length_s))

    @property
    def is_tcp(self) -> bool:
        """Whether the hosts' kernels send it, and not the generators."""
        return isinstance(self.profile, Transfer)


def check_pins(specs: Sequence[FlowSpec]) -> None:
    """Refuse more flows than routers can tell apart, if any has a route of its own."""
    if len(specs) > SOURCE_PORTS and any(spec.route is not None for spec in specs):
        raise InputError(f"too many flows; with pinned ones, the limit is {SOURCE_PORTS:,}")
