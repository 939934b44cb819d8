"""The programs in tests/data/programs, and seeded questions about each."""

import functools
import json
import random
from pathlib import Path

from scapy.utils import checksum

from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.program import Program
from tests.testbed.engine.differential.drawing import Updates, damaged, number, pack
from tests.testbed.engine.differential.harness import Question

SOURCES = Path(__file__).parents[3] / "data" / "programs"
COMPILED, ANSWERS = SOURCES / "compiled", SOURCES / "bmv2-answers"
NAMES = sorted(path.stem for path in SOURCES.glob("*.p4") if path.stem != "common")
PORTS = [0, 1, 2, 255, 256, 510]


@functools.cache
def program(name):
    p4info = json.loads((COMPILED / f"{name}.p4info.json").read_bytes())
    return Program((COMPILED / f"{name}.json").read_bytes(), p4info)


def question(name, seed):
    draw = random.Random(f"{name} {seed}")
    updates = Updates(program(name), draw)
    packets = QUESTIONS[name](draw, updates)
    return Question(program(name), updates, packets, LAST_DIGESTS if name == "externs" else {})


def _arithmetic(draw, _):
    packets = []
    for bits in [7, 32, 63, 64, 65, 128, 257] * 40:
        shift = draw.choice([0, 1, 31, 32, 63, 64, 65, bits - 1, bits, 255, draw.randrange(bits)])
        a, b, x, y = (number(draw, bits) for _ in range(4))
        if draw.random() < 0.1:
            b, y = a, x
        operands = [(value, bits) for value in (a, b, x, y)]
        packets.append((1, pack((bits, 16), (min(shift, 255), 8), *operands, (0, 28 * bits + 16))))
    return [*packets, (1, pack((8, 16))), (1, pack((257, 16), (0, 800)))]


