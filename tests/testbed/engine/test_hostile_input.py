"""No program's JSON and no packet may take the engine out of its memory, or keep it for ever."""

import copy
import ctypes
import json
import random

import numpy as np
import pytest

from qroute import InputError
from qroute.p4src.program import Program
from qroute.testbed.engine import abi
from qroute.testbed.engine.compiler.switch import translate
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.resources import Resources
from tests.guarded import guarded
from tests.testbed.engine.differential.programs import program, question
from tests.testbed.engine.handwritten import bare, call, program_from

NAMES = ["parsing", "tables", "externs", "copies"]
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    7,
    2**31,
    2**80,
    1.5,
    "",
    "x",
    "*",
    "0x0",
    "-0x1",
    "0xffffffffff",
]


def edited(name, edit):
    tree = json.loads(program(name).bmv2_json)
    edit(tree)
    return program_from(tree)


def places(tree):
    """Each container in a tree, with each of its keys."""
    keys = list(tree) if isinstance(tree, dict) else range(len(tree))
    for key in keys:
        if key != "source_info":
            yield tree, key
            if isinstance(tree[key], dict | list):
                yield from places(tree[key])


def damage(draw, tree):
    everywhere = list(places(tree))
    (holder, key), (other, other_key) = draw.sample(everywhere, 2)
    if draw.random() < 0.2:
        del holder[key]
    else:
        alike = [h[k] for h, k in everywhere if k == key and isinstance(k, str)] or [
            other[other_key]
        ]
        holder[key] = json.loads(
            json.dumps(draw.choice(draw.choice([ODD_VALUES, [[], {}], alike])))
        )


def frames(draw, name, count):
    """Those that the program is written for: whole, cut short, or with some bytes changed."""
    good = [frame for _, frame in question(name, 0).packets]
    for _ in range(count):
        frame = bytearray(draw.choice(good))
        for _ in range(draw.choice([0, 1, 5]) if frame else 0):
            frame[draw.randrange(min(len(frame), 24))] = draw.choice([0, 255, draw.randrange(256)])
        length = draw.choice(
            [len(frame), len(frame), draw.randrange(len(frame) + 1), abi.MAX_FRAME]
        )
        yield bytes(frame[:length]).ljust(length, draw.choice([b"\0", b"\xff", b"\x41"]))


def between_fences(pipeline, frame, start, filling, buffer, phv):
    """The port and frame of the packet itself. Its copies are left alone."""
    buffer[:] = phv[:] = filling
    buffer[start : start + len(frame)] = np.frombuffer(frame, np.uint8)
    packet = np.array(
        [0, 1, 0, buffer.ctypes.data, start, len(frame), abi.STRAIGHT, phv.ctypes.data]
    )
    process = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(pipeline.function)
    with pipeline._rehearsing(0):
        port = process(pipeline.context, packet.ctypes.data)
        if port >= 0 and packet[abi.STAGE] == abi.WAITING:
            phv.view(np.int64)[[abi.ENQUEUE_DEPTH, abi.DEQUEUE_DEPTH]] = 0
            port = process(pipeline.context, packet.ctypes.data)
        pipeline._context[abi.OUTBOX_USED] = 0
    first, end = packet[abi.START], packet[abi.START] + packet[abi.LENGTH]
    assert 0 <= first <= end <= abi.SLOT_BYTES
    return port, buffer[first:end].tobytes() if port >= 0 else None


def fuzz(pipeline, packets):
    """A stray access is a segmentation fault, and a stray read shows what lies around the frame."""
    sizes = abi.SLOT_BYTES, 8 * pipeline.phv_words
    low, high = ([guarded(bytes(size), side) for size in sizes] for side in ("start", "end"))
    outcomes = set()
    for frame in packets:
        first = between_fences(pipeline, frame, abi.LEAST_HEADROOM, 0x00, *low)
        assert between_fences(pipeline, frame, abi.SLOT_BYTES - len(frame), 0xFF, *high) == first
        outcomes.add(first)
    return outcomes


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.bounds_checked
def test_no_packet_reaches_beyond_its_own_bytes(name):
    outcomes = fuzz(Pipeline(program(name), 1), frames(random.Random(name), name, 3000))
    assert len(outcomes) > 100


@pytest.mark.parametrize("name", NAMES)
def test_a_damaged_json_is_refused_or_runs_safely(name):
    draw, refused, accepted = random.Random(name), 0, []
    for _ in range(40):
        try:
            damaged = edited(name, lambda tree: damage(draw, tree))
            translate(Resources(damaged), traced=True)
            accepted.append(damaged)
        except InputError:
            refused += 1
    assert refused > 5
    packets = list(frames(draw, name, 100))
    for damaged in accepted[:1]:
        assert fuzz(Pipeline(damaged, 1), packets)


def test_no_name_reaches_the_generated_code():
    text = program("externs").bmv2_json.decode()
    names = {each["name"] for part in ("headers", "actions") for each in json.loads(text)[part]}
    renamed = text
    for name in names - {"standard_metadata", "input", "header"}:  # words of the format
        renamed = renamed.replace(json.dumps(name), json.dumps(f'{name}"\n}}; call void @abort()'))
    assert renamed.count("@abort") > 100
    code = [translate(Resources(Program(each.encode())), True)[0] for each in (text, renamed)]
    assert code[0] == code[1]


