"""A P4Runtime server for one switch of a pipeline."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

import grpc

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import U128, p4r, p4r_grpc
from qroute.testbed.engine.p4runtime.arbitration import Arbitration
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.pipeline import Pipeline

Code = grpc.StatusCode
_READ_BATCH = 1000
_STREAM_BACKLOG = 10_000


class SwitchService:
    """The methods have the names that the P4Runtime service gives them."""

    def __init__(self, pipeline: Pipeline, switch: int, device_id: int) -> None:
        self._pipeline, self._switch, self._device_id = pipeline, switch, device_id
        self._arbitration, self._entities = Arbitration(device_id), Entities(pipeline, switch)
        self._config: Any = None
        self.on_packet_out: Callable[[bytes], object] = lambda frame: None

    async def serve(self, address: str) -> grpc.aio.Server:
        """Listen at a gRPC address."""
        server = grpc.aio.server(options=codec.GRPC_OPTIONS)
        p4r_grpc.add_P4RuntimeServicer_to_server(self, server)  # type: ignore[arg-type]
        server.add_insecure_port(address)
        await server.start()
        return server

    def forget(self) -> None:
        """Lose everything, as in a restart."""
        self._pipeline.reset(self._switch)
        self._entities = Entities(self._pipeline, self._switch)
        self._config, self._arbitration.highest = None, 0

    def packet_in(self, frame: bytes) -> None:
        """Pass a frame from the CPU port to the primary client."""
        self._tell_primary(p4r.StreamMessageResponse(packet=p4r.PacketIn(payload=frame)))

    def digest(self, words: bytes) -> None:
        """Pass a digest from the pipeline to the primary client, if it is turned on."""
        if message := self._entities.digests.report(words, *self._pipeline.digest_fields(words)):
            self._tell_primary(p4r.StreamMessageResponse(digest=message))

    def _tell_primary(self, message: Any) -> None:
        if (outbox := self._arbitration.primary()) and outbox.qsize() < _STREAM_BACKLOG:
            outbox.put_nowait(message)

    async def Capabilities(self, request: Any, context: Any) -> Any:
        """The version of P4Runtime."""
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.3.0")

    async def StreamChannel(self, requests: Any, context: Any) -> AsyncIterator[Any]:
        """Arbitration, packets and digests, for as long as one client stays."""
        outbox: asyncio.Queue = asyncio.Queue()
        listener = asyncio.create_task(self._listen(requests, outbox))
        try:
            while (message := await outbox.get()) is not None:
                if isinstance(message, tuple):
                    await context.abort(*message)
                yield message
        finally:
            listener.cancel()
            self._arbitration.leave(outbox)

    async def _listen(self, requests: Any, outbox: asyncio.Queue) -> None:
        async for request in requests:
            if request.HasField("arbitration"):
                self._arbitration.bid(request.arbitration, outbox)
            elif self._config is None or outbox is not self._arbitration.primary():
                continue
            elif request.HasField("packet"):
                self.on_packet_out(request.packet.payload)
            elif request.HasField("digest_ack"):
                self._entities.digests.acknowledge(request.digest_ack.list_id)
        outbox.put_nowait(None)

    async def _check(self, request: Any, context: Any, *, primary: bool, pipeline: bool) -> None:
        arbitration = self._arbitration
        if request.device_id != self._device_id:
            await context.abort(Code.NOT_FOUND, f"this is device {self._device_id}")
        if getattr(request, "role", "") or getattr(request, "role_id", 0):
            await context.abort(Code.NOT_FOUND, "there is only the default role")
        if primary and not (
            arbitration.primary() and U128.decode(request.election_id) == arbitration.highest
        ):
            await context.abort(Code.PERMISSION_DENIED, "only the primary client may write")
        if pipeline and self._config is None:
            # finsy looks for these words.
            await context.abort(Code.FAILED_PRECONDITION, "no forwarding pipeline config is set")

    async def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        """Check a program, and with COMMIT empty the switch for it."""
        await self._check(request, context, primary=True, pipeline=False)
        if request.action == request.UNSPECIFIED:
            await context.abort(Code.INVALID_ARGUMENT, "the request has no action")
        if request.action not in (request.VERIFY, request.VERIFY_AND_COMMIT):
            await context.abort(Code.UNIMPLEMENTED, "use VERIFY or VERIFY_AND_COMMIT")
        if request.config.p4_device_config != self._pipeline.program.bmv2_json:
            await context.abort(Code.INVALID_ARGUMENT, "the engine runs only its own program")
        if request.action == request.VERIFY_AND_COMMIT:
            self._pipeline.reset(self._switch)
            self._config, self._entities = request.config, Entities(self._pipeline, self._switch)
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        """The parts of the program that are asked for."""
        await self._check(request, context, primary=False, pipeline=False)
        if self._config is None:
            return p4r.GetForwardingPipelineConfigResponse()
        response = p4r.GetForwardingPipelineConfigResponse(config=self._config)
        if request.response_type in (request.COOKIE_ONLY, request.P4INFO_AND_COOKIE):
            response.config.ClearField("p4_device_config")
        if request.response_type in (request.COOKIE_ONLY, request.DEVICE_CONFIG_AND_COOKIE):
            response.config.ClearField("p4info")
        return response

    async def Write(self, request: Any, context: Any) -> Any:
        """Apply each update, and report each one's outcome if any fails."""
        await self._check(request, context, primary=True, pipeline=True)
        if request.atomicity != request.CONTINUE_ON_ERROR:
            await context.abort(Code.UNIMPLEMENTED, "batches are not atomic")
        errors = self._entities.write(request.updates)
        if any(error.canonical_code for error in errors):
            await context.abort(Code.UNKNOWN, "some updates failed", codec.error_details(errors))
        return p4r.WriteResponse()

    async def Read(self, request: Any, context: Any) -> AsyncIterator[Any]:
        """The entities that match, in batches."""
        await self._check(request, context, primary=False, pipeline=True)
        try:
            found = [
                entity for wanted in request.entities for entity in self._entities.read(wanted)
            ]
        except codec.EntryError as fault:
            await context.abort(fault.code, str(fault))
        for start in range(0, max(len(found), 1), _READ_BATCH):
            yield p4r.ReadResponse(entities=found[start : start + _READ_BATCH])
