"""Makes P4Runtime's messages from a program's own names, and checks them against its P4Info."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qroute.controlplane.entries.values import field_match, parse_value, shown, whole_number
from qroute.controlplane.p4runtime.codec import to_bytes
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.protos import p4i, p4r
from qroute.p4src.program import Program
from qroute.support.errors import InputError, at, unknown

MAX_PRIORITY = 2**31 - 1
MAX_PORT, MAX_INSTANCE, MAX_GROUP, MAX_SESSION = 511, 65535, 65535, 32767
_MAX_RATE = 2**63 - 1

Values = Mapping[str, object] | Sequence[object]  # by name, or all of them in the program's order


def find(kind: str, name: object, items: Iterable[Any]) -> Any:
    """One of P4Info's objects, by its full name, its alias, or an ending that only it has."""
    named = {_full_name(item): item for item in items}
    if not isinstance(name, str):
        raise InputError(f"a {kind}'s name must be text, not {shown(name)}")
    if name in named:
        return named[name]
    found = [n for n, item in named.items() if n.endswith(f".{name}") or _alias(item) == name]
    if len(found) > 1:
        raise InputError(f"{name!r} could be the {kind} {' or '.join(found)}")
    if not found:
        is_short = "." not in name
        raise unknown(kind, name, (_alias(i) or n if is_short else n for n, i in named.items()))
    return named[found[0]]


def _full_name(item: Any) -> str:
    return str(getattr(item, "preamble", item).name)


def _alias(item: Any) -> str | None:
    return item.preamble.alias or None if hasattr(item, "preamble") else None


def _pair_up(kind: str, fields: Sequence[Any], given: Values) -> dict[int, object]:
    """The values by their fields' ids."""
    if isinstance(given, Mapping):
        values = {find(kind, name, fields).id: value for name, value in given.items()}
        if len(values) < len(given):
            raise InputError(f"a {kind} is given twice")
        return values
    if not isinstance(given, list | tuple):
        raise InputError(f"{kind}s are given by name, as a mapping, not as {shown(given)}")
    if len(given) != len(fields):
        names = ", ".join(field.name for field in fields) or "none"
        raise InputError(f"it has {len(fields)} {kind}s ({names}), not {len(given)}")
    return {field.id: value for field, value in zip(fields, given, strict=True)}


def has_priority(table: Any) -> bool:
    """Whether more than one of its entries can match a packet equally well."""
    plain = (p4i.MatchField.EXACT, p4i.MatchField.LPM)
    return any(field.match_type not in plain for field in table.match_fields)


