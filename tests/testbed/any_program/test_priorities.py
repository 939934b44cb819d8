"""A user's program chooses its queue by `standard_metadata.priority`."""

from collections import deque

import pytest

import qroute
from qroute import InputError
from qroute.scenarios.loader import load_scenario
from tests.conftest import everywhere, everywhere_with_stand_in
from tests.helpers import write
from tests.testbed.any_program.conftest import LANES, PASS, Shown, lanes_topology, topology_json

POLICIES = {f"p{priority}": {"dscp": 8 + priority} for priority in range(8)}
THIN = {"bw": 1}


def bulk_and_urgent(net, bulk="p1", urgent="p7"):
    flows = [
        net.start_flow("h1", "h2", bulk, rate="3Mbps", size=1000, duration="600ms"),
        net.start_flow("h3", "h2", urgent, rate="300kbps", size=1000, duration="600ms"),
    ]
    return [flow.wait() for flow in flows]


@everywhere_with_stand_in
@pytest.mark.parametrize(("thin", "ends"), [("between", ("s1", "s2")), ("to_h2", ("s2", "h2"))])
def test_a_high_priority_waits_for_one_frame_at_most(start_testbed, tmp_path, thin, ends):
    topology = lanes_topology(tmp_path, **{thin: THIN})
    net = start_testbed(topology, program=LANES, policies=POLICIES, queueing="priority")
    bulk, urgent = bulk_and_urgent(net)
    assert urgent.loss_pct == 0
    assert urgent.delay_max_ms < (16.3 if net.backend == "sim" else 40)  # a frame takes 8.1 ms
    assert net.counters().queue_drops == {ends: bulk.sent - bulk.received} != {ends: 0}
    assert net.counters().sent["h3", "s1"] == urgent.sent


@everywhere
def test_egress_sees_the_queue_of_its_own_priority(start_testbed, tmp_path):
    """Priority 3 fills its queue with 95 frames, which take 155 ms to send."""
    topology = lanes_topology(tmp_path, to_h2={"bw": 5})
    net = start_testbed(topology, program=LANES, policies=POLICIES, queueing="priority")
    with net.packet_test() as test:
        net.start_flow("h1", "h2", "p3", rate="10Mbps", size=1000, duration="1s")
        net.wait("300ms")
        seen = {}
        for priority in (4, 3, 2):
            test.send("h3", Shown(PASS, priority).frame())
            seen[priority] = Shown.of(test.expect("h2", within=2))
    assert (seen[4].enq_qdepth, seen[2].enq_qdepth) == (0, 0)
    assert 85 <= seen[3].enq_qdepth <= 96
    assert seen[4].waited_us <= 5_000
    assert 135_000 <= seen[3].waited_us <= 160_000
    assert seen[2].waited_us >= 100_000
    assert all(each.egress_us - each.enqueued_us == each.waited_us for each in seen.values())


@everywhere
def test_a_topologys_number_of_queues_is_honoured(start_testbed, tmp_path):
    topology = lanes_topology(tmp_path, between=THIN, s1={"priority_queues_num": 4})
    net = start_testbed(topology, program=LANES, policies=POLICIES)
    assert bulk_and_urgent(net, urgent="p3")[1].loss_pct == 0
    beyond = net.start_flow("h1", "h2", "p4", rate="100kbps", size=250, duration="100ms").wait()
    assert beyond.drops == (("dropped", "s1", beyond.sent),)
    assert (net.path("h1", "h2", "p4"), net.path("h1", "h2", "p3")) == ([], ["s1", "s2"])


@pytest.mark.parametrize(
    ("s1", "key", "queueing"),
    [
        ({}, "", "fifo"),
        ({"priority_queues_num": 1}, "", "fifo"),
        ({"priority_queues_num": 32}, "", "priority"),
        ({"priority_queues": True}, "", "priority"),
        ({"priority_queues_num": 8}, "queueing: fifo", "fifo"),
        ({}, "queueing: drr", "drr"),
    ],
)
def test_a_program_keeps_fifo_unless_it_is_asked(tmp_path, s1, key, queueing):
    lanes_topology(tmp_path, s1=s1)
    text = f"version: 2\ntopology: topology.json\nprogram: {LANES}\n{key}"
    assert load_scenario(write(tmp_path / "lanes.yaml", text)).queueing == queueing


@pytest.mark.parametrize("given", [0, -1, 2.5, "many", True, []])
def test_a_bad_number_of_queues_is_refused(tmp_path, given):
    with pytest.raises(InputError, match=r"switches.s1: priority_queues_num: .* whole number"):
        load_scenario(lanes_topology(tmp_path, s1={"priority_queues_num": given}))


