"""A packet of a run is traced as it really went: against a model, and against the run's record."""

import heapq
import itertools
import json
import re
import shutil
from collections import Counter
from pathlib import Path

import pytest

import qroute
from qroute import InputError
from qroute.p4src.p4c import P4C
from qroute.traffic.flows import TAG_BYTES
from tests.helpers import DIAMOND_YAML, cli, cli_json, write
from tests.qroute.report.test_figures import OLD_RUN
from tests.testbed.any_program.conftest import BRIDGE

# Made by `p4c-bm2-ss --p4runtime-files gate.p4info.txt -o gate.json gate.p4`.
GATE = Path(__file__).parent / "gate.json"
# For each router of a line of three, its ports towards the hosts of a and of c.
PORTS = {"a": (2, 1), "b": (1, 2), "c": (1, 2)}
DELAYS_NS = {frozenset("ab"): 7_000_000, frozenset("bc"): 11_000_000}
LINE = """
topology: [{src: a, dst: b, delay: 7ms}, {src: b, dst: c, delay: 11ms}]
program: gate.json
entries: {a: a.txt, b: b.txt, c: c.txt}
flows:
  - {name: east, from: a, to: c, rate: 400kbps, size: 200, pattern: poisson}
  - {name: west, from: c, to: a, rate: 400kbps, size: 200, pattern: poisson}
duration: 0.08s
"""


def gates(folder, chance=0, more=""):
    for path in GATE.parent.glob("gate.*"):
        shutil.copy(path, folder)
    for router, ports in PORTS.items():
        routes = zip(("10.0.1.1", "10.0.3.1"), ports, strict=True)
        lines = [f"table_add routes forward {ip} => {port} {chance}\n" for ip, port in routes]
        write(folder / f"{router}.txt", *lines, more)
    return write(folder / "line.yaml", LINE)


def trace_all(scenario, out, **options):
    result = qroute.run(scenario, backend="sim", out=out, **options)
    numbers = {flow.name: range(1, flow.sent + 1) for flow in result.flows}
    return result, [qroute.trace(out, name, number=n) for name in numbers for n in numbers[name]]


def value(hop, kind, name=""):
    [step] = (step for step in hop.steps if step.kind == kind and step.name.endswith(name))
    return step.value


def observed_end(trace):
    """By the hops alone, for a packet that has no copies."""
    hop = trace.hops[-1]
    if not hop.exits:
        return "program", hop.router
    [passage] = hop.exits
    return (None, None) if passage.fate == "host" else (passage.fate, f"{hop.router}>{passage.to}")


def assert_as_in_the_run(result, traces):
    for flow in result.flows:
        own = [trace for trace in traces if trace.flow == flow.name]
        ends = Counter(map(observed_end, own))
        delays_ms = [1e3 * (t.hops[-1].exits[0].time_s - t.sent_s) for t in own if t.delivered]
        assert ends.pop((None, None)) == flow.received
        assert sum(delays_ms) / flow.received == pytest.approx(flow.delay_ms)
        assert ends == {
            (cause if ">" in place else "program", place): packets
            for cause, place, packets in flow.drops
        }
        for trace in own:
            assert observed_end(trace)[1] == trace.place
            assert len({hop.frame[-TAG_BYTES:] for hop in trace.hops}) == 1
        assert len({trace.hops[0].frame[-TAG_BYTES:] for trace in own}) == flow.sent


def test_each_hop_has_the_register_of_its_own_moment_as_a_model_has_it(tmp_path):
    result, traces = trace_all(gates(tmp_path), tmp_path / "run")
    ways = {"east": "abc", "west": "cba"}
    arrivals = [(round(t.sent_s * 1e9), i, ways[t.flow]) for i, t in enumerate(traces)]
    heapq.heapify(arrivals)
    seen, expected = Counter(), [[] for _ in traces]
    while arrivals:
        time_ns, i, way = heapq.heappop(arrivals)
        count = seen[way[0]] % 7
        seen[way[0]] += 1
        expected[i].append((way[0], time_ns, count, (count + 1) % 7))
        if count != 6 and way[1:]:
            heapq.heappush(arrivals, (time_ns + DELAYS_NS[frozenset(way[:2])], i, way[1:]))

    def shown(hop):
        read, written = (value(hop, f"register_{verb}", "seen") for verb in ("read", "write"))
        return hop.router, round(hop.time_s * 1e9), read, written

    assert [list(map(shown, trace.hops)) for trace in traces] == expected
    assert len(traces) > 30
    assert_as_in_the_run(result, traces)
    first = min((trace for trace in traces if not trace.delivered), key=lambda t: t.sent_s)
    assert qroute.trace(tmp_path / "run") == first == qroute.trace(tmp_path / "line.yaml")
    assert qroute.trace(tmp_path / "run", "west", at=traces[-2].sent_s + 1e-6) == traces[-1]


