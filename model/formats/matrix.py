"""A square matrix between all pairs, with or without names along its edges.

It holds latencies, or only 0 and 1 for which pairs are linked, or the traffic between them. A
series of traffic matrices has each on one line, row after row.
"""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Demand
from qroute.model.network import MAX_LINKS, Network
from qroute.model.parsing.fields import Field, recognise, split_unit
from qroute.model.parsing.numerals import Numerals
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.values import MISSING, ValueAtError, read_values
from qroute.support.errors import InputError, at

_NOTHING = (*MISSING, "inf")
_MOST_COLUMNS = 7  # that a link table without a header is taken to have
_LOOKED_AT = 20  # lines, to tell a matrix
_NUMBER = r"[-+]?[0-9]*(?:[.,' ][0-9]{3})*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?"
_QUANTITY = re.compile(_NUMBER + r" ?(?:[nuµμm]?s|[kKMGT]?(?:bps|bit/s)|[kKMGT])?")
# Abilene's own files give each pair of its 12 routers five values: the measured one, and then four
# estimates. They count hundreds of bytes in five minutes.
_ABILENE_ROUTERS, _ABILENE_VALUES_A_PAIR = 12, 5
_ABILENE_WIDTH = _ABILENE_ROUTERS**2 * _ABILENE_VALUES_A_PAIR
_ABILENE_UNIT_MBPS = 100 * 8 / 300 / 1e6


class Matrix(NamedTuple):
    """Latencies between all pairs."""

    names: list[str]
    delay_ms: NDArray  # (routers, routers): from each row to each column


class _Square(NamedTuple):
    names: list[str]
    cells: list[str]  # row by row, with the columns in the rows' order
    lines: list[int]  # of each row
    corner: str
    delimiter: str
    is_named: bool
    values_a_pair: int = 0  # if all its rows are on one line

    def place(self, index: int) -> tuple[str, str]:
        row, column = divmod(index, len(self.names))
        if self.values_a_pair:
            column = index * self.values_a_pair
        return f"line {self.lines[row]}", f"column {column + 1}"


def _split(text: str) -> tuple[list[tuple[int, list[str]]], str]:
    lines = [
        (n, line)
        for n, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;") and not line.startswith(("#", "sep="))
    ]
    last = re.sub(r'"[^"]*"', "x", lines[-1][1]).strip(" ") if lines else ""
    delimiter = next((d for d in "\t;," if d in last.strip() or last.count(d) > 1), " ")
    if delimiter == " ":
        return [(n, line.split()) for n, line in lines], delimiter
    try:
        rows = [
            (n, [c.strip() for c in next(csv.reader([line], delimiter=delimiter))])
            for n, line in lines
        ]
    except csv.Error as error:
        raise InputError(str(error)) from None
    if all(not cells[-1] for _, cells in rows) and len(rows[0][1]) > 2:
        rows = [(n, cells[:-1]) for n, cells in rows]
    return rows, delimiter


def _numeric(cell: str) -> bool:
    return cell.lower() in _NOTHING or bool(_QUANTITY.fullmatch(cell[:80]))


def _is_nothing(cell: str) -> bool:
    return cell.lower() in _NOTHING or cell == "-1" or bool(re.fullmatch(r"[0.,]+\D*", cell))


def _first_rows(text: str) -> list[list[str]]:
    lines = text[:4_000_000].lstrip().split("\n", _LOOKED_AT)[:_LOOKED_AT]
    return [cells for _, cells in _split("\n".join(lines))[0]]


