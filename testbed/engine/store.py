"""One P4 table of all switches: a hash on the exact keys, with chains in order of priority.

A row's columns are packed into 64-bit words. The generated pipeline reads them in place.
"""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import SWITCH, Table
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import lock, unlock

# What the pipeline needs to find a table; `LAST_HIT` is the row that it matched last, or 0.
WORDS_AT, HEADS_AT, HEAD_MASK, LPM_LENGTHS, LAST_HIT, DESCRIPTOR_SIZE = range(6)
_USED, _FREE = 0, 1
_INSERT, _DELETE = int(Operation.INSERT), int(Operation.DELETE)


class Status(enum.IntEnum):
    """The values are gRPC's."""

    OK = 0
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    RESOURCE_EXHAUSTED = 8


class Layout(NamedTuple):
    """Where each column lies. A row starts with its successor, then a bit for "in use"."""

    word: NDArray  # (columns,): the word that holds it
    shift: NDArray  # (columns,): its lowest bit there
    mask: NDArray  # (columns,): of its width
    hashed: NDArray  # (any,): the columns that are hashed
    key_mask: NDArray  # (words,): the bits that identify an entry
    priority: int
    lpm_length: int  # that column, or -1
    size: int


NEXT_MASK, _IN_USE = 0xFFFFFFFF, 1 << 32


def lay_out(table: Table) -> Layout:
    """Pack a table's columns into words, the widest first."""
    filled, word, shift = [33], [0] * len(table.bits), [0] * len(table.bits)
    for column in sorted(range(len(table.bits)), key=lambda c: -table.bits[c]):
        bits = table.bits[column]
        at = next((i for i, used in enumerate(filled) if used + bits <= 64), len(filled))
        filled += [0] * (at == len(filled))
        word[column], shift[column] = at, filled[at]
        filled[at] += bits
    mask = [(1 << bits) - 1 for bits in table.bits]
    key_mask = [0] * len(filled)
    for column in range(table.priority + 1):
        key_mask[word[column]] |= mask[column] << shift[column]
    hashed = [SWITCH] + [key.column for key in table.keys if key.kind == "EXACT"]
    lpm = [key.column for key in table.keys if key.kind == "LPM" and not table.has_priority]
    return Layout(
        word=np.array(word),
        shift=np.array(shift),
        mask=np.array(mask),
        hashed=np.array(hashed + lpm + [column + 1 for column in lpm]),
        key_mask=np.array(key_mask, np.uint64).view(np.int64),
        priority=table.priority,
        lpm_length=lpm[0] + 1 if lpm else -1,
        size=table.size,
    )


