"""The commands of `simple_switch_CLI` for tables and action profiles.

Each public method is the command of its name, and its parameters are that command's words.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from qroute.controlplane.entries.handles import Handles
from qroute.controlplane.entries.names import MAX_PRIORITY, Names, find, has_priority
from qroute.controlplane.entries.updates import INSERT, MODIFY, Update, update
from qroute.controlplane.entries.values import whole_number
from qroute.controlplane.p4runtime.protos import p4r
from qroute.support.errors import InputError, at

_NS_PER_MS = 10**6


class TableCommands:
    """What the commands so far leave in a switch. `place` is the line that is being read."""

    def __init__(self, names: Names) -> None:
        self.place, self._names = "", names
        # Each by the id of its table or profile. P4Runtime's ids for members are handles plus 1.
        self._entries = defaultdict[int, Handles[Update]](lambda: Handles("entry", versioned=True))
        self._members = defaultdict[int, Handles[Update]](lambda: Handles("member"))
        self._groups = defaultdict[int, Handles[tuple[str, set[int]]]](lambda: Handles("group"))
        self._defaults: dict[int, Update] = {}

    def __iter__(self) -> Iterator[Update]:
        """The updates that give an empty switch the same, with members before their users."""
        for members in self._members.values():
            for handle, member in members:
                member.message.entity.action_profile_member.member_id = handle + 1
                yield member
        for profile_id, groups in self._groups.items():
            for handle, (place, handles) in groups:
                group = p4r.ActionProfileGroup(action_profile_id=profile_id, group_id=handle + 1)
                for member_handle in sorted(handles):
                    group.members.add(member_id=member_handle + 1, weight=1)
                yield update(place, INSERT, group)
        for entries in self._entries.values():
            yield from (entry for _, entry in entries)
        yield from self._defaults.values()

    def __getitem__(self, table_and_handle: tuple[int, str]) -> Any:
        """The `TableEntry` of a handle, for a command to change."""
        table_id, handle = table_and_handle
        return self._entries[table_id][handle].message.entity.table_entry

    def table_add(self, table: str, action: str, *keys_and_parameters: str) -> None:
        info = self._table(table, indirect=False)
        entry, params = self._key(info, keys_and_parameters)
        entry.action.action.CopyFrom(self._names.action(info, action, params))
        self._entries[entry.table_id].add(update(self.place, INSERT, entry))

    def table_modify(self, table: str, action: str, handle: str, *parameters: str) -> None:
        info = self._table(table, indirect=False)
        changed = self._names.action(info, action, _after_arrow(parameters))
        self[info.preamble.id, handle].action.action.CopyFrom(changed)

    def table_delete(self, table: str, handle: str) -> None:
        self._entries[self._names.table(table).preamble.id].remove(handle)

    table_indirect_delete = table_delete

    def table_clear(self, table: str) -> None:
        self._entries.pop(self._names.table(table).preamble.id, None)

    def table_set_timeout(self, table: str, handle: str, milliseconds: str) -> None:
        info = self._names.table(table)
        if not info.idle_timeout_behavior:
            raise InputError(f"table {info.preamble.name} has no `support_timeout = true`")
        timeout_ns = whole_number(milliseconds, 0, 2**32 - 1) * _NS_PER_MS
        self[info.preamble.id, handle].idle_timeout_ns = timeout_ns

    def table_set_default(self, table: str, action: str, *parameters: str) -> None:
        entry = self._names.default(self._names.table(table), action, _after_arrow(parameters))
        self._defaults[entry.table_id] = update(self.place, MODIFY, entry)

    def table_reset_default(self, table: str) -> None:
        self._defaults.pop(self._names.table(table).preamble.id, None)

    table_indirect_reset_default = table_reset_default

    def table_indirect_add(self, table: str, *keys_and_member: str) -> None:
        self._add_indirect(table, keys_and_member, "member", self._members)

    def table_indirect_add_with_group(self, table: str, *keys_and_group: str) -> None:
        self._add_indirect(table, keys_and_group, "group", self._groups)

    def act_prof_create_member(self, profile: str, action: str, *parameters: str) -> None:
        info = self._profile(profile)
        made = self._member_action(info, action, parameters)
        member = p4r.ActionProfileMember(action_profile_id=info.preamble.id, action=made)
        self._members[info.preamble.id].add(update(self.place, INSERT, member))

    def act_prof_modify_member(
        self, profile: str, action: str, member: str, *parameters: str
    ) -> None:
        info = self._profile(profile)
        entity = self._members[info.preamble.id][member].message.entity
        entity.action_profile_member.action.CopyFrom(self._member_action(info, action, parameters))

    def act_prof_delete_member(self, profile: str, member: str) -> None:
        info = self._profile(profile)
        handle = self._members[info.preamble.id].handle(member)
        self._refuse_if_used(info, "member", handle)
        self._members[info.preamble.id].remove(handle)
        for _, (_, handles) in self._groups[info.preamble.id]:
            handles.discard(handle)

    def act_prof_create_group(self, profile: str) -> None:
        info = self._profile(profile)
        if not info.with_selector:
            raise InputError(f"{info.preamble.name} is no action selector, so it has no groups")
        self._groups[info.preamble.id].add((self.place, set()))

    def act_prof_delete_group(self, profile: str, group: str) -> None:
        info = self._profile(profile)
        self._refuse_if_used(info, "group", self._groups[info.preamble.id].handle(group))
        self._groups[info.preamble.id].remove(group)

    def act_prof_add_member_to_group(self, profile: str, member: str, group: str) -> None:
        handle, handles = self._member_and_group(profile, member, group)
        if handle in handles:
            raise InputError(f"member {handle} is in that group already")
        handles.add(handle)

    def act_prof_remove_member_from_group(self, profile: str, member: str, group: str) -> None:
        handle, handles = self._member_and_group(profile, member, group)
        if handle not in handles:
            raise InputError(f"member {handle} is not in that group")
        handles.remove(handle)

    def _table(self, name: str, *, indirect: bool) -> Any:
        table = self._names.table(name)
        if bool(table.implementation_id) != indirect:
            has, command = ("no", "table_add") if indirect else ("an", "table_indirect_add")
            raise InputError(f"table {table.preamble.name} has {has} action profile; see {command}")
        return table

    def _profile(self, name: str) -> Any:
        return find("action profile", name, self._names.p4info.action_profiles)

    def _key(self, table: Any, given: Sequence[str]) -> tuple[Any, list[str]]:
        """An entry without its action, and the words after `=>` but for the priority."""
        words, priority = list(given), 0
        if has_priority(table):
            with at("the last word is the priority"):
                # The lowest number wins here, and the highest in P4Runtime.
                priority = MAX_PRIORITY - whole_number("".join(words[-1:]), 0, MAX_PRIORITY - 1)
            words.pop()
        arrow = words.index("=>") if "=>" in words else len(words)
        return self._names.key(table, words[:arrow], priority, trims=True), words[arrow + 1 :]

    def _add_indirect(
        self, table: str, words: Sequence[str], kind: str, known: dict[int, Handles[Any]]
    ) -> None:
        info = self._table(table, indirect=True)
        entry, rest = self._key(info, words)
        if len(rest) != 1:
            raise InputError(f"after => comes the handle of one {kind}")
        handle = known[info.implementation_id].handle(rest[0])
        setattr(entry.action, f"action_profile_{kind}_id", handle + 1)
        self._entries[entry.table_id].add(update(self.place, INSERT, entry))

    def _member_action(self, profile: Any, action: str, parameters: Sequence[str]) -> Any:
        """The tables that share a profile all have the same actions."""
        if not profile.table_ids:
            raise InputError(f"no table uses {profile.preamble.name}")
        table = self._names.by_id[profile.table_ids[0]]
        return self._names.action(table, action, _after_arrow(parameters))

    def _member_and_group(self, profile: str, member: str, group: str) -> tuple[int, set[int]]:
        profile_id = self._profile(profile).preamble.id
        return self._members[profile_id].handle(member), self._groups[profile_id][group][1]

    def _refuse_if_used(self, profile: Any, kind: str, handle: int) -> None:
        for table_id in profile.table_ids:
            for _, (place, message) in self._entries[table_id]:
                action = message.entity.table_entry.action
                if getattr(action, f"action_profile_{kind}_id") == handle + 1:
                    raise InputError(f"the entry of {place} still uses {kind} {handle}")


def _after_arrow(words: Sequence[str]) -> Sequence[str]:
    return words[1:] if words and words[0] == "=>" else words
