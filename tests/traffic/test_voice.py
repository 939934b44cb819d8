import numpy as np
import pytest

import qroute
from qroute import InputError, Link
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario
from qroute.traffic.flows import NEVER
from qroute.traffic.metrics import Packets
from qroute.traffic.voice import burst_ratio, mos_from, mos_of, rating


def call(delay_ms, lost=()):
    sent_ns = np.arange(len(delay_ms)) * 20_000_000
    received_ns = sent_ns + (np.array(delay_ms) * 1e6).astype(np.int64)
    received_ns[list(lost)] = NEVER
    return Packets(0, int(sent_ns[-1]), sent_ns, received_ns, 0 * sent_ns, 0 * sent_ns)


def test_the_defaults_give_the_rating_that_g107_states():
    assert rating() == pytest.approx(93.2, abs=0.01)


@pytest.mark.parametrize(
    ("r", "mos"), [(90, 4.34), (80, 4.03), (70, 3.60), (60, 3.10), (50, 2.58), (3, 1), (-9, 1)]
)
def test_ratings_become_the_scores_of_annex_b(r, mos):
    assert mos_from(r) == pytest.approx(mos, abs=0.01)


@pytest.mark.parametrize("delay_ms", [50, 100, 150, 200, 250, 300, 350])
def test_delay_costs_what_cole_and_rosenbluth_fitted_to_the_model(delay_ms):
    fitted = 0.024 * delay_ms + 0.11 * max(delay_ms - 177.3, 0)
    assert rating() - rating(delay_ms) == pytest.approx(fitted, abs=1.3)


@pytest.mark.parametrize(("p", "q"), [(0.05, 0.95), (0.02, 0.25)])
def test_the_burst_ratio_of_a_markov_chain_is_one_over_p_and_q(p, q):
    random = np.random.default_rng(1)
    runs = np.column_stack([random.geometric(p, 20_000), random.geometric(q, 20_000)]).ravel()
    lost = np.repeat(np.arange(len(runs)) % 2 == 1, runs)
    assert burst_ratio(lost) == pytest.approx(1 / (p + q), rel=0.02)


def test_loss_in_runs_sounds_worse_and_a_late_packet_is_a_lost_one():
    steady = [10] * 1000
    apart, together = call(steady, range(25, 1000, 50)), call(steady, range(500, 520))
    assert mos_of(apart) == pytest.approx(mos_from(rating(70) - 190 / (2 / 0.98 + 25.1)))
    assert mos_of(together) == pytest.approx(mos_from(rating(70) - 190 / (2 / 19.6 + 25.1)))
    assert mos_of(call([51 if i % 50 == 25 else 10 for i in range(1000)])) == mos_of(apart)
    assert mos_of(call([49 if i % 50 == 25 else 10 for i in range(1000)])) == mos_of(call(steady))
    assert mos_of(call(steady, range(1000))) == 1


def test_a_scenario_bounds_the_score_of_its_calls_only():
    content = {
        "topology": [{"src": "a", "dst": "b", "delay": "140ms"}],
        "flows": [
            {"name": "call", "from": "a", "to": "b", "policy": "voip"},
            {"name": "other", "from": "a", "to": "b"},
        ],
        "duration": "1s",
        "expect": [{"flow": "call", "min_mos": 4.3}],
    }
    result = run_scenario(scenario_from_mapping(content), "sim")
    scores = [flow["mos"] for flow in result.as_json()["flows"]]
    assert scores == [pytest.approx(mos_from(rating(200)), abs=0.001), None]
    assert "expected at least 4.3" in result.failures[0]
    with pytest.raises(InputError, match=r"expect.*only a flow with the policy voip .* 'other'"):
        scenario_from_mapping(content | {"expect": [{"flow": "*", "min_mos": 4}]})


def test_assert_qos_bounds_the_score():
    with qroute.start([Link("a", "b", delay_ms=5)], backend="sim") as testbed:
        flow = testbed.start_flow("a", "b", "voip", duration=1)
        testbed.wait(1)
        flow.assert_qos(min_mos=4.3)
        with pytest.raises(AssertionError, match=r"MOS was 4\.3"):
            flow.assert_qos(min_mos=4.4)
        with pytest.raises(InputError, match="from 1 to 5"):
            flow.assert_qos(min_mos=93)
