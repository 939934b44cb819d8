"""Detours with room and detours on congestion, as flows meet them."""

import itertools
import re

import pytest
import yaml

import qroute
from qroute.controlplane.controller import detour_classes, diversions
from qroute.controlplane.controller.detour_classes import classes_of
from qroute.controlplane.planner.planning import make_plan, with_load
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import loaded_problem
from qroute.testbed.schemes.qroute.overloads import check_room
from tests.conftest import everywhere
from tests.helpers import cli, cli_json, write

HELD = {"reroute": False}
DIRECT, BY_C, BY_D = tuple("ab"), tuple("acb"), tuple("adb")


def link(ends, delay_ms=5, mbps=2, **keys):
    src, dst = ends
    return {"src": src, "dst": dst, "delay": f"{delay_ms}ms", "bandwidth": f"{mbps}Mbps"} | keys


def flow(name, ends, policy="live", **keys):
    return {"name": name, "from": ends[0], "to": ends[1], "policy": policy} | keys


def flood(ends="ab", **keys):
    return {"name": "flood", "from": ends[0], "to": ends[1], "rate": "3Mbps", "size": 1000} | keys


def scenario(folder, topology, flows, **keys):
    content = {"version": 2, "topology": topology, "flows": flows, "duration": "2s"} | keys
    return write(folder / "detours.yaml", yaml.safe_dump(content))


def results(path, backend="sim"):
    return {result.name: result for result in qroute.run(path, backend=backend).flows}


def triangle(**keys):
    return [link("ab", **keys), link("ac", 9), link("cb", 9)]


def crowded(folder, with_d=True, **keys):
    """The cheapest detour of `moved` is full."""
    links = [link("ab"), link("ac"), link("cb")]
    links += [link("ad", cost=2), link("db", cost=2)] * with_d
    flows = [flow("moved", "ab", bandwidth="1.2Mbps"), flow("victim", "cb", bandwidth="1.2Mbps")]
    policies = {"live": {"delay": "150ms", "jitter": "40ms", "loss": "5%", "bandwidth": "1Mbps"}}
    events = [{"at": "0.5s", "link_down": ["a", "b"]}]
    return scenario(folder, links, flows, controller=HELD, events=events, policies=policies, **keys)


@everywhere
def test_a_repair_takes_the_detour_that_has_room(qroute_backend, tmp_path):
    found = results(crowded(tmp_path), qroute_backend)
    assert found["moved"].paths == (DIRECT, BY_D)
    assert found["moved"].protected
    assert {drop.cause for drop in found["moved"].drops} <= {"link_down"}
    assert not found["victim"].drops


def test_a_repair_without_room_harms_nobody(tmp_path):
    found = results(crowded(tmp_path, with_d=False))
    assert (found["moved"].paths, found["moved"].protected) == ((DIRECT, BY_C), False)
    assert found["moved"].loss_pct > 10
    assert found["victim"].compliant
    assert not found["victim"].drops


def test_a_detour_that_starts_on_a_dead_link_is_left_to_the_backup_entries(tmp_path):
    links = [*triangle(), link("ad", cost=2), link("db", cost=2)]
    flows = [flow("call", "ab", "voip"), flood(start="1s")]
    events = [{"at": "0.5s", "link_down": ["a", "c"]}]
    path = scenario(tmp_path, links, flows, controller=HELD, events=events, queueing="fifo")
    call = results(path)["call"]
    assert call.paths == (DIRECT,)
    assert "link_down" not in call.losses


def test_a_detour_of_any_length_is_spelled_out(tmp_path):
    """The long way passes twelve routers that have a cheaper one, by the full link from c."""
    way = ["a", *(f"r{i}" for i in range(16)), "b"]
    links = [link("ab"), link("cb"), *(link(ends, 1, 10) for ends in itertools.pairwise(way))]
    links += [link((router, "c"), 1, 10, one_way=True) for router in way[1:13]]
    flows = [flow(*each, bandwidth="1.2Mbps", size=1000) for each in (("moved", "ab"), ("v", "cb"))]
    policies = {"live": {"bandwidth": "1Mbps"}}
    events = [{"at": "0.5s", "link_down": ["a", "b"]}]
    path = scenario(tmp_path, links, flows, controller=HELD, events=events, policies=policies)
    assert results(path)["moved"].paths == (DIRECT, tuple(way))


