"""`qroute demo`."""

from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options
from qroute.cli.running.run import conclude
from qroute.support.errors import unknown

EXAMPLES = {
    path.stem: path
    for path in sorted((Path(__file__).parents[2] / "scenarios/examples").glob("*.yaml"))
}


def demo(
    example: Annotated[str, typer.Argument(help=f"One of {', '.join(EXAMPLES)}.")] = "demo",
    backend: options.Backend = "auto",
    out: options.Out = None,
    show: Annotated[bool, typer.Option("--show", help="Only print its scenario.")] = False,
    json: options.Json = False,
    slow: options.Slow = 1,
) -> None:
    """Send four flows across a busy Abilene while a link fails; or run another example."""
    if example not in EXAMPLES:
        raise unknown("example", example, EXAMPLES)
    if show:
        print(EXAMPLES[example].read_text(), end="")
        return
    from qroute.recording import run_and_save
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.results.origin import Origin

    loaded = load_scenario(EXAMPLES[example]).with_options(slow)
    origin = Origin(EXAMPLES[example], files=[EXAMPLES[example]])
    conclude(*run_and_save(loaded, backend, out, origin, or_sim=backend == "auto"), json)
