"""Bursty loss: what a link does, and what a count of lost packets then says."""

import itertools

import numpy as np
import pytest

import qroute
from qroute import InputError, Link
from qroute.traffic import loss
from qroute.traffic.flows import NEVER
from qroute.traffic.spells import runs_of
from tests.conftest import on
from tests.helpers import write


def losses(net, packets, src="a", dst="b"):
    """By packet of a new flow, whether it was lost."""
    flow = net.start_flow(src, dst, size=125, rate="4Mbps", duration=packets / 4000)
    flow.wait()
    return flow._records[0].received_ns[:packets] == NEVER


def mean_run(is_lost):
    return is_lost.sum() / len(runs_of(is_lost)[0])


@pytest.mark.parametrize(("loss_pct", "burst"), [(2, 8), (10, 1), (30, 2.5), (75, 3)])
def test_losses_have_the_stated_mean_and_geometric_runs(start_testbed, loss_pct, burst):
    net = start_testbed([Link("a", "b", loss_pct=loss_pct, loss_burst=burst)])
    net.stop_controller()
    is_lost = losses(net, 400_000)
    first, after = runs_of(is_lost)
    within = 4 / np.sqrt(len(first))
    assert 100 * is_lost.mean() == pytest.approx(loss_pct, rel=1.5 * within)
    assert mean_run(is_lost) == pytest.approx(burst, rel=within)
    assert np.mean(after - first == 1) == pytest.approx(1 / burst, abs=within / 2)


@on("sim", "embedded")
def test_set_link_turns_bursts_on_and_off(start_testbed):
    net = start_testbed([Link("a", "b", delay_ms=1, loss_pct=20)], reroute=False)
    net.set_link("a", "b", loss_burst=6)
    assert 3.5 < mean_run(losses(net, 2000)) < 10
    net.set_link("a", "b", loss_burst=0)
    assert mean_run(losses(net, 1000)) == pytest.approx(1 / 0.8, abs=0.2)


def test_a_scenario_gives_bursts_by_default_by_link_and_by_event():
    def outages_ms(**keys):
        flows = [{"from": "a", "to": dst, "rate": "1Mbps", "size": 125} for dst in "bc"]
        topology = [["a", "b"], {"src": "a", "dst": "c", "loss_burst": 1}]
        result = qroute.run({"topology": topology, "flows": flows, **keys}, backend="sim")
        return [flow.outage_ms for flow in result.flows]

    by_default, own = outages_ms(link_defaults={"loss": "5%", "loss_burst": 20})
    assert by_default > 30
    assert own == 1
    event = {"at": "1s", "set_link": ["a", "c"], "loss": "5%", "loss_burst": 20}
    untouched, by_event = outages_ms(events=[event])
    assert untouched == 0
    assert by_event > 30


def test_the_controller_takes_no_burst_for_a_failure(start_testbed):
    net = start_testbed([Link("a", "b", loss_pct=2, loss_burst=30), Link("a", "c"), Link("c", "b")])
    net.wait(60)
    assert net.measured_link("a", "b").loss_pct == 2
    assert [note for note in net.controller_log if note.kind == "link_down"] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("topology: [{src: a, dst: b, loss_burst: 0.5}]", "line 1.*loss_burst is 0.5"),
        ("topology: [{src: a, dst: b, loss: 80%, loss_burst: 2}]", "runs of at least 4"),
        ("topology: ring:3\nlink_defaults: {loss_burst: -1}", "line 2.*loss_burst is -1"),
        ("topology: ring:3\nlink_defaults: {loss: 90%, loss_burst: 2}", "r0>r1.*at least 9"),
        ("topology: ring:3\nevents: [{at: 1s, set_link: [r0, r1], loss_burst: 0.1}]", "line 2"),
        ("topology: ring:3\nevents: [{at: 1s, link_up: [r0, r1], loss_burst: 2}]", "not go with"),
    ],
)
def test_a_burst_that_cannot_be_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"s.yaml.*{message}"):
        qroute.run(write(tmp_path / "s.yaml", text), backend="sim")


@pytest.mark.parametrize(("chance", "burst"), [(0.02, 8), (0.3, 1), (0.5, 1), (0.6, 2.5)])
def test_the_chance_of_a_count_is_the_sum_over_every_sequence_of_losses(chance, burst):
    sent, by_count = 10, np.zeros(11)
    next_loss = {None: chance, False: chance / (1 - chance) / burst, True: 1 - 1 / burst}
    for fates in itertools.product([False, True], repeat=sent):
        steps = itertools.pairwise([None, *fates])
        by_count[sum(fates)] += np.prod([next_loss[a] if b else 1 - next_loss[a] for a, b in steps])
    found = [loss._at_most(lost, sent, chance, burst) for lost in range(sent)]
    assert found == pytest.approx(np.cumsum(by_count)[:sent], abs=1e-9)


def test_a_link_at_the_bound_is_as_seldom_called_good_or_bad_as_is_promised(start_testbed):
    net = start_testbed([Link("a", "b", loss_pct=1, loss_burst=8)])
    net.stop_controller()
    flows = losses(net, 1_000_000).reshape(-1, 2500)
    counts = [(int(flow.sum()), 2500, 1, loss.mean_run(flow, 8)) for flow in flows]
    assert np.mean([loss.loss_is_within(*count) for count in counts]) < 0.08
    assert np.mean([loss.loss_exceeds(*count) for count in counts]) < 0.01
    assert np.mean([loss.loss_is_within(*count[:3]) for count in counts]) > 0.25
    assert np.mean([loss.loss_exceeds(*count[:3]) for count in counts]) > 0.1