def test_meters_lots_and_waits_are_those_that_the_program_saw(tmp_path):
    scenario = gates(tmp_path, chance=10, more="meter_set_rates limit 0 0.0003:3 0.0004:4\n")
    settings = {
        "link_defaults.bandwidth": "250kbps",
        "flows.west.rate": "200kbps",
        "duration": "0.12s",
    }
    result, traces = trace_all(scenario, tmp_path / "run", settings=settings, seed=4)
    assert_as_in_the_run(result, traces)
    hops = sorted((hop for trace in traces for hop in trace.hops), key=lambda hop: hop.time_s)
    reasons = [
        (
            value(hop, "register_read", "seen") == 6,
            value(hop, "meter") > 0,
            value(hop, "random") < 10,
        )
        for hop in hops
    ]
    assert [not hop.exits for hop in hops] == list(map(any, reasons))
    assert all(map(any, zip(*reasons, strict=True)))
    total_us = 0
    for hop in (hop for hop in hops if hop.router == "a" and hop.exits and hop.exits[0].to == "b"):
        assert value(hop, "register_read", "waited") == total_us
        waited_us = value(hop, "register_write", "waited") - total_us
        assert hop.exits[0].wait_ms == pytest.approx(waited_us / 1000, abs=0.001)
        total_us += waited_us
    assert total_us > 5000
    assert "Waits.waited has no index 2" in str(next(trace for trace in traces if trace.delivered))


@pytest.mark.parametrize("queueing", ["fifo", "priority"])
def test_every_packet_of_a_full_and_failing_network_ends_as_in_the_run(tmp_path, queueing):
    scenario = {
        "topology": [
            {"src": "a", "dst": "b", "delay": "5ms", "bandwidth": "1Mbps", "queue": "3 packets"},
            {"src": "b", "dst": "c", "delay": "9ms", "loss": "25%", "jitter": "1ms"},
        ],
        "queueing": queueing,
        "flows": [
            {"name": name, "from": "a", "to": "c", "rate": "800kbps", "size": 500} for name in "xy"
        ],
        "events": [{"at": "70ms", "link_down": ["b", "c"]}],
        "duration": "90ms",
    }
    result, traces = trace_all(scenario, tmp_path / "run")
    assert_as_in_the_run(result, traces)
    assert {"queue_full", "link_loss", "link_down", "program"} <= {
        observed_end(t)[0] for t in traces
    }
    pushed_out = [t for t in traces if t.cause == "queue_full" and t.hops[0].exits[0].wait_ms]
    assert pushed_out, "another flow's packet takes the place of one that waits"
    for trace in (trace for trace in traces if trace.delivered):
        first, second, _ = trace.hops
        took_ms = first.exits[0].wait_ms + first.exits[0].sending_ms + 5
        assert 1e3 * (second.time_s - first.time_s) == pytest.approx(took_ms, abs=1e-5)
    refused = next(trace for trace in traces if observed_end(trace)[0] == "program")
    assert refused.hops[-1].steps[-1].name == refused.cause


def bridges(folder, topology, ports):
    commands = f"mc_mgrp_create 1\nmc_node_create 0 {ports}\nmc_node_associate 1 0\n"
    flood = write(folder / "flood.txt", commands)
    return {
        "topology": topology,
        "program": BRIDGE,
        "entries": dict.fromkeys(["r0", "r1", "r2"], flood),
        "flows": [{"from": "r0", "to": "r2", "rate": "100kbps", "size": 200}],
        "duration": "20ms",
    }


def test_each_copy_of_a_flooded_packet_is_followed(tmp_path):
    trace = qroute.trace(bridges(tmp_path, "line:3,bandwidth=1Mbps", "1 2 3"))
    assert (trace.number, trace.delivered, trace.flow_losses) == (1, True, [])
    assert {hop.router: {(e.port, e.fate, e.to) for e in hop.exits} for hop in trace.hops} == {
        "r0": {(1, "router", "r1"), (3, "no_link", None)},
        "r1": {(2, "router", "r2"), (3, "misdelivered", "r1")},
        "r2": {(2, "host", "r2"), (3, "no_link", None)},
    }
    assert str(trace).count("dropped at the end of egress") == 3


