"""`qroute report`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import output
from qroute.cli.options import JsonOption


def report(
    run: Annotated[Path, typer.Argument(help="A run's folder.")],
    other: Annotated[Path | None, typer.Argument(help="A second run, to set beside it.")] = None,
    out: Annotated[Path | None, typer.Option(help="The HTML file to write.")] = None,
    json: JsonOption = False,
) -> None:
    """Write a run's report again, or one that compares two runs."""
    from qroute.model.writers import refuse_overwriting
    from qroute.report.page import REPORT, write_report
    from qroute.scenarios.results.run_folder import DATA_FILES

    folders = [path.parent if path.is_file() else path for path in filter(None, (run, other))]
    path = out or folders[-1] / ("comparison.html" if other else REPORT)
    path = path / REPORT if path.is_dir() else path
    refuse_overwriting(path, *(str(folder / name) for folder in folders for name in DATA_FILES))
    write_report(folders, path)
    if json:
        output.print_json({"report": str(path)})
    else:
        output.say(f"Wrote {path}")
