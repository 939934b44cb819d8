"""A random table: its declaration, and the entries that a controller gives it."""

from typing import NamedTuple

from tests.testbed.engine.differential.drawing import number
from tests.testbed.engine.generated.expressions import Field
from tests.testbed.engine.generated.headers import matching

KINDS = ["exact", "exact", "ternary", "ternary", "lpm", "range", "optional"]
HASHES = ["crc16", "crc32", "csum16", "xor16", "identity"]


class Action(NamedTuple):
    name: str
    parameters: list[Field]

    def call(self, draw, signs=True):
        kinds = [parameter.type for parameter in self.parameters]
        values = [k.literal(number(draw, k.bits) & (-1 if signs else k.highest)) for k in kinds]
        return f"{self.name}({', '.join(values)})"


class Key(NamedTuple):
    field: Field
    kind: str
    mask: int | None
    samples: list[int]  # distinct under the mask

    def declaration(self, name):
        masked = "" if self.mask is None else f" & {self.field.type.literal(self.mask)}"
        return f'{self.field.name}{masked}: {self.kind} @name("{name}");'


def some_key(draw, field, kind, samples):
    if field.type.signed and kind in ("range", "lpm"):
        kind = "ternary"
    mask = None
    if kind != "lpm" and not field.type.signed and draw.random() < 0.25:
        mask = number(draw, field.type.bits) | 1
    distinct = {value & (mask or -1): value for value in samples}
    return Key(field, kind, mask, list(distinct.values()))


class Table:
    """`samples` has the fields that may be keys, each with the values that it often has."""

    def __init__(self, draw, name, actions, samples, hashed):
        self._draw, self.name, self.actions = draw, name, actions
        kinds = draw.sample(KINDS, draw.choice([0, 1, 1, 1, 2, 2, 3]))
        forms = ["constant"] * 4 + ["written"] * 4 + ["profile", "selector"]
        self._form = draw.choice(forms) if kinds else "default only"
        fields = draw.sample(list(samples), len(kinds))
        self._keys = [some_key(draw, f, k, samples[f]) for f, k in zip(fields, kinds, strict=True)]
        self._has_const_default = draw.random() < 0.3
        self._hashed = draw.sample(hashed, 2)

    def declaration(self):
        draw, name = self._draw, self.name
        keys = [key.declaration(f"k{i}") for i, key in enumerate(self._keys)]
        if self._form == "selector":
            keys += [f"{field.name}: selector;" for field in self._hashed]
        parts = [f"key = {{ {' '.join(keys)} }}"] if keys else []
        parts.append(f"actions = {{ {' '.join(f'{action.name};' for action in self.actions)} }}")
        if self._form == "profile":
            parts.append(f'@name("{name}_profile") implementation = action_profile(16);')
        elif self._form == "selector":
            algorithm = draw.choice(["crc16", "crc32", "identity"])
            selector = f"action_selector(HashAlgorithm.{algorithm}, 16, 14)"
            parts.append(f'@name("{name}_profile") implementation = {selector};')
        elif not keys or draw.random() < 0.8:
            const = "const " * self._has_const_default
            parts.append(f"{const}default_action = {draw.choice(self.actions).call(draw)};")
        if self._form == "constant":
            parts.append(f"const entries = {{ {' '.join(self._constant_entries())} }}")
        parts.append(f"size = {draw.choice([1, 2, 16]) if self._form == 'constant' else 16};")
        counter = ""
        if self._form == "written" and draw.random() < 0.3:
            counter = f"direct_counter(CounterType.packets_and_bytes) {name}_hits; "
            parts.append(f"counters = {name}_hits;")
        return f"{counter}table {name} {{ {' '.join(parts)} }}"

    def _samples(self):
        drawn = (tuple(self._draw.choice(key.samples) for key in self._keys) for _ in range(6))
        return list(dict.fromkeys(drawn))

    def _constant_entries(self):
        """A BMv2 that is built with its logging, as by default, dies of a negative argument."""
        draw, entries = self._draw, {}
        for sample in self._samples()[: draw.randint(1, 5)]:
            pairs = zip(self._keys, sample, strict=True)
            match = ", ".join(matching(draw, key.kind, key.field.type, v) for key, v in pairs)
            entries[match] = f"({match}): {draw.choice(self.actions).call(draw, signs=False)};"
        return entries.values()

    def fill(self, updates):
        """Nothing, if p4c has left the table out since it is never applied."""
        if not updates.has_table(self.name):
            return
        if self._form in ("profile", "selector"):
            self._fill_profile(updates)
            return
        if self._form == "written":
            updates.fill(self.name, self._samples())
        if not self._has_const_default and self._draw.random() < 0.4:
            updates.set_default(self.name)

    def _fill_profile(self, updates):
        draw, table = self._draw, updates.table(self.name)
        profile = {"action_profile_id": table.profile_id}
        for member in range(1, 5):
            entity = profile | {"member_id": member, "action": updates.call(self.name)}
            updates.add("INSERT", action_profile_member=entity)
        if self._form == "selector":
            members = [{"member_id": m, "weight": 1} for m in draw.sample(range(1, 5), 3)]
            updates.add(
                "INSERT", action_profile_group=profile | {"group_id": 1, "members": members}
            )
        for entry in updates.entries_round(self.name, self._samples()):
            if self._form == "selector" and draw.random() < 0.7:
                entry.action.action_profile_group_id = 1
            else:
                entry.action.action_profile_member_id = draw.randint(1, 4)
            updates.add("INSERT", table_entry=entry)
