"""Sends packets through the compiled pipeline under failures, and judges what became of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.plan import Plan
from qroute.p4src.qroute import drop_reasons
from qroute.support.progress import Progress
from qroute.testbed.schemes.qroute.judge import Judge
from qroute.testbed.schemes.qroute.survey import pairs, within_policy
from qroute.testbed.schemes.qroute.tracer import Tracer, Walks, fate_name

FAULTS = ("loops", "lost_but_reachable", "late_but_feasible")
_FATE = {name: index for index, name in drop_reasons().items()}


@dataclass
class Findings:
    """What became of the packets of one verification."""

    failures: int
    cases: int = 0
    faults: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FAULTS, 0))
    late_and_infeasible: int = 0
    cut_off: int = 0
    first_link_cases: int = 0  # of the single failures, those of a route's first link
    first_link_repaired: int = 0
    counterexamples: dict[str, dict[str, Any]] = field(default_factory=dict)
    bridges: list[tuple[str, str]] = field(default_factory=list)
    passed: bool = True  # past one failure, only freedom from loops is promised

    @property
    def coverage_pct(self) -> float | None:
        """The share of routes that still arrive when their first link fails, if any were tried."""
        cases = self.first_link_cases
        return 100 * self.first_link_repaired / cases if cases else None

    def as_json(self) -> dict[str, Any]:
        """Every count, as plain values."""
        others = {name: value for name, value in vars(self).items() if name != "faults"}
        return self.faults | others | {"coverage_pct": self.coverage_pct}


class Verifier:
    """`tracer` holds the tables to check; `plan` says only what each policy was allowed to use."""

    def __init__(self, plan: Plan, tracer: Tracer) -> None:
        self._plan, self._tracer, self._network = plan, tracer, plan.problem.network
        self._judge, self._metrics = Judge(self._network), self._network.metrics

    def verify(self, failures: int = 1, samples: int = 100, seed: int = 1) -> Findings:
        """Every route and placed flow without failures; then with each of its links failed.

        For more `failures` than one, it takes `samples` sets of links.
        """
        policies = self._plan.qos_policies()
        self._found = Findings(failures, bridges=self._bridges())
        random = np.random.default_rng(seed)
        progress = Progress("Verifying policies", len(policies))
        for policy in policies:
            src, dst = self._packets(policy)
            routes = self._check(policy, [], src, dst)
            crossing = self._crossing(routes)
            if failures == 1:
                sets: Iterator[list[int]] = ([link] for link in crossing)
            else:
                count = samples if failures and crossing else 0
                sets = (
                    self._draw(policy, failures, crossing, src, dst, random) for _ in range(count)
                )
            for down in sets:
                hit = np.unique(np.concatenate([crossing[k] for k in down if k in crossing]))
                walks = self._check(policy, down, src[hit], dst[hit], routes, hit)
                if failures == 1:
                    is_first = self._network.link[routes.arcs[routes.first[hit]]] == down[0]
                    self._found.first_link_cases += int(is_first.sum())
                    self._found.first_link_repaired += int(walks.delivered[is_first].sum())
                progress.advance(0)
            progress.advance()
        return self._found

    def _packets(self, policy: str) -> tuple[NDArray, NDArray]:
        """The ends of every pair, then of each flow that was pinned for lack of room."""
        src, dst = pairs(*[range(len(self._network.routers))] * 2)
        pinned = [
            (claim.src, claim.dst, key.number)
            for key, (claim, _, is_pinned, _) in self._plan.placement.items()
            if is_pinned and claim.policy == policy and claim.route is None
        ]
        shared = np.stack([src, dst, np.zeros_like(src)], axis=1)
        src, dst, self._flows = np.concatenate([shared, np.array(pinned, int).reshape(-1, 3)]).T
        return src, dst

    def _crossing(self, routes: Walks) -> dict[int, NDArray]:
        """For each link, the delivered routes that cross it."""
        route = np.repeat(np.arange(len(routes.fate), dtype=np.int32), np.diff(routes.first))
        link = self._network.link[routes.arcs][routes.delivered[route]]
        order = np.argsort(link, kind="stable")
        links, starts = np.unique(link[order], return_index=True)
        shares = np.split(route[routes.delivered[route]][order], starts[1:])
        return dict(zip(links.tolist(), shares, strict=False))

    def _draw(
        self,
        policy: str,
        count: int,
        crossing: dict[int, NDArray],
        src: NDArray,
        dst: NDArray,
        random: np.random.Generator,
    ) -> list[int]:
        """Failures that one packet meets one after another: unrelated ones would test little."""
        network, down = self._network, [int(random.choice(list(crossing)))]
        route = random.choice(crossing[down[0]])
        while len(down) < min(count, network.link_count):
            self._tracer.set_down(down)
            dscp = self._plan.problem.policies[policy].id
            walk = self._tracer.walk(dscp, src[route], dst[route], self._flows[route])
            options = (
                network.link[walk.arcs] if len(walk.arcs) else np.setdiff1d(network.link, down)
            )
            down.append(int(random.choice(options)))
        return down

    def _check(
        self,
        policy: str,
        down: list[int],
        src: NDArray,
        dst: NDArray,
        routes: Walks | None = None,
        numbers: NDArray | None = None,
    ) -> Walks:
        """`routes.path(numbers[i])` is where packet i goes without failures."""
        problem, found, alive = self._plan.problem, self._found, ~self._network.arcs_of(down)
        self._tracer.set_down(down)
        flows = self._flows if numbers is None else self._flows[numbers]
        walks = self._tracer.walk(problem.policies[policy].id, src, dst, flows)
        found.cases += len(src)
        looped = walks.fate == _FATE["hop_limit"]
        doubtful = np.flatnonzero(~within_policy(self._plan, policy, walks) & ~looped)

        # Judge each from where it first met a dead link, with what it had spent by then.
        where, spent = src[doubtful], np.zeros((len(doubtful), 3), np.int64)
        usable, was_wide = self._plan.usable(policy), np.ones(len(doubtful), bool)
        if routes is None:  # a flow that needs less than its policy may be on a thinner link
            narrow = walks.total((~usable).astype(np.int64))[doubtful] > 0
            was_wide &= ~(narrow & (flows[doubtful] != 0))
        elif numbers is not None:
            at = routes.first[numbers[doubtful]]
            while (going := np.flatnonzero(alive[routes.arcs[at]])).size:
                spent[going] += self._metrics[routes.arcs[at[going]]]
                was_wide[going] &= usable[routes.arcs[at[going]]]
                at[going] += 1
            where = self._network.src[routes.arcs[at]]
        budgets = problem.policies[policy].bounds(problem.headroom) - spent
        reachable, feasible = np.zeros((2, len(src)), bool)
        for router in np.unique(where):
            some, packets = where == router, doubtful[where == router]
            reachable[packets] = self._judge.reachable(router, alive)[dst[packets]]
            fits = self._judge.feasible(router, alive & usable, dst[packets], budgets[some])
            feasible[packets] = fits & was_wide[some]

        refused = (routes is None) & (walks.fate == _FATE["no_route"]) & (np.diff(walks.first) == 0)
        lost = ~walks.delivered & np.where(refused, feasible, reachable)
        late = walks.delivered & feasible
        found.late_and_infeasible += int(np.count_nonzero(walks.delivered[doubtful]) - late.sum())
        found.cut_off += int((~walks.delivered & ~looped & ~lost).sum())
        for kind, faulty in zip(FAULTS, (looped, lost, late), strict=True):
            if faulty.any():
                found.faults[kind] += int(faulty.sum())
                found.passed &= kind != "loops" and len(down) > 1
                i = int(faulty.argmax())
                found.counterexamples.setdefault(
                    kind, self._example(policy, down, src[i], dst[i], walks, i)
                )
        return walks

    def _example(
        self, policy: str, down: list[int], src: int, dst: int, walks: Walks, i: int
    ) -> dict[str, Any]:
        network = self._network
        return {
            "policy": policy,
            "from": network.routers[src],
            "to": network.routers[dst],
            "failed": [network.ends(network.link_arc[link]) for link in down],
            "path": network.path_names(src, walks.path(i)[: 2 * len(network.routers)]),
            "outcome": fate_name(int(walks.fate[i])),
        }

    def _bridges(self) -> list[tuple[str, str]]:
        """The links without which one end cannot reach the other."""
        network = self._network
        cut = {
            int(link): None
            for link, src, dst in zip(network.link, network.src, network.dst, strict=True)
            if not self._judge.reachable(src, network.link != link)[dst]
        }
        return [network.ends(network.link_arc[link]) for link in sorted(cut)]
