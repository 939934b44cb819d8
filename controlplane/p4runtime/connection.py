"""The P4Runtime connection to one switch."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.election import (
    Primacy,
    outbidding,
    same_controller,
    spelled,
    watching_id,
)
from qroute.controlplane.p4runtime.protos import U128, p4r, p4r_grpc
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire.encoder import encode_updates
from qroute.p4src.schema import Counter, Table
from qroute.support.errors import InputError, QrouteError, SwitchError

BATCH = 500
TIMEOUT_S = 20.0
_BACKLOG = 2000
CHANNEL_OPTIONS = [
    *codec.GRPC_OPTIONS,
    # A switch opens its socket a moment after it starts; gRPC's own first retry comes after 1 s.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
    ("grpc.use_local_subchannel_pool", 1),
]
Code = grpc.StatusCode
_ErrorType = type[QrouteError]


class DeposedError(SwitchError):
    """Another controller is the switch's primary."""


class RefusedError(SwitchError):
    """The switch runs, and finds a read invalid."""


@dataclass(frozen=True)
class Tls:
    """PEM text. Without `ca`, the system's authorities are trusted."""

    ca: bytes | None = None
    certificate: bytes | None = None
    key: bytes | None = None
    server_name: str | None = None  # if the certificates do not name the address


@dataclass(frozen=True)
class Endpoint:
    """Where the switch of the router `name` listens."""

    name: str
    address: str
    device_id: int
    tls: Tls | None = None


