"""The commands of `simple_switch_CLI` for replication, meters, counters, registers and value sets.

Each public method is the command of its name, and its parameters are that command's words.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qroute.controlplane.entries import names as limits
from qroute.controlplane.entries.handles import Handles
from qroute.controlplane.entries.names import Names, find, index_in
from qroute.controlplane.entries.table_commands import TableCommands
from qroute.controlplane.entries.updates import INSERT, MODIFY, Update, key_of, update
from qroute.controlplane.entries.values import field_match, parse_value, shown, whole_number
from qroute.controlplane.p4runtime.protos import p4r
from qroute.model.units import number
from qroute.support.errors import InputError, at

_US_PER_S = 10**6


@dataclass
class _Node:
    """Some ports of a multicast group, which share a replication id."""

    rid: int
    ports: list[int]
    group: int | None = None


class ReplicationCommands:
    """The multicast groups and mirroring sessions that the commands so far leave in a switch."""

    def __init__(self) -> None:
        self.place = ""
        self._nodes: Handles[_Node] = Handles("node")
        self._groups: dict[int, tuple[str, list[_Node]]] = {}
        self._sessions: dict[int, tuple[str, int | None, int | None]] = {}  # a port, or a group

    def __iter__(self) -> Iterator[Update]:
        """P4Runtime's clone sessions list their ports, where the commands name a group."""
        for group, (place, _) in self._groups.items():
            with at(place):
                yield update(place, INSERT, limits.multicast_group(group, self._replicas(group)))
        for session, (place, port, of_group) in self._sessions.items():
            with at(place):
                replicas = [(port, 0)] if port is not None else self._replicas(of_group)
                yield update(place, INSERT, limits.clone_session(session, replicas))

    def mc_mgrp_create(self, group: str) -> None:
        created = whole_number(group, 1, limits.MAX_GROUP)
        if created in self._groups:
            raise InputError(f"group {created} is there already, from {self._groups[created][0]}")
        self._groups[created] = self.place, []

    def mc_mgrp_destroy(self, group: str) -> None:
        for node in self._groups.pop(self._group(group))[1]:
            node.group = None

    def mc_node_create(self, rid: str, *ports: str) -> None:
        self._nodes.add(_Node(whole_number(rid, 0, limits.MAX_INSTANCE), _ports(ports)))

    def mc_node_update(self, node: str, *ports: str) -> None:
        self._nodes[node].ports = _ports(ports)

    def mc_node_associate(self, group: str, node: str) -> None:
        found = self._nodes[node]
        if found.group is not None:
            raise InputError(f"node {node} is in group {found.group} already")
        found.group = self._group(group)
        self._groups[found.group][1].append(found)

    def mc_node_dissociate(self, group: str, node: str) -> None:
        if self._nodes[node].group != self._group(group):
            raise InputError(f"node {node} is not in group {group}")
        self._leave(self._nodes[node])

    def mc_node_destroy(self, node: str) -> None:
        self._leave(self._nodes.remove(node))

    def mirroring_add(self, session: str, port: str) -> None:
        self._sessions[_session(session)] = self.place, whole_number(port, 0, limits.MAX_PORT), None

    def mirroring_add_mc(self, session: str, group: str) -> None:
        of_group = whole_number(group, 1, limits.MAX_GROUP)
        self._sessions[_session(session)] = self.place, None, of_group

    def mirroring_delete(self, session: str) -> None:
        if not self._sessions.pop(_session(session), None):
            raise InputError(f"there is no mirroring session {session}")

    def _group(self, word: object) -> int:
        group = whole_number(word, 1, limits.MAX_GROUP)
        if group not in self._groups:
            raise InputError(f"there is no multicast group {group}; see mc_mgrp_create")
        return group

    def _replicas(self, group: int | None) -> list[tuple[int, int]]:
        _, nodes = self._groups[self._group(group)]
        return [(port, node.rid) for node in nodes for port in node.ports]

    def _leave(self, node: _Node) -> None:
        if node.group is not None:
            _, nodes = self._groups[node.group]
            nodes[:] = [other for other in nodes if other is not node]
        node.group = None


def _session(word: str) -> int:
    with at("P4Runtime's sessions"):
        return whole_number(word, 1, limits.MAX_SESSION)


def _ports(words: Sequence[str]) -> list[int]:
    if "|" in words[:-1]:
        raise InputError("P4Runtime has no link aggregation groups; list the ports")
    return sorted({whole_number(word, 0, limits.MAX_PORT) for word in words if word != "|"})


