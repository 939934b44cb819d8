"""`qroute stf`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options, output


def stf(
    program: Annotated[
        Path, typer.Argument(metavar="PROGRAM", help="A .p4 file, or p4c's .json for BMv2.")
    ],
    test: Annotated[Path, typer.Argument(metavar="TEST.stf", help="Entries, packets and expects.")],
    json: options.Json = False,
) -> None:
    """Run a packet test in p4c's STF format on the engine."""
    from qroute.model.parsing.text import read_text
    from qroute.p4src.compiler import example
    from qroute.p4src.loading import load_program
    from qroute.support.errors import at
    from qroute.testbed.engine.pipeline import Pipeline
    from qroute.testbed.engine.stf.runner import run_stf

    loaded = load_program(example(str(program)) or program)
    with at(program):
        pipeline = Pipeline(loaded, 1)
    with at(test):
        result = run_stf(pipeline, read_text(test), must_check=True)
    verdict = "FAILED" if result.failures else "PASSED"
    summary = f"{verdict}: {result.packets} packets sent, {len(result.failures)} failures"
    shown = {"passed": not result.failures} | result._asdict()
    output.print_either(json, shown, *result.notes, *result.failures, summary)
    raise typer.Exit(1 if result.failures else 0)
