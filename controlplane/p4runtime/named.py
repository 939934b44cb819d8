"""A running switch, read and written by the names in its P4 program."""

import functools
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from qroute.controlplane.entries import updates
from qroute.controlplane.entries.names import (
    Names,
    clone_session,
    find,
    index_in,
    meter_config,
    multicast_group,
)
from qroute.controlplane.entries.updates import DELETE, INSERT, MODIFY
from qroute.controlplane.entries.values import read_match
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Runtime
from qroute.model import arguments
from qroute.model.quantities import Quantity, seconds
from qroute.p4src.program import Program
from qroute.support.errors import InputError, at

P = ParamSpec("P")
T = TypeVar("T")
Match = Mapping[str, object]
Params = Mapping[str, object] | Sequence[Mapping[str, object]]
Ports = Iterable[int | tuple[int, int]]


class Count(NamedTuple):
    """What a counter has counted."""

    packets: int
    bytes: int


class TableEntry(NamedTuple):
    """An entry as a switch holds it. For a group of actions, `action` and `params` are lists."""

    match: dict[str, int | tuple[int, int]]  # without the keys that match anything
    action: str | list[str]
    params: dict[str, int] | list[dict[str, int]]
    priority: int = 0
    counter: Count | None = None  # if the table has a direct counter


