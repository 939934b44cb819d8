"""Decides whether the machine kept time well enough for a real-clock result to mean anything."""

from collections.abc import Sequence

from qroute.controlplane.errors import MachineError
from qroute.testbed.backends.base import Backend
from qroute.traffic.lag import Stalls
from qroute.traffic.verdict import FlowResult

MAX_STALLED_SHARE = 1 / 3
_ALWAYS_TOLERATED_NS = 250e6  # so that one stall does not spoil a short flow


def error(reason: str) -> MachineError:
    return MachineError(
        f"this machine could not keep time: {reason}. That says nothing about the network; "
        "stop other work, send fewer packets or probes, or use the sim backend"
    )


def complaint(
    backend: Backend, stalls: Stalls, results: Sequence[FlowResult], start_ns: int, end_ns: int
) -> str | None:
    """Why these results cannot be trusted, if they cannot."""
    stalled_ns = float(stalls.within(start_ns, end_ns))
    if stalled_ns > max(MAX_STALLED_SHARE * (end_ns - start_ns), _ALWAYS_TOLERATED_NS):
        return (
            f"its threads were late for {stalled_ns / (end_ns - start_ns):.0%} of the time, "
            f"by up to {stalls.longest_ns(start_ns, end_ns) / 1e6:.0f} ms"
        )
    if any(r.received < r.sent for r in results) and (overruns := backend.overruns()):
        return f"{overruns:,} packets were lost in its socket buffers"
    return None


def require(
    backend: Backend, stalls: Stalls, results: Sequence[FlowResult], start_ns: int, end_ns: int
) -> None:
    if reason := complaint(backend, stalls, results, start_ns, end_ns):
        raise error(reason)


def excuse(result: FlowResult) -> str:
    return f"flow {result.name!r} missed its bounds only while threads stalled or cores were short"
