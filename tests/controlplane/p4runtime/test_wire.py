"""Both kernels against the protobuf library, with `codec` for the meaning of its messages."""

import random

import numpy as np
import pytest
from google.protobuf.message import DecodeError

from qroute.controlplane.controller.tables import table as qroute_table
from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire import decoder, encoder, layout
from qroute.controlplane.p4runtime.wire.decoder import decode_updates
from qroute.controlplane.p4runtime.wire.encoder import encode_updates
from qroute.p4src.schema import Table
from tests.controlplane.p4runtime.tables import THE_SWITCH, random_rows, random_table, request_for
from tests.testbed.engine.p4runtime.test_programs import mutate

HOSTS = qroute_table("hosts")


def batches(seed, count, most_rows=4):
    rng = random.Random(seed)
    for _ in range(count):
        table = random_table(rng)
        rows = random_rows(rng, table, rng.randint(1, most_rows))
        yield rng, rng.choice(list(Operation)), table, rows


def library_bytes(operation, table, rows):
    return p4r.WriteRequest(updates=request_for(operation, table, rows).updates).SerializeToString()


def library_rows(operation, table, data):
    """None unless all updates are valid, of this operation and table, and have nothing more."""
    try:
        request = p4r.WriteRequest.FromString(data)
    except DecodeError:
        return None
    rows = []
    for update in request.updates:
        entry = update.entity.table_entry
        fields = {field.name for field, _ in entry.ListFields()}
        if (update.type, entry.table_id) != (operation, table.id):
            return None
        if not fields <= {"table_id", "match", "action", "priority"}:
            return None
        try:
            rows.append(codec.decode_key(table, entry, THE_SWITCH))
            if operation != Operation.DELETE or "action" in fields:
                codec.decode_action(table, entry.action.action, rows[-1])
        except codec.EntryError:
            return None
    return rows


def kernel_rows(operation, table, data, count):
    rows = decode_updates(operation, table, data, count, THE_SWITCH)
    return None if rows is None else rows.tolist()


def damaged(rng, data):
    """With a byte changed, added or removed, or cut short."""
    at = rng.randrange(len(data))
    near = (data[at] + rng.choice([-1, 1])) % 256
    byte = bytes([rng.choice([0, 0x7F, 0x80, 0xFF, near, near, data[at] ^ 1 << rng.randrange(8)])])
    changed = data[:at] + byte + data[at + 1 :]
    others = data[:at] + byte * rng.choice([1, 4, 9]) + data[at:], data[:at] + data[at + 1 :]
    return rng.choice([changed, changed, changed, *others, data[:at]])


@pytest.mark.bounds_checked
def test_the_encoder_writes_the_librarys_bytes(monkeypatch):
    monkeypatch.setattr(encoder, "_encode_singly", None)
    for _, operation, table, rows in batches(1, 600, 8):
        assert encode_updates(operation, table, rows) == library_bytes(operation, table, rows)
    assert encode_updates(Operation.INSERT, HOSTS, HOSTS.empty()) == b""


def test_the_encoder_passes_invalid_matches_on_for_the_switch_to_refuse():
    for rng, operation, table, rows in batches(2, 300):
        for column in range(1, table.action):
            rows[:, column] = [rng.getrandbits(table.bits[column]) for _ in rows]
        assert encode_updates(operation, table, rows) == library_bytes(operation, table, rows)


def test_the_encoder_never_cuts_a_value_or_guesses_an_action():
    wide = HOSTS.rows([0], "decapsulate", address=2**40, port=2**20)
    assert encode_updates(Operation.INSERT, HOSTS, wide) == library_bytes(1, HOSTS, wide)
    with pytest.raises(OverflowError):
        encode_updates(Operation.INSERT, HOSTS, HOSTS.rows([0], "decapsulate", address=-1))
    with pytest.raises(IndexError):
        encode_updates(Operation.INSERT, HOSTS, HOSTS.rows([0], np.array([len(HOSTS.actions)])))


def test_the_decoder_reads_the_librarys_bytes():
    for _, operation, table, rows in batches(3, 600, 8):
        request = request_for(operation, table, rows)
        data = request.SerializeToString()
        assert kernel_rows(operation, table, data, len(rows)) == rows.tolist()
        assert kernel_rows(operation, table, data, len(rows) + 1) is None
        assert kernel_rows(operation, table, data, len(rows) - 1) is None


