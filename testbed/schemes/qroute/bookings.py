"""Tells whether a new flow surely has room on its shared route, without asking the controller."""

from collections.abc import Iterable

import numpy as np

from qroute.controlplane.planner.claims import Claim, used_mbps
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.shared_route import shared_route
from qroute.model.network import BANDWIDTH


class Bookings:
    """The room that a plan leaves, less that of the `claims` which it has not placed yet.

    It forgets no flow that ends, so it errs only towards finding no room.
    """

    def __init__(self, plan: Plan, claims: Iterable[Claim]) -> None:
        network, load = plan.problem.network, plan.problem.load
        self.plan, self._metrics = plan, network.metrics
        capacity = (
            network.values[:, BANDWIDTH] if load.capacity_mbps is None else load.capacity_mbps
        )
        self._room_mbps = capacity * (1 - plan.problem.headroom) - load.probe_mbps
        self._headers = headers = plan.problem.variant.headers
        self._room_mbps -= used_mbps(plan.placement.values(), len(capacity), load.now_s, headers)
        for claim in claims:
            if claim.key not in plan.placement:
                self.book(claim)

    def book(self, claim: Claim) -> bool:
        """Count a flow on its shared route. Returns whether it had one, with room."""
        if not claim.mbps or np.isinf(self._room_mbps).all():
            return True
        network, entries = self.plan.problem.network, self.plan.entries[claim.policy][claim.dst]
        arcs = shared_route(network, self._metrics, entries, claim.src, claim.dst, claim.key)
        if arcs is None:  # only a flow that needs less than its policy can still get a path
            return claim.mbps >= self.plan.problem.policies[claim.policy].bandwidth_mbps
        self._room_mbps[list(arcs)] -= claim.wire_mbps(self._headers, pinned=False)
        return bool((self._room_mbps[list(arcs)] >= 0).all())
