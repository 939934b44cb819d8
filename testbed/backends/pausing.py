"""How the user's threads and the controller's event loop hold the run clock."""

import asyncio
import contextlib
import selectors
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from qroute.controlplane.p4runtime.switches import Work
from qroute.testbed.links.clock import FOREVER, TICK_NS, Clock
from qroute.traffic.lag import SlowWork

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
        """End the thread that releases idle pauses."""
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
class _Job:
    work: Work
    began_ns: int
    allowance_ns: int
    cpu_ns: int | None  # if it computes: this process's time on the cores when it began
    patience_s: float = _PATIENCE_S  # of wall time, once the clock waits for it


class RunLoop(asyncio.SelectorEventLoop):
    """An event loop whose time is the run clock's, and which that clock never leaves behind."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._time_s = clock, 0.0
        self._jobs: set[_Job] = set()
        self._slow_jobs: deque[tuple[_Job, int]] = deque(maxlen=1 << 16)  # with their ends
        loop = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout: float | None = None) -> list:
                return loop._sleep(super().select, timeout)

        super().__init__(Selector())

    def time(self) -> float:
        """Between two of the emulator's ticks it runs on by itself."""
        clock = self._clock
        paced_s = -clock.wall_s_until(0) / clock.slow
        self._time_s = max(self._time_s, min(paced_s, clock.now_ns / 1e9 + _TICK_S / clock.slow))
        return self._time_s

    def allow(self, allowance_s: float, work: Work, computes: bool = False) -> Callable[[], None]:
        """Begin work that may take this long, and return a function to call at its end.

        Work that `computes` may also take as long as this process spends on the cores.
        """
        cpu_ns = time.process_time_ns() if computes else None
        job = _Job(work, self._clock.now_ns, round(allowance_s * 1e9), cpu_ns)
        self._jobs.add(job)

        def end() -> None:
            if work != Work.WATCHING and self._clock.now_ns > job.began_ns + _ORDINARY_NS:
                self._slow_jobs.append((job, self._clock.now_ns))
            self._jobs.discard(job)

        return end

    def slow_work(self) -> SlowWork:
        """When jobs took longer than is ordinary, so far. Any thread may ask."""
        under_way = [(job, self._clock.now_ns) for job in self._jobs.copy()]
        spans = sorted(
            (job.began_ns + _ORDINARY_NS, end_ns, job.work == Work.MARKING)
            for job, end_ns in [*under_way, *self._slow_jobs.copy()]
            if job.work != Work.WATCHING
        )
        return SlowWork(
            marking=[(since_ns, until_ns) for since_ns, until_ns, marks in spans if marks],
            any=[(since_ns, until_ns) for since_ns, until_ns, _ in spans],
        )

    def _due_ns(self, job: _Job) -> int:
        on_cores_ns = 0 if job.cpu_ns is None else time.process_time_ns() - job.cpu_ns
        return job.began_ns + job.allowance_ns + round(on_cores_ns / self._clock.slow)

    def _sleep(self, select: Callable[[float | None], list], timeout_s: float | None) -> list:
        clock, state = self._clock, self._clock.state
        hold_ns, wall_s = FOREVER, timeout_s
        if timeout_s is not None:
            timer_ns = round((self._time_s + timeout_s) * 1e9)
            hold_ns = timer_ns + _STEP_NS
            wall_s = timeout_s and max(clock.wall_s_until(timer_ns), _TICK_S / 2)
        for job in self._jobs:
            hold_ns = min(hold_ns, self._due_ns(job))
            look_s = 50 * _TICK_S if job.cpu_ns is None else 2 * _TICK_S
            wall_s = look_s if wall_s is None else min(wall_s, look_s)
        state["controller_hold_ns"] = hold_ns
        events = select(wall_s)
        state["controller_hold_ns"] = min(hold_ns, clock.now_ns + _STEP_NS)
        if wall_s and not events:
            self._lose_patience(wall_s)
        return events

    def _lose_patience(self, waited_s: float) -> None:
        """A switch that never answers must not stop the clock on which time-outs run."""
        for job in list(self._jobs):
            if job.cpu_ns is None and self._due_ns(job) <= self._clock.now_ns:
                job.patience_s -= waited_s
                if job.patience_s < 0:
                    self._jobs.remove(job)
