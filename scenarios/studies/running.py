"""Runs a study, and writes its tables."""

import dataclasses
import itertools
import math
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from qroute.model.writers import csv_text, save
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.means import Row
from qroute.scenarios.studies.study import Options, Study, SweepStudy
from qroute.scenarios.sweep.execution import Task, Workers, execute
from qroute.scenarios.sweep.sweep import MAX_RUNS, Sweep
from qroute.support.errors import InputError, MachineError
from qroute.support.progress import log


def run_study(
    name: str, options: Options, out: Path, jobs: int | None = None, cluster: str | None = None
) -> tuple[list[Row], list[Path]]:
    """The rows, and the files written. Until the end, each finished case is kept in `out`."""
    study, workers = STUDIES[name], Workers(jobs, cluster, options.plugins)
    kept = out / f".{name}-{options.fingerprint()}"
    usual = 1 if options.network and study.draws_only_networks else study.seeds[options.full]
    seeds = range(options.seed, options.seed + (options.seeds or usual))
    if isinstance(study, SweepStudy):
        rows = _swept(study, options, seeds, kept, workers)
    else:
        rows = _measured(study, options, seeds, kept, workers)
    files = [out / f"{name}.csv", out / f"{name}-summary.csv"]
    for path, table in zip(files, (rows, study.summarise(rows)[0]), strict=True):
        save(path, csv_text(table[0], (row.values() for row in table)))
    shutil.rmtree(kept)
    return rows, files


def _swept(
    study: SweepStudy, options: Options, seeds: range, kept: Path, workers: Workers
) -> list[Row]:
    build, settings = study.variants(options)
    sweep = Sweep(build, settings, workers, seeds=len(seeds), first_seed=seeds[0])
    _announce(math.prod(map(len, settings.values())), seeds)
    runs = sweep.run(kept)
    if void := next((run for run in runs if run["error"]), None):
        shutil.rmtree(kept)
        is_input = void.get("status") == InputError.exit_status
        raise (InputError if is_input else MachineError)(void["error"])
    return list(study.tabulate(runs))


def _measured(
    study: Study, options: Options, seeds: range, kept: Path, workers: Workers
) -> list[Row]:
    cases = study.cases(options)
    if len(cases) * len(seeds) > MAX_RUNS:
        raise InputError(f"that makes {len(cases) * len(seeds):,} runs; the limit is {MAX_RUNS:,}")
    runs = list(itertools.product(range(len(seeds)), cases))
    _announce(len(cases), seeds)

    def make_task(number: int) -> Task:
        instance, case = runs[number]
        own = dataclasses.replace(options, seed=seeds[instance], instance=instance)
        return partial(_rows_of, study.measure, case, own)

    if study.alone:
        workers = workers._replace(jobs=1)
    return [row for rows in execute("study", len(runs), make_task, kept, workers) for row in rows]


def _announce(cases: int, seeds: range) -> None:
    named = f"the seeds {seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else f"the seed {seeds[0]}"
    log.info("Measuring %d %s with %s", cases, "case" if cases == 1 else "cases", named)


def _rows_of(measure: Any, case: Any, options: Options) -> list[Row]:
    return [row | {"seed": options.seed} for row in measure(case, options)]
