"""The arguments and options that several commands take."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from qroute.controlplane.plugins import Plugin

NetworkArgument = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK", help="A scenario, a topology file, ring:8 or topohub:GROUP/NAME."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
BackendOption = Annotated[str, typer.Option(help="auto, bmv2, embedded or sim.")]
PlannerOption = Annotated[
    str | None,
    typer.Option(
        help="exact (the default), paper, a plugin's, or a baseline: spf, ecmp, lfa or ti-lfa. "
        "Add :delay for a baseline that routes by delay, as in lfa:delay."
    ),
]
ProtectOption = Annotated[
    str | None,
    typer.Option(metavar="links|routers", help="The failure that backup entries must survive."),
]
ProgramOption = Annotated[
    str | None,
    typer.Option(
        help="A folder with your variant of QROUTE; or, in place of QROUTE, a .p4 file, "
        "p4c's .json, or ecmp."
    ),
]
VariantOption = Annotated[
    str | None, typer.Option(metavar="FOLDER", help="A folder with your variant of QROUTE.")
]
PluginOption = Annotated[
    list[Path] | None,
    typer.Option(help="Run this Python file first, for its planners and algorithms."),
]


OutOption = Annotated[
    Path | None, typer.Option(help="The run's folder; by default a new one in qroute-runs.")
]
SlowOption = Annotated[
    float, typer.Option(metavar="N", help="Run the clock of a real backend N times slower.")
]
SeedOption = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's.")]
SettingsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the scenario, such as flows.call.rate=2Mbps. May be repeated.",
    ),
]


def load_plugins(paths: Iterable[Path] | None) -> "tuple[Plugin, ...]":
    """Run the installed plugins, and then these files."""
    from qroute.controlplane import plugins

    plugins.load_installed()
    found = tuple(map(plugins.read_plugin, paths or ()))
    for plugin in found:
        plugins.run_plugin(plugin)
    return found
