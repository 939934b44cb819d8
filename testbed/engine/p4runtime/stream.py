"""What a switch of the engine says by itself, and the packets that it is sent."""

from collections.abc import Callable
from typing import Any

from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.p4runtime.packet_io import ControllerHeader
from qroute.testbed.engine.pipeline import Pipeline

IDLE_SCAN_S = 0.01  # how often to look for idle entries


class Stream:
    """Each method gives a `StreamMessageResponse`, or None if there is nothing to say.

    Raises `InputError` if the program's controller headers are not valid.
    """

    def __init__(self, pipeline: Pipeline, entities: Entities, now_ns: Callable[[], int]) -> None:
        self._pipeline, self._entities, self._now_ns = pipeline, entities, now_ns
        self.has_timeouts = entities.has_timeouts  # any table's entries can expire
        self._header_in = ControllerHeader(p4info_of(pipeline.program), "packet_in")
        self.header_out = ControllerHeader(p4info_of(pipeline.program), "packet_out")

    def packet_in(self, frame: bytes) -> Any:
        """For a frame from the CPU port."""
        packet = self._header_in.packet_in(frame)
        return None if packet is None else p4r.StreamMessageResponse(packet=packet)

    def digest(self, frame: bytes) -> Any:
        """For a digest from the pipeline, if it is turned on."""
        digests = self._entities.digests.report(*self._pipeline.digest_fields(frame))
        return digests and p4r.StreamMessageResponse(digest=digests)

    def idle_timeouts(self) -> Any:
        """For the entries that have just expired."""
        if not (entries := self._entities.idle_entries()):
            return None
        message = p4r.IdleTimeoutNotification(table_entry=entries, timestamp=self._now_ns())
        return p4r.StreamMessageResponse(idle_timeout_notification=message)
