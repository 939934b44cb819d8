"""`qroute verify`."""

from typing import Annotated

import typer

from qroute.cli import output
from qroute.cli.options import JsonOption, NetworkArgument, PlannerOption


def verify(
    network: NetworkArgument,
    failures: Annotated[
        int, typer.Option(min=0, help="Links down at once: every case for 1, a sample beyond.")
    ] = 1,
    samples: Annotated[int, typer.Option(min=1, help="Sets of failures for each policy.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the sample.")] = 1,
    planner: PlannerOption = None,
    json: JsonOption = False,
) -> None:
    """Check, packet by packet, that failover keeps every policy that can be kept."""
    from qroute.controlplane.planner.planning import make_plan
    from qroute.scenarios.loader import load_scenario
    from qroute.testbed.schemes.qroute.tracer import Tracer
    from qroute.testbed.schemes.qroute.verifier import Verifier

    plan = make_plan(load_scenario(network).with_problem(planner=planner).loaded_problem())
    found = Verifier(plan, Tracer.with_plan(plan, plan.qos_policies())).verify(
        failures, samples, seed
    )
    if json:
        output.print_json(found.as_json())
        raise typer.Exit(0 if found.passed else 1)

    counts = {"cases": found.cases, **found.faults}
    counts |= {"late, with no way to be on time": found.late_and_infeasible}
    counts |= {"not delivered, with no route": found.cut_off}
    rows = [(name.replace("_", " "), f"{count:,}") for name, count in counts.items()]
    output.print_table(rows[0], rows[1:], range(1, 2))
    for kind, case in found.counterexamples.items():
        down = ", ".join(" - ".join(ends) for ends in case["failed"]) or "nothing"
        output.say(
            f"\nAn example of {kind.replace('_', ' ')}: {case['policy']} from {case['from']} to "
            f"{case['to']}, with {down} down\n  {' → '.join(case['path'])} ({case['outcome']})"
        )
    if found.bridges:
        names = ", ".join(" - ".join(ends) for ends in found.bridges)
        output.say(f"\nBridges, which no routing can protect: {names}")
    if failures > 1:
        output.say("\nWith more than one failure, only freedom from loops is promised.")
    output.say("\nPASSED" if found.passed else "\nFAILED")
    raise typer.Exit(0 if found.passed else 1)