def _parsing(draw, _):
    def tags():
        count = draw.choice([1, 2, 3, 4, 4, 4, 5])
        values = [draw.choice([0x7123, draw.getrandbits(15)]) for _ in range(count)]
        return pack(*((value | (i == count) << 15, 16) for i, value in enumerate(values, 1)))

    def options(size):
        """With `size` in its first three bits, which is the length of its data or of the next."""
        return pack((size, 3), (5, 13)) + draw.choice([bytes(size), draw.randbytes(size)])

    def union():
        return draw.choice([b"\x41", b"\x7f", b"\x80" + draw.randbytes(9), b"\xff" * 10])

    packets = []
    for _ in range(1500):
        parse = draw.choice([*range(9), *range(9), 0, 1, 9, 0x10, 0x11, 0x1E, 0x20, 0x26, 0x27])
        n, body = draw.getrandbits(8), b""
        if parse in (0, 7):
            n, body = draw.choice([0, 1, 2, 3, 8, 13, 128]), tags()
        elif parse == 1:
            size = draw.randrange(8)
            n = draw.choice([size * 8] * 6 + [1, 12, 160, 168, 248])
            body = options(size) + options(size) + bytes(draw.choice([0, 40]))
        elif parse == 2:
            n = draw.randint(1, 3)
            body = b"".join(options(draw.randrange(8)) for _ in range(n))
        elif parse in (3, 4):
            body = b"".join(union() for _ in range(draw.randint(1, 4))) + b"\0"
        elif parse == 5:
            n = draw.choice([0, 8, 16, 24, 3, 248])
            body = draw.randbytes(n // 8 % 8) + tags()
        elif parse == 6:
            body = bytes(draw.choice([0, 1, 5, 1400]))
        elif parse == 8:
            body = draw.randbytes(10)
        frame = bytes([parse, draw.randrange(14), n]) + body + draw.randbytes(draw.choice([0, 6]))
        packets.append((1, damaged(draw, frame, 0.25)))
    return packets


_KEYS = {"has_extra": 1, "small": 6, "huge": 257, "address": 128, "wide": 65, "signed_key": 7}
_KEYS |= {"word": 64, "port": 16, "id": 12, "extra_wide": 68}
# For each table, the values that a packet looks up.
_LOOKUPS = {
    "by_exact": lambda k: (k["huge"], k["signed_key"]),
    "by_prefix": lambda k: (k["has_extra"], k["address"]),
    "by_odd_prefix": lambda k: (k["wide"],),
    "by_ternary": lambda k: (k["huge"], k["word"]),
    "by_range": lambda k: (k["wide"], k["word"]),
    "by_optional": lambda k: (k["address"], k["small"]),
    "by_all": lambda k: (
        k["port"],
        k["address"],
        k["in"],
        (k["huge"] >> 60) % 2**71,
        k["small"] & 0x15,
    ),
    "by_invalid": lambda k: (k["id"] * k["has_extra"], k["extra_wide"] * k["has_extra"]),
    "by_validity": lambda k: (k["has_extra"], k["id"] * k["has_extra"]),
    "by_action": lambda k: (k["small"],),
}


def _tables(draw, updates):
    samples = [
        {name: number(draw, bits) for name, bits in _KEYS.items()} | {"in": draw.choice(PORTS)}
        for _ in range(30)
    ]
    for table, lookup in _LOOKUPS.items():
        updates.fill(table, [lookup(sample) for sample in draw.sample(samples, 20)])
    updates.set_default("by_exact", "fold")
    updates.set_default("keyless", "fold")
    for port in PORTS[:3]:
        entry = updates.entry("metered", [port])
        entry.action.action.CopyFrom(updates.call("metered", "police"))
        if port:
            entry.meter_config.CopyFrom(_bucket(700 * port, 2000))
        updates.add("INSERT", table_entry=entry)
    _profiles(draw, updates, sorted({sample["small"] for sample in samples}))

    packets = []
    for _ in range(250):
        keys = dict(draw.choice(samples))
        for name in draw.sample(list(_KEYS), draw.choice([0, 1, 2, 5])):
            near = [keys[name] + 1, keys[name] - 1, keys[name] ^ 1 << draw.randrange(_KEYS[name])]
            keys[name] = draw.choice([*near, number(draw, _KEYS[name])])
        frame = pack(*((keys[name], bits) for name, bits in _KEYS.items()))
        packets.append((keys["in"], damaged(draw, frame, 0.1)))
    return packets


def _bucket(committed, peak):
    """A meter that is never refilled, so its colours do not depend on the time."""
    return p4r.MeterConfig(cir=0, cburst=committed, pir=0, pburst=peak)


def _profiles(draw, updates, smalls):
    def refer(table, key, **action):
        entry = updates.entry(table, [key])
        entry.action.CopyFrom(p4r.TableAction(**action))
        updates.add("INSERT", table_entry=entry)

    def member(operation, table, member_id):
        profile = updates.table(table).info["implementationId"]
        entity = {"action_profile_id": profile, "member_id": member_id}
        updates.add(operation, action_profile_member=entity | {"action": updates.call(table)})

    def group(operation, group_id, weights):
        profile = updates.table("by_group").info["implementationId"]
        members = [{"member_id": m, "weight": weight} for m, weight in weights.items()]
        entity = {"action_profile_id": profile, "group_id": group_id, "members": members}
        updates.add(operation, action_profile_group=entity)

    for table in ("by_member", "by_group"):
        for member_id in range(1, 7):
            member("INSERT", table, member_id)
    for small in smalls[::2]:
        refer("by_member", small, action_profile_member_id=draw.randint(1, 6))
    group("INSERT", 1, {1: 1, 2: 1, 3: 1})
    group("INSERT", 2, {6: 1, 2: 1, 5: 1, 1: 1, 4: 1})
    group("INSERT", 3, {1: 1, 2: 3})
    group("INSERT", 4, {2: 1, 4: 1, 5: 1})
    for group_id, port in enumerate(PORTS[:4], 1):
        refer("by_group", port, action_profile_group_id=group_id)
    refer("by_group", PORTS[4], action_profile_member_id=6)
    group("MODIFY", 4, {4: 1, 5: 1, 1: 1, 3: 1})
    member("MODIFY", "by_member", 2)
    member("MODIFY", "by_group", 2)
    for port, weights in zip(PORTS, [[1], [1, 1, 1], [2, 1, 3]], strict=False):
        actions = [{"action": updates.call("by_action_set"), "weight": w} for w in weights]
        refer("by_action_set", port, action_profile_action_set={"action_profile_actions": actions})


LAST_DIGESTS = {"narrow_t": [77, 78], "wide_t": [79, 0]}


def _externs(draw, updates):
    def frame(index, learn, huge, odd):
        base, limit = number(draw, 64), draw.choice([0, 1, 7, 256, number(draw, 64)])
        options = draw.randbytes(draw.choice([0, 1, 4, 15]))
        payload = draw.randbytes(draw.choice([0, 1, 2, 33]))
        sums = (
            checksum(pack((index, 8), (base, 64)) + options),
            checksum(base.to_bytes(8) + payload),
        )
        header = pack(
            *((sums[0], 16), (sums[1], 16), (0, 32), (index, 8), (len(options), 4), (learn, 2)),
            *((draw.randrange(4), 2), (huge, 257), (number(draw, 9), 9), (odd, 6)),
            *((base, 64), (limit, 64)),
        )
        return header + options + b"\x99" + payload

    meters = program("externs").schema.meters
    for name, scale in (("In.packet_meter", 1), ("In.byte_meter", 70)):
        for index in range(3):
            config = _bucket(5 * scale * (index + 1), 20 * scale)
            entry = {"meter_id": meters[name].id, "index": {"index": index}, "config": config}
            updates.add("MODIFY", meter_entry=entry)
    packets = []
    for _ in range(250):
        index = draw.choice([0, 1, 2, 3, 4, 255])
        whole = frame(index, draw.randrange(4), number(draw, 257), number(draw, 6))
        packets.append((draw.choice(PORTS), damaged(draw, whole, 0.3)))
    (port, index), (huge, odd) = LAST_DIGESTS.values()
    return [*packets, (port, frame(index, 1, 0, 0)), (port, frame(0, 2, huge, odd))]


def _copies(draw, updates):
    # No port is in two of these, so that one packet's copies never fill a queue of BMv2's 64.
    updates.group(1, [(1, 7), (1, 65535), (2, 0)])
    updates.group(2, [(300, 1)])
    updates.group(3, [])
    updates.session(1, [(10, 3)])
    updates.session(2, [(11, 4), (12, 5)])
    packets = []
    for _ in range(600):
        share = draw.choice([0.1, 0.25, 0.4])
        flags = [(draw.random() < share, 1) for _ in range(13)]
        order = pack(
            *flags,
            (draw.choice([0, 0, 7]), 3),
            (draw.choice([0, 0, 0, 0, 1, 1, 2, 3, 4]), 7),
            (draw.choice([0, 3, 3, 510, 511]), 9),
            (draw.choice([1, 1, 2, 2, 3]), 8),
            (draw.choice([0, 1, 6, 30, 60, 255]), 8),
        )
        frame = order + b"abcdefghijklmnop"[: draw.choice([0, 3, 16, 16])]
        packets.append((draw.choice(PORTS), damaged(draw, frame, 0.05)))
    return [*packets, (1, b"short")]


# Each adds its updates, and returns its packets.
QUESTIONS = {
    "arithmetic": _arithmetic,
    "copies": _copies,
    "externs": _externs,
    "parsing": _parsing,
    "tables": _tables,
}
