"""Multicast groups and clone sessions, and the copies that they put into the outbox."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.support.errors import InputError
from qroute.support.jit import helper
from qroute.support.native import int64s_at, locked, memcpy
from qroute.testbed.engine import abi

GROUPS, SESSIONS = 1 << 16, 1 << 15
# What `copy_packet` can be asked for.
TO_GROUP, TO_SESSION, TO_PARSER = range(3)
OUTBOX_FULL = -1


class Replication:
    """A group is a list of replicas, each a port and an id. A session is a port, a group or both.

    A program that copies nothing gets no `context`, and so no memory for either.
    """

    def __init__(self, switches: int, context: NDArray | None, mutex: int) -> None:
        self._mutex = mutex
        self._lists: dict[tuple[int, int], NDArray] = {}  # a count, then each port and id
        self._is_used = context is not None
        rows = switches if self._is_used else 0
        self._groups = np.zeros((rows, GROUPS), np.int64)  # the address of its list, or 0
        self._sessions = np.zeros((rows, SESSIONS, 2), np.int64)  # its port plus one, its group
        if context is not None:
            context[abi.GROUPS_AT] = self._groups.ctypes.data
            context[abi.SESSIONS_AT] = self._sessions.ctypes.data

    def set_group(
        self, switch: int, group: int, replicas: Sequence[tuple[int, int]] | None
    ) -> None:
        """None deletes it."""
        _check("a multicast group", group, 1, GROUPS)
        for port, replica_id in replicas or ():
            _check("a port", port, 0, abi.PORTS)
            _check("a replica's id", replica_id, 0, 1 << 16)
        if self._is_used:
            words = np.array([len(replicas or ()), *np.ravel(replicas or ())], np.int64)
            with locked(self._mutex):
                self._groups[switch, group] = words.ctypes.data
                self._lists[switch, group] = words

    def set_session(
        self, switch: int, session: int, port: int | None = None, group: int | None = None
    ) -> None:
        """With neither a port nor a group, it is deleted."""
        _check("a clone session", session, 0, SESSIONS)
        _check("a port", port or 0, 0, abi.PORTS)
        _check("a multicast group", group or 0, 0, GROUPS)
        if self._is_used:
            with locked(self._mutex):
                self._sessions[switch, session] = 0 if port is None else port + 1, group or 0

    def reset(self, switch: int) -> None:
        """Delete all of one switch's."""
        if self._is_used:
            with locked(self._mutex):
                self._groups[switch, np.flatnonzero(self._groups[switch])] = 0
                self._sessions[switch, np.flatnonzero(self._sessions[switch].any(axis=1))] = 0


def _check(what: str, value: int, lowest: int, limit: int) -> None:
    if not lowest <= value < limit:
        raise InputError(f"{what} is a number from {lowest} to {limit - 1:,}, not {value}")


@helper
def _new_record(context_at: int, packet_at: int, stage: int) -> int:
    """The address of a packet in the outbox, with the words of this one; 0 if it is full."""
    context = int64s_at(context_at)
    if context[abi.OUTBOX_USED] == abi.OUTBOX_SIZE:
        return 0
    record_at = context[abi.OUTBOX_AT] + context[abi.OUTBOX_USED] * context[abi.RECORD_BYTES]
    context[abi.OUTBOX_USED] += 1
    memcpy(record_at, packet_at, 8 * abi.PACKET_SIZE)
    record = int64s_at(record_at)
    record[abi.STAGE] = stage
    record[abi.PHV] = record_at + 8 * abi.PACKET_SIZE
    record[abi.BUFFER] = record_at + context[abi.RECORD_BYTES] - abi.SLOT_BYTES
    return record_at


@helper
def _copy(context_at: int, packet_at: int, stage: int, port: int, replica_id: int) -> bool:
    record_at = _new_record(context_at, packet_at, stage)
    if not record_at:
        return False
    packet = int64s_at(packet_at)
    record = int64s_at(record_at)
    start = packet[abi.START]
    memcpy(record[abi.PHV], packet[abi.PHV], record[abi.BUFFER] - record[abi.PHV])
    memcpy(record[abi.BUFFER] + start, packet[abi.BUFFER] + start, packet[abi.LENGTH])
    int64s_at(record[abi.PHV])[abi.EGRESS_PORT] = port
    int64s_at(record[abi.PHV])[abi.REPLICA_ID] = replica_id
    return True


def copy_packet(context_at: int, packet_at: int, where: int, number: int) -> int:
    """Copy a packet, with the PHV that it has saved. Returns how often, or `OUTBOX_FULL`."""
    context = int64s_at(context_at)
    switch = int64s_at(packet_at)[abi.SWITCH]
    if where == TO_PARSER:
        return 1 if _copy(context_at, packet_at, abi.RETURNING, 0, -1) else OUTBOX_FULL
    port = -1
    group = number
    if where == TO_SESSION:
        session = int64s_at(context[abi.SESSIONS_AT] + 16 * (switch * SESSIONS + number))
        port = session[0] - 1
        group = session[1]
    list_at = int64s_at(context[abi.GROUPS_AT])[switch * GROUPS + group]
    count = int64s_at(list_at)[0] if list_at else 0
    replica_id = -1
    for i in range(count):
        replica_id = int64s_at(list_at)[2 + 2 * i]
        if not _copy(context_at, packet_at, abi.WAITING, int64s_at(list_at)[1 + 2 * i], replica_id):
            return OUTBOX_FULL
    if port >= 0 and not _copy(context_at, packet_at, abi.WAITING, port, replica_id):
        return OUTBOX_FULL
    return count + (port >= 0)


def send_digest(context_at: int, packet_at: int, words_at: int, length: int) -> int:
    """Put a digest of so many bytes into the outbox. Returns 1, or `OUTBOX_FULL`."""
    record_at = _new_record(context_at, packet_at, abi.DIGEST)
    if not record_at:
        return OUTBOX_FULL
    record = int64s_at(record_at)
    record[abi.START] = abi.HEADROOM
    record[abi.LENGTH] = length
    memcpy(record[abi.BUFFER] + abi.HEADROOM, words_at, length)
    return 1
