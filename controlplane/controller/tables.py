"""The rows of the P4 program's tables, for a plan, for hosts, and for links that are down.

Rows of a versioned table come without a version, sorted by cell, with a priority that only orders
them within their cell. `stamp` completes them.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.planner import entries as column
from qroute.controlplane.planner.entries import Entries
from qroute.model.addresses import CPU_PORT, GATEWAY_MAC
from qroute.model.hosts import Attachment
from qroute.model.network import Network
from qroute.model.policy import Policy
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import SOURCES, is_stale, port_bit, qroute_program
from qroute.p4src.schema import Table
from qroute.support.errors import InputError

ERA = 0x7FFF  # an entry serves from its own version to the last one of the same era
ORDER = 0xFFFF  # the bits of a priority that order a cell

# For each versioned table, the columns that identify a cell, in the order that rows are sorted.
CELL = {
    "link_metrics": ("switch", "port"),
    "segments": ("policy", "egress_router", "switch", "segment"),
    "backup": ("policy", "egress_router", "switch", "fault"),
    "alternates": ("policy", "egress_router", "switch"),
    "transit": ("policy", "egress_router", "switch"),
    "admission": ("policy", "egress_router", "switch"),
}


class Routing(NamedTuple):
    """The entries of one policy and destination."""

    policy: Policy
    destination: int
    entries: Entries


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


def fixed_rows(
    network: Network, hosts: Sequence[Attachment], policies: Iterable[Policy]
) -> dict[str, NDArray]:
    """The tables that no plan changes."""
    routers = len(network.routers)
    home, address, port, mac = (
        np.array([(h.router, int(h.ip), h.port, h.mac) for h in hosts], np.int64).reshape(-1, 4).T
    )
    rules = [np.empty((0, len(table("classifier").columns)), np.int64)]

    def classify(policy: Policy, **match: int) -> None:
        everywhere = np.arange(routers)
        rules.append(table("classifier").rows(everywhere, "set_policy", policy=policy.id, **match))

    for policy in policies:
        if policy.id:
            classify(policy, priority=3, dscp=policy.id, dscp_mask=63)
        for number in policy.ports:
            classify(policy, priority=2, dst_port=number, dst_port_high=number)
            classify(policy, priority=1, src_port=number, src_port_high=number)
    return {
        "hosts": table("hosts").rows(
            home, "decapsulate", address=address, port=port, host_mac=mac, gateway_mac=GATEWAY_MAC
        ),
        "destinations": table("destinations").rows(
            np.repeat(np.arange(routers), len(hosts)),
            "encapsulate",
            address=np.tile(address, routers),
            address_length=32,
            egress_router=np.tile(home, routers),
        ),
        "classifier": np.concatenate(rules),
    }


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
    network: Network, links: Iterable[int], silent: Iterable[int] = ()
) -> dict[str, NDArray]:
    """The tables that tell routers which of their ports are dead.

    Those of the links that are only `silent` still carry the packets that have no other way.
    """
    down = network.arcs_of(links)
    may_work = network.arcs_of(silent)[down]
    bundle = network.bundle[down]
    whole = (bundle >= 0) & ~np.isin(bundle, network.bundle[~down])
    routers, ports = network.src[down], network.port[down]
    faults = np.where(whole, network.port[bundle] + column.WHOLE_BUNDLE, ports)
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
    return {"link_state": marks, "exit_state": exits}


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


def metric_rows(network: Network) -> NDArray:
    """`link_metrics`: what each port adds to a packet's header."""
    delay, jitter, loss = network.metrics.T
    return table("link_metrics").rows(
        network.src,
        "add_metrics",
        port=network.port,
        delay=delay,
        jitter=jitter,
        loss=loss,
        priority=ORDER,
    )


def _start(
    name: str, action: str, routings: Sequence[Routing], parts: list[NDArray]
) -> tuple[NDArray, NDArray]:
    """The planner's rows, joined, and table rows with their router, policy and destination."""
    source, sizes = np.concatenate(parts), [len(part) for part in parts]
    rows = table(name).rows(
        source[:, column.ROUTER],
        action,
        policy=np.repeat([routing.policy.id for routing in routings], sizes),
        egress_router=np.repeat([routing.destination for routing in routings], sizes),
        priority=ORDER,
    )
    return source, rows


def _set_ranges(name: str, source: NDArray, rows: NDArray) -> None:
    """Fill in the most that a packet may have spent."""
    for k, metric in enumerate(("elapsed_delay", "elapsed_jitter", "elapsed_loss")):
        rows[:, table(name).column(f"{metric}.high")] = source[:, column.MAX_DELAY + k]


def _order_cells(name: str, rows: NDArray) -> NDArray:
    """Give each cell's rows falling priorities. Returns a mask of each cell's last row."""
    target = table(name)
    starts_cell = np.zeros(len(rows), bool)
    starts_cell[:1] = True
    for key in map(target.column, CELL[name]):
        starts_cell[1:] |= rows[1:, key] != rows[:-1, key]
    index = np.arange(len(rows))
    start_of_own_cell = np.maximum.accumulate(index * starts_cell)
    rows[:, target.priority] = ORDER - (index - start_of_own_cell)
    return np.roll(starts_cell, -1)


def _transit_rows(routings: Sequence[Routing]) -> NDArray:
    transit = table("transit")
    at = transit.column
    source, rows = _start("transit", "forward", routings, [r.entries.primary for r in routings])
    rows[:, at("port")] = source[:, column.PORT]

    # Each routing has two rows at its destination: for packets in time, and then for the rest.
    at_destination = np.flatnonzero(source[:, column.ROUTER] == rows[:, at("egress_router")])
    in_time, late = at_destination.reshape(-1, 2).T
    rows[in_time, transit.action] = transit.action_index["arrive"]
    rows[late, transit.action] = transit.action_index["arrive_late"]

    # Headroom tightens the plan, but a packet that arrives is judged by the policy itself.
    bounds = np.minimum([routing.policy.bounds() for routing in routings], METRIC_MAX)
    source[in_time, column.MAX_DELAY : column.MAX_LOSS + 1] = bounds
    _set_ranges("transit", source, rows)
    is_default = _order_cells("transit", rows)

    # A packet that is `on_tree` skips the rows that need the bit to be 0, and so takes the default.
    needs_zero = ~is_default
    needs_zero[at_destination] = False
    rows[:, at("on_tree.mask")] = needs_zero
    return rows


def _backup_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("backup").column
    source, rows = _start("backup", "repair", routings, [r.entries.backup for r in routings])
    rows[:, at("fault")] = source[:, column.FAULT]
    high = source[:, column.PORTS_HIGH].astype(np.int64)
    rows[:, at("ports")] = high << 32 | source[:, column.PORTS_LOW]
    rows[:, at("segment")], rows[:, at("rank")] = source[:, column.SEGMENT], source[:, column.RANK]
    rows[:, at("on_tree")] = source[:, column.FLAGS] & column.ON_TREE != 0
    rows[:, at("low_bandwidth")] = source[:, column.FLAGS] & column.LOW_BANDWIDTH != 0
    rows[rows[:, at("ports")] == 0, at("action")] = table("backup").action_index["no_detour"]
    _set_ranges("backup", source, rows)
    _order_cells("backup", rows)
    return rows


def _alternate_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("alternates").column
    parts = [routing.entries.alternates for routing in routings]
    source, rows = _start("alternates", "take_alternate", routings, parts)
    rows[:, at("ports")] = source[:, column.PIN_PORTS]
    rows[:, at("segment")] = source[:, column.PIN_SEGMENT]
    rows[:, at("low_bandwidth")] = source[:, column.PIN_LOW_BANDWIDTH]
    rows[:, at("dead_ports")] = source[:, column.DEAD_PORTS]
    rows[:, at("dead_ports.mask")] = source[:, column.DEAD_PORTS]
    _order_cells("alternates", rows)
    return rows


def _segment_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("segments").column
    source, rows = _start("segments", "refill", routings, [r.entries.segments for r in routings])
    rows[:, [at("segment"), at("ports"), at("next")]] = source[:, column.SEGMENT_ID :]
    return rows


def _admission_cells(entries: Entries) -> NDArray:
    """Each router's pinned flows, then the row for the whole pair, whose flow is 0.

    A pair that is simply admitted needs a row, with -1 for its ports, only below a pinned flow.
    """
    if not len(entries.pins) + len(entries.admission):
        return entries.pins
    plain = np.setdiff1d(entries.pins[:, column.ROUTER], entries.admission[:, column.ROUTER])
    last = np.zeros((len(entries.admission) + len(plain), column.PIN_FLOW + 1), np.int64)
    last[len(plain) :, : column.PIN_FLOW] = entries.admission
    last[: len(plain), column.ROUTER], last[: len(plain), column.PIN_PORTS] = plain, -1
    rows = np.concatenate([entries.pins, last])
    return rows[np.argsort(rows[:, column.ROUTER], kind="stable")]


def _admission_rows(routings: Sequence[Routing]) -> NDArray:
    admission = table("admission")
    at = admission.column
    cells = [_admission_cells(routing.entries) for routing in routings]
    source, rows = _start("admission", "pin", routings, cells)
    stacks, flow = source[:, column.PIN_PORTS : column.PIN_FLOW], source[:, column.PIN_FLOW]
    rows[:, [at("ports"), at("segment"), at("low_bandwidth")]] = np.maximum(stacks, 0)
    rows[stacks[:, 0] == 0, admission.action] = admission.action_index["refuse"]
    rows[stacks[:, 0] < 0, admission.action] = admission.action_index["admit"]
    rows[flow > 0, at("flow") : at("flow") + 2] = flow[flow > 0, None]
    _order_cells("admission", rows)
    return rows


# Each takes routings in order of policy id and destination.
ROUTE_ROWS: Mapping[str, Callable[[Sequence[Routing]], NDArray]] = {
    "segments": _segment_rows,
    "backup": _backup_rows,
    "alternates": _alternate_rows,
    "transit": _transit_rows,
    "admission": _admission_rows,
}
