"""Whether admitted flows keep their policy through 200 seeded changes of loaded networks.

`python -m benchmarks.routing.changes --help` shows how to run some of them, or to save one as a
scenario.
"""

import argparse
import dataclasses
import functools
import itertools
import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from benchmarks.measure import Row, cells, data
from benchmarks.room_search import Admitted, paths_with_room, spent_on
from qroute.scenarios.events import expand
from qroute.scenarios.loader import load_scenario, scenario_from_mapping
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.schema.links import EventSection
from qroute.testbed.flow import Flow
from qroute.testbed.live import LiveNetwork
from qroute.testbed.results import sent_packets
from qroute.traffic.metrics import measure
from qroute.traffic.verdict import FlowResult

CHANGES = 200
NETWORKS = ("Geant2010", "germany50", "mesh-100")
LOADS_PCT = (30, 60, 90)
KINDS = ("cut", "router", "capacity", "delay", "jitter", "loss", "flood")
CLASSES = (
    {"policy": "voip", "share": "10%"},
    {"policy": "live", "share": "30%"},
    {"share": "60%", "size": 1400},
)
PAIRS = {"Geant2010": 50, "germany50": 50, "mesh-100": 10}  # to which each matrix is thinned
CHANGE_AT_S, GRACE_S, JUDGED_S = 1, 2, 2

_METRICS = ("delay_ms", "jitter_ms", "loss_pct", "bandwidth_mbps")
_MESH_SCALE = 1 / 200  # `sim` cannot fill links of gigabits


def topology(network: str) -> str | list[dict[str, Any]]:
    """What a scenario says for one of `NETWORKS`. Any other name stands for itself."""
    if network == "mesh-100":
        mesh = load_scenario(data("mesh/mesh-100.csv")).network
        links = []
        for arc in mesh.link_arc.tolist():
            link = dict(zip((*_METRICS, "cost"), mesh.values[arc].tolist(), strict=True))
            link["bandwidth_mbps"] *= _MESH_SCALE
            links.append(dict(zip(("src", "dst"), mesh.ends(arc), strict=True)) | link)
        return links
    return {
        "Geant2010": "topohub:topozoo/Geant2010,bandwidth=50Mbps",
        "germany50": "topohub:sndlib/germany50,bandwidth=25Mbps,rate_unit=Mbps",
    }.get(network, network)


class Workload:
    """A network at one load, and what its flows do if nothing changes.

    Any further `keys` go into its scenario.
    """

    def __init__(self, network: str, load_pct: int, pairs: int, **keys: Any) -> None:
        self.network, self.load_pct = network, load_pct
        demands = {"matrix": "gravity", "pairs": pairs, "load": f"{load_pct}%"}
        self.content = {
            "version": 2,
            "topology": topology(network),
            "demands": demands | {"classes": CLASSES},
            "duration": f"{CHANGE_AT_S + GRACE_S + JUDGED_S}s",
        } | keys
        self._scenario = scenario = scenario_from_mapping(self.content)
        self._plan = scenario.scheme.planning(scenario.layout(sends_flows=True))()
        quiet = run_scenario(scenario, "sim", plan=self._plan).flows
        self.admitted = [
            Admitted(
                flow.name, flow.policy, flow.profile.rate_mbps, flow.profile.size, was.paths[0]
            )
            for flow, was in zip(scenario.flows, quiet, strict=True)
            if flow.policy.id and was.admitted
        ]
        self.quiet = {flow.name: flow for flow in quiet if flow.policy.id}
        self.graph = nx.DiGraph()
        for arc, values in enumerate(scenario.network.values.tolist()):
            link = dict(zip(_METRICS, values, strict=False))
            self.graph.add_edge(*scenario.network.ends(arc), **link)
        assert self.graph.size() == len(scenario.network.src), "the search takes no parallel links"

    def run_with(self, keys: dict[str, Any]) -> tuple[RunResult, list[Flow]]:
        """On `sim`, with these `events` or `flows`. Events need no new reading or planning."""
        if "flows" in keys:
            scenario, plan = scenario_from_mapping(self.content | keys), None
        else:
            [section] = map(EventSection.model_validate, keys["events"])
            events = expand(section, self._scenario.network, {}, np.random.default_rng(0))
            scenario, plan = dataclasses.replace(self._scenario, events=events), self._plan
        started: list[LiveNetwork] = []
        return run_scenario(scenario, "sim", plan=plan, on_start=started.append), started[0].flows

    def row(self) -> Row:
        """Its flows with a policy."""
        admitted = [self.quiet[flow.name] for flow in self.admitted]
        sent_s = CHANGE_AT_S + GRACE_S + JUDGED_S
        return {
            "network": self.network,
            "load_pct": self.load_pct,
            "flows": len(self.quiet),
            "admitted": len(admitted),
            "broken_without_change": sum(flow.violated_s > 0 for flow in admitted),
            "least_packets_a_second": min(flow.sent for flow in admitted) // sent_s,
        }


