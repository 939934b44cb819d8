"""The controller of an overlay, on the virtual clock: routers with clocks of their own, uneven ways
to them, and links that declare no delay."""

import numpy as np
import pytest

from qroute import Link
from qroute.controlplane.controller.controller import Controller, Listeners
from qroute.controlplane.controller.monitor.probes import PROBE
from qroute.controlplane.controller.settings import Settings
from qroute.model.addresses import CPU_PORT
from qroute.model.network import DELAY
from tests.helpers import DIAMOND

PAIR = [Link("a", "b", delay_ms=10)]
BARE_DIAMOND = [Link(link.src, link.dst, cost=link.cost) for link in DIAMOND]


class Overlay:
    """A simulated network whose switches are empty, and wait for `start`."""

    def __init__(self, net):
        net.stop_controller()
        net.wait(0.5)
        self.net, self.backend, self.notes = net, net.live.backend, []
        self.network = self.backend.layout.network
        count = len(self.network.routers)
        self.ahead_s, self.ppm = 1000.0 * np.arange(count), np.zeros(count)
        self.backend._control.used = False
        for router in range(count):
            self.backend.restart(router)

    def start(self):
        backend, self.switches = self.backend, self.backend.switches()
        receive = self.switches.receive
        self.switches.own_clocks, self.switches.receive = True, lambda: self._restamp(receive())
        listeners = Listeners(
            lambda plan: None, lambda *note: self.notes.append(note), backend.fail
        )
        settings, first = Settings(zero_is_unknown=True), self.net.live.control._first
        self.controller = Controller(
            first, backend.layout.hosts, self.switches, settings, backend.compute, listeners
        )
        backend.call(self.controller.start())

    def stop(self):
        self.backend.call(self.controller.stop())

    def _restamp(self, inbox):
        probes = inbox.frames.view(PROBE)[:, 0]
        assert not probes["link_us"].any()
        senders, crossed = inbox.switches.copy(), probes["port"] != CPU_PORT
        senders[crossed] = self.network.src[probes["tag"][crossed] % 2**30]  # trains mark theirs
        for field, routers in (("sent_us", senders), ("received_us", inbox.switches)):
            probes[field] = (
                probes[field] * (1 + self.ppm[routers] / 1e6) + self.ahead_s[routers] * 1e6
            )
        return inbox

    def set_way(self, router, there_ms, back_ms):
        """Between the controller and a router."""
        there = self.backend._control.entries[self.network.index(router)]
        self.backend.fabric.channels["delay_ns"][there : there + 2] = there_ms * 1e6, back_ms * 1e6

    def delays(self, a="a", b="b"):
        arcs = {self.network.ends(arc): arc for arc in range(len(self.network.src))}
        return self.controller.monitor.estimates[[arcs[a, b], arcs[b, a]], DELAY].tolist()

    def delays_during(self, seconds):
        """Each pair of estimates that it holds meanwhile."""
        seen = set()
        for _ in range(seconds * 10):
            self.net.wait(0.1)
            seen.add(tuple(self.delays()))
        return seen

    def said(self, kind):
        return [text for said, text in self.notes if said == kind]


@pytest.fixture
def overlay(start_testbed):
    made = []
    yield lambda links: made.append(Overlay(start_testbed(links))) or made[-1]
    made[-1].stop()


@pytest.mark.parametrize("way", [(30, 0), (0, 30), (200, 5)])
@pytest.mark.parametrize("links", [PAIR, [Link("a", "b", 40), Link("b", "a", 5)]])
def test_an_uneven_way_to_a_router_is_no_delay_of_its_link(overlay, links, way):
    it = overlay(links)
    it.set_way("b", *way)
    it.start()
    assert it.delays_during(10) == {(links[0].delay_ms, links[-1].delay_ms)}
    assert it.notes == []


def test_a_long_way_to_one_router_and_back_from_the_other_is_no_silence(overlay):
    it = overlay(PAIR)
    it.set_way("a", 200, 0)
    it.set_way("b", 0, 200)
    it.start()
    it.net.wait(2)
    it.notes.clear()
    assert it.delays_during(10) == {(10, 10)}
    assert (it.notes, it.controller.monitor.down) == ([], frozenset())