def is_matrix(text: str) -> bool:
    """By its first rows: numbers, apart from names. An edge list has no zeros along a diagonal."""
    rows = _first_rows(text)
    if len(rows) < 2 or len(rows[1]) < 2 or not rows[0]:
        return False
    header, starts = rows[0], [cells[0] for cells in rows[1:]]
    if _is_corner_title(header[0]) and set(starts) & set(header[1:]):
        return True  # whatever else is wrong with it
    if not all(map(_numeric, rows[1][1:])):
        return False
    if len(rows) > len(rows[1]) + 1:
        return False
    if not header[0] or len(rows[1]) > _MOST_COLUMNS:
        return True
    names = header[1 - len(rows[1]) :]
    if len(set(starts)) == len(starts) >= min(len(names), _MOST_COLUMNS) and {*starts} <= {*names}:
        return header == names or _has_zero_diagonal(rows[1:], [1 + names.index(s) for s in starts])
    if not all(map(_numeric, header[1:])):  # names along the top only
        return _numeric(starts[0]) and _has_zero_diagonal(rows[1:], range(len(starts)))
    skipped = not _numeric(starts[0])
    return _has_zero_diagonal(rows, range(skipped, skipped + len(rows)))


def _is_corner_title(cell: str) -> bool:
    meaning = recognise(cell)
    is_quantity = meaning and meaning.column in ("delay_ms", "rtt_ms", "bandwidth_mbps")
    return bool(is_quantity or split_unit(f"x {cell}")[1])


def _has_zero_diagonal(rows: Sequence[list[str]], places: Iterable[int]) -> bool:
    return all(i < len(row) and _is_nothing(row[i]) for row, i in zip(rows, places, strict=True))


def _has_header(rows: Sequence[list[str]]) -> bool:
    """Numbers can be names too, if the rows start with the same ones under a blank or a title."""
    corner, *rest = rows[0]
    starts = {cells[0] for cells in rows[1:]}
    is_corner = not corner or not _numeric(corner)
    return not all(map(_numeric, rest)) or (is_corner and starts <= set(rest) and "" not in rest)


def _square(text: str) -> _Square:
    numbered, delimiter = _split(text)
    if len(numbered) < 2:
        raise InputError("a matrix needs at least two rows")
    columns, corner = list[str](), ""
    if _has_header([cells for _, cells in numbered]):
        (_, header), *numbered = numbered
        columns, corner = header[-len(numbered) :], " ".join(header[: -len(numbered)])
    lines, rows, size = [n for n, _ in numbered], [cells for _, cells in numbered], len(numbered)
    if size * size > 8 * MAX_LINKS:
        raise InputError(f"the matrix has {size:,} rows; the limit is 4,000")
    names = columns
    if all(len(cells) == size + 1 for cells in rows):
        names, rows = [cells[0] for cells in rows], [cells[1:] for cells in rows]
    for line, cells in zip(lines, rows, strict=True):
        if len(cells) != size or len(columns) not in (0, size):
            raise InputError(
                f"line {line}: the row has {len(cells)} values, and the matrix {size} rows"
            )
    if columns and columns != names:
        if len(set(names)) < size or set(columns) != set(names):
            raise InputError(f"line {lines[0]}: the rows must have the columns' names, each once")
        place = {name: i for i, name in enumerate(names)}
        lines, rows = ([each[place[name]] for name in columns] for each in (lines, rows))  # type: ignore[assignment]
        names = columns
    cells = ["" if cell.lower() in _NOTHING else cell for row in rows for cell in row]
    return _Square(
        names or [f"r{i}" for i in range(size)], cells, lines, corner, delimiter, bool(names)
    )


def _corner_unit(square: _Square) -> str:
    return split_unit(f"x {square.corner}")[1]


def _read_cells(square: _Square, field: Field, builder: Builder) -> NDArray:
    """NaN on the diagonal, and for 0 or -1."""
    values = _read_with_diagonal(square, field, builder)
    np.fill_diagonal(values, np.nan)
    return values


