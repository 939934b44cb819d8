"""A table, as people and spreadsheets save it. It is read by whole columns, which is quick."""

import csv
import difflib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.parsing.cells import FORMULA, Cells, Columns, clean, full_rows, row_reader
from qroute.model.parsing.fields import NAME_COLUMNS, Field, choose_fields, nearly_known, recognise
from qroute.model.parsing.numerals import Numerals
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.values import UNIT_OPTIONS, ValueAtError, note_unused, read_values
from qroute.support.errors import InputError, at, unknown

TITLE_LINES = 50
_DELIMITERS = ",;\t| "


class Header(NamedTuple):
    """Where a table starts, and what parts its cells."""

    line: int  # counting from 0
    delimiter: str
    titles: Sequence[str] = ()  # if that line has none, and is the first row


def guard(text: str) -> str:
    """A spreadsheet would take a name such as =1+1 for a formula. Reading undoes this."""
    return f"'{text}" if FORMULA.match(text) else text


def _first_lines(text: str) -> list[str]:
    return [line[:10_000] for line in text[:1_000_000].split("\n", TITLE_LINES)[:TITLE_LINES]]


def _cells(line: str, delimiter: str) -> list[str]:
    return [clean(cell) for cell in next(row_reader(line.strip(" "), delimiter), [])]


def find_header(text: str, renamed: Mapping[str, str] | None = None) -> Header | None:
    """The first line with columns for both ends. Whatever stands above it is a title."""
    renamed, lines = renamed or {}, _first_lines(text)
    for number, (line, following) in enumerate(zip(lines, [*lines[1:], ""], strict=True)):
        for delimiter in _DELIMITERS:
            titles = _cells(line, delimiter)
            meanings = (
                renamed.get(title, renamed.get(title.casefold(), title)) for title in titles
            )
            columns = [field and field.column for field in map(recognise, meanings)]
            if {"src", "dst"} <= set(columns) and _is_header(titles, columns, following, delimiter):
                return Header(number, delimiter)
    return None


def _is_header(titles: list[str], columns: list[Any], following: str, delimiter: str) -> bool:
    """Letters may be routers, as along a matrix; and words between spaces may be a sentence."""
    if columns[0] not in (*NAME_COLUMNS, "time_s") and set(_cells(following, delimiter)[:1]) & {
        *filter(None, titles[1:])
    }:
        return False
    are_all_known = len(titles) > 2 and all(columns)
    if all(len(titles[columns.index(end)]) < 2 for end in ("src", "dst")):
        return are_all_known or (delimiter != " " and len(titles[0]) > 1)
    return delimiter != " " or are_all_known or columns[:2] == ["src", "dst"]


def first_row(text: str) -> tuple[Header, list[str]]:
    """Of a table without a header: where it is, past any comments, and its cells."""
    lines = enumerate(_first_lines(text))
    number, line = next(
        ((n, k) for n, k in lines if k.strip() and k.lstrip()[0] not in "#%"), (0, "")
    )
    bare = re.sub(r'"[^"]*"', "x", line).strip()
    delimiter = next((d for d in "\t;|" if d in bare), "," if _has_commas(bare) else " ")
    cells = _cells(line, delimiter)
    return Header(number, delimiter), cells[: len(cells) - (cells[-1:] == [""])]


def _has_commas(line: str) -> bool:
    """As its delimiter, and not within a name or a number between spaces."""
    if re.search(r"\s[0-9]+,[^\W0-9]", line):  # Router 1,Router 2
        return True
    return "," in line and not re.fullmatch(r"\s*(\S*[^\s,]\s+){2,}[0-9.,eE+-]+\s*", line)


def missing_header(text: str, columns: Sequence[str]) -> InputError:
    """The error for a table without a header, which names any title that is nearly right."""
    for number, line in enumerate(_first_lines(text), 1):
        for title in re.split(r"[,;\t|]", line.replace('"', "")):
            near = difflib.get_close_matches(
                title.strip().lower()[:40], ("src", "dst", "source", "target"), 1, 0.65
            )
            if near and not recognise(title):
                return InputError(
                    f"line {number}: unknown column {title.strip()!r}; did you mean {near[0]!r}?"
                )
    return InputError(
        f"line 1: there is no header with the columns src and dst, such as {','.join(columns)}; "
        "add one, or name the columns in their order, as in ,columns=src+dst+bandwidth+delay"
    )


def _header(text: str, columns: Sequence[str], builder: Builder) -> Header:
    """Columns that the user names in order replace any header: a first row without a number."""
    order = builder.option("column_order")
    if not order:
        if header := find_header(text, builder.option("renamed")):
            return header
        raise missing_header(text, columns[:7])
    header, cells = first_row(text)
    if len(cells) != len(order):
        raise InputError(
            f"line {header.line + 1}: it has {len(cells)} cells, and the option columns names "
            f"{len(order)}; write ignore for one that is not wanted"
        )
    fields = [recognise(title) for title in order]
    numbers = [c for c, f in zip(cells, fields, strict=True) if f and f.column not in NAME_COLUMNS]
    is_header = not re.search(r"\d", "".join(numbers)) if numbers else find_header(text) == header
    return Header(header.line + bool(is_header), header.delimiter, order)


