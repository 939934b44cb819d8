"""A table with a header, as people and spreadsheets save it."""

import csv
import difflib
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qroute.model.parsing.fields import Field, converter, recognise
from qroute.model.parsing.numerals import Numerals
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, unknown

TITLE_LINES = 50
_DELIMITERS = ",;\t| "
_NAMES = ("src", "dst", "id")
_ASSUMED = ("delay_ms", "rtt_ms", "jitter_ms", "loss_pct", "cost")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_INVISIBLE = "\u200b\u200e\u200f\ufeff"


class Header(NamedTuple):
    """Where a table's titles are, and what parts its cells."""

    line: int  # counting from 0
    delimiter: str


def guard(text: str) -> str:
    """A spreadsheet would take a name such as =1+1 for a formula. Reading undoes this."""
    return f"'{text}" if _FORMULA.match(text) else text


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def _clean(cell: str) -> str:
    return cell.strip().strip(_INVISIBLE).strip()


def _first_lines(text: str) -> list[str]:
    return [line[:10_000] for line in text[:1_000_000].split("\n")[:TITLE_LINES]]


def find_header(text: str) -> Header | None:
    """The first line with columns for both ends. Whatever stands above it is a title."""
    for number, line in enumerate(_first_lines(text)):
        for delimiter in _DELIMITERS:
            titles: list[str] = next(_reader([line], delimiter), [])
            found = [field.column for title in titles if (field := recognise(title))]
            # Words between spaces may be a sentence, and letters may be routers.
            doubtful = delimiter == " " or all(len(title.strip()) < 2 for title in titles[:2])
            if {"src", "dst"} <= set(found) and not (
                doubtful and not 2 < len(found) == len(titles)
            ):
                return Header(number, delimiter)
            if delimiter == " " and found == ["src", "dst"] and len(titles) == 2 < len(line) - 2:
                return Header(number, delimiter)
    return None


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
        f"line 1: there is no header with the columns src and dst, such as {','.join(columns)}"
    )


def read_table(
    text: str,
    columns: Sequence[str],
    builder: Builder,
    take: Callable[[dict[str, Any]], object],
    required: Sequence[str] = ("src", "dst"),
) -> None:
    """Give `take` each row's converted values, by our names, without those of empty cells."""
    if not (header := find_header(text)):
        raise missing_header(text, columns[:7])
    (line, titles), *rows = _rows(text, header)
    try:
        fields = _fields(titles, columns, required, builder)
        numeric = {i: f for i, f in fields.items() if f.column not in _NAMES}
        convert = {i: converter(field, builder) for i, field in numeric.items()}
        numerals = Numerals(
            (cells[i] for _, cells in rows for i in numeric if i < len(cells)),
            header.delimiter,
            builder.options.decimal,
        )
        for line, cells in rows:  # noqa: B007
            if cells == titles or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            _check_width(cells, titles, max(fields), header.delimiter)
            values: dict[str, Any] = {}
            for i, field in fields.items():
                if not (cell := cells[i]):
                    if field.column in required:
                        raise InputError(f"{field.title}: the cell is empty")
                    if field.column in _ASSUMED and tuple(required) == ("src", "dst"):
                        builder.note(f"empty cells of {field.title!r}, left at the default")
                elif i not in convert:
                    values[field.column] = (
                        cell[1:] if cell[0] == "'" and _FORMULA.match(cell) else cell
                    )
                else:
                    try:
                        values[field.column] = convert[i](numerals.plain(cell))
                    except InputError as error:
                        raise error.at(field.title) from None
            take(values)
    except InputError as error:
        raise error.at(f"line {line}") from None


def _rows(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(io.StringIO(text.split("\n", header.line)[-1]), header.delimiter)
    line = header.line + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            if any(cleaned := [_clean(cell) for cell in cells]):
                yield line, cleaned
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _check_width(cells: list[str], titles: list[str], last: int, delimiter: str) -> None:
    if len(cells) <= last or any(cells[len(titles) :]):
        hint = "; a name or number with a comma needs quotes" * (
            delimiter == "," and len(cells) > last
        )
        raise InputError(f"the row has {len(cells)} cells, and the header {len(titles)}{hint}")


def _fields(
    titles: list[str], columns: Sequence[str], required: Sequence[str], builder: Builder
) -> dict[int, Field]:
    fields: dict[int, Field] = {}
    for i, title in enumerate(titles):
        field = recognise(title)
        if field and field.column in columns:
            if twin := next((f for f in fields.values() if f.column == field.column), None):
                raise InputError(
                    f"the columns {twin.title!r} and {title!r} both give {field.column}"
                )
            fields[i] = field
        elif title:
            words = [*columns, *(column.partition("_")[0] for column in columns), "latency"]
            stem = re.split(r"[\W_]", title.lower()[:80])[0]
            if not field and (
                difflib.get_close_matches(title.lower()[:80], words, 1, 0.8)
                or stem in {*words} - {*_NAMES, "one"}
            ):
                raise unknown("column", title, columns)
            builder.note(f"columns called {title!r}, ignored")
    for column in required:
        if column not in (field.column for field in fields.values()):
            raise InputError(f"the header needs the column {column}")
    return fields
