"""One P4 table of all switches: a hash table, with chains in order of priority.

Exact keys are hashed as they are, and others with their prefix length or mask. A lookup then tries
each length or mask that is in use. Ranges are not hashed, but compared along the chain.

Under most masks a key finds nothing. So that this costs no visit to a row, each bucket of a table
with masks has a Bloom filter of 32 bits, in which each of its rows sets two.

A row's columns are packed into 64-bit words. The generated pipeline reads them in place.
"""

import enum
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import SWITCH, Field, Table
from qroute.support.errors import InputError
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import lock, locked, unlock
from qroute.testbed.engine.masks import Masks, hold_mask, new_masks, release_mask, with_room

# What the pipeline needs to find a table. The prefix lengths in use descend, and end with -1.
WORDS_AT, HEADS_AT, HEAD_MASK, DEFAULTS_AT, LENGTHS_AT, MASKS_AT, FILTERS_AT = range(7)
DESCRIPTOR_SIZE = 7
# Five bits of a hash, from each of these places, choose a bit of a bucket's filter.
FILTER_SHIFTS = (32, 37)
# An entry's direct words, which end its row: its counter, its time of use, and its meter.
PACKETS, BYTES, LAST_HIT_NS, METER = range(4)
MIXER = 0x2545F4914F6CDD1D
_USED, _FREE, _INSERTED = range(3)
# Masks of so few bits make a chain only a few rows longer, which costs less than more hashing.
_FEW_MASKED_BITS = 2
_INSERT, _DELETE = int(Operation.INSERT), int(Operation.DELETE)


class Status(enum.IntEnum):
    """The values are gRPC's."""

    OK = 0
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    RESOURCE_EXHAUSTED = 8

    @property
    def cause(self) -> str:
        """In words, such as `already exists`."""
        return self.name.lower().replace("_", " ")


class Layout(NamedTuple):
    """Where each column lies. A row starts with its successor, then a bit for "in use"."""

    word: NDArray  # (columns,): the word that holds it
    shift: NDArray  # (columns,): its lowest bit there
    mask: NDArray  # (columns,): of the bits that are kept
    hashed: NDArray  # (any,): the columns that are hashed
    key_mask: NDArray  # (packed words,): the bits that identify an entry
    priority: int
    lpm_length: int  # that column, or -1
    masks: NDArray  # (any,): the hashed columns with masks, in a table that has priorities
    rank_word: int  # if there are such: the word that ranks rows by priority, then by age
    size: int
    words: int  # of a row, with its direct words


NEXT_MASK, IN_USE = 0xFFFFFFFF, 1 << 32
IS_OWN_DEFAULT = 1  # in place of a successor: no controller has replaced the program's default
_AGE_MASK = 0xFFFFFFFF


def masked_keys(table: Table) -> list[Field]:
    """The keys that are hashed with their mask, in a table that has priorities."""
    keys = [key for key in table.keys if key.kind not in ("EXACT", "RANGE")]
    worth_it = table.has_priority and sum(key.bits for key in keys) > _FEW_MASKED_BITS
    return keys if worth_it else []


