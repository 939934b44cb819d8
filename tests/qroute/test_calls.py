"""The API takes what a Python user would try, or says how to mend the call."""

import datetime

import networkx as nx
import numpy as np
import pytest

import qroute
from qroute import Demand, InputError, Link, Policy
from tests.conftest import on

ROBOT = Policy("robot", delay_ms=50)


def start(network=(("a", "b"),), **options):
    return qroute.start(network, backend="sim", **options)


def test_a_scenario_may_be_a_dict():
    scenario = {
        "topology": [{"src": "a", "dst": "b", "delay": "7ms"}],
        "flows": [{"name": "call", "from": "a", "to": "b", "policy": "voip", "duration": "1s"}],
        "expect": [{"flow": "call", "min_delay": "7ms", "max_delay": "8ms"}],
    }
    assert qroute.run(scenario, backend="sim").verdict == "passed"
    with start(scenario) as testbed:
        assert testbed.routers == ["a", "b"]


@pytest.mark.parametrize(
    "link",
    [
        ("a", "b", 10),
        ["a", "b", "10ms"],
        ("a", "b", {"delay": "0.01s"}),
        ("a", "b", {"delay_ms": np.int64(10)}),
        {"src": "a", "dst": "b", "delay": "10ms"},
        Link("a", "b", delay_ms="10ms"),
    ],
)
def test_a_link_may_be_a_tuple_or_a_dict(link):
    with start([link]) as testbed:
        flow = testbed.start_flow("a", "b", duration=datetime.timedelta(seconds=1))
        assert flow.wait().sent == 25
        flow.assert_qos(min_delay="10ms", max_delay="10.1ms")
        with pytest.raises(TypeError, match="unexpected keyword argument 'max_dealy'"):
            flow.assert_qos(max_dealy="1ms")


@pytest.mark.parametrize(
    ("link", "mend"),
    [
        (("a",), "at least src, dst"),
        ("ab", "a Link, or a tuple"),
        (("a", "b", {"delay": 10}), "write, for example, '10ms'"),
        (("a", "b", {"dealy": "1ms"}), "did you mean 'delay_ms'"),
        (("a", "b", 1, {"delay": "1ms"}), "given twice"),
    ],
)
def test_a_bad_link_is_named(link, mend):
    with pytest.raises(InputError, match=f"link 2: .*{mend}"):
        start([("x", "y"), link])


def test_integer_nodes_name_routers_and_hosts():
    with start(nx.cycle_graph(3)) as testbed:
        assert testbed.path(0, 1) == ["0", "1"]
        assert testbed.address(1) == testbed.address("1")
        assert testbed.switch(1).name == "1"
        flow = testbed.start_flow(0, 1, duration=1, route=[0, 2, 1])
        flow.wait()
        flow.assert_qos(path=[0, 2, 1])
        testbed.fail_router(1)
        assert testbed.path(0, 1) == []
        testbed.restore_router("1")
        testbed.fail_link(0, 1)
        testbed.wait(1)
        assert testbed.path(0, 1) == ["0", "2", "1"]
    assert qroute.admit(nx.path_graph(3), [(7, 0, 2, "1Mbps")]).admitted == {"7": ["0", "1", "2"]}


def test_policies_and_demands_take_units():
    assert Policy("p", "0.1s", loss_pct="1%", ports=80) == Policy("p", 100, loss_pct=1, ports=(80,))
    assert Demand(1, 2, 3, "1Gbps", "5ms") == Demand("1", "2", "3", 1000, 5)
    with pytest.raises(InputError, match=r"policy 'p': delay_ms: .*unit 'Mbps'"):
        Policy("p", "1Mbps")


@pytest.mark.parametrize(
    "policies", [ROBOT, {"robot": ROBOT}, {"robot": {"delay": "50ms"}}, [("robot", 50)]]
)
def test_policies_may_be_a_dict_and_a_flow_may_be_given_one(policies):
    with start(policies=policies) as testbed:
        result = testbed.start_flow("a", "b", ROBOT, size="200B", duration=1).wait()
        assert (result.name, result.policy.delay_ms, result.sent) == ("robot-1", 50, 62)
        for other in (Policy("robot", delay_ms=51), Policy("drone")):
            with pytest.raises(InputError, match=r"policies=\[...\]"):
                testbed.start_flow("a", "b", other)


def test_bounds_are_a_dict():
    with pytest.raises(InputError, match=r"bounds is \[5\]; it must be a dict"):
        qroute.find_path(nx.path_graph(2), 0, 1, [5])


def test_weight_is_the_cost_of_a_graph_that_has_no_other(caplog):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 1), (1, 2, 1), (0, 2, 5)])
    assert qroute.find_path(graph, 0, 2, {}, cost="weight").nodes == [0, 1, 2]
    assert qroute.find_path(graph, 0, 2, {}, cost=None).nodes == [0, 2]
    assert "weight" not in caplog.text
    assert qroute.find_path(graph, 0, 2, {}).nodes == [0, 1, 2]
    assert "`weight` is minimised" in caplog.text


@on("sim", "embedded")
def test_a_closed_testbed_says_so_and_keeps_its_results(qroute_backend):
    with qroute.start([("a", "b", 1)], backend=qroute_backend) as testbed:
        switch, packets = testbed.switch("a"), testbed.packet_test()
        done, running = (testbed.start_flow("a", "b", duration=s) for s in (0.1, 100))
        result = done.wait()
    testbed.close()
    assert done.result() == done.wait() == result
    for call in (
        *(running.result, running.wait, running.assert_qos, lambda: running.path),
        *(testbed.counters, testbed.measured_flows, testbed.stop_controller, testbed.packet_test),
        *(switch.multicast_groups, packets.__enter__, packets.collect),
        lambda: testbed.wait(1),
        lambda: testbed.start_flow("a", "b"),
        lambda: testbed.path("a", "b"),
        lambda: testbed.fail_link("a", "b"),
        lambda: testbed.set_link("a", "b", delay="1ms"),
        lambda: testbed.restart_router("a"),
        lambda: testbed.run("a", "true"),
    ):
        with pytest.raises(InputError, match="the testbed is closed"):
            call()
