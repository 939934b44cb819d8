import gzip
import struct

import numpy as np
import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, CookedLinux, Dot1Q, Ether
from scapy.utils import PcapNgWriter, wrpcap
from scipy import stats

import qroute
from qroute import InputError, Link
from qroute.scenarios.loader import load_scenario, scenario_from_mapping
from qroute.scenarios.results.resolved import describe
from qroute.scenarios.runner import run_scenario
from qroute.testbed.results import sent_packets
from qroute.traffic.sources.gravity import gravity_demands
from qroute.traffic.sources.pcap import read_capture
from qroute.traffic.sources.replay import replay_of
from tests.helpers import write

ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
TIMES_MS, SIZES = [0, 10, 10, 250, 400], [100, 1500, 60, 100, 700]
FLOW = {"name": "call", "from": "a", "to": "b"}


def frames(link=ETHERNET, times_ms=TIMES_MS, sizes=SIZES):
    made = []
    for time_ms, size in zip(times_ms, sizes, strict=True):
        packet = IP(src="10.0.0.1", dst="10.0.0.2") / UDP() / bytes(size - 28)
        made.append(link / packet if link else packet)
        made[-1].time = 1000 + time_ms / 1000 + 1e-10
    return made


def write_pcapng(path, packets):
    with PcapNgWriter(path) as writer:
        writer.write(packets)


WRITERS = {
    "pcap": lambda path: wrpcap(path, frames()),
    "big-endian, in ns": lambda path: wrpcap(path, frames(), endianness=">", nano=True),
    "gzipped": lambda path: wrpcap(path, frames(), gz=True),
    "vlan": lambda path: wrpcap(path, frames(ETHERNET / Dot1Q())),
    "raw": lambda path: wrpcap(path, frames(None)),
    "any": lambda path: wrpcap(path, frames(CookedLinux())),
    "pcapng": lambda path: write_pcapng(path, frames()),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_what_scapy_writes_is_read(kind, tmp_path):
    WRITERS[kind](str(tmp_path / "in"))
    capture = read_capture(tmp_path / "in")
    assert capture.times_ns / 1e6 == pytest.approx(TIMES_MS, abs=0.002)
    assert capture.sizes.tolist() == SIZES


def test_a_replay_sends_the_sizes_at_the_times(tmp_path):
    wrpcap(str(tmp_path / "in.pcap"), frames())
    link = Link("a", "b", delay_ms=5, bandwidth_mbps=1)
    with qroute.start([link], backend="sim") as testbed:
        flow = testbed.start_flow("a", "b", pcap=tmp_path / "in.pcap")
        result = flow.wait()
        packets = sent_packets(flow._records, flow._start_ns, flow._end_ns)
    assert (packets.sent_ns - packets.start_ns) / 1e6 == pytest.approx(TIMES_MS, abs=0.002)
    assert (result.received, result.reordered) == (5, 0)
    assert result.throughput_mbps == pytest.approx(sum(SIZES) * 8e-6 / 0.5)
    # At 1 Mbit/s a byte takes 8 µs, and the short packet waits for the long one before it.
    assert packets.delay_ms[4] - packets.delay_ms[3] == pytest.approx(600 * 0.008, abs=0.01)
    assert packets.delay_ms[2] > packets.delay_ms[1]


def test_a_scenario_finds_the_file_beside_it_and_says_what_it_changed(tmp_path):
    odd = [ETHERNET / ARP(hwsrc="0:0:0:0:0:1", psrc="10.0.0.1"), ETHERNET / IPv6(src="::1") / UDP()]
    for frame in odd:
        frame.time = 1000.3
    wrpcap(str(tmp_path / "in.pcap"), frames(ETHERNET, [0, 100, 900], [28, 3100, 99]) + odd)
    text = "topology: [[a, b]]\nflows: [{from: a, to: b, pcap: in.pcap, duration: 500ms}]"
    scenario = load_scenario(write(tmp_path / "s.yaml", text))
    [flow] = run_scenario(scenario, "sim").flows
    assert flow.received == 5
    assert flow.throughput_mbps == pytest.approx((36 + 3100 + 48) * 8e-6 / 0.5)
    for words in ("not IP", "2 addresses", "in pieces", "padded"):
        assert any(words in warning for warning in scenario.warnings)
    assert describe(scenario, "sim")["flows"][0]["pattern"] == "pcap"


def test_the_bucket_of_a_replay_holds_its_worst_stretch(tmp_path):
    wrpcap(str(tmp_path / "in"), frames())
    stretches = [(i, j) for j in range(5) for i in range(j + 1)]
    worst = max(sum(SIZES[i : j + 1]) - 5 * (TIMES_MS[j] - TIMES_MS[i]) for i, j in stretches)
    assert replay_of(tmp_path / "in").bursts(0.04).ahead_bytes == pytest.approx(worst, abs=0.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "neither a pcap"),
        (lambda data: data[:24], "no IP packet among its 0 frames"),
        (lambda data: data[:-1], "byte .*cut short"),
        (lambda data: data[: 24 + 16 + 114], "no rate"),
        (lambda data: data[:20] + struct.pack("I", 105) + data[24:], "link type is 105"),
        (lambda data: data[:32] + b"\xff" * 4 + data[36:], "claims to have 4,294,967,295 bytes"),
        (lambda data: gzip.compress(data)[:-20], "damaged"),
    ],
)
def test_a_bad_capture_is_refused_by_name(spoil, message, tmp_path):
    path = tmp_path / "bad.pcap"
    wrpcap(str(path), frames())
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=f"bad.pcap: .*{message}"):
        replay_of(path)


