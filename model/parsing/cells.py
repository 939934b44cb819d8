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
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import number_names

FORMULA = re.compile(r"'*[=+\-@\t\r]")
_INVISIBLE = "\u200b\u200e\u200f\ufeff"
_BLOCK_CHARACTERS = 16_000
_WORD_BYTES = 8
_LOW_BYTES = np.array([256**count - 1 for count in range(_WORD_BYTES + 1)], np.uint64)  # masks


class Columns(NamedTuple):
    """Each goes by its place in the row. A name is kept once, however many cells have it."""

    names: list[str]
    name_places: dict[int, NDArray]  # (rows,): each cell's place in `names`
    numbers: dict[int, NDArray]  # (rows,), with NaN if empty; only columns of bare numbers


class Spans(NamedTuple):
    """Where cells lie in a text's UTF-8."""

    data: bytes
    starts: NDArray  # (rows, width): each cell's first byte
    lengths: NDArray  # (rows, width): in bytes


class Cells(NamedTuple):
    """Rows of one width. `blocks` yields some rows at a time, as one list of their cells."""

    width: int
    blocks: Callable[[], Iterable[list[str]]]
    spans: Spans | None = None  # of the same cells, if none has quotes

    def column(self, place: int) -> list[str]:
        """Its cells, as they are written."""
        return [cell for block in self.blocks() for cell in block[place :: self.width]]

    def read(self, named: list[int], numeric: list[int]) -> Columns:
        """The columns at these places."""
        if self.spans and self.spans.lengths[:, named].max() <= _WORD_BYTES:
            written, places = _number_short_cells(self.spans, named)
        else:
            written, places = self._number_cells(named)
        names, name_of = _names(written)
        return Columns(
            names, dict(zip(named, name_of[places], strict=True)), self._numbers(numeric)
        )

    def _number_cells(self, named: list[int]) -> tuple[list[str], NDArray]:
        """The distinct cells of some columns, and (columns, rows): each one's place among them."""
        numbers, places = defaultdict[str, int](itertools.count().__next__), []
        for block in self.blocks():
            cells = itertools.chain(*(block[i :: self.width] for i in named))
            numbered = np.fromiter(map(numbers.__getitem__, cells), np.int64)
            places.append(numbered.reshape(len(named), -1))
        return list(numbers), np.hstack(places)

    def _numbers(self, numeric: list[int]) -> dict[int, NDArray]:
        parts: dict[int, list[NDArray]] = {i: [] for i in numeric}
        for block in self.blocks():
            for i in list(parts):
                try:
                    parts[i].append(_bare_numbers(block[i :: self.width]))
                except ValueError:
                    del parts[i]
        return {i: np.concatenate(numbers) for i, numbers in parts.items()}


def _number_short_cells(spans: Spans, named: list[int]) -> tuple[list[str], NDArray]:
    """As `Cells._number_cells`, but twice as quick: each cell's bytes are sorted as one integer."""
    word_at = np.ndarray(len(spans.data) + 1, "<u8", spans.data + bytes(_WORD_BYTES), strides=1)
    words = word_at[spans.starts.T[named]] & _LOW_BYTES[spans.lengths.T[named]]
    distinct, places = np.unique(words, return_inverse=True)
    written = distinct.astype("<u8").view(f"S{_WORD_BYTES}").tolist()
    return list(map(bytes.decode, written)), places.reshape(words.shape)


def row_reader(text: str, delimiter: str) -> Any:
    """A `csv.reader`, to which a run of spaces and tabs is one space."""
    blocks = _blocks(text.replace("\t", " ") if delimiter == " " else text)
    lines = itertools.chain.from_iterable(map(io.StringIO, blocks))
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
    body = text.partition("\n")[2] if has_header else text
    spans = _spans(body, delimiter, width)
    return Cells(width, partial(_split, body, delimiter), spans) if body and spans else None


def _spans(text: str, delimiter: str, width: int) -> Spans | None:
    data = text.encode() + b"\n"
    codes = np.frombuffer(data, np.uint8)
    stops = np.flatnonzero((codes == ord(delimiter)) | (codes == ord("\n")))
    row_ends = np.flatnonzero(codes[stops] == ord("\n"))
    if not np.array_equal(row_ends, np.arange(width - 1, len(stops), width)):
        return None
    starts = np.append(0, stops[:-1] + 1)
    return Spans(data, starts.reshape(-1, width), (stops - starts).reshape(-1, width))


def _parse_full_rows(text: str, delimiter: str, width: int) -> list[str]:
    cells = list[str]()
    with contextlib.suppress(csv.Error):
        for row in row_reader(text + "\n", delimiter):
            if len(row) != width:
                return []
            cells += row
        return [] if "".join(cells[-1:]).endswith("\n") else cells
    return []


def _blocks(text: str) -> Iterator[str]:
    """Some whole lines at a time, with their line ends."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    for block in _blocks(text):
        yield block.removesuffix("\n").replace("\n", delimiter).split(delimiter)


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
