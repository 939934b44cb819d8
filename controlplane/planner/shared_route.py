"""Reads one pair's route out of a destination's entries, as the routers would follow them."""

from numpy.typing import NDArray

from qroute.controlplane.planner import entries as column
from qroute.controlplane.planner.claims import FlowKey
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.splits import SPLIT_PORT, member_for
from qroute.model.network import Network
from qroute.model.units import METRIC_MAX


def shared_route(
    network: Network,
    metrics: NDArray,
    entries: Entries,
    src: int,
    dst: int,
    flow: FlowKey | None = None,
) -> tuple[int, ...] | None:
    """The arcs of the route that a policy's flows share; None if the pair is refused.

    Where routers split, it is the branch that the hash of `flow` takes.
    `metrics` is `network.metrics`, which is too slow to work out for each flow.
    """
    ports = segment = 0
    exception = entries.admission[entries.admission[:, column.ROUTER] == src]
    if len(exception):
        ports, segment = exception[0, [column.PIN_PORTS, column.PIN_SEGMENT]].tolist()
        if not ports:
            return None
        ports = 0 if ports == column.NO_PIN else ports
    router, spent, arcs = src, [0, 0, 0], list[int]()
    while router != dst:
        if segment and not ports:
            ports, segment = _segment(entries, router, segment)
        if ports:
            ports, port = divmod(ports, 1 << column.PORT_BITS)
        else:
            # A spent stack leaves a packet to the default rows.
            port = _port_for(entries, router, [METRIC_MAX] * 3 if len(exception) else spent)
        if port == SPLIT_PORT:
            assert entries.splitting
            assert flow
            member = member_for(entries.splitting.first[router], router, flow)
            ports, segment, port = member.ports >> column.PORT_BITS, member.segment, member.port
        first, end = network.first_arc[router : router + 2].tolist()
        leaving = network.port[first:end].tolist()
        if port not in leaving or len(arcs) > len(network.src):
            return None
        arcs.append(first + leaving.index(port))
        router = int(network.dst[arcs[-1]])
        spent = [
            min(sum(both), METRIC_MAX)
            for both in zip(spent, metrics[arcs[-1]].tolist(), strict=True)
        ]
    return tuple(arcs)


def _port_for(entries: Entries, router: int, spent: list[int]) -> int:
    for _, delay, jitter, loss, port in entries.primary_at(router).tolist():
        if spent[0] <= delay and spent[1] <= jitter and spent[2] <= loss:
            return int(port)
    return 0


def _segment(entries: Entries, router: int, number: int) -> tuple[int, int]:
    rows = entries.segments
    [row] = rows[(rows[:, column.ROUTER] == router) & (rows[:, column.SEGMENT_ID] == number)]
    return int(row[column.SEGMENT_PORTS]), int(row[column.SEGMENT_NEXT])
