"""P4Runtime updates that remember where they were written, so that an error can say."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import grpc

from qroute.controlplane.entries.names import Names
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Runtime
from qroute.support.errors import InputError

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
_ENTITY_FIELDS = {field.message_type.name: field.name for field in p4r.Entity.DESCRIPTOR.fields}
_CODES = {code.value[0]: code.name for code in grpc.StatusCode}


class Update(NamedTuple):
    """One change to a switch."""

    place: str  # such as a file and a line
    message: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """pickle cannot find the class of a message, which finsy keeps under another name."""
        return _parsed, (self.place, self.message.SerializeToString(deterministic=True))


def _parsed(place: str, message: bytes) -> Update:
    return Update(place, p4r.Update.FromString(message))


def entity_of(entry: Any) -> Any:
    """An `Entity` that holds a `TableEntry`, a `MeterEntry` or the like."""
    return p4r.Entity(**{_ENTITY_FIELDS[entry.DESCRIPTOR.name]: entry})


def update(place: str, kind: Any, entry: Any) -> Update:
    """`kind` is INSERT, MODIFY or DELETE."""
    return Update(place, p4r.Update(type=kind, entity=entity_of(entry)))


def key_of(entry: Any) -> Any:
    """Only as much of a `TableEntry` as tells it from others."""
    return p4r.TableEntry(table_id=entry.table_id, match=entry.match, priority=entry.priority)


def check_together(updates: Iterable[Update], names: Names) -> None:
    """Refuse what an empty switch would: an entry that is there already, or one too many."""
    places: dict[object, str] = {}
    room = {table.preamble.id: table.size for table in names.p4info.tables}
    for place, message in updates:
        entry, copies = message.entity.table_entry, message.entity.packet_replication_engine_entry
        if message.type != INSERT or not (entry.table_id or copies.WhichOneof("type")):
            continue
        numbers = (
            copies.multicast_group_entry.multicast_group_id,
            copies.clone_session_entry.session_id,
        )
        key = key_of(entry).SerializeToString() if entry.table_id else numbers
        if key in places:
            raise InputError(f"it has the same key as {places[key]}").at(place)
        places[key] = place
        if entry.table_id:
            room[entry.table_id] -= 1
            table = names.by_id[entry.table_id]
            if table.size and room[entry.table_id] < 0:
                cause = f"table {table.preamble.name} is full: its size is {table.size:,}"
                raise InputError(cause).at(place)


async def apply(runtime: Runtime, updates: Sequence[Update]) -> None:
    """Write them in order. Raises `InputError` for the first that the switch refuses."""
    errors = await runtime.write([message for _, message in updates]) if updates else []
    check_written(updates, errors)


async def ensure(runtime: Runtime, updates: Sequence[Update]) -> None:
    """As `apply`, for a switch that may have some of them. Those are modified instead."""
    errors = await runtime.write([message for _, message in updates]) if updates else []
    again: list[Any] = []
    for each, error in zip(updates, errors, strict=True):
        is_there = _CODES.get(error.canonical_code) == "ALREADY_EXISTS"
        if not is_there:
            check_written([each], [error])
        if is_there or (again and each.message.type == MODIFY):  # a later change must still win
            again.append(p4r.Update(type=MODIFY, entity=each.message.entity))
    if again:
        await runtime.write(again)


def check_written(updates: Sequence[Update], errors: Sequence[Any]) -> None:
    """`errors` are a switch's answers to the updates. Raises `InputError` for the first refusal."""
    for (place, _), error in zip(updates, errors, strict=True):
        if error.canonical_code:
            cause = f"the switch refused it with {_CODES.get(error.canonical_code)}"
            raise InputError(f"{cause}: {error.message}" if error.message else cause).at(place)