def test_a_way_that_changes_is_no_change_of_the_link(overlay):
    it = overlay(PAIR)
    it.start()
    it.net.wait(2)
    it.net.set_link("a", "b", delay="60ms", one_way=True)
    it.net.wait(2)
    for way in [(30, 2), (30, 50), (2, 2)]:
        it.set_way("b", *way)
        assert it.delays_during(5) == {(60, 10)}


@pytest.mark.parametrize("ppm", [100, -100, 1000])
def test_drift_is_no_delay_and_hides_no_change_of_one_direction(overlay, ppm):
    it = overlay(PAIR)
    it.ppm[:] = -ppm / 2, ppm / 2
    it.set_way("b", 30, 0)
    it.start()
    assert it.delays_during(60) == {(10, 10)}
    it.net.set_link("a", "b", delay="110ms", one_way=True)
    it.net.wait(1)
    (estimates,) = it.delays_during(120)
    assert estimates == (pytest.approx(110, abs=0.2), 10)
    it.net.set_link("a", "b", delay="10ms", one_way=True)
    it.net.wait(1)
    assert it.delays() == [10, 10]


@pytest.mark.parametrize("step_s", [0.008, -0.5, 3600])
def test_a_clock_that_is_set_is_no_change_of_the_link(overlay, step_s):
    it = overlay(PAIR)
    it.set_way("b", 30, 0)
    it.start()
    it.net.wait(2)
    it.ahead_s[1] += step_s
    assert it.delays_during(10) == {(10, 10)}


def test_a_way_that_changes_slowly_is_found_out_by_the_links_round_trip(overlay):
    it = overlay(PAIR)
    it.start()
    for step in range(120):
        it.set_way("b", 2 + step / 4, 2)
        assert it.delays_during(1) == {(10, 10)}


def test_jitter_is_not_taken_for_the_clocks(overlay):
    it = overlay([Link("a", "b", delay_ms=30, jitter_ms=8)])
    it.ppm[1] = 100
    it.set_way("b", 30, 0)
    it.start()
    assert all(abs(ms - 30) <= 5 for pair in it.delays_during(60) for ms in pair)


@pytest.mark.parametrize(("way_ms", "found"), [(0, [50, 10]), (40, [30, 30])])
def test_an_undeclared_split_is_known_only_as_well_as_the_ways_allow(overlay, way_ms, found):
    it = overlay([Link("a", "b")])
    it.net.set_link("a", "b", delay="10ms")
    it.net.set_link("a", "b", delay="50ms", one_way=True)
    for router in "ab":
        it.set_way(router, way_ms, way_ms)
    it.start()
    assert it.delays() == pytest.approx(found, abs=0.002)


@pytest.mark.parametrize("slow_ms", [150, 600])
def test_links_without_a_delay_are_measured_and_planned_for_at_once(overlay, slow_ms):
    it = overlay(BARE_DIAMOND)
    for ends, ms in {"ab": slow_ms, "bd": 20, "ac": 0.2, "cd": 3}.items():
        it.net.set_link(*ends, delay=f"{ms}ms")
    it.set_way("a", 30, 0)
    started_s = it.net.time
    it.start()
    assert it.said("measured") == [
        f"a - b has a delay of {slow_ms}.00 ms",
        "b - d has a delay of 20.00 ms",
        "a - c has a delay of 0.20 ms",
        "c - d has a delay of 3.00 ms",
    ]
    assert it.net.time - started_s < 1.2 + 7 * slow_ms / 1e3  # most of it drains the first routes
    flow = it.net.start_flow("a", "d", "voip")
    it.net.wait(40)
    assert flow.path == list("acd")
    assert [kind for kind, _ in it.notes] == ["measured"] * 4 + ["plan"]

    it.stop()
    it.start()
    assert it.controller.rollout.writes == 0


