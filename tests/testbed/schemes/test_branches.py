"""`verify` and `trace` on routes that split, against a walk that knows nothing of tables."""

import itertools
import random
from collections import Counter

import networkx as nx
import numpy as np
import pytest

import qroute
from qroute import InputError, Link, Policy
from qroute.controlplane.planner import splits
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.scenarios.loader import load_scenario
from qroute.testbed.schemes.qroute import branches
from qroute.testbed.schemes.qroute.branches import Explorer
from qroute.testbed.schemes.qroute.traced_routes import trace_routes
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import Verifier
from tests.helpers import cli, cli_json, write

END, LONGEST, BOUND_MS = "0", 40, 14
TIGHT = {"p": Policy("p", delay_ms=BOUND_MS, dscp=1)}


def random_case(seed):
    """Ways of every kind. With an odd seed, only a whole path leads away from the end."""
    draw, graph = random.Random(seed), nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=seed)
    graph = nx.relabel_nodes(graph, str)
    for _, _, link in graph.edges(data=True):
        link["delay_ms"] = draw.randint(1, 8)
    left = nx.shortest_path_length(graph, target=END)

    def member(router, neighbour):
        rest = nx.all_simple_paths(graph.subgraph(set(graph) - {router}), neighbour, END)
        paths = list(itertools.islice(rest, 20))
        is_wrong_way = seed % 2 and left[neighbour] >= left[router]
        if paths and (is_wrong_way or draw.random() < 0.3):
            return (router, *draw.choice(paths))
        return neighbour

    ways = {}
    for router in sorted(set(graph) - {END}):
        neighbours = draw.sample(sorted(graph[router]), graph.degree[router])
        ways[router] = []
        count = draw.choice([1, 2, 2])
        while neighbours and len(ways[router]) < count:
            some = [neighbours.pop() for _ in range(min(draw.randint(1, 3), len(neighbours)))]
            members = [member(router, n) for n in [*some, some[0]]]  # two may start alike
            ways[router].append({m: draw.choice([1, 2, 5, 1000]) for m in members})
    qroute.register_planner("given")(lambda graph, policy, to: ways if to == END else {})
    network = Network((Link(*edge) for edge in graph.edges(data="delay_ms")), graph)
    return graph, ways, make_plan(Problem(network, TIGHT, planner="given"))


def brute_force(ways, source, dead):
    """Each path and its share. A flow that returns to a router chooses as it did before."""
    found = Counter()

    def hops(way):
        return [way] if isinstance(way, str) else list(way[1:])

    def choose(key, members, chosen):
        if key in chosen:
            return [(hops(chosen[key]), 1, chosen)]
        total = sum(members.values())
        return [(hops(m), weight / total, chosen | {key: m}) for m, weight in members.items()]

    def walk(path, ahead, share, chosen):
        router = path[-1]
        if router == END or len(path) == LONGEST:
            found[path] += share
        elif not ahead:
            for onward, part, then in choose((router, "first"), ways[router][0], chosen):
                walk(path, onward, share * part, then)
        elif (router, ahead[0]) not in dead:
            walk((*path, ahead[0]), ahead[1:], share, chosen)
        else:
            alive = (
                {m: weight for m, weight in way.items() if (router, hops(m)[0]) not in dead}
                for way in ways[router]
            )
            if members := next(filter(None, alive), None):
                for onward, part, then in choose((router, "second"), members, chosen):
                    walk(path, onward, share * part, then)
            else:
                found[path] += share

    walk((source,), [], 1, {})
    return found


def dead_hops(network, down):
    return {network.ends(arc) for arc in np.flatnonzero(network.arcs_of(down))}


@pytest.fixture
def no_limit(monkeypatch):
    monkeypatch.setattr(branches, "MOST_BRANCHES", 10**6)


