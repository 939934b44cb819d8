"""The rows of the P4 program's tables, for hosts and for links. `route_rows` has those of routes.

Rows of a versioned table come without a version, sorted by cell, with a priority that only orders
them within their cell. `stamp` completes them.
"""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.controller.detour_classes import has_classes
from qroute.controlplane.planner.claims import FlowKey
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.search.faults import fault_codes
from qroute.model.addresses import CPU_PORT, GATEWAY_IP, GATEWAY_MAC
from qroute.model.hosts import Attachment
from qroute.model.network import BANDWIDTH, Network
from qroute.model.policy import Policy
from qroute.p4src.qroute import SOURCES, is_stale, port_bit, qroute_program
from qroute.p4src.schema import Table
from qroute.support.errors import InputError

ERA = 0x7FFF  # an entry serves from its own version to the last one of the same era
ORDER = 0xFFFF  # the bits of a priority that order a cell

# For each versioned table, the columns that identify a cell, in the order that rows are sorted.
CELL = {
    "link_metrics": ("switch", "port"),
    "shared_backup": ("egress_router", "switch", "fault"),
    "shared_transit": ("egress_router", "switch"),
    "live_members": ("switch", "group"),
    "members": ("switch", "group"),
    "splits": ("policy", "egress_router", "switch"),
    "segments": ("policy", "egress_router", "switch", "segment"),
    "backup": ("policy", "egress_router", "switch", "fault"),
    "alternates": ("policy", "egress_router", "switch"),
    "transit": ("policy", "egress_router", "switch"),
    "admission": ("policy", "egress_router", "switch"),
    "detour_segments": ("policy", "egress_router", "switch", "detour_class", "segment"),
    "detours": ("policy", "egress_router", "switch", "detour_class"),
    "detour_classes": ("policy", "egress_router", "switch", *FlowKey._fields[1:]),
}
OPEN_CELLS = ("transit",)  # a cell of these need not end in a row that matches every packet


@functools.cache
def table(name: str) -> Table:
    """A table of the program. Whatever runs it comes here first, so a stale one is refused here."""
    if is_stale():
        raise InputError(
            f"{SOURCES.resolve()}: the P4 sources have changed since they were compiled; "
            "run `qroute build`, which needs p4c, or undo the change"
        )
    return qroute_program().schema.tables[name]


def stamp(target: Table, rows: NDArray, version: ArrayLike) -> NDArray:
    """Make rows serve from `version` on. A newer cell outranks, and so hides, an older one."""
    born, at = np.asarray(version, np.int64), target.column("version")
    rows[:, at], rows[:, at + 1] = born, born | ERA
    rows[:, target.priority] = rows[:, target.priority] & ORDER | (born & ERA) << 16
    return rows


def fixed_rows(problem: Problem, hosts: Sequence[Attachment]) -> dict[str, NDArray]:
    """The tables that no plan changes."""
    routers = len(problem.network.routers)
    home, address, port, mac = (
        np.array([(h.router, int(h.ip), h.port, h.mac) for h in hosts], np.int64).reshape(-1, 4).T
    )
    rules = [np.empty((0, len(table("classifier").columns)), np.int64)]

    def classify(policy: Policy, **match: int) -> None:
        everywhere = np.arange(routers)
        rules.append(table("classifier").rows(everywhere, "set_policy", policy=policy.id, **match))

    for policy in problem.policies.values():
        if policy.id:
            classify(policy, priority=3, dscp=policy.id, dscp_mask=63)
        for number in policy.ports:
            classify(policy, priority=2, dst_port=number, dst_port_high=number)
            classify(policy, priority=1, src_port=number, src_port_high=number)
    source, host = _host_pairs(problem, home)
    return {
        "hosts": table("hosts").rows(
            home, "decapsulate", address=address, port=port, host_mac=mac, gateway_mac=GATEWAY_MAC
        ),
        "destinations": table("destinations").rows(
            source,
            "encapsulate",
            address=address[host],
            address_length=32,
            egress_router=home[host],
        ),
        "classifier": np.concatenate(rules),
        "gateways": _gateway_rows(hosts),
    }


def _gateway_rows(hosts: Sequence[Attachment]) -> NDArray:
    """The addresses for which each router answers ARP, besides the one that all do."""
    asked_for = {
        (host.router, int(gateway))
        for host in hosts
        for _, gateway in (host.setup.routes if host.setup else ())
        if gateway and str(gateway) != GATEWAY_IP
    }
    routers, addresses = np.array(sorted(asked_for), np.int64).reshape(-1, 2).T
    return table("gateways").rows(routers, "own_address", address=addresses)


