"""Random table states and packets for the QROUTE program, drawn so that they meet at the edges."""

import itertools
import random
import struct

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.planner.splits import SPLIT_PORT
from qroute.model.addresses import CPU_PORT
from qroute.p4src.qroute import qroute_program
from tests.testbed.engine.differential.harness import Question, masked

PORTS = [1, 2, 3, 255, 256, 509]
WIRED = [*PORTS, CPU_PORT]
ADDRESSES = [0x0A000101, 0x0A000102, 0x0A000201, 0x0B000001, 0x0A800001]
MORE_FRAGMENTS = 0x2000
POOLS = {
    "port": PORTS,
    "address": ADDRESSES,
    "policy": [1, 300],
    "egress_router": [0, 70000],
    "segment": [0, 1, 2**31 - 1, 2**31],
    "next": [0, 1],
    "group": [1, 2**48 - 1],
    "fault": [1, 514],
    "dead_ports": [1, 2, 3, 2**62 + 1],
    "dscp": [0, 1, 46, 63],
    "meter_index": [0, 4095],
    "hop_limit": [0, 1, 2, 9, 9, 9, 9, 65535],
    "choice": [0, 16383],
    # BMv2's own waits follow the wall clock, so they must decide nothing.
    "charges_wait": [0],
    "usual_wait": [2**32 - 1],
    "full_wait": [2**32 - 1],
    "full_depth": [2**19 - 1],
    "detour_class": [1, 1023],
}
# Nor must the time for which a packet has had a quicker way. So only this class is planned through
# a port whose queue is watched, and its packets are `on_tree`.
WATCHED_CLASS, WATCHED_PORTS = 2, PORTS[:3]
SELDOM_MET = {"backup": 80, "shared_backup": 80, "detour_segments": 160}  # so they get more rows


