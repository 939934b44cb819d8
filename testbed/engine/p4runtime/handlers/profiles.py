"""Action profiles and selectors: their members, their groups, and one-shot action sets.

A table's entry holds a *reference* to one of these, and the pipeline a list of actions for each
reference, of which the selector's hash picks one. So that a flow takes the same member as on BMv2,
the list has BMv2's order: a member takes a numbered *slot* for each unit of its weight, always the
lowest that is free, and a group lists its slots by number.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import Table
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.p4runtime.handlers.checks import Code
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.resources import MOST_MEMBERS

MAX_GROUP_WEIGHT = 4096
_MEMBER, _GROUP, _ONE_SHOT = 1 << 32, 2 << 32, 3 << 32  # a reference is one of these plus an id


@dataclass
class _Member:
    action: Any
    slots: list[int]
    weights: dict[int, int] = field(default_factory=dict)  # in each group that has it, by its id


class Profile:
    """One action profile or selector of one switch. Its methods raise `EntryError`."""

    def __init__(self, pipeline: Pipeline, switch: int, info: Any) -> None:
        self._pipeline, self._switch, self._info = pipeline, switch, info
        self._name = info.preamble.name
        tables = pipeline.program.schema.tables.values()
        self._tables = [table for table in tables if table.profile_id == info.preamble.id]
        self._members: dict[int, _Member] = {}
        self._groups: dict[int, Any] = {}
        self._one_shots: dict[int, tuple[Any, list[int]]] = {}  # by reference, with their slots
        self._users: Counter[int] = Counter()  # how many entries hold each reference
        self._lengths: dict[int, int] = {}  # of each reference's list in the pipeline
        self._room = MOST_MEMBERS  # what those lists leave
        self._free_slots: list[int] = []  # a heap
        self._new_slots = itertools.count()

    def write_member(self, operation: Operation, entry: Any) -> None:
        """Insert, modify or delete a member."""
        number = entry.member_id
        self._check_id(operation, number, self._members, "member")
        if operation == Operation.DELETE:
            self._check_unused(_MEMBER + number, f"member {number}")
            if groups := self._members[number].weights:
                cause = f"{self._name}: member {number} is in group {min(groups)}"
                raise EntryError(cause, Code.FAILED_PRECONDITION)
            self._free(self._members.pop(number).slots)
            self._publish(_MEMBER + number, [])
            return
        self._check_action(entry.action)
        if operation == Operation.INSERT:
            if len(self._members) >= self._info.size:
                cause = f"{self._name} holds only {self._info.size} members"
                raise EntryError(cause, Code.RESOURCE_EXHAUSTED)
            self._check_room(1)
            self._members[number] = _Member(None, self._take(1))
        member = self._members[number]
        member.action = checks.copy_of(entry.action)
        self._publish(_MEMBER + number, [member.action])
        for group in member.weights:
            self._publish_group(group)

    def write_group(self, operation: Operation, entry: Any) -> None:
        """Insert, modify or delete a group."""
        number = entry.group_id
        self._check_selector()
        self._check_id(operation, number, self._groups, "group")
        if operation == Operation.DELETE:
            self._check_unused(_GROUP + number, f"group {number}")
            self._set_weights(number, {})
            del self._groups[number]
            self._publish(_GROUP + number, [])
            return
        self._check_group(operation, entry)
        weights = {member.member_id: member.weight or 1 for member in entry.members}
        self._check_room(sum(weights.values()) - self._lengths.get(_GROUP + number, 0))
        self._set_weights(number, weights)
        self._groups[number] = checks.copy_of(entry)
        self._publish_group(number)

    def _check_group(self, operation: Operation, entry: Any) -> None:
        limit = self._info.max_group_size
        if (
            operation == Operation.MODIFY
            and entry.max_size != self._groups[entry.group_id].max_size
        ):
            raise EntryError(f"{self._name}: a group's max_size cannot change")
        if entry.max_size < 0 or 0 < limit < entry.max_size:
            raise EntryError(f"{self._name}: max_size is negative, or above max_group_size")
        self._check_weights(entry.members, entry.max_size or limit, Code.RESOURCE_EXHAUSTED)
        ids = [member.member_id for member in entry.members]
        for member_id in ids:
            checks.check_existence(Operation.MODIFY, member_id, self._members, "member")
        if len(set(ids)) < len(ids):
            raise EntryError(f"{self._name}: a member is repeated; give it a weight instead")

    def _set_weights(self, group: int, weights: dict[int, int]) -> None:
        """Give a group new members. Each member keeps as many slots as its highest weight."""
        former = self._groups[group].members if group in self._groups else []
        affected = sorted({*weights, *(member.member_id for member in former)})
        for number in affected:
            member = self._members[number]
            member.weights.pop(group, None)
            if number in weights:
                member.weights[group] = weights[number]
                member.slots += self._take(weights[number] - len(member.slots))
        for number in affected:
            member = self._members[number]
            needed = max(member.weights.values(), default=1)
            self._free(member.slots[needed:])
            del member.slots[needed:]

    def _publish_group(self, group: int) -> None:
        members = [self._members[member.member_id] for member in self._groups[group].members]
        actions = {slot: m.action for m in members for slot in m.slots[: m.weights[group]]}
        self._publish(_GROUP + group, [actions[slot] for slot in sorted(actions)])

    def read_members(self, wanted: int) -> Iterator[Any]:
        """One member, or all if `wanted` is 0."""
        for number in _matching(self._members, wanted):
            entry = p4r.ActionProfileMember(
                action_profile_id=self._info.preamble.id,
                member_id=number,
                action=self._members[number].action,
            )
            yield p4r.Entity(action_profile_member=entry)

    def read_groups(self, wanted: int) -> Iterator[Any]:
        """One group, or all if `wanted` is 0."""
        for number in _matching(self._groups, wanted):
            yield p4r.Entity(action_profile_group=self._groups[number])

    def hold(self, action: Any) -> int:
        """The reference for an entry's TableAction. It stays valid until it is released."""
        match action.WhichOneof("type"):
            case "action_profile_member_id":
                number = action.action_profile_member_id
                checks.check_existence(Operation.MODIFY, number, self._members, "member")
                reference = _MEMBER + number
            case "action_profile_group_id":
                number = action.action_profile_group_id
                self._check_selector()
                checks.check_existence(Operation.MODIFY, number, self._groups, "group")
                reference = _GROUP + number
            case "action_profile_action_set":
                reference = self._add_one_shot(action.action_profile_action_set)
            case _:
                raise EntryError(
                    f"the entry needs a member, a group or an action set of {self._name}"
                )
        self._users[reference] += 1
        return int(reference)

    def _add_one_shot(self, action_set: Any) -> int:
        self._check_selector()
        self._check_style(one_shot=True)
        choices = action_set.action_profile_actions
        if not choices:
            raise checks.unsupported("an empty action set")
        if action_set.action_selection_mode == action_set.RANDOM or action_set.size_semantics:
            raise checks.unsupported("an action set's own selection mode or size semantics")
        self._check_weights(choices, self._info.max_group_size, Code.INVALID_ARGUMENT)
        for choice in choices:
            self._check_action(choice.action)
        actions = [choice.action for choice in choices for _ in range(choice.weight or 1)]
        self._check_room(len(actions))
        slots = self._take(len(actions))
        reference = _ONE_SHOT + slots[0]
        self._one_shots[reference] = checks.copy_of(action_set), slots
        self._publish(reference, actions)
        return reference

    def release(self, reference: int) -> None:
        """An entry no longer holds a reference."""
        self._users[reference] -= 1
        if reference in self._one_shots:
            self._free(self._one_shots.pop(reference)[1])
            self._publish(reference, [])

    def describe(self, reference: int, action: Any) -> None:
        """Fill in the TableAction that a reference stands for."""
        if reference >= _ONE_SHOT:
            action.action_profile_action_set.CopyFrom(self._one_shots[reference][0])
        elif reference >= _GROUP:
            action.action_profile_group_id = reference - _GROUP
        else:
            action.action_profile_member_id = reference - _MEMBER

    def _publish(self, reference: int, actions: Sequence[Any]) -> None:
        self._room += self._lengths.pop(reference, 0) - len(actions)
        if actions:
            self._lengths[reference] = len(actions)
        for table in self._tables:
            rows = [np.array(_row(table, action), np.int64) for action in actions]
            self._pipeline.set_members(table.name, self._switch, reference, rows)

    def _take(self, count: int) -> list[int]:
        free = self._free_slots
        return [heapq.heappop(free) if free else next(self._new_slots) for _ in range(count)]

    def _free(self, slots: list[int]) -> None:
        for slot in slots:
            heapq.heappush(self._free_slots, slot)

    def _check_id(self, operation: Operation, number: int, present: dict, kind: str) -> None:
        self._check_style(one_shot=False)
        if not number:
            raise EntryError(f"{self._name}: a {kind}'s id cannot be 0")
        checks.check_existence(operation, number, present, kind)

    def _check_style(self, *, one_shot: bool) -> None:
        if (self._members or self._groups) if one_shot else self._one_shots:
            raise EntryError(f"{self._name}: action sets cannot be mixed with members and groups")

    def _check_room(self, more: int) -> None:
        if more > self._room:
            cause = f"{self._name}: all members and weights together are limited to {MOST_MEMBERS}"
            raise EntryError(cause, Code.RESOURCE_EXHAUSTED)

    def _check_selector(self) -> None:
        if not self._info.with_selector:
            raise EntryError(f"{self._name} has no selector, and so no groups")

    def _check_unused(self, reference: int, what: str) -> None:
        if self._users[reference]:
            cause = f"{self._name}: a table's entry uses {what}"
            raise EntryError(cause, Code.FAILED_PRECONDITION)

    def _check_action(self, action: Any) -> None:
        for table in self._tables:
            _row(table, action)

    def _check_weights(self, members: Sequence[Any], limit: int, too_large: Any) -> None:
        """For a group's members, or an action set's actions. A limit of 0 is none."""
        info, weights = self._info, [member.weight for member in members]
        if any(member.watch_port or member.HasField("watch") for member in members):
            raise checks.unsupported("watch ports")
        if info.weights_disallowed and any(weights):
            raise EntryError(f"{self._name} takes no weights")
        if not info.weights_disallowed and min(weights, default=1) < 1:
            raise EntryError(f"{self._name}: a weight must be 1 or more")
        if 0 < info.sum_of_members.max_member_weight < max(weights, default=0):
            raise EntryError(f"{self._name}: a weight is above max_member_weight")
        total = sum(weight or 1 for weight in weights)
        size = len(weights) if info.HasField("sum_of_members") else total
        if 0 < limit < size:
            raise EntryError(f"{self._name}: a group's size is limited to {limit}", too_large)
        if total > MAX_GROUP_WEIGHT:
            cause = f"{self._name}: a group's weights may add up to {MAX_GROUP_WEIGHT}"
            raise EntryError(cause, Code.RESOURCE_EXHAUSTED)


