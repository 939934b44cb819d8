"""What a testbed needs of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import NDArray

from qroute.controlplane.errors import MachineError
from qroute.controlplane.hosts import Attachment
from qroute.controlplane.network import Network
from qroute.controlplane.runtime.switches import Switches
from qroute.testbed.engine.queueing import Reserved
from qroute.traffic.flows import Traffic
from qroute.traffic.lag import Stalls

T = TypeVar("T")


@dataclass(frozen=True)
class Latencies:
    """How long things take in `sim`. The other backends take as long as they take."""

    detection_s: float = 0.005  # from a link losing carrier to the controller's hearing of it
    control_s: float = 0.002  # one way between the controller and a switch
    planning_s: float = 0.010  # each slow step of the controller


@dataclass(frozen=True)
class Layout:
    network: Network
    hosts: Sequence[Attachment]
    seed: int = 0
    captures: Path | None = None  # a folder for one pcap file per link
    logs: Path | None = None  # a folder that gets the switches' logs at the end
    steady_links: frozenset[int] = frozenset()  # these will never fail or change
    terminal: bool = False  # Mininet's prompt will be wanted
    latencies: Latencies = field(default_factory=Latencies)
    scheduler: str = "fifo"  # of the links that have `queues`
    queues: Sequence[Reserved] = ()


class Backend(ABC):
    """The constructor may return before the network is up; `start` waits for that.

    The controller runs on the backend's event loop, and so does `on_carrier`.
    """

    name: str

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.traffic = Traffic()
        self.values = layout.network.values.copy()  # what the links really do now
        self.fault: BaseException | None = None
        self.on_carrier: Callable[[int, bool], None] = lambda link, up: None

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def switches(self) -> Switches:
        """A new client, not yet connected."""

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
    def now_ns(self) -> int: ...

    @abstractmethod
    def sleep_until(self, time_ns: int) -> None: ...

    @abstractmethod
    def set_links(self, links: Sequence[int], *, passing: bool, carrier: bool) -> None: ...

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
    def flow_ends(self, src: Attachment, dst: Attachment) -> tuple[int, int]:
        """The outlet and inlet for `Traffic.add`."""

    def stalls(self) -> Stalls:
        return Stalls()

    def overruns(self) -> int:
        """How many packets the machine, and not the network, has lost."""
        return 0

    def world(self, method: str, *arguments: Any) -> Any:
        """Call the process that holds Mininet."""
        raise MachineError(f"{self.name} has no real hosts; use the embedded or bmv2 backend")

    def fail(self, error: BaseException) -> None:
        """End the run: the user's next wait raises `error`."""
        self.fault = self.fault or error

    def check(self) -> None:
        if self.fault:
            raise self.fault
