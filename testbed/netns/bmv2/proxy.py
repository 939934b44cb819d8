"""Passes P4Runtime calls on to one BMv2 switch.

BMv2 listens at one address only, and a user's controller needs a second. Every program also passes
through here, whoever loads it, and so gets the steps of `rewriting`. If it reads the time, each
packet-out follows a time report. All else is left as it is.
"""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import bmv2_json_of
from qroute.controlplane.p4runtime.connection import CHANNEL_OPTIONS
from qroute.controlplane.p4runtime.protos import p4r
from qroute.testbed.links.reports import TIME_MAGIC, WORD_BYTES, time_report
from qroute.testbed.netns.bmv2.rewriting import Ports, Rewritten, rewrite
from qroute.testbed.timekeeping import METERS, TIMESTAMPS

_SERVICE = "p4.v1.P4Runtime"
_TIME_MAGIC = TIME_MAGIC.to_bytes(WORD_BYTES)


class Proxy:
    """Messages stay bytes. `report` is told which reports the switch's program now takes, and
    `note_wall_clock` of whatever a client sets that cannot follow the run clock."""

    def __init__(
        self,
        target: str,
        ports: Ports,
        now_ns: Callable[[], int],
        report: Callable[[Rewritten], None],
        note_wall_clock: Callable[[str], None],
    ) -> None:
        self._channel = grpc.aio.insecure_channel(target, CHANNEL_OPTIONS)
        self._ports, self._now_ns = ports, now_ns
        self._report, self._note_wall_clock = report, note_wall_clock
        self._running = self._saved = Rewritten()  # the program that runs, and the next
        self._tells_time = self._may_use_wall_clock = False
        self._as_sent: dict[bytes, bytes] = {}  # the device config, by what BMv2 got in its place

    async def serve(self, *addresses: str) -> grpc.aio.Server:
        """Listen at gRPC addresses."""
        unary = grpc.unary_unary_rpc_method_handler
        methods = {
            "Capabilities": unary(partial(self._call, "Capabilities")),
            "Write": unary(self._write),
            "SetForwardingPipelineConfig": unary(self._set_config),
            "GetForwardingPipelineConfig": unary(self._get_config),
            "Read": grpc.unary_stream_rpc_method_handler(self._read),
            "StreamChannel": grpc.stream_stream_rpc_method_handler(self._stream),
        }
        server = grpc.aio.server(options=codec.GRPC_OPTIONS)
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_SERVICE, methods)])
        for address in addresses:
            server.add_insecure_port(address)
        await server.start()
        return server

    def forget(self) -> None:
        """The switch has been started again, without a program."""
        self._running = self._saved = Rewritten()
        self._expect(self._running)

    def _expect(self, program: Rewritten) -> None:
        self._tells_time = program.takes_time
        self._report(program)
        if program.keeps_wall_time:
            self._note_wall_clock(TIMESTAMPS)

    async def _call(self, method: str, request: bytes, context: Any) -> Any:
        async with _passing_errors_on(context):
            call = self._channel.unary_unary(f"/{_SERVICE}/{method}")
            return await call(request, wait_for_ready=True)

    async def _read(self, request: bytes, context: Any) -> None:
        call = self._channel.unary_stream(f"/{_SERVICE}/Read")
        await _pass_answers_on(call(request, wait_for_ready=True), context)

    async def _stream(self, requests: Any, context: Any) -> None:
        call = self._channel.stream_stream(f"/{_SERVICE}/StreamChannel")
        await _pass_answers_on(call(self._with_times(requests), wait_for_ready=True), context)

    async def _with_times(self, requests: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        async for message in requests:
            if self._tells_time and _is_packet_out(message):
                report = p4r.PacketOut(payload=time_report(self._now_ns()))
                yield p4r.StreamMessageRequest(packet=report).SerializeToString()
            yield message

    async def _write(self, message: bytes, context: Any) -> Any:
        if self._may_use_wall_clock:
            with contextlib.suppress(DecodeError):  # the switch will say so
                for what in set(_on_the_wall_clock(p4r.WriteRequest.FromString(message))):
                    self._note_wall_clock(what)
        return await self._call("Write", message, context)

    async def _set_config(self, message: bytes, context: Any) -> Any:
        request = p4r.SetForwardingPipelineConfigRequest.FromString(message)
        config = request.config
        as_sent, bmv2_json = config.p4_device_config, bmv2_json_of(config)
        changed = rewrite(bmv2_json, self._ports, _packet_out_bytes(config.p4info))
        if changed:
            config.p4_device_config = changed.bmv2_json
        self._may_use_wall_clock |= _has_timers(config.p4info)
        self._expect(Rewritten())  # any other program would take a report for a packet
        try:
            method = "SetForwardingPipelineConfig"
            answer = await self._call(method, request.SerializeToString(), context)
            # With only a P4Info, BMv2 keeps the JSON that it has.
            if bmv2_json and request.action not in (request.VERIFY, request.COMMIT):
                self._saved = changed or Rewritten()
                self._as_sent = {changed.bmv2_json: as_sent} if changed else {}
            if request.action not in (request.VERIFY, request.VERIFY_AND_SAVE):
                self._running = self._saved
            return answer
        finally:
            self._expect(self._running)

    async def _get_config(self, message: bytes, context: Any) -> bytes:
        answer = await self._call("GetForwardingPipelineConfig", message, context)
        response = p4r.GetForwardingPipelineConfigResponse.FromString(answer)
        if as_sent := self._as_sent.get(response.config.p4_device_config):
            response.config.p4_device_config = as_sent
        return response.SerializeToString()


def _packet_out_bytes(p4info: Any) -> int:
    headers = (h for h in p4info.controller_packet_metadata if h.preamble.name == "packet_out")
    return -(-sum(field.bitwidth for header in headers for field in header.metadata) // 8)


def _is_packet_out(message: bytes) -> bool:
    try:
        return bool(p4r.StreamMessageRequest.FromString(message).HasField("packet"))
    except DecodeError:
        return False


def _refuses_a_time_report(answer: bytes) -> bool:
    """As a switch does for a client that is not its primary, which never sent the report."""
    if _TIME_MAGIC not in answer:
        return False
    with contextlib.suppress(DecodeError):
        error = p4r.StreamMessageResponse.FromString(answer).error
        return bool(error.packet_out.packet_out.payload.startswith(_TIME_MAGIC))
    return False


def _has_timers(p4info: Any) -> bool:
    can_idle = any(table.idle_timeout_behavior for table in p4info.tables)
    return bool(can_idle or p4info.meters or p4info.direct_meters or p4info.digests)


def _on_the_wall_clock(request: Any) -> Iterator[str]:
    """What a write sets that BMv2 times by its own clock."""
    for entity in (update.entity for update in request.updates):
        entry, digest = entity.table_entry, entity.digest_entry.config
        meters = entity.meter_entry, entity.direct_meter_entry
        if entry.HasField("meter_config") or any(meter.HasField("config") for meter in meters):
            yield METERS
        if entry.idle_timeout_ns:
            yield "idle timeouts"
        if digest.ack_timeout_ns or (digest.max_timeout_ns and digest.max_list_size != 1):
            yield "digest timeouts"


@contextlib.asynccontextmanager
async def _passing_errors_on(context: Any) -> AsyncIterator[None]:
    try:
        yield
    except grpc.aio.AioRpcError as failure:
        details = tuple(failure.trailing_metadata() or ())
        await context.abort(failure.code(), failure.details() or "", details)


async def _pass_answers_on(call: Any, context: Any) -> None:
    try:
        async with _passing_errors_on(context):
            async for answer in call:
                if not _refuses_a_time_report(answer):
                    await context.write(answer)
    finally:
        call.cancel()  # a client that has left must not stay primary
