"""What a testbed needs of a backend."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Switches
from qroute.support.errors import MachineError
from qroute.testbed.layout import Dataplane, Layout
from qroute.testbed.links.trails import Trails
from qroute.testbed.timekeeping import Lag
from qroute.traffic.flows import Traffic
from qroute.traffic.lag import SlowWork

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.runtime import Runtime

T = TypeVar("T")


class Backend(ABC):
    """The constructor may return before the network is up; `start` waits for that.

    The controller runs on the backend's event loop, and so does `on_carrier`.
    """

    name: str
    traffic: Traffic
    trails: Trails

    def __init__(self, layout: Layout, dataplane: Dataplane) -> None:
        self.layout, self.dataplane = layout, dataplane
        self.values = layout.network.values.copy()  # what the links really do now
        self.fault: BaseException | None = None
        self.on_carrier: Callable[[int, bool], None] = lambda link, up: None
        self._runtimes: dict[int, Runtime] = {}

    @abstractmethod
    def start(self) -> None:
        """Return once frames can cross the network."""

    @abstractmethod
    def close(self) -> None:
        """End every process, and free all that it holds."""

    @abstractmethod
    def switches(self) -> Switches:
        """A new client, not yet connected."""

    def runtime(self, router: int) -> "Runtime":
        """One router's switch, by P4Runtime messages. Use it through `call`."""
        if router not in self._runtimes:
            self._runtimes[router] = self._new_runtime(router)
        return self._runtimes[router]

    def _new_runtime(self, router: int) -> "Runtime":
        raise NotImplementedError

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

    @abstractmethod
    def sleep_until(self, time_ns: int) -> None:
        """Let the network run up to a time. Raises any fault that has ended the run."""

    @abstractmethod
    def set_links(self, links: Sequence[int], *, passing: bool, carrier: bool) -> None:
        """Say whether links pass frames, and whether their ports have carrier."""

    @abstractmethod
    def restart(self, router: int) -> None:
        """End a router's switch, and start it again without a program."""

    def set_values(self, arcs: NDArray, values: NDArray) -> None:
        """Give arcs new attributes, as rows of `Network.values`."""
        self.values[arcs] = values
        self._shape(arcs, values)

    @abstractmethod
    def _shape(self, arcs: NDArray, values: NDArray) -> None: ...

    @abstractmethod
    def rehearse(self, router: int, port: int, frame: bytes) -> tuple[int, bytes] | None:
        """The port and frame that a router's entries would make of a frame. Nothing is sent."""

    @abstractmethod
    def link_use(self) -> NDArray:
        """By arc, the totals that `fabric.LINK_USE` names."""

    def lag_meter(self) -> Callable[[], Lag]:
        """A function that says how the machine has lagged since this call."""
        return Lag

    def slow_work(self) -> SlowWork:
        """When the controller was changing routes, and a quicker machine might have finished."""
        return SlowWork()

    def world(self, method: str, *arguments: Any) -> Any:
        """Call the process that holds Mininet."""
        raise MachineError(f"{self.name} has no real hosts; use the embedded or bmv2 backend")

    def fail(self, error: BaseException) -> None:
        """End the run: the user's next wait raises `error`."""
        self.fault = self.fault or error

    def check(self) -> None:
        """Raise the fault that has ended the run, if there is one."""
        if self.fault:
            raise self.fault
