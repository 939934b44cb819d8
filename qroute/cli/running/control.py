"""`qroute control`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from qroute.cli import output
from qroute.cli.options import (
    JsonOption,
    NetworkArgument,
    PlannerOption,
    PluginOption,
    load_plugins,
)


def control(
    network: NetworkArgument,
    switches: Annotated[
        Path, typer.Argument(metavar="SWITCHES", help="A map of addresses, device ids and ports.")
    ],
    tls: Annotated[
        bool, typer.Option("--tls", help="Use TLS, trusting the system's authorities.")
    ] = False,
    ca: Annotated[str | None, typer.Option(help="Use TLS, trusting this PEM file.")] = None,
    cert: Annotated[str | None, typer.Option(help="The client's certificate.")] = None,
    key: Annotated[str | None, typer.Option(help="The key of that certificate.")] = None,
    server_name: Annotated[
        str | None, typer.Option(help="The name in the switches' certificates.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(help="Stop after this long; 0 only installs.")
    ] = None,
    planner: PlannerOption = None,
    plugin: PluginOption = None,
    json: JsonOption = False,
) -> None:
    """Run the controller against P4Runtime switches that you have started."""
    import asyncio
    import contextlib

    from qroute.controlplane.controller import standalone
    from qroute.controlplane.planner.planning import make_plan
    from qroute.model import units
    from qroute.model.hosts import check_ports
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.switch_map import TlsSection, load_map, load_tls

    if plugin:
        load_plugins(plugin)
    duration_s = None if duration is None else units.parse(duration, "s", bare=True)
    section = TlsSection(
        ca=ca or None, certificate=cert or None, key=key or None, server_name=server_name or None
    )
    secure = load_tls(section if tls or ca or cert or key or server_name else None, Path())
    scenario, endpoints = load_map(
        switches, load_scenario(network).require_qroute("this controller"), secure
    )
    scenario = scenario.with_planning(planner, None)
    check_ports(scenario.problem.network, scenario.hosts)
    first, started_s = make_plan(scenario.idle_problem()), time.monotonic()
    notes: list[dict[str, Any]] = []

    def note(kind: str, text: str) -> None:
        if json:
            notes.append({"time_s": time.monotonic() - started_s, "kind": kind, "text": text})
        else:
            print(f"{time.strftime('%H:%M:%S')} {output.harmless(text)}", flush=True)

    written = None
    with contextlib.suppress(KeyboardInterrupt):
        written = asyncio.run(
            standalone.control(
                first, scenario.hosts, endpoints, scenario.settings, note, duration_s
            )
        )
    if json:
        output.print_json(
            {"switches": len(endpoints), "entries_written": written, "controller_log": notes}
        )
