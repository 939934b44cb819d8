"""What the testbed reads from one BMv2 switch, whose inside it cannot otherwise see."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.connection import RefusedError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation, Runtime
from qroute.p4src.program import Program
from qroute.support.errors import SwitchError
from qroute.testbed.engine.abi import DEFAULT_TARGET, Target
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.layout import Dataplane

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches


async def stand_in(
    runtime: Runtime,
    program: Program,
    only_with: Mapping[str, str] = {},
    target: Target = DEFAULT_TARGET,
) -> Pipeline:
    """An engine whose only switch has a BMv2 switch's entries, defaults, profiles and replication.

    Counters, meters and registers are as new, and so is all if the switch has no program. A table
    in `only_with` is not read while the one that it names there is empty.
    """
    pipeline = await asyncio.to_thread(Pipeline, program, 1, target=target)
    try:
        profiles, others, entries = await asyncio.gather(
            _read_profiles(runtime, program),
            _read_all(runtime, _replication_and_defaults(pipeline)),
            _read_entries(runtime, pipeline, only_with),
        )
    except RefusedError:
        raise
    except SwitchError:
        return pipeline
    await asyncio.to_thread(_copy, [*profiles, *others, *entries], pipeline)
    return pipeline


async def _read_profiles(runtime: Runtime, program: Program) -> list[Any]:
    found: list[Any] = []
    for profile in p4info_of(program).action_profiles:
        every_member = p4r.ActionProfileMember(action_profile_id=profile.preamble.id)
        every_group = p4r.ActionProfileGroup(action_profile_id=profile.preamble.id)
        with contextlib.suppress(RefusedError):  # as for a selector with one-shot action sets
            members = await runtime.read(p4r.Entity(action_profile_member=every_member))
            # BMv2 lists a member once for each unit of its weight.
            found += {m.action_profile_member.member_id: m for m in members}.values()
            found += await runtime.read(p4r.Entity(action_profile_group=every_group))
    return found


def _replication_and_defaults(pipeline: Pipeline) -> list[Any]:
    groups, sessions = p4r.Entity(), p4r.Entity()
    groups.packet_replication_engine_entry.multicast_group_entry.SetInParent()
    sessions.packet_replication_engine_entry.clone_session_entry.SetInParent()
    wanted = [groups, sessions]
    for name, table in pipeline.program.schema.tables.items():
        if not (pipeline.tables[name].default_is_const or table.default_action or table.profile_id):
            default = p4r.TableEntry(table_id=table.id, is_default_action=True)
            wanted.append(p4r.Entity(table_entry=default))
    return wanted


async def _read_entries(
    runtime: Runtime, pipeline: Pipeline, only_with: Mapping[str, str]
) -> list[Any]:
    tables = pipeline.program.schema.tables

    async def read(names: Iterable[str]) -> list[Any]:
        ids = (tables[name].id for name in names if not pipeline.tables[name].is_const)
        wanted = [p4r.Entity(table_entry=p4r.TableEntry(table_id=i)) for i in ids]
        return await _read_all(runtime, wanted)

    found = await read(name for name in tables if name not in only_with)
    filled = {entity.table_entry.table_id for entity in found}
    return found + await read(n for n, other in only_with.items() if tables[other].id in filled)


async def _read_all(runtime: Runtime, wanted: list[Any]) -> list[Any]:
    answers = await asyncio.gather(*map(runtime.read, wanted))
    return [entity for answer in answers for entity in answer]


def _copy(entities: list[Any], pipeline: Pipeline) -> None:
    tables = pipeline.program.schema.tables.values()
    has_profiles = any(table.profile_id for table in tables)
    full_ranges = {
        (table.id, key.id): (0, key.top)
        for table in tables
        for key in table.keys
        if key.kind == "RANGE"
    }
    request = p4r.WriteRequest()
    for entity in entities:
        if has_profiles:
            _drop_watch_ports(entity)
        if full_ranges:
            _drop_full_ranges(entity.table_entry, full_ranges)
        operation = Operation.MODIFY if entity.table_entry.is_default_action else Operation.INSERT
        request.updates.add(type=operation, entity=entity)
    for outcome in Entities(pipeline, 0).write(request.updates):
        if outcome.canonical_code:
            raise SwitchError(f"the engine cannot stand in for BMv2: {outcome.message}")


def _drop_watch_ports(entity: Any) -> None:
    """They change nothing, since a switch's interfaces stay up when its links fail."""
    choices = entity.table_entry.action.action_profile_action_set.action_profile_actions
    for member in (*entity.action_profile_group.members, *choices):
        member.ClearField("watch_kind")


def _drop_full_ranges(entry: Any, full_ranges: dict[tuple[int, int], tuple[int, int]]) -> None:
    """BMv2 reads some back that were left out, and no switch takes those in a write."""
    for match in [match for match in entry.match if match.HasField("range")]:
        bounds = int.from_bytes(match.range.low), int.from_bytes(match.range.high)
        if bounds == full_ranges.get((entry.table_id, match.field_id)):
            entry.match.remove(match)


async def read_drops(
    switches: "RemoteSwitches", dataplane: Dataplane, router: int, ports: int
) -> list[int] | None:
    """Packets by reason, as `DropCounters` numbers them; None if the switch has no program."""
    if not (names := dataplane.drops):
        return []
    counters, connection = dataplane.program.schema.counters, switches.connection(router)
    last = max(names.reasons)
    drops, exits = np.zeros((last + 1, 2), np.int64), np.zeros((ports + 1, 2), np.int64)
    try:
        await asyncio.gather(
            connection.read_counter(counters[names.by_reason], last, drops),
            connection.read_counter(counters[names.by_port], ports, exits),
        )
    except SwitchError:
        return None
    return [int(exits[:, 0].sum()), *drops[1:, 0].tolist()]
