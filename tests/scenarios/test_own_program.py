"""Naming a program and its entries, and running them."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import qroute
from qroute import InputError, Link
from qroute.cli.running.demo import EXAMPLES
from qroute.p4src.compiler import example
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.own import routers
from qroute.scenarios.schemes.own.choice import choose
from tests.conftest import everywhere, with_real_hosts
from tests.controlplane.entries.program import COMPILED
from tests.helpers import cli, cli_json, edit, until, write

FLOW = "flows: [{name: f, from: h1, to: h2, rate: 100kbps}]\nduration: 300ms\n"


def entry(table, match, action, **params):
    return {"table": table, "match": match, "action_name": action, "action_params": params}


@pytest.fixture
def exercise(tmp_path):
    """As the tutorials lay one out: h1 - s1 - s2 - h2, with paths from the folder above."""
    (tmp_path / "topo").mkdir()
    for name in ("ecmp.json", "ecmp.p4info.json"):
        shutil.copy(example("ecmp").with_name(name), tmp_path / name.replace("ecmp", "router"))
    topology = {"hosts": {}, "switches": {}, "links": [["s1-p2", "s2-p2", "3ms"]]}
    for own, other in ((1, 2), (2, 1)):
        mac, gateway = f"08:00:00:00:00:0{own}", f"10.0.{own}.254"
        commands = [f"route add default gw {gateway}", f"arp -s {gateway} 08:00:00:00:01:00"]
        topology["hosts"][f"h{own}"] = {"ip": f"10.0.{own}.1/24", "mac": mac, "commands": commands}
        topology["switches"][f"s{own}"] = {"runtime_json": f"topo/s{own}.json"}
        topology["links"].append([f"h{own}", f"s{own}-p1"])
        entries = [
            entry("routes", {"dst": [f"10.0.{own}.1", 32]}, "to_host", port=1, mac=mac),
            entry("routes", {"dst": [f"10.0.{other}.0", 24]}, "to_group", group=0, size=1),
            entry("next_hops", {"group": 0, "member": 0}, "to_port", port=2),
        ]
        runtime = {"bmv2_json": "build/router.json", "table_entries": entries}
        write(tmp_path / "topo" / f"s{own}.json", json.dumps(runtime))
    return write(tmp_path / "topo" / "topology.json", json.dumps(topology))


def scenario(exercise, text, name="s.yaml"):
    return write(exercise.parents[1] / name, "version: 2\ntopology: topo/topology.json\n", text)


@everywhere
def test_a_tutorials_files_run_into_a_folder(exercise, qroute_backend, tmp_path):
    path = scenario(exercise, FLOW + "expect: [{flow: f, max_loss: 0%, path: [s1, s2]}]")
    words = "--program", "router.json", "--backend", qroute_backend, "--out", "out", "--pcap"
    result = cli_json("run", path, *words, cwd=tmp_path)
    assert (result["verdict"], result["flows"][0]["paths"]) == ("passed", [["s1", "s2"]])
    record = json.loads((tmp_path / "out" / "scenario.json").read_text())
    assert (record["planner"], record["own"]["routers"]["s2"]["program"]) == (None, "router.json")
    assert "program router.json, fifo queueing" in (tmp_path / "out" / "report.html").read_text()
    [capture] = (tmp_path / "out" / "captures").iterdir()
    assert capture.stat().st_size > result["flows"][0]["sent"] * 100


@with_real_hosts
@pytest.mark.parametrize("own", [True, False], ids=["the file's hosts", "default hosts"])
def test_up_takes_a_program(exercise, qroute_backend, own):
    words = (exercise, "--program", exercise.parents[1] / "router.json")
    words = words if own else ("line:2", "--program", "ecmp")
    shown = cli("up", *words, "--backend", qroute_backend, input="pingall\n").stdout
    assert "(2/2 received)" in shown


@everywhere
def test_the_example_splits_flows_and_loses_those_on_a_dead_link(qroute_backend):
    result = qroute.run(EXAMPLES["ecmp"], backend=qroute_backend)
    assert {tuple(flow.paths[0]) for flow in result.flows} == {("a", "b", "d"), ("a", "c", "d")}
    for flow in result.flows:
        losses = [(drop.cause, drop.place) for drop in flow.drops]
        assert losses == ([("link_down", "b>d")] if "b" in flow.paths[0] else [])


@everywhere
def test_a_restarted_router_gets_its_entries_again(start_testbed):
    testbed = start_testbed("line:2", program="ecmp")
    installed = testbed.entries_written
    testbed.switch("r1").delete("routes", {"dst": testbed.address("r1")})
    assert testbed.path("r0", "r1") == []
    testbed.restart_router("r1")
    flow = testbed.start_flow("r0", "r1", duration="200ms")
    flow.wait()
    flow.assert_qos(max_loss="0%")
    assert (installed, testbed.entries_written) == (6, 9)
    assert testbed.counters().sent["r0", "r1"] == flow.result().sent
    with pytest.raises(InputError, match="only `sent` and `queue_drops` are counted"):
        testbed.counters().drops["r0", "no_route"]


def test_every_stage_of_a_fat_tree_splits_flows_anew(start_testbed):
    testbed = start_testbed("fat-tree:4", program="ecmp")
    pairs = [(a, b) for a in testbed.routers for b in testbed.routers]
    src, dst = max(pairs, key=lambda pair: (len(testbed.path(*pair)), pair[0][0] == "e"))
    flows = [testbed.start_flow(src, dst, duration="50ms") for _ in range(60)]
    testbed.wait("50ms")
    assert len({tuple(flow.result().paths[0]) for flow in flows}) >= 4


def test_shortest_paths_heed_costs_parallel_and_one_way_links(start_testbed):
    links = [Link("a", "b", cost=5), Link("a", "b", cost=0), Link("b", "c"), Link("a", "c", cost=2)]
    testbed = start_testbed([*links, Link("c", "d", one_way=True)], program="ecmp")
    assert testbed.path("a", "d") == ["a", "b", "c", "d"]
    assert testbed.path("d", "a") == []
    assert [entry.params for entry in testbed.switch("a").entries("next_hops")] == [{"port": 2}]


def test_one_router_may_run_another_program(exercise, tmp_path):
    write(tmp_path / "s1.txt", "table_set_default routes forward 2")
    keys = "program: {json: router.json, p4info: router.p4info.json}\n"
    keys += f"programs: {{s1: {COMPILED}}}\nentries: {{s1: s1.txt}}\n"
    with qroute.start(scenario(exercise, keys), backend="sim") as testbed:
        assert testbed.path("h1", "h2") == ["s1", "s2"]
        assert testbed.switch("s2").default("routes").action == "Route.drop"
        assert testbed.switch("s1").default("routes").action == "In.forward"


@pytest.mark.parametrize(
    ("given", "runs"),
    [
        ("solution/edge.p4", ["solution/edge.p4", "router.p4"]),
        ("solution/router.p4", ["edge.p4", "solution/router.p4"]),
        ("solution/mine.p4", ["edge.p4", "solution/mine.p4"]),
    ],
)
def test_a_name_under_build_finds_its_program(exercise, tmp_path, monkeypatch, caplog, given, runs):
    compiled = routers.load_program(example("ecmp"))
    monkeypatch.setattr(routers, "load_program", lambda source, p4info: compiled)
    (tmp_path / "solution").mkdir()
    for name in (given, "edge.p4", "router.p4"):
        (tmp_path / name).touch()
    edit(exercise, '"runtime_json"', '"program": "build/edge.json", "runtime_json"')
    own = load_scenario(exercise, choose(tmp_path / given)).scheme
    assert [router.source for router in own.routers] == [tmp_path / name for name in runs]
    [other] = set(runs) - {given}
    assert f"{other} runs on s{runs.index(other) + 1}, whose files name build/" in caplog.text


def test_qroute_says_that_it_leaves_the_files_unused(exercise, caplog):
    with qroute.start(exercise, backend="sim") as testbed:
        assert testbed.path("h1", "h2") == ["s1", "s2"]
    assert "entries and hosts' routes that the topology names are not used" in caplog.text


def test_a_controller_is_a_command_in_the_scenarios_folder(exercise, tmp_path):
    keys = "program: router.json\ncontroller: {command: python3 'my ctl.py' $x, cpu_port: 255}"
    own = load_scenario(scenario(exercise, keys)).scheme
    assert (own.command, own.cpu_port) == ((["python3", "my ctl.py", "$x"], tmp_path), 255)


@with_real_hosts
def test_a_controller_finds_its_switches_at_the_usual_ports(start_testbed, tmp_path):
    script = """
        import pathlib, socket
        for port in (50051, 50052):
            socket.create_connection(("127.0.0.1", port), timeout=20).close()
        pathlib.Path("connected").touch()
    """
    write(tmp_path / "controller.py", script)
    keys = (
        f"topology: line:2\nprogram: ecmp\ncontroller: {{command: {sys.executable} controller.py}}"
    )
    testbed = start_testbed(write(tmp_path / "s.yaml", keys))
    until(testbed, (tmp_path / "connected").exists)
    assert testbed.switch("r0").entries("routes") == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("planner: spf", "line 4: planner: only QROUTE has this key"),
        ("queue_weights: {8: 2}", "line 4: queue_weights: '8' is no priority"),
        ("queue_weights: {7: 0}", "line 4: queue_weights: the weight of priority 7 is 0"),
        ("controller: {reroute: false}", "controller.reroute: only QROUTE"),
        ("flows: [{from: h1, to: h2, route: [s1, s2]}]", r"flows\[0\].route: only QROUTE"),
        ("admit: demands.csv", "admit: only QROUTE"),
        ("entries: {s3: topo/s1.json}", "line 4: entries.s3: unknown router 's3'"),
        ("entries: {s1: gone.json}", "line 4: entries.s1: there is no file .*gone.json"),
        ("entries: s1.json", "line 4: entries: give each router's file"),
        ("entries: {s1: [topo/s1.json, topo/s1.json]}", r"s1: .*\[0\]: it has the same key as"),
        ("programs: {s1: {p4: a.p4}}", "programs.s1: unknown key 'p4'"),
        (
            f"programs: {{s1: {COMPILED}}}",
            r"s1.json: table_entries\[0\]: .*unknown action 'to_host'",
        ),
        (f"programs: {{s1: {COMPILED}}}\nentries: shortest-paths", "ecmp.p4's tables: named.json"),
        ("controller: {cpu_port: 2}", "the CPU port, 2, has a link at 's1'"),
        ('controller: {command: "a \'b"}', "controller: the command .*No closing quotation"),
    ],
)
def test_a_mistake_is_refused_when_the_scenario_loads(exercise, keys, message):
    with pytest.raises(InputError, match=rf"s\.yaml: .*{message}"):
        load_scenario(scenario(exercise, f"program: router.json\n{keys}"))


def test_a_run_with_empty_tables_says_so(tmp_path):
    path = write(tmp_path / "s.yaml", "topology: line:2\nflows: [{from: r0, to: r1}]\nduration: 1s")
    done = cli("run", path, "--program", COMPILED, "--backend", "sim", status=1)
    assert "no `entries` or `controller` fills the program's tables" in done.stderr
    assert "by dropped at r0" in done.stdout


def test_files_that_the_topology_names_must_be_there(exercise, tmp_path):
    with pytest.raises(InputError, match=r"neither that nor router\.p4 is beside the topology"):
        load_scenario(exercise, choose(entries={"s1": exercise.with_name("s1.json")}))
    exercise.with_name("s2.json").unlink()
    with pytest.raises(InputError, match=r"switches\.s2: there is no file topo/s2\.json"):
        load_scenario(exercise, choose(tmp_path / "router.json"))
    with pytest.raises(InputError, match="router 'r0' has no program"):
        load_scenario("line:2", choose(controller="true"))


@pytest.mark.parametrize("option", [{"planner": "spf"}, {"reroute": True}])
def test_the_api_refuses_what_only_qroute_has(option):
    with pytest.raises(InputError, match="only QROUTE has"):
        qroute.start("line:2", backend="sim", program="ecmp", **option)


@pytest.mark.parametrize("command", ["plan", "verify"])
def test_qroutes_commands_refuse_another_program(command):
    assert "only QROUTE has routes to" in cli(command, EXAMPLES["ecmp"], status=2).stderr


def test_the_mark_finds_files_beside_the_test(pytester):
    folder = pytester.mkdir("suite")
    for name in ("named.json", "named.p4info.json"):
        shutil.copy(Path(COMPILED).with_name(name), folder)
    write(folder / "r0.txt", "table_set_default routes forward 2")
    test = """
        import pytest

        @pytest.mark.qroute("line:2", program="named.json", entries={"r0": "r0.txt"})
        def test_it(testbed):
            assert testbed.switch("r0").default("routes").params == {"port": 2}
    """
    write(folder / "test_it.py", test)
    pytester.runpytest_subprocess("suite", "--qroute-backend", "sim").assert_outcomes(passed=1)