class AsyncSwitch:
    """The methods of `Switch`, as coroutines."""

    def __init__(self, name: str, runtime: Runtime) -> None:
        self.name, self._runtime = name, runtime
        self._known: tuple[Program, Names] | None = None
        self._written = 0

    async def insert(
        self,
        table: str,
        match: Match,
        action: str | Sequence[str],
        params: Params | None = None,
        *,
        priority: int = 0,
        idle_timeout: Quantity | None = None,
    ) -> None:
        """Add an entry. With an action selector, `params` may be a list: one for each member.

        A controller hears when no packet has matched the entry for its `idle_timeout`.
        """
        actions = _actions(action, params)
        await self._write_entry(INSERT, table, match, actions, priority, idle_timeout)

    async def modify(
        self,
        table: str,
        match: Match,
        action: str | Sequence[str],
        params: Params | None = None,
        *,
        priority: int = 0,
        idle_timeout: Quantity | None = None,
    ) -> None:
        """Give the entry with this match and priority another action, and that `idle_timeout`."""
        actions = _actions(action, params)
        await self._write_entry(MODIFY, table, match, actions, priority, idle_timeout)

    async def delete(self, table: str, match: Match, *, priority: int = 0) -> None:
        """Remove the entry with this match and priority."""
        with at(self.name):
            names = await self._names()
            await self._write(
                DELETE, names.key(names.table(table), match, priority), f"table {table}"
            )

    async def entries(self, table: str) -> list[TableEntry]:
        """All of a table's entries but its default, in the order of their matches."""
        with at(self.name):
            names = await self._names()
            info = names.table(table)
            wanted = p4r.TableEntry(table_id=info.preamble.id)
            if any(c.direct_table_id == wanted.table_id for c in names.p4info.direct_counters):
                wanted.counter_data.SetInParent()
            held = await self._read(wanted)
            # BMv2 will not read the members of a selector whose entries list their own actions.
            refers = any(
                entry.action.action_profile_member_id or entry.action.action_profile_group_id
                for entry in held
            )
            shared = await self._profile(info.implementation_id) if refers else {}
            found = [_table_entry(entry, names, shared) for entry in held]
        return sorted(found, key=lambda entry: (sorted(entry.match.items()), -entry.priority))

    async def default(self, table: str) -> TableEntry:
        """What a table does when no entry matches."""
        with at(self.name):
            names = await self._names()
            wanted = p4r.TableEntry(table_id=names.table(table).preamble.id, is_default_action=True)
            return _table_entry(next(iter(await self._read(wanted)), wanted), names, {})

    async def set_default(
        self, table: str, action: str | None, params: Mapping[str, object] | None = None
    ) -> None:
        """Change what a table does when no entry matches. None restores the program's own."""
        with at(self.name):
            names = await self._names()
            entry = names.default(names.table(table), action, {} if params is None else params)
            await self._write(MODIFY, entry, f"table {table}")

    async def counter(self, name: str, index: int) -> Count:
        """One cell of an indirect counter. A direct counter is in its table's `entries`."""
        with at(self.name):
            info = (await self._names()).counter(name)
            if hasattr(info, "direct_table_id"):
                raise InputError(
                    f"{name} is a direct counter; see `counter` of its table's entries"
                )
            wanted = p4r.CounterEntry(counter_id=info.preamble.id, index=index_in(info, index))
            return _count((await self._read(wanted))[0].data)

    async def register(self, name: str) -> list[int]:
        """All of a register's cells. BMv2 can neither read nor write them."""
        with at(self.name):
            info = find("register", name, (await self._names()).p4info.registers)
            cells = await self._read(p4r.RegisterEntry(register_id=info.preamble.id))
        is_signed = info.type_spec.bitstring.HasField("int")
        cells.sort(key=lambda cell: cell.index.index)
        return [int.from_bytes(cell.data.bitstring, signed=is_signed) for cell in cells]

    async def set_register(self, name: str, index: int, value: object) -> None:
        """Write one cell of a register."""
        with at(self.name):
            await self._write(
                MODIFY, (await self._names()).register(name, index, value), f"register {name}"
            )

    async def meter(
        self, name: str, index: int | Match, *, priority: int = 0
    ) -> tuple[int, ...] | None:
        """A meter's rates as `set_meter` takes them, or None if it passes everything."""
        with at(self.name):
            [found] = await self._read(await self._meter(name, index, priority))
        config = found.config
        rates = config.cir, config.cburst, config.pir, config.pburst
        return rates if found.HasField("config") else None

    async def set_meter(
        self, name: str, index: int | Match, rates: Sequence[int] | None, *, priority: int = 0
    ) -> None:
        """`rates` is `(cir, cburst, pir, pburst)`, in the meter's unit and that unit a second.

        The `index` of a direct meter is its entry's match.
        """
        with at(self.name):
            entry = await self._meter(name, index, priority)
            if rates is not None:
                rates = arguments.listed("rates", rates, "(cir, cburst, pir, pburst)")
                if len(rates) != 4:
                    raise InputError("a meter's rates are (cir, cburst, pir, pburst)")
                entry.config.CopyFrom(meter_config(*rates))
            await self._write(MODIFY, entry, f"meter {name}")

    async def multicast_groups(self) -> dict[int, list[tuple[int, int]]]:
        """Each group's copies, as a port and the `egress_rid` that the copy gets."""
        wanted = p4r.PacketReplicationEngineEntry(multicast_group_entry=p4r.MulticastGroupEntry())
        groups = (entry.multicast_group_entry for entry in await self._read(wanted))
        return {group.multicast_group_id: _replicas(group) for group in groups}

    async def set_multicast_group(self, group: int, ports: Ports | None) -> None:
        """Each of `ports` may be a pair, with its `egress_rid`. None removes the group."""
        with at(self.name):
            entry = multicast_group(group, () if ports is None else ports)
            kind = MODIFY if group in await self.multicast_groups() else INSERT
            await self._write(DELETE if ports is None else kind, entry, f"multicast group {group}")

    async def clone_sessions(self) -> dict[int, list[tuple[int, int]]]:
        """Each session's copies, as for `multicast_groups`."""
        wanted = p4r.PacketReplicationEngineEntry(clone_session_entry=p4r.CloneSessionEntry())
        sessions = (entry.clone_session_entry for entry in await self._read(wanted))
        return {session.session_id: _replicas(session) for session in sessions}

    async def set_clone_session(self, session: int, ports: Ports | None) -> None:
        """As `set_multicast_group`."""
        with at(self.name):
            entry = clone_session(session, () if ports is None else ports)
            kind = MODIFY if session in await self.clone_sessions() else INSERT
            await self._write(DELETE if ports is None else kind, entry, f"clone session {session}")

    async def _names(self) -> Names:
        """Of the program that it runs now, since a controller may have loaded another."""
        program = await self._runtime.program()
        if program is None:
            raise InputError("the switch has no program")
        if self._known is None or self._known[0] is not program:
            self._known = program, Names(program)
        return self._known[1]

    async def _read(self, wanted: Any) -> list[Any]:
        found = await self._runtime.read(updates.entity_of(wanted))
        return [getattr(entity, entity.WhichOneof("entity")) for entity in found]

    async def _write(self, kind: int, entry: Any, place: str) -> None:
        await updates.apply(self._runtime, [updates.update(place, kind, entry)])
        self._written += 1

    async def _write_entry(
        self,
        kind: int,
        table: str,
        match: Match,
        actions: Sequence[Any],
        priority: int,
        idle_timeout: Quantity | None,
    ) -> None:
        with at(self.name):
            names = await self._names()
            info = names.table(table)
            entry = names.entry(info, match, actions, priority)
            if idle_timeout is not None:
                entry.idle_timeout_ns = names.idle_timeout_ns(info, seconds(idle_timeout))
            if info.implementation_id and entry.action.HasField("action"):
                member_id = await self._member(info.implementation_id, entry.action.action)
                entry.action.action_profile_member_id = member_id
            await self._write(kind, entry, f"table {table}")

    async def _member(self, profile_id: int, action: Any) -> int:
        """The id of a profile's member with this action. It is made if there is none."""
        members = await self._read(p4r.ActionProfileMember(action_profile_id=profile_id))
        for member in members:
            if _numbers(member.action) == _numbers(action):
                return int(member.member_id)
        member_id: int = max((member.member_id for member in members), default=0) + 1
        new = p4r.ActionProfileMember(
            action_profile_id=profile_id, member_id=member_id, action=action
        )
        await self._write(INSERT, new, "a new member of its action profile")
        return member_id

    async def _profile(self, profile_id: int) -> dict[tuple[str, int], Any]:
        """The action of each member and the actions of each group, by how entries refer to them."""
        members = await self._read(p4r.ActionProfileMember(action_profile_id=profile_id))
        shared = {("action_profile_member_id", m.member_id): m.action for m in members}
        for group in await self._read(p4r.ActionProfileGroup(action_profile_id=profile_id)):
            actions = [shared["action_profile_member_id", m.member_id] for m in group.members]
            shared["action_profile_group_id", group.group_id] = actions
        return shared

    async def _meter(self, name: str, index: int | Match, priority: int) -> Any:
        names = await self._names()
        info = names.meter(name)
        if not hasattr(info, "direct_table_id"):
            return p4r.MeterEntry(meter_id=info.preamble.id, index=index_in(info, index))
        if not isinstance(index, Mapping):
            raise InputError(f"{name} is a direct meter, so its index is an entry's match")
        key = names.key(names.by_id[info.direct_table_id], index, priority)
        return p4r.DirectMeterEntry(table_entry=key)


