"""The programs in tests/data/programs, on the engine and on BMv2."""

import json

import pytest

from tests.conftest import require
from tests.testbed.engine.differential import programs
from tests.testbed.engine.differential.harness import (
    ask_bmv2,
    ask_engine,
    assert_same,
    differences,
    unreached,
    with_fault,
)
from tests.testbed.engine.differential.reference import (
    MEND,
    hash_source,
    recorded,
    recorded_questions,
)

each_program = pytest.mark.parametrize("name", programs.QUESTIONS)


@pytest.mark.parametrize("name", programs.NAMES)
def test_the_compiled_program_is_of_todays_source(name):
    stamp = json.loads((programs.COMPILED / f"{name}.build.json").read_bytes())
    assert stamp["sources_sha256"] == hash_source(name), f"{MEND} {name}"


@each_program
def test_the_engine_gives_the_answers_recorded_from_bmv2(name):
    for question, answer in recorded(name):
        assert_same(question, ask_engine(question), answer)


@each_program
@pytest.mark.real_clock
def test_the_engine_and_bmv2_agree_on_other_entries_and_packets(name):
    require("bmv2")
    question = programs.question(name, 1)
    answer = ask_bmv2(question, burst=1 if name == "copies" else 50)
    assert_same(question, ask_engine(question), answer)


@each_program
def test_the_recorded_packets_reach_every_branch(name):
    assert unreached(recorded_questions(name)) == set()


def test_the_recorded_packets_meet_every_parser_error():
    [(_, answer)] = recorded("parsing")
    assert {int(frame[:2], 16) for [(_, frame)] in answer["sent"]} == set(range(8))


@pytest.mark.parametrize(
    ("right", "wrong", "noticed"),
    [
        ('"algo": "xor16"', '"algo": "csum16"', "packet"),
        ('"counter_array", "value": "In.both"', '"counter_array", "value": "In.octets"', "In.both"),
        ('"standard_metadata", "ingress_port"', '"standard_metadata", "egress_port"', "narrow_t"),
    ],
)
def test_a_planted_fault_is_noticed(right, wrong, noticed):
    [(question, answer)] = recorded("externs")
    found = differences(question, ask_engine(with_fault(question, right, wrong)), answer)
    assert any(line.startswith(noticed) for line in found)
