"""A P4Runtime server for one switch of the engine."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import grpc

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import bmv2_json_of, p4info_of, program_of
from qroute.controlplane.p4runtime.protos import U128, p4r, p4r_grpc
from qroute.controlplane.p4runtime.wire.decoder import load_decoder
from qroute.p4src.program import Program
from qroute.support.errors import InputError, MachineError
from qroute.testbed.engine.abi import SLOT_BYTES, Target
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.p4runtime.arbitration import Arbitration
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.p4runtime.stream import IDLE_SCAN_S, Stream
from qroute.testbed.engine.pipeline import Pipeline

Code = grpc.StatusCode
_READ_BATCH = 1000
_STREAM_BACKLOG = 10_000
_MAX_REASON = 2000  # characters; by default, a client refuses a status of more than 8 KiB
_NO_PIPELINE = "no forwarding pipeline config is set"  # finsy looks for these words
# One thread, so that switches that are sent the same program at once compile it only once.
_COMPILER = ThreadPoolExecutor(1, "compiler")


class SwitchService:
    """The capitalized methods have the names that the P4Runtime service gives them.

    `now_ns` reads the run clock. Unless it `takes_any_program`, the switch accepts only the one
    that it has in `datapaths`.
    """

    def __init__(
        self,
        datapaths: Datapaths,
        switch: int,
        device_id: int,
        now_ns: Callable[[], int] = time.monotonic_ns,
        takes_any_program: bool = False,
        promotes_backups: bool = False,
    ) -> None:
        self._datapaths, self._switch, self._device_id = datapaths, switch, device_id
        self._now_ns, self._takes_any_program = now_ns, takes_any_program
        self._arbitration = Arbitration(device_id, promotes_backups)
        self._config: Any = None
        self._idle_scan: asyncio.TimerHandle | None = None
        self.on_packet_out: Callable[[bytes], object] = lambda frame: None
        self.on_load: Callable[[], None] = lambda: None  # called after each commit
        self.has_program = True  # else it runs a placeholder, which no P4Info describes
        self._attach()

    @property
    def _pipeline(self) -> Pipeline:
        return self._datapaths[self._switch]

    def _attach(self) -> None:
        """Serve the switch's program, which holds nothing yet."""
        self._entities = Entities(self._pipeline, self._switch, self._now_ns)
        self._stream = Stream(self._pipeline, self._entities, self._now_ns)
        if self._idle_scan:
            self._idle_scan.cancel()

    async def serve(
        self,
        *addresses: str,
        credentials: grpc.ServerCredentials | None = None,
        options: Sequence[tuple[str, int]] = (),
    ) -> grpc.aio.Server:
        """Listen at these gRPC addresses, with TLS if there are `credentials`."""
        local = codec.LOCAL_OPTIONS if all(a.startswith("unix:") for a in addresses) else []
        server = grpc.aio.server(options=[*codec.GRPC_OPTIONS, *local, *options])
        p4r_grpc.add_P4RuntimeServicer_to_server(self, server)  # type: ignore[arg-type]
        for address in addresses:
            try:
                if credentials:
                    server.add_secure_port(address, credentials)
                else:
                    server.add_insecure_port(address)
            except RuntimeError:
                cause = "it is in use, or no address of this machine"
                raise MachineError(f"cannot serve P4Runtime at {address}: {cause}") from None
        await server.start()
        load_decoder()  # clients can connect meanwhile
        return server

    def open_pipes(self) -> tuple[socket.socket, socket.socket]:
        """Sockets for a fabric: one for the CPU port's frames, both ways, and one for digests."""
        packets, digests = _pipe(self.packet_in), _pipe(self.digest)
        self.on_packet_out = partial(_send_if_room, packets[0])
        return packets[1], digests[1]

    def forget(self) -> None:
        """Lose everything, as in a restart."""
        self._pipeline.reset(self._switch)
        self._attach()
        self._config, self._arbitration.highest = None, 0

    def packet_in(self, frame: bytes) -> None:
        """Pass a frame from the CPU port to the primary client."""
        self._tell_primary(self._stream.packet_in(frame))

    def digest(self, frame: bytes) -> None:
        """Pass a digest from the pipeline to the primary client, if it is turned on."""
        self._tell_primary(self._stream.digest(frame))

    def _scan_for_idle_entries(self) -> None:
        self._tell_primary(self._stream.idle_timeouts())
        loop = asyncio.get_running_loop()
        self._idle_scan = loop.call_later(IDLE_SCAN_S, self._scan_for_idle_entries)

    def _tell_primary(self, message: Any) -> None:
        if message:
            _offer(self._arbitration.primary(), message)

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
                continue
            try:
                self._take(request, outbox)
            except codec.EntryError as fault:
                _offer(outbox, _stream_error(request, fault))
        outbox.put_nowait(None)

    def _take(self, request: Any, outbox: asyncio.Queue) -> None:
        if outbox is not self._arbitration.primary():
            raise codec.EntryError("only the primary client may send", Code.PERMISSION_DENIED)
        if self._config is None:
            raise codec.EntryError(_NO_PIPELINE, Code.FAILED_PRECONDITION)
        if request.HasField("packet"):
            self.on_packet_out(self._stream.header_out.frame(request.packet))
        elif request.HasField("digest_ack"):
            self._entities.digests.acknowledge(request.digest_ack)
        else:
            raise codec.EntryError("unknown kind of stream message", Code.UNIMPLEMENTED)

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
            await context.abort(Code.FAILED_PRECONDITION, _NO_PIPELINE)

    async def SetForwardingPipelineConfig(self, request: Any, context: Any) -> Any:
        """Check a program, and with COMMIT empty the switch for it."""
        await self._check(request, context, primary=True, pipeline=False)
        if request.action == request.UNSPECIFIED:
            await context.abort(Code.INVALID_ARGUMENT, "the request has no action")
        if request.action not in (request.VERIFY, request.VERIFY_AND_COMMIT):
            await context.abort(Code.UNIMPLEMENTED, "use VERIFY or VERIFY_AND_COMMIT")
        try:
            program = await self._verify(request.config)
            # Another client may have become primary while the program was compiled.
            await self._check(request, context, primary=True, pipeline=False)
            if request.action == request.VERIFY_AND_COMMIT:
                self._commit(request.config, program)
        except InputError as error:
            await context.abort(Code.INVALID_ARGUMENT, str(error)[:_MAX_REASON])
        return p4r.SetForwardingPipelineConfigResponse()

    async def _verify(self, config: Any) -> Program:
        running = self._pipeline.program
        if self._takes_any_program:
            arguments = (
                config,
                running if self.has_program else None,
                self._pipeline.resources.target,
            )
            return await asyncio.get_running_loop().run_in_executor(_COMPILER, _compile, *arguments)
        if bmv2_json := bmv2_json_of(config):
            is_own = bmv2_json == running.bmv2_json
        else:
            is_own = config.p4info == p4info_of(running)
        if not is_own:
            raise InputError("the engine runs only its own program")
        return running

    def _commit(self, config: Any, program: Program) -> None:
        self._datapaths.load(self._switch, program)
        self._config, self.has_program = config, True
        self._attach()
        if self._entities.has_timeouts:
            self._scan_for_idle_entries()
        self.on_load()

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
        if errors := self._entities.write_request(request):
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


