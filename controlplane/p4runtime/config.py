"""A program as P4Runtime's ForwardingPipelineConfig, and back."""

import functools
import hashlib
from typing import Any

from google.protobuf import json_format, message, unknown_fields
from google.protobuf.empty_pb2 import Empty

from qroute.controlplane.p4runtime.protos import p4i, p4r
from qroute.p4src.program import Program
from qroute.support.errors import InputError

_DEVICE_DATA = 3  # the field of p4.tmp.P4DeviceConfig that holds the JSON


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


def program_of(config: Any) -> Program:
    """The program in a message. Raises `InputError`."""
    if not config.HasField("p4info"):
        raise InputError("the pipeline config has no P4Info")
    try:
        p4info = json_format.MessageToDict(config.p4info)
    except (TypeError, ValueError, json_format.Error, message.Error) as error:
        raise InputError(f"P4Info: {error}") from None
    return Program(bmv2_json_of(config), p4info)


def bmv2_json_of(config: Any) -> bytes:
    """The device config. Older clients wrap it in a p4.tmp.P4DeviceConfig, which is taken off."""
    given: bytes = config.p4_device_config
    try:
        fields = unknown_fields.UnknownFieldSet(Empty.FromString(given))
    except message.DecodeError:
        return given
    inside = (field.data for field in fields if field.field_number == _DEVICE_DATA)
    return next((data for data in inside if isinstance(data, bytes)), given)
