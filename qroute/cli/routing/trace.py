"""`qroute trace`."""

import itertools
import os
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from qroute.cli import options, output
from qroute.cli.output import number
from qroute.support.errors import InputError

if TYPE_CHECKING:
    from qroute.scenarios.scenario import Scenario

_EXPLAINED_BRANCHES = 4  # hop by hop; --json has them all


class TraceCommand(TyperCommand):
    """Typer has no repeatable option with two values, so `--fail A B` becomes two options."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Give each end of a failed link a `--fail` of its own."""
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
    network: Annotated[
        str,
        typer.Argument(
            metavar="NETWORK",
            help="A scenario, a topology file, ring:8 or topohub:GROUP/NAME; or a run's folder.",
        ),
    ],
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
    planner: options.Planner = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    program: options.Program = None,
    packet: Annotated[
        str | None,
        typer.Option(help="Send this frame: its bytes in hexadecimal, or a pcap file's first."),
    ] = None,
    steps: Annotated[
        bool, typer.Option("--steps", help="Show each parser state and table, for QROUTE too.")
    ] = False,
    protect: options.Protect = None,
    fail_router: Annotated[
        list[str] | None,
        typer.Option(metavar="ROUTER", help="Fail all of a router's links. May be repeated."),
    ] = None,
    fail_group: Annotated[
        list[str] | None,
        typer.Option(metavar="GROUP", help="Fail the links of a risk group. May be repeated."),
    ] = None,
    lost: Annotated[
        bool, typer.Option("--lost", help="Run the scenario, and trace the first packet it loses.")
    ] = False,
    flow: Annotated[str | None, typer.Option(help="Of a run: a packet of this flow.")] = None,
    nth: Annotated[
        int | None, typer.Option("--number", min=1, help="Of a run: the flow's packet, from 1.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Of a run: the first packet sent from this time on."),
    ] = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
) -> None:
    """Send a packet along each route, through the compiled pipeline; for one, explain each hop.

    Given the folder of a run on sim, follow one of its packets, by default the first one lost.
    """
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.own.choice import choose
    from qroute.scenarios.schemes.qroute.problems import problem_of
    from qroute.scenarios.sweep.settings import overrides_of, read_flags
    from qroute.testbed.schemes.qroute.branches import MOST_BRANCHES
    from qroute.testbed.schemes.qroute.scheme import QrouteScheme
    from qroute.testbed.schemes.qroute.traced_routes import trace_routes

    changes = read_flags(settings or ())
    if os.path.basename(network) in ("result.json", "report.html"):  # they stand for their folder
        network = os.path.dirname(network) or os.curdir
    if os.path.isdir(network) or lost or (flow, nth, at) != (None, None, None):
        from qroute.cli.routing.trace_run import refuse_beside_run, trace_of_run
        from qroute.scenarios.results.origin import Origin

        refuse_beside_run({"--from": src, "--to": dst, "--policy": policy, "--packet": packet})
        refuse_beside_run(
            {"--fail": fail, "--fail-router": fail_router, "--fail-group": fail_group}
        )
        given = Origin(network, changes, seed, program, planner=planner, protect=protect)
        raise typer.Exit(0 if trace_of_run(given, lost, flow, nth, at, plugin or [], json) else 1)
    if plugin:
        options.load_plugins(plugin)
    overrides = overrides_of(changes, seed, as_flags=True)
    scenario = load_scenario(network, choose(program), overrides).with_planning(planner, protect)
    down = _failed_links(scenario, fail or [], fail_router or [], fail_group or [])
    if packet or steps or not isinstance(scenario.scheme, QrouteScheme):
        from qroute.cli.routing.trace_packet import trace_packet

        raise typer.Exit(0 if trace_packet(scenario, src, dst, policy, packet, down, json) else 1)
    routes = list(trace_routes(problem_of(scenario), policy, src, dst, down))
    if json:
        output.print_json({"routes": routes})
    else:
        rows = [
            (
                r["policy"],
                *(number(r[key]) for key in ("cost", "delay_ms", "jitter_ms", "loss_pct")),
                r["outcome"].replace("_", " "),
                " → ".join(r["path"]) + f" (for {r['to']})" * (not r["delivered"]) + _share(r),
            )
            for r in routes
        ]
        header = ("policy", "cost", "delay ms", "jitter ms", "loss %", "outcome", "path")
        output.print_table(header, rows, range(1, 5))
        if any(route["partly_followed"] for route in routes):
            output.say(
                f"\nOf a route with more than {MOST_BRANCHES} branches, only so many are shown."
            )
        for route in [route for route in routes if "hops" in route][:_EXPLAINED_BRANCHES]:
            _print_hops(route["hops"])
    losing = {route["policy"] for route in routes if not route["delivered"]}
    if src and dst and all(route["policy"] in losing for route in routes):
        raise typer.Exit(1)


def _share(route: dict[str, Any]) -> str:
    """Of a branch."""
    return f" ({100 * route['share']:.3g}% of flows)" if route["share"] < 1 else ""


def _failed_links(
    scenario: "Scenario", ends: list[str], routers: list[str], groups: list[str]
) -> list[int]:
    """`ends` has two routers for each link."""
    from qroute.testbed.failures import group_links

    links: set[int] = set()
    for a, b in zip(ends[::2], ends[1::2], strict=True):
        links.update(scenario.network.links_between(a, b))
    for router in routers:
        links.update(scenario.network.links_at(router))
    for group in groups:
        links.update(group_links(scenario.risk_groups, group))
    return sorted(links)


def _print_hops(hops: list[dict[str, Any]]) -> None:
    def entry(hop: dict[str, Any]) -> str:
        if not hop["action"]:
            return hop["table"] or "none"
        ranges = zip(output.bounds(hop["at_most"]), ("ms", "ms", "%"), strict=True)
        limits = ", ".join(" ".join(pair) for pair in ranges)
        bounded = any(value is not None for value in hop["at_most"].values())
        return f"{hop['table']}: {hop['action']}" + (
            f" if spent ≤ {limits}" if bounded else " (any budget)"
        )

    output.say("\nAt each router, the budget left and the entry that decided:")
    output.print_table(
        ("router", "delay ms", "jitter ms", "loss %", "next", "entry"),
        [(h["router"], *output.bounds(h["left"]), h["next"] or "-", entry(h)) for h in hops],
        range(1, 4),
    )
