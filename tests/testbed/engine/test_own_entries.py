"""The entries and masks that a program gives its own tables, as BMv2 reads them."""

import pytest

from qroute import InputError
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.stf.runner import run_stf
from qroute.testbed.engine.store import Status
from tests.testbed.engine.handwritten import keyed, program_from


def marking(value):
    return {"action_id": 0, "action_data": [hex(value)]}


def entry(key, value):
    return {"match_key": [{"match_type": "exact", "key": hex(key)}], "action_entry": marking(value)}


def pipeline_of(size=1024, parameter_bits=16, mask=None, kind="exact", **table):
    """P4Info has the declared size, as p4c's does."""
    tree = keyed({"k": (kind, 16)}, size)
    tree["actions"][0]["runtime_data"][0]["bitwidth"] = parameter_bits
    [spec] = tree["pipelines"][0]["tables"]
    spec["key"][0]["mask"] = mask
    p4info = program_from(tree).p4info
    spec |= table
    return Pipeline(program_from(tree, p4info), 2)


def mark_of(pipeline, key):
    [(_, frame)] = pipeline.run(0, 0, key.to_bytes(2) + bytes(2)).sent
    return int.from_bytes(frame[2:])


@pytest.mark.parametrize(("size", "count"), [(2, 3), (1024, 1500)])
def test_all_constant_entries_fit_whatever_size_is_declared(size, count):
    pipeline = pipeline_of(size, entries=[entry(key, key + 1) for key in range(count)])
    pipeline.reset(0)
    assert [mark_of(pipeline, key) for key in range(count + 1)] == [*range(1, count + 1), 0]


def test_a_table_whose_constant_entries_are_none_takes_no_others():
    with pytest.raises(InputError, match="has constant entries"):
        run_stf(pipeline_of(entries=[]), "add t k:1 mark(value:1)")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"entries": [entry(1, 1), entry(1, 2)]}, "constant entry 2 of table t: already exists"),
        ({"entries": [entry(0x100, 1), entry(0x101, 2)], "mask": "0xff00"}, "entry 2 .* exists"),
        ({"entries": [entry(1, 0x10000)]}, "0x10000 does not fit the parameter value"),
        ({"default_entry": marking(-0x8001)}, "default entry of table t: -0x8001 does not fit"),
    ],
)
def test_an_entry_that_cannot_be_kept_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        pipeline_of(**given)


@pytest.mark.parametrize(
    ("kind", "match"),
    [("exact", "0x1234"), ("ternary", "0x1234&&&0xffff"), ("range", "0x1234->0x1200")],
)
def test_a_keys_mask_applies_to_the_entry_too(kind, match):
    pipeline = pipeline_of(mask="0xff00", kind=kind)
    run_stf(pipeline, f"add t k:{match} mark(value:7)")
    assert [mark_of(pipeline, key) for key in (0x1299, 0x1200, 0x1334)] == [7, 7, 0]


def test_entries_that_are_alike_under_the_mask_are_one():
    store = pipeline_of(mask="0xff00").tables["t"]
    rows = store.table.rows([0, 0], "mark", k=[0x1234, 0x1256])
    assert list(store.write(Operation.INSERT, rows)) == [Status.OK, Status.ALREADY_EXISTS]
    assert store.key_of(rows[0]) == store.key_of(rows[1]) == (0, 0x1200, 0)
    assert list(store.write(Operation.DELETE, rows[1:])) == [Status.OK]


def test_the_programs_negative_values_keep_their_sign_and_a_controllers_have_none():
    """The parameter is an int<8>, which is assigned to 16 bits."""
    constant = pipeline_of(parameter_bits=8, entries=[entry(1, -3), entry(2, 127)])
    assert [mark_of(constant, key) for key in (1, 2)] == [0xFFFD, 127]
    written = pipeline_of(parameter_bits=8, default_entry=marking(-128))
    run_stf(written, "add t k:1 mark(value:0xfd)")
    assert [mark_of(written, key) for key in (1, 2)] == [0x00FD, 0xFF80]
    run_stf(written, "setdefault t mark(value:0x80)")
    assert mark_of(written, 2) == 0x0080
    written.reset(0)
    assert mark_of(written, 2) == 0xFF80