def test_a_link_that_is_dead_at_the_start_is_measured_when_it_comes(overlay):
    it = overlay(BARE_DIAMOND)
    it.net.set_link("b", "d", delay="150ms")
    it.net.blackhole_link("b", "d")
    it.start()
    assert it.said("link_down") == ["b - d is down"]
    assert np.isnan(it.delays("b", "d")).all()
    it.net.restore_link("b", "d")
    it.net.wait(3)
    assert it.said("measured")[3:] == ["b - d has a delay of 150.00 ms"]
    flow = it.net.start_flow("a", "d", "voip")
    it.net.wait(1)
    assert (flow.path, it.said("link_up")) == (list("acd"), ["b - d is up"])


def running_diamond(overlay, declared, delay_ms):
    ms = delay_ms * declared
    links = [Link(k.src, k.dst, ms, bandwidth_mbps=100, cost=k.cost) for k in DIAMOND]
    it = overlay(links)
    for link in links:
        it.net.set_link(link.src, link.dst, delay=f"{delay_ms}ms")
    it.ppm[:] = 100, -100, 0, 50
    it.set_way("b", 30, 0)
    it.start()
    flow = it.net.start_flow("a", "d", "voip", rate="1Mbps")
    it.net.wait(3)
    assert flow.path == list("abd")
    return it, flow


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("more_ms", "one_way", "way_too"),
    [
        (100, False, False),
        (100, True, False),
        (100, False, True),
        (200, False, True),
        (400, False, False),
    ],
)
def test_traffic_leaves_a_slow_link_within_two_seconds_and_loses_nothing(
    overlay, declared, more_ms, one_way, way_too
):
    it, flow = running_diamond(overlay, declared, 30)
    it.net.set_link("b", "d", delay=f"{30 + more_ms}ms", one_way=one_way)
    if way_too:  # the controller reaches d over the same underlay
        it.set_way("d", more_ms, more_ms)
    it.net.wait(2)
    later = it.net.start_flow("a", "d", "voip")
    it.net.wait(5)
    later.assert_qos(max_loss=0, path=list("acd"))
    flow.assert_qos(compliant=None, max_loss=0)
    assert flow.path == list("acd")


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("delay_ms", [0.2, 39, 70])
@pytest.mark.parametrize("phase_ms", [0, 17, 34])
def test_a_silent_cut_costs_under_250_ms(overlay, declared, delay_ms, phase_ms):
    it, flow = running_diamond(overlay, declared, delay_ms)
    it.net.wait(phase_ms / 1e3)
    it.net.blackhole_link("b", "d")
    it.net.wait(2)
    assert flow.path == list("acd")
    assert 100 < flow.result().outage_ms < 250


def test_a_router_that_only_seemed_frozen_costs_no_packet(overlay):
    it, _ = running_diamond(overlay, True, 10)
    flows = [it.net.start_flow(*ends, "voip", rate="1Mbps") for ends in ("ad", "ab", "bc", "cb")]
    for change, down in ((it.switches.suspects.add, 2), (it.switches.suspects.discard, 0)):
        change(it.network.index("b"))
        it.switches.on_suspicion()
        it.net.wait(1)
        assert len(it.controller.monitor.down) == down
        assert flows[0].path == list("acd" if down else "abd")
    for flow in flows:
        flow.assert_qos(compliant=None, max_loss=0)


def test_capacity_and_loss_are_seen_through_switches_of_which_nothing_is_known(overlay):
    it = overlay([Link("a", "b", 10, bandwidth_mbps=10)])
    switches = it.backend.switches()
    switches.egress_follows_queue, it.backend.switches = False, lambda: switches
    it.start()
    it.net.start_flow("a", "b", rate="5Mbps", size=1400)
    for mbps, loss_pct in ((3, 0), (10, 0), (10, 5), (10, 0)):
        it.net.set_link("a", "b", bandwidth=f"{mbps}Mbps", loss=f"{loss_pct}%")
        it.net.wait(5)
        delay_ms, jitter_ms, found_pct, found_mbps, _ = it.controller.monitor.estimates[0]
        assert (delay_ms, jitter_ms) == (10, 0)
        assert found_pct == pytest.approx(loss_pct, rel=0.5)
        assert found_mbps == pytest.approx(mbps, rel=0.1)