def _read_with_diagonal(square: _Square, field: Field, builder: Builder) -> NDArray:
    numerals = Numerals(square.cells, square.delimiter, builder.option("decimal"))
    size = len(square.names)
    try:
        cells = ["" if cell == "-1" else cell for cell in square.cells]
        values = read_values(field, cells, builder, numerals.plain)
        for index in np.flatnonzero((values < 0) | np.isinf(values))[:1].tolist():
            raise ValueAtError(index, f"{cells[index]!r} cannot be; 0 or -1 means no measurement")
    except ValueAtError as error:
        raise error.at(*square.place(error.index)) from None
    return np.where(values > 0, values, np.nan).reshape(size, size)


def parse_matrix(text: str, builder: Builder) -> Matrix:
    """The names and one-way delays of a square table."""
    square = _square(text)
    return Matrix(square.names, _one_way_ms(square, builder))


def _one_way_ms(square: _Square, builder: Builder) -> NDArray:
    """The guesses go into the builder's options, so that a series is read alike throughout."""
    unit, meaning = _corner_unit(square), recognise(square.corner)
    if "b" in unit or (meaning and meaning.column == "bandwidth_mbps"):
        raise InputError("this is a traffic matrix; name it after a network, as ,demands=FILE")
    builder.option("time_unit")
    bare = [
        cell for cell in square.cells if cell and not cell[-1].isalpha() and not _is_nothing(cell)
    ]
    if bare and not (unit or builder.options.time_unit):
        only_bare = ["" if cell[-1:].isalpha() else cell for cell in square.cells]
        numbers = _read_cells(square._replace(cells=only_bare), Field("cost", "", ""), builder)
        median = np.median(numbers[~np.isnan(numbers)]) if not np.isnan(numbers).all() else 10
        builder.assume(time_unit="s" if median < 2 else "ms" if median < 2000 else "us")
        how = f"read as {builder.options.time_unit}, by their size (set with ,time_unit=)"
        builder.note(f"values {how}", len(bare))
    delay_ms = _read_cells(square, Field("delay_ms", unit, square.corner), builder)
    times = builder.option("times")
    if not times and meaning and meaning.column == "rtt_ms":
        times = "round-trip"
    elif not times and re.search(r"one.?way|\bowd", square.corner.lower()):
        times = "one-way"
    elif not times:
        builder.assume(times="round-trip")
        how = "read as round trips, and halved (set with ,times=one-way)"
        builder.note(f"values {how}", int(np.isfinite(delay_ms).sum()))
    return np.round(delay_ms / (1 if times == "one-way" else 2), 6)


def read_matrix(text: str, builder: Builder) -> None:
    """A pair that was measured one way only gets that value both ways."""
    square = _square(text)
    count = builder.option("routers") or len(square.names)
    if count > len(square.names):
        raise InputError(f"routers={count}, but the matrix has {len(square.names)}")
    names = [builder.router(i, name) for i, name in enumerate(square.names[:count])]
    is_timed = _corner_unit(square) or builder.options.time_unit or builder.options.times
    if not is_timed and set(square.cells) <= {"", "0", "1", "0.0", "1.0"}:
        _read_adjacency(square, names, builder)
        return
    delay_ms = _one_way_ms(square, builder)[:count, :count]
    builder.note("pairs without a measurement", int(np.isnan(delay_ms).sum()) - count)
    wanted = ~np.isnan(delay_ms)
    if neighbours := builder.option("neighbours"):
        nearest = np.argsort(np.fmax(delay_ms, delay_ms.T), kind="stable")[:, :neighbours]
        near = np.zeros_like(wanted)
        np.put_along_axis(near, nearest, True, axis=1)
        wanted &= near | near.T
    for i, j in np.argwhere(wanted).tolist():
        try:
            builder.link(names[i], names[j], delay_ms=float(delay_ms[i, j]))
        except InputError as error:
            raise error.at(f"row {i + 1}, column {j + 1}") from None


