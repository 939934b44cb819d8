"""What a controller measures and decides, as Prometheus metrics. docs/controller.md lists them."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from qroute.controlplane.controller.controller import Controller
from qroute.controlplane.controller.standalone import Service
from qroute.controlplane.planner.plan import Plan
from qroute.model.network import BANDWIDTH, DELAY, JITTER, LOSS

_LINK_LABELS = ("src", "dst", "port")


def collect(service: Service) -> Iterator[Metric]:
    """Any thread may call it. Only a controller that is in charge has links and routes to show."""
    controller, is_ready = service.controller, service.is_ready
    yield GaugeMetricFamily("qroute_controller_active", "1 in charge, 0 standing by", is_ready)
    yield from _switches(service)
    yield CounterMetricFamily("qroute_plans", "Changes of routes", service.notes["plan"])
    yield CounterMetricFamily("qroute_entries_written", "Table entries written", service.writes)
    events = CounterMetricFamily("qroute_events", "Lines of the log", labels=["kind"])
    for kind, count in sorted(service.notes.copy().items()):
        events.add_metric([kind], count)
    yield events
    if controller and is_ready:
        yield from _links(controller)
        yield from _routes(controller.plan)


def _switches(service: Service) -> Iterator[Metric]:
    connected = GaugeMetricFamily("qroute_switch_connected", "1 if it answers", labels=["switch"])
    primary = GaugeMetricFamily("qroute_switch_primary", "1 if it obeys us", labels=["switch"])
    switches = service.switches
    for number, endpoint in enumerate(service.endpoints):
        is_primary = switches is not None and number not in switches.lost
        connected.add_metric(
            [endpoint.name], is_primary if switches else number in service.connected
        )
        primary.add_metric([endpoint.name], is_primary)
    yield from (connected, primary)


def _links(controller: Controller) -> Iterator[Metric]:
    problem, values = controller.plan.problem, controller.monitor.estimates
    network = problem.network
    labels = [[*network.ends(arc), str(port)] for arc, port in enumerate(network.port.tolist())]
    for name, meaning, column in (
        ("delay_seconds", "One-way delay", values[:, DELAY] / 1e3),
        ("jitter_seconds", "Jitter", values[:, JITTER] / 1e3),
        ("loss_ratio", "The share of frames lost", values[:, LOSS] / 100),
        ("capacity_bytes_per_second", "What it can carry", values[:, BANDWIDTH] * 1e6 / 8),
        ("up", "0 if it is silent, or a router is away", ~network.arcs_of(controller.monitor.down)),
        ("avoided", "1 if the plan leaves it out", network.arcs_of(problem.down)),
    ):
        family = GaugeMetricFamily(f"qroute_link_{name}", meaning, labels=_LINK_LABELS)
        for arc in np.flatnonzero(np.isfinite(column)).tolist():
            family.add_metric(labels[arc], float(column[arc]))
        yield family


def _routes(plan: Plan) -> Iterator[Metric]:
    missed = Counter((policy, has_route) for policy, _, _, has_route in plan.exceptions())
    outside = GaugeMetricFamily(
        "qroute_pairs_outside_policy", "Pairs of routers that no path serves", labels=["policy"]
    )
    refused = GaugeMetricFamily(
        "qroute_pairs_without_route", "Those of them that have no route at all", labels=["policy"]
    )
    for policy in plan.qos_policies():
        outside.add_metric([policy], missed[policy, True] + missed[policy, False])
        refused.add_metric([policy], missed[policy, False])
    yield from (outside, refused)
