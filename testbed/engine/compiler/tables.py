"""Looks a key up in a table, reading the rows where `store` keeps them."""

from collections.abc import Callable, Sequence

from qroute.p4src.schema import COLUMN_BITS, SWITCH, Field
from qroute.testbed.engine import masks, store
from qroute.testbed.engine.compiler.code import ADDRESS, WORD, Label, Memory, Variable
from qroute.testbed.engine.compiler.numbers import Number
from qroute.testbed.engine.compiler.scope import Scope
from qroute.testbed.engine.resources import StoredTable


class Row:
    """One entry in memory."""

    def __init__(self, memory: Memory, layout: store.Layout) -> None:
        self.memory, self._layout = memory, layout

    def column(self, index: int) -> Number:
        """As `schema` numbers them."""
        layout = self._layout
        word = self.memory.get(int(layout.word[index]))
        return word >> int(layout.shift[index]) & int(layout.mask[index])

    def field(self, field: Field) -> Number:
        """A key or a parameter, of any width."""
        return _joined(field, self.column)


def _joined(field: Field, column_at: Callable[[int], Number]) -> Number:
    value = column_at(field.column)
    for part, column in enumerate(field.columns[1:], 1):
        value |= column_at(column) << COLUMN_BITS * part
    return value.wrap(field.bits)


def look_up(scope: Scope, stored: StoredTable, keys: Sequence[Number]) -> Number:
    """The address of the row that matches, or 0."""
    code, table = scope.code, stored.table
    found, done = code.variable(*ADDRESS), code.label()
    exact, ranged = {SWITCH: scope.switch}, []
    for key, value in zip(table.keys, keys, strict=True):
        if key.kind == "EXACT":
            exact |= _by_column(key, value)
        else:
            ranged.append((key, value))
    if store.masked_keys(table):
        _search_masks(scope, stored, exact, ranged, found)
        return found.get()
    if table.has_priority or not ranged:
        _search_chain(scope, stored, exact, ranged, found, done)
    else:
        _search_prefixes(scope, stored, exact, *ranged[0], found, done)
    found.set(0)
    code.place(done)
    return found.get()


def _by_column(key: Field, value: Number) -> dict[int, Number]:
    return {c: (value >> COLUMN_BITS * i).wrap(COLUMN_BITS) for i, c in enumerate(key.columns)}


def _ignored_bits(key: Field, prefix_length: Number) -> Number:
    """Those that `entries.write_key` clears from a prefix."""
    return (-(-key.bits // 8) * 8 - prefix_length).at_least(0).at_most(key.bits)


def _search_prefixes(
    scope: Scope,
    stored: StoredTable,
    exact: dict[int, Number],
    key: Field,
    value: Number,
    found: Variable,
    done: Label,
) -> None:
    """Try each prefix length that is in use, the longest first."""
    assert key.second
    code, lengths = scope.code, scope.context.follow(stored.descriptor + store.LENGTHS_AT)
    tried, again, none = code.variable(0, key.bits + 1), code.label(), code.label()
    tried.set(0)
    code.place(again)
    code.goto_if(lengths.get(tried.get()) < 0, none)
    length = lengths.get(tried.get(), 0, key.bits)
    hashed = {key.second.column: length}
    hashed |= _by_column(key, _under_mask(key, value, hashed))
    _search_chain(scope, stored, exact | hashed, [], found, done)
    tried.set(tried.get() + 1)
    code.goto(again)
    code.place(none)


def _search_masks(
    scope: Scope,
    stored: StoredTable,
    exact: dict[int, Number],
    others: Sequence[tuple[Field, Number]],
    found: Variable,
) -> None:
    """Try each mask that the switch's entries have, and keep the row of the highest rank."""
    code, layout = scope.code, stored.layout
    lists = scope.context.follow(stored.descriptor + store.MASKS_AT)
    row_words = masks.FIRST_COLUMN + len(layout.masks)
    at, candidate = code.variable(0, store.NEXT_MASK), code.variable(*ADDRESS)
    best_rank = code.variable(*WORD)
    again, matched, done = (code.label() for _ in range(3))
    found.set(0)
    best_rank.set(-1)
    at.set(scope.switch)

    code.place(again)
    at.set(lists.get(at.get() * row_words + masks.NEXT))
    code.goto_if(at.get().equals(0), done)
    mask_row = lists.after_words(at.get() * row_words + masks.FIRST_COLUMN)
    hashed = {
        column: mask_row.get(place, 0, int(layout.mask[column]))
        for place, column in enumerate(layout.masks.tolist())
    }
    ranged = [(key, value) for key, value in others if key.kind == "RANGE"]
    for key, value in others:
        if key.kind != "RANGE":
            hashed |= _by_column(key, _under_mask(key, value, hashed))
    _search_chain(scope, stored, exact | hashed, ranged, candidate, matched)
    code.goto(again)

    code.place(matched)
    rank = code.memory(candidate.get()).get(layout.rank_word)
    with code.when(rank > best_rank.get()):
        best_rank.set(rank)
        found.set(candidate.get())
    code.goto(again)
    code.place(done)


def _under_mask(key: Field, value: Number, columns: dict[int, Number]) -> Number:
    """The bits of a value that count, under the mask or prefix length in these columns."""
    assert key.second
    second = _joined(key.second, columns.__getitem__)
    if key.kind != "LPM":
        return value & second
    ignored = _ignored_bits(key, second)
    return value >> ignored << ignored


def _search_chain(
    scope: Scope,
    stored: StoredTable,
    exact: dict[int, Number],
    ranged: Sequence[tuple[Field, Number]],
    found: Variable,
    done: Label,
) -> None:
    """Jump to `done` with the first row of the bucket that matches, if one does."""
    code, layout = scope.code, stored.layout
    descriptor = scope.context.after_words(stored.descriptor)
    digest = code.constant(0)
    for column in layout.hashed.tolist():  # as `store.mix` does
        digest = ((digest ^ exact[column]) * store.MIXER).wrap(64, signed=True)
        digest ^= digest >> 31
    at, again, onward, none = code.variable(0, store.NEXT_MASK), *(code.label() for _ in range(3))
    bucket = digest & descriptor.get(store.HEAD_MASK, 0, 2**31)
    if layout.rank_word:
        bits = [code.constant(1) << (digest >> shift & 31) for shift in store.FILTER_SHIFTS]
        in_filter = descriptor.follow(store.FILTERS_AT).get_int32(bucket)
        code.goto_if(((in_filter ^ -1) & (bits[0] | bits[1])).differs(0), none)
    at.set(descriptor.follow(store.HEADS_AT).get_int32(bucket))
    code.place(again)
    code.goto_if(at.get().equals(0), none)
    row = Row(descriptor.follow(store.WORDS_AT).after_words(at.get() * layout.words), layout)
    for column, value in exact.items():
        code.goto_if(row.column(column).differs(value), onward)
    for key, value in ranged:
        code.goto_if(_matches(row, key, value).equals(0), onward)
    found.set(row.memory.address())
    code.goto(done)
    code.place(onward)
    at.set(row.memory.get(0) & store.NEXT_MASK)
    code.goto(again)
    code.place(none)


def _matches(row: Row, key: Field, value: Number) -> Number:
    assert key.second
    first, second = row.field(key), row.field(key.second)
    if key.kind == "RANGE":
        return (first <= value) & (value <= second)
    if key.kind == "LPM":
        return ((value ^ first) >> _ignored_bits(key, second)).equals(0)
    return (value & second).equals(first)
