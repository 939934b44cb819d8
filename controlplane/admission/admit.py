"""The algorithms by name, and their result with a reason for each rejection."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qroute.controlplane.admission.baselines import one_by_one
from qroute.controlplane.admission.bound import lp_bound_mbps
from qroute.controlplane.admission.instance import UNLIMITED, Instance, Paths, build_instance
from qroute.controlplane.admission.paper import admit_by_paper
from qroute.controlplane.admission.ripup import admit_by_ripup
from qroute.controlplane.admission.search import (
    BY_DELAY,
    BY_HOPS,
    Request,
    Search,
    find,
    requests,
    with_room,
)
from qroute.model.demands import Demand
from qroute.model.network import Network
from qroute.support.errors import InputError, unknown

ALGORITHMS: Mapping[str, Callable[[Instance], Paths]] = {
    "ripup": admit_by_ripup,
    "paper": admit_by_paper,
    "kspa": partial(admit_by_paper, rules=(1,), source=BY_DELAY, most=128),
    **{name: partial(one_by_one, name=name) for name in ("mda", "wsp", "swp")},
}
REASONS = {
    "unreachable": "no path joins its routers",
    "bandwidth": "no path is wide enough, even when empty",
    "hops": "every path that is wide enough has too many hops",
    "delay": "every path that is wide and short enough is too slow",
    "congested": "it would fit alone, but admitted demands are in its way",
    "overlooked": "it would still fit, but the algorithm did not find the path",
}


@dataclass(frozen=True)
class Admission:
    """By the ids of demands: the routers of those `admitted`, and why the rest are `rejected`."""

    algorithm: str
    admitted: dict[str, list[str]]
    rejected: dict[str, str]
    admitted_mbps: float
    demanded_mbps: float
    bound_mbps: float | None  # no algorithm admits more
    seconds: float
    _arcs: dict[str, list[int]]

    @property
    def admitted_pct(self) -> float:
        """Of the bandwidth demanded."""
        return (
            100 * self.admitted_mbps / self.demanded_mbps
            if self.rejected and self.demanded_mbps
            else 100.0
        )

    def as_json(self) -> dict[str, Any]:
        """Every field, as plain values."""
        plain = {name: value for name, value in vars(self).items() if name != "_arcs"}
        return plain | {
            "admitted": [{"id": i, "path": path} for i, path in self.admitted.items()],
            "rejected": [{"id": i, "reason": reason} for i, reason in self.rejected.items()],
            "admitted_pct": self.admitted_pct,
        }


def admit(
    network: Network, demands: Sequence[Demand], algorithm: str = "ripup", bound: bool = False
) -> Admission:
    """Choose demands and paths by an algorithm. `bound` also solves the linear relaxation."""
    if algorithm not in ALGORITHMS:
        raise unknown("algorithm", algorithm, ALGORITHMS)
    if len({demand.id for demand in demands}) < len(demands):
        raise InputError("two demands have the same id")
    started, net = time.perf_counter(), build_instance(network, demands)
    paths = dict(sorted(ALGORITHMS[algorithm](net).items()))

    def explain(s: Search, room: int) -> dict[str, str]:
        full = s._replace(left=s.left.copy())
        for i, path in paths.items():
            full.left[path] -= net.bandwidth[i]
        rejected = ((i, request) for i, request in enumerate(requests(net)) if i not in paths)
        return {demands[i].id: _reason(net, s, full, request) for i, request in rejected}

    rejected, seconds = with_room(net, explain), time.perf_counter() - started
    return Admission(
        algorithm=algorithm,
        admitted={demands[i].id: network.path_names(net.src[i], path) for i, path in paths.items()},
        rejected=rejected,
        admitted_mbps=sum(demands[i].bandwidth_mbps for i in paths),
        demanded_mbps=sum(demand.bandwidth_mbps for demand in demands),
        bound_mbps=lp_bound_mbps(net, paths) if bound else None,
        seconds=seconds,
        _arcs={demands[i].id: path for i, path in paths.items()},
    )


def _reason(net: Instance, empty: Search, full: Search, request: Request) -> str:
    if find(net, empty, request, BY_HOPS) >= 0:
        return "congested" if find(net, full, request, BY_HOPS) < 0 else "overlooked"
    for reason, relaxed in (
        ("delay", {"max_delay": UNLIMITED}),
        ("hops", {"max_hops": len(net.first)}),
        ("bandwidth", {"bandwidth": 0}),
    ):
        request = request._replace(**relaxed)
        if find(net, empty, request, BY_HOPS) >= 0:
            return reason
    return "unreachable"