def _read_adjacency(square: _Square, names: list[str], builder: Builder) -> None:
    """A triangle, or a symmetric matrix, is links both ways."""
    size = len(square.names)
    linked = np.reshape([cell[:1] == "1" for cell in square.cells], (size, size))
    linked = linked[: len(names), : len(names)]
    is_triangle = not (np.tril(linked, -1).any() and np.triu(linked, 1).any())
    how = "read as links, since all values are 0 or 1 (if they are latencies, add ,time_unit=)"
    builder.note(f"ones {how}", int(linked.sum()))
    for i, j in np.argwhere(linked).tolist():
        builder.edge(names[i], names[j], directed=not is_triangle)


def is_matrix_a_line(text: str, routers: int) -> bool:
    """Whether its first line is a whole matrix of numbers, and not one row of a matrix."""
    rows = _first_rows(text)
    width = len(rows[0]) if rows else 0
    if width in (0, routers, routers + 1) or sum(map(_numeric, rows[0])) <= width / 2:
        return False
    if len(rows) == width and _has_zero_diagonal(rows, range(width)):
        return False
    is_of_another_network = width > _MOST_COLUMNS and math.isqrt(width) ** 2 == width
    return width in (routers**2, _ABILENE_WIDTH) or is_of_another_network


def _square_on_a_line(text: str, routers: Sequence[str], builder: Builder) -> _Square:
    """The one that the option `matrix` picks, or else the first."""
    numbered, delimiter = _split(text)
    first_line, width = numbered[0][0], len(numbered[0][1])
    values_a_pair = _ABILENE_VALUES_A_PAIR if width == _ABILENE_WIDTH else 1
    if (size := math.isqrt(width // values_a_pair)) != len(routers):
        raise InputError(
            f"line {first_line}: its {width} values are a matrix of {size} routers, and the "
            f"network has {len(routers)}"
        )
    for line, cells in numbered:
        if len(cells) != width:
            raise InputError(f"line {line}: it has {len(cells)} values, and the first line {width}")
    if not (number := builder.option("matrix")):
        number = 1
        how = "to read one, add such as ,matrix=2"
        builder.note(f"matrices after the one on the first line ({how})", len(numbered) - 1)
    if number > len(numbered):
        raise InputError(f"matrix={number}, but the file has {len(numbered):,}")
    line, cells = numbered[number - 1]
    cells = ["" if cell.lower() in _NOTHING else cell for cell in cells[::values_a_pair]]
    return _Square(list(routers), cells, [line] * size, "", delimiter, False, values_a_pair)


def _read_mbps(square: _Square, builder: Builder) -> NDArray:
    if square.values_a_pair == _ABILENE_VALUES_A_PAIR and not builder.option("rate_unit"):
        how = "read as in Abilene's own files: the first of five, in 100 bytes every 5 minutes"
        builder.note(f"pairs {how}", len(square.cells))
        counts = _read_with_diagonal(square, Field("cost", "", "the matrix"), builder)
        return counts * _ABILENE_UNIT_MBPS
    field = Field("bandwidth_mbps", _corner_unit(square), square.corner or "the matrix")
    return _read_with_diagonal(square, field, builder)


def read_traffic_matrix(text: str, network: Network, builder: Builder) -> None:
    """From each row's router to each column's. Without names they are the network's, in order."""
    if is_matrix_a_line(text, len(network.routers)):
        square = _square_on_a_line(text, network.routers, builder)
    else:
        square = _square(text)
    names = square.names
    if not square.is_named:
        if len(names) != len(network.routers):
            raise InputError(
                f"it has {len(names)} rows, and the network {len(network.routers)} routers"
            )
        names = list(network.routers)
        builder.note("rows without a name, taken for the routers in their order", len(names))
    for line, name in zip(square.lines, names, strict=True):
        with at(f"line {line}"):
            network.index(name)
    mbps = _read_mbps(square, builder)
    builder.note("demands from a router to itself, left out", int((mbps.diagonal() > 0).sum()))
    np.fill_diagonal(mbps, np.nan)
    for i, j in np.argwhere(mbps > 0).tolist():
        builder.demands.append(
            Demand(f"{names[i]}-{names[j]}", names[i], names[j], float(mbps[i, j]))
        )
