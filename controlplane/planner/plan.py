"""What a planner is asked, and what it answers."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.catalogue import COMPILED, check_planner
from qroute.controlplane.planner.claims import Claim, Load, Offered, Pinned, Placement
from qroute.controlplane.planner.entries import PIN_PORTS, ROUTER, Entries, SharedRows
from qroute.controlplane.planner.room.distances import Distances
from qroute.controlplane.planner.search.faults import Faults
from qroute.controlplane.planner.search.graph import Limits
from qroute.controlplane.planner.search.slack import SlackColumn
from qroute.controlplane.planner.splits import Group, live_shares
from qroute.model.network import Network
from qroute.model.policy import BEST_EFFORT, Policy, policy_table
from qroute.p4src.qroute import Variant, shipped
from qroute.support.errors import InputError, unknown

PROTECTION = ("links", "routers")
BEST_EFFORT_ROUTING = ("cheapest", "balanced")
_DELIVERY_ROWS = 2  # at a policy's destination: for packets in time, and for the rest
Traffic = Mapping[tuple[str, int], tuple[int, ...]]  # the sources, by policy and destination


@dataclass(frozen=True)
class Problem:
    """A network as it stands, and the policies to route on it."""

    network: Network
    policies: Mapping[str, Policy] = field(default_factory=policy_table)
    flows: Mapping[str, int] = field(default_factory=dict)  # how many use each policy
    down: frozenset[int] = frozenset()  # links
    headroom: float = 0.0
    planner: str = "exact"
    queueing: str = "fifo"
    load: Load = field(default=Load(), compare=False)
    # Pairs that this earlier plan routes are never refused: they get the best path that there is.
    admitted_by: "Plan | None" = field(default=None, repr=False)
    protect: str = "links"  # or "routers": what may have failed, where a port is dead
    risk_groups: Mapping[str, frozenset[int]] = field(default_factory=dict)  # each fails as one
    # All that there will be, if that is known. Nothing else is planned, and what is planned has the
    # entries that it would have in a whole plan.
    traffic: Traffic | None = field(default=None, repr=False)
    variant: Variant = field(default_factory=shipped, repr=False)  # the program that routers run
    protect_bandwidth: bool = False  # admit only the flows whose detours have room too
    congestion_detours: bool = True  # routers also take those detours round a full queue
    best_effort: str = "cheapest"  # or "balanced" over the room that is left
    offered: Offered = field(default=Offered(), compare=False, repr=False)

    def __post_init__(self) -> None:
        check_planner(self.planner)
        if self.protect not in PROTECTION:
            raise unknown("protection", self.protect, PROTECTION)
        if self.best_effort not in BEST_EFFORT_ROUTING:
            raise unknown("routing of best effort", self.best_effort, BEST_EFFORT_ROUTING)
        if self.balances and not self.places_flows:
            raise InputError(
                f"the planner {self.planner} places no flows, so it cannot have "
                "`best_effort: balanced`; exact can"
            )
        if not 0 <= self.headroom < 1:
            raise InputError("the headroom must be at least 0% and below 100%")

    @property
    def by_priority(self) -> bool:
        """Whether links serve the highest priority first."""
        return self.queueing == "priority"

    @property
    def places_flows(self) -> bool:
        """Whether flows go only where there is room. Other planners' routes are what is tested."""
        return self.planner == "exact"

    @property
    def balances(self) -> bool:
        """Whether best effort is spread over the room that is left."""
        return self.best_effort == "balanced"

    def is_balanced(self, claim: Claim) -> bool:
        """Whether a flow is spread so. It then holds no room."""
        return self.balances and not claim.key.policy and claim.route is None

    @property
    def protected_groups(self) -> list[frozenset[int]]:
        """The groups that routers can tell by their dead ports, and have backup entries for."""
        return list(self.risk_groups.values()) if self.planner == "exact" else []

    def protects_as(self, other: "Problem") -> bool:
        """Whether both ask for backups against the same failures."""
        return (self.protect, self.risk_groups) == (other.protect, other.risk_groups)

    @property
    def listed_traffic(self) -> Traffic | None:
        """What to plan, or None for everything. In the paper, every route holds bandwidth."""
        return None if self.planner == "paper" else self.traffic

    def is_planned(self, claim: Claim) -> bool:
        """Whether a flow is of the traffic that gets routes."""
        traffic = self.listed_traffic
        return traffic is None or claim.src in traffic.get((claim.policy, claim.dst), ())

    def by_precedence(self) -> list[Policy]:
        """The order in which policies get bandwidth: those with flows first."""
        return sorted(self.policies.values(), key=lambda policy: not self.flows.get(policy.name))

    def demand_mbps(self, policy: Policy) -> float:
        """What a link must have left for a policy's shared routes to use it.

        That is one flow's bandwidth. In the paper's III-A3 it is that of all its flows.
        """
        flows = self.flows.get(policy.name, 0) if self.planner == "paper" else 1
        return float(policy.bandwidth_mbps) * max(flows, 1)

    def charge_mbps(self, policy: Policy) -> float:
        """What the paper takes from every link of a policy's routes; otherwise nothing."""
        return self.demand_mbps(policy) if self.planner == "paper" else 0.0


class Task(NamedTuple):
    """One policy that a planner must route towards a destination."""

    policy: Policy
    limits: Limits
    slack: SlackColumn
    pinned: Pinned
    sources: tuple[int, ...] | None = None  # the only ones that send, if that is known


