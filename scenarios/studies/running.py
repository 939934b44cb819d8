"""Runs a study, and writes its table and plots."""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

from qroute.model.writers import csv_text, save
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.study import Options, Row, Study, SweepStudy
from qroute.scenarios.sweep.execution import Task, Workers, execute
from qroute.scenarios.sweep.sweep import Sweep
from qroute.support.errors import InputError, MachineError


def run_study(
    name: str, options: Options, out: Path, jobs: int | None = None, cluster: str | None = None
) -> tuple[list[Row], list[Path]]:
    """The rows, and the files written. Until the end, each finished case is kept in `out`."""
    study, workers = STUDIES[name], Workers(jobs, cluster, options.plugins)
    kept = out / f".{name}-{options.fingerprint()}"
    if isinstance(study, SweepStudy):
        rows = _swept(study, options, kept, workers)
    else:
        rows = _measured(study, options, kept, workers)
    files = _write(name, rows, out)
    shutil.rmtree(kept)
    return rows, files


def _swept(study: SweepStudy, options: Options, kept: Path, workers: Workers) -> list[Row]:
    runs = Sweep(*study.variants(options), workers).run(kept)
    if void := next((run for run in runs if run["error"]), None):
        shutil.rmtree(kept)
        is_input = void.get("status") == InputError.exit_status
        raise (InputError if is_input else MachineError)(void["error"])
    return list(study.tabulate(runs))


def _measured(study: Study, options: Options, kept: Path, workers: Workers) -> list[Row]:
    cases = study.cases(options)

    def make_task(number: int) -> Task:
        return partial(_rows_of, study.measure, cases[number], options)

    if study.alone:
        workers = workers._replace(jobs=1)
    return [row for rows in execute("study", len(cases), make_task, kept, workers) for row in rows]


def _rows_of(measure: Any, case: Any, options: Options) -> list[Row]:
    return list(measure(case, options))


def _write(name: str, rows: list[Row], out: Path) -> list[Path]:
    from matplotlib.figure import Figure

    figures = {}

    def new_figure(suffix: str = "", size: tuple[float, float] = (12, 4.5)) -> Figure:
        path = out / f"{name}{'-' * bool(suffix)}{suffix}.png"
        figures[path] = Figure(figsize=size, layout="constrained")
        return figures[path]

    save(out / f"{name}.csv", csv_text(rows[0], (row.values() for row in rows)))
    STUDIES[name].draw(rows, new_figure)
    for path, figure in figures.items():
        figure.savefig(path, dpi=100)
    return [out / f"{name}.csv", *figures]