class Store:
    """With a `mutex`, another thread may run the pipeline meanwhile, so the arrays never move."""

    def __init__(self, table: Table, switches: int, descriptor: NDArray, mutex: int = 0) -> None:
        self.table, self._layout = table, lay_out(table)
        self._descriptor, self._mutex = descriptor, mutex
        capacity = switches * table.size if mutex else 0
        self._words = np.zeros((capacity + 1, len(self._layout.key_mask)), np.int64)  # 0 is no row
        self._heads = np.zeros(1 << (capacity // 4).bit_length(), np.int32)
        self._state = np.array([1, 0])
        self._per_switch = np.zeros(switches, np.int64)
        self._publish()

    def write(self, operation: Operation, rows: NDArray) -> NDArray:
        """Apply each row, and return a `Status` for each."""
        rows = np.ascontiguousarray(rows, np.int64)
        if operation == Operation.INSERT and not self._mutex:
            self._make_room(int(self._per_switch.sum()) + len(rows) + 1)
        status = np.zeros(len(rows), np.int8)
        arrays = self._words, self._heads, self._state, self._per_switch, self._descriptor
        _write(self._layout, *arrays, self._mutex, int(operation), rows, status)
        return status

    def read(self, switch: int | None = None) -> NDArray:
        """The rows of one switch, or of all."""
        words = self._words[: self._state[_USED]]
        wanted = words[:, 0] & _IN_USE != 0
        if switch is not None:
            wanted &= self._unpack(words, SWITCH) == switch
        return self._unpack(words[wanted], slice(None))

    def last_hit(self) -> NDArray | None:
        """The row that the last packet matched."""
        row = self._descriptor[LAST_HIT]
        return self._unpack(self._words[row : row + 1], slice(None))[0] if row else None

    def _unpack(self, words: NDArray, column: int | slice) -> NDArray:
        layout = self._layout
        return (words[:, layout.word[column]] >> layout.shift[column]) & layout.mask[column]

    def _make_room(self, rows: int) -> None:
        if rows > len(self._words):
            self._words.resize((rows + rows // 8, self._words.shape[1]), refcheck=False)
        if rows > 2 * len(self._heads):
            self._heads = np.zeros(1 << rows.bit_length(), np.int32)
            _rehash(self._layout, self._words, self._heads, self._state[_USED])
        self._publish()

    def _publish(self) -> None:
        addresses = self._words.ctypes.data, self._heads.ctypes.data, len(self._heads) - 1
        self._descriptor[WORDS_AT : HEAD_MASK + 1] = addresses


@helper
def mix(digest: int, value: int) -> int:
    """Add a value to a hash."""
    digest = (digest ^ value) * 0x2545F4914F6CDD1D
    return digest ^ (digest >> 31)


@helper
def _get(layout: Layout, row: NDArray, column: int) -> int:
    return (row[layout.word[column]] >> layout.shift[column]) & layout.mask[column]


@helper
def _bucket(layout: Layout, row: NDArray, heads: NDArray) -> int:
    digest = 0
    for column in layout.hashed:
        digest = mix(digest, _get(layout, row, column))
    return digest & (len(heads) - 1)


@helper
def _seek(layout: Layout, words: NDArray, first: int, row: NDArray) -> tuple[int, int]:
    """The row before this key's place in a chain, and the row that has the key; 0 for none."""
    before = 0
    at = first
    priority = _get(layout, row, layout.priority)
    while at and _get(layout, words[at], layout.priority) >= priority:
        different = 0
        for w in range(len(row)):
            different |= (words[at, w] ^ row[w]) & layout.key_mask[w]
        if not different:
            return before, at
        before = at
        at = words[at, 0] & NEXT_MASK
    return before, 0


@helper
def _follow_with(words: NDArray, heads: NDArray, bucket: int, before: int, row: int) -> int:
    """Make `row` the successor of `before`, and return the former one."""
    if not before:
        former = int64(heads[bucket])
        heads[bucket] = row
        return former
    former = words[before, 0] & NEXT_MASK
    words[before, 0] += row - former
    return former


@kernel
def _write(
    layout: Layout,
    words: NDArray,
    heads: NDArray,
    state: NDArray,
    per_switch: NDArray,
    descriptor: NDArray,
    mutex: int,
    operation: int,
    rows: NDArray,
    status: NDArray,
) -> None:
    packed = words[0]
    if mutex:
        lock(mutex)
    for i in range(len(rows)):
        for w in range(len(packed)):
            packed[w] = 0
        packed[0] = _IN_USE
        for c in range(rows.shape[1]):
            packed[layout.word[c]] |= (rows[i, c] & layout.mask[c]) << layout.shift[c]
        bucket = _bucket(layout, packed, heads)
        switch = rows[i, SWITCH]
        before, at = _seek(layout, words, int64(heads[bucket]), packed)
        if (at == 0) != (operation == _INSERT):
            status[i] = Status.ALREADY_EXISTS.value if at else Status.NOT_FOUND.value
            continue
        if operation == _DELETE:
            _follow_with(words, heads, bucket, before, words[at, 0] & NEXT_MASK)
            words[at, 0] = state[_FREE]
            state[_FREE] = at
            per_switch[switch] -= 1
            continue
        if operation != _INSERT:
            packed[0] |= words[at, 0] & NEXT_MASK
        elif per_switch[switch] >= layout.size:
            status[i] = Status.RESOURCE_EXHAUSTED.value
            continue
        else:
            if state[_FREE]:
                at = state[_FREE]
                state[_FREE] = words[state[_FREE], 0]
            else:
                at = state[_USED]
                state[_USED] = state[_USED] + 1
            per_switch[switch] += 1
            packed[0] |= _follow_with(words, heads, bucket, before, at)
            if layout.lpm_length >= 0:
                descriptor[LPM_LENGTHS] |= 1 << rows[i, layout.lpm_length]
        for w in range(len(packed)):
            words[at, w] = packed[w]
    packed[0] = 0
    if mutex:
        unlock(mutex)


@kernel
def _rehash(layout: Layout, words: NDArray, heads: NDArray, used: int) -> None:
    for at in range(1, used):
        if words[at, 0] & _IN_USE:
            bucket = _bucket(layout, words[at], heads)
            before = _seek(layout, words, int64(heads[bucket]), words[at])[0]
            following = _follow_with(words, heads, bucket, before, at)
            words[at, 0] = (words[at, 0] & ~NEXT_MASK) | following
