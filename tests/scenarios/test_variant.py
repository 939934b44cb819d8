"""A variant of QROUTE in the user's own folder, by every way of naming it."""

import hashlib
import json
import shutil

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

import qroute
from qroute import InputError, MachineError, PortStack, QRoute
from qroute.controlplane.planner.planning import make_plan
from qroute.overlay import switch_map as maps
from qroute.overlay.router import router_ports
from qroute.p4src.p4c import P4C
from qroute.p4src.qroute import hash_sources
from qroute.p4src.variant import copy_out
from qroute.scenarios.loader import load_scenario, scenario_from_mapping
from qroute.scenarios.schemes.own.choice import choose
from qroute.scenarios.schemes.qroute.problems import loaded_problem
from qroute.scenarios.sweep.fingerprints import fingerprint
from qroute.scenarios.sweep.worker import plan_key
from qroute.testbed.schemes.qroute.scheme import QrouteScheme
from tests.conftest import everywhere
from tests.helpers import (
    DIAMOND,
    DIAMOND_YAML,
    cli,
    cli_json,
    edit,
    require_program,
    tshark,
    until,
    write,
)
from tests.p4src import variants
from tests.p4src.variants import STAMPED, TRUNK, edited_copy, longer_by, named, resized


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    return edited_copy(tmp_path_factory.mktemp("user") / "mine", variants.scattered)


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    return edited_copy(tmp_path_factory.mktemp("user") / "longer", longer_by(4))


def test_a_copy_with_a_longer_header_and_a_filter_is_compiled_and_runs(tmp_path):
    require_program(P4C)
    cli("variant", "mine", cwd=tmp_path)
    include = tmp_path / "mine" / "p4src" / "include"
    edit(include / "headers.p4", "bit<10>   reserved;", "bit<10> reserved; bit<32> queue_us;")
    edit(include / "edge.p4", "reserved = 0\n", "reserved = 0, queue_us = 7\n")
    edit(
        include / "constants.p4", "const port_t", "const reason_t DROP_FILTERED = 12;\nconst port_t"
    )
    edit(include / "edge.p4", "admission.apply();", "admission.apply(); filter.apply();")
    edit(include / "edge.p4", "control Edge", "struct note_t { bit<8> ttl; }\ncontrol Edge")
    table = """counter(1, CounterType.packets) blocked;
        action block() {
            meta.drop_reason = DROP_FILTERED;
            blocked.count(0);
            digest<note_t>(1, { hdr.ipv4.ttl });
        }
        table filter { key = { hdr.ipv4.dscp: exact; } actions = { block; } }
        apply {"""
    edit(include / "edge.p4", "apply {", table)
    write(tmp_path / "a.txt", "table_add filter block 0 =>\n")
    path = write(tmp_path / "trunk.yaml", TRUNK, "program: mine\nentries: {a: a.txt}\n")
    with qroute.start(path, backend="sim", captures=tmp_path) as net:
        trunk = net.start_flow("a", "b", "voip", bandwidth="8.19Mbps", duration=0.1).wait()
        other = net.start_flow("a", "b", duration=0.1).wait()
        assert net.counters().drops == {("a", "filtered"): other.sent}
    assert (round(trunk.delay_ms), trunk.received) == (18, trunk.sent)  # by c
    packets = qroute.scapy_layers(tmp_path / "mine").rdpcap(tmp_path / "1-a-c.pcap")
    assert {(p[QRoute].queue_us, p[IP].len) for p in packets if QRoute in p} == {(7, 200)}
    [route] = cli_json("trace", path, "--from=a", "--to=b", "--policy=best_effort", status=1)[
        "routes"
    ]
    assert route["outcome"] == "filtered"


def test_an_unchanged_copy_needs_no_p4c_and_a_changed_one_says_so(tmp_path, monkeypatch):
    sources = copy_out(tmp_path)
    monkeypatch.setenv("PATH", "")
    for name in (tmp_path, sources, sources / "qroute.p4", sources / "compiled" / "qroute.json"):
        assert choose(name).runs_qroute
    assert load_scenario("line:2", choose(tmp_path)).scheme.variant.sources == sources
    with pytest.raises(InputError, match="there already"):
        copy_out(tmp_path)
    edit(sources / "include" / "sizes.p4", "65536", "99999")
    with pytest.raises(MachineError, match=r"must be compiled.*qroute build"):
        load_scenario("line:2", choose(tmp_path))


