"""Random expressions, written straight into the JSON, without the masks that p4c would add."""

import json
import random

import pytest

from qroute.p4src.program import Program
from tests.conftest import require
from tests.testbed.engine.differential.drawing import number, pack
from tests.testbed.engine.differential.harness import Question, ask_bmv2, ask_engine, assert_same
from tests.testbed.engine.differential.programs import program
from tests.testbed.engine.handwritten import constant, field, operation

WIDTHS = [2, 7, 8, 16, 31, 32, 33, 62, 63, 64, 65, 127, 128, 129]
OPERANDS = [(f"in{i}", bits, i % 2 == 1) for i, bits in enumerate(sorted(WIDTHS * 2))]
PADDING = -sum(bits for _, bits, _ in OPERANDS) % 8


def value(draw, names, depth):
    if depth == 0 or draw.random() < 0.1:
        if draw.random() < 0.75:
            return field("width", draw.choice(names))
        return constant(number(draw, draw.choice(WIDTHS)) * draw.choice([1, 1, -1]))
    left, right = value(draw, names, depth - 1), value(draw, names, depth - 1)
    op = draw.choice([*"+-*&|^~?", "<<", ">>", "two_comp_mod", "sat_cast", "usat_cast", "b2d"])
    if op in ("<<", ">>"):
        right = operation("&", right, constant(draw.choice([7, 63, 127])))
        right = draw.choice([right, constant(draw.choice([0, *WIDTHS]))])
    elif op in ("two_comp_mod", "sat_cast", "usat_cast"):
        right = constant(draw.choice(WIDTHS))
    elif op == "~":
        left = None
    elif op == "b2d":
        left, right = None, condition(draw, names, depth - 1)
    elif op == "?":
        return operation(op, left, right, cond=condition(draw, names, depth - 1))
    return operation(op, left, right)


def condition(draw, names, depth):
    op = draw.choice(["==", "!=", "<", "<=", ">", ">=", "d2b", *["and", "or", "not"] * bool(depth)])
    operand = condition if op in ("and", "or", "not") else value
    left, right = (operand(draw, names, max(depth - 1, 0)) for _ in range(2))
    return operation(op, None if op in ("d2b", "not") else left, right)


def question(seed):
    """`arithmetic`, with other fields in its first header and other work in its first action.

    Results go to signed, unsigned and saturating fields, which later expressions read.
    """
    draw, described = random.Random(seed), json.loads(program("arithmetic").bmv2_json)
    results = [
        (f"out{i}", draw.choice(WIDTHS), draw.random() < 0.5, draw.random() < 0.3)
        for i in range(40)
    ]
    spare = PADDING + -sum(bits for _, bits, *_ in results) % 8 + 8
    [header] = (kind for kind in described["header_types"] if kind["name"] == "width_t")
    header["fields"] += [*OPERANDS, *results, ("spare", spare, False)]
    ingress = described["pipelines"][0]
    [first] = (table for table in ingress["tables"] if table["name"] == ingress["init_table"])
    [action] = (each for each in described["actions"] if each["id"] in first["action_ids"])
    names = [name for name, *_ in OPERANDS]
    for name, *_ in results:
        source = {"type": "expression", "value": operation("+", value(draw, names, 3), constant(0))}
        action["primitives"].append({"op": "assign", "parameters": [field("width", name), source]})
        names.append(name)
    # Nothing else is parsed, so the rest of the program never runs.
    [parser] = described["parsers"]
    parser["parse_states"] = [state for state in parser["parse_states"] if state["name"] == "start"]
    del parser["parse_states"][0]["transitions"][:-1]
    first.update(base_default_next=None, next_tables=dict.fromkeys(first["next_tables"]))
    blank = (0, sum(bits for _, bits, *_ in results) + spare)
    packets = [
        (1, pack((0, 16), *((number(draw, bits), bits) for _, bits, _ in OPERANDS), blank))
        for _ in range(100)
    ]
    return Question(
        Program(json.dumps(described).encode(), program("arithmetic").p4info), [], packets
    )


@pytest.mark.real_clock
@pytest.mark.parametrize("seed", range(5))
def test_the_engine_and_bmv2_calculate_alike(seed):
    require("bmv2")
    asked = question(seed)
    answer = ask_bmv2(asked, burst=50)
    assert not any(
        out == frame.hex()
        for [(_, out)], (_, frame) in zip(answer["sent"], asked.packets, strict=True)
    )
    assert_same(asked, ask_engine(asked), answer)
