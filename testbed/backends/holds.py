"""How the user's threads and the controller's event loop hold the run clock."""

import asyncio
import contextlib
import selectors
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from qroute.testbed.clock import FOREVER, TICK_NS, Clock

_IDLE_TICKS = 5
_STEP_NS = 5_000_000  # how late the controller may be with a timer, or with one step of its work
_ORDINARY_NS = 2_000_000  # for a piece of work; what takes longer depends on the machine
_PATIENCE_S = 5.0
_TICK_S = TICK_NS / 1e9


@dataclass
class _Pause:
    at_ns: int
    depth: int = 0
    idle_ticks: int = 0


class Pauses:
    """Keeps the clock where a wait ended, so that what the user does next happens at that time.

    A thread that does nothing with the testbed for a few ticks lets it go. Ticks are counted and
    not timed, since none pass while this process is stalled.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._pauses: dict[int, _Pause] = {}  # by thread
        self._changed = threading.Condition()
        self._closed = False
        threading.Thread(target=self._release_the_idle, daemon=True).start()

    @contextlib.contextmanager
    def paused(self) -> Iterator[Callable[[int], None]]:
        """No time passes within. It gives a function that lets the clock run up to a time."""
        with self._changed:
            pause = self._pauses.setdefault(threading.get_ident(), _Pause(self._clock.now_ns))
            pause.depth += 1
            self._publish()

        def run_until(time_ns: int) -> None:
            with self._changed:
                if time_ns != pause.at_ns:
                    pause.at_ns, pause.idle_ticks = time_ns, 0
                    self._publish()

        try:
            yield run_until
        finally:
            with self._changed:
                pause.at_ns = min(pause.at_ns, self._clock.now_ns)
                pause.depth -= 1
                self._publish()
                if not pause.depth:
                    self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _publish(self) -> None:
        holds = (pause.at_ns for pause in self._pauses.values())
        self._clock.state["user_hold_ns"] = min(holds, default=FOREVER)

    def _idle(self) -> list[int]:
        return [thread for thread, pause in self._pauses.items() if not pause.depth]

    def _release_the_idle(self) -> None:
        while not self._closed:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._idle())
            time.sleep(_TICK_S)
            with self._changed:
                for thread in self._idle():
                    self._pauses[thread].idle_ticks += 1
                    if self._pauses[thread].idle_ticks >= _IDLE_TICKS:
                        del self._pauses[thread]
                self._publish()


@dataclass(eq=False)
class _Work:
    due_ns: int
    cpu_ns: int | None  # if it computes: this process's time on the cores when it began
    patience_s: float = _PATIENCE_S


class RunLoop(asyncio.SelectorEventLoop):
    """An event loop whose time is the run clock's, and which that clock never leaves behind.

    `slow_work` has the spans of run time in which planning or writing took longer than is
    ordinary. On a quicker machine they would have been shorter.
    """

    def __init__(self, clock: Clock) -> None:
        self.slow_work: deque[tuple[int, int]] = deque(maxlen=1 << 16)
        self._clock, self._time_s = clock, 0.0
        self._works: set[_Work] = set()
        self._changing_since: dict[_Work, int] = {}
        loop = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout: float | None = None) -> list:
                return loop._sleep(super().select, timeout)

        super().__init__(Selector())

    def time(self) -> float:
        """Between two of the engine's ticks it runs on by itself."""
        clock = self._clock
        paced_s = -clock.wall_s_until(0) / clock.slow
        self._time_s = max(self._time_s, min(paced_s, clock.now_ns / 1e9 + _TICK_S / clock.slow))
        return self._time_s

    def allow(
        self, allowance_s: float, changes_routes: bool, computes: bool = False
    ) -> Callable[[], None]:
        """Begin work that may take this long, and return a function to call at its end.

        Work that `computes` may also take as long as this process spends on the cores.
        """
        began_ns = self._clock.now_ns
        cpu_ns = time.process_time_ns() if computes else None
        work = _Work(began_ns + round(allowance_s * 1e9), cpu_ns)
        self._works.add(work)
        if changes_routes:
            self._changing_since[work] = began_ns + _ORDINARY_NS

        def end() -> None:
            self._works.discard(work)
            if (since_ns := self._changing_since.pop(work, FOREVER)) < self._clock.now_ns:
                self.slow_work.append((since_ns, self._clock.now_ns))

        return end

    def slow_spans(self) -> list[tuple[int, int]]:
        """`slow_work`, and what is still under way. Any thread may ask."""
        now_ns, begun = self._clock.now_ns, self._changing_since.copy().values()
        return [*self.slow_work.copy(), *((at_ns, now_ns) for at_ns in begun if at_ns < now_ns)]

    def _due_ns(self, work: _Work) -> int:
        if work.cpu_ns is None:
            return work.due_ns
        return work.due_ns + round((time.process_time_ns() - work.cpu_ns) / self._clock.slow)

    def _sleep(self, select: Callable[[float | None], list], timeout_s: float | None) -> list:
        clock, state = self._clock, self._clock.state
        hold_ns, wall_s = FOREVER, timeout_s
        if timeout_s is not None:
            timer_ns = round((self._time_s + timeout_s) * 1e9)
            hold_ns = timer_ns + _STEP_NS
            wall_s = timeout_s and max(clock.wall_s_until(timer_ns), _TICK_S / 2)
        for work in self._works:
            hold_ns = min(hold_ns, self._due_ns(work))
            look_s = 0.05 if work.cpu_ns is None else 2 * _TICK_S
            wall_s = look_s if wall_s is None else min(wall_s, look_s)
        state["controller_hold_ns"] = hold_ns
        events = select(wall_s)
        state["controller_hold_ns"] = min(hold_ns, clock.now_ns + _STEP_NS)
        if wall_s and not events:
            self._lose_patience(wall_s)
        return events

    def _lose_patience(self, waited_s: float) -> None:
        """A switch that never answers must not stop the clock on which time-outs run."""
        for work in list(self._works):
            if work.cpu_ns is None and work.due_ns <= self._clock.now_ns:
                work.patience_s -= waited_s
                if work.patience_s < 0:
                    self._works.remove(work)
