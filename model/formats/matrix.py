"""A square matrix of latencies between all pairs, with or without names along its edges."""

import csv
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model import units
from qroute.model.parsing.fields import recognise
from qroute.model.parsing.numerals import Numerals
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError

_MISSING = ("", "-", "na", "n/a", "nan", "inf")
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


class Matrix(NamedTuple):
    """Latencies between all pairs."""

    names: list[str]
    delay_ms: NDArray  # (routers, routers): from each row to each column


def _split(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    lines = [
        (n, line)
        for n, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and line[0] != "#"
    ]
    delimiter = next((d for d in "\t;," if lines and d in lines[-1][1].strip()), " ")
    if delimiter == " ":
        return [(n, line.split()) for n, line in lines], delimiter
    try:
        rows = [
            (n, [c.strip() for c in next(csv.reader([line], delimiter=delimiter))])
            for n, line in lines
        ]
    except csv.Error as error:
        raise InputError(str(error)) from None
    if all(not cells[-1] for _, cells in rows):
        rows = [(n, cells[:-1]) for n, cells in rows]
    return rows, delimiter


def _numeric(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_NUMBER.fullmatch(cell[:80]))


def is_matrix(text: str) -> bool:
    """By its second row: numbers, apart from a name, and about as many as there are rows."""
    rows = _split("\n".join(text[:4_000_000].lstrip().split("\n")[:8]))[0]
    if len(rows) < 2 or not all(map(_numeric, rows[1][1][1:])) or len(rows[1][1]) < 2:
        return False
    if sum(len(cell) > 2 and bool(recognise(cell)) for cell in rows[0][1]) > 1:
        return False  # a link table that lacks a column
    return len(rows[1][1]) > 3 or (
        len(rows) <= len(rows[1][1]) + 1 and rows[-1][1][-1].strip("0.,-") == ""
    )


def parse_matrix(text: str, builder: Builder) -> Matrix:
    """The names and one-way delays of a square table."""
    rows, delimiter = _split(text)
    if len(rows) < 2:
        raise InputError("a matrix needs at least two rows")
    names: list[str] = []
    first = rows[0][1]
    if not all(map(_numeric, first)) or (
        not first[0] and first[1:] == [cells[0] for _, cells in rows[1:]]
    ):
        names, rows = first[-(len(rows) - 1) :], rows[1:]
    size = len(rows)
    if all(len(cells) == size + 1 for _, cells in rows):
        if names and names != [cells[0] for _, cells in rows]:
            raise InputError(
                f"line {rows[0][0]}: the rows must have the columns' names, in their order"
            )
        names, rows = [cells[0] for _, cells in rows], [(n, cells[1:]) for n, cells in rows]
    names = names or [f"r{i}" for i in range(size)]
    numerals = Numerals((c for _, cells in rows for c in cells), delimiter, builder.options.decimal)
    values = np.zeros((size, len(rows[0][1]) if len(rows[0][1]) == size else 0))
    for i, (line, cells) in enumerate(rows):
        if not len(cells) == len(names) == size:
            raise InputError(
                f"line {line}: the row has {len(cells)} values, and the matrix {size} rows"
            )
        for j, cell in enumerate(cells):
            try:
                values[i, j] = 0 if cell.lower() in _MISSING else units.number(numerals.plain(cell))
                if not (0 <= values[i, j] < np.inf or values[i, j] == -1):
                    raise InputError(f"{cell!r} is not a latency; 0 or -1 means no measurement")
            except InputError as error:
                raise error.at(f"line {line}", f"column {j + 1}") from None
    np.fill_diagonal(values, 0)
    return Matrix(names, _one_way_ms(np.where(values > 0, values, np.nan), builder))


def _one_way_ms(values: NDArray, builder: Builder) -> NDArray:
    """The guesses go into the builder's options, so that a series is read alike throughout."""
    options, measured = builder.options, values[~np.isnan(values)]
    if not options.time_unit:
        median = np.median(measured) if len(measured) else 10
        builder.assume(time_unit="s" if median < 2 else "ms" if median < 2000 else "us")
        builder.note(
            f"values read as {builder.options.time_unit}, by their size (set with ,time_unit=)",
            len(measured),
        )
    if not options.times:
        builder.assume(times="round-trip")
        builder.note(
            "values read as round trips, and halved (set with ,times=one-way)", len(measured)
        )
    factor = units.parse(f"1{builder.options.time_unit}", "ms")
    return np.round(values * factor / (2 if builder.options.times == "round-trip" else 1), 6)


def read_matrix(text: str, builder: Builder) -> None:
    """A pair that was measured one way only gets that value both ways."""
    names, delay_ms = parse_matrix(text, builder)
    count = builder.options.routers or len(names)
    if count > len(names):
        raise InputError(f"routers={count}, but the matrix has {len(names)}")
    names = [builder.router(i, n) for i, n in enumerate(names[:count])]
    delay_ms = delay_ms[:count, :count]
    builder.note("pairs without a measurement", int(np.isnan(delay_ms).sum()) - count)
    wanted = ~np.isnan(delay_ms)
    if builder.options.neighbours:
        nearest = np.argsort(np.fmax(delay_ms, delay_ms.T), kind="stable")[
            :, : builder.options.neighbours
        ]
        near = np.zeros_like(wanted)
        np.put_along_axis(near, nearest, True, axis=1)
        wanted &= near | near.T
    for i, j in np.argwhere(wanted).tolist():
        try:
            builder.link(names[i], names[j], delay_ms=float(delay_ms[i, j]))
        except InputError as error:
            raise error.at(f"row {i + 1}, column {j + 1}") from None