class Connection:
    """`number` is the switch's value in the `switch` column."""

    def __init__(self, endpoint: Endpoint, number: int) -> None:
        self.endpoint, self.number = endpoint, number
        self.round_trip_s = 0.0  # of the quickest bid
        if tls := endpoint.tls:
            credentials = grpc.ssl_channel_credentials(tls.ca, tls.key, tls.certificate)
            name = [("grpc.ssl_target_name_override", tls.server_name)] if tls.server_name else []
            self._channel = grpc.aio.secure_channel(
                endpoint.address, credentials, CHANNEL_OPTIONS + name
            )
        else:
            local = codec.LOCAL_OPTIONS if endpoint.address.startswith("unix:") else []
            self._channel = grpc.aio.insecure_channel(endpoint.address, CHANNEL_OPTIONS + local)
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._write_bytes: Any = self._channel.unary_unary("/p4.v1.P4Runtime/Write")
        self._stream: Any = None
        self._outbox: asyncio.Queue = asyncio.Queue(_BACKLOG)
        self._election = U128.encode(0)

    def _error(self, doing: str, cause: str, kind: _ErrorType = SwitchError) -> QrouteError:
        return kind(f"router {self.endpoint.name!r} at {self.endpoint.address}: {doing}: {cause}")

    @contextlib.contextmanager
    def _reporting(self, doing: str, kinds: Mapping[Any, _ErrorType] = {}) -> Iterator[None]:
        """A failed call raises `SwitchError`, or what `kinds` has for its code."""
        try:
            yield
        except grpc.aio.AioRpcError as failure:
            # A request that timed out may still take effect. A new election id shuts it out.
            if failure.code() == Code.DEADLINE_EXCEEDED:
                self.hang_up()
            faults = [error for error in codec.update_errors(failure) if error.canonical_code]
            cause = f"{failure.code().name}: {failure.details()}"
            if "assign device" in cause:  # BMv2 lets a client bid for any device
                cause += f"; was it started with --device-id {self.endpoint.device_id}?"
            if faults:
                cause = f"{len(faults)} updates failed, the first with {faults[0].message!r}"
            raise self._error(doing, cause, kinds.get(failure.code(), SwitchError)) from None

    @contextlib.asynccontextmanager
    async def answering(self, patience_s: float) -> AsyncIterator[None]:
        """Raises `SwitchError` if what is within takes longer."""
        try:
            async with asyncio.timeout(patience_s):
                yield
        except TimeoutError:
            raise self._error("connecting", "no answer") from None

    async def ready(self) -> None:
        """Wait, however long it takes, until the switch has accepted the connection."""
        await self._channel.channel_ready()

    async def reach(self, patience_s: float) -> None:
        """Wait for a switch that is starting. If it refuses, the next call says why."""
        try:
            await asyncio.wait_for(self.ready(), patience_s)
        except TimeoutError:
            if self._channel.get_state() == grpc.ChannelConnectivity.CONNECTING:
                raise self._error("connecting", "no answer") from None

    async def ask_anything(self) -> None:
        """The cheapest request. A switch that refuses it has answered all the same."""
        with self._reporting("asking for capabilities"):
            try:
                await self._stub.Capabilities(p4r.CapabilitiesRequest())
            except grpc.aio.AioRpcError as failure:
                if failure.code() == Code.UNAVAILABLE:
                    raise

    async def look(self) -> Primacy:
        """Open the stream, with an id that displaces none of our controllers."""
        with self._reporting("connecting"):
            self._stream = self._stub.StreamChannel()
            return _primacy(await self._bid(watching_id()))

    async def next_primacy(self) -> Primacy:
        """After `look`, wait for the switch's next word of who is primary."""
        with self._reporting("standing by"):
            return _primacy(await self._next_arbitration())

    async def arbitrate(self, election: int) -> None:
        """Become primary. Raises `DeposedError` if a client with a higher id is.

        The bid may have to be higher: a switch may remember the id of a client that has left, or
        not know yet that an earlier stream of this one has ended.
        """
        seen = await self.look()
        if (
            seen.is_taken
            and seen.highest > election
            and not same_controller(seen.highest, election)
        ):
            raise self.deposed("connecting", seen.highest)
        with self._reporting("connecting"):
            bid = election if election > seen.highest else outbidding(seen.highest, election)
            answer = await self._bid(bid)
        if answer.status.code:
            raise self.deposed("connecting", U128.decode(answer.election_id))

    def deposed(self, doing: str, election: int) -> QrouteError:
        """The error which says that the client with this id is primary."""
        cause = f"another controller is its primary, with the election id {spelled(election)}"
        return self._error(doing, cause, DeposedError)

    async def _bid(self, election: int) -> Any:
        self._election = U128.encode(election)
        update = p4r.MasterArbitrationUpdate(
            device_id=self.endpoint.device_id, election_id=self._election
        )
        started_s = time.monotonic()
        async with self.answering(TIMEOUT_S):
            with contextlib.suppress(asyncio.InvalidStateError):
                await self._stream.write(p4r.StreamMessageRequest(arbitration=update))
            answer = await self._next_arbitration()
            while U128.decode(answer.election_id) < election:  # sent before the bid arrived
                answer = await self._next_arbitration()
        took_s = time.monotonic() - started_s
        self.round_trip_s = min(self.round_trip_s or took_s, took_s)
        return answer

    async def _next_arbitration(self) -> Any:
        while (message := await self._stream.read()) is not grpc.aio.EOF:
            if message.HasField("arbitration"):
                return message.arbitration
        raise self._error("connecting", "it closed the stream")

    def hang_up(self) -> None:
        """End the stream, if there is one, and with it `listen`."""
        if self._stream:
            self._stream.cancel()

    @contextlib.asynccontextmanager
    async def briefly_primary(self) -> AsyncIterator[None]:
        """Be allowed to write, without outbidding a controller that is there or comes later.

        While a controller is primary, requests go under its election id.
        """
        await self.reach(TIMEOUT_S)
        self._stream = self._stub.StreamChannel()
        try:
            with self._reporting("connecting"):
                await self._match_highest_bid()
            yield
            # Only once the switch has ended the stream is the election id free for another client.
            with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError, TimeoutError):
                async with asyncio.timeout(TIMEOUT_S):
                    await self._stream.done_writing()
                    while await self._stream.read() is not grpc.aio.EOF:
                        pass
        finally:
            self._stream.cancel()

    async def _match_highest_bid(self) -> None:
        try:
            answer = await self._bid(1)
            if answer.status.code == Code.NOT_FOUND.value[0]:  # a former primary bid higher
                answer = await self._bid(U128.decode(answer.election_id))
            self._election = answer.election_id
        except grpc.aio.AioRpcError as failure:
            if failure.code() != Code.INVALID_ARGUMENT:  # which says that a controller has this id
                raise

    async def get_config(self, parts: str = "ALL", *, wait: bool = True) -> Any:
        """These parts of the switch's ForwardingPipelineConfig; None if it has none."""
        ask = p4r.GetForwardingPipelineConfigRequest(device_id=self.endpoint.device_id)
        ask.response_type = ask.ResponseType.Value(parts)
        with self._reporting("asking for the pipeline"):
            try:
                answer = await self._stub.GetForwardingPipelineConfig(
                    ask, timeout=TIMEOUT_S, wait_for_ready=wait and self._stream is None
                )
            except grpc.aio.AioRpcError as failure:
                if failure.code() != Code.FAILED_PRECONDITION:
                    raise
                return None
        return answer.config if answer.HasField("config") else None

    async def set_config(self, config: Any, refusal: _ErrorType = InputError) -> None:
        """Empty the switch, and give it a program. Raises `refusal` if that is not valid."""
        push = p4r.SetForwardingPipelineConfigRequest(
            device_id=self.endpoint.device_id, election_id=self._election, config=config
        )
        push.action = push.VERIFY_AND_COMMIT
        with self._reporting("loading the pipeline", {Code.INVALID_ARGUMENT: refusal}):
            await self._stub.SetForwardingPipelineConfig(push, timeout=TIMEOUT_S)

    async def other_program(self, config: Any) -> str | None:
        """What the switch runs, in a few words, if that is neither nothing nor `config`."""
        present = await self.get_config("P4INFO_AND_COOKIE", wait=False)
        if present is None or present.cookie == config.cookie or not present.p4info.ByteSize():
            return None
        tables = [table.preamble.alias or table.preamble.name for table in present.p4info.tables]
        named = ", ".join(name[:40] for name in tables[:3]) + ", ..." * (len(tables) > 3)
        return f"another program (tables: {named or 'none'})"

    async def refuse_other_program(self, config: Any) -> None:
        """Raises `SwitchError` if there is an `other_program`."""
        if other := await self.other_program(config):
            raise self._error("left alone", f"it runs {other}")

    async def load(self, config: Any, *, afresh: bool = False) -> bool:
        """Push the pipeline if it is missing, and turn digests on. Returns whether it was there."""
        present = None if afresh else await self.get_config("COOKIE_ONLY")
        had = present is not None and present.cookie == config.cookie
        if not had:
            await self.set_config(config, SwitchError)
        with self._reporting("loading the pipeline"):
            for digest in config.p4info.digests:
                await self._turn_on(digest.preamble.id, had)
        return had

    async def _turn_on(self, digest_id: int, may_be_on: bool) -> None:
        entity = p4r.Entity(digest_entry=p4r.DigestEntry(digest_id=digest_id))
        with contextlib.suppress(SwitchError):  # BMv2 reports a digest that is off as an error
            if may_be_on and await self.read_entities([entity], "digests"):
                return
        entity.digest_entry.config.max_list_size = 1
        request = self._write_request()
        request.updates.add(type=Operation.INSERT, entity=entity)
        await self._stub.Write(request, timeout=TIMEOUT_S)

    async def listen(self, deliver: Callable[[int, Any], None]) -> None:
        """Exchange packets and digests until the stream breaks."""
        sender = asyncio.create_task(self._send_all())
        try:
            while (message := await self._stream.read()) is not grpc.aio.EOF:
                if message.HasField("arbitration") and message.arbitration.status.code:
                    raise self.deposed("displaced", U128.decode(message.arbitration.election_id))
                deliver(self.number, message)
        except grpc.aio.AioRpcError:
            pass
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task and task.cancelling():  # otherwise only the stream was cancelled
                raise
        finally:
            sender.cancel()
            self._outbox = asyncio.Queue(_BACKLOG)
            self._stream.cancel()

    def send(self, packets: Iterable[Callable[[], Any]]) -> None:
        """Queue functions that each make a `PacketOut` as it leaves. A full queue drops them."""
        with contextlib.suppress(asyncio.QueueFull):
            for packet in packets:
                self._outbox.put_nowait(packet)

    @property
    def is_backed_up(self) -> bool:
        """Whether half of the queue for `send` is taken."""
        return self._outbox.qsize() >= _BACKLOG / 2

    async def _send_all(self) -> None:
        with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            while make_packet := await self._outbox.get():
                await self._stream.write(p4r.StreamMessageRequest(packet=make_packet()))

    def _write_request(self) -> Any:
        return p4r.WriteRequest(device_id=self.endpoint.device_id, election_id=self._election)

    async def write(
        self, operation: Operation, table: Table, rows: NDArray, batch: int = BATCH
    ) -> None:
        """Insert, modify or delete entries, `batch` to a request."""
        for start in range(0, len(rows), batch):
            request = self._write_request().SerializeToString()
            request += encode_updates(operation, table, rows[start : start + batch])
            with self._reporting(f"{operation.name.lower()} in table {table.name}"):
                await self._write_bytes(request, timeout=TIMEOUT_S)

    async def write_meters(self, meter: Counter, rows: NDArray) -> None:
        """Each row is a switch, an index, and then cir, cburst, pir and pburst."""
        for start in range(0, len(rows), BATCH):
            request = self._write_request()
            for _, index, cir, cburst, pir, pburst in rows[start : start + BATCH].tolist():
                entry = request.updates.add(type=Operation.MODIFY).entity.meter_entry
                entry.meter_id, entry.index.index = meter.id, index
                entry.config.MergeFrom(
                    p4r.MeterConfig(cir=cir, cburst=cburst, pir=pir, pburst=pburst)
                )
            with self._reporting(f"setting {meter.name}"):
                await self._stub.Write(request, timeout=TIMEOUT_S)

    async def write_updates(self, updates: Sequence[Any]) -> list[Any]:
        """Send them in batches, and return the outcome of each."""
        outcomes = []
        for start in range(0, len(updates), BATCH):
            outcomes += await self._write_batch(updates[start : start + BATCH])
        return outcomes

    async def _write_batch(self, updates: Sequence[Any]) -> list[Any]:
        request = self._write_request()
        request.updates.extend(updates)
        with self._reporting("writing"):
            try:
                await self._stub.Write(request, timeout=TIMEOUT_S)
            except grpc.aio.AioRpcError as failure:
                errors = codec.update_errors(failure)
                if len(errors) != len(updates):
                    raise
                return errors
        return [p4r.Error() for _ in updates]

    async def read_entity(self, entity: Any) -> list[Any]:
        """Those that match it."""
        kind = entity.WhichOneof("entity") or "nothing"
        return await self.read_entities([entity], kind.replace("_", " "))

    async def read_entities(self, wanted: list[Any], what: str) -> list[Any]:
        """Those that match. `what` names them in an error."""
        request = p4r.ReadRequest(device_id=self.endpoint.device_id, entities=wanted)
        kinds = {Code.UNIMPLEMENTED: InputError, Code.INVALID_ARGUMENT: RefusedError}
        with self._reporting(f"reading {what}", kinds):
            responses = self._stub.Read(request, timeout=TIMEOUT_S)
            return [entity async for response in responses for entity in response.entities]

    async def read(self, table: Table) -> NDArray:
        """Every entry of a table, as rows."""
        wanted = p4r.Entity(table_entry=p4r.TableEntry(table_id=table.id))
        found = await self.read_entities([wanted], table.name)
        try:
            rows = [codec.decode(table, entity.table_entry, self.number) for entity in found]
        except codec.EntryError as fault:
            raise self._error(f"reading {table.name}", str(fault)) from None
        return np.array(rows, np.int64).reshape(-1, len(table.columns))

    async def read_counter(self, counter: Counter, last: int | None, cells: NDArray) -> None:
        """Fill `cells` with packets and bytes, up to the index `last`, or all."""
        indices = [None] if last is None else [p4r.Index(index=i) for i in range(last + 1)]
        entries = (p4r.CounterEntry(counter_id=counter.id, index=index) for index in indices)
        for entity in await self.read_entities(
            [p4r.Entity(counter_entry=e) for e in entries], counter.name
        ):
            entry = entity.counter_entry
            cells[entry.index.index] = entry.data.packet_count, entry.data.byte_count

    async def close(self) -> None:
        """End the channel, and with it the stream."""
        await self._channel.close()


def _primacy(update: Any) -> Primacy:
    has_other_primary = update.status.code == Code.ALREADY_EXISTS.value[0]
    return Primacy(U128.decode(update.election_id), has_other_primary)