def test_every_branch_is_followed_with_its_share_under_any_failures(no_limit):
    most = 0
    for seed in range(12):
        _, ways, plan = random_case(seed)
        network, tracer, draw = plan.problem.network, Tracer.with_plan(plan), random.Random(seed)
        src = np.array([network.index(router) for router in ways])
        dst = np.full(len(src), network.index(END))
        for count in (0, 1, 2, 5):
            tracer.set_down(down := draw.sample(range(network.link_count), count))
            walks = Explorer(plan, tracer, "p").follow(src, dst)
            for packet, source in enumerate(ways):
                expected, found = brute_force(ways, source, dead_hops(network, down)), Counter()
                for i in np.flatnonzero(walks.packet == packet):
                    path = network.path_names(src[packet], walks.path(i))
                    found[tuple(path[:LONGEST])] += walks.share[i]
                assert found.keys() == expected.keys(), (seed, down, source)
                assert found == pytest.approx(expected, abs=0.01), (seed, down, source)
                most = max(most, len(found))
                # Flows that nobody steers take no other.
                real = tracer.walk(1, src[packet], dst[packet], np.arange(1, 21))
                taken = (network.path_names(src[packet], real.path(i)) for i in range(20))
                assert {tuple(path[:LONGEST]) for path in taken} <= found.keys()
    assert most > 30


def faults_by_brute_force(graph, ways):
    """For each kind, the sources, failed links and paths that show it; and all cases."""
    every = set()
    found = {"loops": set(), "lost_but_reachable": set(), "late_but_feasible": set()}
    for source in ways:
        healthy = brute_force(ways, source, set())
        for link in [None, *graph.edges]:
            dead = {link, link[::-1]} if link else set()
            left = graph.edge_subgraph(edge for edge in graph.edges if edge not in dead)
            # Where a delivered branch meets the failure. Without one, it is judged at its source.
            starts = {(source,)} if not link else set()
            for path in (path for path in healthy if path[-1] == END):
                met = [i for i, hop in enumerate(itertools.pairwise(path)) if hop in dead]
                starts.update(path[: i + 1] for i in met[:1])
            for path, start in itertools.product(brute_force(ways, source, dead), starts):
                if path[: len(start)] != start:
                    continue
                spent, total = (nx.path_weight(graph, p, "delay_ms") for p in (start, path))
                best = spent + nx.shortest_path_length(left, start[-1], END, "delay_ms")
                case = source, frozenset(link or ()), path[: 2 * len(graph)]
                every.add(case)
                if len(path) == LONGEST:
                    found["loops"].add(case)
                elif path[-1] != END:
                    found["lost_but_reachable"].add(case)
                elif best <= BOUND_MS < total:
                    found["late_but_feasible"].add(case)
    return found, every


def test_verify_finds_the_faults_that_brute_force_does(no_limit, monkeypatch):
    seen, checked, check = Counter(), set(), Verifier._check

    def watch(self, policy, outage, walks, src, *more):
        failed = frozenset(itertools.chain(*self._network.link_ends(outage.links)))
        for i, source in enumerate(src[walks.packet]):
            path = self._network.path_names(source, walks.path(i))
            checked.add((path[0], failed, tuple(path[: 2 * len(self._network.routers)])))
        check(self, policy, outage, walks, src, *more)

    monkeypatch.setattr(Verifier, "_check", watch)
    for seed in range(1, 12, 2):
        graph, ways, plan = random_case(seed)
        network = plan.problem.network
        src = np.array([network.index(router) for router in ways])
        to_the_end = src, np.full(len(src), network.index(END)), 0 * src
        monkeypatch.setattr(Verifier, "_packets", lambda *_, packets=to_the_end: packets)
        checked.clear()
        found = Verifier(plan, Tracer.with_plan(plan)).verify()
        faults, every = faults_by_brute_force(graph, ways)
        healthy = {path for _, failed, path in every if not failed}  # they may never meet it
        assert {case for case in every if case[-1] not in healthy} <= checked <= every, seed
        for kind, cases in faults.items():
            assert bool(found.faults[kind]) == bool(cases), (seed, kind)
            if cases:
                example = found.counterexamples[kind]
                failed = frozenset(itertools.chain(*example["failed"]))
                path = tuple(example["path"][: 2 * len(graph)])
                assert (example["from"], failed, path) in cases
                seen[kind] += 1
    assert len(seen) == 3


