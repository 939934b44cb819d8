"""Routers and risk groups that fail, as scenarios, the API, the prompt and `trace` have them."""

import itertools
import json
import random

import pytest

import qroute
from qroute import InputError
from tests.conftest import everywhere, with_real_hosts
from tests.helpers import cli, cli_json, write

# The cheapest way round the link a - b leads through b. The only way round b is by y.
NETWORK = """\
topology:
  - {src: a, dst: b, delay: 5ms}
  - {src: b, dst: d, delay: 5ms}
  - {src: a, dst: x, delay: 5ms}
  - {src: x, dst: b, delay: 5ms}
  - {src: a, dst: y, delay: 20ms, cost: 9}
  - {src: y, dst: d, delay: 20ms, cost: 9}
"""
CALL = """\
flows: [{name: call, from: a, to: d, policy: voip}]
duration: 2s
"""
SURVIVES = """\
controller: {reroute: false}
expect: [{flow: call, max_outage: 100ms, path: [a, y, d]}]
"""
DEAD_ROUTER = "events: [{at: 1s, router_down: b}]\n"
DUCT = "risk_groups: {duct: [[a, b], [x, b]]}\n"
DEAD_DUCT = "events: [{at: 1s, group_down: duct}]\n"


@pytest.fixture
def scenario(tmp_path):
    return lambda *parts: write(tmp_path / "s.yaml", NETWORK, *parts)


@everywhere
@pytest.mark.parametrize(
    "failure", [f"protect: routers\n{DEAD_ROUTER}", DUCT + DEAD_DUCT], ids=["router", "group"]
)
def test_a_call_survives_by_the_backup_entries_alone(qroute_backend, scenario, failure):
    result = qroute.run(scenario(CALL, SURVIVES, failure), backend=qroute_backend)
    assert result.verdict == "passed", result.failures


@pytest.mark.parametrize(
    ("version", "protect", "verdict"),
    [(1, None, "failed"), (1, "routers", "passed"), (2, None, "passed"), (2, "links", "failed")],
)
def test_the_argument_outranks_the_versions_default(scenario, version, protect, verdict):
    path = scenario(CALL, SURVIVES, DEAD_ROUTER, f"version: {version}")
    assert qroute.run(path, backend="sim", protect=protect).verdict == verdict


def test_the_commands_take_protect(scenario):
    path = scenario(CALL, SURVIVES, DEAD_ROUTER)
    assert cli_json("run", path, "--backend", "sim", "--protect", "routers")["passed"]
    assert cli_json("plan", path, "--protect", "routers")["protect"] == "routers"
    assert "choose from links, routers" in cli("plan", path, "--protect", "x", status=2).stderr


@pytest.mark.qroute(
    [("a", "b"), ("b", "d"), ("a", "x"), ("x", "b"), ("a", "y", {"cost": 9}), ("y", "d")],
    protect="routers",
    risk_groups={"duct": [("a", "b"), ("y", "a", 1)]},
    reroute=False,
)
def test_the_mark_takes_both(testbed):
    testbed.fail_router("b")
    assert testbed.path("a", "d", "voip") == ["a", "y", "d"]
    testbed.restore_router("b")
    testbed.fail_group("duct")
    assert testbed.path("a", "d", "voip") == ["a", "x", "b", "d"]


def test_a_link_is_down_while_anything_holds_it_down(start_testbed):
    groups = {"one": ["p", "q"], "two": ["q", "r"]}
    testbed = start_testbed(
        [("hub", leaf) for leaf in "pqrs"],
        program="ecmp",
        risk_groups={name: [("hub", leaf) for leaf in leaves] for name, leaves in groups.items()},
    )
    cuts = {("group", name): leaves for name, leaves in groups.items()}
    cuts |= {("link", "hub", "p"): ["p"], ("router", "r"): ["r"]}
    draw, failed = random.Random(1), set()
    for _ in range(60):
        noun, *names = cut = draw.choice(list(cuts))
        verb = draw.choice(["fail", "restore"])
        getattr(testbed, f"{verb}_{noun}")(*names)
        (failed.add if verb == "fail" else failed.discard)(cut)
        unreachable = {leaf for leaf in "pqrs" if not testbed.path("hub", leaf)}
        assert unreachable == set(itertools.chain(*map(cuts.get, failed)))