def test_qroutes_json_elsewhere_is_still_a_program_like_any_other(tmp_path):
    compiled = shutil.copytree(copy_out(tmp_path / "copy") / "compiled", tmp_path / "build")
    scenario = load_scenario("line:2", choose(compiled / "qroute.json"))
    assert not isinstance(scenario.scheme, QrouteScheme)
    assert "name a variant's folder" in scenario.warnings[0]


def test_admission_counts_the_header_to_the_byte(tmp_path):
    """With its probes, 8.19 Mbit/s × (200 + 42 + n) / 200 fits in 10 for one more byte."""
    path = write(tmp_path / "trunk.yaml", TRUNK)
    for count, hops in ((1, 1), (3, 2)):
        choice = choose(edited_copy(tmp_path / str(count), longer_by(count)))
        [place] = make_plan(loaded_problem(load_scenario(path, choice))).placement.values()
        assert len(place.arcs) == hops


def test_reservations_and_admitted_demands_count_the_header(longer, tmp_path):
    link = [{"src": "a", "dst": "b", "delay": "1ms", "bandwidth": "10Mbps"}]
    flow = {"from": "a", "to": "b", "rate": "7.78Mbps", "size": 200, "deadline": "50ms"}
    reserving = {"topology": link, "flows": [flow], "reservations": {"scheduler": "wfq"}}
    demands = write(tmp_path / "demands.csv", "src,dst,bandwidth_mbps\na,b,7.78\n")
    admitting = {"topology": link, "admit": {"demands": demands, "size": 200}}
    # 99% of the link is 9.9 Mbit/s. With 54 bytes the flow takes 9.88, and with 58 it takes 10.04.
    assert scenario_from_mapping(reserving).queues
    assert not scenario_from_mapping(admitting).rejected
    assert scenario_from_mapping(admitting | {"program": longer}).rejected
    with pytest.raises(InputError, match="no path and rates"):
        scenario_from_mapping(reserving | {"program": longer})


def test_the_command_line_names_it_from_the_working_folder(mine, tmp_path):
    path = write(tmp_path / "trunk.yaml", TRUNK)
    for words in (["--program", "mine"], ["--set", "program=mine"]):
        out = tmp_path / words[0][2:]
        result = cli_json("run", path, *words, "--backend=sim", "--out", out, cwd=mine.parent)
        assert round(result["flows"][0]["delay_ms"]) == 18  # by c
    recorded = json.loads((out / "scenario.json").read_text())["variant"]
    compiled = (mine / "p4src" / "compiled" / "qroute.json").read_bytes()
    assert recorded["program"] == str(mine / "p4src")
    assert recorded["json_sha256"] == hashlib.sha256(compiled).hexdigest()
    assert recorded["sources_sha256"] == hash_sources(mine / "p4src")
    assert recorded["headers"]["qroute"]["mark"] == 16


def test_a_sweep_tells_variants_apart_in_one_process(mine, longer, tmp_path):
    path, programs = write(tmp_path / "trunk.yaml", TRUNK), ["qroute", str(mine), str(longer)]
    scenarios = [load_scenario(path, choose(program)) for program in programs]
    assert len(set(map(plan_key, scenarios))) == len(set(map(fingerprint, scenarios))) == 3
    runs = qroute.sweep(path, settings={"program": programs[:2]}, jobs=1).runs
    assert [round(run["flows"][0]["delay_ms"]) for run in runs] == [5, 18]
    assert qroute.run(path, backend="sim").flows[0].delay_ms < 6


def test_plan_verify_and_trace_take_it(mine, tmp_path):
    path = write(tmp_path / "trunk.yaml", TRUNK)
    usual, own = (cli_json("plan", path, *words) for words in ([], ["--program", mine]))
    assert own["admission_entries"] == usual["admission_entries"] + 1  # the flow is pinned
    assert cli_json("verify", path, "--program", mine)["passed"]
    words = "--from=a", "--to=b", "--policy=voip", "--fail", "a", "b", "--program", mine
    [route] = cli_json("trace", path, *words)["routes"]
    assert [hop["left"]["delay_ms"] for hop in route["hops"]] == [150, 141, 132]


