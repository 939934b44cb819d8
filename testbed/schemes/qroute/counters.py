"""Reads the counters of QROUTE's program."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qroute.controlplane.p4runtime.switches import Switches
from qroute.testbed.counters import Counters, by_ends
from qroute.testbed.layout import Layout


@dataclass(frozen=True)
class QrouteCounters(Counters):
    """Here `sent` is the routers' own count, also of what hosts have sent them."""

    received: Counter[tuple[str, str]]  # by the router that sent them, and the one that got them
    repaired: Counter[tuple[str, str]]  # sent on a detour instead of over this link
    from_host: Counter[str]
    to_host: Counter[str]
    drops: Counter[tuple[str, str]]  # by router and reason
    in_policy: Counter[str]  # by policy, judged at the last router from the header
    out_of_policy: Counter[str]


async def read_counters(
    switches: Switches, layout: Layout, of_links: Counters, drop_reasons: Mapping[int, str]
) -> QrouteCounters:
    """Read them from every router."""
    names = ("port_tx", "port_rx", "repairs", "drops", "dead_exits", "in_policy", "out_of_policy")
    tx, rx, repairs, drops, dead, good, bad = [
        (await switches.read_counter(n))[..., 0] for n in names
    ]
    network = layout.network

    dropped = Counter(
        {
            (router, reason): int(drops[i, index] + dead[i].sum() * (reason == "link_down"))
            for i, router in enumerate(network.routers)
            for index, reason in drop_reasons.items()
        }
    )
    # In the order of the links' channels: the arcs, and then each host's link up and down.
    at_hosts = [count[host.router, host.port] for host in layout.hosts for count in (rx, tx)]
    sent = by_ends(network, np.append(tx[network.src, network.port], at_hosts), layout.hosts)
    policies = layout.policies.values()
    return QrouteCounters(
        sent=sent,
        received=by_ends(network, rx[network.dst, network.peer_port]),
        repaired=by_ends(network, repairs[network.src, network.port]),
        from_host=+Counter({host.name: int(rx[host.router, host.port]) for host in layout.hosts}),
        to_host=+Counter({host.name: int(tx[host.router, host.port]) for host in layout.hosts}),
        drops=+dropped,
        in_policy=+Counter({policy.name: int(good[:, policy.id].sum()) for policy in policies}),
        out_of_policy=+Counter({policy.name: int(bad[:, policy.id].sum()) for policy in policies}),
        queue_drops=of_links.queue_drops,
    )