def deficit_round_robin(flows, capacity_bytes):
    """Figure 4 of Shreedhar and Varghese. Each flow is a quantum, a frame's size, and its frames
    for each byte that the link sends. Returns the frames that each has sent."""
    sent, deficit, clock_bytes = [0] * len(flows), [0] * len(flows), 0
    active = deque()

    def waiting(i):
        return int(clock_bytes * flows[i][2]) + 1 - sent[i]

    while clock_bytes < capacity_bytes:
        active.extend([i for i in range(len(flows)) if waiting(i) and i not in active])
        i = active.popleft()
        quantum, size, _ = flows[i]
        deficit[i] += quantum
        while waiting(i) and size <= deficit[i]:
            deficit[i], sent[i], clock_bytes = deficit[i] - size, sent[i] + 1, clock_bytes + size
        if waiting(i):
            active.append(i)
        else:
            deficit[i] = 0
    return sent


@pytest.mark.parametrize(
    "flows",  # by priority: the weight, the packets' size, and their rate in Mbit/s
    [
        {0: (1, 1400, 9), 7: (1, 100, 9)},
        {1: (5, 300, 12), 2: (2, 1400, 12), 6: (1, 700, 12)},
        {0: (70, 1000, 12), 3: (20, 500, 1), 5: (10, 200, 12)},  # one leaves some of its share
    ],
)
def test_drr_shares_a_link_as_the_papers_algorithm_does(start_testbed, tmp_path, flows):
    weights = {priority: weight for priority, (weight, _, _) in flows.items()}
    topology = lanes_topology(tmp_path, between={"bw": 10})
    options = {"queueing": "drr", "queue_weights": weights}
    net = start_testbed(topology, program=LANES, policies=POLICIES, **options)
    started = [
        net.start_flow("h1", "h2", f"p{priority}", rate=f"{mbps}Mbps", size=size, duration=4)
        for priority, (_, size, mbps) in flows.items()
    ]
    results = [flow.wait() for flow in started]
    # What is left in a full queue at the end drains afterwards.
    received = [
        result.received - (result.loss_pct > 0) * (64 * 1514 // (size + 14))
        for result, (_, size, _) in zip(results, flows.values(), strict=True)
    ]
    model = [(150 * weight, size + 14, mbps / 10 / size) for weight, size, mbps in flows.values()]
    assert received == pytest.approx(deficit_round_robin(model, 4 * 10e6 / 8), rel=0.02)


@everywhere
def test_a_scenarios_weights_can_be_set_and_its_hosts_links_are_shown(qroute_backend, tmp_path):
    """Both flows wait for 0.4 s, in which the link sends 49 frames. No queue fills."""
    lanes_topology(tmp_path, to_h2=THIN)
    flow = {"to": "h2", "rate": "1Mbps", "size": 1000}
    scenario = {
        "topology": tmp_path / "topology.json",
        "program": LANES,
        "queueing": "drr",
        "policies": POLICIES,
        "flows": [flow | {"from": "h1", "policy": "p1"}, flow | {"from": "h3", "policy": "p6"}],
        "duration": "400ms",
    }
    weights = {"queue_weights.1": 90, "queue_weights.6": 9}
    result = qroute.run(scenario, backend=qroute_backend, settings=weights)
    heavy, light = result.flows
    assert heavy.delay_ms < 80 < 300 < light.delay_ms
    links = {(link.src, link.dst): link for link in result.links}
    assert links.keys() == {("s1", "s2"), ("s2", "s1"), ("h2", "s2"), ("s2", "h2")}
    assert links["s2", "h2"].packets == heavy.sent + light.sent
    assert links["s2", "h2"].mean_pct > 90


def test_qroute_refuses_drr_by_name():
    with pytest.raises(InputError, match=r"QROUTE admits flows by strict priority.* drr"):
        qroute.start("line:2", backend="sim", queueing="drr")


@everywhere
def test_hosts_links_are_counted_under_qroute_too(start_testbed, tmp_path):
    links = [["h1", "s1-p1"], ["s1-p2", "s2-p1"], ["h2", "s2-p2", "0ms", 1]]
    net = start_testbed(topology_json(tmp_path, links))
    bulk = net.start_flow("h1", "h2", rate="2Mbps", size=1000, duration="600ms").wait()
    assert net.counters().queue_drops == {("s2", "h2"): bulk.sent - bulk.received}
    assert net.counters().sent["h1", "s1"] == bulk.sent
