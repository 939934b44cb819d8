"""`qroute variant`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options, output


def variant(
    folder: Annotated[Path, typer.Argument(help="By default, the current one.")] = Path(),
    json: options.Json = False,
) -> None:
    """Copy QROUTE's P4 into FOLDER/p4src, to change into a variant of your own."""
    from qroute.p4src.variant import copy_out

    sources = copy_out(folder)
    advice = f"\nEdit it, and run: qroute run SCENARIO --program {shlex.quote(str(folder))}"
    output.print_either(
        json,
        {"folder": str(folder), "sources": str(sources)},
        f"Copied QROUTE's P4 into {sources}",
        advice,
    )
