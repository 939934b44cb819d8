"""Shares the destinations of a plan among threads, each with a planner of its own."""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.catalogue import COMPILED
from qroute.controlplane.planner.custom.planner import CustomPlanner
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.exact.planner import ExactPlanner
from qroute.controlplane.planner.paper.planner import PaperPlanner
from qroute.controlplane.planner.pins import Pins
from qroute.controlplane.planner.plan import Plan, Planner, Problem, Task
from qroute.controlplane.planner.reuse import still_valid
from qroute.controlplane.planner.search.faults import Faults, find_faults
from qroute.controlplane.planner.search.graph import AMPLE, Limits, build_graph
from qroute.controlplane.planner.search.slack import SlackColumn, next_column
from qroute.controlplane.planner.search.weighted_sums import excess_factors, sum_weights
from qroute.model.policy import UNBOUNDED, Policy
from qroute.support.errors import MachineError
from qroute.support.jit import OutOfRoomError
from qroute.support.machine import usable_cores
from qroute.support.progress import Progress

MAX_ROOM = 2**25


class Workers:
    """What still holds in `earlier` plans is taken over. The kernels run without the GIL."""

    def __init__(
        self, problem: Problem, earlier: Sequence[Plan] = (), *, with_backup: bool = True
    ) -> None:
        network = problem.network
        self.limits: dict[str, Limits] = {}
        self.computed = 0
        self._problem, self._earlier = problem, earlier
        self._graph = build_graph(network, ~network.arcs_of(problem.down))
        self.faults = _faults_for(problem, earlier) if with_backup else None
        self._is_compiled = problem.planner in COMPILED
        self._local = threading.local()
        self._masks = {self._graph.up.tobytes(): self._graph.up}  # equal ones are one object
        self._kinds: dict[bytes, int] = {}
        self._kind: dict[str, int] = {}  # policies of one kind need the same entries
        self._slack: list[SlackColumn] = []  # by kind
        self._times = [(1e-9, 0.0)]  # for each destination: in all, and for backups

    def plan(
        self, policies: list[Policy], shares: dict[str, NDArray], pins: Pins
    ) -> dict[str, dict[int, Entries]]:
        """By policy and destination. `shares` is as `Plan.bandwidth_share`."""
        problem, traffic = self._problem, self._problem.listed_traffic
        count = len(problem.network.routers)
        names = [policy.name for policy in policies]
        for policy in policies:
            self._set_limits(policy, shares[policy.name])
        kept = {
            name: still_valid(self._earlier, problem, name, self.limits[name], pins.get(name, {}))
            for name in names
        }
        wanted = dict.fromkeys(range(count), names)
        if traffic is not None:
            destinations = sorted({destination for _, destination in traffic})
            wanted = {d: [name for name in names if (name, d) in traffic] for d in destinations}
        progress = Progress("Planning destinations", len(wanted))

        def complete(destination: int) -> tuple[dict[str, Entries], int]:
            own = wanted[destination]
            old = {name: kept[name][destination] for name in own if destination in kept[name]}
            return self._complete(destination, own, old, pins)

        found: dict[str, dict[int, Entries]] = {name: {} for name in names}
        # On a small network, or in Python, the threads would only queue for the GIL.
        pool = ThreadPoolExecutor(usable_cores() if count > 60 and self._is_compiled else 1)
        try:
            for destination, (made, computed) in zip(
                wanted, pool.map(complete, wanted), strict=True
            ):
                for name, entries in made.items():
                    found[name][destination] = entries
                self.computed += computed
                progress.advance()
        finally:
            pool.shutdown(cancel_futures=True)
        return found

    def backup_share(self) -> float:
        """Of the time that the planners took."""
        total_s, backup_s = np.sum(self._times, axis=0)
        return float(backup_s / total_s)

    def _complete(
        self, destination: int, names: list[str], old: dict[str, Entries], pins: Pins
    ) -> tuple[dict[str, Entries], int]:
        """One destination's entries, and how many sets were computed.

        They all rely on the same shared rows. If those have changed, no `old` entries can stay.
        """
        new = self._plan_policies(destination, [name for name in names if name not in old], pins)
        shared = [*{entries.shared for entries in (old | new).values() if entries.shared}]
        if not all(rows.equals(shared[0]) for rows in shared[1:]):
            new |= self._plan_policies(destination, list(old), pins)
        return old | new, len(set(new.values()))

    def _plan_policies(self, destination: int, names: list[str], pins: Pins) -> dict[str, Entries]:
        """Policies that ask the same get the same entries."""
        problem, traffic = self._problem, self._problem.listed_traffic
        tasks: dict[object, Task] = {}
        keys = []
        for name in names:
            limits = self.limits[name]
            if problem.admitted_by:
                limits = limits._replace(admitted=problem.admitted_by.admitted(name, destination))
            pinned = pins.get(name, {}).get(destination, ())
            sources = None if traffic is None else traffic[name, destination]
            keys.append((self._kind[name], limits.admitted.tobytes(), pinned, sources))
            tasks.setdefault(
                keys[-1],
                Task(
                    problem.policies[name], limits, self._slack[self._kind[name]], pinned, sources
                ),
            )
        made = self._plan_tasks(destination, list(tasks.values())) if tasks else []
        by_key: Mapping[object, Entries] = dict(zip(tasks, made, strict=True))
        return {name: by_key[key] for name, key in zip(names, keys, strict=True)}

    def _set_limits(self, policy: Policy, share: NDArray) -> None:
        usable = self._graph.up & (share >= 1)
        bounds = policy.bounds(self._problem.headroom)
        shortage = np.where(share >= 1, AMPLE, policy.shortage(share))
        limits = self.limits[policy.name] = Limits(
            bound=bounds,
            width=policy.widths(),
            excess_factors=excess_factors(sum_weights(self._graph.metric), bounds, policy.widths()),
            counted=(bounds < UNBOUNDED).astype(np.int64),
            shortage=shortage,
            usable=self._masks.setdefault(usable.tobytes(), usable),
            levels=np.unique(np.append(shortage, [AMPLE, np.inf])),
            threshold=float(policy.threshold),
            admitted=np.zeros(1, bool),
        )
        key = b"".join(np.asarray(part).tobytes() for part in limits)
        key += b"" if self._is_compiled else repr(policy).encode()  # a function sees it all
        self._kind[policy.name] = self._kinds.setdefault(key, len(self._kinds))
        if len(self._slack) < len(self._kinds):
            last = self._slack[-1] if self._slack else None
            self._slack.append(next_column(self._graph, limits, last))

    def _new_planner(self, room: int) -> Planner:
        if self._problem.planner == "exact":
            return ExactPlanner(self._graph, self.faults, room)
        if self._problem.planner == "paper":
            return PaperPlanner(self._graph, room)
        counts_traffic = any(plan.reads for plan in self._earlier)
        return CustomPlanner(self._problem, self._graph, room, counts_traffic)

    def _plan_tasks(self, destination: int, tasks: list[Task]) -> list[Entries]:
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


def _faults_for(problem: Problem, earlier: Sequence[Plan]) -> Faults | None:
    """Only `exact` needs them. They do not depend on the state of the links."""
    if problem.planner != "exact":
        return None
    for plan in earlier:
        if plan.faults and plan.problem.protects_as(problem):
            return plan.faults
    return find_faults(problem.network, problem.protected_groups, problem.protect == "routers")
