"""`qroute sweep`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import options, output
from qroute.cli.running.demo import EXAMPLES
from qroute.support.progress import log

if TYPE_CHECKING:
    from qroute.scenarios.sweep.tables import SweepResult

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
    backend: options.Backend = "sim",
    out: Annotated[
        Path | None, typer.Option(help="The sweep's folder; by default one in qroute-sweeps.")
    ] = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    baseline: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Compare the other values of a key with this one, such as planner=lfa.",
        ),
    ] = None,
) -> None:
    """Run a scenario under many settings and seeds. Run again after an interruption, it resumes."""
    from qroute.scenarios.sweep.execution import Workers
    from qroute.scenarios.sweep.settings import read_flags, split_values
    from qroute.scenarios.sweep.sweep import Sweep
    from qroute.sweeps import builder, run_and_save

    if scenario in EXAMPLES and not Path(scenario).is_file():
        scenario = str(EXAMPLES[scenario])
    values = {key: split_values(text) for key, text in read_flags(settings or ()).items()}
    workers = Workers(jobs, cluster, options.load_plugins(plugin))
    build, reference = builder(scenario, as_flags=True), read_flags(baseline or (), "--baseline")
    ready = Sweep(build, values, workers, backend, seeds, seed, reference)
    result = run_and_save(ready, out)
    causes = Counter(run["error"] for run in result.runs if run["error"])
    for cause, count in causes.most_common(_MOST_CAUSES):
        log.warning("%d of %d runs are void: %s", count, len(result.runs), cause)
    if json:
        output.print_json(result.as_json())
    else:
        _print_summary(result, ready.baseline)
    if not result.summary:
        output.complain("every run is void")
        raise typer.Exit(3)


def _print_summary(result: "SweepResult", baseline: dict[str, str]) -> None:
    """The main figures, how the runs ended, and where the rest is."""
    from qroute.scenarios.sweep.overview import overview

    for table in overview(result.summary, baseline):
        output.say(f"{table.title}:")
        output.print_table(table.header, table.rows, table.figures)
        output.say()
    if result.summary:
        output.say("A figure has no interval if it has one run, or is a delay or rate on which all")
        output.say("runs agree. Best effort and TCP are no part of `kept policy` or `on time`.")
    verdicts = Counter(run["verdict"] for run in result.runs)
    counts = ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common())
    output.say(f"Runs: {counts}. The tables, the figures and report.html are in {result.folder}")
