"""QROUTE, as a scheme for the testbed."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network

from qroute.controlplane.controller.monitor.probes import STAMP_AT
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.claims import Claim
from qroute.controlplane.planner.pins import resolve_route
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.addresses import CPU_PORT, GATEWAY_IP, GATEWAY_MAC
from qroute.model.hosts import HostSetup
from qroute.model.network import Hops
from qroute.p4src import qroute as p4
from qroute.testbed.backends.base import Backend
from qroute.testbed.layout import Dataplane, DropCounters, Layout
from qroute.testbed.links.framing import Framing
from qroute.testbed.scheme import Scheme
from qroute.testbed.schemes.qroute.control import QrouteControl
from qroute.testbed.schemes.qroute.tracer import require_table_memory

_FRAMING = Framing(
    probe_type=p4.ETHERTYPE_PROBE,
    probe_stamp_at=STAMP_AT,
    tunnel_type=p4.ETHERTYPE_QROUTE,
    ip_at=p4.ETHERNET_BYTES + p4.HEADER_BYTES,
    option_at=p4.FLAGS_AT,
    option_mask=p4.HAS_STACK_MASK,
    option_bytes=p4.STACK_BYTES,
    priority_at=p4.FLAGS_AT,
    priority_shift=p4.PRIORITY_SHIFT,
)
# Everything goes to the router, whose address is fixed, so hosts need no ARP.
_HOST = HostSetup(
    routes=((IPv4Network("0.0.0.0/0"), IPv4Address(GATEWAY_IP)),),
    neighbours=((IPv4Address(GATEWAY_IP), GATEWAY_MAC),),
)


class QrouteScheme(Scheme):
    """The overlay program, a plan for `problem`, and a controller. `plan` saves planning.

    `later` are listed flows that the problem leaves to the controller, by their starts.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        plan: Plan | None = None,
        later: Sequence[Claim] = (),
    ) -> None:
        self.policies, self.by_priority = problem.policies, problem.by_priority
        self._problem, self._settings, self._plan = problem, settings, plan
        self._later = later

    def dataplane(self, layout: Layout) -> Dataplane:
        """Egress drops only at a dead port, and only a dead port brings backup entries in."""
        return Dataplane(
            program=p4.qroute_program(),
            cpu_port=CPU_PORT,
            hosts=[_HOST] * len(layout.hosts),
            framing=_FRAMING,
            drops=DropCounters("drops", "dead_exits", {0: "link_down", **p4.drop_reasons()}),
            only_with=dict.fromkeys(("backup", "shared_backup", "alternates"), "link_state"),
        )

    def control(self, backend: Backend) -> QrouteControl:
        """Plan, and refuse a plan that the machine cannot hold."""
        plan = self._plan or make_plan(self._problem)
        require_table_memory(plan, plan.entries)
        return QrouteControl(backend, plan, self._settings, self._later)

    def resolve_route(self, route: str | Sequence[str], src: int, dst: int) -> str | Hops:
        """An algorithm's name, or the routers from `src` to `dst`."""
        return resolve_route(self._problem.network, route, src, dst)
