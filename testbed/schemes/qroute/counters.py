"""Reads the counters of QROUTE's program."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.plan import Problem
from qroute.p4src.qroute import drop_reasons
from qroute.testbed.counters import Counters
from qroute.testbed.layout import Layout


async def read_counters(
    switches: Switches, layout: Layout, problem: Problem, queue_drops: NDArray
) -> Counters:
    """`queue_drops` is by arc, from the backend."""
    names = ("port_tx", "port_rx", "repairs", "drops", "dead_exits", "in_policy", "out_of_policy")
    tx, rx, repairs, drops, dead, good, bad = [
        (await switches.read_counter(n))[..., 0] for n in names
    ]
    network = layout.network

    def by_ends(per_arc: np.ndarray) -> Counter[tuple[str, str]]:
        total: Counter[tuple[str, str]] = Counter()
        for arc in np.flatnonzero(per_arc).tolist():
            total[network.ends(arc)] += int(per_arc[arc])
        return total

    dropped = Counter(
        {
            (router, reason): int(drops[i, index] + dead[i].sum() * (reason == "link_down"))
            for i, router in enumerate(network.routers)
            for index, reason in drop_reasons().items()
        }
    )
    policies = problem.policies.values()
    return Counters(
        sent=by_ends(tx[network.src, network.port]),
        received=by_ends(rx[network.dst, network.peer_port]),
        repaired=by_ends(repairs[network.src, network.port]),
        from_host=+Counter({host.name: int(rx[host.router, host.port]) for host in layout.hosts}),
        to_host=+Counter({host.name: int(tx[host.router, host.port]) for host in layout.hosts}),
        drops=+dropped,
        in_policy=+Counter({policy.name: int(good[:, policy.id].sum()) for policy in policies}),
        out_of_policy=+Counter({policy.name: int(bad[:, policy.id].sum()) for policy in policies}),
        queue_drops=by_ends(queue_drops),
    )
