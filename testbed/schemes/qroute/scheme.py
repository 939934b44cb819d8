"""QROUTE, as a scheme for the testbed."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from ipaddress import IPv4Address, IPv4Network
from typing import TYPE_CHECKING, Any

import numpy as np

from qroute.controlplane.controller.monitor.demand import first_offered
from qroute.controlplane.controller.monitor.listing import split_listed
from qroute.controlplane.controller.monitor.probes import STAMP_AT, probe_mbps
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.catalogue import is_built_in
from qroute.controlplane.planner.claims import Claim, Load, Offered
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.model.addresses import CPU_PORT, GATEWAY_IP, GATEWAY_MAC
from qroute.model.hosts import HostSetup
from qroute.model.network import BANDWIDTH, Hops, Network
from qroute.p4src.headers import ETHERNET_BYTES, Headers
from qroute.p4src.qroute import ETHERTYPE_PROBE, ETHERTYPE_QROUTE, Variant, shipped
from qroute.support.errors import InputError
from qroute.testbed.layout import Dataplane, DropCounters, Layout
from qroute.testbed.links.framing import Framing
from qroute.testbed.scheme import Control, Scheme
from qroute.testbed.schemes.qroute.claims import claim_of, demand_of, traffic_of
from qroute.traffic.flow_spec import most_at_once

if TYPE_CHECKING:
    from qroute.testbed.backends.base import Backend

# These read neither `protect` nor `risk_groups`.
_BLIND_PLANNERS = ("paper", "spf", "spf:delay", "ecmp", "ecmp:delay")
_REPAIR_TABLES = ("backup", "shared_backup", "alternates", "live_members")
# Everything goes to the router, whose address is fixed, so hosts need no ARP.
_HOST = HostSetup(
    routes=((IPv4Network("0.0.0.0/0"), IPv4Address(GATEWAY_IP)),),
    neighbours=((IPv4Address(GATEWAY_IP), GATEWAY_MAC),),
)


@dataclass(frozen=True)
class QrouteScheme(Scheme):
    """The overlay program, a planner, and a controller.

    The planners and the engine are imported only for a run, since every scenario is given this.
    """

    planner: str = "exact"
    headroom: float = 0.0
    protect: str = "links"
    protect_bandwidth: bool = False
    congestion_detours: bool = True
    best_effort: str = "cheapest"
    names_protect: bool = False  # the user chose `protect`, and did not leave it to a default
    settings: Settings = field(default_factory=Settings)
    variant: Variant = field(default_factory=shipped)

    def with_options(self, layout: Layout, **options: Any) -> "QrouteScheme":
        """They are its own fields, and `reroute`."""
        if "reroute" in options:
            options["settings"] = dataclasses.replace(self.settings, reroute=options.pop("reroute"))
        scheme = dataclasses.replace(self, **options)
        scheme.problem(dataclasses.replace(layout, flows=()))  # refuses a wrong value
        return scheme

    def held_still(self) -> "QrouteScheme":
        """Failures are left to the backup entries."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, reroute=False))

    def doubts(self, layout: Layout) -> list[str]:
        """Protection that was asked for, and that the planner lacks."""
        asked = ["routers"] if self.protect == "routers" and self.names_protect else []
        if layout.risk_groups:
            asked.append("risk groups")
        if self.planner not in _BLIND_PLANNERS or not is_built_in(self.planner):
            asked = []
        if self.protect_bandwidth and self.planner != "exact":
            asked.append("bandwidth")
        if not asked:
            return []
        return [f"the planner {self.planner} cannot protect {' or '.join(asked)}; exact can"]

    def check_queueing(self, queueing: str) -> None:
        """Its admission counts on a flow's priority being served first."""
        if queueing == "drr":
            raise InputError(
                "QROUTE admits flows by strict priority, so it cannot keep its promises under drr; "
                "use priority or fifo, or a program of your own"
            )

    def problem(self, layout: Layout, load: Load = Load()) -> Problem:  # noqa: B008
        """What the planner is asked; by default with nothing on the links."""
        return Problem(
            layout.network,
            layout.policies,
            most_at_once(layout.flows),
            headroom=self.headroom,
            planner=self.planner,
            queueing=layout.queueing,
            load=load,
            protect=self.protect,
            risk_groups=layout.risk_groups,
            variant=self.variant,
            protect_bandwidth=self.protect_bandwidth,
            congestion_detours=self.congestion_detours,
            best_effort=self.best_effort,
        )

    def loaded_problem(self, layout: Layout) -> Problem:
        """With the probes, and the listed flows that need bandwidth or a path of their own."""
        problem = self.problem(layout, self._load(self._claims(layout)))
        return dataclasses.replace(problem, offered=self._offered(layout))

    def first_problem(self, layout: Layout) -> Problem:
        """What a controller starts from.

        If the network will carry only the listed flows, no other traffic is planned. Of very many,
        it has the claims of only those that start first.
        """
        if not layout.sends_flows:
            return self.problem(layout, self._load(()))
        first, _ = split_listed(self._claims(layout))
        traffic = traffic_of(layout.flows, layout.policies.values())
        problem = self.problem(layout, self._load(first))
        return dataclasses.replace(problem, traffic=traffic, offered=self._offered(layout))

    def _offered(self, layout: Layout) -> Offered:
        """Nothing for qroute's own planners, so runs that differ only in rates share their plan."""
        if is_built_in(self.planner):
            return Offered()
        numbered = enumerate(layout.flows)
        return first_offered(demand_of(flow, i, layout.by_priority) for i, flow in numbered)

    def _claims(self, layout: Layout) -> tuple[Claim, ...]:
        """Best effort can be balanced only around all other traffic, with the rates known."""
        numbered = enumerate(layout.flows)
        if self.best_effort == "balanced":
            return tuple(demand_of(flow, i, layout.by_priority) for i, flow in numbered)
        claims = (claim_of(flow, i, layout.by_priority) for i, flow in numbered)
        return tuple(claim for claim in claims if claim.mbps or claim.route is not None)

    def _load(self, claims: tuple[Claim, ...]) -> Load:
        return Load(claims, probe_mbps(self.settings.probe_s))

    def dataplane(self, layout: Layout) -> Dataplane:
        """Egress drops only at a dead port, and only a dead port brings backup entries in.

        If a variant may lose or copy packets without counting them, its counters explain no loss.
        """
        variant = self.variant
        drops = DropCounters("drops", "dead_exits", {0: "link_down", **variant.drop_reasons})
        return Dataplane(
            program=variant.program,
            cpu_port=CPU_PORT,
            hosts=[_HOST] * len(layout.hosts),
            framing=framing_of(variant.headers),
            drops=drops if variant.counts_its_drops else None,
            only_with=dict.fromkeys(_REPAIR_TABLES, "link_state") | {"members": "splits"},
            reads_queues=self._reads_queues(layout.network),
        )

    def _reads_queues(self, network: Network) -> bool:
        """The shipped program acts on them only where a link has, or is thought to have, a rate."""
        from qroute.testbed.netns.bmv2.rewriting import count_time_reads

        has_rates = np.isfinite(network.values[:, BANDWIDTH]).any()
        if has_rates or self.settings.unknown_capacity != "unlimited":
            return True
        own, usual = self.variant.program, shipped().program
        return own != usual and count_time_reads(own.json) > count_time_reads(usual.json)

    def planning(self, layout: Layout) -> Callable[[], Plan]:
        """The first plan."""
        from qroute.controlplane.planner.planning import make_plan

        return partial(make_plan, self.first_problem(layout))

    def control(self, backend: "Backend", plan: Plan) -> Control:
        """Refuses a plan that the machine cannot hold."""
        from qroute.testbed.schemes.qroute.control import QrouteControl
        from qroute.testbed.schemes.qroute.tracer import require_table_memory

        require_table_memory(plan, plan.entries)
        _, later = split_listed(self._claims(backend.layout) if backend.layout.sends_flows else ())
        return QrouteControl(backend, plan, self.settings, later)

    def describe(self, layout: Layout) -> dict[str, Any]:
        """Its options, and its program with the p4c that compiled it."""
        return {
            "tools": self.variant.build,
            "variant": _describe_variant(self.variant),
            "planner": self.planner,
            "protect": self.protect,
            "protect_bandwidth": self.protect_bandwidth,
            "congestion_detours": self.congestion_detours,
            "best_effort": self.best_effort,
            "headroom": self.headroom,
            "controller": self.settings,
        }

    def resolve_route(
        self, network: Network, route: str | Sequence[str], src: int, dst: int
    ) -> str | Hops:
        """An algorithm's name, or the routers from `src` to `dst`."""
        from qroute.controlplane.planner.pins import resolve_route

        return resolve_route(network, route, src, dst)


def framing_of(headers: Headers) -> Framing:
    """What the links must know of frames with these headers."""
    has_stack, priority = map(headers.qroute.field, ("has_stack", "priority"))
    return Framing(
        oam_type=ETHERTYPE_PROBE,
        oam_stamp_at=STAMP_AT,
        tunnel_type=ETHERTYPE_QROUTE,
        ip_at=headers.overhead_bytes(with_stack=False),
        option_at=ETHERNET_BYTES + has_stack.last_byte,
        option_mask=1 << has_stack.shift,
        option_bytes=headers.stack.size_bytes,
        priority_at=ETHERNET_BYTES + priority.last_byte,
        priority_shift=priority.shift,
    )


def _describe_variant(variant: Variant) -> dict[str, Any] | None:
    """None stands for the shipped program."""
    if not variant.sources:
        return None
    return {
        "program": str(variant.sources),
        "sources_sha256": variant.build["sources_sha256"],
        "json_sha256": hashlib.sha256(variant.program.bmv2_json).hexdigest(),
        "headers": {header.name: header.widths() for header in variant.headers},
    }
