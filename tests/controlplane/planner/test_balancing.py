"""`best_effort: balanced`."""

import pytest

import qroute
from benchmarks.routing.balancing import compare
from qroute.controlplane.planner import balancing
from qroute.controlplane.planner.planning import make_plan
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.schemes.qroute.problems import loaded_problem
from qroute.support.errors import InputError
from tests.conftest import everywhere, on

DIRECT, BY_C, BY_D = ("a", "b"), ("a", "c", "b"), ("a", "d", "b")
either_queueing = pytest.mark.parametrize("queueing", ["fifo", "priority"])


def network(*middles, mbps=10, **keys):
    """A link from a to b, and a longer path by each of some other routers."""
    hops = [("a", "b"), *(hop for middle in middles for hop in (("a", middle), (middle, "b")))]
    links = [{"src": a, "dst": b, "delay": "5ms", "bandwidth": f"{mbps}Mbps"} for a, b in hops]
    return {"version": 2, "topology": links, "best_effort": "balanced", "duration": "6s"} | keys


def bulk(count, mbps=4, **keys):
    keys = {"from": "a", "to": "b", "rate": f"{mbps}Mbps", "size": 1400} | keys
    return [keys | {"name": f"bulk{i}"} for i in range(count)]


def plan_of(content):
    return make_plan(loaded_problem(scenario_from_mapping(content)))


def ways(plan):
    names = plan.problem.network.path_names
    return [tuple(names(place.claim.src, place.arcs)) for place in plan.placement.values()]


@everywhere
def test_four_flows_share_two_paths(qroute_backend):
    content = network("c", mbps=2.5, flows=bulk(4, mbps=1), duration="3s")
    flows = qroute.run(content, backend=qroute_backend).flows
    assert sorted(flow.paths for flow in flows) == [(DIRECT,)] * 2 + [(BY_C,)] * 2
    assert max(flow.loss_pct for flow in flows) < 2


@either_queueing
def test_a_steady_overload_moves_nothing(queueing):
    content = network("c", flows=bulk(7, pattern="poisson"), queueing=queueing, duration="35s")
    result = qroute.run(content, backend="sim")
    assert [(len(flow.paths), flow.reordered) for flow in result.flows] == [(1, 0)] * 7
    assert result.classes[0].delivered_mbps > 19


@either_queueing
def test_it_follows_a_failure_and_comes_back(queueing):
    events = [{"at": "1s", "link_down": ["a", "b"]}, {"at": "3s", "link_up": ["a", "b"]}]
    content = network("c", "d", flows=bulk(4), events=events, queueing=queueing, duration="12s")
    flows = qroute.run(content, backend="sim").flows
    assert max(flow.loss_pct for flow in flows) < 1
    assert DIRECT in [flow.paths[-1] for flow in flows]


@either_queueing
def test_it_makes_way_for_a_flow_that_starts_later(queueing):
    room = {"name": "room", "from": "a", "to": "b", "policy": "telepresence", "start": "4s"}
    content = network("c", "d", flows=[room, *bulk(4)], queueing=queueing, duration="8s")
    room, *others = qroute.run(content, backend="sim").flows
    assert (room.admitted, room.compliant, room.loss_pct) == (True, True, 0)
    assert max(flow.loss_pct for flow in others) == 0
    assert max(len(flow.paths) for flow in others) <= 2


@either_queueing
def test_it_follows_lost_capacity(queueing):
    events = [{"at": "2s", "set_link": ["a", "b"], "bandwidth": "2Mbps"}]
    content = network("c", "d", flows=bulk(4), events=events, queueing=queueing, duration="40s")
    flows = qroute.run(content, backend="sim").flows
    assert sorted(flow.paths[-1] for flow in flows) == [BY_C, BY_C, BY_D, BY_D]
    assert max(len(flow.paths) for flow in flows) <= 2
    assert max(flow.loss_pct for flow in flows) < 4


def test_under_fifo_the_excess_keeps_off_the_links_of_flows_with_a_policy():
    call = {"name": "call", "from": "a", "to": "b", "policy": "voip"}
    content = network("c", flows=[call, *bulk(6)], queueing="fifo")
    call, *_ = qroute.run(content, backend="sim").flows
    assert (call.paths, call.compliant, call.loss_pct) == ((DIRECT,), True, 0)


def test_under_fifo_an_overload_does_not_spread_to_a_flow_with_a_policy():
    calls = [{"from": "a", "to": to, "policy": "voip"} for to in "bc"]
    plan = plan_of(network("c", flows=[*calls, *bulk(10)], queueing="fifo"))
    assert ways(plan).count(BY_C) == 2


@on("sim", "embedded")
def test_flows_of_start_flow_are_spread_and_stay_so(qroute_backend):
    with qroute.start(network("c", mbps=2.5), backend=qroute_backend) as testbed:
        started = [testbed.start_flow("a", "b", rate="1Mbps", size=1400) for _ in range(4)]
        testbed.wait("8s" if qroute_backend == "sim" else "1s")  # routers do not report them
        flows = [flow.result() for flow in started]
    assert sorted(flow.paths for flow in flows) == [(DIRECT,)] * 2 + [(BY_C,)] * 2


def test_flows_that_follow_each_other_all_take_the_cheapest_path():
    flows = [
        flow | {"start": f"{i}s", "duration": "1s"} for i, flow in enumerate(bulk(4, mbps=6.5))
    ]
    assert ways(plan_of(network("c", flows=flows))) == [DIRECT] * 4


def test_transfers_without_a_rate_get_a_path_each():
    flows = [{"from": "a", "to": "b", "protocol": "tcp"}] * 3
    assert sorted(ways(plan_of(network("c", "d", flows=flows)))) == [DIRECT, BY_C, BY_D]


def test_pins_leave_room_in_a_routers_table(monkeypatch):
    monkeypatch.setattr(balancing, "_MOST_OF_TABLE", 3 / 4096)
    assert ways(plan_of(network("c", flows=bulk(20, mbps=1)))).count(BY_C) == 3


@pytest.mark.parametrize("seed", range(1, 7))
def test_it_changes_no_other_place_and_placing_again_moves_nothing(seed):
    classes = [{"policy": "live", "share": "40%"}, {"share": "60%"}]
    content = {
        "topology": f"mesh:12,seed={seed},bandwidth=50Mbps",
        "demands": {"matrix": "gravity", "load": f"{50 + 15 * seed}%", "classes": classes},
        "queueing": ["fifo", "priority"][seed % 2],
        "seed": seed,
    }
    cheapest, balanced = plan_of(content), plan_of(content | {"best_effort": "balanced"})
    for key, place in cheapest.placement.items():
        assert balanced.placement[key][1:] == place[1:]
    spread = {key: place for key, place in balanced.placement.items() if not key.policy}
    assert any(place.pinned for place in spread.values())
    others = {key: place for key, place in balanced.placement.items() if key.policy}
    assert balancing.balance(balanced, balanced.problem.load, others, balanced) == spread


def test_germany50_at_90_percent_is_within_three_points_of_the_lp_bound():
    row = compare("2s", load="90%")
    assert row["cheapest_pct"] < row["lp_bound_pct"] - 3 < row["balanced_pct"]


@pytest.mark.parametrize("planner", ["paper", "ecmp", "ti-lfa"])
def test_other_planners_refuse_it(planner):
    with pytest.raises(InputError, match=f"best_effort: the planner {planner} places no flows"):
        scenario_from_mapping(network("c", planner=planner))
    with pytest.raises(InputError, match="`best_effort: balanced`; exact can"):
        qroute.run(network("c"), planner=planner, backend="sim")
