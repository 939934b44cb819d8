"""Commands that bring a network up."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import output
from qroute.cli.options import (
    BackendOption,
    JsonOption,
    NetworkArgument,
    PlannerOption,
    PluginOption,
    load_plugins,
)
from qroute.support.errors import InputError, unknown

if TYPE_CHECKING:
    from qroute.scenarios.runner import RunResult

OutOption = Annotated[
    Path | None, typer.Option(help="The run's folder; by default a new one in qroute-runs.")
]
SlowOption = Annotated[
    float, typer.Option(metavar="N", help="Run the clock of a real backend N times slower.")
]
EXAMPLES = {
    path.stem: path
    for path in sorted((Path(__file__).parent.parent / "scenarios/examples").glob("*.yaml"))
}


def demo(
    example: Annotated[str, typer.Argument(help=f"One of {', '.join(EXAMPLES)}.")] = "demo",
    backend: BackendOption = "auto",
    out: OutOption = None,
    show: Annotated[bool, typer.Option("--show", help="Only print its scenario.")] = False,
    json: JsonOption = False,
    slow: SlowOption = 1,
) -> None:
    """Send voice, video and gaming across Abilene while a link fails; or run another example."""
    if example not in EXAMPLES:
        raise unknown("example", example, EXAMPLES)
    if show:
        print(EXAMPLES[example].read_text(), end="")
        return
    from qroute.recording import run_and_save
    from qroute.scenarios.loader import load_scenario

    loaded = load_scenario(EXAMPLES[example]).with_options(slow)
    _conclude(*run_and_save(loaded, backend, out, or_sim=backend == "auto"), json)


def run(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file.")],
    backend: BackendOption = "auto",
    out: OutOption = None,
    planner: PlannerOption = None,
    pcap: Annotated[bool, typer.Option("--pcap", help="Capture every link.")] = False,
    junit: Annotated[Path | None, typer.Option(help="Also write JUnit XML here.")] = None,
    plugin: PluginOption = None,
    json: JsonOption = False,
    strict: Annotated[
        bool,
        typer.Option("--strict", help="Expect flows without expectations to keep their policy."),
    ] = False,
    slow: SlowOption = 1,
) -> None:
    """Run a scenario, and check its expectations."""
    from qroute.model.writers import refuse_overwriting, save
    from qroute.recording import run_and_save
    from qroute.scenarios.loader import load_scenario

    if junit:
        refuse_overwriting(junit, scenario)
    if plugin:
        load_plugins(plugin)
    loaded = load_scenario(scenario).with_problem(planner=planner)
    loaded = loaded.with_options(slow, strict or None)
    if not loaded.flows:
        raise InputError(f"{scenario}: there are no flows to run; for a prompt, use `qroute up`")
    loaded = dataclasses.replace(loaded, capture=loaded.capture or pcap)
    result, folder = run_and_save(loaded, backend, out)
    if junit:
        save(junit, (folder / "junit.xml").read_bytes())
    _conclude(result, folder, json)


def _conclude(result: "RunResult", folder: Path, json: bool) -> None:
    from qroute.cli.results import print_result

    if json:
        output.print_json(result.as_json() | {"folder": str(folder)})
    else:
        print_result(result, folder)
    if result.untimely:
        output.complain(result.untimely)
    raise typer.Exit(3 if result.untimely else 0 if result.passed else 1)


def up(
    network: NetworkArgument,
    backend: BackendOption = "auto",
    planner: PlannerOption = None,
    slow: SlowOption = 1,
) -> None:
    """Bring a network up with its routes installed, and give Mininet's prompt."""
    from qroute.cli.interactive import run_prompt
    from qroute.scenarios.loader import load_scenario

    run_prompt(load_scenario(network).with_problem(planner=planner).with_options(slow), backend)


def shell(
    router: Annotated[str, typer.Argument(help="A router's name, or its id at the prompt.")],
    run: Annotated[str | None, typer.Option(help="The run's id, if several are up.")] = None,
) -> None:
    """Attach p4runtime-shell to a router of a running network, to read its tables."""
    from qroute.testbed.console import attach_shell

    attach_shell(router, run)
