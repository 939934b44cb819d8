"""What a flow is to send, between which hosts, and when."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from qroute.model.addresses import source_port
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
    port: int | None = None  # that it sends from, if not the one that goes with its number

    def __post_init__(self) -> None:
        if self.src == self.dst:
            raise InputError(f"the flow starts and ends at the host {self.src.name!r}")

    def source_port(self, number: int) -> int:
        """`number` is its place among the flows of its testbed."""
        return self.port or source_port(number)

    def end_s(self) -> float:
        """When it stops sending, at the latest."""
        return self.start_s + self.duration_s

    def cut_to_length(self) -> "FlowSpec":
        """The same flow, for no longer than it has anything to send."""
        if not isinstance(self.profile, Replay):
            return self
        return dataclasses.replace(self, duration_s=min(self.duration_s, self.profile.length_s))

    @property
    def is_tcp(self) -> bool:
        """Whether the hosts' kernels send it, and not the generators."""
        return isinstance(self.profile, Transfer)


def most_at_once(specs: Iterable[FlowSpec]) -> Counter[str]:
    """By the name of each policy, the most of its flows that send at the same time."""
    changes = []
    for spec in specs:
        changes += [(spec.start_s, 1, spec.policy.name), (spec.end_s(), -1, spec.policy.name)]
    sending, most = Counter[str](), Counter[str]()
    for _, change, policy in sorted(changes):
        sending[policy] += change
        most[policy] = max(most[policy], sending[policy])
    return most
