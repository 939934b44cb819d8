"""Random values, P4Runtime updates and damaged frames, from a seeded `random.Random`."""

from qroute.controlplane.p4runtime.protos import p4r


def number(draw, bits):
    """Mostly at an edge: of the field, of its sign, or of a machine's word."""
    if draw.random() < 0.4:
        return draw.getrandbits(bits)
    powers = [power for power in (0, 1, 8, 31, 32, 63, 64, 126) if power < bits]
    edge = 1 << draw.choice([*powers, bits - 1, bits - 1, bits, bits])
    return (edge * draw.choice([1, 1, -1]) + draw.choice([-1, 0, 0, 1])) % (1 << bits)


def pack(*fields):
    """Each field is (value, bits)."""
    whole = length = 0
    for value, bits in fields:
        whole = whole << bits | value % (1 << bits)
        length += bits
    assert length % 8 == 0
    return whole.to_bytes(length // 8)


def damaged(draw, frame, share=0.5):
    """That share of frames have bits flipped, are cut short or padded, or are replaced by noise."""
    if draw.random() >= share:
        return frame
    harm = draw.choices(["flip", "cut", "overwrite", "pad", "noise"], [4, 3, 2, 1, 1])[0]
    at = draw.randrange(len(frame))
    if harm == "flip":
        bits = int.from_bytes(frame)
        for _ in range(draw.choice([1, 1, 2, 8])):
            bits ^= 1 << draw.randrange(8 * len(frame))
        return bits.to_bytes(len(frame))
    if harm == "cut":
        return frame[: max(at, 1)]
    if harm == "overwrite":
        return frame[:at] + draw.randbytes(4) + frame[at + 4 :]
    if harm == "pad":
        return frame + draw.randbytes(draw.choice([1, 200]))
    return draw.randbytes(draw.randint(1, 100))


def _bytes(value, bits):
    """Padded, since BMv2 refuses some ranges in their shortest form."""
    return value.to_bytes((bits + 7) // 8)


def _named(items, name):
    [found] = [item for item in items if f".{name}" in f".{item.name}"[-len(name) - 1 :]]
    return found


class Updates(list):
    """P4Runtime updates for a program. The last part of a name will do."""

    def __init__(self, program, draw):
        super().__init__()
        self._program, self._draw = program, draw

    def table(self, name):
        return _named(self._program.schema.tables.values(), name)

    def has_table(self, name):
        return any(f".{each}".endswith(f".{name}") for each in self._program.schema.tables)

    def add(self, operation, **entity):
        self.append(p4r.Update(type=operation, entity=entity))

    def call(self, table, action=None, **values):
        """An action of the table. What is not given is random."""
        actions = [action for action in self.table(table).actions if not action.default_only]
        chosen = _named(actions, action) if action else self._draw.choice(actions)
        call = p4r.Action(action_id=chosen.id)
        for parameter in chosen.parameters:
            value = values.get(parameter.name, number(self._draw, parameter.bits))
            call.params.add(param_id=parameter.id, value=_bytes(value, parameter.bits))
        return call

    def entry(self, table, keys, priority=0):
        """A key is a value, or a pair: with its prefix length, mask or upper bound. None is any."""
        entry = p4r.TableEntry(table_id=self.table(table).id, priority=priority)
        for key, given in zip(self.table(table).keys, keys, strict=True):
            if given is None:
                continue
            match = entry.match.add(field_id=key.id)
            if key.kind in ("EXACT", "OPTIONAL"):
                getattr(match, key.kind.lower()).value = _bytes(given, key.bits)
            elif key.kind == "LPM":
                match.lpm.value, match.lpm.prefix_len = _bytes(given[0], key.bits), given[1]
            elif key.kind == "TERNARY":
                match.ternary.value, match.ternary.mask = (_bytes(v, key.bits) for v in given)
            else:
                match.range.low, match.range.high = (_bytes(v, key.bits) for v in given)
        return entry

    def insert(self, table, keys, action=None, **values):
        entry = self.entry(table, keys)
        entry.action.action.CopyFrom(self.call(table, action, **values))
        self.add("INSERT", table_entry=entry)

    def entries_round(self, table, samples):
        """An entry, as yet without an action, that matches each sample of key values."""
        keys, draw, entries = self.table(table).keys, self._draw, {}
        # A tie of priorities is undefined.
        for sample, priority in zip(
            samples, draw.sample(range(1, 2**31), len(samples)), strict=True
        ):
            match = tuple(self._round(key, v) for key, v in zip(keys, sample, strict=True))
            entries[match] = self.entry(table, match, priority * self.table(table).has_priority)
        return list(entries.values())

    def fill(self, table, samples):
        """An entry round each sample. Some are then modified or deleted."""
        draw = self._draw
        for entry in self.entries_round(table, samples):
            later = draw.choices([[], ["MODIFY"], ["DELETE"], ["DELETE", "INSERT"]], [7, 1, 1, 1])
            for operation in ["INSERT", *later[0]]:
                entry.action.action.CopyFrom(self.call(table))
                self.add(operation, table_entry=entry)

    def _round(self, key, value):
        """A match that includes the value."""
        draw = self._draw
        if key.kind == "EXACT":
            return value
        if draw.random() < (0.02 if key.kind == "LPM" else 0.1):
            return None
        if key.kind == "OPTIONAL":
            return value
        if key.kind == "LPM":
            lengths = [9, 63, 64, 65, key.bits - 1, key.bits, draw.randint(1, key.bits)]
            length = min(draw.choice(lengths), key.bits) or 1
            free = -key.bits % 8 + key.bits - length  # BMv2 counts from the top of whole bytes
            return value >> free << free, length
        if key.kind == "TERNARY":
            mask = number(draw, key.bits) or key.top
            return value & mask, mask
        bounds = tuple(sorted([value, draw.choice([value, *[number(draw, key.bits)] * 2])]))
        return None if bounds == (0, key.top) else bounds

    def set_default(self, table, action=None, **values):
        entry = p4r.TableEntry(table_id=self.table(table).id, is_default_action=True)
        entry.action.action.CopyFrom(self.call(table, action, **values))
        self.add("MODIFY", table_entry=entry)

    def group(self, group, replicas):
        entry = {"multicast_group_id": group, "replicas": _replicas(replicas)}
        self.add("INSERT", packet_replication_engine_entry={"multicast_group_entry": entry})

    def session(self, session, replicas):
        entry = {"session_id": session, "replicas": _replicas(replicas)}
        self.add("INSERT", packet_replication_engine_entry={"clone_session_entry": entry})


def _replicas(pairs):
    return [{"egress_port": port, "instance": rid} for port, rid in pairs]