def flooded(folder, links=None, policy="voip", **keys):
    flows = [flow("call", "ab", policy, bandwidth="0.1Mbps"), flood(start="0.5s", duration="1s")]
    return scenario(folder, links or triangle(), flows, queueing="fifo", controller=HELD, **keys)


@everywhere
def test_a_flow_leaves_a_flooded_queue_once_and_for_good(qroute_backend, tmp_path):
    found = results(flooded(tmp_path), qroute_backend)
    assert found["call"].paths == (DIRECT, BY_C)
    assert found["call"].sent - found["call"].received <= 4


@pytest.mark.parametrize("queue", ["6 packets", "8kB", "25ms"])
def test_a_flow_with_time_to_spare_leaves_a_queue_that_would_drop_it(tmp_path, queue):
    policies = {"patient": {"delay": "2s"}}
    call = results(flooded(tmp_path, triangle(queue=queue), "patient", policies=policies))["call"]
    assert call.paths == (DIRECT, BY_C)
    assert call.sent - call.received <= 3


@pytest.mark.parametrize("keys", [{"congestion_detours": False}, {"planner": "ti-lfa"}])
def test_no_flow_leaves_unless_exact_is_to_divert_it(tmp_path, keys):
    assert results(flooded(tmp_path, **keys))["call"].paths == (DIRECT,)


def test_a_burst_that_passes_moves_nobody(tmp_path):
    burst = flood(start="0.5s", duration="5ms", rate="80Mbps")
    flows = [flow("call", "ab", "voip", bandwidth="0.2Mbps"), burst]
    path = scenario(tmp_path, triangle(), flows, queueing="fifo", controller=HELD)
    call = results(path)["call"]
    assert call.jitter_ms > 30
    assert call.paths == (DIRECT,)


def test_a_flow_leaves_a_link_that_has_thinned(tmp_path):
    events = [{"at": "0.5s", "set_link": ["a", "b"], "bandwidth": "0.7Mbps"}]
    flows = [flow("room", "ab", bandwidth="1Mbps", size=500)]
    policies = {"live": {"delay": "150ms", "jitter": "30ms", "loss": "1%"}}
    path = scenario(tmp_path, triangle(), flows, controller=HELD, events=events, policies=policies)
    room = results(path)["room"]
    assert (room.paths, room.drops) == ((DIRECT, BY_C), ())


def test_a_later_router_chooses_by_what_a_packet_has_really_spent(tmp_path):
    """The router m has a quick way for the flow from far, which the call needs only after waits."""
    links = [link("sm", 1), link(("far", "m"), 60), link("mb", 60), link("mq", 1), link("qb", 1)]
    flows = [
        flow("call", "sb", "tight", bandwidth="0.1Mbps"),
        flow("distant", ("far", "b"), "tight", bandwidth="0.1Mbps"),
        flood("sm", start="0.5s", duration="1s"),
    ]
    policies = {"tight": {"delay": "90ms"}}
    path = scenario(tmp_path, links, flows, queueing="fifo", controller=HELD, policies=policies)
    assert results(path)["call"].paths == (tuple("smb"), tuple("smqb"))


def test_a_port_is_released_later_each_time_that_proves_wrong(start_testbed, monkeypatch):
    """The controller is kept from seeing the flood, and from replanning."""
    monkeypatch.setattr(diversions, "UNEXPLAINED_S", 3.0)
    monkeypatch.setattr(diversions, "_has_room", lambda plan, load: [True] * 6)
    monkeypatch.setattr("qroute.controlplane.controller.controller.Controller._steer", _idle)
    links = [qroute.Link(*ends, delay_ms=5, bandwidth_mbps=2) for ends in ("ab", "ac", "cb")]
    net = start_testbed(links, queueing="fifo")
    call = net.start_flow("a", "b", "voip", route=["a", "b"])
    net.start_flow("a", "b", rate="3Mbps", size=1000)
    net.wait(16)
    said = [note.text for note in net.live.control.notes() if note.kind == "diversion"]
    left = "a diverts flows from its link to b"
    back = "a > b has had room for {} s, so its flows return".format
    assert said[:5] == [left, back(3), left, back(6), left]
    call.stop()
    assert call.result().paths == (DIRECT, BY_C) * 3