def _blocking(
    method: Callable[Concatenate[AsyncSwitch, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Switch", P], T]:
    """The same method for a `Switch`, which waits for the outcome."""

    @functools.wraps(method)
    def wait(self: "Switch", /, *given: P.args, **named: P.kwargs) -> T:
        outcome: T = self._call(method(self._switch, *given, **named))
        return outcome

    return wait


class Switch:
    """Made by `Testbed.switch`. A name may be any ending of the full one that is unambiguous.

    A value is a number, or an IPv4, IPv6 or MAC address. A match is a value, `"10.0.1.0/24"`,
    `"0x10&&&0xf0"` or `"1024->2047"`, or those two parts as a pair. Whatever the program or the
    switch refuses raises `InputError`.
    """

    def __init__(
        self, name: str, runtime: Runtime, call: Callable[[Coroutine[Any, Any, Any]], Any]
    ) -> None:
        self.name, self._switch, self._call = name, AsyncSwitch(name, runtime), call

    insert = _blocking(AsyncSwitch.insert)
    modify = _blocking(AsyncSwitch.modify)
    delete = _blocking(AsyncSwitch.delete)
    entries = _blocking(AsyncSwitch.entries)
    default = _blocking(AsyncSwitch.default)
    set_default = _blocking(AsyncSwitch.set_default)
    counter = _blocking(AsyncSwitch.counter)
    register = _blocking(AsyncSwitch.register)
    set_register = _blocking(AsyncSwitch.set_register)
    meter = _blocking(AsyncSwitch.meter)
    set_meter = _blocking(AsyncSwitch.set_meter)
    multicast_groups = _blocking(AsyncSwitch.multicast_groups)
    set_multicast_group = _blocking(AsyncSwitch.set_multicast_group)
    clone_sessions = _blocking(AsyncSwitch.clone_sessions)
    set_clone_session = _blocking(AsyncSwitch.set_clone_session)


def _actions(action: str | Sequence[str], params: Params | None) -> list[tuple[str, Any]]:
    """Each action with its parameters. One name, or one mapping, goes with all of the other."""
    several = [len(given) for given in (action, params) if isinstance(given, list | tuple)]
    count = several[0] if several else 1
    if several and several[-1] != count:
        raise InputError("there must be as many actions as sets of parameters")
    names: Any = action if isinstance(action, list | tuple) else [action] * count
    values = (
        params if isinstance(params, list | tuple) else [{} if params is None else params] * count
    )
    return list(zip(names, values, strict=True))


def _numbers(action: Any) -> tuple[int, dict[int, int]]:
    return action.action_id, {p.param_id: int.from_bytes(p.value) for p in action.params}


def _named(action: Any, names: Names) -> tuple[str, dict[str, int]]:
    action_id, values = _numbers(action)
    if not action_id:  # a table whose program gives it no default
        return "NoAction", {}
    info = names.by_id[action_id]
    return info.preamble.name, {param.name: values.get(param.id, 0) for param in info.params}


def _table_entry(entry: Any, names: Names, shared: Mapping[tuple[str, int], Any]) -> TableEntry:
    keys = {field.id: field.name for field in names.by_id[entry.table_id].match_fields}
    match = {keys[field.field_id]: read_match(field) for field in entry.match}
    counter = _count(entry.counter_data) if entry.HasField("counter_data") else None
    kind = entry.action.WhichOneof("type") or "action"
    given = getattr(entry.action, kind)
    if kind == "action_profile_action_set":
        given = [member.action for member in given.action_profile_actions]
    elif kind != "action":
        given = shared[kind, given]
    if not isinstance(given, list):
        return TableEntry(match, *_named(given, names), entry.priority, counter)
    members = [_named(action, names) for action in given]
    actions, params = [name for name, _ in members], [values for _, values in members]
    return TableEntry(match, actions, params, entry.priority, counter)


def _count(data: Any) -> Count:
    return Count(data.packet_count, data.byte_count)


def _replicas(entry: Any) -> list[tuple[int, int]]:
    return sorted((r.egress_port or int.from_bytes(r.port), r.instance) for r in entry.replicas)
