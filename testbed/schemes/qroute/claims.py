"""A testbed's flows, as QROUTE's routers and planner know them."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

from qroute.controlplane.planner.claims import Claim, FlowKey
from qroute.controlplane.planner.plan import Traffic
from qroute.model.addresses import FLOW_PORT
from qroute.model.policy import BEST_EFFORT, Policy
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.sources.tcp import Transfer

_TCP, _UDP = 6, 17


def key_of(flow: FlowSpec, number: int) -> FlowKey:
    """`number` is its place among the flows of its testbed."""
    addresses = int(flow.src.ip), int(flow.dst.ip)
    return FlowKey(flow.policy.id, *addresses, _TCP if flow.is_tcp else _UDP, *_ports(flow, number))


def _ports(flow: FlowSpec, number: int) -> tuple[int, int]:
    port = flow.source_port(number)
    return port, port if flow.is_tcp else FLOW_PORT


def claim_of(flow: FlowSpec, number: int, by_priority: bool) -> Claim:
    """A priority needs a meter, so there a policy without a bandwidth entitles to the rate."""
    mbps = flow.policy.bandwidth_mbps if flow.bandwidth_mbps is None else flow.bandwidth_mbps
    if by_priority and flow.policy.id and flow.bandwidth_mbps is None:
        mbps = mbps or flow.profile.rate_mbps
    return Claim(
        key_of(flow, number),
        flow.policy.name,
        flow.src.router,
        flow.dst.router,
        mbps,
        flow.profile.size,
        flow.start_s,
        flow.end_s(),
        None if flow.src.router == flow.dst.router else flow.route,
        flow.profile.bursts(mbps),
        pattern=flow.profile.pattern,
    )


def demand_of(flow: FlowSpec, number: int, by_priority: bool) -> Claim:
    """Its claim, with its rate. That of TCP is known only if the kernel paces it."""
    profile = flow.profile
    rate_mbps = (profile.most_mbps or 0.0) if isinstance(profile, Transfer) else profile.rate_mbps
    return dataclasses.replace(claim_of(flow, number, by_priority), rate_mbps=rate_mbps)


def traffic_of(flows: Sequence[FlowSpec], policies: Iterable[Policy]) -> Traffic:
    """A best-effort flow may happen to have the port of a policy, and so get its routes.

    TCP goes both ways. Its acknowledgements are best effort, and a reset has the DSCP of whatever
    it answers.
    """
    by_port = {port: policy for policy in policies for port in policy.ports}
    sources = defaultdict(set)
    for number, flow in enumerate(flows):
        claimed = [by_port[port] for port in _ports(flow, number) if port in by_port]
        for policy in [flow.policy] if flow.policy.id else [flow.policy, *claimed]:
            sources[policy.name, flow.dst.router].add(flow.src.router)
        for policy in [flow.policy, BEST_EFFORT, *claimed] if flow.is_tcp else []:
            sources[policy.name, flow.dst.router].add(flow.src.router)
            sources[policy.name, flow.src.router].add(flow.dst.router)
    return {key: tuple(sorted(routers)) for key, routers in sources.items()}
