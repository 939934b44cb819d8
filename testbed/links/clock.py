"""The run clock of the real backends: it follows the wall clock, but waits for whoever is late.

One thread, the emulator's, advances it. That thread also sends the flows and runs the links, so
they cannot be late for it. Everyone else has a *hold*, a time that the clock will not pass: the
user's next action, the controller's next step, or a frame that is inside a switch.

A short wait is made up afterwards, so that a quiet machine loses no time. For a longer one the
clock *stands still*. Either way, every packet keeps the times that the link model gave it.
"""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64
from qroute.support.shared_memory import Memory

FOREVER = 2**62
TICK_NS = 1_000_000  # of wall time: the emulator advances the clock at least this often
CATCH_UP_NS = 10_000_000  # of wall time: the most that is made up

_STATE = np.dtype(
    [
        ("now_ns", np.int64),
        ("origin_ns", np.int64),  # the wall time at which the clock would have read 0
        ("user_hold_ns", np.int64),
        ("controller_hold_ns", np.int64),
        ("stood_ns", np.int64),  # wall time, in all
        ("stood_for_switches_ns", np.int64),
        ("stand_at_ns", np.int64),  # the reading at which it stood last
        ("stand_ns", np.int64),  # and for how long
        ("longest_stand_ns", np.int64),
    ]
)


class Clock(NamedTuple):
    """Its state lies in memory that the run's processes share."""

    state: NDArray  # (1,): a `_STATE`
    slow: float  # seconds of wall time to one of its own

    @property
    def now_ns(self) -> int:
        """All that happens before this time has happened."""
        return int(self.state["now_ns"][0])

    def wall_s_until(self, time_ns: float) -> float:
        """How long to sleep for a reading, if the clock waits for nobody."""
        return (int(self.state["origin_ns"][0]) - time.time_ns() + time_ns * self.slow) / 1e9


def new_clock(memory: Memory, slow: float) -> Clock:
    """A clock at 0, where both holds keep it."""
    return Clock(memory.zeros(1, _STATE), float(slow))


@helper
def reading_at(clock: Clock, wall_ns: int) -> int:
    """What the clock reads at a wall time, if it waits for nobody."""
    return int64((wall_ns - clock.state[0]["origin_ns"]) / clock.slow)


@helper
def wall_at(clock: Clock, time_ns: float) -> float:
    """The inverse of `reading_at`."""
    return clock.state[0]["origin_ns"] + time_ns * clock.slow


@helper
def keep_pace(clock: Clock, wall_ns: int, for_switch: bool) -> int:
    """The time that the clock should reach now. What it cannot make up counts as standing still."""
    state = clock.state[0]
    behind_ns = wall_ns - state["origin_ns"] - int64(state["now_ns"] * clock.slow)
    if behind_ns < 0:  # the wall clock was set back
        state["origin_ns"] += behind_ns
    elif behind_ns > CATCH_UP_NS:
        stood_ns = behind_ns - CATCH_UP_NS
        state["origin_ns"] += stood_ns
        state["stood_ns"] += stood_ns
        state["stood_for_switches_ns"] += stood_ns * for_switch
        if state["stand_at_ns"] != state["now_ns"]:
            state["stand_at_ns"] = state["now_ns"]
            state["stand_ns"] = 0
        state["stand_ns"] += stood_ns
        state["longest_stand_ns"] = max(state["longest_stand_ns"], state["stand_ns"])
    return reading_at(clock, wall_ns)
