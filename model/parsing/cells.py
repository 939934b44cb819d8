"""A table's cells, read by whole columns.

A long table is cut into cells one block of rows at a time. A string for every cell at once would
overflow the processor's cache, and be much slower.
"""

import contextlib
import csv
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import number_names

FORMULA = re.compile(r"'*[=+\-@\t\r]")
_INVISIBLE = "\u200b\u200e\u200f\ufeff"
_BLOCK_CHARACTERS = 16_000


class Columns(NamedTuple):
    """Each goes by its place in the row. A name is kept once, however many cells have it."""

    names: list[str]
    name_places: dict[int, NDArray]  # (rows,): each cell's place in `names`
    numbers: dict[int, NDArray]  # (rows,), with NaN if empty; only columns of bare numbers


class Cells(NamedTuple):
    """Rows of one width. `blocks` yields some rows at a time, as one list of their cells."""

    width: int
    blocks: Callable[[], Iterable[list[str]]]

    def column(self, place: int) -> list[str]:
        """Its cells, as they are written."""
        return [cell for block in self.blocks() for cell in block[place :: self.width]]

    def read(self, named: Sequence[int], numeric: Sequence[int]) -> Columns:
        """The columns at these places."""
        written = defaultdict[str, int](itertools.count().__next__)
        places: dict[int, list[NDArray]] = {i: [] for i in named}
        numbers: dict[int, list[NDArray]] = {i: [] for i in numeric}
        for block in self.blocks():
            for i in named:
                cells = block[i :: self.width]
                places[i].append(np.fromiter(map(written.__getitem__, cells), np.int64, len(cells)))
            for i in list(numbers):
                try:
                    numbers[i].append(_bare_numbers(block[i :: self.width]))
                except ValueError:
                    del numbers[i]
        names, name_of = _names(list(written))
        return Columns(
            names,
            {i: name_of[np.concatenate(parts)] for i, parts in places.items()},
            {i: np.concatenate(parts) for i, parts in numbers.items()},
        )


def row_reader(text: str, delimiter: str) -> Any:
    """A `csv.reader`, to which a run of spaces and tabs is one space."""
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def clean(cell: str) -> str:
    """Without the spaces and invisible marks around it."""
    return cell.strip().strip(_INVISIBLE).strip()


def full_rows(text: str, delimiter: str, width: int, has_header: bool) -> Cells | None:
    """The cells below any header; but None unless each row has so many."""
    text = text.rstrip("\n")
    if '"' in text or delimiter == " ":
        cells = _parse_full_rows(text, delimiter, width)
        return Cells(width, lambda: [cells[width * has_header :]]) if cells else None
    data = np.frombuffer(text.encode(), np.uint8)
    ends_row = data[(data == ord(delimiter)) | (data == ord("\n"))] == ord("\n")
    due = np.arange(width - 1, len(ends_row), width)
    if (len(ends_row) + 1) % width or not np.array_equal(np.flatnonzero(ends_row), due):
        return None
    body = text.partition("\n")[2] if has_header else text
    return Cells(width, partial(_split, body, delimiter)) if body else None


def _parse_full_rows(text: str, delimiter: str, width: int) -> list[str]:
    cells = list[str]()
    with contextlib.suppress(csv.Error):
        for row in row_reader(text + "\n", delimiter):
            if len(row) != width:
                return []
            cells += row
        return [] if "".join(cells[-1:]).endswith("\n") else cells
    return []


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    start = 0
    while (end := text.find("\n", start + _BLOCK_CHARACTERS)) >= 0:
        yield text[start:end].replace("\n", delimiter).split(delimiter)
        start = end + 1
    yield text[start:].replace("\n", delimiter).split(delimiter)


def _bare_numbers(cells: list[str]) -> NDArray:
    filled = cells if all(cells) else [cell or "nan" for cell in cells]
    return np.fromiter(map(float, filled), float, len(cells))


def _names(written: list[str]) -> tuple[list[str], NDArray]:
    """The distinct names, and the place among them of each spelling."""
    names, joined = list(map(str.strip, written)), "".join(written)
    if any(mark in joined for mark in "'" + _INVISIBLE):
        names = list(map(_name, names))
    return (names, np.arange(len(names))) if names == written else number_names(names)


def _name(cell: str) -> str:
    cell = clean(cell)
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell
