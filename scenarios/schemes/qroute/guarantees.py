"""A scenario's admitted demands and reserved flows, as pinned flows.

Both count what a packet really takes on a link, and keep a little back for probes.
"""

import dataclasses
from collections.abc import Sequence

from qroute.controlplane.reservation.book import Book
from qroute.controlplane.reservation.latency import Bucket, Held, Links
from qroute.model.addresses import source_port
from qroute.model.demands import Demand
from qroute.model.hosts import HostIndex
from qroute.model.network import BANDWIDTH, DELAY, Network
from qroute.model.policy import BEST_EFFORT
from qroute.p4src.qroute import Variant
from qroute.scenarios.schema.flows import AdmitSection, ReservationsSection
from qroute.support.errors import InputError, unknown
from qroute.testbed.links.queueing import SCHEDULERS, Reserved
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.generators import MAX_SIZE, Profile

KEPT_BACK = 0.01
_CLASSES = {"fifo": "srp", "wfq": "srp", "scfq": "wrp", "drr": "fb"}  # FIFO guarantees nothing


def admitted_flows(
    section: AdmitSection,
    demands: Sequence[Demand],
    network: Network,
    hosts: HostIndex,
    headroom: float,
    duration_s: float,
    variant: Variant,
) -> tuple[list[FlowSpec], dict[str, str]]:
    """A flow for each demand that fits, and the reason for each that does not."""
    from qroute.controlplane.admission.admit import admit

    demands = [d for d in demands if d.bandwidth_mbps > 0 and d.src != d.dst]
    if not demands:
        raise InputError("there are no demands; name a file with `demands`")
    Profile("constant", 0.1, section.size)
    frame, values = section.size + variant.headers.overhead_bytes(), network.values.copy()
    values[:, DELAY] += frame * 8e-3 / values[:, BANDWIDTH]
    values[:, BANDWIDTH] *= (1 - KEPT_BACK) * section.size / frame / section.scale
    tighter = [dataclasses.replace(d, delay_ms=d.delay_ms * (1 - headroom)) for d in demands]
    result, flows = admit(network.with_values(values), tighter, section.algorithm), []
    for demand in (demand for demand in demands if demand.id in result.admitted):
        profile = Profile("constant", demand.bandwidth_mbps * section.scale, section.size)
        profile.packets(duration_s)
        ends, route = (hosts[demand.src], hosts[demand.dst]), result._arcs[demand.id]
        flow = FlowSpec(demand.id, *ends, BEST_EFFORT, profile, duration_s)
        flows.append(dataclasses.replace(flow, route=tuple((arc,) for arc in route)))
    return flows, result.rejected


class Reserver:
    """Reserves for flows in turn. A later one may raise an earlier one's bound, to its deadline."""

    def __init__(self, section: ReservationsSection, network: Network, variant: Variant) -> None:
        if section.scheduler not in SCHEDULERS:
            raise unknown("scheduler", section.scheduler, SCHEDULERS)
        self._overhead_bytes = variant.headers.overhead_bytes()
        mtu_kbit = (MAX_SIZE + self._overhead_bytes) * 8e-3
        links = Links(network, _CLASSES[section.scheduler], mtu_kbit, section.node_delay, KEPT_BACK)
        self._book, self._held = Book(links, section.slack), dict[int, Held]()

    def reserve(self, number: int, flow: FlowSpec, deadline_ms: float) -> None:
        """Hold rates for the n-th flow. Raises `InputError` if none can keep its deadline."""
        profile = flow.profile
        if flow.route is not None:
            raise InputError("a flow with a deadline gets its route from the reservation")
        if profile.pattern not in ("greedy", "constant"):
            raise InputError("only a greedy or a constant flow keeps to a leaky bucket")
        framing = 1 + self._overhead_bytes / profile.size
        burst_kbit = max(profile.burst, profile.size) * framing * 8e-3
        bucket = Bucket(profile.rate_mbps * framing, burst_kbit, deadline_ms)
        if not (held := self._book.admit(flow.src.router, flow.dst.router, bucket)):
            shared = self._book.links.affected_by(range(len(self._book.links.users)))
            hint = "; earlier flows may need more reservations.slack" * bool(shared)
            raise InputError(f"no path and rates guarantee {deadline_ms:g} ms{hint}")
        self._held[number] = held

    def finish(self, flows: list[FlowSpec]) -> list[Reserved]:
        """Pin the reserved flows, in place, and return their queues."""
        queues = []
        for number, held in self._held.items():
            route, bucket = tuple((arc,) for arc in held.rates_mbps), held.bucket
            worst_ms = self._book.links.worst_case_ms(held)
            flows[number] = dataclasses.replace(flows[number], route=route, worst_case_ms=worst_ms)
            most_kbit = bucket.burst_kbit + bucket.rate_mbps * bucket.deadline_ms
            for arc, rate in held.rates_mbps.items():
                queues.append(Reserved(arc, source_port(number), rate, round(250 * most_kbit)))
        return queues