class Names:
    """One program's objects. Tables and the like are P4Info's messages, as `find` gives them.

    Every method raises `InputError`, with the table, the field and the fault.
    """

    def __init__(self, program: Program) -> None:
        self.p4info = info = p4info_of(program)
        objects = (*info.tables, *info.actions, *info.action_profiles)
        objects += (*info.direct_counters, *info.direct_meters, *info.digests)
        self.by_id = {item.preamble.id: item for item in objects}

    def table(self, name: object) -> Any:
        """A table, by name."""
        return find("table", name, self.p4info.tables)

    def counter(self, name: object) -> Any:
        """A counter, by name. A direct one has a `direct_table_id`."""
        return find("counter", name, [*self.p4info.counters, *self.p4info.direct_counters])

    def meter(self, name: object) -> Any:
        """A meter, by name. A direct one has a `direct_table_id`."""
        return find("meter", name, [*self.p4info.meters, *self.p4info.direct_meters])

    def key(self, table: Any, match: Values, priority: object = 0, *, trims: bool = False) -> Any:
        """A `TableEntry` without an action. A key that is left out or None matches anything."""
        entry = p4r.TableEntry(table_id=table.preamble.id)
        with at(f"table {table.preamble.name}"):
            if table.is_const_table:
                raise InputError("its entries are const in the program")
            if not table.match_fields:
                raise InputError("it has no key, so only its default action can be set")
            values = _pair_up("key", table.match_fields, match)
            for field in table.match_fields:
                with at(field.name):
                    if values.get(field.id) is None:
                        if field.match_type == p4i.MatchField.EXACT:
                            raise InputError("an exact key needs a value")
                    elif found := field_match(field, values[field.id], trims=trims):
                        entry.match.append(found)
            with at("priority"):
                priority = whole_number(0 if priority is None else priority, 0, MAX_PRIORITY)
            if has_priority(table) and not priority:
                raise InputError("its entries need a priority, from 1 up; the highest wins")
            if priority and not has_priority(table):
                raise InputError("it has only exact and lpm keys, so entries take no priority")
            entry.priority = priority
        return entry

    def action(self, table: Any, name: object, params: Values, *, default: bool = False) -> Any:
        """An `Action` of this table, for an entry or as its `default`."""
        with at(f"table {table.preamble.name}"):
            scopes = {ref.id: ref.scope for ref in table.action_refs}
            info = find("action", name, (self.by_id[number] for number in scopes))
            with at(f"action {info.preamble.name}"):
                barred = p4i.ActionRef.TABLE_ONLY if default else p4i.ActionRef.DEFAULT_ONLY
                if scopes[info.preamble.id] == barred:
                    raise InputError(f"it can {'never' if default else 'only'} be the default")
                return _action(info, params)

    def entry(
        self, table: Any, match: Values, actions: Sequence[tuple[object, Values]], priority: object
    ) -> Any:
        """A `TableEntry`. A table with an action selector may have several actions to pick from."""
        entry = self.key(table, match, priority)
        made = [self.action(table, name, params) for name, params in actions]
        profile = self.by_id.get(table.implementation_id)
        if made and profile and profile.with_selector:
            for action in made:
                entry.action.action_profile_action_set.action_profile_actions.add(
                    action=action, weight=1
                )
        elif len(made) == 1:
            entry.action.action.CopyFrom(made[0])
        else:
            cause = "an entry has one action; only an action selector picks from several"
            raise InputError(cause).at(f"table {table.preamble.name}")
        return entry

    def default(self, table: Any, action: object | None, params: Values = ()) -> Any:
        """The `TableEntry` that sets a default action or, for None, restores the program's."""
        with at(f"table {table.preamble.name}"):
            if table.const_default_action_id:
                raise InputError("its default action is const in the program")
            if table.implementation_id:
                raise InputError("P4Runtime cannot set the default of a table with a profile")
        entry = p4r.TableEntry(table_id=table.preamble.id, is_default_action=True)
        if action is not None:
            entry.action.action.CopyFrom(self.action(table, action, params, default=True))
        return entry

    def idle_timeout_ns(self, table: Any, timeout_s: float) -> int:
        """For an entry of this table."""
        if timeout_s and not table.idle_timeout_behavior:
            cause = "its entries cannot time out; give it `support_timeout = true;`"
            raise InputError(cause).at(f"table {table.preamble.name}")
        return round(timeout_s * 1e9)

    def controller_header(self, name: str) -> list[Any]:
        """The fields of the header for `packet_in` or `packet_out`; none if there is no such."""
        headers = self.p4info.controller_packet_metadata
        return [field for each in headers if each.preamble.name == name for field in each.metadata]

    def packet_out(self, payload: bytes, metadata: Mapping[str, object]) -> Any:
        """A `PacketOut`. A field that is left out of `metadata` is 0."""
        fields, packet = self.controller_header("packet_out"), p4r.PacketOut(payload=payload)
        if metadata and not fields:
            raise InputError('the program has no @controller_header("packet_out") for metadata')
        values = _pair_up("field", fields, metadata)
        for field in fields:
            with at(field.name):
                value = parse_value(values.get(field.id, 0), field.bitwidth)
            packet.metadata.add(metadata_id=field.id, value=to_bytes(value, field.bitwidth))
        return packet

    def register(self, name: object, index: object, value: object) -> Any:
        """The `RegisterEntry` that sets one cell."""
        register = find("register", name, self.p4info.registers)
        with at(f"register {register.preamble.name}"):
            kind = register.type_spec.bitstring
            bits = kind.bit.bitwidth or kind.int.bitwidth
            if not bits:
                raise InputError("only a register of bit<N> or int<N> can be written")
            entry = p4r.RegisterEntry(
                register_id=register.preamble.id, index=index_in(register, index)
            )
            number = parse_value(value, bits)
        if kind.HasField("int") and number >> bits - 1:  # its sign extends to whole bytes
            number += 256 ** ((bits + 7) // 8) - 2**bits
        entry.data.bitstring = to_bytes(number, bits)
        return entry


def _action(info: Any, params: Values) -> Any:
    action, values = (
        p4r.Action(action_id=info.preamble.id),
        _pair_up("parameter", info.params, params),
    )
    for param in info.params:
        with at(param.name):
            if param.id not in values:
                raise InputError("it needs a value")
            value = parse_value(values[param.id], param.bitwidth)
        action.params.add(param_id=param.id, value=to_bytes(value, param.bitwidth))
    return action


def index_in(array: Any, index: object) -> Any:
    """An `Index` that a counter, a meter or a register has."""
    with at("index"):
        return p4r.Index(index=whole_number(index, 0, array.size - 1))


def meter_config(cir: object, cburst: object, pir: object, pburst: object) -> Any:
    """The committed and the peak rate, in the meter's unit a second, each with its burst."""
    config = p4r.MeterConfig()
    for name, given in {"cir": cir, "cburst": cburst, "pir": pir, "pburst": pburst}.items():
        with at(name):
            setattr(config, name, whole_number(given, 0, _MAX_RATE))
    if config.pir < config.cir:
        raise InputError("the peak rate is below the committed rate")
    return config


def multicast_group(number: object, replicas: Iterable[object]) -> Any:
    """A `PacketReplicationEngineEntry`. A replica is a port, or a port and an instance."""
    with at("multicast group"):
        entry = p4r.MulticastGroupEntry(
            multicast_group_id=whole_number(number, 1, MAX_GROUP), replicas=_replicas(replicas)
        )
    return p4r.PacketReplicationEngineEntry(multicast_group_entry=entry)


def clone_session(number: object, replicas: Iterable[object], length: object = 0) -> Any:
    """Likewise. Clones are cut to `length` bytes, unless it is 0."""
    with at("clone session"):
        entry = p4r.CloneSessionEntry(
            session_id=whole_number(number, 1, MAX_SESSION),
            replicas=_replicas(replicas),
            packet_length_bytes=whole_number(length, 0, 65535),
        )
    return p4r.PacketReplicationEngineEntry(clone_session_entry=entry)


def _replicas(given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"its ports are a list, not {shown(given)}")
    found: dict[tuple[int, int], Any] = {}
    for replica in given:
        is_pair = isinstance(replica, list | tuple) and len(replica) == 2
        port, instance = replica if is_pair else (replica, 0)
        with at("port"):
            port = whole_number(port, 0, MAX_PORT)
        with at("instance"):
            instance = whole_number(instance, 0, MAX_INSTANCE)
        if (port, instance) in found:
            raise InputError(f"port {port} is there twice with instance {instance}")
        found[port, instance] = p4r.Replica(egress_port=port, instance=instance)
    return list(found.values())