def flows_of(keys, **more):
    return scenario_from_mapping({"topology": [["a", "b"]], "flows": [FLOW | keys]} | more).flows


def test_arrivals_are_poisson_and_holding_times_exponential():
    flows = flows_of({"arrivals": "120/min", "holding": "3s", "start": "5s"}, duration="1005s")
    starts_s = np.array([flow.start_s for flow in flows])
    assert (flows[0].name, starts_s[0]) == ("call-1", 5)
    assert stats.kstest(np.diff(starts_s), "expon", (0, 0.5)).pvalue > 0.01
    assert stats.kstest([f.duration_s for f in flows[:-50]], "expon", (0, 3)).pvalue > 0.01
    assert max(flow.start_s + flow.duration_s for flow in flows) <= 1005 + 1e-9


def test_replays_arrive_for_longer_than_one_of_them_lasts(tmp_path):
    wrpcap(str(tmp_path / "in"), frames())
    flows = flows_of({"arrivals": "2/s", "pcap": tmp_path / "in"})
    assert flows[-1].start_s > 5
    assert flows[0].duration_s == pytest.approx(0.5, abs=1e-5)


def test_the_seed_alone_decides_the_arrivals():
    keys = {"arrivals": "2/s", "holding": "1s"}
    assert flows_of(keys, planner="spf") == flows_of(keys) != flows_of(keys, seed=2)


def test_calls_are_blocked_as_at_a_switchboard():
    """The link has room for two calls."""
    keys = {"policy": "voip", "arrivals": "2/s", "holding": "1s"}
    link = {"src": "a", "dst": "b", "delay": "1ms", "bandwidth": "330kbps"}
    scenario = scenario_from_mapping({"topology": [link], "flows": [FLOW | keys], "duration": "9s"})
    results = run_scenario(scenario, "sim").flows
    for spec, result in zip(scenario.flows, results, strict=True):
        others = sum(f.start_s < spec.start_s < f.start_s + f.duration_s for f in scenario.flows)
        assert result.admitted or others >= 2
    assert not all(result.admitted for result in results)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"holding": "1s"}, "needs `arrivals`"),
        ({"arrivals": 2}, "not a rate like"),
        ({"arrivals": "0/s"}, "greater than 0"),
        ({"arrivals": "1e9/s"}, "the limit is 100,000"),
        ({"arrivals": "1/s", "deadline": "1s"}, "takes no `arrivals`"),
        ({"pcap": "nowhere.pcap"}, "nowhere.pcap: there is no such file"),
        ({"pcap": "in.pcap", "rate": "1Mbps"}, "`rate` cannot go with `pcap`"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        flows_of(keys)


def test_gravity_demands_are_products_of_weights_and_add_up():
    places = list("abcdefgh")
    demands = gravity_demands(places, 100, [1])
    mbps = {demand.src + demand.dst: demand.bandwidth_mbps for demand in demands}
    assert len(mbps) == 8 * 7
    assert sum(mbps.values()) == pytest.approx(100)
    assert mbps["ab"] * mbps["cd"] == pytest.approx(mbps["ad"] * mbps["cb"])
    by_size = sorted(demands, key=lambda demand: -demand.bandwidth_mbps)
    for largest in (1, 2, 5, 99):
        assert gravity_demands(places, 100, [1], largest) == by_size[:largest]


def test_a_scenario_sends_gravity_demands_between_its_hosts():
    content = {"topology": "ring:5", "hosts": ["r0", "r1", "r3"], "demands": {"gravity": "2Mbps"}}
    scenario = scenario_from_mapping(content | {"duration": "2s"})
    flows = run_scenario(scenario, "sim").flows
    assert {flow.name for flow in flows} == {"r0>r1", "r0>r3", "r1>r0", "r1>r3", "r3>r0", "r3>r1"}
    assert sum(flow.throughput_mbps for flow in flows) == pytest.approx(2, rel=0.01)
    assert scenario_from_mapping(content | {"duration": "2s", "seed": 2}).flows != scenario.flows
    with pytest.raises(InputError, match="at least two routers"):
        scenario_from_mapping(content | {"hosts": ["r0"]})