def _matching(present: dict[int, Any], wanted: int) -> list[int]:
    """The ids that a read names. As on BMv2, one that is absent is no error."""
    if not wanted:
        return list(present)
    return [wanted] if wanted in present else []


def _row(table: Table, action: Any) -> list[int]:
    row = [0] * len(table.columns)
    if codec.decode_action(table, action, row).default_only:
        raise EntryError(f"{table.name}: that action is only a default", Code.PERMISSION_DENIED)
    return row


class Profiles:
    """A switch's action profiles, for their members and groups as entities."""

    def __init__(self, pipeline: Pipeline, switch: int, p4info: Any) -> None:
        self.by_id = {i.preamble.id: Profile(pipeline, switch, i) for i in p4info.action_profiles}

    def write(self, operation: Operation, entry: Any) -> None:
        """Pass a member or a group to its profile."""
        profile = checks.named(self.by_id, entry.action_profile_id, "action profile")
        if isinstance(entry, p4r.ActionProfileMember):
            profile.write_member(operation, entry)
        else:
            profile.write_group(operation, entry)

    def read(self, wanted: Any) -> Iterator[Any]:
        """The members, or the groups, that a request matches."""
        for profile in checks.selected(self.by_id, wanted.action_profile_id, "action profile"):
            if isinstance(wanted, p4r.ActionProfileMember):
                yield from profile.read_members(wanted.member_id)
            else:
                yield from profile.read_groups(wanted.group_id)
