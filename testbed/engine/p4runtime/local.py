"""P4Runtime without gRPC, for a switch of the engine in this process."""

from collections.abc import Callable, Sequence
from typing import Any

import grpc

from qroute.controlplane.entries.updates import INSERT, update
from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Runtime
from qroute.p4src.program import Program
from qroute.support.errors import InputError, SwitchError
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.p4runtime.agreement import check_p4info
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.p4runtime.stream import Stream


class LocalRuntime(Runtime):
    """`now_ns` reads the run clock. Making one leaves the switch as it is."""

    def __init__(self, datapaths: Datapaths, switch: int, now_ns: Callable[[], int]) -> None:
        self._datapaths, self._switch, self._now_ns = datapaths, switch, now_ns
        self.entities = Entities(datapaths[switch], switch, now_ns)

    def forget(self) -> None:
        """Empty the switch, as a restart does."""
        pipeline = self._datapaths[self._switch]
        pipeline.reset(self._switch)
        self.entities = Entities(pipeline, self._switch, self._now_ns)

    async def load(self, program: Program) -> None:
        """The program that the switch has already is not compiled again."""
        check_p4info(program)
        self._datapaths.load(self._switch, program)
        self.forget()

    async def program(self) -> Program:
        """A switch of the engine always has one."""
        return self._datapaths[self._switch].program

    async def write(self, updates: Sequence[Any]) -> list[Any]:
        """It takes no time on the run clock."""
        return self.entities.write(updates)

    async def read(self, entity: Any) -> list[Any]:
        """It takes no time on the run clock."""
        try:
            return list(self.entities.read(entity))
        except EntryError as fault:
            kind = InputError if fault.code == grpc.StatusCode.UNIMPLEMENTED else SwitchError
            raise kind(f"{fault.code.name}: {fault}") from None

    def open_stream(self) -> Stream:
        """Turn every digest on. The stream lasts until the switch is emptied."""
        pipeline = self._datapaths[self._switch]
        digests = (
            p4r.DigestEntry(digest_id=d.id) for d in pipeline.program.schema.digests.values()
        )
        self.entities.write([update("", INSERT, digest).message for digest in digests])
        return Stream(pipeline, self.entities, self._now_ns)
