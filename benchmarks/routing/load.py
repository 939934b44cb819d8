"""What placing flows serves, keeps and costs, where more is asked for than a network holds."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from benchmarks.measure import Row, data, seconds, spread
from benchmarks.routing.lp_bound import most_mbps
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import BANDWIDTH, COST, Network
from qroute.model.policy import BEST_EFFORT, Policy, policy_table
from qroute.p4src.qroute import shipped
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schemes.qroute.problems import loaded_problem, qroute_of
from qroute.scenarios.studies.compliance import loaded_scenario
from qroute.scenarios.studies.study import Options
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.generators import Profile

_SIZE = 1400
_CUTS = 8  # more would tighten a bound, at a cost that grows fast
ON_THE_WIRE = 1 + shipped().headers.overhead_bytes(with_stack=False) / _SIZE


def _busiest_share(network: Network, demands: Sequence) -> float:
    """The load of the busiest link over its bandwidth, if every demand takes its cheapest path."""
    graph, load = nx.DiGraph(), np.zeros(len(network.src))
    for arc, cost in enumerate(network.values[:, COST]):
        graph.add_edge(*network.ends(arc), arc=arc, cost=cost)
    for demand in demands:
        for hop in itertools.pairwise(nx.shortest_path(graph, demand.src, demand.dst, "cost")):
            load[graph.edges[hop]["arc"]] += demand.bandwidth_mbps * ON_THE_WIRE
    return float((load / network.values[:, BANDWIDTH]).max())


def germany50(overload: float) -> Scenario:
    """Its demands, the largest first, as flows that must keep a policy on links of 100 Mbit/s.

    On their cheapest paths they would fill the busiest link `overload` times.
    """
    base = load_scenario("topohub:sndlib/germany50,bandwidth=100Mbps")
    assert base.topology
    hosts = {host.name: host for host in base.hosts}
    demands = sorted(base.topology.demands, key=lambda demand: -demand.bandwidth_mbps)
    scale = overload / _busiest_share(base.network, demands)
    policies = policy_table([Policy("traffic", 150, 30, 1, bandwidth_mbps=1)])
    flows = []
    for demand in demands:
        mbps, ends = demand.bandwidth_mbps * scale, (hosts[demand.src], hosts[demand.dst])
        spec = FlowSpec(demand.id, *ends, policies["traffic"], Profile("constant", mbps, _SIZE), 2)
        flows.append(dataclasses.replace(spec, bandwidth_mbps=mbps))
    return dataclasses.replace(base, policies=policies, flows=flows, duration_s=2)


def served(overload: float = 2.0) -> Iterator[Row]:
    """The share of germany50's traffic that keeps its policy in `sim`."""
    scenario = germany50(overload)
    flows = scenario.flows
    total_mbps = sum(flow.profile.rate_mbps for flow in flows)
    row: Row = {"demands": len(flows), "total_mbps": total_mbps}
    for planner in ("exact", "paper"):
        chosen = scenario.with_scheme_options(planner=planner)
        results = zip(flows, run_scenario(chosen, "sim").flows, strict=True)
        kept_mbps = sum(flow.profile.rate_mbps for flow, result in results if result.compliant)
        row[f"{planner}_pct"] = 100 * kept_mbps / total_mbps
    bound_mbps = most_mbps(scenario.network, wire_demands(scenario), [None])
    yield row | {"lp_bound_pct": 100 * bound_mbps / ON_THE_WIRE / total_mbps}


def wire_demands(scenario: Scenario) -> NDArray:
    """As `most_mbps` takes them."""
    flows = scenario.flows
    return np.array(
        [(f.src.router, f.dst.router, f.profile.rate_mbps * ON_THE_WIRE) for f in flows]
    )


def _admitted_pct(scenario: Scenario) -> float:
    places = make_plan(loaded_problem(scenario)).placement.values()
    admitted_mbps = sum(place.claim.mbps for place in places if place.admitted)
    return 100 * admitted_mbps / sum(place.claim.mbps for place in places)