def test_a_packet_that_circles_for_ever_is_followed_only_so_far(tmp_path):
    trace = qroute.trace(bridges(tmp_path, "ring:3,delay=50ms", "1 2"))
    assert (trace.is_cut_short, len(trace.hops), trace.delivered) == (True, 300, False)
    assert all(a.time_s <= b.time_s for a, b in itertools.pairwise(trace.hops))
    assert "no more than these 300 hops" in str(trace)
    json.dumps(trace.as_json())


def test_a_run_says_how_to_ask_and_is_traced_from_elsewhere_and_after_a_move(tmp_path):
    (home := tmp_path / "home").mkdir()
    gates(home)
    options = "--seed", 9, "--set", "events=[{at: 0s, link_down: [b, c]}]"
    said = cli("run", "line.yaml", "--backend", "sim", "--out", "run", *options, cwd=home, status=1)
    assert "lost packet was lost: qroute trace run\n" in said.stdout
    stored = cli_json("trace", home / "run", "--flow", "east", status=1)
    assert (stored["number"], stored["cause"], stored["place"]) == (1, "link_down", "b>c")
    assert cli_json("trace", home / "line.yaml", "--flow", "east", *options, status=1) == stored
    moved = home.rename(tmp_path / "moved")
    assert qroute.trace(moved / "run", "east").as_json() == stored
    fresh = cli("trace", moved / "line.yaml", "--from", "a", "--to", "c").stdout
    assert "It reaches c.\nThis packet met a fresh network" in fresh
    assert "--from is for" in cli("trace", moved / "run", "--from", "a", status=2).stderr


@pytest.fixture
def run(tmp_path):
    qroute.run(gates(tmp_path), backend="sim", out=tmp_path / "run")
    return tmp_path / "run"


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize("name", ["line.yaml", "b.txt", "gate.json"])
def test_a_changed_or_missing_input_is_refused_by_name(run, name):
    path = run.parent / name
    path.write_text(path.read_text() + "\n")
    with pytest.raises(InputError, match=f"{name} has changed since this run"):
        qroute.trace(run)
    path.unlink()
    with pytest.raises(InputError, match=f"{name} has gone"):
        qroute.trace(run)


@pytest.mark.skipif(not shutil.which(P4C), reason=f"{P4C} is not on PATH")
def test_a_change_in_an_included_file_is_refused(tmp_path):
    scenario, main = gates(tmp_path), write(tmp_path / "main.p4", '#include "gate.p4"\n')
    qroute.run(scenario, backend="sim", out=tmp_path / "run", program=main)
    write(tmp_path / "gate.p4", GATE.with_suffix(".p4").read_text().replace("== 6", "== 5"))
    with pytest.raises(InputError, match="a file that it includes"):
        qroute.trace(tmp_path / "run")


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("result", lambda c: c.update(backend="bmv2"), "was on bmv2, which never repeats"),
        ("result", lambda c: c.update(interrupted="it was stopped"), "only a whole run"),
        ("result", lambda c: c["flows"][1].update(delay_ms=1), "delay_ms of flow 'west' was 1,"),
        ("result", lambda c: c["links"][0].update(packets=0), "does not repeat.*link a>b"),
        ("result", lambda c: c["flows"][0].pop("sent"), "damaged"),
        ("timeline", lambda c: c["flows"][0].update(first_lost=3), "damaged"),
        ("origin", lambda c: c.update(seed=2), "seed was 1, and is now 2"),
        ("origin", lambda c: c.update(version=2), "reads version 1, not 2"),
        ("origin", lambda c: c.update(files=3), "damaged"),
        ("origin", lambda c: c.update(scenario="."), "cannot be read again"),
    ],
)
def test_a_run_that_would_not_repeat_is_refused(run, file, change, message):
    edit(run / f"{file}.json", change)
    with pytest.raises(InputError, match=message):
        qroute.trace(run)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": "eas"}, "did you mean 'east'"),
        ({"number": 1}, "say which flow"),
        ({"flow": "east", "number": 1000}, r"sent only \d+ packets"),
        ({"flow": "east", "at": "1s"}, "sends no packet from 1 s on"),
        ({"flow": "east", "at": 0, "number": 1}, "not by both"),
        ({"seed": 3}, "traced as it was made"),
    ],
)
def test_a_packet_that_the_run_does_not_have_is_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        qroute.trace(run, **options)