def first_primitive(tree):
    return next(action for action in tree["actions"] if action["primitives"])["primitives"][0]


def first_table(tree):
    return tree["pipelines"][0]["tables"][0]


def first_transition(tree):
    return tree["parsers"][0]["parse_states"][0]["transitions"][0]


def loop_in_control(tree):
    test = tree["pipelines"][0]["conditionals"][0]
    test["true_next"] = test["name"]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda t: first_primitive(t).update(op="mine"), "action .*extern function mine"),
        (lambda t: t["extern_instances"].append({"name": "x", "type": "Mine"}), "extern x, of"),
        (lambda t: t["headers"][0].update(name="psa_ingress_input_metadata"), "the PSA arch"),
        (lambda t: t["calculations"][0].update(algo="md5"), "the hash algorithm md5"),
        (lambda t: t["register_arrays"][0].update(size=2**40), "the size of .* from 0 to"),
        (lambda t: t["header_types"][0]["fields"].append(["x", 10**9]), "width is 1000000000"),
        (lambda t: t.pop("parsers"), "'parsers' is missing"),
        (loop_in_control, "the loop through"),
        (lambda t: t["__meta__"].update(version=[2, 25]), "version 2.25 of BMv2's JSON"),
        (lambda t: t["parsers"][0].update(name="other"), "'parser' is missing"),
        (lambda t: t["header_types"][2].update(length_exp={"op": "+"}), "length is an expression"),
        (lambda t: t.update(field_lists=[{"id": 1, "elements": [{"type": "blob"}]}]), "a blob in"),
        (lambda t: t["pipelines"][0].update(action_calls=[{"name": "c"}]), "the call c among"),
        (lambda t: first_table(t).update(type="direct"), "of type direct"),
        (lambda t: first_table(t).update(type="indirect"), "default_entry in the table"),
        (lambda t: first_transition(t).update(type="range", value="0x1"), "transition of type"),
        (lambda t: first_transition(t).update(type="hexstr", value="-0x1"), "a negative case"),
        (lambda t: t["field_aliases"].pop(0), r'enq_timestamp without @alias\("queueing_'),
        (lambda t: t["field_aliases"][0][1].__setitem__(0, "meta"), "meta.enq_timestamp in place"),
    ],
)
def test_what_is_left_out_is_refused_by_name(edit, cause):
    with pytest.raises(InputError, match=cause):
        Pipeline(edited("externs", edit), 1)


def test_a_p4info_that_does_not_fit_is_refused_or_named(caplog):
    json_only, p4info = program("tables").bmv2_json, copy.deepcopy(program("tables").p4info)
    table = next(each for each in p4info["tables"] if "matchFields" in each)
    width = table["matchFields"][0].pop("bitwidth")  # as p4c writes a key of type error
    assert Program(json_only, p4info).schema.tables[table["preamble"]["name"]].keys[0].bits == width
    table["matchFields"][0]["bitwidth"] = width + 1
    with pytest.raises(InputError, match="P4Info gives it other keys"):
        Pipeline(Program(json_only, p4info), 1)
    table["preamble"]["name"] = "unused"
    Pipeline(Program(json_only, p4info), 1)
    assert "their entries have no effect: unused" in caplog.text


def test_a_parser_that_loops_without_reading_times_out():
    looping = bare([call("advance", 0)], [call("assign", "egress_spec", "parser_error")])
    assert Pipeline(looping, 1).run(0, 0, b"abc").sent == [(5, b"abc")]  # error.ParserTimeout


@pytest.mark.parametrize(
    ("ingress", "egress", "cause"),
    [
        ([call("resubmit", 1)], [], "sent round over 4,096 times"),
        ([], [call("recirculate", 1)], "sent round over 4,096 times"),
        ([], [call("clone_egress_pkt_to_egress", 1, 1), call("drop")], "over 4,096 times"),
        ([call("add_header", "h")], [call("recirculate", 1)], "grown beyond"),
    ],
)
def test_a_packet_that_would_go_round_for_ever_is_a_fault(ingress, egress, cause):
    pipeline = Pipeline(bare([], ingress, egress), 1)
    pipeline.replication.set_session(0, 1, port=2)
    assert pipeline.run(0, 0, bytes(60)).sent == []
    [note] = pipeline.take_notes()
    assert note.is_fault
    assert cause in note.text


def test_a_damaged_cache_is_compiled_anew(tmp_path, monkeypatch):
    from qroute.testbed.engine import machine_code

    monkeypatch.setattr(machine_code, "cache_folder", lambda: tmp_path)
    resources = Resources(bare())
    machine_code.compile_program(resources)
    [stored] = tmp_path.glob("pipelines/*")
    whole = stored.read_bytes()
    for content in (b"", whole[:-9], whole[:-1] + b"?"):
        stored.write_bytes(content)
        assert machine_code.compile_program(resources).address
        assert stored.read_bytes() == whole