def _compile(config: Any, running: Program | None, target: Target) -> Program:
    """Try a program on a switch of its own. The engine keeps the machine code for the commit."""
    program = program_of(config, running)
    pipeline = Pipeline(program, 1, target=target)
    Stream(pipeline, Entities(pipeline, 0), time.monotonic_ns)
    return program


def _pipe(deliver: Callable[[bytes], None]) -> tuple[socket.socket, socket.socket]:
    """The server's end and the fabric's end of a socket pair."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    asyncio.get_running_loop().add_reader(ours, lambda: deliver(ours.recv(SLOT_BYTES)))
    return ours, theirs


def _send_if_room(sock: socket.socket, frame: bytes) -> None:
    with contextlib.suppress(OSError):
        sock.send(frame, socket.MSG_DONTWAIT)


def _offer(outbox: asyncio.Queue | None, message: Any) -> None:
    """A client that does not keep up loses messages."""
    if outbox and outbox.qsize() < _STREAM_BACKLOG:
        outbox.put_nowait(message)


def _stream_error(request: Any, fault: codec.EntryError) -> Any:
    error = p4r.StreamError(canonical_code=fault.code.value[0], message=str(fault))
    if request.HasField("packet"):
        error.packet_out.packet_out.CopyFrom(request.packet)
    elif request.HasField("digest_ack"):
        error.digest_list_ack.digest_list_ack.CopyFrom(request.digest_ack)
    else:
        error.other.SetInParent()
    return p4r.StreamMessageResponse(error=error)
