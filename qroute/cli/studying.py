"""`qroute study`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import output
from qroute.cli.output import JsonOption
from qroute.controlplane.errors import unknown


def study(
    name: Annotated[str, typer.Argument(help="size, shape, compliance, failures or overhead.")],
    network: Annotated[str | None, typer.Option(help="Use this network instead.")] = None,
    full: Annotated[bool, typer.Option("--full", help="The paper's scale; takes longer.")] = False,
    planner: Annotated[str | None, typer.Option(help="Only exact, or only paper.")] = None,
    flows: Annotated[int | None, typer.Option(min=1, help="How many flows to send.")] = None,
    headroom: Annotated[str | None, typer.Option(help="Such as 2%.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    out: Annotated[Path, typer.Option(help="The folder for the CSV and plot.")] = Path(
        "qroute-studies"
    ),
    json: JsonOption = False,
) -> None:
    """Repeat a part of the QROUTE paper's evaluation, for both planners."""
    from qroute.controlplane import units
    from qroute.controlplane.planner.plan import PLANNERS
    from qroute.scenarios.studies.catalogue import STUDIES
    from qroute.scenarios.studies.study import Options, run_study

    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    if planner not in (None, *PLANNERS):
        raise unknown("planner", planner, PLANNERS)
    share = None if headroom is None else units.parse(headroom, "%") / 100
    options = Options(network, full, seed, flows, share, [planner] if planner else PLANNERS)
    rows, files = run_study(name, STUDIES[name], options, out)
    if json:
        output.print_json({"study": name, "rows": rows, "files": list(map(str, files))})
        return
    numeric = [i for i, cell in enumerate(rows[0].values()) if not isinstance(cell, str)]
    output.print_table(list(rows[0]), [list(row.values()) for row in rows], numeric)
    output.say(f"\nWrote {' and '.join(map(str, files))}")
