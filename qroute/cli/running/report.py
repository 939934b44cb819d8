"""`qroute report`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options, output


def report(
    run: Annotated[Path, typer.Argument(help="A run's folder, or a sweep's.")],
    other: Annotated[Path | None, typer.Argument(help="A second run, to set beside it.")] = None,
    out: Annotated[Path | None, typer.Option(help="The HTML file to write.")] = None,
    json: options.Json = False,
) -> None:
    """Write a run's or a sweep's report again, or one that compares two runs."""
    from qroute.model.writers import refuse_overwriting
    from qroute.report.page import REPORT, write_report
    from qroute.report.sweep import write_sweep_report
    from qroute.report.sweep_folder import data_files, is_sweep
    from qroute.support.errors import InputError

    folders = [path.parent if path.is_file() else path for path in filter(None, (run, other))]
    path = out or folders[-1] / ("comparison.html" if other else REPORT)
    path = path / REPORT if path.is_dir() else path
    refuse_overwriting(path, *data_files(folders))
    sweep = next(filter(is_sweep, folders), None)
    if sweep and other:
        raise InputError(f"{sweep}: this is a sweep, and only two runs can be compared")
    if sweep:
        write_sweep_report(sweep, path)
    else:
        write_report(folders, path)
    output.print_either(json, {"report": str(path)}, f"Wrote {path}")
