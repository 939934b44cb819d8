"""An Excel workbook's first sheet, as the CSV that its cells mean."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from qroute.model.parsing.archives import too_large, unzip_workbook
from qroute.support.errors import InputError

# openpyxl needs many times a part's size in memory, so these are below the limit for a file.
MAX_BYTES = 64 << 20
MAX_ELEMENTS = 2_000_000
MAX_CELLS = 5_000_000
_MAX_ROWS = 1 << 20  # Excel's own
_FORMULA = re.compile(rb"<(\w+:)?f[ />]")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')
_UNIT = re.compile(r"%|[nuµμm]?s|k?m|[kMGT]?(bps|bit/s|b/s)", re.IGNORECASE)


def read_workbook(data: bytes) -> tuple[str, str, list[str]]:
    """The text and the title of the first visible sheet that is not empty; and the other titles."""
    parts = unzip_workbook(data, MAX_BYTES)
    _check_xml(parts)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and charts that it drops
            return _first_sheet(parts)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        raise InputError(f"the workbook is damaged: {str(error)[:200]}") from None


def _check_xml(parts: dict[str, bytes]) -> None:
    elements = 0
    for name, part in parts.items():
        if b"<!ENTITY" in part.replace(b"\0", b""):  # in UTF-16 too
            raise InputError(f"{name} declares an XML entity; the limit is none")
        elements += part.count(b"<") - part.count(b"</")
    if elements > MAX_ELEMENTS:
        raise InputError(
            f"the workbook expands too far; the limit is {MAX_ELEMENTS:,} XML elements, "
            "so save the sheet as CSV"
        )


def _open(parts: dict[str, bytes], *, values: bool) -> Any:
    """The parts are packed anew, so that openpyxl sees only what has been measured."""
    import openpyxl  # slow to import, and seldom needed

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _first_sheet(parts: dict[str, bytes]) -> tuple[str, str, list[str]]:
    book = _open(parts, values=True)
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        rows = _texts(sheet)
        if any(map(_FORMULA.search, parts.values())):
            _require_results(sheet, _open(parts, values=False)[sheet.title])
        if any(rows):
            others = [title for title in book.sheetnames if title != sheet.title]
            return _as_csv(rows), sheet.title, others
    raise InputError("the workbook has no visible sheet with anything in it")


def _too_many_cells() -> InputError:
    return InputError(
        f"the sheet expands too far; the limits are {MAX_CELLS:,} cells, "
        f"with the empty ones between, and {_MAX_ROWS:,} rows"
    )


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        if cells > MAX_CELLS or number > _MAX_ROWS:
            raise _too_many_cells()
        yield row


def _texts(sheet: Any) -> list[list[str]]:
    rows, size = [], 0
    for row in _rows(sheet):
        texts = []
        for cell in row:
            texts.append("" if cell.value is None else _text(cell))
            size += len(texts[-1])  # many cells may share one long string
            if size > MAX_BYTES:
                raise too_large(MAX_BYTES)
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
    return rows


def _require_results(values: Any, formulas: Any) -> None:
    """A script that writes a formula does not compute it, and its cell would pass for empty."""
    for row, written in zip(_rows(values), _rows(formulas), strict=True):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"sheet {values.title!r}: the formula in {formula.coordinate} has no result; "
                    "open the workbook in a spreadsheet, and save it"
                )


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return _number(value, cell.number_format or "")
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.15g}s"
    return re.sub(r"[\r\n]+", " ", str(value))


def _number(value: float, number_format: str) -> str:
    """The format `0%` shows 0.05 as 5%, and `0 "ms"` shows 5 as 5 ms."""
    for_positive = number_format[:255].partition(";")[0]
    if "%" in _LITERAL.sub("", for_positive):
        return f"{value * 100:.15g}%"
    words = "".join(map("".join, _LITERAL.findall(for_positive))).strip()
    return f"{value:.15g}{words if _UNIT.fullmatch(words) else ''}"


def _as_csv(rows: list[list[str]]) -> str:
    """Empty rows stay, so that a line's number is the row's. Empty columns at the left go."""
    filled = [row for row in rows if row]
    first = min(next(i for i, cell in enumerate(row) if cell) for row in filled)
    width = max(map(len, filled))
    if width * len(filled) > MAX_CELLS:
        raise _too_many_cells()
    file = io.StringIO()
    padded = (row and row[first:] + [""] * (width - len(row)) for row in rows)
    csv.writer(file, lineterminator="\n").writerows(padded)
    return file.getvalue()
