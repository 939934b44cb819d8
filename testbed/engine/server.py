"""A P4Runtime server for one switch of a pipeline."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.runtime import codec
from qroute.controlplane.runtime.protos import U128, p4r, p4r_grpc, rpc_status
from qroute.controlplane.runtime.switches import Operation
from qroute.p4src.schema import Table
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.store import Status

Code = grpc.StatusCode
_READ_BATCH = 1000
_STREAM_BACKLOG = 10_000


class SwitchService:
    """The methods have the names that the P4Runtime service gives them."""

    def __init__(self, pipeline: Pipeline, switch: int, device_id: int) -> None:
        self._pipeline, self._switch, self._device_id = pipeline, switch, device_id
        self._tables = {table.id: table for table in pipeline.program.schema.tables.values()}
        self._config: Any = None
        self._digests: dict[int, Any] = {}  # those that the client has turned on
        self._list_ids = itertools.count(1)
        self.on_packet_out: Callable[[bytes], object] = lambda frame: None
        self._clients: dict[asyncio.Queue, int] = {}  # their streams and election ids
        self._highest = 0  # the highest election id ever seen: only its owner is primary

    async def serve(self, address: str) -> grpc.aio.Server:
        server = grpc.aio.server(options=codec.GRPC_OPTIONS)
        p4r_grpc.add_P4RuntimeServicer_to_server(self, server)  # type: ignore[arg-type]
        server.add_insecure_port(address)
        await server.start()
        return server

    def forget(self) -> None:
        """Lose everything, as in a restart."""
        self._pipeline.reset(self._switch)
        self._config, self._digests, self._highest = None, {}, 0

    def packet_in(self, frame: bytes) -> None:
        self._tell_primary(p4r.StreamMessageResponse(packet=p4r.PacketIn(payload=frame)))

    def digest(self, words: bytes) -> None:
        digest_id, *fields = np.frombuffer(words, np.int64).tolist()
        if digest_id in self._digests:
            message = p4r.DigestList(digest_id=digest_id, list_id=next(self._list_ids))
            members = message.data.add().struct.members
            for value in fields:
                members.add(bitstring=codec.to_bytes(value))
            self._tell_primary(p4r.StreamMessageResponse(digest=message))

    def _tell_primary(self, message: Any) -> None:
        if (outbox := self._primary()) and outbox.qsize() < _STREAM_BACKLOG:
            outbox.put_nowait(message)

    async def Capabilities(self, request: Any, context: Any) -> Any:
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.3.0")

    async def StreamChannel(self, requests: Any, context: Any) -> AsyncIterator[Any]:
        outbox: asyncio.Queue = asyncio.Queue()
        listener = asyncio.create_task(self._listen(requests, outbox))
        try:
            while (message := await outbox.get()) is not None:
                if isinstance(message, tuple):
                    await context.abort(*message)
                yield message
        finally:
            listener.cancel()
            if self._clients.pop(outbox, None) == self._highest > 0:
                self._announce(list(self._clients))

    async def _listen(self, requests: Any, outbox: asyncio.Queue) -> None:
        async for request in requests:
            if request.HasField("arbitration"):
                self._arbitrate(request.arbitration, outbox)
            elif request.HasField("packet") and self._config and outbox is self._primary():
                self.on_packet_out(request.packet.payload)
        outbox.put_nowait(None)

    def _arbitrate(self, update: Any, outbox: asyncio.Queue) -> None:
        election = U128.decode(update.election_id)
        if update.device_id != self._device_id:
            code = Code.FAILED_PRECONDITION if outbox in self._clients else Code.NOT_FOUND
            outbox.put_nowait((code, f"this is device {self._device_id}"))
        elif update.role.name or update.role.id:
            outbox.put_nowait((Code.UNIMPLEMENTED, "there is only the default role"))
        elif election and any(e == election for o, e in self._clients.items() if o is not outbox):
            outbox.put_nowait((Code.INVALID_ARGUMENT, "another client has this election id"))
        else:
            was_primary, self._clients[outbox] = outbox is self._primary(), election
            self._highest = max(self._highest, election)
            self._announce(
                list(self._clients) if was_primary or outbox is self._primary() else [outbox]
            )

    def _primary(self) -> asyncio.Queue | None:
        return next((o for o, e in self._clients.items() if e and e == self._highest), None)

    def _announce(self, outboxes: list[asyncio.Queue]) -> None:
        primary = self._primary()
        for outbox in outboxes:
            code = (
                Code.OK if outbox is primary else Code.ALREADY_EXISTS if primary else Code.NOT_FOUND
            )
            update = p4r.MasterArbitrationUpdate(
                device_id=self._device_id,
                election_id=U128.encode(self._highest) if self._highest else None,
                status=rpc_status.Status(code=code.value[0]),
            )
            outbox.put_nowait(p4r.StreamMessageResponse(arbitration=update))

    async def _check(self, request: Any, context: Any, *, primary: bool, pipeline: bool) -> None:
        if request.device_id != self._device_id:
            await context.abort(Code.NOT_FOUND, f"this is device {self._device_id}")
        if primary and not (self._primary() and U128.decode(request.election_id) == self._highest):
            await context.abort(Code.PERMISSION_DENIED, "only the primary client may write")
        if pipeline and self._config is None:
            await context.abort(Code.FAILED_PRECONDITION, "no forwarding pipeline is set")

    async def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        await self._check(request, context, primary=True, pipeline=False)
        if request.config.p4_device_config != self._pipeline.program.bmv2_json:
            await context.abort(Code.INVALID_ARGUMENT, "the engine runs only its own program")
        if request.action == request.VERIFY_AND_COMMIT:
            self._pipeline.reset(self._switch)
            self._config, self._digests = request.config, {}
        elif request.action != request.VERIFY:
            await context.abort(Code.UNIMPLEMENTED, "use VERIFY or VERIFY_AND_COMMIT")
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        await self._check(request, context, primary=False, pipeline=True)
        response = p4r.GetForwardingPipelineConfigResponse(config=self._config)
        if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        return response

    async def Write(self, request: Any, context: Any) -> Any:
        await self._check(request, context, primary=True, pipeline=True)
        if request.atomicity != request.CONTINUE_ON_ERROR:
            await context.abort(Code.UNIMPLEMENTED, "batches are not atomic")
        errors = [p4r.Error() for _ in request.updates]
        valid = []
        for update, error in zip(request.updates, errors, strict=True):
            try:
                if update.entity.HasField("digest_entry"):
                    self._configure_digest(update)
                else:
                    valid.append((*self._decode(update), error))
            except codec.EntryError as fault:
                error.canonical_code, error.message = fault.code.value[0], str(fault)
        for (table, operation), same in itertools.groupby(valid, key=lambda item: item[:2]):
            _, _, rows, outcomes = zip(*same, strict=True)
            status = self._pipeline.tables[table.name].write(operation, np.array(rows))
            for i in np.flatnonzero(status):
                outcomes[i].canonical_code = int(status[i])
                outcomes[i].message = Status(status[i]).name.lower().replace("_", " ")
        if any(error.canonical_code for error in errors):
            await context.abort(Code.UNKNOWN, "some updates failed", codec.error_details(errors))
        return p4r.WriteResponse()

    def _configure_digest(self, update: Any) -> None:
        entry, known = update.entity.digest_entry, self._pipeline.program.schema.digests.values()
        if entry.digest_id not in (digest.id for digest in known):
            raise codec.EntryError(f"unknown digest {entry.digest_id}")
        if update.type == Operation.INSERT and entry.digest_id in self._digests:
            raise codec.EntryError("the digest is configured already", Code.ALREADY_EXISTS)
        if update.type != Operation.INSERT and not self._digests.pop(entry.digest_id, None):
            raise codec.EntryError("the digest is not configured", Code.NOT_FOUND)
        if update.type != Operation.DELETE:
            self._digests[entry.digest_id] = update.entity

    def _decode(self, update: Any) -> tuple[Table, Operation, list[int]]:
        entry = update.entity.table_entry
        if not update.entity.HasField("table_entry") or entry.is_default_action:
            raise codec.EntryError("only ordinary table entries can be written", Code.UNIMPLEMENTED)
        if entry.table_id not in self._tables or update.type not in iter(Operation):
            raise codec.EntryError("unknown table or type of update")
        table, operation = self._tables[entry.table_id], Operation(update.type)
        row = codec.decode(table, entry, self._switch, with_action=operation != Operation.DELETE)
        return table, operation, row

    async def Read(self, request: Any, context: Any) -> AsyncIterator[Any]:
        await self._check(request, context, primary=False, pipeline=True)
        try:
            found = [entity for wanted in request.entities for entity in self._find(wanted)]
        except codec.EntryError as fault:
            await context.abort(fault.code, str(fault))
        for start in range(0, max(len(found), 1), _READ_BATCH):
            yield p4r.ReadResponse(entities=found[start : start + _READ_BATCH])

    def _find(self, wanted: Any) -> Iterator[Any]:
        if wanted.HasField("table_entry") and not wanted.table_entry.is_default_action:
            for table in _select(self._tables, wanted.table_entry.table_id):
                for row in self._rows(table, wanted.table_entry).tolist():
                    entity = p4r.Entity()
                    codec.encode(table, row, entity.table_entry, pad_ranges=False)
                    yield entity
        elif wanted.HasField("counter_entry"):
            asked = wanted.counter_entry
            counters = {c.id: c for c in self._pipeline.program.schema.counters.values()}
            for counter in _select(counters, asked.counter_id):
                cells = self._pipeline.counter(counter.name)[self._switch]
                if not 0 <= asked.index.index < len(cells):
                    raise codec.EntryError(f"{counter.name} has no such index", Code.OUT_OF_RANGE)
                for index in [asked.index.index] if asked.HasField("index") else range(len(cells)):
                    entity = p4r.Entity()
                    entry = entity.counter_entry
                    entry.counter_id, entry.index.index = counter.id, index
                    entry.data.packet_count, entry.data.byte_count = cells[index].tolist()
                    yield entity
        elif wanted.HasField("digest_entry"):
            digest_id = wanted.digest_entry.digest_id
            yield from (entity for i, entity in self._digests.items() if digest_id in (0, i))
        else:
            raise codec.EntryError("this kind of entity cannot be read", Code.UNIMPLEMENTED)

    def _rows(self, table: Table, wanted: Any) -> NDArray:
        rows = self._pipeline.tables[table.name].read(self._switch)
        if not wanted.match:
            return rows
        key = codec.decode(table, wanted, self._switch, with_action=False)[: table.action]
        return rows[(rows[:, : table.action] == key).all(axis=1)]


def _select(by_id: dict[int, Any], wanted: int) -> list[Any]:
    """An id of 0 is a wildcard."""
    if wanted and wanted not in by_id:
        raise codec.EntryError(f"unknown id {wanted}", Code.NOT_FOUND)
    return [by_id[wanted]] if wanted else list(by_id.values())
