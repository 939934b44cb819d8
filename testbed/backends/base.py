"""What a testbed needs of a backend."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from qroute.controlplane.p4runtime.switches import Switches
from qroute.model.network import LOSS
from qroute.support.errors import InputError, MachineError, SwitchError
from qroute.support.progress import log
from qroute.testbed.engine.notes import Note
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.operations import Links
from qroute.testbed.links.trails import Trails
from qroute.testbed.netns.blueprint import switch_id
from qroute.testbed.timekeeping import Lag
from qroute.traffic.flows import Traffic
from qroute.traffic.lag import SlowWork

if TYPE_CHECKING:
    from qroute.testbed.netns.init import Init
    from qroute.testbed.tcp.connections import Connections

T = TypeVar("T")
# From a router, a port and a frame, to the ports and frames that would leave. Nothing is sent.
Rehearse = Callable[[int, int, bytes], list[tuple[int, bytes]]]
SPARE_FILES = 64  # that a process has open whatever the size of the network
MOST_MESSAGES = 100_000  # that are kept of each router's


class ClosedError(InputError, MachineError):
    """A closed testbed was used. Callers on the real backends may catch it as a `MachineError`."""


class Backend(ABC):
    """The constructor may return before the network is up; `start` waits for that.

    The controller runs on the backend's event loop, and so does `on_carrier`.
    """

    name: str
    is_real = False  # it has real hosts, and so follows the wall clock
    traffic: Traffic
    trails: Trails
    links: Links

    def __init__(self, layout: Layout, dataplane: Dataplane) -> None:
        self.layout, self.dataplane = layout, dataplane
        self.values = layout.network.values.copy()  # what the links really do now
        self.bursts = layout.network.loss_bursts  # likewise
        self.longest_bursts = self.bursts * (self.values[:, LOSS] > 0)  # that each arc has had
        self.origin_ns: int | None = None  # when the network was ready, and its time began
        self.fault: BaseException | None = None
        self.on_carrier: Callable[[Sequence[int], bool], None] = lambda links, up: None
        self.is_tapped = self.is_closed = self._has_raised = False
        self._messages: dict[int, deque[str]] = defaultdict(lambda: deque(maxlen=MOST_MESSAGES))

    @abstractmethod
    def start(self) -> None:
        """Return once frames can cross the network."""

    @abstractmethod
    def close(self) -> None:
        """End every process, and free all that it holds."""

    @abstractmethod
    def switches(self) -> Switches:
        """A new client, not yet connected."""

    @functools.cached_property
    def bystander(self) -> Switches:
        """A client that never connects, and so can be used whether a controller runs or not."""
        return self.switches()

    @abstractmethod
    def call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work` on the event loop, and wait for it."""

    def shut_down(self, work: Coroutine[Any, Any, None]) -> None:
        """Like `call`, but also after a fault."""
        self.call(work)

    @abstractmethod
    async def compute(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run slow work for the controller without holding up the event loop."""

    @abstractmethod
    def call_at(self, time_ns: int, callback: Callable[[], None]) -> None:
        """Have the event loop call a function at a time."""

    def paused(self) -> contextlib.AbstractContextManager[object]:
        """Within it, time passes only in `sleep_until` and `call`."""
        return contextlib.nullcontext()

    @abstractmethod
    def now_ns(self) -> int:
        """The run clock's reading."""

    def elapsed_s(self, time_ns: int | None = None) -> float:
        """From when the network was ready until a reading of the clock, or now. Before, it is 0."""
        time_ns = self.now_ns() if time_ns is None else time_ns
        return 0.0 if self.origin_ns is None else (time_ns - self.origin_ns) / 1e9

    @abstractmethod
    def sleep_until(self, time_ns: int) -> None:
        """Let the network run up to a time. Raises any fault that has ended the run."""

    @abstractmethod
    def set_carrier(self, links: Sequence[int], carrier: bool) -> None:
        """Tell the controller whether the ports of links have carrier."""

    @abstractmethod
    def restart(self, router: int) -> None:
        """End a router's switch, and start it again without a program."""

    @abstractmethod
    def rehearsal(self) -> Rehearse:
        """A function that says what the entries that routers hold now would make of a frame."""

    @abstractmethod
    def tap_hosts(self, is_tapped: bool) -> None:
        """Begin or end to keep what reaches hosts, whose kernels send nothing meanwhile."""

    @abstractmethod
    def send_frame(self, host: int, frame: bytes) -> None:
        """Put a frame on a host's link."""

    @abstractmethod
    def flows_in_flight(self) -> set[int]:
        """As `classify.flows_in_flight`, with the frames that are inside switches."""

    def catch_up(self) -> None:
        """Hear all that the switches have had to say until now. Raises any fault."""
        self.check()

    def hear(self, notes: Iterable[Note]) -> None:
        """Keep what programs on the engine have said. A fault of theirs ends the run."""
        for note in notes:
            self._messages[note.switch].append(note.text)
            if note.is_fault:
                name = self.layout.network.routers[note.switch]
                self.fail(SwitchError(f"the program of router {name!r} stopped: {note.text}"))

    def log_messages(self, router: int) -> list[str]:
        """The last lines that a router's program has written with `log_msg`."""
        return list(self._messages[router])

    def _save_messages(self) -> None:
        """Into the logs, under the name that a BMv2 switch's log has there."""
        for router, lines in self._messages.items():
            if lines and self.layout.logs:
                path = self.layout.logs / f"{switch_id(router)}.log"
                try:
                    self.layout.logs.mkdir(parents=True, exist_ok=True)
                    path.write_text("".join(f"{line}\n" for line in lines), errors="replace")
                except OSError as error:
                    log.warning("the log %s could not be saved: %s", path, error.strerror)

    def lag_meter(self) -> Callable[[], Lag]:
        """A function that says how the machine has lagged since this call."""
        return Lag

    def slow_work(self) -> SlowWork:
        """When the controller was changing routes, and a quicker machine might have finished."""
        return SlowWork()

    def mininet(self) -> "Init":
        """The process that holds the hosts, and runs their commands."""
        raise MachineError(f"{self.name} has no real hosts; use the embedded or bmv2 backend")

    def tcp(self) -> "Connections":
        """The hosts' TCP flows."""
        raise MachineError(f"{self.name} has no real hosts; use the embedded or bmv2 backend")

    def fail(self, error: BaseException) -> None:
        """End the run: the user's next wait raises `error`."""
        self.fault = self.fault or error

    def require_open(self) -> None:
        """Refuse to go on once the user has closed the testbed."""
        if self.is_closed:
            raise ClosedError(
                "the testbed is closed, so its network has stopped; "
                "do this before `close()`, or inside its `with` block"
            )

    def check(self) -> None:
        """Raise the fault that has ended the run, if there is one."""
        if self.fault:
            self._has_raised = True
            raise self.fault