def test_the_pytest_mark_finds_it_beside_the_test(mine, pytester):
    shutil.copytree(mine, pytester.mkdir("tests") / "mine")
    test = """import pytest
@pytest.mark.qroute("line:2", program="mine", backend="sim")
def test_it(testbed):
    assert testbed.switch("r0").entries("marks") == []
"""
    assert (
        pytester.runpytest_subprocess(write(pytester.path / "tests" / "test_it.py", test)).ret == 0
    )


@everywhere
def test_full_packets_cross_a_detour_and_are_dissected(mine, start_testbed, tmp_path):
    entries = {"b": write(tmp_path / "b.txt", "table_set_default marks mark 77\n")}
    net = start_testbed(DIAMOND, program=mine, entries=entries, captures=tmp_path, reroute=False)
    net.switch("b").insert("marks", {"port": 2}, "mark", {"value": 78})
    for is_detour in (False, True):
        if is_detour:
            net.fail_link("b", "d")
            until(net, lambda: net.path("a", "d", "voip") == ["a", "b", "a", "c", "d"])
        flow = net.start_flow("a", "d", "voip", size=1500, rate="240kbps", duration=0.3).wait()
        assert flow.received == flow.sent
    net.close()
    layers = qroute.scapy_layers(mine)
    first, second = (
        [packet for packet in layers.rdpcap(capture) if QRoute in packet]
        for capture in (tmp_path / "0-a-b.pcap", *tmp_path.glob("*-b-d.pcap"))
    )
    seen = {(len(p), p[IP].len, p[QRoute].mark, PortStack in p) for p in first + second}
    plain_bytes = 14 + variants.HEADER_BYTES + 1500
    assert seen == {
        (plain_bytes, 1500, 0, False),  # from a to b
        (plain_bytes, 1500, 78, False),  # from b to d
        (plain_bytes + variants.STACK_BYTES, 1500, 77, True),  # from b back to a
    }
    for header in (packet[QRoute] for packet in first):
        assert [header.first, header.time_, header.drift, header.wide] == list(STAMPED.values())


@everywhere
def test_a_restarted_router_gets_its_entries_again(mine, start_testbed, tmp_path):
    entries = {"r0": write(tmp_path / "r0.txt", "table_add marks mark 1 => 5\n")}
    net = start_testbed("line:2", program=mine, entries=entries)
    net.stop_controller()
    net.start_controller()
    net.restart_router("r0")
    until(net, lambda: any("programmed a router again" in note.text for note in net.controller_log))
    assert [entry.action for entry in net.switch("r0").entries("marks")] == ["mark"]


@everywhere
def test_links_find_a_priority_that_lies_in_two_bytes(mine, start_testbed):
    link = qroute.Link("a", "b", delay_ms=1, bandwidth_mbps=1)
    net = start_testbed([link], program=mine, queueing="priority")
    flood = net.start_flow("a", "b", rate="1.5Mbps", size=1000, duration=1)
    call = net.start_flow("a", "b", "voip", duration=1).wait()
    assert call.received == call.sent
    assert call.delay_ms < flood.wait().delay_ms / 2


@everywhere
def test_a_drop_that_no_counter_explains_is_not_blamed_on_a_link(start_testbed, tmp_path):
    def dropping(program, p4info):
        named(program["header_types"], "qroute_t")["fields"].append(["mark", 16, False])
        variants.add_marks(program, p4info)
        drop = {
            "op": "mark_to_drop",
            "parameters": [{"type": "header", "value": "standard_metadata"}],
        }
        named(program["actions"], "mark")["primitives"].append(drop)
        table = named(named(program["pipelines"], "egress")["tables"], "marks")
        del table["default_entry"]

    net = start_testbed("line:2", program=edited_copy(tmp_path, dropping))
    assert net.start_flow("r0", "r1", "voip", duration=0.1).wait().loss_pct == 0
    net.switch("r1").insert("marks", {"port": 2}, "mark", {"value": 0})
    lost = net.start_flow("r0", "r1", "voip", duration=0.1).wait()
    assert [(drop.cause, drop.place, drop.packets) for drop in lost.drops] == [
        ("dropped", "r1", lost.sent)
    ]


