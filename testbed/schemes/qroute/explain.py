"""One packet's way through the compiled pipeline, with the entries that it matched."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.tables import table
from qroute.controlplane.planner.entries import MAX_DELAY, PORT
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.splits import DRAWS, SPLIT_PORT
from qroute.model.addresses import GATEWAY_MAC
from qroute.model.hosts import attach
from qroute.model.policy import METRICS, UNBOUNDED, Policy
from qroute.model.units import METRIC_MAX, user_units
from qroute.testbed.engine.steps import Step
from qroute.testbed.schemes.qroute.tracer import Steering, Tracer
from qroute.traffic.flows import udp_frame

_ELAPSED = ("elapsed_delay", "elapsed_jitter", "elapsed_loss")
_IP_BYTES, _SOURCE_AT = 64, 12
# A later one decides only if no earlier one has a hit.
_DECIDING = (
    "live_members",
    "shared_backup",
    "backup",
    "alternates",
    "members",
    "admission",
    "shared_transit",
    "transit",
)


def _in_user_units(metrics: NDArray, unbounded: NDArray) -> dict[str, float | None]:
    values = user_units(metrics * ~unbounded).round(6).tolist()
    return {
        name: None if none else v for name, v, none in zip(METRICS, values, unbounded, strict=True)
    }


def explain(
    tracer: Tracer,
    policy: Policy,
    src: int,
    dst: int,
    dead: NDArray,
    steering: Steering | None = None,
) -> Iterator[dict[str, Any]]:
    """For each router: the budget left on arrival, the entry that decided, and the next router.

    `steering`, for one packet, chooses the branch.
    """
    from qroute.traffic.layers import Layers, QRoute  # scapy is slow to import

    layers = Layers(tracer.variant.headers)
    network, hosts, bounds = tracer.network, attach(tracer.network), policy.bounds()
    frame, router, port = (
        udp_frame(hosts[src], hosts[dst], GATEWAY_MAC, policy.id, _IP_BYTES),
        src,
        hosts[src].port,
    )
    while True:
        if steering:
            frame = _steered(frame, steering, router, dst)
        header = layers.Ether(frame).getlayer(QRoute)
        spent = np.array([getattr(header, name) if header else 0 for name in _ELAPSED])
        outcome, steps = tracer.pipeline.explain(router, port, frame)
        sent = outcome.sent[0] if outcome.sent else None
        arcs = np.flatnonzero((network.src == router) & (network.port == (sent[0] if sent else 0)))
        yield {
            "router": network.routers[router],
            "left": _in_user_units(bounds - spent, bounds >= UNBOUNDED),
            **_deciding_entry(steps, bool(header and header.has_stack)),
            "next": network.routers[network.dst[arcs[0]]] if len(arcs) else None,
        }
        if not sent or not len(arcs) or dead[arcs[0]]:
            return
        router, port, frame = network.dst[arcs[0]], network.peer_port[arcs[0]], sent[1]


def _steered(frame: bytes, steering: Steering, router: int, dst: int) -> bytes:
    chosen = steering.addresses[steering.routers == router]
    address = int(chosen[0] if len(chosen) else steering.usual[dst, router])
    at = len(frame) - _IP_BYTES + _SOURCE_AT
    return frame[:at] + address.to_bytes(4) + frame[at + 4 :]


def _deciding_entry(steps: list[Step], has_stack: bool) -> dict[str, Any]:
    hits = {step.name: step.row for step in steps if step.row}
    for name in _DECIDING:
        if row := hits.get(name):
            target = table(name)
            action = target.actions[row[target.action]].name
            if action == "forward" and has_stack:
                break
            highs = np.array(
                [row[target.column(k) + 1] if k in target.columns else METRIC_MAX for k in _ELAPSED]
            )
            return {
                "table": name.removeprefix("shared_"),
                "action": action,
                "at_most": _in_user_units(highs, highs == METRIC_MAX),
            }
    return {"table": "port stack" if has_stack else None, "action": None, "at_most": None}


def forwarding_table(
    plan: Plan, router: int, policies: list[str], destinations: list[int]
) -> Iterator[dict[str, Any]]:
    """As the paper's Table 2: the first row that a packet's elapsed metrics fit decides.

    Where the router splits, each member has a row, with its `share` of the flows.
    """
    network = plan.problem.network
    own = range(network.first_arc[router], network.first_arc[router + 1])
    beyond = {network.port[arc]: network.routers[network.dst[arc]] for arc in own}
    for policy in policies:
        for destination in (d for d in destinations if d != router):
            entries = plan.entries[policy][destination]
            for row in entries.primary_at(router):
                highs, shares = row[MAX_DELAY:PORT], [(row[PORT], 1.0)]
                if row[PORT] == SPLIT_PORT and entries.splitting:
                    shares = [(m.port, m.draws / DRAWS) for m in entries.splitting.first[router]]
                for port, share in shares:
                    yield {
                        "policy": policy,
                        "destination": network.routers[destination],
                        "at_most": _in_user_units(highs, highs == METRIC_MAX),
                        "next": beyond.get(port),
                        "share": share,
                    }
