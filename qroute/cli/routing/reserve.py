"""`qroute reserve`."""

from typing import Annotated

import typer

from qroute.cli import options, output


def reserve(
    network: options.Network,
    src: str,
    dst: str,
    rate: Annotated[str, typer.Option(help="The flow's long-run rate, such as 1Mbps.")],
    burst: Annotated[str, typer.Option(help="What it may send at once, such as 4500B.")],
    deadline: Annotated[str, typer.Option(help="The most delay of any packet, such as 20ms.")],
    scheduler: Annotated[str, typer.Option(help="srp, gb, wrp or fb.")] = "srp",
    mtu: str = "1500B",
    node_delay: str = "40us",
    slack: Annotated[str, typer.Option(help="Plan for a deadline this much tighter.")] = "0%",
    equal_rates: Annotated[
        bool, typer.Option("--equal-rates", help="The baseline: one rate on all links.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Find the cheapest path and rates under which a flow is never late."""
    from qroute.admission import Reservations
    from qroute.model import units

    share = units.parse(slack, "%") / 100
    book = Reservations(
        network, scheduler, mtu=mtu, node_delay=node_delay, slack=share, equal_rates=equal_rates
    )
    found = book.admit(src, dst, rate=rate, burst=burst, deadline=deadline)
    if json:
        keys = ("path", "rates_mbps", "worst_case_ms", "cost")
        output.print_json({key: found and getattr(found, key) for key in keys})
    elif found:
        rows = zip(found.path, found.path[1:], map("{:.6g}".format, found.rates_mbps), strict=False)
        output.print_table(("from", "to", "Mbit/s"), rows, [2])
        output.say(f"\nWorst case {found.worst_case_ms:.6g} ms, at a cost of {found.cost:.6g}")
    else:
        output.say(f"No path and rates guarantee {deadline}.")
    raise typer.Exit(0 if found else 1)
