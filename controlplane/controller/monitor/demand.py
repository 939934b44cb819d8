"""Which flows there are, from the routers' reports of first packets (III-A3).

Flows never say that they have ended. So every so often a new census starts, in which each live flow
is reported again; one that two censuses miss is gone.
"""

from collections import Counter, deque
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

from qroute.controlplane.planner.claims import Claim, FlowKey, Offered
from qroute.model.hosts import Attachment
from qroute.model.policy import Policy

CENSUS_S = 2.0
NOTICE_S = 2.0  # a user's planner is shown a listed flow this long before it starts
# One packet says little about a flow's others. It is taken to send at most so many a second,
# unless they are as large as this.
_PACKETS_PER_S, _LARGE_BYTES = 62.5, 1400


class Census:
    """The flows of the last two censuses."""

    def __init__(self, first_census: int, now_s: float) -> None:
        self._number, self._started_s = first_census, now_s
        self._seen: dict[FlowKey, tuple[int, int, int]] = {}  # census, router and packet size

    def number(self, now_s: float) -> int:
        """The number that routers should have now. It is never 0, which turns reports off."""
        if now_s - self._started_s >= CENSUS_S:
            self._seen = {key: seen for key, seen in self._seen.items() if seen[0] == self._number}
            self._number, self._started_s = self._number + 1, now_s
        return self._number % (2**32 - 1) + 1

    def add(self, reports: Iterable[tuple[int, ...]]) -> bool:
        """Each is a router, then the fields of `new_flow_t`. Returns whether any flow is new."""
        known = len(self._seen)
        for router, policy, src, dst, protocol, ports, size in reports:
            key = FlowKey(policy, src, dst, protocol, ports >> 16, ports & 0xFFFF)
            first_size = self._seen[key][2] if key in self._seen else size
            self._seen[key] = self._number, router, first_size
        return len(self._seen) > known

    def expect(self, claim: Claim) -> None:
        """Count a flow as if it had been reported."""
        self._seen[claim.key] = self._number, claim.src, claim.size

    def flows(self) -> Counter[int]:
        """By policy id."""
        return Counter(key.policy for key in self._seen)

    def claims(
        self,
        policies: Iterable[Policy],
        hosts: Sequence[Attachment],
        agreed: Mapping[FlowKey, Claim],
        listed: Container[FlowKey] = (),
        unentitled: bool = False,
    ) -> Iterator[Claim]:
        """Oldest first. A flow is entitled to what is `agreed` for it, or else by its policy.

        Those that are only `listed` have their claims already, and are left out. So are those
        whose policy has no bandwidth, unless the `unentitled` are asked for.
        """
        by_id = {policy.id: policy for policy in policies}
        router_of = {int(host.ip): host.router for host in hosts}
        for key, (_, router, size) in self._seen.items():
            policy = by_id.get(key.policy)
            if key in agreed:
                yield agreed[key]
            elif key in listed:
                continue
            elif policy and (policy.bandwidth_mbps or unentitled) and key.dst_address in router_of:
                usual = min(policy.bandwidth_mbps * 125_000 / _PACKETS_PER_S, _LARGE_BYTES)
                ends = router, router_of[key.dst_address]
                yield Claim(key, policy.name, *ends, policy.bandwidth_mbps, max(size, round(usual)))


def first_offered(listed: Iterable[Claim]) -> Offered:
    """What the first plan knows of the listed flows."""
    in_order = sorted(listed, key=lambda flow: flow.start_s)
    due = sum(flow.start_s <= NOTICE_S for flow in in_order)
    return Offered(tuple(in_order[:due]), later=tuple(in_order[due:]))


class Schedule:
    """The listed flows that a user's planner is shown as time passes, from those of `first`."""

    def __init__(self, first: Offered) -> None:
        self.keys = {flow.key for flow in (*first.flows, *first.later)}  # at any time
        self._due, self._later = list(first.flows), deque(first.later)

    def at(self, now_s: float) -> list[Claim]:
        """Those that send, or are about to. Times must not fall from call to call."""
        while self._later and self._later[0].start_s <= now_s + NOTICE_S:
            self._due.append(self._later.popleft())
        self._due = [flow for flow in self._due if flow.end_s > now_s]
        return self._due
