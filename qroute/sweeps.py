"""The public way to run a scenario under many settings and seeds."""

import dataclasses
import glob
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from qroute.controlplane.plugins import read_plugin
from qroute.model import arguments
from qroute.model.sources import Source
from qroute.scenarios.loader import load_scenario, scenario_from_mapping
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep.execution import Workers
from qroute.scenarios.sweep.settings import overrides_of, read_argument_lists, read_arguments
from qroute.scenarios.sweep.summary import summarise
from qroute.scenarios.sweep.sweep import Build, Sweep
from qroute.scenarios.sweep.tables import (
    DEFAULT_PARENT,
    SweepResult,
    kept_runs,
    mention_unfinished,
    save_tables,
)
from qroute.support.errors import InputError
from qroute.support.inputs import read_once


def sweep(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    settings: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: int = 1,
    seed: int | None = None,
    backend: str = "sim",
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    plugins: Iterable[str | os.PathLike[str]] = (),
    baseline: Mapping[str, Any] | None = None,
) -> SweepResult:
    """Run a scenario with each combination of `settings`, and with each of so many `seeds`.

    `settings` is such as `{"planner": ["exact", "lfa"], "events.0.fail_links": range(6)}`. The
    seeds count up from `seed`, or from the scenario's. It uses `jobs` processes, by default one
    for each core, or the Dask scheduler at `cluster`; `plugins` are files to run there first.
    With `out`, it leaves tables, figures and a report, and resumes after an interruption.

    With a `baseline`, such as `{"planner": "lfa"}`, each row of the summary also has its
    `difference` from that, taken seed by seed.

    Raises `InputError` for a wrong setting, before any run. A run that goes wrong is a void row.
    """
    seeds = arguments.whole("seeds", seeds, 1)
    if seed is not None:
        seed = arguments.whole("seed", seed, 0)
    if jobs is not None:
        jobs = arguments.whole("jobs", jobs, 1)
    if cluster is not None:
        arguments.text("cluster", cluster)
    folder = None if out is None else arguments.path("out", out)
    paths = arguments.listed("plugins", plugins, "a list of files")
    files = tuple(read_plugin(arguments.path("a plugin", path)) for path in paths)
    workers = Workers(jobs, cluster, files)
    values, reference = read_argument_lists(settings), read_arguments(baseline, "baseline")
    ready = Sweep(builder(scenario), values, workers, backend, seeds, seed, reference)
    if folder is not None:
        return run_and_save(ready, folder)
    with tempfile.TemporaryDirectory(prefix="qroute-sweep-") as kept:
        runs = ready.run(Path(kept))
    return SweepResult(runs, summarise(runs, ready.baseline))


def builder(scenario: object, *, as_flags: bool = False) -> Build:
    """What resolves a scenario's file or dict under other settings. The file is read once."""
    source: Source | Mapping[str, Any]
    if isinstance(scenario, Mapping):
        source = scenario
    else:
        arguments.path("the scenario", scenario)
        source = Source(str(scenario))

    @read_once
    def content() -> dict[str, Any]:
        """A dict is an input like any file, and so is part of the sweep's fingerprint."""
        return dict(cast(Mapping[str, Any], source))

    def build(settings: Mapping[str, str], seed: int | None) -> Scenario:
        overrides = overrides_of(settings, seed, as_flags=as_flags)
        if isinstance(source, Source):
            loaded = load_scenario(source, None, overrides)
        else:
            loaded = scenario_from_mapping(content(), None, overrides)
        if not loaded.flows:
            raise InputError(f"{loaded.name}: there are no flows to run")
        return loaded.with_planning(None, None)

    return build


def run_and_save(ready: Sweep, out: Path | None) -> SweepResult:
    """Run a sweep into a folder, with its report. By default that is named after its inputs."""
    from qroute.report.sweep import write_sweep_report

    if out is None:
        out = DEFAULT_PARENT / f"{ready.name}-{ready.fingerprint[:8]}"
        earlier = list(DEFAULT_PARENT.glob(f"{glob.escape(ready.name)}-*"))
    else:
        earlier = [out, *out.glob("sweep-*")]
    kept = kept_runs(out, ready)
    mention_unfinished(kept, earlier)
    runs = ready.run(kept)
    result = SweepResult(runs, summarise(runs, ready.baseline))
    files = save_tables(out, ready, result)
    folder = files[0].parent
    files += write_sweep_report(folder)
    shutil.rmtree(kept, ignore_errors=True)
    return dataclasses.replace(result, folder=folder, files=files)
