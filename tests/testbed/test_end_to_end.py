"""The same tests on every backend. On the real clock they assert paths, counts and wide bounds."""

import json
import subprocess
import sys

import pytest

from qroute import Link, Policy
from tests.conftest import everywhere, with_real_hosts
from tests.helpers import DIAMOND, DIAMOND_YAML, SEND_FRAMES, cli, cli_json, hops, until, write


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_each_policy_takes_its_planned_path_with_the_configured_delay(testbed):
    slow = testbed.start_flow("a", "d", "voip", duration=0.8)
    quick = testbed.start_flow("a", "d", "vr", rate="1Mbps", size=1250, duration=0.8)
    slow.wait()
    slow.assert_qos(path=["a", "b", "d"], min_delay="80ms", max_delay="95ms", max_loss=0)
    quick.assert_qos(path=["a", "c", "d"], min_delay="20ms", max_delay="35ms", max_loss=0)
    counters = testbed.counters()
    expected = dict.fromkeys(hops("abd"), 50) | dict.fromkeys(hops("acd"), 80)
    assert counters.sent == counters.received == expected
    assert counters.in_policy == {"voip": 50, "vr": 80}
    assert (counters.from_host, counters.to_host, counters.drops) == ({"a": 130}, {"d": 130}, {})


@everywhere
def test_links_have_their_jitter_loss_and_rate(start_testbed):
    net = start_testbed(
        [
            Link("a", "jitter", 30, jitter_ms=20),
            Link("a", "loss", loss_pct=20),
            Link("a", "rate", bandwidth_mbps=1),
        ],
        reroute=False,
    )
    flows = [
        net.start_flow("a", "jitter", rate="200kbps", duration=2),
        net.start_flow("a", "loss", rate="1Mbps", duration=2),
        net.start_flow("a", "rate", rate="2Mbps", size=1000, duration=2),
    ]
    jittery, lossy, limited = (flow.wait() for flow in flows)
    assert 15 < jittery.jitter_ms < 35
    assert jittery.delay_min_ms >= 20
    assert jittery.reordered == 0
    assert 13 < lossy.loss_pct < 27
    assert 0.9 < limited.throughput_mbps < 1.15


@everywhere
@pytest.mark.qroute(DIAMOND, reroute=False)
def test_traffic_survives_a_failure_on_backup_entries_alone(testbed):
    flow = testbed.start_flow("a", "d", "voip", size=1500, rate="1.2Mbps")
    testbed.wait(0.4)
    testbed.fail_link("b", "d")
    testbed.wait(1)
    testbed.restore_link("b", "d")
    testbed.wait(0.8)
    result = flow.assert_qos(compliant=None, max_outage="400ms")
    assert ["".join(path) for path in result.paths] == ["abd", "abacd", "abd"]
    counters = testbed.counters()
    assert counters.repaired["b", "d"] == counters.sent["b", "a"] == counters.sent["c", "d"] > 50
    assert counters.sent["a", "b"] == result.sent
    assert counters.sent["b", "d"] > 80


@everywhere
@pytest.mark.qroute(DIAMOND)
def test_the_controller_replans_after_a_failure_and_after_its_repair(testbed):
    flow = testbed.start_flow("a", "d", "voip")
    for change, path in ((testbed.fail_link, "acd"), (testbed.restore_link, "abd")):
        testbed.wait(0.2)
        change("b", "d")
        until(testbed, lambda path=path: flow.path == list(path))
        testbed.wait(0.3)
        before = testbed.counters().sent
        testbed.wait(0.2)
        assert set(testbed.counters().sent - before) == hops(path)
    flow.assert_qos(compliant=None, max_outage="400ms")


