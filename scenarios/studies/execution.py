"""Runs a study's cases: on every core or on a Dask cluster, and only those still missing."""

import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import threading
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from qroute.controlplane import plugins
from qroute.model.writers import csv_text, save
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.study import Options, Row
from qroute.support import progress
from qroute.support.errors import MachineError
from qroute.support.machine import usable_cores

Finished = Generator[tuple[int, list[Row]], None, None]
_CONNECT_S = 10


def run_study(
    name: str, options: Options, out: Path, jobs: int | None = None, cluster: str | None = None
) -> tuple[list[Row], list[Path]]:
    """The rows, and the files written. Until the end, each finished case is kept in `out`."""
    cases = dict(enumerate(STUDIES[name].cases(options)))
    kept = out / f".{name}-{options.fingerprint()}"
    kept.mkdir(parents=True, exist_ok=True)
    missing = {i: case for i, case in cases.items() if not (kept / f"{i}.json").exists()}
    if len(missing) < len(cases):
        progress.log.info(
            "Resuming: %d of %d cases are done", len(cases) - len(missing), len(cases)
        )
    counter = progress.Progress(f"Study {name}, cases", len(missing))
    finished = (
        _on_cluster(name, missing, options, cluster)
        if cluster
        else _here(name, missing, options, jobs)
    )
    with contextlib.closing(finished):
        for number, found in finished:
            save(kept / f"{number}.json", json.dumps(found))
            counter.advance()
    rows = [row for i in cases for row in json.loads((kept / f"{i}.json").read_text())]
    files = _write(name, rows, out)
    shutil.rmtree(kept)
    return rows, files


def _measure(name: str, case: Any, options: Options) -> list[Row]:
    plugins.load_installed()
    for plugin in options.plugins:
        plugins.run_plugin(plugin)
    return list(STUDIES[name].measure(case, options))


def _here(name: str, cases: dict[int, Any], options: Options, jobs: int | None) -> Finished:
    jobs = 1 if STUDIES[name].alone else min(jobs or usable_cores(), len(cases))
    if jobs <= 1:
        yield from ((i, _measure(name, case, options)) for i, case in cases.items())
        return
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _end_with_parent, (watched,))
    with pool, lifeline:
        numbers = {pool.submit(_measure, name, case, options): i for i, case in cases.items()}
        try:
            yield from ((numbers[job], job.result()) for job in as_completed(numbers))
        except BrokenProcessPool:
            raise MachineError(
                "a worker process died, perhaps for lack of memory; run the study again with "
                "fewer --jobs, and it resumes"
            ) from None
        pool.shutdown()


def _end_with_parent(lifeline: Any) -> None:
    """The pipe closes however the parent ends. A kernel would not notice Ctrl-C."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(name: str, cases: dict[int, Any], options: Options, address: str) -> Finished:
    """Dask runs a case again if its worker dies."""
    try:
        import distributed
    except ImportError:
        raise MachineError("--cluster needs Dask; run `pip install distributed`") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MachineError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            progress.log.warning(
                "the scheduler has no workers, so the study is waiting; start some with "
                "`dask worker %s`",
                address,
            )
        numbers = {
            client.submit(_measure, name, case, options, pure=False): i for i, case in cases.items()
        }
        try:
            for job in distributed.as_completed(numbers, loop=client.loop):
                yield numbers[job], job.result()
        except (distributed.KilledWorker, distributed.CancelledError, ImportError) as error:
            raise MachineError(
                f"the cluster could not run a case ({error}); its workers need this version of "
                "qroute. Run the study again, and it resumes"
            ) from None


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
