"""Passes P4Runtime calls on to one BMv2 switch.

BMv2 listens at one address only, and a user's controller needs a second. Every program also passes
through here, whoever loads it, and so gets the steps of `queue_depths`. All else is left as it is.
"""

import contextlib
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

import grpc

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import bmv2_json_of
from qroute.controlplane.p4runtime.connection import CHANNEL_OPTIONS
from qroute.controlplane.p4runtime.protos import p4r
from qroute.testbed.world.bmv2.queue_depths import with_queue_depths

_SERVICE = "p4.v1.P4Runtime"


class Proxy:
    """Messages stay bytes. `want_reports` is told whether the switch's program now takes them."""

    def __init__(self, target: str, report_port: int, want_reports: Callable[[bool], None]) -> None:
        self._channel = grpc.aio.insecure_channel(target, CHANNEL_OPTIONS)
        self._report_port, self._want_reports = report_port, want_reports
        self._takes_reports = self._saved_takes_reports = False  # the program that runs; the next
        self._as_sent: dict[bytes, bytes] = {}  # the device config, by what BMv2 got in its place

    async def serve(self, *addresses: str) -> grpc.aio.Server:
        """Listen at gRPC addresses."""
        unary = grpc.unary_unary_rpc_method_handler
        methods = {
            "Capabilities": unary(partial(self._call, "Capabilities")),
            "Write": unary(partial(self._call, "Write")),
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
        self._takes_reports = self._saved_takes_reports = False
        self._want_reports(False)

    async def _call(self, method: str, request: bytes, context: Any) -> Any:
        async with _passing_errors_on(context):
            call = self._channel.unary_unary(f"/{_SERVICE}/{method}")
            return await call(request, wait_for_ready=True)

    async def _read(self, request: bytes, context: Any) -> None:
        call = self._channel.unary_stream(f"/{_SERVICE}/Read")
        await _pass_answers_on(call(request, wait_for_ready=True), context)

    async def _stream(self, requests: Any, context: Any) -> None:
        call = self._channel.stream_stream(f"/{_SERVICE}/StreamChannel")
        await _pass_answers_on(call(requests, wait_for_ready=True), context)

    async def _set_config(self, message: bytes, context: Any) -> Any:
        request = p4r.SetForwardingPipelineConfigRequest.FromString(message)
        config = request.config
        as_sent, bmv2_json = config.p4_device_config, bmv2_json_of(config)
        changed = with_queue_depths(bmv2_json, self._report_port)
        if changed:
            config.p4_device_config = changed
        self._want_reports(False)  # any other program would take a report for a packet
        try:
            method = "SetForwardingPipelineConfig"
            answer = await self._call(method, request.SerializeToString(), context)
            # With only a P4Info, BMv2 keeps the JSON that it has.
            if bmv2_json and request.action not in (request.VERIFY, request.COMMIT):
                self._saved_takes_reports = changed is not None
                self._as_sent = {changed: as_sent} if changed else {}
            if request.action not in (request.VERIFY, request.VERIFY_AND_SAVE):
                self._takes_reports = self._saved_takes_reports
            return answer
        finally:
            self._want_reports(self._takes_reports)

    async def _get_config(self, message: bytes, context: Any) -> bytes:
        answer = await self._call("GetForwardingPipelineConfig", message, context)
        response = p4r.GetForwardingPipelineConfigResponse.FromString(answer)
        if as_sent := self._as_sent.get(response.config.p4_device_config):
            response.config.p4_device_config = as_sent
        return response.SerializeToString()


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
                await context.write(answer)
    finally:
        call.cancel()  # a client that has left must not stay primary
