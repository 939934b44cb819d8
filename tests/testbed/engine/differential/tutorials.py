"""Seeded questions about the solutions in p4lang/tutorials."""

import json
import random
import struct

from scapy.utils import checksum

from qroute.controlplane.entries.files import EntriesFile
from qroute.controlplane.entries.names import Names
from qroute.p4src.loading import load_program
from qroute.p4src.program import Program
from tests.outside import tutorials
from tests.testbed.engine.differential.drawing import Updates, damaged, number, pack
from tests.testbed.engine.differential.harness import Question
from tests.testbed.engine.handwritten import constant, field

IPV4, TCP, UDP, CPU_PORT = 0x0800, 6, 17, 510
# The exercises' hosts are 10.0.N.N and 10.0.N.NN, and 10.0.0.1 is a balanced service.
ADDRESSES = [0x0A000001, *(0x0A000000 | n << 8 | n * m for n in range(1, 5) for m in (1, 1, 11))]


def questions(exercise, packets):
    """One for each of the exercise's runtime files, with that many packets between them."""
    folder = tutorials() / "exercises" / exercise
    [source] = list(folder.glob("solution/*.p4")) or folder.glob("*.p4")
    program, asked = load_program(source), []
    files = sorted(folder.rglob("s*-runtime.json"))
    for file in files or [None]:
        draw = random.Random(f"{exercise} {file and file.relative_to(folder)}")
        updates = Updates(program, draw)
        if exercise in _ENTRIES:
            _ENTRIES[exercise](draw, updates)
        else:
            updates += [update.message for update in EntriesFile(file).updates(Names(program))]
        drawn = [_packet(draw, exercise) for _ in range(packets // max(len(files), 1))]
        asked.append(Question(program, updates, drawn))
    return asked


def forgetful(program):
    """The same program, but its parser first sets every field of every header to zero.

    Otherwise BMv2 leaves in an invalid header whatever an earlier packet had there.
    """
    described = json.loads(program.bmv2_json)
    fields = {kind["name"]: kind["fields"] for kind in described["header_types"]}
    [parser] = described["parsers"]
    [start] = (state for state in parser["parse_states"] if state["name"] == parser["init_state"])
    start["parser_ops"][:0] = [
        {"op": "set", "parameters": [field(header["name"], name), constant(0)]}
        for header in described["headers"]
        if not header["metadata"]
        for name, *_ in fields[header["header_type"]]
    ]
    return Program(json.dumps(described).encode(), program.p4info)


def _packet(draw, exercise):
    port = draw.choice([1, 1, 2, 2, 3, 4, 0])
    kind, body = IPV4, _ipv4(draw)
    if exercise in _BODIES and draw.random() < 0.7:
        kind, body = _BODIES[exercise](draw)
    host = draw.randint(1, 5)
    frame = pack((0x080000000000 | host << 8 | host * 0x11, 48)) + draw.randbytes(6)
    frame += kind.to_bytes(2) + body
    if exercise == "flowcache" and draw.random() < 0.3:
        opcode, operand = draw.choice([0, 1, 1, 2]), draw.choice([1, 2, CPU_PORT, 511, 513])
        port, frame = CPU_PORT, struct.pack(">BBI", opcode, 0, operand) + frame
    return port, damaged(draw, frame)


def _ipv4(draw, options=b""):
    """From so few hosts and ports that some packets answer others."""
    ports = draw.choice([(80, 80), (80, 80), (80, 4000), (4000, 80)])
    flags, protocol = draw.choice([0x02, 0x12, 0x10]), draw.choice([TCP, TCP, TCP, UDP, 1])
    payload = struct.pack(">HH8xBB6x", *ports, 0x50, flags) + draw.randbytes(draw.choice([0, 7]))
    ihl = min(5 + len(options) // 4, 15)
    header = struct.pack(
        ">BBHHHBBHII",
        *(0x40 | ihl, draw.getrandbits(8), 20 + len(options + payload), draw.getrandbits(16), 0),
        *(draw.choice([64, 64, 64, 1, 0]), protocol, 0, *draw.choices(ADDRESSES, k=2)),
    )
    return header[:10] + checksum(header).to_bytes(2) + header[12:] + options + payload


def _tunnel(draw):
    return 0x1212, struct.pack(">HH", draw.choice([IPV4, IPV4, 0]), draw.randrange(6)) + _ipv4(draw)


def _sum(draw):
    operands = pack((number(draw, 32), 32), (number(draw, 32), 32), (0, 32))
    return 0x1234, b"P4\x01" + bytes([draw.choice(b"+-&|^*")]) + operands


def _probe(draw):
    hops = draw.choice([0, 0, 1, 2, 5, 9, 10, 11])
    data = [bytes([(hop == hops - 1) << 7 | hop]) + draw.randbytes(17) for hop in range(hops)]
    ports = draw.choices([1, 2, 3, 4, 7, 8, 255], k=hops + 1 + draw.randrange(3))
    return 0x0812, bytes([hops]) + b"".join(data) + bytes(ports)


def _traced(draw):
    hops = draw.choice([0, 0, 1, 2, 4, 8, 9, 10])
    option = bytes([draw.choice([31, 31, 31, 1]), 4 + 8 * hops]) + hops.to_bytes(2)
    return IPV4, _ipv4(draw, option + draw.randbytes(8 * hops))


def _source_routed(draw):
    ports = draw.choices([1, 2, 3, 511, 513], k=draw.choice([1, 1, 2, 3, 9, 10]))
    ports[-1] |= 0x8000
    return 0x1234, pack(*((port, 16) for port in ports)) + _ipv4(draw)


_BODIES = {
    "basic_tunnel": _tunnel,
    "calc": _sum,
    "link_monitor": _probe,
    "mri": _traced,
    "p4runtime": _tunnel,
    "source_routing": _source_routed,
}


def _flows(draw, updates):
    hosts = sorted(set(ADDRESSES))
    for source in hosts:
        for destination in draw.sample(hosts, 6):
            action = draw.choice(["cached_action"] * 4 + ["drop_packet", "flow_unknown"])
            updates.insert(
                "flow_cache", [TCP, source, destination], action, port=draw.randint(1, 4)
            )
    updates.session(57, [(CPU_PORT, 1)])


def _tunnels(draw, updates):
    actions = ["ipv4_forward", "myTunnel_ingress", "myTunnel_ingress", "drop"]
    for n, action in enumerate(actions, 1):
        updates.insert("ipv4_lpm", [(0x0A000000 | n << 8, 24)], action, dst_id=n)
    for n, action in enumerate(["myTunnel_forward", "myTunnel_egress"] * 2 + ["drop"], 1):
        updates.insert("myTunnel_exact", [n], action, port=draw.randint(1, 4))


# For the exercises whose entries come from a controller.
_ENTRIES = {"flowcache": _flows, "p4runtime": _tunnels}
