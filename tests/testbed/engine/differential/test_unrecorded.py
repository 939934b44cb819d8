"""What BMv2 gives no repeatable answer to, against what v1model says of it."""

from collections import Counter
from typing import NamedTuple

import pytest

from qroute.testbed.engine.notes import Note
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.differential.drawing import pack
from tests.testbed.engine.differential.programs import program

TOP = 2**64 - 1


class Output(NamedTuple):
    in_set: int
    drawn: int
    ingress_us: int
    egress_us: int


def send(pipeline, order=0, high=0, low=0, least=0, most=0, switch=0, now_ns=0):
    frame = pack((order, 8), (high, 4), (low, 12), (least, 64), (most, 64))
    sent = pipeline.run(switch, 1, frame, now_ns).sent
    if not sent:
        return None
    [(_, out)] = sent
    assert out[21:] == frame
    return Output(*map(int.from_bytes, (out[:1], out[1:9], out[9:15], out[15:21])))


@pytest.fixture
def pipeline():
    return Pipeline(program("unrecorded"), 2)


def test_a_select_takes_the_first_case_or_value_set_that_has_its_key(pipeline):
    pairs, words = [(1, 0x234), (0, 0), (15, 0xFFF), (2, 0x001)], [TOP, 2**63]
    pipeline.set_value_set("Parse.pairs", 0, [high << 12 | low for high, low in pairs])
    pipeline.set_value_set("Parse.words", 0, words)
    for high, low in [*pairs, (0, 0x234), (1, 0x235), (1, 0x002), (15, 0xFFE)]:
        for most in [*words, 0, TOP - 1, 2**63 - 1]:
            expected = 1 if (high, low) in pairs else 2 if most in words else 0
            expected *= (high, low) != (15, 0xFFF)
            assert send(pipeline, high=high, low=low, most=most).in_set == expected


def test_a_value_set_is_empty_at_first_and_belongs_to_one_switch(pipeline):
    assert send(pipeline).in_set == 0
    pipeline.set_value_set("Parse.pairs", 1, [0])
    assert [send(pipeline, switch=switch).in_set for switch in (0, 1)] == [0, 1]
    pipeline.set_value_set("Parse.pairs", 1, [])
    assert send(pipeline, switch=1).in_set == 0


@pytest.mark.parametrize("least", [0, 2**32 - 3, 2**63 - 3, TOP - 5])
def test_random_is_even_between_its_bounds_and_includes_both(pipeline, least):
    seen = Counter(send(pipeline, least=least, most=least + 5).drawn for _ in range(1200))
    assert sorted(seen) == list(range(least, least + 6))
    assert 140 < min(seen.values()) <= max(seen.values()) < 260  # 200, give or take 4.6 sigma


def test_random_covers_a_range_of_one_value_or_of_all(pipeline):
    assert send(pipeline, least=TOP, most=TOP).drawn == TOP
    drawn = [send(pipeline, most=TOP).drawn for _ in range(400)]
    assert all(150 < sum(value >> bit & 1 for value in drawn) < 250 for bit in range(64))


def test_random_follows_the_seed():
    def draws(seed):
        pipeline = Pipeline(program("unrecorded"), 2, seed=seed)
        return [send(pipeline, most=TOP, switch=i % 2).drawn for i in range(20)]

    assert draws(1) == draws(1)
    assert len({*draws(1), *draws(2)}) == 40


@pytest.mark.parametrize("now_ns", [0, 1999, 5 * 10**12, (2**48 + 7) * 1000])
def test_timestamps_are_the_runs_clock_in_microseconds(pipeline, now_ns):
    output = send(pipeline, now_ns=now_ns)
    assert output.ingress_us == output.egress_us == now_ns // 1000 % 2**48


def test_log_msg_says_its_text_with_the_values(pipeline):
    for order in (0, 1, 2):
        assert send(pipeline, order, low=0xABC, most=TOP, switch=1, now_ns=5000)
    assert pipeline.take_notes() == [
        Note(1, 5000, f"low is {0xABC} and most is {TOP}"),
        Note(1, 5000, "plain text"),
    ]
    assert pipeline.take_notes() == []


@pytest.mark.parametrize(("order", "word"), [(3, "assert"), (4, "assume")])
def test_an_assertion_that_fails_is_a_fault_and_stops_the_packet(pipeline, order, word):
    assert send(pipeline, order, low=1)
    assert pipeline.take_notes() == []
    assert send(pipeline, order, low=0) is None
    [note] = pipeline.take_notes()
    assert note.is_fault
    assert word in note.text
