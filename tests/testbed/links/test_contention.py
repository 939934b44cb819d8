"""Constant flows that overfill a queue share its losses, whatever their phases."""

import pytest

import qroute
from qroute import Link
from tests.conftest import on

SIZE, FRAME_BYTES = 958, 1000  # so that a frame takes 0.8 ms at 10 Mbit/s


def overfill(rates_mbps, queue=None, seconds=4, **keys):
    """The results of flows that send frames at these rates into a link of 10 Mbit/s."""
    flow = {"from": "a", "to": "b", "size": SIZE}
    scenario = {
        "topology": [Link("a", "b", 0, bandwidth_mbps=10, queue=queue)],
        "controller": {"probe_interval": "0s"},
        "flows": [flow | {"rate": f"{mbps * SIZE / FRAME_BYTES}Mbps"} for mbps in rates_mbps],
        "duration": f"{seconds}s",
    }
    return qroute.run(scenario | keys, backend="sim").flows


@pytest.mark.parametrize("queueing", ["fifo", "priority"])
@pytest.mark.parametrize("queue", [None, "10 packets", "30kB"])
@pytest.mark.parametrize("rates_mbps", [(10, 10), (20, 1), (5, 5, 10)])
def test_each_flow_loses_the_share_that_does_not_fit(rates_mbps, queue, queueing):
    excess_pct = 100 * (1 - 10 / sum(rates_mbps))
    for flow in overfill(rates_mbps, queue, queueing=queueing):
        assert flow.loss_pct == pytest.approx(excess_pct, abs=7)
        assert flow.drops == (("queue_full", "a>b", flow.sent - flow.received),)
        assert not flow.reordered


def test_a_light_overload_reaches_each_of_many_flows():
    losses_pct = [flow.loss_pct for flow in overfill([10.5 / 40] * 40, seconds=30)]
    assert 1 < min(losses_pct) < max(losses_pct) < 10


def test_the_link_carries_and_holds_as_much_as_for_one_flow():
    [alone], shared = overfill([20], "50 packets"), overfill([10, 10], "50 packets")
    assert sum(flow.received for flow in shared) == pytest.approx(alone.received, abs=1)
    assert alone.delay_p50_ms == pytest.approx(51 * 0.8, abs=0.8)
    for flow in shared:
        assert flow.delay_max_ms <= 51 * 0.8
        assert flow.delay_p50_ms == pytest.approx(alone.delay_p50_ms, abs=4 * 0.8)


def test_a_seed_repeats_its_losses():
    def received(seed):
        return [flow.received for flow in overfill([7, 7, 7], seconds=1, seed=seed)]

    assert received(1) == received(1) != received(2)


@pytest.mark.parametrize("scheduler", ["wfq", "scfq", "drr"])
def test_they_share_the_queue_beside_a_reservation(scheduler):
    flow = {"from": "a", "to": "b", "size": SIZE, "rate": "8Mbps"}
    reserved = flow | {"rate": "1Mbps", "deadline": "50ms"}
    keys = {"flows": [flow, flow, reserved], "reservations": {"scheduler": scheduler}}
    first, second, own = overfill([], **keys)
    assert first.loss_pct == pytest.approx(second.loss_pct, abs=5)
    assert own.received == own.sent
    assert own.delay_max_ms <= own.worst_case_ms


@on("embedded", "bmv2")
def test_real_backends_share_losses_too(start_testbed):
    net = start_testbed([Link("a", "b", bandwidth_mbps=1, queue="10 packets")])
    flows = [net.start_flow("a", "b", rate="958kbps", size=SIZE, duration=2) for _ in range(2)]
    for flow in flows:
        assert 30 < flow.wait().loss_pct < 70
