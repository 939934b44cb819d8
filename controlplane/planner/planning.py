"""Plans a whole network: its routes, with destinations shared among threads, and its flows."""

import dataclasses
import functools
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.catalogue import COMPILED
from qroute.controlplane.planner.claims import Load
from qroute.controlplane.planner.custom.planner import CustomPlanner
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.exact.planner import ExactPlanner
from qroute.controlplane.planner.paper.planner import PaperPlanner
from qroute.controlplane.planner.pins import Pins, pins_of
from qroute.controlplane.planner.placement import place_flows
from qroute.controlplane.planner.plan import Plan, Planner, Problem, Task
from qroute.controlplane.planner.reuse import still_valid
from qroute.controlplane.planner.search.graph import AMPLE, Graph, Limits, build_graph
from qroute.controlplane.planner.search.mixes import excess_factors, mix_weights
from qroute.model.hosts import check_ports
from qroute.model.network import BANDWIDTH, Link, Network
from qroute.model.policy import BEST_EFFORT, UNBOUNDED, Policy
from qroute.support.errors import MachineError
from qroute.support.jit import OutOfRoomError
from qroute.support.machine import usable_cores
from qroute.support.memory import require_memory
from qroute.support.progress import Progress

MAX_ROOM = 2**25
_BYTES_PER_ROUTE = 100  # measured on meshes: about 1.3 primary rows and 1.6 backup rows
_SLACK_MBPS = 1e-9  # subtracting decimal demands leaves this much error at most