def test_verify_counts_each_branch_and_each_branch_of_its_repair():
    """From a to d by x, y or z. All other routes take one hop, or split between a and d."""
    links = [Link(*ends) for middle in "xyz" for ends in (("a", middle), (middle, "d"))]
    plan = make_plan(Problem(Network(links), {"p": Policy("p", dscp=1)}, planner="ecmp"))
    found = Verifier(plan, Tracer.with_plan(plan)).verify()
    healthy = 12 + 2 * 3 + 6 * 2
    repaired, lost = 2 * 3 * 2 + 6 * 2 * 1, 12 + 2 * 3 + 6 * 2  # at a first link, and at a last
    assert (found.cases, found.faults["lost_but_reachable"]) == (healthy + repaired + lost, lost)
    assert (found.first_link_repaired, found.first_link_cases) == (8, 20)
    assert Verifier(plan, Tracer.with_plan(plan)).verify(3, samples=20).faults["loops"] == 0


RARE = """
import networkx as nx
import qroute

@qroute.register_planner("rare")
def rare(graph, policy, destination):
    ways = {r: [path] for r, path in nx.shortest_path(graph, None, destination, "delay_ms").items()}
    return ways | {"b": "d", "a": {"c": 10**9, "b": 1}} if destination == "d" else ways
"""
SQUARE = """
version: 2
topology:
  - {src: a, dst: b, delay: 1ms}
  - {src: b, dst: d, delay: 900ms}
  - {src: a, dst: c, delay: 1ms}
  - {src: c, dst: d, delay: 1ms}
"""


def test_the_commands_name_a_branch_that_few_flows_take(tmp_path):
    plugin = write(tmp_path / "rare.py", RARE)
    given = write(tmp_path / "square.yaml", SQUARE), "--planner", "rare", "--plugin", plugin
    said = cli("verify", *given, "--failures", 0, status=1).stdout
    assert (
        "a → b → d (out_of_policy)\n  It is the branch of the flows that are split from a to b"
        in said
    )
    ends = "--from", "a", "--to", "d", "--policy", "voip"
    routes = cli_json("trace", *given, *ends)["routes"]
    assert [(r["path"], r["branch"], r["share"], r["within_policy"]) for r in routes] == [
        (list("abd"), [["a", "b"]], 1 / 2**16, False),
        (list("acd"), [["a", "c"]], 1 - 1 / 2**16, True),
    ]
    assert [[hop["next"] for hop in r["hops"]] for r in routes] == [
        ["b", "d", None],
        ["c", "d", None],
    ]
    assert "(0.00153% of flows)" in cli("trace", *given, *ends, "--fail", "b", "d", status=1).stdout
    drawn = "--draw", tmp_path / "d.svg"
    shown = cli_json("plan", *given, "--table", "a", *ends[2:], *drawn)
    assert [row["next"] for row in shown["table"]] == ["b", "c"]
    assert {"policy": "voip", "from": "a", "to": "d", "routed": True} in shown["missed"]


def test_too_many_branches_are_owned_up_to(monkeypatch):
    network = load_scenario("grid:4x4").network
    problem, corners = Problem(network, TIGHT, planner="ecmp"), network.routers[::15]
    routes = list(trace_routes(problem, "p", *corners))
    assert len(routes) == 20
    assert sum(route["share"] for route in routes) == pytest.approx(1)
    monkeypatch.setattr(branches, "MOST_BRANCHES", 19)
    routes = list(trace_routes(problem, "p", *corners))
    assert [route["partly_followed"] for route in routes] == [True] * 19
    plan = make_plan(problem)
    assert Verifier(plan, Tracer.with_plan(plan)).verify(failures=0).partly_followed == 4


def test_a_program_that_hashes_otherwise_is_refused(monkeypatch):
    plan = make_plan(Problem(load_scenario("ring:4").network, TIGHT, planner="ecmp"))
    tracer = Tracer.with_plan(plan)
    monkeypatch.setattr(splits, "salt", lambda router: router + 7)  # the tables keep the old ones
    with pytest.raises(InputError, match="its branches cannot be followed"):
        Verifier(plan, tracer).verify()