class StateCommands:
    """The meters, counters, registers and value sets that the commands so far leave in a switch.

    The index of a direct meter or counter is the handle of an entry in `tables`.
    """

    def __init__(self, names: Names, tables: TableCommands) -> None:
        self.place, self._names, self._tables = "", names, tables
        self._cells = defaultdict[int, dict[int, Update]](dict)  # by the array's id, and index
        self._value_sets = defaultdict[int, dict[int, Any]](dict)  # by id, and value
        self._value_set_places: dict[int, str] = {}
        self._table_rates: dict[int, tuple[str, Any]] = {}  # for all of a table's direct meters

    def __iter__(self) -> Iterator[Update]:
        """The updates that give an empty switch the same."""
        for cells in self._cells.values():
            yield from cells.values()
        for table_id, (place, config) in self._table_rates.items():
            for entry in self._entries_of(table_id):
                if not entry.HasField("meter_config"):
                    key = key_of(entry)
                    yield update(
                        place, MODIFY, p4r.DirectMeterEntry(table_entry=key, config=config)
                    )
        for set_id, members in self._value_sets.items():
            if members:
                entry = p4r.ValueSetEntry(value_set_id=set_id, members=members.values())
                yield update(self._value_set_places[set_id], MODIFY, entry)

    def meter_set_rates(self, meter: str, index: str, committed: str, peak: str) -> None:
        info = self._names.meter(meter)
        config = limits.meter_config(*_rate(committed), *_rate(peak))
        if hasattr(info, "direct_table_id"):
            self._tables[info.direct_table_id, index].meter_config.CopyFrom(config)
        else:
            self._set_meter(info, index, config)

    def meter_array_set_rates(self, meter: str, committed: str, peak: str) -> None:
        info = self._names.meter(meter)
        config = limits.meter_config(*_rate(committed), *_rate(peak))
        if hasattr(info, "direct_table_id"):
            self._table_rates[info.direct_table_id] = self.place, config
            for entry in self._entries_of(info.direct_table_id):
                entry.ClearField("meter_config")
        else:
            for index in range(info.size):  # BMv2 cannot write them all with one update
                self._set_meter(info, index, config)

    def counter_write(self, counter: str, index: str, packets: str, octets: str) -> None:
        info = self._names.counter(counter)
        data = p4r.CounterData(
            packet_count=whole_number(packets, 0, 2**63 - 1),
            byte_count=whole_number(octets, 0, 2**63 - 1),
        )
        if hasattr(info, "direct_table_id"):
            self._tables[info.direct_table_id, index].counter_data.CopyFrom(data)
        else:
            cell = index_in(info, index)
            self._keep(
                info.preamble.id,
                p4r.CounterEntry(counter_id=info.preamble.id, index=cell, data=data),
            )

    def counter_reset(self, counter: str) -> None:
        info = self._names.counter(counter)
        self._cells.pop(info.preamble.id, None)
        if hasattr(info, "direct_table_id"):
            for entry in self._entries_of(info.direct_table_id):
                entry.ClearField("counter_data")

    def register_write(self, register: str, index: str, value: str) -> None:
        entry = self._names.register(register, index, value)
        self._keep(entry.register_id, entry)

    def register_reset(self, register: str) -> None:
        self._cells.pop(find("register", register, self._names.p4info.registers).preamble.id, None)

    def pvs_add(self, value_set: str, value: str) -> None:
        info, whole = self._value_in(value_set, value)
        member, rest = p4r.ValueSetMember(), whole
        for field in reversed(info.match):  # the value is all of them, concatenated
            rest, part = divmod(rest, 1 << field.bitwidth)
            member.match.insert(0, field_match(field, part))
        members = self._value_sets[info.preamble.id]
        members[whole], self._value_set_places[info.preamble.id] = member, self.place
        if len(members) > info.size:
            raise InputError(f"value set {info.preamble.name} is full: its size is {info.size:,}")

    def pvs_remove(self, value_set: str, value: str) -> None:
        info, whole = self._value_in(value_set, value)
        self._value_sets[info.preamble.id].pop(whole, None)

    def pvs_clear(self, value_set: str) -> None:
        info = find("value set", value_set, self._names.p4info.value_sets)
        self._value_sets.pop(info.preamble.id, None)

    def _entries_of(self, table_id: int) -> list[Any]:
        entries = (message.entity.table_entry for _, message in self._tables)
        return [e for e in entries if e.table_id == table_id and not e.is_default_action]

    def _set_meter(self, info: Any, index: object, config: Any) -> None:
        entry = p4r.MeterEntry(
            meter_id=info.preamble.id, index=index_in(info, index), config=config
        )
        self._keep(info.preamble.id, entry)

    def _keep(self, array_id: int, entry: Any) -> None:
        self._cells[array_id][entry.index.index] = update(self.place, MODIFY, entry)

    def _value_in(self, name: str, value: str) -> tuple[Any, int]:
        info = find("value set", name, self._names.p4info.value_sets)
        return info, parse_value(value, sum(field.bitwidth for field in info.match))


def _rate(word: str) -> tuple[int, str]:
    """`rate:burst` has its rate in units a microsecond, and P4Runtime in whole units a second."""
    rate, colon, burst = word.partition(":")
    per_s = number(rate) * _US_PER_S if colon else math.nan
    if not math.isfinite(per_s):
        raise InputError(f"{shown(word)} is not a rate and a burst, such as 0.001:10")
    if not math.isclose(per_s, round(per_s), rel_tol=1e-3):
        raise InputError(f"{rate} is {per_s:g} a second, and P4Runtime takes only whole numbers")
    return round(per_s), burst
