"""The digests that a P4Runtime client has turned on, and the lists that report them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.p4runtime.handlers.data import DataType

_UNACKNOWLEDGED = 10_000  # are remembered


class Digests:
    """Each digest is a list of its own, which meets every limit on a list's size and delay."""

    def __init__(self, p4info: Any, now_ns: Callable[[], int]) -> None:
        self._infos = {digest.preamble.id: digest for digest in p4info.digests}
        self._types, self._now_ns = p4info.type_info, now_ns
        self._on: dict[int, tuple[Any, DataType]] = {}
        self._list_ids = itertools.count(1)
        # By a digest's id and fields: the id of the list that had it, and when that is forgotten.
        self._sent: dict[tuple[int, ...], tuple[int, int]] = {}

    def write(self, operation: Operation, entry: Any) -> None:
        """Turn a digest on or off, or change it."""
        if entry.digest_id not in self._infos:
            raise EntryError(f"unknown digest {entry.digest_id}", checks.Code.NOT_FOUND)  # as BMv2
        info, config = self._infos[entry.digest_id], entry.config
        checks.check_existence(operation, entry.digest_id, self._on, "configuration of digest")
        if operation == Operation.DELETE:
            del self._on[entry.digest_id]
            return
        if min(config.max_timeout_ns, config.max_list_size, config.ack_timeout_ns) < 0:
            raise EntryError("a digest's timeouts and list size cannot be negative")
        data_type = DataType(info.preamble.name, info.type_spec, self._types)
        self._on[entry.digest_id] = checks.copy_of(entry), data_type

    def read(self, wanted: Any) -> Iterator[Any]:
        """The configurations that a request matches. As on BMv2, one that is off is not found."""
        for entry, _ in checks.existing(self._on, wanted.digest_id, "configuration of digest"):
            yield p4r.Entity(digest_entry=entry)

    def report(self, digest_id: int, fields: Sequence[int]) -> Any:
        """The list for a digest; None if it is off, or a repeat that must wait."""
        now_ns, key = self._now_ns(), (digest_id, *fields)
        if digest_id not in self._on or now_ns < self._sent.get(key, (0, 0))[1]:
            return None
        entry, data_type = self._on[digest_id]
        list_id = next(self._list_ids)
        message = p4r.DigestList(digest_id=digest_id, list_id=list_id, timestamp=now_ns)
        data_type.encode(fields, message.data.add())
        if timeout_ns := entry.config.ack_timeout_ns:
            self._sent[key] = list_id, now_ns + timeout_ns
            if len(self._sent) > _UNACKNOWLEDGED:
                del self._sent[next(iter(self._sent))]
        return message

    def acknowledge(self, ack: Any) -> None:
        """The client has seen a list, so its digests may be sent again."""
        checks.named(self._infos, ack.digest_id, "digest")
        self._sent = {key: sent for key, sent in self._sent.items() if sent[0] != ack.list_id}
