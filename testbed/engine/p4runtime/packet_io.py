"""Packet-in and packet-out. On the CPU port, their metadata is a header before the payload."""

from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError, from_bytes, to_bytes
from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.schema import MAX_FIELD_BITS
from qroute.support.errors import InputError


class ControllerHeader:
    """The header with `@controller_header(name)`. A program without one has an empty one."""

    def __init__(self, p4info: Any, name: str) -> None:
        self._name = name
        headers = (h for h in p4info.controller_packet_metadata if h.preamble.name == name)
        fields = [field for header in headers for field in header.metadata]
        bits = sum(field.bitwidth for field in fields)
        if bits > MAX_FIELD_BITS or any(field.bitwidth <= 0 for field in fields):
            cause = f"its fields need widths, which may add up to {MAX_FIELD_BITS:,} bits"
            raise InputError(f"P4Info: the controller header {name}: {cause}")
        self._size = (bits + 7) // 8
        self._fields: dict[int, tuple[Any, int]] = {}  # by id, each with the bits that follow it
        below = 8 * self._size
        for field in fields:
            below -= field.bitwidth
            self._fields[field.id] = field, below

    def packet_in(self, frame: bytes) -> Any:
        """The PacketIn for a frame; None if that is shorter than the header."""
        if len(frame) < self._size:
            return None
        header = int.from_bytes(frame[: self._size])
        packet = p4r.PacketIn(payload=frame[self._size :])
        for field, below in self._fields.values():
            value = (header >> below) % (1 << field.bitwidth)
            packet.metadata.add(metadata_id=field.id, value=to_bytes(value))
        return packet

    def frame(self, packet: Any) -> bytes:
        """The frame for a PacketOut. As on BMv2, missing metadata is 0. Raises `EntryError`."""
        header, unused = 0, dict(self._fields)
        for given in packet.metadata:
            if given.metadata_id not in unused:
                cause = f"the metadata {given.metadata_id} is unknown or repeated"
                raise EntryError(f"{self._name}: {cause}")
            field, below = unused.pop(given.metadata_id)
            header |= from_bytes(given.value, field.bitwidth, self._name, field.name) << below
        return header.to_bytes(self._size) + bytes(packet.payload)
