"""`qroute study`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError, unknown

_NAMES = "size, shape, compliance, failures, overhead, 4d, admission or blocking."
# The options that only some studies have a use for.
_TAKEN_BY = {
    "--algorithm": ("size", "shape", "4d", "admission", "blocking"),
    "--planner": ("size", "shape", "compliance", "failures", "overhead"),
    "--flows": ("size", "shape", "compliance", "failures", "4d", "admission", "blocking"),
    "--headroom": ("size", "shape", "compliance", "failures"),
    "--network": ("size", "shape", "compliance", "failures", "4d", "admission", "blocking"),
}
_OUT = Path("qroute-studies")


def study(
    name: Annotated[str, typer.Argument(help=_NAMES)],
    network: Annotated[str | None, typer.Option(help="Use this network instead.")] = None,
    full: Annotated[bool, typer.Option("--full", help="The paper's scale; takes longer.")] = False,
    planner: Annotated[
        str | None, typer.Option(help="Such as exact,lfa, or all; by default exact,paper.")
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            help="Only this algorithm or scheduler. May be repeated. Unless --planner is given, "
            "size and shape have a*prune, h_mcop and mh_mcop."
        ),
    ] = None,
    flows: Annotated[
        int | None,
        typer.Option("--flows", "--requests", min=1, help="How many, in each case."),
    ] = None,
    headroom: Annotated[str | None, typer.Option(help="Such as 2%.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 1,
    out: Annotated[Path, typer.Option(help="The folder for the tables and figures.")] = _OUT,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    seeds: Annotated[
        int | None, typer.Option(min=1, help="Instances of each case; by default 3 to 20.")
    ] = None,
) -> None:
    """Repeat a paper's evaluation. Run again after an interruption, it resumes."""
    from qroute.controlplane.planner.catalogue import COMPILED, select_planners
    from qroute.model import units
    from qroute.report.study import write_study_figures
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.qroute.problems import qroute_of
    from qroute.scenarios.studies.catalogue import STUDIES
    from qroute.scenarios.studies.peers import PEERS
    from qroute.scenarios.studies.running import run_study
    from qroute.scenarios.studies.study import Options

    name = name.lower()
    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    given = {"--algorithm": algorithm, "--planner": planner, "--flows": flows}
    for option, value in (given | {"--headroom": headroom, "--network": network}).items():
        if value and name not in _TAKEN_BY[option]:
            others = ", ".join(_TAKEN_BY[option])
            raise InputError(f"{option} does not apply to the study {name}, only to {others}")
    peers = PEERS if name in ("size", "shape") and not planner else ()
    plugins = options.load_plugins(plugin)
    if scenario := load_scenario(network) if network else None:
        qroute_of(scenario, "studies")
    chosen = Options(
        plugins=plugins,
        network=scenario,
        full=full,
        seed=seed,
        flows=flows,
        headroom=None if headroom is None else units.parse(headroom, "%") / 100,
        planners=select_planners(planner) if planner else COMPILED,
        algorithms=list(dict.fromkeys(algorithm or peers)),
        seeds=seeds,
    )
    rows, files = run_study(name, chosen, out, jobs, cluster)
    figures, captions = write_study_figures(name, rows, out)
    summary, advice = STUDIES[name].summarise(rows)
    if json:
        written = {"files": list(map(str, files + figures)), "captions": captions}
        shown = {"rows": rows, "summary": summary, "advice": advice}
        output.print_json({"study": name, **shown, **written})
        return
    _print_summary(summary, STUDIES[name].shown)
    count = summary[0]["seeds"]
    method = (
        f"Means of {count} seeds, with 95% intervals. A figure on which all agree may have none."
        if count > 1
        else "One instance of each case. For intervals, give two or more --seeds."
    )
    wrote = f"Wrote {', '.join(map(str, files))} and the figures in {figures[-1].parent}"
    output.say("\n".join(["", method, *advice, wrote]))


def _print_summary(summary: list[dict[str, Any]], shown: Sequence[str]) -> None:
    """A mean and the ends of its interval share a column."""
    first = summary[0]
    columns = shown or [key for key in first if not key.endswith(("_low", "_high", "seeds"))]
    numeric = [i for i, key in enumerate(columns) if not isinstance(first[key], str)]
    cells = [[_cell(row, key) for key in columns] for row in summary]
    output.print_table(columns, cells, numeric)


def _cell(row: dict[str, Any], key: str) -> str:
    from qroute.scenarios.sweep.overview import estimate_text

    if not isinstance(row[key], float):
        return "-" if row[key] is None else str(row[key])
    low, high = (row.get(f"{key}_{end}", math.nan) for end in ("low", "high"))
    return estimate_text(row[key], low, high, digits=3 if key.endswith("_s") else 2)