class Planner(Protocol):
    """One thread's planner. It may raise `OutOfRoomError`, to be replaced by a larger one."""

    backup_s: float  # it adds the time that it spends on backup entries

    def plan(self, destination: int, tasks: Sequence[Task]) -> list[Entries]:
        """The entries for each task."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Entries by policy and destination. Policies that are alike share theirs."""

    problem: Problem
    entries: Mapping[str, Mapping[int, Entries]]  # by policy, then destination, in rising order
    bandwidth_share: Mapping[str, NDArray]  # by policy, then arc: what it found of its demand, to 1
    limits: Mapping[str, Limits]
    primary_s: float
    backup_s: float
    computed: int  # sets of entries that were not taken over from an earlier plan
    placement: Placement = field(default_factory=dict)
    faults: Faults | None = None  # that its backup rows are for
    distances: Distances | None = field(default=None, repr=False)  # for the next placement

    @functools.cached_property
    def reads(self) -> frozenset[str]:
        """What the planner looked at of `problem.offered`: `DEMANDS`, `LOAD`, both or neither."""
        if self.problem.planner in COMPILED:
            return frozenset()
        return frozenset().union(*(entries.reads for entries in self.all_entries()))

    @functools.cached_property
    def groups(self) -> list[tuple[int, Group]]:
        """Each router's groups of ways, with the router. Empty if none splits its flows."""
        if self.problem.planner in COMPILED:
            return []
        every = (e.splitting.every for e in self.all_entries() if e.splitting)
        return sorted({(r, group) for of in every for r, own in of.items() for group in own})

    def usable(self, policy: str) -> NDArray:
        """The arcs that had the bandwidth for a policy."""
        return self.bandwidth_share[policy] >= 1

    def exceptions(self) -> Iterator[tuple[str, int, int, bool]]:
        """Policy, source, destination and "has a route" for each pair that misses its policy."""
        for policy in self.qos_policies():
            for destination, entries in self.entries[policy].items():
                for source, ports in entries.exceptions[:, [ROUTER, PIN_PORTS]].tolist():
                    yield policy, source, destination, ports != 0

    def admitted(self, policy: str, destination: int) -> NDArray:
        """By source, whether it has a route; of length 1 if all have."""
        rows = self.entries[policy][destination].admission
        refused = rows[rows[:, PIN_PORTS] == 0, ROUTER] if len(rows) else ()
        admitted = np.ones(len(self.problem.network.routers) if len(refused) else 1, bool)
        admitted[list(refused)] = False
        return admitted

    def all_entries(self) -> Iterator[Entries]:
        """Those of every policy and destination."""
        return (entries for row in self.entries.values() for entries in row.values())

    def shared_rows(self) -> dict[int, SharedRows]:
        """By destination, in rising order."""
        every = (item for row in self.entries.values() for item in row.items())
        return dict(sorted({d: e.shared for d, e in every if e.shared}.items()))

    def qos_policies(self) -> list[str]:
        """The names of all policies but best effort."""
        return [name for name in self.problem.policies if name != BEST_EFFORT.name]

    def tree_entries(self) -> int | None:
        """The primary entries that name no budget, or None if its policies share no tree.

        They are the shared tree, the default rows of a policy that may not use all of that, and
        the rows that deliver. A scheme that forwards by source could have the very same ones.
        """
        shared = self.shared_rows().values()
        if not shared:
            return None
        own = sum(len(e.default_rows()) + _DELIVERY_ROWS for e in self.all_entries())
        return own + sum(int(np.count_nonzero(rows.port)) for rows in shared)

    def summary(self) -> dict[str, Any]:
        """Routes count the QoS policies; entries count all that is installed, best effort too.

        Two figures say what forwarding the same routes by source and destination would take.
        `same_tree_entries` gives it this plan's shared tree, if there is one, and an entry only
        where a route leaves that. `source_destination_entries` is one for every hop of every route.
        `splits` counts where a router splits a policy's flows to a destination, and
        `group_entries` the further entries that this takes.
        """
        routers = len(self.problem.network.routers)
        every, shared = list(self.all_entries()), self.shared_rows().values()
        qos = [entries for name in self.qos_policies() for entries in self.entries[name].values()]
        pins = np.concatenate([[], *(entries.exceptions[:, PIN_PORTS] for entries in qos)])
        unroutable = int(np.count_nonzero(pins == 0))
        splits = sum(len(e.splitting.first) for e in every if e.splitting)
        in_tree, off_tree = self.tree_entries(), sum(e.off_tree_hops for e in every)
        return {
            "routes": len(qos) * (routers - 1) - unroutable,
            "unroutable": unroutable,
            "degraded": len(pins) - unroutable,
            "primary_entries": sum(len(e.primary) for e in every)
            + sum(int(np.count_nonzero(rows.port)) for rows in shared),
            "backup_entries": sum(
                len(e.backup) + len(e.alternates) + len(e.segments) for e in every
            )
            + sum(len(rows.backup) for rows in shared),
            "admission_entries": sum(len(e.admission) + len(e.pins) for e in every),
            "splits": splits,
            "group_entries": splits + sum(len(g) + len(live_shares(g)) for _, g in self.groups),
            "same_tree_entries": None if in_tree is None else in_tree + off_tree,
            "source_destination_entries": sum(e.route_hops for e in every),
            "primary_s": self.primary_s,
            "backup_s": self.backup_s,
        }
