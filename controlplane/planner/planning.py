"""Plans a whole network: its routes, and its flows."""

import dataclasses
import functools
import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.balancing import balance, without_balanced
from qroute.controlplane.planner.catalogue import COMPILED
from qroute.controlplane.planner.claims import Load
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.pins import Pins, pins_of
from qroute.controlplane.planner.placement import place_flows
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.room.distances import Distances
from qroute.controlplane.planner.workers import Workers
from qroute.model.hosts import check_ports
from qroute.model.network import BANDWIDTH, Link, Network
from qroute.model.policy import BEST_EFFORT, Policy
from qroute.support.memory import require_memory

_BYTES_PER_ROUTE = 100  # measured on large meshes
_SLACK_MBPS = 1e-9  # subtracting decimal demands leaves this much error at most


def make_plan(problem: Problem, earlier: Sequence[Plan] = ()) -> Plan:
    """Plan the policies and destinations, and place the flows.

    What still holds in `earlier` plans is taken over. Flows stay where the last of them put them.
    """
    last = earlier[-1] if earlier else None
    up = ~problem.network.arcs_of(problem.down)
    pins = pins_of(last.placement, up) if last else {}
    return _with_placement(_plan_routes(problem, earlier, pins), pins, problem.load, last)


def with_load(plan: Plan, load: Load) -> Plan:
    """The same shared routes, with the flows placed again."""
    up = ~plan.problem.network.arcs_of(plan.problem.down)
    return _with_placement(plan, pins_of(plan.placement, up), load, plan)


def _with_placement(plan: Plan, pins: Pins, load: Load, last: Plan | None) -> Plan:
    """`plan` has these `pins`. Other ones need other detours, so their destinations are redone."""
    problem = dataclasses.replace(plan.problem, load=load)
    started = time.perf_counter()
    distances = last.distances if last else None
    if not (distances and distances.hold_for(problem.network)):
        distances = Distances(problem.network)
    first = without_balanced(problem, load)
    placement = place_flows(plan, first, distances, last) if first.claims else {}
    if problem.balances:
        placement = {**placement, **balance(plan, load, placement, last)}
    wanted = pins_of(placement, ~problem.network.arcs_of(problem.down))
    routes = plan if wanted == pins else _plan_routes(problem, [plan], wanted)
    return dataclasses.replace(
        routes,
        problem=problem,
        placement=placement,
        distances=distances,
        primary_s=plan.primary_s + time.perf_counter() - started,
        backup_s=plan.backup_s,
        computed=plan.computed + (routes is not plan) * routes.computed,
    )


def primary_routes(problem: Problem) -> Plan:
    """Only the primary and admission entries of `exact`, to time them by themselves."""
    return _plan_routes(problem, (), {}, with_backup=False)


def _plan_routes(
    problem: Problem, earlier: Sequence[Plan], pins: Pins, *, with_backup: bool = True
) -> Plan:
    """A policy keeps to links that have its demand. In the paper's III-A3, that demand is then
    taken from every link that its routes use.

    Consecutive policies are planned together for as long as their order cannot matter.
    """
    network = problem.network
    check_ports(network, ())
    if not earlier:
        require_memory(estimated_bytes(problem), f"planning {len(network.routers):,} routers")
    workers = Workers(problem, earlier, with_backup=with_backup)
    waiting = problem.by_precedence()
    left_mbps = network.values[:, BANDWIDTH].copy()
    entries: dict[str, dict[int, Entries]] = {}
    shares: dict[str, NDArray] = {}
    if problem.planner in COMPILED:
        _load_kernels(problem.planner)
    started = time.perf_counter()
    while waiting:
        batch: list[Policy] = []
        at_worst_mbps = left_mbps.copy()
        for policy in waiting:
            share = bandwidth_share(left_mbps, problem.demand_mbps(policy))
            if not np.array_equal(
                share, bandwidth_share(at_worst_mbps, problem.demand_mbps(policy))
            ):
                break
            batch.append(policy)
            shares[policy.name] = share
            at_worst_mbps -= problem.charge_mbps(policy)
        waiting = waiting[len(batch) :]
        entries |= workers.plan(batch, shares, pins)
        for policy in filter(problem.charge_mbps, batch):
            carrying = np.bitwise_or.reduce([e.carrying for e in entries[policy.name].values()])
            left_mbps -= np.unpackbits(carrying, count=len(left_mbps)) * problem.charge_mbps(policy)
    elapsed_s = time.perf_counter() - started
    backup_s = elapsed_s * workers.backup_share()
    times_s = elapsed_s - backup_s, backup_s
    return Plan(
        problem, entries, shares, workers.limits, *times_s, workers.computed, {}, workers.faults
    )


def estimated_bytes(problem: Problem) -> int:
    """Policies with the same bounds share their entries."""
    distinct = len({policy.bounds().tobytes() for policy in problem.policies.values()})
    routers, arcs = len(problem.network.routers), len(problem.network.src)
    traffic = problem.listed_traffic
    sets = distinct * routers if traffic is None else len(traffic)
    return sets * (routers * _BYTES_PER_ROUTE + arcs // 4)


@functools.cache
def _load_kernels(planner: str) -> None:
    """Plan something trivial, so that compiling or loading does not count as planning time."""
    problem = Problem(Network([Link("a", "b")]), planner=planner)
    Workers(problem).plan([BEST_EFFORT], {BEST_EFFORT.name: np.ones(2)}, {})


def bandwidth_share(left_mbps: NDArray, demand_mbps: float) -> NDArray:
    """How much of a demand each arc can carry, up to 1."""
    if demand_mbps == 0:
        return np.ones(len(left_mbps))
    return np.clip((left_mbps + _SLACK_MBPS) / demand_mbps, 0, 1)