def _host_pairs(problem: Problem, home: NDArray) -> NDArray:
    """Routers, and the hosts that each must know. `home` is each host's own router."""
    if problem.traffic is None:
        return np.indices((len(problem.network.routers), len(home))).reshape(2, -1)
    pairs = {
        (source, host)
        for (_, destination), sources in problem.traffic.items()
        for host in np.flatnonzero(home == destination).tolist()
        for source in sources
    }
    return np.array(sorted(pairs), np.int64).reshape(-1, 2).T


def port_rows(network: Network, hosts: Sequence[Attachment], version: int) -> NDArray:
    """`port_roles`, with hosts' packets getting `version`."""
    roles = table("port_roles")
    ends = np.array([[network.src, network.dst], [network.port, network.peer_port]]).reshape(2, -1)
    routers, ports = np.unique(ends, axis=1)
    edge = roles.rows(
        [host.router for host in hosts],
        "host_port",
        port=[host.port for host in hosts],
        version=version,
        hop_limit=min(16 * len(network.routers), 0xFFFF),  # far above any route with its repairs
    )
    return np.concatenate([roles.rows(routers, "core_port", port=ports), edge])


def down_rows(
    problem: Problem, links: Iterable[int], silent: Iterable[int] = ()
) -> dict[str, NDArray]:
    """The tables that tell routers which of their ports are dead.

    Those of the links that are only `silent` still carry the packets that have no other way.
    """
    network = problem.network
    down = network.arcs_of(links)
    may_work = network.arcs_of(silent)[down]
    routers, ports = network.src[down], network.port[down]
    faults = fault_codes(network, problem.protected_groups, down)[down]
    dead_ports = np.zeros(len(network.routers), np.int64)
    np.bitwise_or.at(dead_ports, routers, np.array([*map(port_bit, ports.tolist())], np.int64))
    marks = table("link_state").rows(
        routers,
        "link_down",
        port=ports,
        fault=faults,
        silent=may_work,
        dead_ports=dead_ports[routers],
    )
    exits = table("exit_state").rows(routers[~may_work], "exit_down", port=ports[~may_work])
    rows = {"link_state": marks, "exit_state": exits}
    if has_classes(problem):
        rows["detour_state"] = table("detour_state").rows(routers, "detour_down", port=ports)
    return rows


def _arcs_at(network: Network, rows: NDArray) -> NDArray:
    """For rows that start with a router and a port, the arc that leaves there, or -1."""
    arcs = np.full((len(network.routers), CPU_PORT + 2), -1)
    arcs[network.src, network.port] = np.arange(len(network.src))
    return arcs[rows[:, 0], rows[:, 1]]


def marked_links(network: Network, rows: NDArray) -> frozenset[int]:
    """The inverse of `down_rows`, for either table."""
    arcs = _arcs_at(network, rows)
    return frozenset(network.link[arcs[arcs >= 0]].tolist())


def installed_metrics(network: Network, rows: NDArray, version: int) -> NDArray:
    """What rows of `link_metrics` add to a packet of `version`; where none does, as declared."""
    target, metrics = table("link_metrics"), network.metrics
    at = target.column("version")
    serving = (
        (rows[:, at] <= version) & (version <= rows[:, at + 1]) & (_arcs_at(network, rows) >= 0)
    )
    rows = rows[serving & (rows[:, target.action] == target.action_index["add_metrics"])]
    rows = rows[np.argsort(rows[:, target.priority], kind="stable")]
    metrics[_arcs_at(network, rows)] = rows[:, [*map(target.column, ("delay", "jitter", "loss"))]]
    return metrics


def metric_rows(network: Network, charges_waits: bool = False) -> NDArray:
    """`link_metrics`: what each port adds to a packet's header.

    If it `charges_waits`, a port whose link has a bandwidth also adds the time in its queue.
    """
    delay, jitter, loss = network.metrics.T
    return table("link_metrics").rows(
        network.src,
        "add_metrics",
        port=network.port,
        delay=delay,
        jitter=jitter,
        loss=loss,
        charges_wait=np.isfinite(network.values[:, BANDWIDTH]) & charges_waits,
        priority=ORDER,
    )