def lay_out(table: Table, size: int, direct_words: int, key_masks: Mapping[str, int]) -> Layout:
    """Pack a table's columns into words, the widest first.

    `key_masks` has, by name, the mask of each key that P4 gives as `field & mask`. As in BMv2, it
    also clears those bits of an entry's value.
    """
    filled, word, shift = [33], [0] * len(table.bits), [0] * len(table.bits)
    for column in sorted(range(len(table.bits)), key=lambda c: -table.bits[c]):
        bits = table.bits[column]
        at = next((i for i, used in enumerate(filled) if used + bits <= 64), len(filled))
        filled += [0] * (at == len(filled))
        word[column], shift[column] = at, filled[at]
        filled[at] += bits
    mask = [(1 << bits) - 1 for bits in table.bits]
    for key in table.keys:
        key.write(mask, key.top & key_masks.get(key.name, key.top))
    key_mask = [0] * len(filled)
    for column in range(table.priority + 1):
        key_mask[word[column]] |= mask[column] << shift[column]
    hashed = [SWITCH] + [c for key in table.keys if key.kind == "EXACT" for c in key.columns]
    lpm_length = -1
    for key in table.keys:
        if key.second and not table.has_priority:
            lpm_length = key.second.column
            hashed += [*key.columns, lpm_length]
    masks, rank_word = list[int](), 0
    for key in masked_keys(table):
        assert key.second
        masks += key.second.columns
        hashed += [*key.columns, *key.second.columns]
    if masks:
        rank_word = len(key_mask)
        key_mask.append(0)
    return Layout(
        word=np.array(word),
        shift=np.array(shift),
        mask=np.array(mask),
        hashed=np.array(hashed),
        key_mask=np.array(key_mask, np.uint64).view(np.int64),
        priority=table.priority,
        lpm_length=lpm_length,
        masks=np.array(masks, np.int64),
        rank_word=rank_word,
        size=size,
        words=len(key_mask) + direct_words,
    )