def test_only_a_delete_needs_no_action():
    for _, operation, table, rows in batches(4, 50):
        request = request_for(operation, table, rows)
        for update in request.updates:
            update.entity.table_entry.ClearField("action")
        rows[:, table.action :] = 0
        right = rows.tolist() if operation == Operation.DELETE else None
        assert kernel_rows(operation, table, request.SerializeToString(), len(rows)) == right


@pytest.mark.bounds_checked
def test_the_decoder_takes_just_the_valid_matches():
    taken = []
    for rng, operation, table, rows in batches(5, 3000, 1):
        column = rng.choice([c for c in range(1, table.action) if table.bits[c]])
        rows[0, column] ^= 1 << rng.randrange(table.bits[column])
        data = request_for(operation, table, rows).SerializeToString()
        found = kernel_rows(operation, table, data, 1)
        assert found == library_rows(operation, table, data)
        taken.append(found is not None)
    assert 0.1 < np.mean(taken) < 0.9


@pytest.mark.bounds_checked
def test_what_the_decoder_takes_of_mutated_messages_the_library_reads_alike():
    taken = []
    for rng, operation, table, rows in batches(6, 300, 2):
        for _ in range(10):
            request = request_for(operation, table, rows)
            mutate(rng.choice(request.updates), rng)
            data = request.SerializeToString()
            found = kernel_rows(operation, table, data, len(rows))
            assert found in (None, library_rows(operation, table, data))
            taken.append(found is not None)
    assert 0.05 < np.mean(taken) < 0.8


@pytest.mark.bounds_checked
def test_what_the_decoder_takes_of_damaged_bytes_the_library_reads_alike():
    taken = []
    for rng, operation, table, rows in batches(7, 500, 2):
        whole = library_bytes(operation, table, rows)
        for _ in range(60):
            data = damaged(rng, whole)
            found = kernel_rows(operation, table, data, len(rows))
            assert found is None or found == library_rows(operation, table, data)
            taken.append(found is not None)
    assert 0.05 < np.mean(taken) < 0.8


class Guarded(list):
    """An index must be within it, and cannot count from the end."""

    def __getitem__(self, index):
        assert 0 <= index < len(self)
        return super().__getitem__(index)


def test_the_decoder_stays_within_its_arrays(monkeypatch):
    """The checked build lets an index count from the end, so here the functions run as Python."""
    compiled = decoder._decode
    for module in (decoder, layout):
        for name, function in list(vars(module).items()):
            if hasattr(function, "py_func"):
                monkeypatch.setattr(module, name, function.py_func)
    monkeypatch.setattr(decoder, "int64", int)
    for rng, operation, table, rows in batches(8, 100, 2):
        whole, described = request_for(operation, table, rows), layout.layout_of(table)
        arrays = ("keys", "actions", "parameters")
        plain = described._replace(**{a: getattr(described, a).view(np.recarray) for a in arrays})
        for _ in range(15):
            data = damaged(rng, whole.SerializeToString())
            found = [Guarded([0] * len(table.columns)) for _ in rows]
            is_taken = decoder._decode(plain, int(operation), Guarded(data), found)
            given = np.frombuffer(data, np.uint8), np.zeros_like(rows)
            assert is_taken == compiled(described, int(operation), *given)


@pytest.mark.parametrize("change", [{"id": 1}, {"matchType": "UNSPECIFIED"}])
def test_a_table_that_p4c_would_not_describe_is_left_to_the_library(change):
    keys = [{"id": i, "name": f"key{i}", "bitwidth": 8, "matchType": "EXACT"} for i in (1, 2)]
    info = {"preamble": {"id": 1, "name": "odd"}, "matchFields": keys, "actionRefs": [{"id": 1}]}
    keys[1] |= change
    table = Table(info, {1: {"preamble": {"id": 1, "name": "nothing"}}})
    rows = table.rows([0], "nothing", key1=5, key2=6)
    data = encode_updates(Operation.INSERT, table, rows)
    assert data == library_bytes(Operation.INSERT, table, rows)
    assert kernel_rows(Operation.INSERT, table, data, 1) is None
