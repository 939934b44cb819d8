"""`qroute plan`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError

if TYPE_CHECKING:
    from qroute.controlplane.planner.plan import Plan

_LISTED = 20


def plan(
    network: options.Network,
    planner: options.Planner = None,
    plugin: options.Plugins = None,
    table: Annotated[
        str | None, typer.Option(metavar="ROUTER", help="Print this router's primary entries.")
    ] = None,
    draw: Annotated[
        Path | None, typer.Option(help="Draw the DAGs towards --to in this .png, .svg or .pdf.")
    ] = None,
    policy: Annotated[str | None, typer.Option(help="The policy to print or draw.")] = None,
    dst: Annotated[str | None, typer.Option("--to", help="The destination for that.")] = None,
    json: options.Json = False,
    protect: options.Protect = None,
    program: options.Variant = None,
) -> None:
    """Plan every policy and pair, and count routes and table entries."""
    from qroute.controlplane.planner.planning import make_plan
    from qroute.model.policy import find_policy
    from qroute.scenarios.schemes.qroute.problems import loaded_problem

    scenario = options.load_network(network, program, plugin)
    problem = loaded_problem(scenario.with_planning(planner, protect))
    graph = problem.network
    if draw and dst is None:
        raise InputError("--draw needs a destination: add --to ROUTER")
    if (policy or dst) and not (draw or table):
        raise InputError("--policy and --to go with --table or --draw")
    policies = [find_policy(problem.policies, policy).name] if policy else list(problem.policies)
    destinations = list(range(len(graph.routers))) if dst is None else [graph.index(dst)]
    router = None if table is None else graph.index(table)
    made = make_plan(problem)
    shown: dict[str, Any] = {
        "planner": problem.planner,
        "protect": problem.protect,
        **made.summary(),
        **_detour_counts(made),
        "missed": _missed(made, json),
    }
    if router is not None:
        from qroute.testbed.schemes.qroute.explain import forwarding_table

        shown["table"] = list(forwarding_table(made, router, policies, destinations))
    if draw:
        from qroute.drawing.figures import draw_dags
        from qroute.model.writers import save

        save(draw, draw_dags(made, policies[0], destinations[0], draw.suffix))
    (output.print_json if json else _print)(shown)


def _detour_counts(made: "Plan") -> dict[str, int]:
    from qroute.controlplane.controller.detour_classes import classes_of
    from qroute.controlplane.controller.detour_rows import detour_chunks

    entries = sum(len(chunk.rows()) for _, chunk in detour_chunks(made))
    return {"detour_classes": len(classes_of(made).numbers), "detour_entries": entries}


def _missed(made: "Plan", many: bool) -> list[dict[str, Any]]:
    routers = made.problem.network.routers
    return [
        {"policy": policy, "from": routers[src], "to": routers[dst], "routed": routed}
        for policy, src, dst, routed in itertools.islice(
            made.exceptions(), 10_000 if many else _LISTED
        )
    ]


def _by_source(with_tree: int | None, without: int) -> str:
    start = "Forwarding by source would need"
    if with_tree is None:
        return f"{start} {without:,} primary entries; like this planner, it shares no tree."
    return (
        f"{start} {with_tree:,} primary entries with the same shared tree, or {without:,} without."
    )


def _next_hop(row: dict[str, Any]) -> str:
    share = f" ({output.number(100 * row['share'])}% of flows)" if row["share"] < 1 else ""
    return f"{row['next'] or 'none'}{share}"


def _print(shown: dict[str, Any]) -> None:
    output.say(
        "{routes:,} routes; {unroutable:,} pairs unroutable, {degraded:,} outside their policy\n"
        "{primary_entries:,} primary entries in {primary_s:.2f} s\n"
        "{backup_entries:,} backup entries in {backup_s:.2f} s".format(**shown)
    )
    if shown["splits"]:
        output.say("{group_entries:,} more entries for {splits:,} splits".format(**shown))
    if shown["detour_classes"]:
        line = "{detour_entries:,} more entries for the flows' {detour_classes:,} detour classes"
        output.say(line.format(**shown))
    output.say(_by_source(shown["same_tree_entries"], shown["source_destination_entries"]))
    if "table" in shown:
        output.say("\nA packet takes the first row whose maxima its elapsed metrics are within.")
        output.print_table(
            ("policy", "destination", "delay ms", "jitter ms", "loss %", "next hop"),
            [
                (r["policy"], r["destination"], *output.bounds(r["at_most"]), _next_hop(r))
                for r in shown["table"]
            ],
            range(2, 5),
        )
    elif missed := shown["missed"]:
        output.say(f"\nThese miss their policy (the first {len(missed)}):")
        rows = [
            (*[*m.values()][:3], "outside the policy" if m["routed"] else "none") for m in missed
        ]
        output.print_table(("policy", "from", "to", "route"), rows)