async def _idle(self, reconcile):
    pass


def many_flows(folder):
    flows = [flow(f"call{i}", ends, "voip") for i, ends in enumerate(["ab", "ab", "cb", "ac"])]
    return scenario(folder, triangle(), flows, controller=HELD)


def test_like_flows_share_a_class_whose_number_does_not_depend_on_the_others(tmp_path):
    plan = make_plan(loaded_problem(load_scenario(many_flows(tmp_path))))
    load, numbers = plan.problem.load, classes_of(plan).of_flow
    first, second, third, _ = (numbers[claim.key] for claim in load.claims)
    assert first == second != third
    fewer = classes_of(with_load(plan, load._replace(claims=load.claims[2:]))).of_flow
    assert fewer.items() < numbers.items()


def test_without_any_bandwidth_there_are_no_classes(tmp_path):
    links = [{"src": src, "dst": dst} for src, dst in ("ab", "ac", "cb")]
    path = scenario(tmp_path, links, [flow("call", "ab", "voip")])
    assert not classes_of(make_plan(loaded_problem(load_scenario(path)))).of_flow


def test_plan_counts_classes_and_their_entries(tmp_path):
    shown = cli_json("plan", many_flows(tmp_path))
    assert (shown["detour_classes"], shown["detour_entries"]) == (3, 7)


def test_flows_for_which_the_tables_have_no_room_run_unprotected(tmp_path, monkeypatch):
    monkeypatch.setattr(detour_classes, "_ROWS_IN_AN_UPDATE", 12288)  # one row in a table
    path = many_flows(tmp_path)
    found = results(path).values()
    assert [result.protected for result in found] == [True, False, True, False]
    assert all(result.compliant for result in found)


def room_of(path):
    loaded = load_scenario(path)
    return check_room(make_plan(loaded_problem(loaded)), loaded)


def after_the_cut(overloads):
    return [each for case in overloads if case["failed"] == [("a", "b")] for each in case["links"]]


def test_verify_finds_room_where_there_is_some(tmp_path):
    found = room_of(crowded(tmp_path))
    assert "moved" not in found.unprotected
    assert not after_the_cut(found.overloads)


@pytest.mark.parametrize(("queueing", "harmed"), [("priority", []), ("fifo", ["victim"])])
def test_verify_names_what_a_failure_would_overfill(tmp_path, queueing, harmed):
    path = crowded(tmp_path, with_d=False, queueing=queueing)
    found = room_of(path)
    [overfull] = after_the_cut(found.overloads)
    assert (overfull["link"], overfull["flows"]) == (["c", "b"], ["moved", "victim"])
    assert overfull["load_mbps"] == pytest.approx(2.4, rel=0.06)
    assert (overfull["harmed"], found.unprotected) == (harmed, ["moved", "victim"])
    assert found.passed == results(path)["victim"].compliant == (not harmed)


def test_verify_says_so_and_fails_if_a_flow_is_harmed(tmp_path):
    shown = cli("verify", crowded(tmp_path, with_d=False, queueing="fifo"), status=1).stdout
    assert re.search(r"a - b +c>b .* moved, victim +victim", shown)
    assert "no detour with room: moved, victim" in shown


def test_verify_follows_the_tables_and_not_the_bookings(tmp_path):
    [overfull] = after_the_cut(room_of(crowded(tmp_path, planner="ti-lfa")).overloads)
    assert overfull["harmed"] == ["victim"]


def test_verify_adds_up_only_flows_that_send_at_once(tmp_path):
    flows = [
        flow("early", "ab", "voip", bandwidth="1.2Mbps", size=1000, duration="1s"),
        flow("late", "cb", "voip", bandwidth="1.2Mbps", size=1000, start="1s"),
    ]
    assert room_of(scenario(tmp_path, triangle(), flows)).overloads == []