class Change(NamedTuple):
    """One change, as a scenario says it and as the search sees it."""

    kind: str
    keys: dict[str, Any]  # that the workload's scenario gets
    edges: list[tuple[str, str]]  # that it acts on
    graph: nx.DiGraph  # the network afterwards


def draw(workload: Workload, kind: str, random: np.random.Generator) -> Change:
    """A change of both directions of a link that admitted flows cross, or of a router that they
    pass through."""
    graph, paths = workload.graph.copy(), [flow.path for flow in workload.admitted]
    at = {"at": f"{CHANGE_AT_S}s"}
    if kind == "router":
        router = str(random.choice(sorted({router for path in paths for router in path[1:-1]})))
        edges = [*graph.in_edges(router), *graph.out_edges(router)]
        graph.remove_edges_from(edges)
        return Change(kind, {"events": [at | {"router_down": router}]}, edges, graph)
    used = sorted({tuple(sorted(hop)) for path in paths for hop in itertools.pairwise(path)})
    a, b = used[random.integers(len(used))]
    edges, link = [(a, b), (b, a)], graph.edges[a, b]
    if kind == "cut":
        graph.remove_edges_from(edges)
        return Change(kind, {"events": [at | {"link_down": [a, b]}]}, edges, graph)
    if kind == "flood":  # of best effort, which takes no room from an admitted flow
        rate = f"{link['bandwidth_mbps'] * random.uniform(1.2, 2):.1f}Mbps"
        flood = {"rate": rate, "size": 1400, "pattern": "poisson", "start": at["at"]}
        flows = [
            {"name": f"flood-{src}", "from": src, "to": dst, "route": [src, dst]} | flood
            for src, dst in edges
        ]
        return Change(kind, {"flows": flows}, edges, graph)
    key, metric, unit, value = {
        "capacity": ("bandwidth", "bandwidth_mbps", "Mbps", _thinner_mbps(workload, edges, random)),
        "delay": ("delay", "delay_ms", "ms", link["delay_ms"] + random.uniform(100, 300)),
        "jitter": ("jitter", "jitter_ms", "ms", link["jitter_ms"] + random.uniform(50, 400)),
        "loss": ("loss", "loss_pct", "%", random.uniform(2, 10)),
    }[kind]
    value = round(value, 2)
    nx.set_edge_attributes(graph, dict.fromkeys(edges, value), metric)
    return Change(
        kind, {"events": [at | {"set_link": [a, b], key: f"{value}{unit}"}]}, edges, graph
    )


def _thinner_mbps(
    workload: Workload, edges: Sequence[tuple[str, str]], random: np.random.Generator
) -> float:
    """Less than the admitted flows send in the link's busier direction, so that some must move."""
    sent_mbps = max(
        sum(flow.mbps for flow in workload.admitted if edge in itertools.pairwise(flow.path))
        for edge in edges
    )
    return float(sent_mbps * random.uniform(0.2, 0.9))


class Outcome(NamedTuple):
    """What became of the admitted flows in one change."""

    touched: int
    servable: int  # of those, the ones for which the search finds a path
    untouched: int
    missed: list[FlowResult]  # servable, but outside their policy after the grace
    harmed: list[FlowResult]  # untouched, but outside it for longer than without the change


def _violated_after_grace_s(flow: Flow) -> int:
    packets = sent_packets(flow._records, flow._start_ns, flow._end_ns)
    start_ns = packets.start_ns + (CHANGE_AT_S + GRACE_S) * 10**9
    is_judged = packets.sent_ns >= start_ns
    arrays = {k: v[is_judged] for k, v in vars(packets).items() if isinstance(v, np.ndarray)}
    judged = dataclasses.replace(packets, start_ns=start_ns, **arrays)
    return measure(judged, flow._spec.profile, flow._spec.policy).violated_s


def _ends_on_lossy_path(result: FlowResult, graph: nx.DiGraph) -> bool:
    """Two seconds have too few packets to show a small loss, so the links are asked too."""
    path = result.paths[-1]
    return not nx.is_path(graph, path) or spent_on(graph, path, 0).loss_pct > result.policy.loss_pct


