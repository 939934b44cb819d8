"""Ternary tables, against a scan of every entry."""

import ctypes
import random

import numpy as np
import pytest

from qroute.controlplane.p4runtime.switches import Operation
from qroute.support.native import new_mutex
from qroute.testbed.engine import masks
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.handwritten import keyed, program_from

KEYS = {"a": ("ternary", 16), "b": ("exact", 8), "c": ("lpm", 16), "d": ("range", 8)}
KEYS |= {"e": ("ternary", 128)}


def matches(entry, key):
    (a, a_mask), b, (c, length), (low, high), (e, e_mask) = entry
    prefix_mask = 0xFFFF0000 >> length & 0xFFFF
    under_masks = key[0] & a_mask, key[1], key[2] & prefix_mask, key[4] & e_mask
    return under_masks == (a, b, c, e) and low <= key[3] <= high


def row_of(table, switch, entry, priority, mark):
    [row] = table.rows([switch], "mark", priority=priority, value=mark)
    for key, match in zip(table.keys, entry, strict=True):
        first, second = match if key.second else (match, None)
        key.write(row, first)
        if key.second:
            key.second.write(row, second)
    return row


def some_key(draw):
    values = [0, 0x1234, 0xFF00], [0, 1], [0x0A00, 0x0AFF], [0, 9, 255], [0, 1, 2**127 + 1]
    return [draw.choice(each) for each in values]


def entry_round(draw, key):
    a_mask, e_mask = draw.choice([0, 0xFF, 0xF0F0, 0xFFFF]), draw.choice([0, 1, 2**128 - 1])
    length = draw.choice([0, 8, 16])
    prefix = key[2] >> 16 - length << 16 - length
    bounds = draw.choice([(0, 255), (key[3], key[3])])
    return (key[0] & a_mask, a_mask), key[1], (prefix, length), bounds, (key[4] & e_mask, e_mask)


@pytest.mark.parametrize("with_mutex", [False, True])
def test_the_highest_priority_wins_and_then_the_oldest_as_entries_come_and_go(with_mutex):
    draw, mutex = random.Random(1), new_mutex()
    program = program_from(keyed(KEYS))
    pipeline = Pipeline(program, 3, ctypes.addressof(mutex) if with_mutex else 0)
    store, held, marks = pipeline.tables["t"], [{}, {}, {}], set()
    for mark in range(1, 1500):
        switch = draw.randrange(3)
        entries = held[switch]
        operation, known = Operation.INSERT, (entry_round(draw, some_key(draw)), draw.randint(1, 4))
        if entries and (known in entries or draw.random() < len(entries) / 80):
            operation = draw.choice([Operation.DELETE, Operation.DELETE, Operation.MODIFY])
            known = draw.choice(list(entries))
        assert not store.write(operation, row_of(store.table, switch, *known, mark)).any()
        entries[known] = mark
        if operation == Operation.DELETE:
            del entries[known]

        key = some_key(draw)
        hits = [each for each in entries if matches(each[0], key)]
        expected = entries[max(hits, key=lambda each: each[1])] if hits else 0
        frame = b"".join(v.to_bytes(n // 8) for v, (_, n) in zip(key, KEYS.values(), strict=True))
        assert pipeline.run(switch, 0, frame + bytes(2)).sent == [(0, frame + expected.to_bytes(2))]
        marks.add(expected)
    assert len(marks) > 200


def test_a_lookup_tries_only_the_masks_that_its_own_switch_has_now():
    store = Pipeline(program_from(keyed({"a": ("ternary", 16)})), 2).tables["t"]

    def listed(switch):
        rows, found = store._masks.rows, []
        while switch := rows[switch, masks.NEXT]:
            found.append(rows[switch, masks.FIRST_COLUMN])
        return sorted(found)

    values = np.arange(256)
    low = store.table.rows(values * 0, "mark", a=values, a_mask=0xFF, priority=1)
    high = store.table.rows(values * 0, "mark", a=values << 8, a_mask=0xFF00, priority=1)
    other = store.table.rows([1], "mark", a_mask=0xF, priority=1)
    assert not store.write(Operation.INSERT, np.vstack([low, high, other])).any()
    assert (listed(0), listed(1)) == ([0xFF, 0xFF00], [0xF])
    assert not store.write(Operation.DELETE, np.vstack([low, high[1:]])).any()
    assert (listed(0), listed(1)) == ([0xFF00], [0xF])
