"""The one interface to a network's switches, whether they are real or simulated.

Everything can be said in P4Runtime's messages: entries and externs through a switch's `runtime`,
and packet-outs through `send_packet`, while a `listener` hears of packet-ins, digests and idle
timeouts. The other methods are a fast path, which says the same in arrays, for all switches.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from qroute.p4src.program import Program
from qroute.p4src.schema import Table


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


class Polling(NamedTuple):
    """The frames and the digest that a controller handles in bulk, by `send` and `receive`."""

    ether_type: int
    frame_bytes: int
    digest: str
    before_sending: Callable[[NDArray], None]  # gets frames as they leave, and may write to them
    # Whether a packet-in ends a switch's answer to `send`. A run clock waits a while for that.
    ends_answer: Callable[[bytes], bool]


class Inbox(NamedTuple):
    """What the switches have sent of the kinds that are polled, since the last look."""

    switches: NDArray  # (packets,): the one that sent it
    frames: NDArray  # (packets, frame_bytes): how it starts
    times_s: NDArray  # (packets,): when it came, on the event loop's clock
    digests: list[tuple[int, ...]]  # the switch, then the digest's fields


class Listener(Protocol):
    """Hears of each thing as it comes."""

    def on_message(self, switch: int, message: Any) -> None:
        """A `StreamMessageResponse`. The frames that are polled do not come here."""

    def on_restart(self, switch: int) -> None:
        """A switch has come back with only its program and its `startup` entries."""


class Runtime(ABC):
    """One switch, by P4Runtime's messages. A request that fails as a whole raises `SwitchError`."""

    @abstractmethod
    async def load(self, program: Program) -> None:
        """Empty the switch, and give it this program. Raises `InputError` if it is refused."""

    @abstractmethod
    async def program(self) -> Program | None:
        """What the switch runs now."""

    @abstractmethod
    async def write(self, updates: Sequence[Any]) -> list[Any]:
        """Apply `Update`s in order. Each gets an `Error`, whose code is 0 if all went well."""

    @abstractmethod
    async def read(self, entity: Any) -> list[Any]:
        """The entities that match. Raises `InputError` if the switch cannot read their kind."""

    async def close(self) -> None:  # noqa: B027
        """Disconnect. The switch keeps what it holds."""


class Switches(ABC):
    """All switches at once. Rows are as `qroute.p4src.schema` lays them out.

    A switch whose connection breaks is `lost`: writes skip it, and reads find it empty. It is
    connected again, and given the program if it has lost that, as soon as it answers.
    Set the attributes before `connect`.
    """

    max_packet_rate = float("inf")  # how many packets a second `send` can be asked to carry
    own_clocks = False  # whether each switch stamps packets by a clock of its own
    # Whether egress is known to run as a packet goes onto the wire, with no queue after it.
    egress_follows_queue = False

    def __init__(self) -> None:
        self.lost: set[int] = set()
        self.suspects: set[int] = set()  # seem frozen, and will soon either answer or be lost
        self.is_connected = False
        self.listener: Listener | None = None
        self.polling: Polling | None = None
        self.startup: Mapping[int, Sequence[Any]] = {}  # `Update`s for one that comes back empty
        self.round_s = 0.0  # how often each is polled, if it is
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
    def program_of(self, switch: int) -> Program:
        """What a switch runs while this client is connected."""

    @abstractmethod
    def runtime(self, switch: int) -> Runtime:
        """One switch's entries and externs. It can write even if this client is not connected.

        The requests of a connected client wait for a switch that is lost.
        """

    @abstractmethod
    async def send_packet(self, switch: int, packet: Any) -> None:
        """Send a `PacketOut`. It does not wait for it to arrive."""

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
        """A packet-out for each row of `frames`, which are of the kind that is polled."""

    @abstractmethod
    def receive(self) -> Inbox:
        """What has come in since the last call."""

    def set_aside(self) -> bool:
        """Lose the switches at which the last request failed, if that is allowed; or say False."""
        return False

    @abstractmethod
    async def close(self) -> None:
        """Disconnect. The switches keep their tables."""
