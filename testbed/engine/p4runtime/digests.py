"""The digests that a P4Runtime client has turned on, and the lists that report them."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import grpc

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import Schema

Code = grpc.StatusCode
_UNACKNOWLEDGED = 10_000  # are remembered


class Digests:
    """Each digest is a list of its own, which meets every limit on a list's size and delay."""

    def __init__(self, schema: Schema) -> None:
        self._known = {digest.id for digest in schema.digests.values()}
        self._on: dict[int, Any] = {}
        self._list_ids = itertools.count(1)
        self._sent: dict[bytes, tuple[int, int]] = {}  # the list's id, and when it is forgotten

    def write(self, operation: Operation, entry: Any) -> None:
        """Turn a digest on or off, or change it. Raises `EntryError`."""
        if entry.digest_id not in self._known:
            raise codec.EntryError(f"unknown digest {entry.digest_id}")
        if operation == Operation.INSERT and entry.digest_id in self._on:
            raise codec.EntryError("the digest is configured already", Code.ALREADY_EXISTS)
        if operation != Operation.INSERT and self._on.pop(entry.digest_id, None) is None:
            raise codec.EntryError("the digest is not configured", Code.NOT_FOUND)
        if operation != Operation.DELETE:
            self._on[entry.digest_id] = entry

    def read(self, wanted: Any) -> Iterator[Any]:
        """The configurations that a request matches."""
        for digest_id, entry in self._on.items():
            if wanted.digest_id in (0, digest_id):
                yield p4r.Entity(digest_entry=entry)

    def report(self, words: bytes, digest_id: int, fields: list[int]) -> Any:
        """The list for a digest's id and fields; None if it is off, or a repeat that must wait."""
        now_ns = time.monotonic_ns()
        if digest_id not in self._on or now_ns < self._sent.get(words, (0, 0))[1]:
            return None
        message = p4r.DigestList(
            digest_id=digest_id, list_id=next(self._list_ids), timestamp=now_ns
        )
        members = message.data.add().struct.members
        for value in fields:
            members.add(bitstring=codec.to_bytes(value))
        if timeout_ns := self._on[digest_id].config.ack_timeout_ns:
            self._sent[words] = message.list_id, now_ns + timeout_ns
            if len(self._sent) > _UNACKNOWLEDGED:
                del self._sent[next(iter(self._sent))]
        return message

    def acknowledge(self, list_id: int) -> None:
        """The client has seen a list, so its digests may be sent again."""
        self._sent = {words: sent for words, sent in self._sent.items() if sent[0] != list_id}
