"""Loops, varbits and the like, in programs that are written straight in BMv2's JSON."""

import pytest

from qroute import InputError
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.handwritten import (
    bare,
    bare_json,
    call,
    constant,
    field,
    operation,
    program_from,
)


def step(op, *parameters):
    return {"op": op, "parameters": parameters}


def test_an_action_loops_as_often_as_the_packet_says():
    left, total = (field("standard_metadata", name) for name in ("ingress_port", "egress_spec"))
    body = [
        step("_jump_if_zero", left, constant(4)),
        step("assign", total, operation("+", total, left)),
        step("assign", left, operation("-", left, constant(1))),
        step("_jump", constant(0)),
    ]
    pipeline = Pipeline(bare([], body), 1)
    assert [pipeline.run(0, port, b"x").sent[0][0] for port in (0, 1, 4, 30)] == [0, 1, 10, 465]


def test_an_endless_loop_is_a_fault():
    pipeline = Pipeline(bare([], [call("_jump", 0)]), 1)
    assert pipeline.run(0, 0, b"x").sent == []
    [note] = pipeline.take_notes()
    assert note.is_fault
    assert "gone round 16,777,216 times" in note.text


def with_varbits(*steps):
    """The headers `a` and `b` are each one varbit of up to 32 bits."""
    tree = bare_json(steps)
    tree["parsers"][0]["parse_states"][0]["transitions"][0]["next_state"] = None
    tree["header_types"].append({"name": "v", "fields": [["v", "*"]], "max_length": 4})
    for number, name in enumerate("ab", 2):
        tree["headers"].append({"name": name, "id": number, "header_type": "v", "metadata": False})
    tree["deparsers"][0]["order"] = ["a", "b"]
    return Pipeline(program_from(tree), 1)


def extract(bits):
    return step("extract_VL", {"type": "regular", "value": "a"}, constant(bits))


def test_a_varbit_that_the_parser_copies_keeps_its_length():
    make_valid = step("primitive", step("add_header", {"type": "header", "value": "b"}))
    pipeline = with_varbits(extract(16), make_valid, step("set", field("b", "v"), field("a", "v")))
    assert pipeline.run(0, 0, b"abcd").sent == [(0, b"ababcd")]


def test_a_second_extract_is_checked_with_the_length_of_the_first():
    assert with_varbits(extract(16), extract(16)).run(0, 0, b"abcdef").sent == [(0, b"cdef")]
    assert with_varbits(extract(24), extract(16)).run(0, 0, b"abcdefgh").sent == [(0, b"abcdefgh")]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (step("set", field("a", "v"), constant(1)), "a varbit that is assigned anything but"),
        (step("extract", {"type": "regular", "value": "a"}), "without its varbit's length"),
        (step("extract", {"type": "queue", "value": "a"}), "an extract into a queue"),
    ],
)
def test_other_ways_into_a_varbit_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        with_varbits(given)


def test_egress_sees_its_queue_in_a_field_that_is_aliased_qid():
    tree = bare_json([], [call("assign", "priority", 5)], [call("truncate", "qid")])
    tree["header_types"][0]["fields"] += [["priority", 3], ["qid", 5]]
    tree["field_aliases"] = [
        ["intrinsic_metadata.priority", ["standard_metadata", "priority"]],
        ["queueing_metadata.qid", ["standard_metadata", "qid"]],
    ]
    pipeline = Pipeline(program_from(tree), 1)
    assert pipeline.run(0, 0, b"abcdefgh").sent == [(0, b"abcde")]
