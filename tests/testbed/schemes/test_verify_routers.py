"""`verify` with routers and risk groups down."""

import dataclasses
import itertools

import networkx as nx
import pytest

from qroute import Policy
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.outages import random_groups
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import FAULTS, Verifier
from tests.helpers import ABILENE, cli, cli_json, write
from tests.oracle import awkward_case, meets, simple_paths

GEANT = "topohub:topozoo/Geant2010"
CLEAN = dict.fromkeys(FAULTS, 0)


def verifier_of(problem):
    plan = make_plan(problem)
    return Verifier(plan, Tracer.with_plan(plan, plan.qos_policies()))


def awkward_problem(seed, one_way=True, **options):
    """With up to three groups, each at one router."""
    network, policy = awkward_case(seed, threshold=seed % 2)
    if not one_way:
        links = [dataclasses.replace(link, one_way=False) for link in network.links]
        network = Network(links, network.routers)
    branching = sum(len(network.links_at(router)) > 1 for router in network.routers)
    groups = random_groups(network, min(seed // 2 % 4, branching), seed)
    return Problem(network, {"p": policy}, risk_groups=groups, **options)


@pytest.mark.parametrize("source", ["mesh/mesh-20.csv", "mesh/mesh-100.csv", ABILENE, GEANT])
def test_every_single_link_router_and_group_is_survived(source, data):
    problem = problem_of(load_scenario(data(source) if source.endswith(".csv") else source))
    if "100" in source:  # the two tightest
        policies = {name: problem.policies[name] for name in ("vr", "gaming")}
        problem = dataclasses.replace(problem, policies=policies)
    groups = random_groups(problem.network, len(problem.network.routers) // 3, seed=1)
    verifier = verifier_of(dataclasses.replace(problem, protect="routers", risk_groups=groups))
    found = verifier.verify(routers=True)
    assert found.faults == CLEAN, found.counterexamples
    assert min(found.router_cases, found.group_cases) > 100
    for failures in (2, 4):
        assert verifier.verify(failures, samples=4, routers=True).faults["loops"] == 0


@pytest.mark.parametrize("protect", ["links", "routers"])
def test_awkward_networks_with_random_groups_are_clean_and_never_loop(protect):
    for seed, one_way in itertools.product(range(60), (False, True)):
        verifier = verifier_of(awkward_problem(seed, one_way, protect=protect))
        found = verifier.verify(routers=protect == "routers")
        # The only detour that fits may cross a one-way link, and find no way back from the failure.
        kinds = ["loops", "late_but_feasible"] if one_way else FAULTS
        assert not any(found.faults[kind] for kind in kinds), (seed, found.counterexamples)
        assert verifier.verify(2 + seed % 3, 12, routers=True).faults["loops"] == 0, seed


@pytest.mark.parametrize("planner", ["spf", "ti-lfa"])
def test_the_findings_agree_with_brute_force(planner):
    seen = dict(CLEAN)
    for seed in range(40):
        problem = awkward_problem(seed, planner=planner)
        network, plan = problem.network, make_plan(problem)
        tracer, expected, cases = Tracer.with_plan(plan), dict(CLEAN), 0
        outages = [(i, network.links_at(name)) for i, name in enumerate(network.routers)]
        outages += [(None, links) for links in problem.risk_groups.values()]
        for src, dst in itertools.permutations(range(len(network.routers)), 2):
            tracer.set_down([])
            route = tracer.walk(1, src, dst).arcs.tolist()
            for router, down in outages:
                dead = [i for i, arc in enumerate(route) if network.link[arc] in down]
                if dead and router not in (src, dst):
                    cases += 1
                    if fault := _fault(problem, tracer, src, dst, route[: dead[0]], down):
                        expected[fault] += 1
        verifier = Verifier(plan, tracer)
        found = verifier.verify(failures=0, routers=True)
        no_groups = dataclasses.replace(problem, risk_groups={})
        intact = verifier_of(no_groups).verify(failures=0).faults
        assert {kind: found.faults[kind] - intact[kind] for kind in FAULTS} == expected, seed
        assert found.router_cases + found.group_cases == cases
        seen = {kind: seen[kind] + expected[kind] for kind in FAULTS}
    assert seen["lost_but_reachable"] if planner == "spf" else seen["loops"]
    assert planner == "spf" or seen["late_but_feasible"]


def _fault(problem, tracer, src, dst, before, down):
    """Of a packet that meets a dead link after the arcs `before`."""
    network, policy = problem.network, problem.policies["p"]
    tracer.set_down(down)
    walks = tracer.walk(1, src, dst)
    onward = list(simple_paths(network, network.dst[before[-1]] if before else src, dst, down))
    if not walks.delivered[0]:
        has_looped = len(walks.arcs) > 3 * len(network.routers)
        return "loops" if has_looped else "lost_but_reachable" if onward else None
    if meets(network, tuple(walks.arcs.tolist()), policy):
        return None
    return any(meets(network, (*before, *way), policy) for way in onward) and "late_but_feasible"


def test_cut_routers_are_the_articulation_points():
    network = load_scenario(GEANT).network
    found = verifier_of(Problem(network, {"p": Policy("p", dscp=1)})).verify(0, routers=True)
    graph = nx.Graph((link.src, link.dst) for link in network.links)
    assert sorted(found.cut_routers) == sorted(nx.articulation_points(graph)) != []


def test_random_groups_are_seeded_and_each_at_a_router_of_its_own():
    network = load_scenario(GEANT).network
    groups = random_groups(network, 20, seed=1)
    assert groups == random_groups(network, 20, seed=1) != random_groups(network, 20, seed=2)
    assert len(groups) == 20
    for name, links in groups.items():
        assert len(links) >= 2
        assert links <= set(network.links_at(name.removeprefix("random at ")))


KITE = "src,dst,cost\na,b,1\nb,d,1\na,x,1\nx,b,1\na,y,9\ny,d,9\nd,tail,1\n"


def test_the_command_shows_what_link_protection_loses(tmp_path):
    network = write(tmp_path / "n.csv", KITE)
    found = cli_json("verify", network, "--routers", "--random-groups", 2)
    assert (found["protect"], found["passed"], found["cut_routers"]) == ("routers", True, ["d"])
    assert len(found["risk_groups"]) == 2
    shown = cli("verify", network, "--routers", "--protect", "links", status=1).stdout
    assert "from x to y, with router a down\n  x → b (link_down)" in shown
    assert "Cut routers, which no routing can protect: d" in shown
    refusal = cli("verify", network, "--random-groups", 6, status=2).stderr
    assert "cannot draw 6 risk groups: 5 routers have two links or more" in refusal


def test_the_command_always_checks_named_groups(tmp_path):
    text = "topology: ring:5\nrisk_groups: {duct: [[r0, r1], [r1, r2]]}"
    path = write(tmp_path / "s.yaml", text)
    assert cli_json("verify", path)["group_cases"] > 0
    done = cli("verify", path, "--planner", "spf", "--failures", 0, status=1)
    assert "with group 'duct' (r0 - r1, r1 - r2) down" in done.stdout
    assert "the planner spf cannot protect risk groups" in done.stderr
