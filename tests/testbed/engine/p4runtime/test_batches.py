"""Whole batches that kernels encode and decode."""

import copy
import random

import pytest

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire.encoder import encode_updates
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.pipeline import Pipeline
from tests.controlplane.p4runtime.tables import THE_SWITCH, random_rows, request_for
from tests.testbed.engine.p4runtime.switch import INSERT, call, entry, id_of, name_of, program
from tests.testbed.engine.p4runtime.test_programs import mutate

TABLES = {table.id: table for table in program().schema.tables.values()}


@pytest.mark.parametrize("name", ["prefixes", "mixed", "narrow", "odd_range"])
def test_a_switch_reads_back_the_rows_that_were_encoded(switch, name):
    rng, table = random.Random(1), TABLES[id_of(name)]
    for _ in range(20):
        drawn = random_rows(rng, table, 3).tolist()
        allowed = (row for row in drawn if not table.actions[row[table.action]].default_only)
        rows = list({tuple(row[: table.action]): row for row in allowed}.values())
        batch = table.empty(len(rows))
        batch[:] = rows or 0
        for operation, left in ((Operation.INSERT, rows), (Operation.DELETE, [])):
            request = p4r.WriteRequest(**switch.names).SerializeToString()
            switch.write_bytes(request + encode_updates(operation, table, batch), timeout=20)
            entries = [entity.table_entry for entity in switch.read(entry(name))]
            assert sorted(map(as_row, entries)) == sorted(left)


def as_row(found):
    """BMv2 may give a range that matches anything, which no client may send."""
    table = TABLES[found.table_id]
    tops = {key.id: key.top for key in table.keys}
    for match in list(found.match):
        bounds = int.from_bytes(match.range.low), int.from_bytes(match.range.high)
        if match.HasField("range") and bounds == (0, tops[match.field_id]):
            found.match.remove(match)
    return codec.decode(table, found, THE_SWITCH)


def test_a_request_has_the_same_outcome_with_the_kernel_as_without(monkeypatch):
    rng, pipeline = random.Random(2), Pipeline(program(), 2)
    with_kernel, without = Entities(pipeline, 0), Entities(pipeline, 1)
    in_python = []
    monkeypatch.setattr(
        with_kernel, "write", lambda u: in_python.append(u) or Entities.write(with_kernel, u)
    )
    known = {table: random_rows(rng, table, 6) for table in TABLES.values()}
    everything, codes_by_kernel = p4r.Entity(table_entry={}), set()
    for _ in range(1500):
        table = rng.choice(list(known))
        rows = known[table][rng.choices(range(6), k=rng.randint(1, 3))]
        request = request_for(rng.choice(list(Operation)), table, rows)
        if rng.random() < 0.3:
            mutate(rng.choice(request.updates), rng)
        in_python.clear()
        outcomes = with_kernel.write_request(copy.deepcopy(request))
        right = without.write(request.updates)
        assert outcomes == (right if any(each.canonical_code for each in right) else [])
        assert held(with_kernel, everything) == held(without, everything)
        if not in_python:
            codes_by_kernel |= {name_of(each.canonical_code) for each in right}
    assert codes_by_kernel == {"OK", "ALREADY_EXISTS", "NOT_FOUND", "RESOURCE_EXHAUSTED"}


def held(entities, wanted):
    return sorted(entity.SerializeToString() for entity in entities.read(wanted))


def test_a_request_may_be_empty_or_mix_tables():
    entities, answer = Entities(Pipeline(program(), 1), 0), call("answer", value=1)
    assert entities.write_request(p4r.WriteRequest()) == []
    given = [entry("prefixes", action=answer), entry("narrow", action=answer)]
    updates = [p4r.Update(type=INSERT, entity=entity) for entity in given]
    assert entities.write_request(p4r.WriteRequest(updates=updates)) == []
    assert [*entities.read(entry("prefixes")), *entities.read(entry("narrow"))] == given
