"""`qroute trace` for a packet of a run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from qroute.cli import output
from qroute.controlplane.plugins import read_plugin
from qroute.scenarios.results.origin import Origin
from qroute.support.errors import InputError, at
from qroute.tracing import Wanted, trace_run
from qroute.traffic.keys import optional


def refuse_beside_run(options: Mapping[str, object]) -> None:
    """Raise `InputError` if any of these options, which make a packet or a failure, is given."""
    for name, value in options.items():
        if value:
            raise InputError(
                f"{name} is for a packet in a fresh network. A run has its own packets and "
                "failures; choose one with --flow, and --number or --at"
            )


def trace_of_run(
    given: Origin,
    lost: bool,
    flow: str | None,
    number: int | None,
    time: str | None,
    plugins: Sequence[Path],
    json: bool,
) -> bool:
    """Print a packet's hops. Returns whether it arrived."""
    if lost and (number, time) != (None, None):
        raise InputError("--lost chooses the packet, so it excludes --number and --at")
    with at("--at"):
        wanted = Wanted(flow, number, optional(time, "s"))
    found = trace_run(given, wanted, list(map(read_plugin, plugins)), as_flags=True)
    output.print_either(json, found.as_json(), found)
    return found.delivered