@with_real_hosts
@pytest.mark.qroute([Link("a", "b", 5), Link("b", "c", 5)])
def test_ping_and_tcp_cross_the_overlay_with_full_size_packets(testbed):
    there = testbed.address("c")
    ping = testbed.run("a", f"ping -c 3 -i 0.2 -M do -s 1472 {there}")
    assert "3 received" in ping.stdout
    assert 20 <= float(ping.stdout.split(" = ")[1].split("/")[0]) < 1000  # on the wall clock

    server = testbed.spawn("c", "iperf3 --server --one-off")
    while ":5201" not in testbed.run("c", "ss -ltn").stdout:
        assert testbed.time < 20
    client = testbed.run("a", ["iperf3", "--client", there, "--bytes", "4M", "--json"])
    assert json.loads(client.stdout)["end"]["sum_received"]["bytes"] > 500_000
    assert server.wait().returncode == 0
    with pytest.raises(subprocess.TimeoutExpired):
        testbed.run("a", "sleep 30", timeout="100ms")


@with_real_hosts
@pytest.mark.qroute(DIAMOND, policies=[Policy("robot", delay_ms=30, ports=(7000,))])
def test_the_edge_classifies_by_port_and_drops_forged_and_truncated_packets(testbed):
    from scapy.layers.inet import IP, UDP
    from scapy.layers.l2 import Ether

    from qroute import QRoute

    ether = Ether(src="02:00:00:00:00:09", dst="02:00:00:00:00:01")
    packet = (
        IP(src=testbed.address("a"), dst=testbed.address("d"))
        / UDP(sport=9, dport=7000)
        / bytes(40)
    )
    good, forged = bytes(ether / packet), bytes(ether / QRoute(egress_router=2) / packet)
    frames = [good, forged, good[:30], good[:-1]]
    testbed.run(
        "a", [sys.executable, "-c", SEND_FRAMES, *(frame.hex() for frame in frames)]
    ).check_returncode()
    testbed.wait(0.4)
    counters = testbed.counters()
    assert counters.drops == {("a", "forged"): 1, ("a", "truncated"): 2}
    assert counters.in_policy["robot"] == counters.to_host["d"] == counters.sent["c", "d"] == 1


@everywhere
def test_a_scenario_exits_0_or_1_by_its_expectations(qroute_backend, tmp_path):
    def scenario(bound):
        flows = "flows: [{name: call, from: a, to: d, policy: voip}]\nduration: 500ms\n"
        return write(
            tmp_path / "s.yaml",
            DIAMOND_YAML,
            flows,
            f"expect: [{{flow: call, max_delay: {bound}}}]",
        )

    result = cli_json(
        "run", scenario("150ms"), "--backend", qroute_backend, "--out", tmp_path / "out", "--pcap"
    )
    assert (result["backend"], result["passed"]) == (qroute_backend, True)
    assert result["flows"][0]["sent"] == result["flows"][0]["received"] == 31
    assert json.loads((tmp_path / "out" / "result.json").read_text())["flows"] == result["flows"]
    assert len(list((tmp_path / "out" / "captures").glob("*.pcap"))) == 4

    failed = cli("run", scenario("50ms"), "--backend", qroute_backend, status=1).stdout
    for part in (
        "flow 'call'",
        "expected at most 50 ms",
        "delay was 8",
        "a → b → d",
        qroute_backend,
    ):
        assert part in failed


@with_real_hosts
def test_the_prompt_runs_commands_and_fails_links(qroute_backend, tmp_path):
    network = write(
        tmp_path / "n.csv", 'src,dst\nSão Paulo,"a; touch x"\nSão Paulo,NO\nNO,"a; touch x"\n'
    )
    script = """\
        routers
        fail "São Paulo" s2
        fail s1 nowhere
        path s1 s2
        dpctl show
        switch s1 stop
        px raise SystemExit(7)
        sh sleep 0.5
        h1 ping -c 1 h2
        s1 echo router $((6 * 7))
        h2 echo interfaces: $(ls /sys/class/net) in $(pwd).
        iperfudp 1M h1 h2
        """
    shown = cli("up", network, "--backend", qroute_backend, input=script, cwd=tmp_path).stdout
    for part in (
        "a; touch x is down",
        "unknown router 'nowhere'",
        "São Paulo → NO → a; touch x",
        "no OpenFlow",
        "error: px raise SystemExit(7): 7",
        "receiver",
        "1 received",
        "router 42",
        f"interfaces: h2-eth0 lo in {tmp_path}.",
    ):
        assert part in shown
    assert not (tmp_path / "x").exists()