class Table:
    """Its columns go by our names for them.

    `values` has those of numbers, with NaN for a missing one. `name_places` has those of names, as
    places in `names`, so that a name is cleaned and compared once however many rows have it.
    """

    def __init__(
        self,
        text: str,
        columns: Sequence[str],
        builder: Builder,
        required: Sequence[str] = ("src", "dst"),
    ) -> None:
        self._text, self._header = text, _header(text, columns, builder)
        self._decimal = builder.option("decimal")
        for option in UNIT_OPTIONS.values():
            builder.option(option)
        self._titles = list(self._header.titles) or next(self._lines())[1]
        with at(f"line {self._header.line + 1}"):
            by_place = _fields(self._titles, columns, required, builder)
        self.fields = {field.column: field for field in by_place.values()}
        self._last = max(by_place)
        cells, found = self._columns(by_place)
        self.names = found.names
        self.name_places = {by_place[i].column: places for i, places in found.name_places.items()}
        self.count = len(self.name_places["src"])
        numeric = {f: i for i, f in by_place.items() if f.column not in NAME_COLUMNS}
        try:
            self.values = self._read_numbers(numeric, cells, found.numbers, builder)
        except ValueAtError as error:
            raise error.at(self.place(error.index)) from None
        except InputError as error:
            raise error.at(f"line {self._header.line + 1}") from None
        self._check_filled(required)

    def _body(self) -> str:
        return self._text.split("\n", self._header.line)[-1]

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        reader, line = row_reader(self._body(), self._header.delimiter), self._header.line + 1
        try:
            for cells in reader:
                if cells and cells[-1].endswith("\n"):
                    raise csv.Error("a quotation mark is never closed")
                if any(cleaned := [clean(cell) for cell in cells]):
                    yield line, cleaned
                line = self._header.line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {line}: {error}") from None

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """With their lines, and without comments and headers."""
        titles, has_header = self._titles, not self._header.titles
        for line, cells in self._lines():
            is_comment = cells[0].startswith("#") and not (has_header and any(cells[1:]))
            if cells == titles or is_comment or (cells[0] == "#" and self._header.delimiter == " "):
                continue
            if len(cells) <= self._last or any(cells[len(titles) :]):
                needs_quotes = self._header.delimiter == "," and len(cells) > self._last
                hint = "; a name or number with a comma needs quotes" * needs_quotes
                other = f"the {'header' if has_header else 'first'} {len(titles)}"
                raise InputError(f"line {line}: the row has {len(cells)} cells, and {other}{hint}")
            yield line, cells[: self._last + 1]

    def _columns(self, by_place: Mapping[int, Field]) -> tuple[Cells, Columns]:
        """A tidy table, which most are, need not be looked at row by row."""
        named = [i for i, field in by_place.items() if field.column in NAME_COLUMNS]
        numeric = [i for i, f in by_place.items() if f.column not in (*NAME_COLUMNS, "one_way")]
        has_header = not self._header.titles
        if cells := full_rows(self._body(), self._header.delimiter, len(self._titles), has_header):
            found = cells.read(named, numeric)
            has_comment = "#" in self._text and any(c.lstrip()[:1] == "#" for c in cells.column(0))
            src_title = next(self._titles[i] for i in named if by_place[i].column == "src")
            if not (has_comment or "" in found.names or src_title in found.names):
                return cells, found
        block = [cell for _, row in self._rows() for cell in row]
        cells = Cells(self._last + 1, lambda: [block])
        return cells, cells.read(named, numeric)

    def _read_numbers(
        self, places: dict[Field, int], cells: Cells, bare: dict[int, NDArray], builder: Builder
    ) -> dict[str, NDArray]:
        delimiter = self._header.delimiter
        are_bare = all(i in bare for field, i in places.items() if field.column != "one_way")
        if are_bare and not self._decimal and delimiter != ";":
            given = {f: bare[i] if i in bare else cells.column(i) for f, i in places.items()}
            return {f.column: read_values(f, given[f], builder, clean) for f in places}
        columns = {field: cells.column(i) for field, i in places.items()}
        unique = set(itertools.chain(*columns.values()))
        numerals = Numerals(map(clean, unique), delimiter, self._decimal)
        return {
            field.column: read_values(field, column, builder, lambda c: numerals.plain(clean(c)))
            for field, column in columns.items()
        }

    def _check_filled(self, required: Sequence[str]) -> None:
        for column in required:
            if column not in self.name_places:
                empty = np.flatnonzero(np.isnan(self.values[column]))
            elif "" in self.names:
                empty = np.flatnonzero(self.name_places[column] == self.names.index(""))
            else:
                continue
            if len(empty):
                place = self.place(int(empty[0])), self.fields[column].title
                raise InputError("the cell is empty").at(*place)

    def name(self, column: str, row: int) -> str:
        """What a column of names has in a row."""
        return self.names[int(self.name_places[column][row])]

    def place(self, row: int) -> str:
        """Such as `line 7`."""
        return f"line {next(itertools.islice(self._rows(), row, None))[0]}"

    def for_each_row(self, take: Callable[[int], object]) -> None:
        """Call it with each row's number. Its errors get the line."""
        for row in range(self.count):
            try:
                take(row)
            except InputError as error:
                raise error.at(self.place(row)) from None


def _fields(
    titles: list[str], columns: Sequence[str], required: Sequence[str], builder: Builder
) -> dict[int, Field]:
    renamed = builder.option("renamed") or {}
    for title in renamed.keys() - {*titles, *map(str.casefold, titles)}:
        raise unknown("column", title, titles).at("the option columns")
    fields, unused = choose_fields(titles, columns, renamed | {"ignore": "ignore"})
    given = {field.column for field in fields.values()}
    given |= {"delay_ms", "rtt_ms"} if given & {"delay_ms", "rtt_ms"} else set()
    for title in unused:
        if nearly_known(title, [column for column in columns if column not in given]):
            hint = f"To leave it out, add ,columns={title}:ignore"
            raise InputError(f"{unknown('column', title, columns)} {hint}")
    note_unused(unused, "columns", builder)
    for column in required:
        if column not in (field.column for field in fields.values()):
            raise InputError(f"the header needs the column {column}")
    return fields
