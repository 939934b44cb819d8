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
from qroute.cli.output import number
from qroute.controlplane.errors import InputError, unknown

if TYPE_CHECKING:
    from qroute.scenarios.runner import RunResult

OutOption = Annotated[
    Path | None, typer.Option(help="The run's folder; by default a new one in qroute-runs.")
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
) -> None:
    """Send voice, video and gaming across Abilene while a link fails; or run another example."""
    if example not in EXAMPLES:
        raise unknown("example", example, EXAMPLES)
    if show:
        print(EXAMPLES[example].read_text(), end="")
    else:
        run(str(EXAMPLES[example]), backend, out, json=json)


def run(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file.")],
    backend: BackendOption = "auto",
    out: OutOption = None,
    planner: PlannerOption = None,
    pcap: Annotated[bool, typer.Option("--pcap", help="Capture every link.")] = False,
    junit: Annotated[Path | None, typer.Option(help="Also write JUnit XML here.")] = None,
    plugin: PluginOption = None,
    json: JsonOption = False,
) -> None:
    """Run a scenario, and check its expectations."""
    from qroute.controlplane.writers import refuse_overwriting, save
    from qroute.recording import run_and_save
    from qroute.scenarios.loader import load_scenario

    if junit:
        refuse_overwriting(junit, scenario)
    if plugin:
        load_plugins(plugin)
    loaded = load_scenario(scenario).with_problem(planner=planner)
    if not loaded.flows:
        raise InputError(f"{scenario}: there are no flows to run; for a prompt, use `qroute up`")
    loaded = dataclasses.replace(loaded, capture=loaded.capture or pcap)
    result, folder = run_and_save(loaded, backend, out)
    if junit:
        save(junit, (folder / "junit.xml").read_bytes())
    if json:
        output.print_json(result.as_json() | {"folder": str(folder)})
    else:
        _print_result(result, folder)
    if result.untimely:
        output.complain(result.untimely)
    raise typer.Exit(3 if result.untimely else 0 if result.passed else 1)


def _print_result(result: "RunResult", folder: Path) -> None:
    header = ("flow", "policy", "sent", "received", "delay ms", "jitter ms", "loss %", "outage ms")
    rows = [
        (
            *(flow.name, flow.policy.name, flow.sent, flow.received),
            *map(number, (flow.delay_ms, flow.jitter_ms, flow.loss_pct)),
            *(number(flow.outage_ms, 0), number(flow.score)),
            "unknown" if result.untimely else "yes" if flow.compliant else "NO",
        )
        for flow in result.flows
    ]
    output.print_table((*header, "score", "kept policy"), rows, range(2, 9))
    for failure in result.failures:
        output.say(f"\n{failure}")
    if result.rejected:
        listed = [f"{name} ({reason})" for name, reason in result.rejected.items()]
        output.say(f"\nNot admitted: {', '.join(listed[:10])}{', …' * (len(listed) > 10)}")
    if result.lag_ms:
        lagged = sum(flow.lagged for flow in result.flows)
        output.say(
            f"\nThis machine lagged for {result.lag_pct:.1f}% of the run, by up to "
            f"{result.lag_ms:.0f} ms. That delayed {lagged} packets, and is left out above."
        )
    verdict = "VOID" if result.untimely else "PASSED" if result.passed else "FAILED"
    output.say(f"\n{verdict} on backend {result.backend}. The report is {folder / 'report.html'}")


def up(
    network: NetworkArgument, backend: BackendOption = "auto", planner: PlannerOption = None
) -> None:
    """Bring a network up with its routes installed, and give Mininet's prompt."""
    from qroute.cli.interactive import run_prompt
    from qroute.scenarios.loader import load_scenario

    run_prompt(load_scenario(network).with_problem(planner=planner), backend)


def shell(
    router: Annotated[str, typer.Argument(help="A router's name, or its id at the prompt.")],
    run: Annotated[str | None, typer.Option(help="The run's id, if several are up.")] = None,
) -> None:
    """Attach p4runtime-shell to a router of a running network, to read its tables."""
    from qroute.testbed.console import attach_shell

    attach_shell(router, run)
