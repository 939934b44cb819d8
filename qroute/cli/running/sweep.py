"""`qroute sweep`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qroute.cli import output
from qroute.cli.options import BackendOption, JsonOption, PluginOption, load_plugins
from qroute.cli.running.demo import EXAMPLES
from qroute.support.progress import log

if TYPE_CHECKING:
    from qroute.scenarios.sweep.tables import SweepResult

JobsOption = Annotated[int | None, typer.Option(min=1, help="Processes; by default all cores.")]
ClusterOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]
_SHOWN = {
    "compliant_pct": "kept policy %",
    "on_time_pct": "on time %",
    "loss_pct": "loss %",
    "delay_ms": "delay ms",
}
_MOST_CAUSES = 5


def sweep(
    scenario: Annotated[
        str, typer.Argument(metavar="SCENARIO", help="A scenario file, or an example of `demo`.")
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=A,B",
            help="The values to try for a key, such as planner=exact,lfa. May be repeated.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Runs for each combination.")] = 1,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The first seed; by default the scenario's.")
    ] = None,
    backend: BackendOption = "sim",
    out: Annotated[
        Path | None, typer.Option(help="The sweep's folder; by default one in qroute-sweeps.")
    ] = None,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    plugin: PluginOption = None,
    json: JsonOption = False,
) -> None:
    """Run a scenario under many settings and seeds. Run again after an interruption, it resumes."""
    from qroute.scenarios.sweep.execution import Workers
    from qroute.scenarios.sweep.settings import read_flags, split_values
    from qroute.scenarios.sweep.sweep import Sweep
    from qroute.scenarios.sweep.tables import DEFAULT_PARENT
    from qroute.sweeps import builder, run_and_save

    if scenario in EXAMPLES and not Path(scenario).is_file():
        scenario = str(EXAMPLES[scenario])
    values = {key: split_values(text) for key, text in read_flags(settings or ()).items()}
    workers = Workers(jobs, cluster, load_plugins(plugin))
    ready = Sweep(builder(scenario, as_flags=True), values, workers, backend, seeds, seed)
    result = run_and_save(ready, out or DEFAULT_PARENT / f"{ready.name}-{ready.fingerprint[:8]}")
    causes = Counter(run["error"] for run in result.runs if run["error"])
    for cause, count in causes.most_common(_MOST_CAUSES):
        log.warning("%d of %d runs are void: %s", count, len(result.runs), cause)
    if json:
        output.print_json(result.as_json())
    else:
        _print_summary(result, list(values))
    if not result.summary:
        output.complain("every run is void")
        raise typer.Exit(3)


def _print_summary(result: "SweepResult", keys: list[str]) -> None:
    """A line for each combination of settings, for all flows together."""
    from qroute.scenarios.sweep.summary import ALL_FLOWS

    lines: dict[tuple[str, ...], dict[str, str]] = {
        tuple(run["settings"].values()): {} for run in result.runs
    }
    for row in result.summary:
        if row["flow"] == ALL_FLOWS:
            lines[tuple(row["settings"].values())][row["metric"]] = _estimate(row)
    cells = [[*values, *(line.get(m, "-") for m in _SHOWN)] for values, line in lines.items()]
    header = [*keys, *_SHOWN.values()]
    output.print_table(header, cells, range(len(keys), len(header)))
    verdicts = Counter(run["verdict"] for run in result.runs)
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common())
    output.say(f"\nMeans of all flows, with 95% intervals from two seeds up. Runs: {counts}.")
    output.say(f"The tables, the figures and report.html are in {result.folder}")


def _estimate(row: dict[str, Any]) -> str:
    mean, low, high = (output.number(row[key]) for key in ("mean", "low", "high"))
    return mean if row["low"] is None else f"{mean} [{low}, {high}]"
