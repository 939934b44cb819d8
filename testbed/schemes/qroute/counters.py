"""Reads the counters of QROUTE's program."""

from collections import Counter

from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.plan import Problem
from qroute.p4src.qroute import drop_reasons
from qroute.testbed.counters import Counters, by_ends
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

    dropped = Counter(
        {
            (router, reason): int(drops[i, index] + dead[i].sum() * (reason == "link_down"))
            for i, router in enumerate(network.routers)
            for index, reason in drop_reasons().items()
        }
    )
    policies = problem.policies.values()
    return Counters(
        sent=by_ends(network, tx[network.src, network.port]),
        received=by_ends(network, rx[network.dst, network.peer_port]),
        repaired=by_ends(network, repairs[network.src, network.port]),
        from_host=+Counter({host.name: int(rx[host.router, host.port]) for host in layout.hosts}),
        to_host=+Counter({host.name: int(tx[host.router, host.port]) for host in layout.hosts}),
        drops=+dropped,
        in_policy=+Counter({policy.name: int(good[:, policy.id].sum()) for policy in policies}),
        out_of_policy=+Counter({policy.name: int(bad[:, policy.id].sum()) for policy in policies}),
        queue_drops=by_ends(network, queue_drops),
    )