def test_an_own_program_has_group_events_but_no_protection(scenario, tmp_path):
    events = "events: [{at: 0.5s, group_down: duct}, {at: 1s, group_up: duct}]\n"
    path = scenario(CALL, DUCT, events, "version: 2\nprogram: ecmp\n")
    [call] = qroute.run(path, backend="sim", out=tmp_path / "run").flows
    assert call.outage_ms == pytest.approx(500, abs=32)  # a packet leaves every 16 ms
    assert [(drop.cause, drop.place) for drop in call.drops] == [("link_down", "a>b")]
    stored, duct = (
        json.loads((tmp_path / "run/scenario.json").read_text()),
        [["a", "b"], ["x", "b"]],
    )
    assert (stored["protect"], stored["risk_groups"]) == (None, {"duct": duct})
    events = [(event["action"], event["links"]) for event in stored["events"]]
    assert events == [("fail_group", duct), ("restore_group", duct)]
    assert '"action":"fail_group"' in (tmp_path / "run/report.html").read_text()
    with pytest.raises(InputError, match="only QROUTE has `protect`"):
        qroute.run(path, backend="sim", protect="routers")
    with pytest.raises(InputError, match="line 9: protect: only QROUTE has this key"):
        qroute.run(scenario("program: ecmp\nprotect: routers\n"), backend="sim")


@pytest.mark.parametrize(
    ("keys", "options", "lacks"),
    [
        ("version: 2\nplanner: paper", {}, None),
        ("version: 2\nplanner: paper\nprotect: routers", {}, "routers"),
        ("protect: routers", {"planner": "paper"}, "routers"),
        ("planner: paper", {"protect": "routers"}, "routers"),
        ("planner: paper\nprotect: routers", {"planner": "exact"}, None),
        ("planner: paper\nprotect: routers", {"protect": "links"}, None),
        (DUCT, {"planner": "paper"}, "risk groups"),
    ],
)
def test_the_papers_planner_says_what_it_cannot_protect_if_asked(scenario, keys, options, lacks):
    result = qroute.run(scenario(CALL, keys), backend="sim", **options)
    assert result.flows[0].compliant
    assert result.warnings == [f"the planner paper cannot protect {lacks}; exact can"] * bool(lacks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protect": True}, "protect is True; it must be text"),
        ({"protect": "nodes"}, "unknown protection 'nodes'"),
        ({"risk_groups": [("a", "b")]}, "risk_groups is .* it must be a dict such as"),
        ({"risk_groups": {"x": []}}, r"risk_groups: x: it is \[\]; it must be a list of links"),
        ({"risk_groups": {"x": ("a", "b")}}, r"risk_groups: x: a link is 'a'; it must be \(A, B\)"),
        ({"risk_groups": {"x": [("a", "c")]}}, "risk_groups: x: there is no link between 'a' and"),
        ({"risk_groups": {"x": [("a", "b", 0)]}}, "risk_groups: x: there is no link 0 between"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        qroute.start([("a", "b"), ("b", "c")], backend="sim", **options)


@with_real_hosts
def test_the_prompt_fails_a_group(qroute_backend, scenario):
    path = scenario("risk_groups: {s1: [[a, b], [x, b]]}\ncontroller: {reroute: false}")
    script = "group s1 down\npath a d\ngroup s1 up\npath a d\ngroup s2 up\ngroup s1\n"
    shown = cli("up", path, "--backend", qroute_backend, "--protect", "links", input=script).stdout
    assert "group s1 is down\na → y → d\ngroup s1 is up\na → b → d\n" in shown
    assert "unknown risk group 's2'" in shown
    assert "see `help group`" in shown


def test_trace_fails_routers_and_groups(scenario):
    trace = "trace", scenario(DUCT), "--policy", "voip", "--from", "a", "--to", "d"
    for failure in (["--fail-router", "b", "--protect", "routers"], ["--fail-group", "duct"]):
        assert cli_json(*trace, *failure)["routes"][0]["path"] == ["a", "y", "d"]
        hops = cli_json(*trace, *failure, "--steps")["hops"]
        assert [hop["router"] for hop in hops] == ["a", "y", "d"]
    cli(*trace, "--protect", "routers", "--fail-router", "b", "--fail-router", "y", status=1)
    own = cli(*trace, "--program", "ecmp", "--fail-router", "d", status=1).stdout
    assert "lost, as the link to d is down" in own
    assert "unknown router 'q'" in cli(*trace, "--fail-router", "q", status=2).stderr
    assert "did you mean 'duct'" in cli(*trace, "--fail-group", "duck", status=2).stderr
