"""What the machine did to a run on the real clock, and what to do when that leaves no verdict."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import NDArray

from qroute.support.errors import InputError, MachineError
from qroute.support.machine import usable_cores
from qroute.testbed.links.clock import Clock
from qroute.traffic.verdict import OVERRUN, FlowResult

REPEATS = 2  # of a void run
SLOWER = 3  # is each than the last
MOST_SLOW = 1000
VOID = "this machine could not keep time"
_TCP_DOUBT = "the run clock stood still too long for the timers of TCP"
_WAITING_SHARE = 0.1  # of the run: switches that the clock stood for so long are behind
_FULL_CORE = 0.7
METERS, TIMESTAMPS = "meters", "timestamps"
_NEVER_RIGHT = {
    TIMESTAMPS: "BMv2's timestamps follow the wall clock, since the program reads one in its parser"
    ". Read it in ingress, where it has the run's time, or use the embedded or sim backend",
}
# The share of the wall time for which the run clock may stand, while BMv2 times these by itself.
# It looks for idle entries only once a second.
_MOST_PCT_FOR_METERS, _MOST_PCT_FOR_TIMEOUTS = 5, 33


class Lag(NamedTuple):
    """How far a run fell behind the wall clock."""

    longest_ms: float = 0.0  # that the run clock stood still for
    pct: float = 0.0  # of the wall time
    overloaded: tuple[str, ...] = ()  # routers whose switches had more work than time
    on_wall_clock: tuple[str, ...] = ()  # what switches timed by their own clock, such as METERS


class LagMeter:
    """Measures from now on. `cpu_ns` is a live array of each switch's time on the cores."""

    def __init__(self, clock: Clock, cpu_ns: NDArray, routers: Sequence[str]) -> None:
        self._clock, self._cpu_ns, self._routers = clock, cpu_ns, routers
        clock.state["longest_stand_ns"] = clock.state["stand_ns"] = 0
        self._before, self._cpu_before_ns = clock.state[0].copy(), cpu_ns.copy()

    def read(self) -> Lag:
        """The lag until now."""
        state, before = self._clock.state[0].copy(), self._before
        paced_ns = max((state["now_ns"] - before["now_ns"]) * self._clock.slow, 1)
        stood_ns = state["stood_ns"] - before["stood_ns"]
        waited_ns = state["stood_for_switches_ns"] - before["stood_for_switches_ns"]
        cores = (self._cpu_ns - self._cpu_before_ns).clip(0) / paced_ns  # that each would need
        overloaded = []
        short = cores.max() > _FULL_CORE or cores.sum() > usable_cores() / 2
        if short and waited_ns > _WAITING_SHARE * paced_ns:
            busiest = cores > cores.max() / 2
            overloaded = [name for name, is_so in zip(self._routers, busiest, strict=True) if is_so]
        return Lag(
            longest_ms=float(state["longest_stand_ns"] / 1e6),
            pct=float(100 * stood_ns / (stood_ns + paced_ns)),
            overloaded=tuple(overloaded),
        )


def check_slow(slow: float) -> float:
    """`slow`, if it is a possible number of wall seconds to each second of the run."""
    if isinstance(slow, bool) or not isinstance(slow, int | float) or not 1 <= slow <= MOST_SLOW:
        raise InputError(f"slow is {slow!r}; it must be a number from 1 to {MOST_SLOW:,}")
    return slow


def slower(slow: float, repeats: int = 1) -> float:
    """The `slow` for a repeat of a void run."""
    return min(slow * SLOWER**repeats, MOST_SLOW)


def error(reason: str) -> MachineError:
    """What stands in for a verdict."""
    mend = "run it more slowly with --slow or slow=, or use the sim backend"
    if reason.startswith(_TCP_DOUBT):
        mend = "TCP cannot be slowed, so it needs a quieter machine or less traffic"
    return MachineError(f"{VOID}: {reason}. That says nothing about the network; {mend}")


def distortion(lag: Lag, slow: float) -> str | None:
    """Why a run cannot be trusted, if its clock was too far from one that its switches followed."""
    if reason := next((_NEVER_RIGHT[w] for w in lag.on_wall_clock if w in _NEVER_RIGHT), None):
        return reason
    most_pct = _MOST_PCT_FOR_METERS if METERS in lag.on_wall_clock else _MOST_PCT_FOR_TIMEOUTS
    if not lag.on_wall_clock or (slow == 1 and lag.pct <= most_pct):
        return None
    if slow == 1:
        how, mend = f"stood still for {lag.pct:.0f}% of the time", "use a quieter machine"
    else:
        how, mend = f"is {slow:g} times slower", "leave out --slow or slow="
    return (
        f"BMv2's {' and '.join(lag.on_wall_clock)} follow the wall clock, and the run clock {how}. "
        f"That says nothing about the network; {mend}, or use the embedded or sim backend"
    )


def overload(routers: Sequence[str]) -> str:
    """A sentence about switches that could not keep up."""
    names = ", ".join(routers[:10]) + ", …" * (len(routers) > 10)
    return (
        f"The switches of {names} had more packets than this machine has time for, so the run "
        "clock waited for them. --slow or slow= gives them more time."
    )


def overruns(results: Sequence[FlowResult]) -> str | None:
    """Why these results cannot be trusted, if the machine itself lost some of their packets."""
    lost = [drop for result in results for drop in result.drops if drop.cause == OVERRUN]
    if not lost:
        return None
    packets = sum(drop.packets for drop in lost)
    return f"{packets:,} packets were lost in its buffers, the first at {lost[0].place!r}"


def doubt(result: FlowResult) -> str:
    """Why a flow has no verdict, although it lost nothing to the machine."""
    if result.protocol == "tcp":
        return f"{_TCP_DOUBT} in flow {result.name!r}"
    return f"the verdict on flow {result.name!r} turns on how late a switch or the controller was"
