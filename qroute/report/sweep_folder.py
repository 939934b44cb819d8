"""Reads the folder that a sweep leaves."""

import csv
import io
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from qroute.model.parsing.cells import FORMULA
from qroute.model.parsing.text import read_text
from qroute.model.parsing.trees import expect
from qroute.scenarios.results.run_folder import DATA_FILES, read_stored
from qroute.scenarios.sweep.summary import DIFFERENCE_COLUMNS
from qroute.scenarios.sweep.tables import RUNS, SUMMARY, SWEEP, SWEEP_VERSION
from qroute.support.errors import InputError, at, unknown

_OLD_STATISTICS = (
    "An earlier qroute made this summary. Its intervals for shares may be too narrow, and it "
    "counts best effort as keeping a policy; run the sweep again before you publish it."
)

Row = dict[str, Any]  # by column: a float or NaN if a chart needs a number there, and else text


@dataclass(frozen=True)
class StoredSweep:
    """The three files of a sweep's folder."""

    scenario: str
    backend: str
    settings: dict[str, list[str]]
    seeds: list[int]
    runs: list[Row]
    summary: list[Row]
    baseline: dict[str, str] = field(default_factory=dict)  # what its differences are from
    caveat: str = ""  # what a reader must know of its summary

    def where(self, chosen: Mapping[str, Collection[str]]) -> "StoredSweep":
        """The part in which each of these settings has one of these values."""
        for key, values in chosen.items():
            if key not in self.settings:
                raise unknown("setting", key, self.settings)
            for value in values:
                if value not in self.settings[key]:
                    raise unknown("value", value, self.settings[key]).at(key)

        def wanted(row: Row) -> bool:
            return all(row[key] in values for key, values in chosen.items())

        return replace(
            self,
            settings=self.settings | {key: list(dict.fromkeys(chosen[key])) for key in chosen},
            runs=list(filter(wanted, self.runs)),
            summary=list(filter(wanted, self.summary)),
        )


def is_sweep(folder: Path) -> bool:
    """Whether a sweep wrote this folder."""
    return (folder / SWEEP).is_file()


def data_files(folders: Sequence[Path]) -> list[str]:
    """All that these folders, of runs or of sweeps, may hold and nothing may overwrite."""
    names = *DATA_FILES, SWEEP, RUNS, SUMMARY
    return [str(folder / name) for folder in folders for name in names]


def load_sweep(folder: Path) -> StoredSweep:
    """Raises `InputError` if a file is missing or damaged."""
    about = read_stored(folder / SWEEP, SWEEP_VERSION)
    with at(folder / SWEEP):
        for key, kind in (("scenario", str), ("settings", dict), ("seeds", list)):
            with at(key):
                expect(about.get(key), kind)
        settings = {}
        for key, values in about["settings"].items():
            with at("settings", key):
                settings[key] = list(dict.fromkeys(map(str, expect(values, list))))
        with at("baseline"):
            baseline = {k: str(v) for k, v in expect(about.get("baseline", {}), dict).items()}
    runs = _read_table(
        folder / RUNS, settings, ("seed", "verdict", "error", "flow", "policy"), ("delay_ms",)
    )
    figures = ("n", "mean", "low", "high", *DIFFERENCE_COLUMNS)
    summary = _read_table(folder / SUMMARY, settings, ("flow", "metric", "n", "mean"), figures)
    return StoredSweep(
        about["scenario"],
        str(about.get("backend")),
        settings,
        about["seeds"],
        runs,
        summary,
        baseline,
        caveat="" if "statistics" in about else _OLD_STATISTICS,
    )


def _read_table(
    path: Path, settings: dict[str, list[str]], needed: tuple[str, ...], numbers: tuple[str, ...]
) -> list[Row]:
    """Only the columns of the settings, and those that are named."""
    with at(path):
        reader = csv.reader(io.StringIO(read_text(path)))
        try:
            header = list(map(_unguarded, next(reader, [])))
            if missing := [name for name in (*settings, *needed) if name not in header]:
                raise InputError(f"there is no column {missing[0]!r}")
            texts = {name: header.index(name) for name in (*settings, *needed)}
            figures = {name: header.index(name) for name in numbers if name in header}
            rows = []
            for cells in filter(None, reader):
                with at(f"line {reader.line_num}"):
                    if len(cells) != len(header):
                        raise InputError(f"there are {len(cells)} cells, not {len(header)}")
                    row: Row = {name: _unguarded(cells[i]) for name, i in texts.items()}
                    row |= dict.fromkeys(numbers, math.nan)
                    row |= {name: _number(name, cells[i]) for name, i in figures.items()}
                    _check_settings(row, settings)
                rows.append(row)
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}") from None
    return rows


def _check_settings(row: Row, settings: dict[str, list[str]]) -> None:
    for key, values in settings.items():
        if row[key] not in values:
            raise InputError(f"{key}: {SWEEP} does not list the value {row[key]!r}")


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _number(column: str, cell: str) -> float:
    try:
        value = float(cell or "nan")
    except ValueError:
        raise InputError(f"{column}: {cell!r} is not a number") from None
    return value if math.isfinite(value) else math.nan
