"""Traces many routes of a plan, and says what each one measured."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import COST, Network
from qroute.model.policy import METRICS, find_policy
from qroute.model.units import user_units
from qroute.testbed.schemes.qroute.branches import Branches, Explorer
from qroute.testbed.schemes.qroute.explain import explain
from qroute.testbed.schemes.qroute.tracer import Tracer, Walks, fate_name


def within_policy(plan: Plan, policy: str, walks: Walks) -> NDArray:
    """Judged from the links that each packet crossed, not from its header."""
    spent = walks.total(plan.problem.network.metrics)
    low_bandwidth = walks.total((~plan.usable(policy)).astype(np.int64)) > 0
    return (
        walks.delivered & ~low_bandwidth & (spent <= plan.problem.policies[policy].bounds()).all(1)
    )


def pairs(sources: Iterable[int], destinations: Iterable[int]) -> tuple[NDArray, NDArray]:
    """Each source with each destination but itself, as two arrays."""
    src, dst = np.meshgrid(list(sources), list(destinations), indexing="ij")
    return src[src != dst], dst[src != dst]


def name_branch(network: Network, branches: Branches, i: int) -> list[list[str]]:
    """Each router that split the flows of a branch, with the neighbour that it chose."""
    return [list(network.ends(arc)) for arc in branches.forks(i)]


def trace_routes(
    problem: Problem,
    policy: str | None = None,
    src: str | None = None,
    dst: str | None = None,
    down: Iterable[int] = (),
) -> Iterator[dict[str, Any]]:
    """What is None stands for all. The links in `down` fail after planning.

    A route that splits comes once for each branch, with the `share` of the flows that take it. The
    shares of a route with more branches than were followed add up to less than 1.
    """
    network = problem.network
    everyone = range(len(network.routers))
    sources, destinations = pairs(
        *(everyone if n is None else [network.index(n)] for n in (src, dst))
    )
    if src is not None and src == dst:
        sources = destinations = np.array([network.index(src)])
    if policy is not None:
        find_policy(problem.policies, policy)
    if policy is not None or dst is not None:
        keys = itertools.product(
            [policy] if policy else problem.policies, set(destinations.tolist())
        )
        problem = dataclasses.replace(
            problem, traffic=dict.fromkeys(keys, tuple(set(sources.tolist())))
        )
    plan = make_plan(problem)
    policies = plan.qos_policies() if policy is None else [policy]
    tracer = Tracer.with_plan(plan, policies)
    tracer.set_down(down)
    for name in policies:
        explorer = Explorer(plan, tracer, name)
        walks = explorer.follow(sources, destinations)
        ends = sources[walks.packet], destinations[walks.packet]
        shares, is_partial = walks.share.tolist(), walks.is_partial[walks.packet].tolist()
        splits = walks.drew.any()
        within, delivered = within_policy(plan, name, walks).tolist(), walks.delivered.tolist()
        spent = user_units(walks.total(network.metrics)).round(6).tolist()
        costs = walks.total(network.values[:, COST]).tolist()
        for i, (source, destination) in enumerate(zip(*ends, strict=True)):
            route = {
                "policy": name,
                "from": network.routers[source],
                "to": network.routers[destination],
                "path": network.path_names(source, walks.path(i)),
                "branch": name_branch(network, walks, i) if splits else [],
                "share": shares[i],
                "partly_followed": is_partial[i],
                "delivered": delivered[i],
                "within_policy": within[i],
                "outcome": fate_name(int(walks.fate[i]), problem.variant),
                "cost": costs[i],
                **dict(zip(METRICS, spent[i], strict=True)),
            }
            if len(policies) == len(sources) == 1:
                steering = explorer.steering(walks.choices[[i]], destinations)
                hops = explain(
                    tracer, problem.policies[name], source, destination, tracer.dead, steering
                )
                route["hops"] = list(hops)
            yield route
