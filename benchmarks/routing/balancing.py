"""The traffic that `best_effort: balanced` delivers on germany50, beside an LP bound.

The bound is a program of its own, over links and not paths, which shares no code with `load`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.measure import Row
from qroute.model.network import BANDWIDTH
from qroute.p4src.qroute import shipped
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.scenario import Scenario

_SIZE = 1400
_CLASSES = [
    {"policy": "voip", "share": "10%", "size": 200},
    {"policy": "live", "share": "30%"},
    {"share": "60%", "pattern": "poisson"},
]


def bound_pct(scenario: Scenario) -> float:
    """The largest share of the flows' traffic that any routing could deliver, if it split them.

    Each source's traffic is one commodity. It gets the smallest headers, and no probes.
    """
    network, flows = scenario.network, scenario.flows
    routers, arcs = len(network.routers), len(network.src)
    mbps = np.array([flow.profile.rate_mbps for flow in flows])
    sizes = np.array([flow.profile.size for flow in flows])
    on_the_wire = 1 + shipped().headers.overhead_bytes(with_stack=False) / sizes
    src, dst = np.array([(flow.src.router, flow.dst.router) for flow in flows]).T
    nodes = sparse.eye_array(routers, format="csc")
    leaving = sparse.kron(nodes, nodes[:, network.src] - nodes[:, network.dst])
    each, shape = np.arange(len(flows)), (routers**2, len(flows))
    put_in = sparse.coo_array((on_the_wire, (src * routers + src, each)), shape)
    taken_out = sparse.coo_array((on_the_wire, (src * routers + dst, each)), shape)
    on_arcs = [sparse.eye_array(arcs)] * routers + [sparse.coo_array((arcs, len(flows)))]
    solved = linprog(
        np.concatenate([np.zeros(routers * arcs), -np.ones(len(flows))]),
        A_ub=sparse.hstack(on_arcs),
        b_ub=network.values[:, BANDWIDTH],
        A_eq=sparse.hstack([leaving, taken_out - put_in]),
        b_eq=np.zeros(routers**2),
        bounds=[(0, None)] * (routers * arcs) + [(0, rate) for rate in mbps],
    )
    assert solved.success, solved.message
    return float(-100 * solved.fun / mbps.sum())


def delivered_pct(scenario: Scenario) -> float:
    """Of the bytes that its flows send in `sim`."""
    pairs = list(zip(scenario.flows, run_scenario(scenario, "sim").flows, strict=True))
    arrived = sum(spec.profile.size * flow.received for spec, flow in pairs)
    return 100 * arrived / sum(spec.profile.size * flow.sent for spec, flow in pairs)


def compare(duration: str = "3s", **demands: Any) -> Row:
    """germany50 with links of 100 Mbit/s, under these keys of `demands`."""
    content = {
        "version": 2,
        "topology": "topohub:sndlib/germany50,bandwidth=100Mbps,rate_unit=Mbps",
        "demands": {"size": _SIZE, **demands},
        "duration": duration,
    }
    scenario = scenario_from_mapping(content)
    row: Row = {"flows": len(scenario.flows), "lp_bound_pct": bound_pct(scenario)}
    for routing in ("cheapest", "balanced"):
        row[f"{routing}_pct"] = delivered_pct(scenario.with_scheme_options(best_effort=routing))
    return row


def run() -> Iterator[Row]:
    for matrix in (None, "gravity", "uniform"):
        yield {"matrix": matrix or "own", "load": "90%"} | compare(load="90%", matrix=matrix)
    yield {"matrix": "own", "load": "90%", "classes": 3} | compare(load="90%", classes=_CLASSES)
    yield {"matrix": "own", "load": "120%"} | compare(load="120%")
