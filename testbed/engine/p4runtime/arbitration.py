"""Which of a switch's P4Runtime clients is its primary. A client is known by its outbox."""

import asyncio
from typing import Any

import grpc

from qroute.controlplane.p4runtime.protos import U128, p4r, rpc_status

Code = grpc.StatusCode


class Arbitration:
    """A status code and a message in an outbox end that client's stream.

    By the specification, a switch remembers the id of a primary that has left, and waits for a bid
    as high. One that `promotes_backups` makes the next client primary at once, as BMv2 does.
    """

    def __init__(self, device_id: int, promotes_backups: bool) -> None:
        self._device_id, self._promotes_backups = device_id, promotes_backups
        self._clients: dict[asyncio.Queue, int] = {}  # and their election ids
        self.highest = 0  # only the owner of this election id is primary

    def bid(self, update: Any, outbox: asyncio.Queue) -> None:
        """Take a client's election id, and tell those whom it affects."""
        election, known = U128.decode(update.election_id), outbox in self._clients
        if update.device_id != self._device_id:
            code = Code.FAILED_PRECONDITION if known else Code.NOT_FOUND
            outbox.put_nowait((code, f"this is device {self._device_id}"))
        elif update.role.name or update.role.id:
            code = Code.FAILED_PRECONDITION if known else Code.UNIMPLEMENTED
            outbox.put_nowait((code, "there is only the default role"))
        elif election and any(e == election for o, e in self._clients.items() if o is not outbox):
            # finsy looks for these words, and then tries the next lower id.
            outbox.put_nowait((Code.INVALID_ARGUMENT, "this election id is already used"))
        else:
            was_primary, self._clients[outbox] = outbox is self.primary(), election
            self._find_highest()
            self._announce(
                list(self._clients) if was_primary or outbox is self.primary() else [outbox]
            )

    def leave(self, outbox: asyncio.Queue) -> None:
        """A client's stream has ended."""
        if self._clients.pop(outbox, None) == self.highest > 0:
            self._find_highest()
            self._announce(list(self._clients))

    def _find_highest(self) -> None:
        remembered = 0 if self._promotes_backups else self.highest
        self.highest = max([remembered, *self._clients.values()])

    def primary(self) -> asyncio.Queue | None:
        """The outbox of the primary client, if there is one."""
        return next((o for o, e in self._clients.items() if e and e == self.highest), None)

    def _announce(self, outboxes: list[asyncio.Queue]) -> None:
        primary = self.primary()
        for outbox in outboxes:
            code = (
                Code.OK if outbox is primary else Code.ALREADY_EXISTS if primary else Code.NOT_FOUND
            )
            update = p4r.MasterArbitrationUpdate(
                device_id=self._device_id,
                election_id=U128.encode(self.highest) if self.highest else None,
                status=rpc_status.Status(code=code.value[0]),
            )
            outbox.put_nowait(p4r.StreamMessageResponse(arbitration=update))
