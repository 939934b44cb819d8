"""The arguments and options that several commands take, as in `json: options.Json = False`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from qroute.controlplane.plugins import Plugin
    from qroute.scenarios.scenario import Scenario

Network = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK", help="A scenario, a topology file, ring:8 or topohub:GROUP/NAME."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Backend = Annotated[str, typer.Option(help="auto, bmv2, embedded or sim.")]
Planner = Annotated[
    str | None,
    typer.Option(
        help="exact (the default), paper, a plugin's, or a baseline: spf, ecmp, lfa or ti-lfa. "
        "Add :delay for a baseline that routes by delay, as in lfa:delay."
    ),
]
Protect = Annotated[
    str | None,
    typer.Option(metavar="links|routers", help="The failure that backup entries must survive."),
]
Program = Annotated[
    str | None,
    typer.Option(
        help="A folder with your variant of QROUTE; or, in place of QROUTE, a .p4 file, "
        "p4c's .json, or ecmp."
    ),
]
Variant = Annotated[
    str | None, typer.Option(metavar="FOLDER", help="A folder with your variant of QROUTE.")
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(help="Run this Python file first, for its planners and algorithms."),
]
Out = Annotated[
    Path | None, typer.Option(help="The run's folder; by default a new one in qroute-runs.")
]
Slow = Annotated[
    float, typer.Option(metavar="N", help="Run the clock of a real backend N times slower.")
]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the scenario, such as flows.call.rate=2Mbps. May be repeated.",
    ),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Processes; by default all cores.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]


def load_plugins(paths: Iterable[Path] | None) -> "tuple[Plugin, ...]":
    """Run the installed plugins, and then these files."""
    from qroute.controlplane import plugins

    plugins.load_installed()
    found = tuple(map(plugins.read_plugin, paths or ()))
    for plugin in found:
        plugins.run_plugin(plugin)
    return found


def load_network(name: str, program: str | None, plugins: list[Path] | None) -> "Scenario":
    """The scenario that NETWORK, --program and --plugin stand for."""
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.own.choice import choose

    if plugins:
        load_plugins(plugins)
    return load_scenario(name, choose(program))