def play(workload: Workload, change: Change) -> Outcome:
    """A flow is touched if its path crossed what changes."""
    touched: list[Admitted] = []
    untouched: list[Admitted] = []
    for flow in workload.admitted:
        crosses = set(itertools.pairwise(flow.path)) & set(change.edges)
        (touched if crosses else untouched).append(flow)
    servable = paths_with_room(change.graph, touched, untouched)

    result, flows = workload.run_with(change.keys)
    sent = {flow.name: flow for flow in flows}
    results = {flow.name: flow for flow in result.flows}
    missed = [
        results[name]
        for name in servable
        if _violated_after_grace_s(sent[name]) or _ends_on_lossy_path(results[name], change.graph)
    ]
    harmed = [
        results[flow.name]
        for flow in untouched
        if results[flow.name].violated_s > workload.quiet[flow.name].violated_s
    ]
    return Outcome(len(touched), len(servable), len(untouched), missed, harmed)


class Case(NamedTuple):
    """What a change's number stands for. Any 63 numbers in a row have every combination."""

    network: str
    load_pct: int
    kind: str

    @classmethod
    def of(cls, number: int) -> "Case":
        workloads = list(itertools.product(NETWORKS, LOADS_PCT))
        return cls(*workloads[number % len(workloads)], KINDS[number % len(KINDS)])


@functools.cache
def _workload(network: str, load_pct: int) -> Workload:
    return Workload(network, load_pct, PAIRS[network])


def numbered(number: int, seed: int = 1) -> tuple[Workload, Change]:
    """A change is the same whichever others are run."""
    case = Case.of(number)
    workload = _workload(case.network, case.load_pct)
    return workload, draw(workload, case.kind, np.random.default_rng([seed, number]))


def total(outcomes: Sequence[Outcome]) -> Row:
    servable = sum(outcome.servable for outcome in outcomes)
    kept = servable - sum(len(outcome.missed) for outcome in outcomes)
    return {
        "changes": len(outcomes),
        "touched": sum(outcome.touched for outcome in outcomes),
        "servable": servable,
        "kept": kept,
        "kept_pct": 100 * kept / servable if servable else None,
        "untouched": sum(outcome.untouched for outcome in outcomes),
        "harmed": sum(len(outcome.harmed) for outcome in outcomes),
    }


def run(
    numbers: Iterable[int] = range(CHANGES), seed: int = 1, explains: bool = False
) -> Iterator[Row]:
    """A row for each change in which a flow suffered; then the workloads, and the totals."""
    started_s = time.process_time()
    outcomes: dict[Case, list[Outcome]] = defaultdict(list)
    for number in numbers:
        case, (workload, change) = Case.of(number), numbered(number, seed)
        outcome = play(workload, change)
        outcomes[case].append(outcome)
        if explains or outcome.missed or outcome.harmed:
            yield {"change": number} | case._asdict() | total([outcome])
        if explains:
            _explain(change, outcome)
    for network, load_pct in sorted({case[:2] for case in outcomes}):
        yield _workload(network, load_pct).row()
    for field in Case._fields:
        for value in sorted({getattr(case, field) for case in outcomes}):
            alike = (found for case, found in outcomes.items() if getattr(case, field) == value)
            yield {field: value} | total(list(itertools.chain(*alike)))
    cpu_s = time.process_time() - started_s
    yield total(list(itertools.chain(*outcomes.values()))) | {"cpu_s": cpu_s}


def _explain(change: Change, outcome: Outcome) -> None:
    print(json.dumps(change.keys))
    for what, flows in (("missed", outcome.missed), ("harmed", outcome.harmed)):
        for flow in flows:
            print(flow.describe([f"{what}: {flow.violated_s} s violated in all", *flow.violations]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help=f"by default 0 to {CHANGES - 1}")
    parser.add_argument("--network", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--load", nargs="+", type=int, choices=LOADS_PCT, default=LOADS_PCT)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seed", type=int, default=1, help="draws other changes")
    parser.add_argument("--explain", action="store_true", help="describe each flow that suffered")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write scenarios, and run none")
    given = parser.parse_args()
    chosen = set(itertools.product(given.network, given.load, given.kind))
    numbers = [number for number in given.numbers or range(CHANGES) if Case.of(number) in chosen]
    if not given.save:
        for row in run(numbers, given.seed, given.explain):
            print(*cells(row), flush=True)
        return
    given.save.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        workload, change = numbered(number, given.seed)
        text = json.dumps(change.keys | workload.content, indent=1)  # JSON is YAML too
        (given.save / f"change-{number}.yaml").write_text(text)


if __name__ == "__main__":
    main()
