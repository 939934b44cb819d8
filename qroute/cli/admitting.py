"""`qroute admit` and `qroute reserve`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import output
from qroute.cli.options import JsonOption, NetworkArgument


def admit(
    network: NetworkArgument,
    demands: Annotated[
        str | None,
        typer.Argument(help="A CSV of id,src,dst,bandwidth_mbps,delay_ms,hops; or the network's."),
    ] = None,
    algorithm: Annotated[str, typer.Option(help="ripup, paper, kspa, mda, wsp or swp.")] = "ripup",
    bound: Annotated[bool, typer.Option("--bound", help="Also compute the LP bound.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write each demand's fate to this CSV.")] = None,
    json: JsonOption = False,
) -> None:
    """Choose which demands fit, and their paths."""
    from qroute import admission
    from qroute.controlplane.admission.admit import REASONS
    from qroute.model.writers import csv_text, refuse_overwriting, save

    if out:
        refuse_overwriting(out, network, demands)
    result = admission.admit(network, demands, algorithm=algorithm, bound=bound)
    if out:
        rows = [(i, "admitted", " > ".join(path)) for i, path in result.admitted.items()]
        rows += [(i, reason, "") for i, reason in result.rejected.items()]
        save(out, csv_text(("id", "outcome", "path"), rows))
    if json:
        output.print_json(result.as_json())
        return
    output.say(
        f"Admitted {len(result.admitted):,} of {len(result.admitted) + len(result.rejected):,} "
        f"demands: {result.admitted_mbps:,.10g} of {result.demanded_mbps:,.10g} Mbit/s "
        f"({result.admitted_pct:.2f}%)"
    )
    if result.bound_mbps is not None:
        output.say(f"No algorithm can admit more than {result.bound_mbps:,.2f} Mbit/s.")
    for reason, count in Counter(result.rejected.values()).most_common():
        ids = [i for i, why in result.rejected.items() if why == reason]
        output.say(
            f"{count:,} rejected: {REASONS[reason]} ({', '.join(ids[:5])}{', …' * (count > 5)})"
        )
    output.say(f"Wrote {out}" if out else "--out FILE or --json gives the paths.")


def reserve(
    network: NetworkArgument,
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
    json: JsonOption = False,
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