def test_an_old_folder_and_one_of_no_run_are_refused(tmp_path):
    with pytest.raises(InputError, match="give its scenario in its place"):
        qroute.trace(OLD_RUN)
    with pytest.raises(InputError, match="no run's folder"):
        qroute.trace(tmp_path)


PLUGIN = """
import pathlib
import networkx as nx
import qroute

pathlib.Path(__file__).with_name("ran").touch()

@qroute.register_planner("quickest")
def quickest(graph, policy, destination):
    paths = nx.shortest_path(graph, target=destination, weight="delay_ms")
    return {router: path[1] for router, path in paths.items() if router != destination}
"""


def test_a_plugin_runs_only_if_it_is_named_again_and_is_the_same(tmp_path):
    scenario = write(tmp_path / "s.yaml", DIAMOND_YAML, "flows: [{from: a, to: d}]\nduration: 0.1s")
    plugin, run = write(tmp_path / "mine.py", PLUGIN), tmp_path / "run"
    cli("run", scenario, "--backend=sim", "--out", run, "--plugin", plugin, "--planner=quickest")
    (tmp_path / "ran").unlink()
    with pytest.raises(InputError, match=r"never starts code.*--plugin \S*mine\.py"):
        qroute.trace(run)
    assert not (tmp_path / "ran").exists()
    assert [hop["router"] for hop in cli_json("trace", run, "--plugin", plugin)["hops"]] == [*"acd"]
    with pytest.raises(InputError, match=r"mine\.py has changed"):
        qroute.trace(run, plugins=[write(plugin, "# nothing")])


def test_the_manual_shows_what_it_prints(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "tracing.md").read_text()
    scenario, shown = re.findall(r"```(?:yaml|text)\n(.*?)```", page, re.DOTALL)
    assert f"{qroute.trace(write(tmp_path / 'narrow.yaml', scenario))}\n" == shown


async def close_the_gate(net):
    await net.sleep("30ms")
    await net.switch("b").modify("routes", {"hdr.ipv4.dst": "10.0.3.1"}, "drop")
    net.record("closed_s", net.time)


def test_a_hop_has_the_entry_that_a_controller_wrote_while_the_packet_was_under_way(tmp_path):
    run, settings = tmp_path / "run", {"flows.east.pattern": "constant"}
    options = {"backend": "sim", "out": run, "settings": settings, "controller": close_the_gate}
    result = qroute.run(gates(tmp_path), **options)
    with pytest.raises(InputError, match="controller was given in Python"):
        qroute.trace(run)
    numbers = range(1, result.flows[0].sent + 1)
    traces = [qroute.trace(run, "east", number=n, controller=close_the_gate) for n in numbers]
    written_s = 0.032  # the request takes 2 ms
    at_b = [(trace.sent_s, trace.hops[1]) for trace in traces if trace.hops[1:]]
    for _, hop in at_b:
        assert ("action Gate.drop()" in str(hop)) == (hop.time_s > written_s)
    assert any(sent_s < written_s < hop.time_s for sent_s, hop in at_b)


def test_a_controller_that_keeps_state_between_runs_is_found_out(tmp_path):
    runs = []

    async def only_once(net):
        runs.append(net)
        if len(runs) == 1:
            await close_the_gate(net)

    with pytest.raises(InputError, match="does not repeat"):
        qroute.trace(gates(tmp_path), controller=only_once)


def test_a_packet_is_followed_to_the_controller_and_back():
    async def relay(net):
        await net.switch("r0").set_default("stations", "forward", {"port": 510})
        await net.switch("r1").set_default("stations", "forward", {"port": 2})
        async for event in net.events():
            await net.switch("r0").set_default("stations", "forward", {"port": 1})
            await net.switch("r0").send(event.frame)

    flow = {"from": "r0", "to": "r1", "rate": "16kbps", "size": 200, "start": "10ms"}
    scenario = {"topology": "line:2", "program": BRIDGE, "flows": [flow], "duration": "0.3s"}
    trace = qroute.trace(scenario, number=1, controller=relay)
    way = [(hop.router, hop.port, hop.exits[0].fate) for hop in trace.hops]
    assert way == [("r0", 2, "controller"), ("r0", 510, "router"), ("r1", 1, "host")]
    assert trace.hops[1].time_s - trace.hops[0].time_s == pytest.approx(4 * 0.002)
    assert (trace.delivered, trace.flow_losses) == (True, [])
