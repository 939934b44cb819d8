"""What a controller needs of a network's switches, whether they are real or simulated."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import NDArray

from qroute.p4src.schema import Table

FRAME_BYTES = 56  # of every packet between the controller and a switch


class Operation(enum.IntEnum):
    """The values are P4Runtime's."""

    INSERT = 1
    MODIFY = 2
    DELETE = 3


class Work(enum.Enum):
    """What a controller's work can do for traffic."""

    WATCHING = enum.auto()  # nothing by itself
    MARKING = enum.auto()  # take it off a dead link
    ROUTING = enum.auto()  # give it another route


class Inbox(NamedTuple):
    """What the switches have sent since the last look."""

    switches: NDArray  # (packets,): the one that sent it
    frames: NDArray  # (packets, FRAME_BYTES): how it starts
    times_s: NDArray  # (packets,): when it came, on the event loop's clock
    digests: list[tuple[int, ...]]  # the switch, then the digest's fields


class Switches(ABC):
    """All switches at once. Rows are as `qroute.p4src.schema` lays them out.

    A switch whose connection breaks is `lost`: writes skip it, and reads find it empty. It is
    connected again, and given the program if it has lost that, as soon as it answers.
    """

    max_packet_rate = float("inf")  # how many packets a second `send` can be asked to carry
    own_clocks = False  # whether each switch stamps packets by a clock of its own

    def __init__(self) -> None:
        self.lost: set[int] = set()
        self.suspects: set[int] = set()  # seem frozen, and will soon either answer or be lost
        self.round_s = 0.0  # how often each gets a heartbeat, if it does
        self.marking_tables: set[str] = set()  # writing to these takes traffic off a dead link
        self.on_change: Callable[[int, bool], None] = lambda switch, connected: None
        self.on_suspicion: Callable[[], None] = lambda: None  # `suspects` has changed
        self.on_deposed: Callable[[BaseException], None] = lambda error: None

    @abstractmethod
    async def connect(self) -> bool:
        """Become the primary client, and load the program where it is missing.

        Returns whether any switch had it already, and so may hold entries. Reading needs no
        connection.
        """

    @abstractmethod
    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None:
        """Insert, modify or delete entries. Raises `SwitchError` if any is refused."""

    @abstractmethod
    async def write_meters(self, name: str, rows: NDArray) -> None:
        """Each row is a switch, an index, and then P4Runtime's cir, cburst, pir and pburst."""

    @abstractmethod
    async def read(self, table: Table) -> NDArray:
        """A table's rows, from all switches."""

    @abstractmethod
    async def read_counter(self, name: str, last: NDArray | None = None) -> NDArray:
        """By switch and index: packets, and bytes. `last` is each switch's last index to read."""

    @abstractmethod
    def send(self, switches: NDArray, frames: NDArray) -> None:
        """Packet-outs. Each frame's last eight bytes get the loop's time of sending, in µs.

        Each switch's last one is a heartbeat, which it sends straight back.
        """

    @abstractmethod
    def receive(self) -> Inbox:
        """What has come in since the last call."""

    def set_aside(self) -> bool:
        """Lose the switches at which the last request failed, if that is allowed; or say False."""
        return False

    @abstractmethod
    async def close(self) -> None:
        """Disconnect. The switches keep their tables."""
