import re

import pytest

from qroute import InputError
from qroute.scenarios.loader import load_scenario
from tests.helpers import write

LINKS = "src,dst,delay_ms\nr1,r4,10\nr4,r7,10\nr1,r7,60\n"
FULL = """\
version: 1
topology: links.csv
policies:
  robot: {delay: 40ms, jitter: 10ms, loss: 0.1%, bandwidth: 1Mbps}
flows:
  - {name: call, from: r1, to: r7, policy: voip, rate: 100kbps, size: 200}
events:
  - {at: 3s, link_down: [r1, r4]}
  - {at: 6s, link_up: [r1, r4]}
  - {at: 7s, set_link: [r1, r4], delay: 90ms}
controller: {reroute: true, interval: 30s}
duration: 10s
seed: 1
expect:
  - {flow: call, compliant: true, max_outage: 250ms}
"""


def load(folder, text):
    write(folder / "links.csv", LINKS)
    return load_scenario(write(folder / "s.yaml", text))


def test_a_version_1_scenario(tmp_path):
    scenario = load(tmp_path, FULL)
    robot = scenario.policies["robot"]
    assert (robot.delay_ms, robot.jitter_ms, robot.loss_pct, robot.bandwidth_mbps) == (
        40,
        10,
        0.1,
        1,
    )
    assert scenario.flows[0].profile.gap_s == 0.016
    assert [(e.at_s, e.method) for e in scenario.events] == [
        (3, "fail_link"),
        (6, "restore_link"),
        (7, "set_link"),
    ]
    assert scenario.expectations[0][1].bounds["max_outage"] == 250


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 3", "line 1: version: this qroute reads version 1 or 2, not 3"),
        ("seed: 1", "queueing: fair", "line 13: queueing: unknown queueing 'fair'"),
        ("seed: 1", "protect: router", "line 13: protect: unknown protection 'router'; did you"),
        (
            "seed: 1",
            "risk_groups: [[r1, r4]]",
            "line 13: risk_groups: input should be a valid dict",
        ),
        ("seed: 1", "risk_groups: {x: [r1, r4]}", "line 13: risk_groups.x: a risk group is a list"),
        ("seed: 1", "risk_groups: {x: []}", "line 13: risk_groups.x: a risk group is a list of"),
        ("seed: 1", "risk_groups: {x: [[r1]]}", "line 13: risk_groups.x[0]: list should have at"),
        (
            "seed: 1",
            "risk_groups:\n  x:\n  - [r1, r4]\n  - [r1, r5]",
            "line 16: risk_groups.x[1]: unknown router 'r5'",
        ),
        (
            "seed: 1",
            "risk_groups: {x: [[r1, r4, r7]]}",
            "line 13: risk_groups.x[0]: a link is [A, B], or [A, B, N]",
        ),
        (
            "seed: 1",
            "risk_groups: {x: [[r1, r4, 2]]}",
            "line 13: risk_groups.x[0]: there is no link 2 between 'r1' and 'r4'",
        ),
        (
            "link_up: [r1, r4]",
            "group_up: duct",
            "line 9: events[1]: unknown risk group 'duct'; there are no `risk_groups`",
        ),
        (
            "events:",
            "risk_groups: {duct: [[r1, r4]]}\nevents:\n  - {at: 1s, group_down: dcut}",
            "line 9: events[0]: unknown risk group 'dcut'; did you mean 'duct'?",
        ),
        ("1Mbps}", "1Mbps, priority: 8}", "line 4: policies.robot.priority: input should be less"),
        ("links.csv", "gone.csv", "line 2: topology: *gone.csv: No such file"),
        ("delay: 40ms", "delay: 40", "line 4: policies.robot.delay: '40' has no unit"),
        ("delay: 40ms", "delay: -4ms", "line 4: policies.robot.delay: '-4ms' is negative"),
        ("delay: 40ms", "delay: .nan", "line 4: policies.robot.delay: '.nan' is not a quantity"),
        ("delay: 40ms", "delay: 4Mbps", "line 4: policies.robot.delay: '4Mbps' has the unit"),
        ("0.1%", "101%", "line 4: policies.robot.loss: '101%' is above 100%"),
        ("1Mbps", "1MBps", "line 4: policies.robot.bandwidth: '1MBps' is in bytes"),
        (
            "policy: voip",
            "policy: viop",
            "line 6: flows[0].policy: unknown policy 'viop'; did you mean 'voip'?",
        ),
        (
            "to: r7",
            "to: R7",
            "line 6: flows[0].to: unknown router or host 'R7'; did you mean 'r7'?",
        ),
        ("to: r7,", "", "line 6: flows[0].to: it is required"),
        ("size: 200", "size: 9000", "line 6: flows[0]: size is 9000; it must be 36 to 1500"),
        (
            "100kbps",
            "100Gbps",
            "line 6: flows[0]: the flow sends 62,500,000 packets a second; the limit",
        ),
        (
            "link_down: [r1, r4]",
            "link_down: [r1, r1]",
            "line 8: events[0]: there is no link between",
        ),
        (
            "link_up",
            "link_upp",
            "line 9: events[1].link_upp: unknown key 'link_upp'; did you mean 'link_up'?",
        ),
        (", delay: 90ms", "", "line 10: events[2]: set_link needs a delay"),
        ("at: 7s", "at: 70s", "line 10: events[2]: it is after the end"),
        ("seed: 1", "seed: 1\nseed: 2", "line 14: the key 'seed' is there twice"),
        ("seed: 1", "seed: [", "line 15: expected the node content"),
        ("flow: call", "flow: cal", "line 15: expect[0]: unknown flow 'cal'; did you mean 'call'?"),
    ],
)
def test_an_error_names_the_file_the_place_and_the_cause(tmp_path, old, new, message):
    pattern = re.escape(f"s.yaml: {message}").replace(r"\*", ".*")
    with pytest.raises(InputError, match=pattern):
        load(tmp_path, FULL.replace(old, new))


@pytest.mark.parametrize(
    ("head", "strict", "queueing", "protect"),
    [
        ("", False, "fifo", "links"),
        ("version: 1\nqueueing: priority\nprotect: routers", False, "priority", "routers"),
        ("version: 2", True, "priority", "routers"),
        ("version: 2\nqueueing: fifo\nstrict: false\nprotect: links", False, "fifo", "links"),
    ],
)
def test_version_2_only_has_other_defaults(tmp_path, head, strict, queueing, protect):
    scenario = load(tmp_path, f"{head}\ntopology: links.csv")
    assert (scenario.strict, scenario.queueing) == (strict, queueing)
    assert scenario.scheme.protect == protect


def test_names_stay_text(tmp_path):
    scenario = load(
        tmp_path, "topology: [[NO, 010], [1.10, null], {from: true, to: NO, delay_ms: 2}]"
    )
    assert scenario.network.routers == ("NO", "010", "1.10", "null", "true")


def test_hosts_can_be_listed_or_named(tmp_path):
    listed = load(tmp_path, "topology: links.csv\nhosts: [r7]").hosts
    assert [host.name for host in listed] == ["r7"]
    named = load(
        tmp_path, "topology: links.csv\nhosts: {x: r1, y: {router: r1, ip: 10.0.1.1}}"
    ).hosts
    assert [(h.name, h.port, str(h.ip)) for h in named] == [
        ("x", 3, "10.0.2.1"),
        ("y", 4, "10.0.1.1"),
    ]