def make_plan(problem: Problem, earlier: Sequence[Plan] = ()) -> Plan:
    """Plan every policy and destination, and place the flows.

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
    placement = place_flows(plan, load, last) if load.claims else {}
    wanted = pins_of(placement, ~problem.network.arcs_of(problem.down))
    routes = plan if wanted == pins else _plan_routes(problem, [plan], wanted)
    return dataclasses.replace(
        routes,
        problem=problem,
        placement=placement,
        primary_s=plan.primary_s + time.perf_counter() - started,
        backup_s=plan.backup_s,
        computed=plan.computed + (routes is not plan) * routes.computed,
    )


def _plan_routes(problem: Problem, earlier: Sequence[Plan], pins: Pins) -> Plan:
    """A policy keeps to links that have its demand. In the paper's III-A3, that demand is then
    taken from every link that its routes use.

    Consecutive policies are planned together for as long as their order cannot matter.
    """
    network = problem.network
    check_ports(network, ())
    if not earlier:
        require_memory(estimated_bytes(problem), f"planning {len(network.routers):,} routers")
    workers = _Workers(problem, build_graph(network, ~network.arcs_of(problem.down)), earlier)
    waiting = problem.by_precedence()
    left_mbps = network.values[:, BANDWIDTH].copy()
    entries: dict[str, list[Entries]] = {}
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
        for policy in batch:
            carrying = np.bitwise_or.reduce([e.carrying for e in entries[policy.name]])
            left_mbps -= np.unpackbits(carrying, count=len(left_mbps)) * problem.charge_mbps(policy)
    elapsed_s = time.perf_counter() - started
    backup_s = elapsed_s * workers.backup_share()
    return Plan(
        problem, entries, shares, workers.limits, elapsed_s - backup_s, backup_s, workers.computed
    )


def estimated_bytes(problem: Problem) -> int:
    """Policies with the same bounds share their entries."""
    distinct = len({policy.bounds().tobytes() for policy in problem.policies.values()})
    routers, arcs = len(problem.network.routers), len(problem.network.src)
    return distinct * routers * (routers * _BYTES_PER_ROUTE + arcs // 4)


@functools.cache
def _load_kernels(planner: str) -> None:
    """Plan something trivial, so that compiling or loading does not count as planning time."""
    problem = Problem(Network([Link("a", "b")]), planner=planner)
    workers = _Workers(problem, build_graph(problem.network, np.ones(2, bool)))
    workers.plan([BEST_EFFORT], {BEST_EFFORT.name: np.ones(2)}, {})


def bandwidth_share(left_mbps: NDArray, demand_mbps: float) -> NDArray:
    """How much of a demand each arc can carry, up to 1."""
    if demand_mbps == 0:
        return np.ones(len(left_mbps))
    return np.clip((left_mbps + _SLACK_MBPS) / demand_mbps, 0, 1)


class _Workers:
    """Threads, each with a planner of its own. The kernels run without the GIL."""

    def __init__(self, problem: Problem, graph: Graph, earlier: Sequence[Plan] = ()) -> None:
        self.limits: dict[str, Limits] = {}
        self.computed = 0
        self._problem, self._graph, self._earlier = problem, graph, earlier
        self._is_compiled = problem.planner in COMPILED
        self._local = threading.local()
        self._masks: dict[bytes, NDArray] = {}
        self._times = [(1e-9, 0.0)]  # for each destination: in all, and for backups

    def plan(
        self, policies: list[Policy], shares: dict[str, NDArray], pins: Pins
    ) -> dict[str, list[Entries]]:
        problem = self._problem
        pinned = {policy.name: pins.get(policy.name, {}) for policy in policies}
        alike: dict[bytes, list[str]] = {}
        for policy in policies:
            limits = self.limits[policy.name] = self._limits(policy, shares[policy.name])
            key = b"".join(np.asarray(part).tobytes() for part in limits)
            key += b"" if self._is_compiled else repr(policy).encode()  # a function sees it all
            alike.setdefault(key + repr(pinned[policy.name]).encode(), []).append(policy.name)
        found = {
            name: still_valid(self._earlier, problem, name, self.limits[name], pinned[name])
            for name, *_ in alike.values()
        }
        count = len(self._problem.network.routers)
        progress = Progress("Planning destinations", count)

        def complete(destination: int) -> int:
            missing = [name for name, row in found.items() if destination not in row]
            wanted = [
                Task(problem.policies[name], self.limits[name], pinned[name].get(destination, ()))
                for name in missing
            ]
            made = self._plan_one(destination, wanted) if wanted else []
            for name, entries in zip(missing, made, strict=True):
                found[name][destination] = entries
            return len(made)

        # On a small network, or in Python, the threads would only queue for the GIL.
        pool = ThreadPoolExecutor(usable_cores() if count > 60 and self._is_compiled else 1)
        try:
            for computed in pool.map(complete, range(count)):
                self.computed += computed
                progress.advance()
        finally:
            pool.shutdown(cancel_futures=True)
        return {
            name: [found[names[0]][d] for d in range(count)]
            for names in alike.values()
            for name in names
        }

    def backup_share(self) -> float:
        total_s, backup_s = np.sum(self._times, axis=0)
        return float(backup_s / total_s)

    def _limits(self, policy: Policy, share: NDArray) -> Limits:
        usable = self._graph.up & (share >= 1)
        bounds, before = policy.bounds(self._problem.headroom), self._problem.admitted_by
        shortage = np.where(share >= 1, AMPLE, policy.shortage(share))
        return Limits(
            bound=bounds,
            width=policy.widths(),
            excess_factors=excess_factors(mix_weights(self._graph.metric), bounds, policy.widths()),
            counted=(bounds < UNBOUNDED).astype(np.int64),
            shortage=shortage,
            usable=self._masks.setdefault(usable.tobytes(), usable),
            budget_share=self._graph.metric @ (1 / np.maximum(bounds, 1)) + 1e-9,
            levels=np.unique(np.append(shortage, [AMPLE, np.inf])),
            threshold=float(policy.threshold),
            admitted=before.admitted(policy.name) if before else np.zeros((1, 1), bool),
        )

    def _new_planner(self, room: int) -> Planner:
        if self._problem.planner == "exact":
            return ExactPlanner(self._graph, room)
        if self._problem.planner == "paper":
            return PaperPlanner(self._graph, room)
        return CustomPlanner(self._problem, self._graph, room)

    def _plan_one(self, destination: int, tasks: list[Task]) -> list[Entries]:
        local, graph = self._local, self._graph
        if not hasattr(local, "planner"):
            local.room = 16 * (len(graph.first) + len(graph.head))
            local.planner = self._new_planner(local.room)
        while True:
            started, local.planner.backup_s = time.perf_counter(), 0.0
            try:
                found: list[Entries] = local.planner.plan(destination, tasks)
            except OutOfRoomError:
                if local.room >= MAX_ROOM:
                    name = self._problem.network.routers[destination]
                    raise MachineError(
                        f"the routes to {name!r} need more than {local.room:,} partial paths"
                    ) from None
                local.room = min(4 * local.room, MAX_ROOM)
                local.planner = self._new_planner(local.room)
            else:
                self._times.append((time.perf_counter() - started, local.planner.backup_s))
                return found
