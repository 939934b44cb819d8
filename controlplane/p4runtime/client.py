"""The P4Runtime client: one connection for each switch, all used at once."""

import asyncio
import contextlib
import functools
import time
from collections import Counter, defaultdict
from collections.abc import (
    Awaitable,
    Callable,
    Collection,
    Coroutine,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.config import config_of
from qroute.controlplane.p4runtime.connection import (
    BATCH,
    TIMEOUT_S,
    Connection,
    DeposedError,
    Endpoint,
)
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.runtime import PrimaryRuntime, RemoteRuntime
from qroute.controlplane.p4runtime.switches import Inbox, Operation, Runtime, Switches, Work
from qroute.controlplane.p4runtime.wire.encoder import load_encoder
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH, Table
from qroute.support.errors import SwitchError

T = TypeVar("T")
_INBOX_LIMIT = 100_000
_RETRY_S, _LOOK_S = 0.1, 0.002
_ETHERTYPE = slice(12, 14)
_SENDING_SHARE = 0.7  # of the time between rounds, at the highest rate
# How long a run clock lets each kind of request take, before it waits for the answer.
_WRITE_S, _ROW_S, _READ_S, _ANSWER_S, _CONNECT_S = 0.005, 0.0001, 0.05, 0.02, 0.5

# Begins work: it takes the seconds to allow and the kind, and returns what ends it.
Allow = Callable[[float, Work], Callable[[], None]]


class RemoteSwitches(Switches):
    """`patience_s` is how long a switch may take to open its socket at the start.

    A switch runs `program`, unless it has one of the `other_programs`, which have no fast path.
    On a testbed, `allow` tells the run clock of each request that is under way.
    """

    max_packet_rate = 800.0  # each costs this process about 0.2 ms, out and back
    own_clocks = True
    batch = BATCH  # entries to a request; a port that fails is marked only after the one under way
    # Where meters run on another clock than the traffic: the traffic's seconds to one of theirs,
    # and how far its clock may run ahead.
    meter_scale, meter_slack_s = 1.0, 0.0
    # Where switches need steps that P4Info does not show: the JSON that they get for `program`,
    # and what makes the frame that must precede the packet-outs of a round.
    device_config: bytes | None = None
    preamble: Callable[[], bytes] | None = None

    def __init__(
        self,
        program: Program,
        endpoints: Sequence[Endpoint],
        patience_s: float = TIMEOUT_S,
        allow: Allow = lambda allowance_s, work: lambda: None,
        other_programs: Mapping[int, Program] = {},
    ) -> None:
        super().__init__()
        self._program, self._endpoints, self._patience_s = program, endpoints, patience_s
        self._allow, self._other_programs = allow, other_programs
        self._config_of = functools.cache(config_of)
        self._runtimes: dict[int, Runtime] = {}  # for while it is not connected
        self._losses = Counter[int]()  # by switch
        self._answers: dict[int, Callable[[], None]] = {}  # the awaited ones, by switch
        self._tasks: list[asyncio.Task] = []
        self._requests = defaultdict[int, set[asyncio.Task]](set)  # under way, by switch
        self._failures: dict[int, SwitchError] = {}  # of the last request that had any
        self._packets: list[tuple[int, bytes, float]] = []
        self._digests: list[tuple[int, ...]] = []

    @functools.cached_property
    def _connections(self) -> list[Connection]:
        """Made on first use, since a channel belongs to the event loop that is running."""
        return [Connection(endpoint, i) for i, endpoint in enumerate(self._endpoints)]

    def program_of(self, switch: int) -> Program:
        """What it loads into a switch."""
        return self._other_programs.get(switch, self._program)

    def _config(self, switch: int) -> Any:
        config = self._config_of(self.program_of(switch))
        if self.device_config and switch not in self._other_programs:
            config.p4_device_config = self.device_config  # the cookie stays that of the program
        return config

    def runtime(self, switch: int) -> Runtime:
        """Unless this client is connected, it has a connection of its own."""
        if not self.is_connected:
            return self._runtimes.setdefault(switch, RemoteRuntime(self._endpoints[switch]))
        return PrimaryRuntime(
            lambda: self.program_of(switch),
            lambda updates: self._ask(switch, lambda c: c.write_updates(updates), len(updates)),
            lambda entity: self._ask(switch, lambda c: c.read_entity(entity)),
        )

    async def _ask(
        self, switch: int, request: Callable[[Connection], Coroutine[Any, Any, T]], updates: int = 0
    ) -> T:
        """Make a request of one switch, again if that is lost meanwhile."""
        allowance = (_WRITE_S + _ROW_S * updates, Work.ROUTING) if updates else (_WRITE_S,)
        while True:
            losses = self._losses[switch]
            try:
                with self._within(*allowance):
                    if answers := await self._at_each(request, [switch]):
                        return answers[0]
            except SwitchError:
                await asyncio.sleep(_RETRY_S)  # a request may fail before the stream is seen to
                if self._losses[switch] == losses:
                    raise
            await asyncio.sleep(_LOOK_S)

    async def _at_each(
        self,
        request: Callable[[Connection], Coroutine[Any, Any, T]],
        only: Collection[int] | None = None,
    ) -> list[T]:
        """Ask all switches at once. One that is lost, even meanwhile, is not waited for."""
        wanted = range(len(self._endpoints)) if only is None else only
        tasks = {
            switch: asyncio.create_task(request(self._connections[switch]))
            for switch in wanted
            if switch not in self.lost
        }
        for switch, task in tasks.items():
            self._requests[switch].add(task)
            task.add_done_callback(self._requests[switch].discard)
        await asyncio.gather(*tasks.values(), return_exceptions=True)
        ended = {switch: task for switch, task in tasks.items() if not task.cancelled()}
        errors = {switch: task.exception() for switch, task in ended.items()}
        if failures := {switch: e for switch, e in errors.items() if isinstance(e, SwitchError)}:
            self._failures = failures
        return [task.result() for task in ended.values()]

    @contextlib.contextmanager
    def _within(self, allowance_s: float, work: Work = Work.WATCHING) -> Iterator[None]:
        end = self._allow(allowance_s, work)
        try:
            yield
        finally:
            end()

    async def connect(self) -> bool:
        """Win arbitration at every switch, load the program, and keep each stream open."""
        load_encoder()
        every = range(len(self._endpoints))
        with self._within(_CONNECT_S, Work.ROUTING):
            had = await wait_for_all(map(self._attach, every))
        self._tasks = [asyncio.create_task(self._keep(switch)) for switch in every]
        self.is_connected = True
        return any(had)

    async def _attach(self, switch: int) -> bool:
        """The election id is the time, so that a later controller outbids an earlier one."""
        connection = self._connections[switch]
        await connection.reach(self._patience_s)
        await connection.arbitrate(time.time_ns())
        if not (had := await connection.load(self._config(switch))):
            await connection.write_updates(self.startup.get(switch, ()))
        return had

    async def _keep(self, switch: int) -> None:
        while True:
            try:
                if switch in self.lost:
                    await asyncio.sleep(_RETRY_S)
                    with self._within(_CONNECT_S, Work.ROUTING):
                        had = await self._attach(switch)
                    self.lost.discard(switch)
                    self.on_change(switch, True)
                    if self.listener and not had:
                        self.listener.on_restart(switch)
                await self._listen(self._connections[switch])
                self._lose(switch)
            except DeposedError as error:
                self.on_deposed(error)
                return
            except SwitchError:
                self._connections[switch].hang_up()  # it is not back yet

    async def _listen(self, connection: Connection) -> None:
        await connection.listen(self._deliver)

    def _lose(self, switch: int) -> None:
        self._heard(switch)
        self.lost.add(switch)
        self._losses[switch] += 1
        for request in self._requests[switch]:
            request.cancel()
        self.on_change(switch, False)

    def _deliver(self, switch: int, message: Any) -> None:
        polling, frame = self.polling, message.packet.payload
        if polling and int.from_bytes(frame[_ETHERTYPE]) == polling.ether_type:
            if polling.ends_answer(frame):
                self._heard(switch)
            if len(frame) >= polling.frame_bytes and len(self._packets) < _INBOX_LIMIT:
                now_s = asyncio.get_running_loop().time()
                self._packets.append((switch, frame[: polling.frame_bytes], now_s))
            return
        if polling and message.digest.digest_id == self._program.schema.digests[polling.digest].id:
            for data in message.digest.data if len(self._digests) < _INBOX_LIMIT else ():
                fields = (int.from_bytes(member.bitstring) for member in data.struct.members)
                self._digests.append((switch, *fields))
        if self.listener:
            self.listener.on_message(switch, message)

    async def send_packet(self, switch: int, packet: Any) -> None:
        """It waits only while very many are queued. One for a lost switch is dropped."""
        while self._connections[switch].is_backed_up and switch not in self.lost:
            await asyncio.sleep(_LOOK_S)
        if switch not in self.lost:
            self._connections[switch].send([lambda: packet])

    def send(self, switches: NDArray, frames: NDArray) -> None:
        """One switch after another: software switches that all wake at once delay each other."""
        loop, wait_s = asyncio.get_running_loop(), 0.0
        for switch in np.unique(switches).tolist():
            own = frames[switches == switch]
            loop.call_later(wait_s, self._send_to, switch, own)
            wait_s += len(own) / self.max_packet_rate * _SENDING_SHARE

    def _send_to(self, switch: int, frames: NDArray) -> None:
        if self._tasks and switch not in self.lost:
            if switch not in self._answers:
                self._answers[switch] = self._allow(_ANSWER_S, Work.WATCHING)
            if preamble := self.preamble:
                self._connections[switch].send([lambda: p4r.PacketOut(payload=preamble())])
            packets = (functools.partial(self._packet_out, frame) for frame in frames)
            self._connections[switch].send(packets)

    def _packet_out(self, frame: NDArray) -> Any:
        assert self.polling
        self.polling.before_sending(frame)
        return p4r.PacketOut(payload=frame.tobytes())

    def _heard(self, switch: int) -> None:
        if end := self._answers.pop(switch, None):
            end()

    def receive(self) -> Inbox:
        """The packets and digests that the streams have brought since the last call."""
        assert self.polling
        packets, digests, self._packets, self._digests = self._packets, self._digests, [], []
        frames = np.frombuffer(b"".join(frame for _, frame, _ in packets), np.uint8)
        return Inbox(
            np.array([switch for switch, _, _ in packets], np.int64),
            frames.reshape(-1, self.polling.frame_bytes),
            np.array([time_s for _, _, time_s in packets], float),
            digests,
        )

    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None:
        """Send each switch its own rows. Raises `SwitchError` if any is refused."""
        rows = rows[np.argsort(rows[:, SWITCH], kind="stable")]
        switches, starts = np.unique(rows[:, SWITCH], return_index=True)
        shares = dict(zip(switches.tolist(), np.split(rows, starts[1:]), strict=False))
        work = Work.MARKING if table.name in self.marking_tables else Work.ROUTING
        with self._within(_WRITE_S + _ROW_S * len(rows), work):
            await self._at_each(
                lambda c: c.write(operation, table, shares[c.number], self.batch), shares
            )

    async def write_meters(self, name: str, rows: NDArray) -> None:
        """Configure meters, with rates scaled to the switches' clock."""
        meter, rows = self._program.schema.meters[name], rows.copy()
        rates, bursts = rows[:, 2::2], rows[:, 3::2]
        rates[:] = np.ceil(rates * self.meter_scale)
        bursts += np.ceil(rates * self.meter_slack_s).astype(np.int64)
        wanted = np.unique(rows[:, SWITCH]).tolist()
        with self._within(_WRITE_S + _ROW_S * len(rows), Work.ROUTING):
            await self._at_each(
                lambda c: c.write_meters(meter, rows[rows[:, SWITCH] == c.number]), wanted
            )

    async def read(self, table: Table) -> NDArray:
        """A table's rows, from every switch that answers."""
        with self._within(_READ_S):
            return np.concatenate([table.empty(), *await self._at_each(lambda c: c.read(table))])

    def connection(self, switch: int) -> Connection:
        """For reading one switch alone."""
        return self._connections[switch]

    async def read_counter(self, name: str, last: NDArray | None = None) -> NDArray:
        """As `Switches.read_counter`. A lost switch reads as zeros."""
        counter = self._program.schema.counters[name]
        cells = np.zeros((len(self._endpoints), counter.size, 2), np.int64)
        lasts = [None] * len(cells) if last is None else last.tolist()
        with self._within(_READ_S):
            await self._at_each(lambda c: c.read_counter(counter, lasts[c.number], cells[c.number]))
        return cells

    async def close(self) -> None:
        """End every stream and channel."""
        tasks, self._tasks, self.is_connected = self._tasks, [], False
        for task in tasks:
            task.cancel()
        for switch in list(self._answers):
            self._heard(switch)
        await asyncio.gather(*tasks, return_exceptions=True)
        await wait_for_all(connection.close() for connection in self._connections)
        await wait_for_all(runtime.close() for runtime in self._runtimes.values())


async def wait_for_all(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Wait for every job, even after one fails, so that no request is left under way."""
    outcomes = await asyncio.gather(*jobs, return_exceptions=True)
    results = []
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
