import numpy as np
import pytest

import qroute
from qroute import InputError, Link
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario
from qroute.traffic.sources.tcp import MAX_TRANSFERS
from tests.conftest import on, with_real_hosts

COPY = {"name": "copy", "from": "a", "to": "b", "protocol": "tcp", "bytes": "500kB"}
TRIANGLE = {
    "topology": [["a", "b"], ["a", "c"], ["c", "b"]],
    "link_defaults": {"delay": "5ms", "bandwidth": "4Mbps"},
    "flows": [COPY],
}


@with_real_hosts
def test_a_transfer_across_a_failure_completes_and_shows_its_dip(qroute_backend):
    """Only probes find a black hole, which takes long enough for the dip to be sure."""
    content = TRIANGLE | {
        "flows": [COPY | {"policy": "vod"}],
        "controller": {"probe_interval": "100ms"},
        "congestion_detours": False,  # or the transfer might have left the link that it fills
        "events": [{"at": "500ms", "link_blackhole": ["a", "b"]}],
        "duration": "4s",
    }
    result = run_scenario(scenario_from_mapping(content), qroute_backend)
    [flow] = result.as_json()["flows"]
    assert (flow["protocol"], flow["received_bytes"], flow["compliant"]) == ("tcp", 500_000, True)
    assert flow["sent"] is flow["delay_ms"] is flow["loss_pct"] is flow["score"] is None
    assert flow["retransmissions"] > 0
    assert flow["completion_s"] > 1.1  # the payload alone takes a link a second
    assert flow["goodput_mbps"] == pytest.approx(4 / flow["completion_s"])
    timeline = result.flows[0]._timeline
    mbps = np.array(timeline["goodput_mbps"])
    times_s = timeline["step_s"] * np.arange(len(mbps))
    assert mbps.sum() * timeline["step_s"] == pytest.approx(4, rel=0.001)
    assert mbps[times_s < 0.5].any()
    assert not mbps[(times_s > 0.56) & (times_s < 0.64)].any()
    detour = next(link for link in result.links if (link.src, link.dst) == ("c", "b"))
    assert detour.peak_pct > 10


@on("embedded")
def test_retransmissions_are_those_that_the_host_counted(qroute_backend):
    link = Link("a", "b", delay_ms=2, loss_pct=3, bandwidth_mbps=20)
    with qroute.start([link], backend=qroute_backend) as testbed:
        flow = testbed.start_flow(
            "a", "b", protocol="tcp", bytes="500kB", congestion_control="reno"
        )
        result = flow.wait()
        lines = testbed.run("a", "cat /proc/net/snmp").stdout.splitlines()
        names, counts = (line.split() for line in lines if line.startswith("Tcp:"))
        assert result.retransmissions == int(counts[names.index("RetransSegs")]) > 0
        assert (result.received_bytes, result.congestion_control) == (500_000, "reno")
        assert flow.assert_qos() == result
        with pytest.raises(InputError, match="packets are not followed"):
            flow.assert_qos(max_delay="1s")
        with pytest.raises(InputError, match="no congestion control 'nonesuch'"):
            testbed.start_flow("a", "b", protocol="tcp", congestion_control="nonesuch")

        testbed.fail_link("a", "b")
        cut_off = testbed.start_flow("a", "b", protocol="tcp", duration=0.1).wait()
        assert (cut_off.goodput_mbps, cut_off.completion_s) == (0, None)
        assert cut_off.violations == ["none of its bytes arrived"]


def test_sim_refuses_tcp_by_name():
    scenario = scenario_from_mapping(TRIANGLE)
    with pytest.raises(InputError, match=r"'copy' has the protocol tcp.*embedded or bmv2"):
        run_scenario(scenario, "sim")
    with (
        qroute.start([Link("a", "b")], backend="sim") as testbed,
        pytest.raises(InputError, match="protocol tcp"),
    ):
        testbed.start_flow("a", "b", protocol="tcp")


@on("embedded")
def test_tcp_cannot_be_slowed(qroute_backend):
    with pytest.raises(InputError, match="slow is 2, and must be 1"):
        run_scenario(scenario_from_mapping(TRIANGLE).with_options(slow=2), qroute_backend)


@pytest.mark.parametrize(
    ("keys", "expected", "message"),
    [
        ({"protocol": "sctp"}, {}, "protocol 'sctp'"),
        ({"protocol": "udp"}, {}, "`bytes` needs the protocol tcp"),
        ({"size": 100}, {}, "`size` is for UDP"),
        ({"bytes": 0}, {}, "bytes is 0"),
        ({"deadline": "1s"}, {}, "leaky bucket"),
        ({}, {"max_loss": "1%"}, "packets are not followed"),
        ({"bytes": None}, {"max_completion": "1s"}, "never completes"),
        ({"bytes": None, "protocol": "udp"}, {"min_goodput": "1Mbps"}, "only TCP has goodput"),
    ],
)
def test_keys_that_would_be_ignored_are_refused(keys, expected, message):
    expect = [{"flow": "copy", "compliant": True} | expected]
    with pytest.raises(InputError, match=message):
        scenario_from_mapping(TRIANGLE | {"flows": [COPY | keys], "expect": expect})


@on("embedded")
def test_transfers_that_have_ended_count_against_no_limit(qroute_backend):
    brief = {"from": "a", "to": "b", "protocol": "tcp", "bytes": 100}
    content = {
        "topology": [["a", "b"]],
        "flows": [brief | {"arrivals": "250/s", "duration": "4.5s"}],
        "duration": "6s",
    }
    flows = run_scenario(scenario_from_mapping(content), qroute_backend).flows
    assert len(flows) > MAX_TRANSFERS
    assert sum(flow.received_bytes == 100 for flow in flows) > MAX_TRANSFERS


@on("embedded")
def test_a_transfer_that_starts_later_is_checked_at_once(qroute_backend):
    late = COPY | {"start": "1000s", "congestion_control": "nonesuch"}
    scenario = scenario_from_mapping(TRIANGLE | {"flows": [late], "duration": "2000s"})
    with pytest.raises(InputError, match=r"'copy'.*no congestion control 'nonesuch'"):
        run_scenario(scenario, qroute_backend)
