"""Random tables, with every match kind and widths on both sides of a column's, and their rows."""

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import U128, p4r
from qroute.p4src.schema import SWITCH, Table

KINDS = ("EXACT", "LPM", "TERNARY", "RANGE", "OPTIONAL")
WIDTHS = (0, 1, 7, 8, 9, 12, 32, 56, 57, 62, 63, 64, 65, 126, 127, 128, 504, 505, 1100)
IDS = (1, 2, 3, 4, 5, 127, 128, 2**14, 2**25 + 7, 2**32 - 1)
THE_SWITCH = 3


def random_table(rng):
    def fields(count):
        named = zip(rng.sample(IDS, count), rng.sample("abcde", count), strict=True)
        return [{"id": i, "name": name, "bitwidth": rng.choice(WIDTHS)} for i, name in named]

    actions = {
        i: {"preamble": {"id": i, "name": f"action{i}"}, "params": fields(rng.randrange(4))}
        for i in rng.sample(IDS, rng.randint(1, 3))
    }
    info = {
        "preamble": {"id": rng.choice(IDS), "name": "random"},
        "matchFields": [
            key | {"matchType": rng.choice(KINDS)} for key in fields(rng.randint(1, 4))
        ],
        "actionRefs": [{"id": i} for i in actions],
    }
    return Table(info, actions)


def number(rng, bits):
    """Often at either end of its range."""
    return rng.choice(
        [0, 2**bits - 1, rng.getrandbits(bits), rng.getrandbits(rng.randint(0, bits))]
    )


def random_match(rng, key):
    """A valid value, and its prefix length, mask or upper bound."""
    value, other = number(rng, key.bits), number(rng, key.bits)
    if key.kind == "LPM":
        length = rng.randint(0, key.bits)
        free_bits = -(-key.bits // 8) * 8 - length
        return value >> free_bits << free_bits, length
    if key.kind == "TERNARY":
        return value & other, other
    if key.kind == "RANGE":
        return min(value, other), max(value, other)
    return rng.choice([(value, key.top), (0, 0)])


def random_rows(rng, table, count):
    rows = table.empty(count)
    rows[:, SWITCH] = THE_SWITCH
    for row in rows:
        for key in table.keys:
            value, second = random_match(rng, key)
            key.write(row, value)
            if key.second:
                key.second.write(row, second)
        row[table.priority] = max(number(rng, 31), 1) * table.has_priority
        row[table.action] = rng.randrange(len(table.actions))
        for parameter in table.actions[row[table.action]].parameters:
            parameter.write(row, number(rng, parameter.bits))
    return rows


def request_for(operation, table, rows):
    """As the protobuf library builds it."""
    request = p4r.WriteRequest(device_id=300, election_id=U128.encode(2**100))
    for row in rows.tolist():
        codec.encode(table, row, request.updates.add(type=operation).entity.table_entry)
    return request