def protected(overload: float) -> Row:
    """What `protect_bandwidth` admits of that traffic. Its bound counts only the worst cuts."""
    scenario = germany50(overload)
    network, demands = scenario.network, wire_demands(scenario)
    cuts = sorted(range(network.link_count), key=lambda cut: most_mbps(network, demands, [cut]))
    return {
        "overload": overload,
        "unprotected_pct": _admitted_pct(scenario),
        "protected_pct": _admitted_pct(scenario.with_scheme_options(protect_bandwidth=True)),
        "lp_bound_pct": 100 * most_mbps(network, demands, cuts[:_CUTS]) / demands[:, 2].sum(),
    }


def crowded(source: str, flows: int, seed: int = 1, scale: float = 1) -> Scenario:
    """Flows of all ten policies, of which every twentieth sends ten times its entitlement, and
    best-effort traffic of 1.5 times the bandwidth across a fifth of the links, both ways.

    Bandwidths are multiplied by `scale`, since `sim` cannot fill links of gigabits.
    """
    base = load_scenario(source)
    values = base.network.values.copy()
    values[:, BANDWIDTH] *= scale
    base = dataclasses.replace(base, network=base.network.with_values(values))
    options = Options(network=base, flows=flows, seed=seed, headroom=0)
    scenario, random = loaded_scenario(options), np.random.default_rng(seed)
    network, hosts, specs = scenario.network, scenario.hosts, list(scenario.flows)
    for i in random.choice(flows, flows // 20, replace=False):
        profile = dataclasses.replace(specs[i].profile, rate_mbps=10 * specs[i].profile.rate_mbps)
        specs[i] = dataclasses.replace(specs[i], name=f"cheat{i}", profile=profile)
    filled = random.choice(network.link_count, network.link_count // 5, replace=False)
    for arc in np.flatnonzero(network.arcs_of(filled)).tolist():
        profile = Profile("poisson", 1.5 * network.values[arc, BANDWIDTH], _SIZE)
        ends = hosts[network.src[arc]], hosts[network.dst[arc]]
        bulk = FlowSpec(f"bulk{arc}", *ends, BEST_EFFORT, profile, scenario.duration_s)
        specs.append(dataclasses.replace(bulk, route=((arc,),)))
    return dataclasses.replace(scenario, flows=specs, queueing="priority")


def kept(scenario: Scenario) -> Row:
    """How many well-behaved flows of a `crowded` scenario are admitted, and keep their policy."""
    result = run_scenario(scenario, "sim")
    honest = [flow for flow in result.flows if flow.name.startswith("f")]
    admitted = [flow for flow in honest if flow.admitted]
    return {
        "well_behaved": len(honest),
        "admitted": len(admitted),
        "kept": sum(flow.compliant for flow in admitted),
        "kept_pct": 100 * float(np.mean([flow.compliant for flow in admitted])),
        "full_links_pct": 100 * float(np.mean([link.mean_pct > 95 for link in result.links])),
    }


def planning() -> Iterator[Row]:
    """mesh-1000 with 1,000 flows, against the same with none."""
    options = Options(network=load_scenario(data("mesh/mesh-1000.csv")), flows=1000)
    scenario = loaded_scenario(options)
    make_plan(loaded_problem(crowded("mesh:20", 200, scale=0.01)))  # loads the kernels
    problems = qroute_of(scenario).first_problem(scenario), loaded_problem(scenario)
    times_s = np.array([[seconds(make_plan, problem) for problem in problems] for _ in range(3)])
    idle_s, loaded_s = times_s.T
    yield {
        "idle_s": spread(idle_s),
        "loaded_s": spread(loaded_s),
        "ratio": spread(loaded_s / idle_s),
    }


def run() -> Iterator[Row]:
    yield from served()
    yield from map(protected, (1.0, 2.0))
    for seed in (1, 2, 3):
        yield {"seed": seed} | kept(crowded(str(data("mesh/mesh-100.csv")), 4000, seed, 0.01))
    yield from planning()
