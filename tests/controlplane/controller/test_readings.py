"""The monitor's tests on made-up counts, for links that no backend has."""

import numpy as np
import pytest

from qroute.controlplane.controller.monitor import probes
from qroute.controlplane.controller.monitor.counts import Counts
from qroute.controlplane.controller.monitor.links import Links
from qroute.controlplane.controller.monitor.loss import Loss
from qroute.model.network import BANDWIDTH, DELAY, LOSS, Link, Network

NO_WAGONS = probes.Wagons(*np.zeros((6, 0), np.int64))


def probe(number, sent, received, received_bytes=0, delay_ms=5.0):
    """Of arc 0, in rounds that are 50 ms apart."""
    totals = np.zeros((1, probes.TOTALS), np.int64)
    totals[0, probes.SENT_FRAMES], totals[0, probes.RECEIVED_FRAMES] = sent, received
    totals[0, probes.RECEIVED_BYTES] = received_bytes
    totals[0, probes.RECEIVED_US] = 50_000 * number + 1000 * delay_ms
    delays = np.array([delay_ms])
    return probes.Samples(np.array([0]), np.array([number]), delays, delays, np.zeros(1), totals)


def test_counts_wrap_round_and_a_restart_is_no_loss():
    counts = Counts(1, after_queue=True)
    counts.add(probe(1, 2**32 - 10, 500))
    seen = counts.add(probe(2, 90, 597))
    assert (seen.sent, seen.lost) == (100, 3)
    seen = counts.add(probe(3, 190, 2))
    assert (seen.sent, seen.lost) == (0, 0)


def test_frames_that_a_probe_overtakes_are_not_lost():
    counts = Counts(1, after_queue=False)
    received = [0, 80, 200, 295, 395]
    lost = [counts.add(probe(i, 100 * i, frames)).lost[0] for i, frames in enumerate(received)]
    assert lost == [0, 0, 0, 0, 5]


@pytest.mark.parametrize("frames", [1, 30, 3000])
def test_links_that_lose_what_they_declare_keep_exactly_that_for_minutes(frames):
    random, declared = np.random.default_rng(1), np.repeat([0, 0.01, 0.5, 2, 20], 10)
    loss, found = Loss(declared, np.zeros(50)), declared.copy()
    for lost in random.binomial(frames, declared / 100, (4000, 50)):
        loss.follow(found, np.full(50, frames), lost)
        assert (found == declared).all()


class Tunnel:
    """Stands for switches of which nothing is known, and for their prober."""

    egress_follows_queue, max_packet_rate = False, 800.0
    lag_ms, round = 0.0, 1


def test_a_full_queue_beyond_the_router_shows_as_capacity_and_not_as_delay_or_loss():
    """5 Mbit/s in frames of 1,250 bytes meet 3 Mbit/s, behind a queue of 50 ms."""
    network = Network([Link("a", "b", 5, bandwidth_mbps=10)])
    links = Links(network, Tunnel, Tunnel, np.zeros(2, bool), 0.05)
    received = 0
    for number in range(40):
        is_thin = number >= 20
        received += 15 if is_thin else 25
        samples = probe(number + 1, 25 * number, received, 1250 * received, 5.0 + 50 * is_thin)
        links.add(samples, NO_WAGONS, np.zeros(2, bool), number / 20)
    assert links.estimates.values[0, [DELAY, LOSS, BANDWIDTH]].tolist() == [5, 0, 3]
