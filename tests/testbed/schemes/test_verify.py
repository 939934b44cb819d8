import dataclasses

import numpy as np
import pytest

from qroute import Link, Policy
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.planner.entries import STACK_DEPTH
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.testbed.schemes.qroute.feasibility import FeasibilityCheck
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.testbed.schemes.qroute.verifier import FAULTS, Verifier
from tests.helpers import ABILENE, cli, cli_json, write
from tests.oracle import awkward_case, meets, simple_paths


@pytest.mark.parametrize(
    "source", ["mesh/mesh-20.csv", "mesh/mesh-100.csv", ABILENE, "ring:100", "ring:100,seed=1"]
)
def test_single_failures_are_clean_and_several_never_loop(source, data):
    scenario = load_scenario(data(source) if source.endswith(".csv") else source)
    if source == "ring:100":  # each policy takes seconds here, and vr is the only tight one
        scenario = dataclasses.replace(scenario, policies={"vr": scenario.policies["vr"]})
    plan = make_plan(problem_of(scenario))
    verifier = Verifier(plan, Tracer.with_plan(plan))
    found = verifier.verify()
    assert found.faults == dict.fromkeys(FAULTS, 0)
    assert found.cases > 3 * plan.summary()["routes"]
    assert not found.bridges
    for failures in (2, 3, 4, 5):
        assert verifier.verify(failures, samples=4).faults["loops"] == 0


def test_awkward_networks_are_clean_too():
    for seed in range(40):
        network, policy = awkward_case(seed, threshold=seed % 2)
        plan = make_plan(Problem(network, {"p": policy}))
        verifier = Verifier(plan, Tracer.with_plan(plan))
        assert verifier.verify().faults == dict.fromkeys(FAULTS, 0), seed
        assert verifier.verify(2 + seed % 4, samples=8).faults["loops"] == 0, seed


def test_the_feasibility_check_agrees_with_brute_force():
    for seed in range(100):
        network, policy = awkward_case(seed)
        everyone, check = np.arange(len(network.routers)), FeasibilityCheck(network)
        paths = [list(simple_paths(network, 0, to)) for to in everyone]
        budgets = np.tile(policy.bounds(), (len(everyone), 1))
        feasible = check.feasible(0, network.values[:, 3] >= 1, everyone, budgets)
        assert feasible.tolist() == [any(meets(network, p, policy) for p in to) for to in paths]
        assert check.reachable(0, network.link >= 0).tolist() == list(map(bool, paths))


# Router a has ports 1 to d, 2 to the quick detour and 3 to the slow one.
KITE = [
    Link("a", "d", 1),
    Link("a", "quick", 1, cost=5),
    Link("quick", "d", 1, cost=5),
    Link("a", "slow", 50),
    Link("slow", "d", 50),
]


@pytest.mark.parametrize(
    ("fault", "changes"),
    [
        ("late_but_feasible", [("backup", "a", "ports", 3)]),
        ("lost_but_reachable", [("backup", "a", "action", 1)]),
        ("lost_but_reachable", [("shared_transit", "slow", "port", 9)]),
        ("loops", [("shared_transit", "a", "port", 2), ("shared_transit", "quick", "port", 1)]),
    ],
)
def test_each_kind_of_corrupt_entry_is_caught(fault, changes):
    network = Network(KITE)
    plan = make_plan(Problem(network, {"p": Policy("p", delay_ms=60, dscp=1)}))
    tracer = Tracer.with_plan(plan)
    assert Verifier(plan, tracer).verify().passed
    for name, router, column, value in changes:
        store = tracer.pipeline.tables[name]
        rows = store.read(network.index(router))
        rows = rows[rows[:, store.table.column("egress_router")] == network.index("d")]
        rows[:, store.table.column(column)] = value
        assert not store.write(Operation.MODIFY, rows).any()
    found = Verifier(plan, tracer).verify()
    assert not found.passed
    assert found.faults[fault] > 0
    assert found.counterexamples[fault]["to"] == "d"


def test_a_detour_longer_than_the_stack_continues_from_segments():
    plan = make_plan(problem_of(load_scenario("ring:100")))
    tracer = Tracer.with_plan(plan, ["vod"])
    tracer.set_down([0])
    walks = tracer.walk(plan.problem.policies["vod"].id, 0, 1)
    assert (walks.delivered[0], len(walks.arcs)) == (True, 99)
    assert len(plan.entries["vod"][1].segments) <= 2 * 50 // STACK_DEPTH


def test_the_command_names_bridges_and_shows_counterexamples(tmp_path):
    network = write(tmp_path / "n.csv", "src,dst\na,b\nb,c\nc,a\nc,tail\ntail,x\ntail,x\n")
    found = cli_json("verify", network)
    assert [found[fault] for fault in FAULTS] == [0, 0, 0]
    assert found["bridges"] == [["c", "tail"]]
    shown = cli("verify", network, "--planner", "paper", status=1).stdout
    assert "An example of lost but reachable: voip from" in shown
    assert "no routing can protect: c - tail" in shown


def test_a_mesh_with_half_its_links_too_thin_is_clean():
    """Many detours must then cross a thin link, and bounds that ignore that guide no search."""
    scenario = load_scenario("mesh:100,seed=1")
    policies = {
        name: dataclasses.replace(scenario.policies[name], bandwidth_mbps=mbps)
        for name, mbps in (("vr", 2500), ("telemetry", 1500))
    }
    plan = make_plan(problem_of(dataclasses.replace(scenario, policies=policies)))
    assert 0.3 < plan.usable("telemetry").mean() < 0.7
    assert Verifier(plan, Tracer.with_plan(plan)).verify().faults == dict.fromkeys(FAULTS, 0)
