"""`qroute run`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError

if TYPE_CHECKING:
    from qroute.scenarios.runner import RunResult


def run(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file.")],
    backend: options.Backend = "auto",
    out: options.Out = None,
    planner: options.Planner = None,
    pcap: Annotated[bool, typer.Option("--pcap", help="Capture every link.")] = False,
    junit: Annotated[Path | None, typer.Option(help="Also write JUnit XML here.")] = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    strict: Annotated[
        bool,
        typer.Option("--strict", help="Expect flows without expectations to keep their policy."),
    ] = False,
    slow: options.Slow = 1,
    program: options.Program = None,
    protect: options.Protect = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
) -> None:
    """Run a scenario, and check its expectations."""
    from qroute.model.writers import refuse_overwriting, save
    from qroute.recording import run_and_save
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.results.origin import Origin, noting_files, plugin_hashes
    from qroute.scenarios.schemes.own.choice import choose
    from qroute.scenarios.sweep.settings import overrides_of, read_flags

    if junit:
        refuse_overwriting(junit, scenario)
    plugins = plugin_hashes(options.load_plugins(plugin) if plugin else ())
    changes = read_flags(settings or ())
    with noting_files() as files:
        overrides = overrides_of(changes, seed, as_flags=True)
        loaded = load_scenario(scenario, choose(program), overrides)
    loaded = loaded.with_options(slow, strict or None)
    if not loaded.flows:
        raise InputError(f"{scenario}: there are no flows to run; for a prompt, use `qroute up`")
    loaded = loaded.with_planning(planner, protect, sends_flows=True)
    loaded = dataclasses.replace(loaded, capture=loaded.capture or pcap)
    origin = Origin(scenario, changes, seed, program, None, planner, protect, plugins, files)
    result, folder = run_and_save(loaded, backend, out, origin)
    if junit:
        save(junit, (folder / "junit.xml").read_bytes())
    conclude(result, folder, json, list(plugins))


def conclude(result: "RunResult", folder: Path, json: bool, plugins: Sequence[str] = ()) -> None:
    """Print a run's result, and exit with the status of its verdict."""
    from qroute.cli.running.results import print_result

    if json:
        output.print_json(result.as_json() | {"folder": str(folder)})
    else:
        print_result(result, folder, plugins)
    if result.untimely:
        output.complain(result.untimely)
    raise typer.Exit(3 if result.untimely else 0 if result.passed else 1)