class Store:
    """With a `mutex`, another thread may run the pipeline meanwhile, so the arrays never move."""

    def __init__(
        self, table: Table, layout: Layout, switches: int, descriptor: NDArray, mutex: int = 0
    ) -> None:
        self.table, self._layout = table, layout
        self.is_const = False  # the program gives the entries; callers must leave them alone
        self.default_is_const = False
        self._descriptor, self._mutex = descriptor, mutex
        self._kept_bits: list[int] = layout.mask.tolist()
        capacity = switches * layout.size if mutex else 0
        if capacity >= 2**31:
            raise InputError(f"table {table.name} is too large for {switches:,} switches")
        self._words = np.zeros((capacity + 1, layout.words), np.int64)  # 0 is no row
        self._new_buckets(1 << (capacity if layout.rank_word else capacity // 4).bit_length())
        self._defaults = np.zeros((switches, layout.words), np.int64)
        self._lengths = np.full(max((key.bits for key in table.keys), default=0) + 2, -1)
        self._masks = new_masks(switches, len(layout.masks), capacity if layout.rank_word else 0)
        self._state = np.array([1, 0, 0])
        self._per_switch = np.zeros(switches, np.int64)
        self._constant_rows, self._first_default = table.empty(), self._pack(None)
        self._publish()

    def start_with(self, rows: NDArray | None, default: NDArray | None) -> None:
        """Give every switch the program's own entries, now and whenever it is reset."""
        if rows is not None:
            self.is_const, self._constant_rows = True, rows
        self._first_default = self._pack(default)
        self._first_default[0] |= IS_OWN_DEFAULT
        self._defaults[:] = self._first_default
        for switch in range(len(self._defaults) if self.is_const else 0):
            self.reset(switch)

    def reset(self, switch: int) -> None:
        """Leave one switch with the program's own entries."""
        if self._per_switch[switch]:
            self.write(Operation.DELETE, self.read(switch))
        self.set_default(switch, None)
        if self.is_const:
            self._constant_rows[:, SWITCH] = switch
            status = self.write(Operation.INSERT, self._constant_rows)
            for place in np.flatnonzero(status):
                cause = Status(status[place]).cause
                raise InputError(f"constant entry {place + 1} of table {self.table.name}: {cause}")

    def write(self, operation: Operation, rows: NDArray) -> NDArray:
        """Apply each row, and return a `Status` for each."""
        rows = np.ascontiguousarray(rows, np.int64).reshape(-1, len(self.table.columns))
        if operation == Operation.INSERT and not self._mutex:
            self._make_room(int(self._per_switch.sum()) + len(rows) + 1, len(rows))
        status = np.zeros(len(rows), np.int8)
        arrays = self._words, self._heads, self._filters, self._state, self._per_switch
        lengths, masks = self._lengths, self._masks
        _write(self._layout, *arrays, lengths, masks, self._mutex, int(operation), rows, status)
        return status

    def read(self, switch: int | None = None) -> NDArray:
        """The rows of one switch, or of all."""
        words = self._words[: self._state[_USED]]
        wanted = words[:, 0] & IN_USE != 0
        if switch is not None:
            wanted &= self._unpack(words, SWITCH) == switch
        return self._unpack(words[wanted], slice(None))

    def find(self, row: Sequence[int] | NDArray) -> NDArray | None:
        """The row that has the same switch, keys and priority."""
        at = _find(self._layout, self._words, self._heads, self._pack(row))
        return self._row(self._words[at]) if at else None

    def key_of(self, row: Sequence[int]) -> tuple[int, ...]:
        """The switch, keys and priority that a row is kept under."""
        return tuple(map(operator.and_, row[: self.table.action], self._kept_bits))

    def direct(self, row: Sequence[int] | NDArray) -> NDArray | None:
        """A live view of that row's direct words, if it has any. It holds until the next insert."""
        at = _find(self._layout, self._words, self._heads, self._pack(row))
        words = self._words[at, len(self._layout.key_mask) :]
        return words if at and len(words) else None

    def row_at(self, address: int) -> NDArray:
        """The row that the pipeline has found at an address."""
        return self._row(self._words[(address - self._words.ctypes.data) // self._words.strides[0]])

    def default(self, switch: int) -> NDArray | None:
        """The action and parameters for a miss, in a row; None if nothing is done."""
        if not self._defaults[switch, 0] & IN_USE:
            return None
        row = self._row(self._defaults[switch])
        row[SWITCH] = switch
        return row

    def set_default(self, switch: int, row: Sequence[int] | NDArray | None) -> None:
        """None stands for the program's own."""
        with locked(self._mutex):
            self._defaults[switch] = self._first_default if row is None else self._pack(row)

    def _pack(self, row: Sequence[int] | NDArray | None) -> NDArray:
        words, layout = np.zeros(self._layout.words, np.int64), self._layout
        if row is not None:
            words[0] = IN_USE
            np.bitwise_or.at(words, layout.word, (np.asarray(row) & layout.mask) << layout.shift)
        return words

    def _row(self, words: NDArray) -> NDArray:
        return np.asarray(self._unpack(words[np.newaxis], slice(None))[0])

    def _unpack(self, words: NDArray, column: int | slice) -> NDArray:
        layout = self._layout
        return (words[:, layout.word[column]] >> layout.shift[column]) & layout.mask[column]

    def _make_room(self, rows: int, new_rows: int) -> None:
        if self._layout.rank_word:
            self._masks = with_room(self._masks, new_rows)
        if rows > len(self._words):
            if self._layout.words > len(self._layout.key_mask):
                self._words = self._words.copy()  # a view from `direct` must not dangle
            self._words.resize((rows + rows // 8, self._words.shape[1]), refcheck=False)
        if rows > len(self._heads):
            self._new_buckets(2 << rows.bit_length())
            _rehash(self._layout, self._words, self._heads, self._filters, self._state[_USED])
        self._publish()

    def _new_buckets(self, count: int) -> None:
        self._heads = np.zeros(count, np.int32)
        self._filters = np.zeros(count if self._layout.rank_word else 0, np.uint32)

    def _publish(self) -> None:
        addresses = self._words.ctypes.data, self._heads.ctypes.data, len(self._heads) - 1
        self._descriptor[WORDS_AT : HEAD_MASK + 1] = addresses
        self._descriptor[DEFAULTS_AT] = self._defaults.ctypes.data
        self._descriptor[LENGTHS_AT] = self._lengths.ctypes.data
        self._descriptor[MASKS_AT] = self._masks.rows.ctypes.data
        self._descriptor[FILTERS_AT] = self._filters.ctypes.data


@helper
def mix(digest: int, value: int) -> int:
    """Add a value to a hash."""
    digest = (digest ^ value) * MIXER
    return digest ^ (digest >> 31)


@helper
def _get(layout: Layout, row: NDArray, column: int) -> int:
    return (row[layout.word[column]] >> layout.shift[column]) & layout.mask[column]


@helper
def _hash(layout: Layout, row: NDArray) -> int:
    digest = 0
    for column in layout.hashed:
        digest = mix(digest, _get(layout, row, column))
    return digest


@helper
def _bucket(layout: Layout, row: NDArray, heads: NDArray) -> int:
    return _hash(layout, row) & (len(heads) - 1)


@helper
def _filter_bits(layout: Layout, row: NDArray) -> int:
    digest, bits = _hash(layout, row), 0
    for shift in FILTER_SHIFTS:
        bits |= 1 << (digest >> shift & 31)
    return bits


@helper
def _filter_of_chain(layout: Layout, words: NDArray, first: int) -> int:
    at, bits = first, 0
    while at:
        bits |= _filter_bits(layout, words[at])
        at = words[at, 0] & NEXT_MASK
    return bits


@helper
def _seek(layout: Layout, words: NDArray, first: int, row: NDArray) -> tuple[int, int]:
    """The row before this key's place in a chain, and the row that has the key; 0 for none."""
    before = 0
    at = first
    priority = _get(layout, row, layout.priority)
    while at and _get(layout, words[at], layout.priority) >= priority:
        different = 0
        for w in range(len(layout.key_mask)):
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


@helper
def _note_length(lengths: NDArray, length: int) -> None:
    """Put it in its place, unless it is there or longer than any key."""
    if length > len(lengths) - 2:
        return
    for i in range(len(lengths)):
        if lengths[i] == length:
            return
        if lengths[i] < length:
            displaced = lengths[i]
            lengths[i] = length
            length = displaced


@kernel
def _find(layout: Layout, words: NDArray, heads: NDArray, packed: NDArray) -> int:
    return _seek(layout, words, int64(heads[_bucket(layout, packed, heads)]), packed)[1]


@kernel
def _write(
    layout: Layout,
    words: NDArray,
    heads: NDArray,
    filters: NDArray,
    state: NDArray,
    per_switch: NDArray,
    lengths: NDArray,
    masks: Masks,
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
        packed[0] = IN_USE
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
            if layout.rank_word:
                release_mask(masks, switch, rows[i], layout.masks)
                filters[bucket] = _filter_of_chain(layout, words, int64(heads[bucket]))
            continue
        if operation != _INSERT:
            packed[0] |= words[at, 0] & NEXT_MASK
            if layout.rank_word:
                packed[layout.rank_word] = words[at, layout.rank_word]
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
                _note_length(lengths, rows[i, layout.lpm_length])
            if layout.rank_word:
                hold_mask(masks, switch, rows[i], layout.masks)
                filters[bucket] |= _filter_bits(layout, packed)
                state[_INSERTED] += 1
                seniority = ~state[_INSERTED] & _AGE_MASK  # as in BMv2, the older row wins a tie
                packed[layout.rank_word] = _get(layout, packed, layout.priority) << 32 | seniority
        for w in range(layout.words if operation == _INSERT else len(layout.key_mask)):
            words[at, w] = packed[w]
    packed[0] = 0
    if mutex:
        unlock(mutex)


@kernel
def _rehash(layout: Layout, words: NDArray, heads: NDArray, filters: NDArray, used: int) -> None:
    for at in range(1, used):
        if words[at, 0] & IN_USE:
            bucket = _bucket(layout, words[at], heads)
            before = _seek(layout, words, int64(heads[bucket]), words[at])[0]
            following = _follow_with(words, heads, bucket, before, at)
            words[at, 0] = (words[at, 0] & ~NEXT_MASK) | following
            if layout.rank_word:
                filters[bucket] |= _filter_bits(layout, words[at])
