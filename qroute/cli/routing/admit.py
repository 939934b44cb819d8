"""`qroute admit`."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from qroute.cli import options, output


def admit(
    network: options.Network,
    demands: Annotated[
        str | None,
        typer.Argument(help="A CSV of id,src,dst,bandwidth_mbps,delay_ms,hops; or the network's."),
    ] = None,
    algorithm: Annotated[str, typer.Option(help="ripup, paper, kspa, mda, wsp or swp.")] = "ripup",
    bound: Annotated[bool, typer.Option("--bound", help="Also compute the LP bound.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write each demand's fate to this CSV.")] = None,
    json: options.Json = False,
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