def edges(bits):
    top = 2**bits - 1
    return sorted({v for v in (0, 1, 255, 256, 65536, top // 2, top - 1, top) if v <= top})


def _value(draw, name, bits):
    if name == "ports":
        stack = draw.choices(PORTS, k=draw.choice([0, 0, 1, 1, 2, 7]))
        return sum(port << 9 * i for i, port in enumerate(stack))
    return draw.choice(POOLS.get(name) or edges(bits))


def _row(draw, table):
    row = [0] * len(table.columns)
    for key in table.keys:
        value = _value(draw, key.name, key.bits)
        if key.kind == "EXACT":
            match = [value]
        elif key.kind == "RANGE":
            match = sorted([value * draw.randrange(2), draw.choice(edges(key.bits))])
            match = [0, key.top] if draw.random() < 0.55 else match
        elif key.kind == "LPM":
            length = draw.choice([8, 9, 24, 32])
            match = [value & ~(key.top >> length), length]
        else:
            mask = draw.choice([0, 3 & key.top, key.top])
            match = [value & mask, mask]
        row[key.column : key.column + len(match)] = match
    # The first action of each table does the real work, and the others are rarer.
    weights = [len(table.actions)] + [1] * (len(table.actions) - 1)
    if table.name in ("port_roles", "admission", "exit_state"):
        weights = {"port_roles": [4, 7, 1], "admission": [2, 1, 2], "exit_state": [1, 3]}[
            table.name
        ]
    [row[table.action]] = draw.choices(range(len(table.actions)), weights)
    for parameter in table.actions[row[table.action]].parameters:
        row[parameter.column] = _value(draw, parameter.name, parameter.bits)
    if table.actions[row[table.action]].name == "forward" and draw.random() < 0.2:
        row[table.column("port")] = SPLIT_PORT
    if table.name == "queue_limits":
        row[table.column("port")] = draw.choice(WATCHED_PORTS)
    if table.name == "detours":
        planned = row[table.column("port")]
        row[table.column("detour_class")] = WATCHED_CLASS if planned in WATCHED_PORTS else 1
    return row


def table_state(draw):
    """Priorities are distinct, since a tie is undefined."""
    state = {}
    for name, table in qroute_program().schema.tables.items():
        rows = {}
        count = SELDOM_MET.get(name, 40 if table.has_priority else 9)
        for priority in draw.sample(range(1, 2**31), count):
            row = _row(draw, table)
            row[table.priority] = priority * table.has_priority
            rows[tuple(row[: table.action])] = row
        state[name] = list(rows.values())
    return state


def packet(draw, serial, roles):
    """The ingress port, the frame, and the values that tables will match."""

    def near(bits):
        return min(max(draw.choice(edges(bits)) + draw.choice([-1, 0, 0, 1]), 0), 2**bits - 1)

    keys = {
        name: draw.choice(POOLS[name]) for name in ("policy", "egress_router", "dscp", "address")
    }
    keys |= {name: near(32) for name in ("elapsed_delay", "elapsed_jitter", "elapsed_loss")}
    keys |= {name: near(16) for name in ("version", "src_port", "dst_port")}
    keys["on_tree"] = draw.randrange(2)
    payload = struct.pack(">HH", keys["src_port"], keys["dst_port"]) + draw.randbytes(
        draw.choice([0, 9, 30])
    )
    with_ports = [(5, 0, 17), (5, 0, 6), (5, MORE_FRAGMENTS, 17)]
    ihl, fragment, protocol = draw.choices(
        [*with_ports, (5, 0, 1), (6, 0, 17), (5, 9, 17)], [8, 8, 2, 1, 1, 1]
    )[0]
    if (ihl, fragment, protocol) not in with_ports:
        keys["src_port"] = keys["dst_port"] = 0
    body = struct.pack(
        ">BBHHHBBHII",
        *(0x40 | ihl, keys["dscp"] << 2 | draw.randrange(4), 20 + len(payload), 7, fragment),
        *(64, protocol, draw.randrange(65536), serial, keys["address"]),
    )
    body += payload
    port = draw.choice(list(roles) * 3 + PORTS)
    kind = draw.choices([0x88B5, 0x0800, 0x0806], [20, 1, 1] if roles.get(port) else [1, 20, 1])[0]
    if roles.get(port) is not None and draw.random() < 0.04:
        operation, target = draw.choice([1, 1, 1, 2]), draw.choice([keys["address"], 0xA9FE0001])
        kind, body = 0x0806, struct.pack(">HHBBH", 1, 0x0800, 6, 4, operation)
        body += draw.randbytes(6) + serial.to_bytes(4) + bytes(6) + target.to_bytes(4)
    if kind == 0x88B5:
        has_stack = draw.random() < 0.4
        if has_stack:
            body = (
                struct.pack(">QI", _value(draw, "ports", 63), draw.choice(POOLS["segment"])) + body
            )
        own_class = draw.choice([0, 1, 1, WATCHED_CLASS, 1023])
        keys["on_tree"] |= own_class == WATCHED_CLASS
        rank = draw.choice([near(16), 0xFFFF])
        header = struct.pack(
            ">HIHIIIHHHH",
            *(0x0800, keys["egress_router"], keys["policy"]),
            *(keys[f"elapsed_{metric}"] for metric in ("delay", "jitter", "loss")),
            *(keys["version"], draw.choice(POOLS["hop_limit"]), rank),
            has_stack << 15 | keys["on_tree"] << 14 | draw.getrandbits(4) << 10 | own_class,
        )
        body = header + body
    if draw.random() < 0.06:
        port = draw.choice([port, CPU_PORT])
        if draw.random() < 0.8:
            kind, body = 0x88B6, draw.choice(WIRED).to_bytes(2) + draw.randbytes(80)
    frame = draw.randbytes(12) + kind.to_bytes(2) + body
    if draw.random() < 0.05:
        frame = frame[: draw.randrange(14, len(frame))]
    if kind != 0x88B5:
        keys = {"src_port": keys["src_port"], "dst_port": keys["dst_port"], "flow": near(32)}
    return port, frame, {"flow": 0} | keys


def make_case(seed, packets=500):
    draw = random.Random(seed)
    state = table_state(draw)
    roles = {row[1]: row[3] for row in state["port_roles"]}  # 0 is a host's port
    drawn = [packet(draw, serial, roles) for serial in range(packets)]
    state["flows"] = _flow_rows(draw, drawn)
    state["detour_classes"] = _class_rows(draw, state["flows"])
    return state, drawn


def _class_rows(draw, flow_rows):
    """For the same packets as `flows` has."""
    tables, rows = qroute_program().schema.tables, []
    classes, flows = tables["detour_classes"], tables["flows"]
    for policy, *others in (row[1 : flows.priority] for row in flow_rows):
        if policy and draw.random() < 0.3:
            for egress, priority in itertools.product(POOLS["egress_router"], (1, 2)):
                rows.append(_row(draw, classes))
                rows[-1][1 : classes.column("version")] = policy, egress, *others
                rows[-1][classes.priority] = priority
    return rows


def _flow_rows(draw, packets):
    """Six exact keys hardly ever match by chance, so half of the hosts' packets get entries."""
    flows, rows = qroute_program().schema.tables["flows"], []
    for _, frame, keys in packets:
        if frame[12:14] == b"\x08\x00" and len(frame) >= 38 and draw.random() < 0.5:
            for policy in (0, *POOLS["policy"]):
                row = _row(draw, flows)
                key = policy, *struct.unpack(">II", frame[26:34]), frame[23]
                row[1 : flows.priority] = *key, keys["src_port"], keys["dst_port"]
                rows.append(row)
                if row[flows.action] == flows.action_index["entitle"]:
                    row[flows.column("flow")] = keys["flow"]  # near the edges of `admission`
    return rows


def question(seed, packets=500):
    state, drawn = make_case(seed, packets)
    updates = []
    for name, rows in state.items():
        for row in rows:
            updates.append(p4r.Update(type="INSERT"))
            codec.encode(qroute_program().schema.tables[name], row, updates[-1].entity.table_entry)
    return Question(qroute_program(), updates, [(port, frame) for port, frame, _ in drawn])


def timeless(answer):
    """Without a probe's two timestamps, and what it says of its queue and its place there."""

    def mask(_, frame):
        if frame[12:14] == b"\x88\xb6":
            return (
                frame[:26]
                + bytes(6)
                + frame[32:34]
                + bytes(6)
                + frame[40:56]
                + bytes(24)
                + frame[80:]
            )
        return frame

    return masked(answer, mask)
