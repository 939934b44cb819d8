"""`qroute study`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import output
from qroute.cli.options import JsonOption, PluginOption, load_plugins
from qroute.cli.running.sweep import ClusterOption, JobsOption
from qroute.support.errors import InputError, unknown

_NAMES = "size, shape, compliance, failures, overhead, 4d, admission or blocking."
# The options that only some studies have a use for.
_TAKEN_BY = {
    "--algorithm": ("4d", "admission", "blocking"),
    "--planner": ("size", "shape", "compliance", "failures", "overhead"),
    "--flows": ("compliance", "failures", "4d", "admission", "blocking"),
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
        list[str] | None, typer.Option(help="Only this algorithm or scheduler. May be repeated.")
    ] = None,
    flows: Annotated[
        int | None,
        typer.Option("--flows", "--requests", min=1, help="How many, in each case."),
    ] = None,
    headroom: Annotated[str | None, typer.Option(help="Such as 2%.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    out: Annotated[Path, typer.Option(help="The folder for the CSV and plots.")] = _OUT,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    plugin: PluginOption = None,
    json: JsonOption = False,
) -> None:
    """Repeat a paper's evaluation. Run again after an interruption, it resumes."""
    from qroute.controlplane.planner.catalogue import COMPILED, select_planners
    from qroute.model import units
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.studies.catalogue import STUDIES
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
    options = Options(
        plugins=load_plugins(plugin),
        network=load_scenario(network).require_qroute("studies") if network else None,
        full=full,
        seed=seed,
        flows=flows,
        headroom=None if headroom is None else units.parse(headroom, "%") / 100,
        planners=select_planners(planner) if planner else COMPILED,
        algorithms=list(dict.fromkeys(algorithm or ())),
    )
    rows, files = run_study(name, options, out, jobs, cluster)
    summary, advice = STUDIES[name].summarise(rows)
    if json:
        shown = {"summary": summary, "advice": advice, "files": list(map(str, files))}
        output.print_json({"study": name, "rows": rows, **shown})
        return
    numeric = [i for i, cell in enumerate(summary[0].values()) if not isinstance(cell, str)]
    cells = [["-" if cell is None else cell for cell in row.values()] for row in summary]
    output.print_table(list(summary[0]), cells, numeric)
    output.say("\n".join(["", *advice, f"Wrote {', '.join(map(str, files))}"]))
