"""A program as P4Runtime's ForwardingPipelineConfig, and back."""

import functools
import hashlib
from typing import Any

from google.protobuf import json_format, message, unknown_fields
from google.protobuf.empty_pb2 import Empty

from qroute.controlplane.p4runtime.protos import p4i, p4r
from qroute.p4src.program import Program
from qroute.support.errors import InputError

_REASSIGN, _EXTRAS, _DEVICE_DATA = 1, 2, 3  # p4.tmp.P4DeviceConfig's fields; the last is the JSON


@functools.lru_cache(maxsize=8)
def p4info_of(program: Program) -> Any:
    """Its P4Info as a message, which is shared and must not be changed. Raises `InputError`."""
    try:
        return json_format.ParseDict(program.p4info, p4i.P4Info(), ignore_unknown_fields=True)
    except json_format.ParseError as error:
        raise InputError(f"P4Info: {error}") from None


def config_of(program: Program) -> Any:
    """The message that loads a program. Its cookie is a hash of the JSON."""
    config = p4r.ForwardingPipelineConfig(
        p4info=p4info_of(program), p4_device_config=program.bmv2_json
    )
    config.cookie.cookie = int.from_bytes(hashlib.sha256(program.bmv2_json).digest()[:8])
    return config


def program_of(config: Any, running: Program | None = None) -> Program:
    """The program in a message. Raises `InputError`.

    A message with only a P4Info describes the JSON that its switch is `running`, as on BMv2.
    """
    if not config.HasField("p4info"):
        raise InputError("the pipeline config has no P4Info")
    try:
        p4info = json_format.MessageToDict(config.p4info)
    except (TypeError, ValueError, json_format.Error, message.Error) as error:
        raise InputError(f"P4Info: {error}") from None
    if bmv2_json := bmv2_json_of(config):
        return Program(bmv2_json, p4info)
    if running is None:
        raise InputError("the pipeline config has only a P4Info; it needs p4c's JSON too")
    return Program(running.bmv2_json, p4info)


def bmv2_json_of(config: Any) -> bytes:
    """The device config, which may be empty.

    Older clients wrap it in a p4.tmp.P4DeviceConfig, which is taken off.
    """
    given: bytes = config.p4_device_config
    try:
        fields = unknown_fields.UnknownFieldSet(Empty.FromString(given))
    except message.DecodeError:
        return given
    if all(field.field_number in (_REASSIGN, _EXTRAS) for field in fields):
        return b""
    inside = (field.data for field in fields if field.field_number == _DEVICE_DATA)
    return next((data for data in inside if isinstance(data, bytes)), given)