def test_tshark_reads_a_variants_header(mine, tmp_path):
    require_program("tshark")
    with qroute.start(
        DIAMOND, backend="sim", program=mine, captures=tmp_path, reroute=False
    ) as net:
        net.fail_link("b", "d")
        net.wait(0.1)
        sent = net.start_flow("a", "d", "voip", duration=0.1).wait().sent
    script = write(tmp_path / "qroute.lua", cli("dissector", "--program", mine).stdout)
    expected = {f"qroute.{name}": str(value) for name, value in STAMPED.items()}
    expected |= {"qroute.policy": "46", "qroute.stack.port": "2", "qroute.proto_id": "0x0800"}
    expected |= {"qroute.egress_router": "2", "ip.len": "200", "udp.dstport": "47000"}
    assert (
        tshark(script, tmp_path / "0-a-b.pcap", "qroute.stack.port", expected)
        == [[*expected.values()]] * sent
    )


def test_two_variants_layers_stand_beside_the_usual_ones(mine, longer):
    for layers, size in (
        (qroute, 28),
        *((qroute.scapy_layers(p), n) for p, n in ((mine, 114), (longer, 32))),
    ):
        frame = bytes(Ether() / layers.QRoute(policy=9) / IP(dst="10.0.0.9") / UDP(dport=5))
        assert len(frame) == 14 + size + 28
        packet = getattr(layers, "Ether", Ether)(frame)
        assert (packet[QRoute].policy, packet[IP].dst, packet[UDP].dport) == (9, "10.0.0.9", 5)
    assert type(Ether(bytes(Ether() / QRoute())).payload) is QRoute


def test_an_overlays_hosts_get_a_smaller_mtu(longer, tmp_path):
    text = """mtu: 1500
switches:
  a: {address: "127.0.0.1:9001", device_id: 1,
      hosts: {h: {ip: 10.0.0.1, mac: "02:00:00:00:00:07", interface: lan0}}}
  b: {address: "127.0.0.2:9001", device_id: 1}
"""
    plain = write(tmp_path / "plain.yaml", text)
    assert cli_json("router", plain, "a", "--program", longer)["ports"][-1]["mtu"] == 1500 - 36 - 58
    switch_map = maps.read_map(write(tmp_path / "own.yaml", text, f"program: {longer}\n"))
    scenario = maps.cable(switch_map, maps.own_scenario(switch_map))
    assert router_ports(switch_map, scenario, "a")[-1].config.mtu == 1500 - 36 - 58


@pytest.mark.parametrize(
    ("table", "cause"),
    [("transit", "in table transit, whose limit is 2;"), ("flows", "the limit is 1$")],
)
def test_a_smaller_table_is_honoured(table, cause, tmp_path):
    flows = [{"from": "r0", "to": "r1", "policy": policy} for policy in ("voip", "vod", "voip")]
    scenario = {"version": 2, "topology": "line:2", "flows": flows, "duration": "0.1s"}
    with pytest.raises(InputError, match=cause):
        qroute.run(scenario, backend="sim", program=edited_copy(tmp_path, resized(table, 2)))


def test_a_copy_from_another_release_is_refused_with_the_mend(tmp_path):
    def without_a_table(program, p4info):
        p4info["tables"].remove(named(p4info["tables"], "segments"))

    choice = choose(edited_copy(tmp_path, without_a_table))
    with pytest.raises(InputError, match=r"\n  the table segments is missing$"):
        load_scenario("line:2", choice)
    write(tmp_path / "p4src" / "origin.json", '{"version": 1, "sources_sha256": "00"}')
    with pytest.raises(InputError, match=r"(?s)segments is missing.*another release.*new copy"):
        load_scenario("line:2", choice)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("entries: {a: a.txt}", r"a.txt: line 1: QROUTE's controller writes exit_state"),
        ("entries: {nowhere: a.txt}", r"entries.nowhere: unknown router"),
        ("entries: shortest-paths", r"entries: shortest-paths are for ecmp"),
        ("programs: {a: ecmp}", r"programs: under QROUTE, all routers run the same"),
        ("controller: {cpu_port: 9}", r"cpu_port: QROUTE's CPU port is fixed"),
    ],
)
def test_keys_that_do_not_go_with_a_variant_are_refused(keys, cause, tmp_path):
    write(tmp_path / "a.txt", "table_add exit_state exit_down 1 =>\n")
    with pytest.raises(InputError, match=cause):
        load_scenario(write(tmp_path / "s.yaml", DIAMOND_YAML, f"program: qroute\n{keys}\n"))


def test_a_folder_without_a_copy_is_refused(tmp_path):
    for opening in (choose, qroute.scapy_layers):
        with pytest.raises(InputError, match=r"p4src/qroute.p4.*`qroute variant`"):
            opening(tmp_path)
