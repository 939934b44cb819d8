"""The P4Runtime client: one connection for each switch, all used at once."""

import asyncio
import contextlib
import hashlib
import time
from collections.abc import Awaitable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import grpc
import numpy as np
from google.protobuf import json_format
from numpy.typing import NDArray

from qroute.controlplane.errors import SwitchError
from qroute.controlplane.runtime import codec
from qroute.controlplane.runtime.protos import U128, p4i, p4r, p4r_grpc
from qroute.controlplane.runtime.switches import Operation
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH, Table

T = TypeVar("T")

BATCH = 500
TIMEOUT_S = 30.0
# A switch opens its socket a moment after it starts; gRPC's own first retry comes after 1 s.
_RETRY_SOON = [
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
    ("grpc.use_local_subchannel_pool", 1),
]


@dataclass(frozen=True)
class Endpoint:
    name: str
    address: str
    device_id: int


class Connection:
    """To one switch. `number` is its value in the `switch` column."""

    def __init__(self, endpoint: Endpoint, number: int) -> None:
        self.endpoint, self._number = endpoint, number
        self._channel = grpc.aio.insecure_channel(
            endpoint.address, codec.GRPC_OPTIONS + _RETRY_SOON
        )
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._stream: Any = None
        # A later controller must outbid an earlier one, so the id is the time.
        self._election = U128.encode(time.time_ns())

    @contextlib.contextmanager
    def _reporting(self, doing: str) -> Iterator[None]:
        try:
            yield
        except grpc.aio.AioRpcError as failure:
            faults = [error for error in codec.update_errors(failure) if error.canonical_code]
            cause = f"{failure.code().name}: {failure.details()}"
            if faults:
                cause = f"{len(faults)} updates failed, the first with {faults[0].message!r}"
            raise SwitchError(f"router {self.endpoint.name!r}: {doing}: {cause}") from None
        except TimeoutError:
            where = f"router {self.endpoint.name!r}: {doing}"
            raise SwitchError(f"{where}: no answer from {self.endpoint.address}") from None

    async def arbitrate(self) -> None:
        update = p4r.MasterArbitrationUpdate(
            device_id=self.endpoint.device_id, election_id=self._election
        )
        with self._reporting("connecting"):
            async with asyncio.timeout(TIMEOUT_S):
                await self._channel.channel_ready()
                self._stream = self._stub.StreamChannel()
                await self._stream.write(p4r.StreamMessageRequest(arbitration=update))
                answer = await self._stream.read()
        if answer is grpc.aio.EOF or answer.arbitration.status.code:
            raise SwitchError(f"router {self.endpoint.name!r}: another controller is its primary")

    async def load(self, config: Any) -> bool:
        """Push the pipeline unless the switch has it. Returns whether it had."""
        ask = p4r.GetForwardingPipelineConfigRequest(device_id=self.endpoint.device_id)
        ask.response_type = ask.COOKIE_ONLY
        with self._reporting("loading the pipeline"):
            try:
                present = await self._stub.GetForwardingPipelineConfig(ask, timeout=TIMEOUT_S)
                if present.config.cookie == config.cookie:
                    return True
            except grpc.aio.AioRpcError as failure:
                if failure.code() != grpc.StatusCode.FAILED_PRECONDITION:
                    raise
            push = p4r.SetForwardingPipelineConfigRequest(
                device_id=self.endpoint.device_id, election_id=self._election, config=config
            )
            push.action = push.VERIFY_AND_COMMIT
            await self._stub.SetForwardingPipelineConfig(push, timeout=TIMEOUT_S)
        return False

    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None:
        for start in range(0, len(rows), BATCH):
            request = p4r.WriteRequest(
                device_id=self.endpoint.device_id, election_id=self._election
            )
            for row in rows[start : start + BATCH].tolist():
                update = request.updates.add(type=operation)
                codec.encode(table, row, update.entity.table_entry)
            with self._reporting(f"{operation.name.lower()} in table {table.name}"):
                await self._stub.Write(request, timeout=TIMEOUT_S)

    async def _read(self, wanted: Any, what: str) -> list[Any]:
        request = p4r.ReadRequest(device_id=self.endpoint.device_id, entities=[wanted])
        with self._reporting(f"reading {what}"):
            responses = self._stub.Read(request, timeout=TIMEOUT_S)
            return [entity async for response in responses for entity in response.entities]

    async def read(self, table: Table) -> NDArray:
        found = await self._read(
            p4r.Entity(table_entry=p4r.TableEntry(table_id=table.id)), table.name
        )
        rows = [codec.decode(table, entity.table_entry, self._number) for entity in found]
        return np.array(rows, np.int64).reshape(-1, len(table.columns))

    async def read_counter(self, counter: Any) -> NDArray:
        cells = np.zeros((counter.size, 2), np.int64)
        wanted = p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=counter.id))
        for entity in await self._read(wanted, counter.name):
            entry = entity.counter_entry
            cells[entry.index.index] = entry.data.packet_count, entry.data.byte_count
        return cells

    async def close(self) -> None:
        await self._channel.close()


class RemoteSwitches:
    """`Switches`, over P4Runtime."""

    def __init__(self, program: Program, endpoints: Sequence[Endpoint]) -> None:
        self._program, self._endpoints = program, endpoints
        self._connections: list[Connection] = []

    async def connect(self) -> bool:
        config = p4r.ForwardingPipelineConfig(
            p4info=json_format.ParseDict(self._program.p4info, p4i.P4Info(), True),
            p4_device_config=self._program.bmv2_json,
        )
        config.cookie.cookie = int.from_bytes(hashlib.sha256(config.p4_device_config).digest()[:8])

        async def join(connection: Connection) -> bool:
            await connection.arbitrate()
            return await connection.load(config)

        self._connections = [Connection(e, i) for i, e in enumerate(self._endpoints)]
        return any(await _all(map(join, self._connections)))

    async def write(self, operation: Operation, table: Table, rows: NDArray) -> None:
        rows = rows[np.argsort(rows[:, SWITCH], kind="stable")]
        switches, starts = np.unique(rows[:, SWITCH], return_index=True)
        shares = zip(switches, np.split(rows, starts[1:]), strict=False)
        await _all(self._connections[s].write(operation, table, share) for s, share in shares)

    async def read(self, table: Table) -> NDArray:
        return np.concatenate(await _all(c.read(table) for c in self._connections))

    async def read_counter(self, name: str) -> NDArray:
        counter = self._program.schema.counters[name]
        return np.array(await _all(c.read_counter(counter) for c in self._connections))

    async def close(self) -> None:
        await _all(connection.close() for connection in self._connections)


async def _all(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Wait for every job, even after one fails, so that no request is left under way."""
    outcomes = await asyncio.gather(*jobs, return_exceptions=True)
    results = []
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results
