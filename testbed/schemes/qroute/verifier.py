"""Sends packets through the compiled pipeline under failures, and judges what became of them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.plan import Plan
from qroute.p4src.qroute import shipped
from qroute.support.progress import Progress
from qroute.testbed.schemes.qroute.branches import Branches, Explorer
from qroute.testbed.schemes.qroute.feasibility import FeasibilityCheck
from qroute.testbed.schemes.qroute.outages import Outage, shared_outages
from qroute.testbed.schemes.qroute.traced_routes import name_branch, pairs, within_policy
from qroute.testbed.schemes.qroute.tracer import Tracer, Walks, fate_name

FAULTS = ("loops", "lost_but_reachable", "late_but_feasible")
_FATE = {name: index for index, name in shipped().drop_reasons.items()}


@dataclass
class Findings:
    """What became of the packets of one verification."""

    failures: int
    protect: str = "links"  # what the plan was made for
    cases: int = 0
    router_cases: int = 0  # of the cases, those with one router down
    group_cases: int = 0  # and with one risk group
    faults: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FAULTS, 0))
    late_and_infeasible: int = 0
    cut_off: int = 0
    first_link_cases: int = 0  # of the single failures, those of a route's first link
    first_link_repaired: int = 0
    counterexamples: dict[str, dict[str, Any]] = field(default_factory=dict)
    bridges: list[tuple[str, str]] = field(default_factory=list)
    cut_routers: list[str] | None = None  # looked for only if routers were failed
    risk_groups: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    partly_followed: int = 0  # routes and repairs with over `MOST_BRANCHES` branches
    # Of a scenario's flows, as `overloads.RoomFindings` has them.
    overloads: list[dict[str, Any]] = field(default_factory=list)
    unprotected: list[str] = field(default_factory=list)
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
        self._feasibility, self._metrics = FeasibilityCheck(self._network), self._network.metrics

    def verify(
        self, failures: int = 1, samples: int = 100, seed: int = 1, routers: bool = False
    ) -> Findings:
        """Every route and placed flow without failures; then with each of its links failed.

        For more `failures` than one, it takes `samples` sets of them. It also fails each risk
        group and, if `routers`, each router that a route passes through. Where routers split, each
        branch of a route is a route of its own, and so is each branch of its repair.
        """
        problem, policies = self._plan.problem, self._plan.qos_policies()
        self._found = Findings(
            failures,
            problem.protect,
            bridges=self._bridges(),
            cut_routers=self._cut_routers() if routers else None,
            risk_groups={
                name: self._network.link_ends(sorted(links))
                for name, links in problem.risk_groups.items()
            },
        )
        self._first_links = np.zeros(2)  # the routes that lost theirs, and those that still arrived
        shared = list(shared_outages(problem, routers))
        random = np.random.default_rng(seed)
        progress = Progress("Verifying policies", len(policies))
        for policy in policies:
            self._explorer = Explorer(self._plan, self._tracer, policy)
            self._tracer.set_down([])
            ends = self._packets(policy)
            routes = self._explorer.follow(*ends)
            self._check(policy, Outage([]), routes, *ends)
            src, dst, flows = (end[routes.packet] for end in ends)
            crossing = self._crossing(routes)
            if failures == 1:
                outages: Iterator[Outage] = (Outage([link]) for link in crossing)
            else:
                count = samples if failures and crossing else 0
                outages = (
                    self._draw(
                        policy, failures, shared, crossing, routes, (src, dst, flows), random
                    )
                    for _ in range(count)
                )
            for outage in itertools.chain(outages, shared):
                hit = self._hit(outage, crossing, src, dst)
                if len(hit):
                    self._tracer.set_down(outage.links)
                    walks = self._explorer.follow_on(routes, hit, src, dst, flows)
                    self._check(policy, outage, walks, src, dst, flows, routes)
                    self._count(outage, walks, routes.arcs[routes.first[walks.packet]])
                progress.advance(0)
            progress.advance()
        return self._found

    def _hit(
        self, outage: Outage, crossing: dict[int, NDArray], src: NDArray, dst: NDArray
    ) -> NDArray:
        """The routes that cross a dead link, but for those that start or end at a dead router."""
        crossed = [crossing[link] for link in outage.links if link in crossing]
        hit = np.unique(np.concatenate([np.empty(0, np.int32), *crossed]))
        if outage.router is None:
            return hit
        router = self._network.index(outage.router)
        return hit[(src[hit] != router) & (dst[hit] != router)]

    def _count(self, outage: Outage, walks: Branches, first_arcs: NDArray) -> None:
        """`first_arcs` are those of the packets' routes without failures."""
        found = self._found
        if outage.router is not None:
            found.router_cases += len(first_arcs)
        elif outage.group is not None:
            found.group_cases += len(first_arcs)
        elif found.failures == 1:
            is_first = self._network.link[first_arcs] == outage.links[0]
            # A branch counts for its share of a route, or routes that split would weigh more.
            self._first_links += (
                walks.share[is_first].sum(),
                walks.share[is_first & walks.delivered].sum(),
            )
            found.first_link_cases, found.first_link_repaired = map(
                round, self._first_links.tolist()
            )

    def _packets(self, policy: str) -> tuple[NDArray, NDArray, NDArray]:
        """The ends of every pair, then of each flow pinned for lack of room, and its number."""
        src, dst = pairs(*[range(len(self._network.routers))] * 2)
        pinned = [
            (claim.src, claim.dst, key.number)
            for key, (claim, _, is_pinned, *_) in self._plan.placement.items()
            if is_pinned and claim.policy == policy and claim.route is None
        ]
        shared = np.stack([src, dst, np.zeros_like(src)], axis=1)
        src, dst, flows = np.concatenate([shared, np.array(pinned, int).reshape(-1, 3)]).T
        return src, dst, flows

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
        shared: list[Outage],
        crossing: dict[int, NDArray],
        routes: Branches,
        packets: tuple[NDArray, NDArray, NDArray],
        random: np.random.Generator,
    ) -> Outage:
        """Failures that one packet meets one after another: unrelated ones would test little."""
        network, first = self._network, int(random.choice(list(crossing)))
        route = random.choice(crossing[first])
        src, dst, flow = (part[[route]] for part in packets)
        steering = self._explorer.steering(routes.choices[[route]], dst)
        down = _with_shared_risk(first, shared, random)
        for _ in range(count - 1):
            if len(down) == network.link_count:
                break
            self._tracer.set_down(down)
            dscp = self._plan.problem.policies[policy].id
            walk = self._tracer.walk(dscp, src, dst, flow, steering)
            options = (
                network.link[walk.arcs] if len(walk.arcs) else np.setdiff1d(network.link, down)
            )
            links = _with_shared_risk(int(random.choice(options)), shared, random)
            down += [link for link in links if link not in down]
        return Outage(down)

    def _check(
        self,
        policy: str,
        outage: Outage,
        walks: Branches,
        src: NDArray,
        dst: NDArray,
        flows: NDArray,
        routes: Walks | None = None,
    ) -> None:
        """The ends and flows are by `walks.packet`, and so are the `routes` without failures."""
        problem, found = self._plan.problem, self._found
        alive = ~self._network.arcs_of(outage.links)
        src, dst, flows = src[walks.packet], dst[walks.packet], flows[walks.packet]
        found.cases += len(src)
        found.partly_followed += int(walks.is_partial.sum())
        looped = walks.fate == _FATE["hop_limit"]
        doubtful = np.flatnonzero(~within_policy(self._plan, policy, walks) & ~looped)

        # Judge each from where it first met a dead link, with what it had spent by then.
        where, spent = src[doubtful], np.zeros((len(doubtful), 3), np.int64)
        usable, was_wide = self._plan.usable(policy), np.ones(len(doubtful), bool)
        if routes is None:  # a flow that needs less than its policy may be on a thinner link
            narrow = walks.total((~usable).astype(np.int64))[doubtful] > 0
            was_wide &= ~(narrow & (flows[doubtful] != 0))
        else:
            at = routes.first[walks.packet[doubtful]]
            while (going := np.flatnonzero(alive[routes.arcs[at]])).size:
                spent[going] += self._metrics[routes.arcs[at[going]]]
                was_wide[going] &= usable[routes.arcs[at[going]]]
                at[going] += 1
            where = self._network.src[routes.arcs[at]]
        budgets = problem.policies[policy].bounds(problem.headroom) - spent
        reachable, feasible = np.zeros((2, len(src)), bool)
        for router in np.unique(where):
            some, packets = where == router, doubtful[where == router]
            reachable[packets] = self._feasibility.reachable(router, alive)[dst[packets]]
            fits = self._feasibility.feasible(router, alive & usable, dst[packets], budgets[some])
            feasible[packets] = fits & was_wide[some]

        refused = (routes is None) & (walks.fate == _FATE["no_route"]) & (np.diff(walks.first) == 0)
        lost = ~walks.delivered & np.where(refused, feasible, reachable)
        late = walks.delivered & feasible
        found.late_and_infeasible += int(np.count_nonzero(walks.delivered[doubtful]) - late.sum())
        found.cut_off += int((~walks.delivered & ~looped & ~lost).sum())
        for kind, faulty in zip(FAULTS, (looped, lost, late), strict=True):
            if faulty.any():
                found.faults[kind] += int(faulty.sum())
                breaks_promise = kind == "loops" or outage.is_single
                # The first fault that fails the verification is always among the examples.
                if kind not in found.counterexamples or (breaks_promise and found.passed):
                    i = int(faulty.argmax())
                    example = self._example(policy, outage, src[i], dst[i], walks, i)
                    found.counterexamples[kind] = example
                found.passed &= not breaks_promise

    def _example(
        self, policy: str, outage: Outage, src: int, dst: int, walks: Branches, i: int
    ) -> dict[str, Any]:
        network = self._network
        return {
            "policy": policy,
            "from": network.routers[src],
            "to": network.routers[dst],
            "failed": network.link_ends(outage.links),
            "failed_router": outage.router,
            "failed_group": outage.group,
            "path": network.path_names(src, walks.path(i)[: 2 * len(network.routers)]),
            "branch": name_branch(network, walks, i),
            "outcome": fate_name(int(walks.fate[i]), self._tracer.variant),
        }

    def _bridges(self) -> list[tuple[str, str]]:
        """The links without which one end cannot reach the other."""
        network = self._network
        cut = {
            int(link): None
            for link, src, dst in zip(network.link, network.src, network.dst, strict=True)
            if not self._feasibility.reachable(src, network.link != link)[dst]
        }
        return network.link_ends(sorted(cut))

    def _cut_routers(self) -> list[str]:
        """The routers without which one of their neighbours cannot reach another."""
        network, cut = self._network, []
        for router, name in enumerate(network.routers):
            entering, leaving = network.dst == router, network.src == router
            alive, after = ~(entering | leaving), network.dst[leaving]
            before = np.unique(network.src[entering])
            if not all(self._feasibility.reachable(start, alive)[after].all() for start in before):
                cut.append(name)
        return cut


def _with_shared_risk(link: int, shared: list[Outage], random: np.random.Generator) -> list[int]:
    """The link alone or, as likely as that, the links of each router or group that has it."""
    choices = [[link], *(outage.links for outage in shared if link in outage.links)]
    return list(choices[random.integers(len(choices))])
