"""`qroute control`."""

import time
from collections import defaultdict, deque
from pathlib import Path
from typing import Annotated, Any

import typer

from qroute.cli import options, output

_KEPT_NOTES = 10_000  # the newest, for --json


def control(
    network: Annotated[
        str,
        typer.Argument(
            metavar="MAP|NETWORK",
            help="An overlay's file; or, with SWITCHES, a scenario or a topology.",
        ),
    ],
    switches: Annotated[
        Path | None,
        typer.Argument(metavar="SWITCHES", help="A map of addresses, device ids and ports."),
    ] = None,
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
    keep_pipeline: Annotated[
        bool, typer.Option("--keep-pipeline", help="Leave alone a switch with another program.")
    ] = False,
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Serve Prometheus metrics; a bare port is on loopback."
        ),
    ] = None,
    planner: options.Planner = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    program: options.Program = None,
) -> None:
    """Run QROUTE's controller, or your own, against P4Runtime switches that you have started."""
    import asyncio
    import contextlib

    from qroute.controlplane.controller.metrics import collect
    from qroute.controlplane.controller.standalone import Service
    from qroute.controlplane.own_controller.net import Site
    from qroute.controlplane.own_controller.standalone import Guest
    from qroute.model import units
    from qroute.model.addresses import socket_address
    from qroute.model.hosts import check_ports
    from qroute.overlay.switch_map import TlsSection, load_map, load_overlay, load_tls
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.own.choice import choose
    from qroute.scenarios.schemes.qroute.problems import qroute_of
    from qroute.support.errors import at
    from qroute.support.memory import collect_garbage_often
    from qroute.support.prometheus import serve_metrics
    from qroute.testbed.scheme import only_qroute
    from qroute.testbed.schemes.own.scheme import OwnScheme
    from qroute.testbed.schemes.own.standalone import OwnService

    if plugin:
        options.load_plugins(plugin)
    duration_s = None if duration is None else units.parse(duration, "s", bare=True)
    with at("--metrics"):
        metrics_at = None if metrics is None else socket_address(metrics)
    section = TlsSection(
        ca=ca or None, certificate=cert or None, key=key or None, server_name=server_name or None
    )
    secure = load_tls(section if tls or ca or cert or key or server_name else None, Path())
    if switches is None:
        scenario, endpoints = load_overlay(Path(network), secure, choose(program))
    else:
        scenario, endpoints = load_map(switches, load_scenario(network, choose(program)), secure)
    scenario = scenario.with_planning(planner, None)
    check_ports(scenario.network, scenario.hosts)
    started_s = time.monotonic()
    notes: deque[dict[str, Any]] = deque(maxlen=_KEPT_NOTES)
    recorded: dict[str, deque[list[float]]] = defaultdict(lambda: deque(maxlen=_KEPT_NOTES))

    def now_s() -> float:
        return time.monotonic() - started_s

    def note(kind: str, text: str) -> None:
        if json:
            notes.append({"time_s": now_s(), "kind": kind, "text": text})
        else:
            print(f"{time.strftime('%H:%M:%S')} {output.harmless(text)}", flush=True)

    def record(name: str, value: float) -> None:
        if json:
            recorded[name].append([now_s(), value])
        else:
            note("own", f"{name} = {value:g}")

    place = scenario.network, scenario.hosts, scenario.risk_groups, scenario.seed
    site = Site(*place, now_s, note, record)
    guest = Guest(scenario.controller, site) if scenario.controller else None
    service: Service | OwnService
    if isinstance(scenario.scheme, OwnScheme):
        for option, given in (("--metrics", metrics), ("--keep-pipeline", keep_pipeline)):
            if given:
                raise only_qroute(option)
        service = OwnService(scenario.scheme, scenario.network, endpoints, note, guest)
    else:
        scheme = qroute_of(scenario, "this controller")
        first = scheme.planning(scenario)()
        service = Service(
            first,
            scenario.hosts,
            endpoints,
            scheme.settings,
            note,
            keeps_pipelines=keep_pipeline,
            guest=guest,
        )
    if duration_s != 0:
        collect_garbage_often()
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        if metrics_at and isinstance(service, Service):
            ip, port = str(metrics_at.ip), metrics_at.port
            stack.enter_context(serve_metrics(ip, port, lambda: collect(service)))
        asyncio.run(service.install() if duration_s == 0 else service.run(duration_s))
    if json:
        counts = {"switches": len(endpoints), "entries_written": service.writes}
        figures = {name: list(pairs) for name, pairs in recorded.items()}
        output.print_json({**counts, "controller_log": list(notes), "recorded": figures})
