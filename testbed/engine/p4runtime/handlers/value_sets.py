"""The parser's value sets."""

from collections.abc import Iterator
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError, from_bytes, to_bytes
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.p4runtime.handlers.checks import Code
from qroute.testbed.engine.pipeline import Pipeline


class ValueSets:
    """The pipeline holds each member as one number: its fields, the first in the highest bits."""

    def __init__(self, pipeline: Pipeline, switch: int, p4info: Any) -> None:
        self._pipeline, self._switch = pipeline, switch
        self._infos = {info.preamble.id: info for info in p4info.value_sets}

    def write(self, operation: Operation, entry: Any) -> None:
        """Replace all members."""
        checks.check_modify(operation, "value set")
        info = checks.named(self._infos, entry.value_set_id, "value set")
        name = info.preamble.name
        if len(entry.members) > info.size:
            raise EntryError(f"{name} holds only {info.size} members", Code.RESOURCE_EXHAUSTED)
        values = [_decode(info, member) for member in entry.members]
        if len(set(values)) < len(values):
            raise EntryError(f"{name}: a member is repeated", Code.ALREADY_EXISTS)
        self._pipeline.set_value_set(name, self._switch, values)

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each set."""
        for info in checks.selected(self._infos, wanted.value_set_id, "value set"):
            entry = p4r.ValueSetEntry(value_set_id=info.preamble.id)
            for value in self._pipeline.value_set(info.preamble.name, self._switch):
                _encode(info, value, entry.members.add())
            yield p4r.Entity(value_set_entry=entry)


def _decode(info: Any, member: Any) -> int:
    name, value = info.preamble.name, 0
    if any(field.match_type != field.EXACT for field in info.match):
        raise checks.unsupported(f"matches other than exact in the value set {name}")
    matches = {match.field_id: match for match in member.match if match.HasField("exact")}
    if len(member.match) != len(info.match) or matches.keys() != {f.id for f in info.match}:
        raise EntryError(f"{name}: a member needs one exact match for each field")
    for field in info.match:
        given = matches[field.id].exact.value
        part = from_bytes(given, field.bitwidth, name, field.name or f"field {field.id}")
        value = value << field.bitwidth | part
    return value


def _encode(info: Any, value: int, member: Any) -> None:
    below = sum(field.bitwidth for field in info.match)
    for field in info.match:
        below -= field.bitwidth
        part = (value >> below) % (1 << field.bitwidth)
        member.match.add(field_id=field.id).exact.value = to_bytes(part)
