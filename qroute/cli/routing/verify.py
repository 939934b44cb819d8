"""`qroute verify`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from qroute.cli import options, output

if TYPE_CHECKING:
    from qroute.testbed.schemes.qroute.verifier import Findings

_LISTED = 20


def verify(
    network: options.Network,
    failures: Annotated[
        int, typer.Option(min=0, help="Failures at once: every case for 1, a sample beyond.")
    ] = 1,
    samples: Annotated[int, typer.Option(min=1, help="Sets of failures for each policy.")] = 100,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed of the sample and of random groups.")
    ] = 1,
    planner: Annotated[
        str | None, typer.Option(help="A planner; or several to compare, as exact,lfa or all.")
    ] = None,
    plugin: options.Plugins = None,
    json: options.Json = False,
    routers: Annotated[
        bool, typer.Option("--routers", help="Also fail each router, and protect routers.")
    ] = False,
    protect: options.Protect = None,
    random_groups: Annotated[
        int, typer.Option(min=0, metavar="N", help="Add N risk groups, each of one router's links.")
    ] = 0,
    program: options.Variant = None,
) -> None:
    """Check, packet by packet, that failover keeps every policy that can be kept, and has room."""
    from qroute.controlplane.planner.catalogue import select_planners
    from qroute.controlplane.planner.planning import make_plan
    from qroute.scenarios.schemes.qroute.problems import loaded_problem, qroute_of
    from qroute.testbed.schemes.qroute import outages
    from qroute.testbed.schemes.qroute.overloads import check_room
    from qroute.testbed.schemes.qroute.tracer import Tracer
    from qroute.testbed.schemes.qroute.verifier import Verifier

    scenario, findings = options.load_network(network, program, plugin), {}
    planner = planner or qroute_of(scenario, "routes to verify").planner
    if random_groups:
        groups = outages.random_groups(scenario.network, random_groups, seed)
        scenario = scenario.with_groups(groups)
    if routers:
        scenario = scenario.with_scheme_options(protect="routers")
    for name in select_planners(planner):
        plan = make_plan(loaded_problem(scenario.with_planning(name, protect)))
        verifier = Verifier(plan, Tracer.with_plan(plan, plan.qos_policies()))
        found = findings[name] = verifier.verify(failures, samples, seed, routers)
        room = check_room(plan, scenario, fails=failures > 0, routers=routers)
        found.overloads, found.unprotected = room
        found.passed &= room.passed
    if len(findings) > 1:
        if json:
            output.print_json({"planners": {name: f.as_json() for name, f in findings.items()}})
        else:
            _print_comparison(findings)
        return
    [found] = findings.values()
    if json:
        output.print_json(found.as_json())
    else:
        _print_findings(found)
    raise typer.Exit(0 if found.passed else 1)


def _print_findings(found: "Findings") -> None:
    counts = {"cases": found.cases}
    if found.cut_routers is not None:
        counts["of them, with a router down"] = found.router_cases
    if found.risk_groups:
        counts["of them, with a risk group down"] = found.group_cases
    counts |= found.faults
    counts |= {"late, with no way to be on time": found.late_and_infeasible}
    counts |= {"not delivered, with no route": found.cut_off}
    rows = [(name.replace("_", " "), f"{count:,}") for name, count in counts.items()]
    if found.coverage_pct is not None:
        rows.append(("coverage %", output.number(found.coverage_pct)))
    output.print_table(rows[0], rows[1:], range(1, 2))
    for kind, case in found.counterexamples.items():
        down = _what_failed(case)
        output.say(
            f"\nAn example of {kind.replace('_', ' ')}: {case['policy']} from {case['from']} to "
            f"{case['to']}, with {down} down\n  {' → '.join(case['path'])} ({case['outcome']})"
        )
        if case["branch"]:
            forks = ", and ".join(f"{router} to {onward}" for router, onward in case["branch"])
            output.say(f"  It is the branch of the flows that are split from {forks}.")
    _print_room(found)
    _print_limits(found)
    _print_unfollowed({"": found})
    output.say("\nPASSED" if found.passed else "\nFAILED")


def _print_room(found: "Findings") -> None:
    overloads = [(case, link) for case in found.overloads for link in case["links"]]
    if overloads:
        output.say("\nLinks that admitted flows would overfill:")
        rows = [
            (
                _what_failed(case),
                ">".join(link["link"]),
                *(output.number(link[key]) for key in ("load_mbps", "bandwidth_mbps")),
                _some(link["flows"]),
                _some(link["harmed"]) or "none",
            )
            for case, link in sorted(overloads, key=lambda o: not o[1]["harmed"])[:_LISTED]
        ]
        header = "down", "link", "load Mbit/s", "of Mbit/s", "flows", "harmed"
        output.print_table(header, rows, range(2, 4))
        if len(overloads) > _LISTED:
            output.say(f"and {len(overloads) - _LISTED:,} more, which --json lists")
        output.say("A flow is harmed if it loses room that it was promised.")
    if found.unprotected:
        names = _some(found.unprotected, _LISTED)
        output.say(f"\nNot protected, since some failure leaves them no detour with room: {names}")


def _some(names: list[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _what_failed(case: dict[str, Any]) -> str:
    links = ", ".join(" - ".join(ends) for ends in case["failed"])
    if case["failed_router"] is not None:
        return f"router {case['failed_router']}"
    if case["failed_group"] is not None:
        return f"group {case['failed_group']!r} ({links})"
    return links or "nothing"


def _print_comparison(findings: dict[str, "Findings"]) -> None:
    first = next(iter(findings.values()))
    header = "planner", "cases", *(kind.replace("_", " ") for kind in first.faults), "coverage %"
    rows = [
        (name, *map("{:,}".format, (f.cases, *f.faults.values())), output.number(f.coverage_pct))
        for name, f in findings.items()
    ]
    output.print_table(header, rows, range(1, len(header)))
    for name, found in findings.items():
        if links := sum(len(case["links"]) for case in found.overloads):
            output.say(f"\nUnder {name}, links that admitted flows would overfill: {links:,}")
    _print_limits(first)
    _print_unfollowed({f" of {name}": found for name, found in findings.items()})
    output.say("\nFor a verdict and counterexamples, name one planner.")


def _print_unfollowed(findings: dict[str, "Findings"]) -> None:
    """Each key says whose they are."""
    from qroute.testbed.schemes.qroute.branches import MOST_BRANCHES

    for whose, found in findings.items():
        if found.partly_followed:
            output.say(
                f"\n{found.partly_followed:,} routes and repairs{whose} have more than "
                f"{MOST_BRANCHES} branches. Only so many of each were checked."
            )


def _print_limits(found: "Findings") -> None:
    if found.bridges:
        names = ", ".join(" - ".join(ends) for ends in found.bridges)
        output.say(f"\nBridges, which no routing can protect: {names}")
    if found.cut_routers:
        output.say(f"\nCut routers, which no routing can protect: {', '.join(found.cut_routers)}")
    if found.failures > 1:
        output.say("\nWith more than one failure, only freedom from loops is promised.")
