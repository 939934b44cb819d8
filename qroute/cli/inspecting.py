"""Commands that plan or trace a network without running it."""

import itertools
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from qroute.cli import output
from qroute.cli.options import JsonOption, NetworkArgument, PlannerOption
from qroute.cli.output import number
from qroute.controlplane.errors import InputError

_LISTED = 20


def plan(network: NetworkArgument, planner: PlannerOption = None, json: JsonOption = False) -> None:
    """Plan every policy and pair, and count routes and table entries."""
    from qroute.controlplane.planner.planning import make_plan
    from qroute.scenarios.loader import load_scenario

    problem = load_scenario(network).with_problem(planner=planner).problem
    made, routers = make_plan(problem), problem.network.routers
    summary = made.summary()
    missed = [
        {"policy": policy, "from": routers[src], "to": routers[dst], "routed": routed}
        for policy, src, dst, routed in itertools.islice(
            made.exceptions(), 10_000 if json else _LISTED
        )
    ]
    if json:
        output.print_json({"planner": problem.planner, **summary, "missed": missed})
        return
    output.say(
        "{routes:,} routes; {unroutable:,} pairs unroutable, {degraded:,} outside their policy\n"
        "{primary_entries:,} primary entries in {primary_s:.2f} s "
        "(forwarding by source would need {source_destination_entries:,})\n"
        "{backup_entries:,} backup entries in {backup_s:.2f} s".format(**summary)
    )
    if missed:
        output.say(f"\nNo path meets these (the first {len(missed)}):")
        rows = [(*[*m.values()][:3], "best conformance" if m["routed"] else "none") for m in missed]
        output.print_table(("policy", "from", "to", "route"), rows)


class TraceCommand(TyperCommand):
    """Typer has no repeatable option with two values, so `--fail A B` becomes two options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words, rest = [], iter(args)
        for word in rest:
            if word == "--fail" or word.startswith("--fail="):
                ends = word.split("=", 1)[1:]
                ends += itertools.islice(rest, 2 - len(ends))
                if len(ends) < 2 or ends[1].startswith("--"):
                    raise InputError("--fail takes the two routers of a link")
                words += [f"--fail={end}" for end in ends]
            else:
                words.append(word)
        return super().parse_args(ctx, words)


def trace(
    network: NetworkArgument,
    policy: Annotated[str | None, typer.Option(help="Only this policy.")] = None,
    src: Annotated[str | None, typer.Option("--from", help="Only from this router.")] = None,
    dst: Annotated[str | None, typer.Option("--to", help="Only to this router.")] = None,
    fail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A B",
            help="Fail the link between two routers, without replanning. May be repeated.",
        ),
    ] = None,
    planner: PlannerOption = None,
    json: JsonOption = False,
) -> None:
    """Send a packet along each route, through the compiled pipeline."""
    from qroute.scenarios.loader import load_scenario
    from qroute.testbed.survey import trace_routes

    problem = load_scenario(network).with_problem(planner=planner).problem
    failed = zip((fail or [])[::2], (fail or [])[1::2], strict=True)
    down = [link for ends in failed for link in problem.network.links_between(*ends)]
    routes = list(trace_routes(problem, policy, src, dst, down))
    if json:
        output.print_json({"routes": routes})
    else:
        rows = [
            (
                r["policy"],
                *(number(r[key]) for key in ("cost", "delay_ms", "jitter_ms", "loss_pct")),
                r["outcome"].replace("_", " "),
                " → ".join(r["path"]) + f" (for {r['to']})" * (not r["delivered"]),
            )
            for r in routes
        ]
        header = ("policy", "cost", "delay ms", "jitter ms", "loss %", "outcome", "path")
        output.print_table(header, rows, range(1, 5))
    if src and dst and not any(route["delivered"] for route in routes):
        raise typer.Exit(1)
