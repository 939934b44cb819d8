"""The P4Runtime client: one connection for each switch, all used at once."""

import asyncio
import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Iterator, Sequence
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
from qroute.controlplane.p4runtime.switches import FRAME_BYTES, Inbox, Operation, Switches, Work
from qroute.controlplane.p4runtime.wire.encoder import load_encoder
from qroute.model.addresses import CPU_PORT
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH, Table
from qroute.support.errors import SwitchError

T = TypeVar("T")
_INBOX_LIMIT = 100_000
_RETRY_S = 0.1
_SENDING_SHARE = 0.7  # of the time between rounds, at the highest rate
# How long a run clock lets each kind of request take, before it waits for the answer.
_WRITE_S, _ROW_S, _READ_S, _HEARTBEAT_S, _CONNECT_S = 0.005, 0.0001, 0.05, 0.02, 0.5

# Begins work: it takes the seconds to allow and the kind, and returns what ends it.
Allow = Callable[[float, Work], Callable[[], None]]


class RemoteSwitches(Switches):
    """`patience_s` is how long a switch may take to open its socket at the start.

    On a testbed, `allow` tells the run clock of each request that is under way.
    """

    max_packet_rate = 800.0  # each costs this process about 0.2 ms, out and back
    own_clocks = True
    batch = BATCH  # entries to a request; a port that fails is marked only after the one under way
    # Where meters run on another clock than the traffic: the traffic's seconds to one of theirs,
    # and how far its clock may run ahead.
    meter_scale, meter_slack_s = 1.0, 0.0

    def __init__(
        self,
        program: Program,
        endpoints: Sequence[Endpoint],
        patience_s: float = TIMEOUT_S,
        allow: Allow = lambda allowance_s, work: lambda: None,
    ) -> None:
        super().__init__()
        self._program, self._endpoints, self._patience_s = program, endpoints, patience_s
        self._allow = allow
        self._heartbeats: dict[int, Callable[[], None]] = {}  # the awaited ones, by switch
        self._tasks: list[asyncio.Task] = []
        self._requests = defaultdict[int, set[asyncio.Task]](set)  # under way, by switch
        self._failures: dict[int, SwitchError] = {}  # of the last request that had any
        self._packets: list[tuple[int, bytes, float]] = []
        self._digests: list[tuple[int, ...]] = []

    @functools.cached_property
    def _connections(self) -> list[Connection]:
        """Made on first use, since a channel belongs to the event loop that is running."""
        return [Connection(endpoint, i) for i, endpoint in enumerate(self._endpoints)]

    @functools.cached_property
    def _config(self) -> Any:
        return config_of(self._program)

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
        return any(had)

    async def _attach(self, switch: int) -> bool:
        """The election id is the time, so that a later controller outbids an earlier one."""
        connection = self._connections[switch]
        await connection.reach(self._patience_s)
        await connection.arbitrate(time.time_ns())
        return await connection.load(self._config)

    async def _keep(self, switch: int) -> None:
        while True:
            try:
                if switch in self.lost:
                    await asyncio.sleep(_RETRY_S)
                    with self._within(_CONNECT_S, Work.ROUTING):
                        await self._attach(switch)
                    self.lost.discard(switch)
                    self.on_change(switch, True)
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
        for request in self._requests[switch]:
            request.cancel()
        self.on_change(switch, False)

    def _deliver(self, switch: int, message: Any) -> None:
        if message.packet.payload[14:16] == CPU_PORT.to_bytes(2):
            self._heard(switch)
        if len(message.packet.payload) >= FRAME_BYTES and len(self._packets) < _INBOX_LIMIT:
            now_s = asyncio.get_running_loop().time()
            self._packets.append((switch, message.packet.payload[:FRAME_BYTES], now_s))
        for data in message.digest.data if len(self._digests) < _INBOX_LIMIT else ():
            fields = (int.from_bytes(member.bitstring) for member in data.struct.members)
            self._digests.append((switch, *fields))

    def send(self, switches: NDArray, frames: NDArray) -> None:
        """One switch after another: software switches that all wake at once delay each other."""
        loop, wait_s = asyncio.get_running_loop(), 0.0
        for switch in np.unique(switches).tolist():
            own = [frame.tobytes() for frame in frames[switches == switch]]
            loop.call_later(wait_s, self._send_to, switch, own)
            wait_s += len(own) / self.max_packet_rate * _SENDING_SHARE

    def _send_to(self, switch: int, frames: list[bytes]) -> None:
        if self._tasks and switch not in self.lost:
            if switch not in self._heartbeats:
                self._heartbeats[switch] = self._allow(_HEARTBEAT_S, Work.WATCHING)
            self._connections[switch].send(frames)

    def _heard(self, switch: int) -> None:
        if end := self._heartbeats.pop(switch, None):
            end()

    def receive(self) -> Inbox:
        """The packets and digests that the streams have brought since the last call."""
        packets, digests, self._packets, self._digests = self._packets, self._digests, [], []
        return Inbox(
            np.array([packet[0] for packet in packets], np.int64),
            np.frombuffer(b"".join(p[1] for p in packets), np.uint8).reshape(-1, FRAME_BYTES),
            np.array([packet[2] for packet in packets], float),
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
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        for switch in list(self._heartbeats):
            self._heard(switch)
        await asyncio.gather(*tasks, return_exceptions=True)
        await wait_for_all(connection.close() for connection in self._connections)


async def wait_for_all(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Wait for every job, even after one fails, so that no request is left under way."""
    outcomes = await asyncio.gather(*jobs, return_exceptions=True)
    results = []
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
