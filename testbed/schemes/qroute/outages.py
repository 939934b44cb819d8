"""The sets of links that a verification fails at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qroute.controlplane.planner.plan import Problem
from qroute.model.network import Network
from qroute.support.errors import InputError
from qroute.testbed.failures import RiskGroups


class Outage(NamedTuple):
    """Links that are down together, and the router or risk group that they are, if they are one."""

    links: list[int]
    router: str | None = None
    group: str | None = None

    @property
    def is_single(self) -> bool:
        """Whether it is at most one failure, so that failover must keep the policy."""
        return len(self.links) <= 1 or self.router is not None or self.group is not None


def shared_outages(problem: Problem, routers: bool) -> Iterator[Outage]:
    """Each risk group and, if `routers`, each router."""
    for router in problem.network.routers if routers else ():
        yield Outage(problem.network.links_at(router), router=router)
    for group, links in problem.risk_groups.items():
        yield Outage(sorted(links), group=group)


def random_groups(network: Network, count: int, seed: int) -> RiskGroups:
    """Groups of two or more links at one router, each at another one, and named after it."""
    links_at = {router: network.links_at(router) for router in network.routers}
    routers = [router for router, links in links_at.items() if len(links) >= 2]
    if count > len(routers):
        raise InputError(
            f"cannot draw {count:,} risk groups: {len(routers):,} routers have two links or more"
        )
    random, groups = np.random.default_rng([seed, 1]), {}
    for i in random.permutation(len(routers))[:count]:
        links = links_at[routers[i]]
        size = random.integers(2, len(links), endpoint=True)
        groups[f"random at {routers[i]}"] = frozenset(random.permutation(links)[:size].tolist())
    return groups
