"""Counters, meters, registers, value sets, replication and the stream, on both servers."""

import pytest
from finsy.proto import p4d

from qroute.controlplane.p4runtime.codec import to_bytes
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.protos import p4r
from tests.testbed.engine.p4runtime.switch import (
    CPU_PORT,
    DELETE,
    MODIFY,
    STAGES,
    client_at,
    id_of,
    match,
    name_of,
    payload,
    program,
)
from tests.testbed.engine.p4runtime.test_profiles import group, member

engine_only = pytest.mark.parametrize("server", ["engine"])


def cell(kind, name, index=None, **more):
    at = None if index is None else {"index": index}
    return p4r.Entity(**{f"{kind}_entry": {f"{kind}_id": id_of(name), "index": at, **more}})


def register(name, index=None, value=None):
    return cell("register", name, index, data=None if value is None else {"bitstring": value})


def value_set(*pairs):
    members = [
        {"match": [match(1, "exact", value=a), match(2, "exact", value=c)]} for a, c in pairs
    ]
    return p4r.Entity(value_set_entry={"value_set_id": id_of("pairs"), "members": members})


def replicas(*copies):
    return [{"egress_port": port, "instance": instance} for port, instance in copies]


def multicast(number, *copies):
    found = {"multicast_group_id": number, "replicas": replicas(*copies)}
    return p4r.Entity(packet_replication_engine_entry={"multicast_group_entry": found})


def session(number, *copies, **more):
    found = {"session_id": number, "replicas": replicas(*copies), **more}
    return p4r.Entity(packet_replication_engine_entry={"clone_session_entry": found})


def test_indirect_counters_and_meters(switch):
    config = {"cir": 0, "cburst": 1, "pir": 0, "pburst": 2}
    switch.modify(cell("meter", "rates", 2, config=config))
    assert [switch.result("arrays", a=a) for a in (2, 2, 2, 1)] == [0, 1, 2, 0]
    assert switch.read(cell("meter", "rates", 2)) == [cell("meter", "rates", 2, config=config)]
    switch.modify(cell("meter", "rates", 2))
    assert switch.result("arrays", a=2) == 0
    counts = [entity.counter_entry.data for entity in switch.read(cell("counter", "hits"))]
    assert [(c.packet_count, c.byte_count) for c in counts] == [(0, 0), (1, 22), (4, 88), (0, 0)]
    switch.modify(cell("counter", "hits", 2))
    [kept] = switch.read(cell("counter", "hits", 2))
    assert kept.counter_entry.data.packet_count == switch.either(4, bmv2=0)
    switch.modify(cell("counter", "hits", data={}), bmv2="UNIMPLEMENTED")
    switch.modify(cell("meter", "rates", 4, config=config), status="OUT_OF_RANGE", bmv2="UNKNOWN")


def test_a_counter_or_a_meter_cannot_be_deleted(switch):
    config = {"cir": 0, "cburst": 1, "pir": 0, "pburst": 1}
    switch.modify(cell("meter", "rates", 2, config=config))
    assert switch.result("arrays", a=2) == 0
    deleted = switch.write(DELETE, cell("counter", "hits", 2))
    assert deleted == switch.either("INVALID_ARGUMENT", bmv2="OK")
    switch.delete(cell("meter", "rates", 2), status="INVALID_ARGUMENT")
    [found] = switch.read(cell("counter", "hits", 2))
    assert found.counter_entry.data.packet_count == switch.either(1, bmv2=0)
    assert switch.result("arrays", a=2) == 2


def test_a_read_of_an_unknown_id_is_refused(switch):
    for kind, field, like, code in [
        ("table_entry", "table_id", "prefixes", "INVALID_ARGUMENT"),
        ("counter_entry", "counter_id", "hits", "INVALID_ARGUMENT"),
        ("meter_entry", "meter_id", "rates", "INVALID_ARGUMENT"),
        ("action_profile_member", "action_profile_id", "hashed", "INVALID_ARGUMENT"),
        ("action_profile_group", "action_profile_id", "hashed", "INVALID_ARGUMENT"),
        ("digest_entry", "digest_id", "seen_t", "NOT_FOUND"),
    ]:
        unknown = p4r.Entity(**{kind: {field: id_of(like) + 1}})
        assert (kind, switch.read(unknown), switch.write(MODIFY, unknown)) == (kind, code, code)
    assert switch.read(session(7)) == "NOT_FOUND"
    switch.insert(member(1, 1), group(1))
    assert switch.read(member(7)) == switch.read(group(7)) == []


def test_bmv2_has_no_registers_or_value_sets(switch):
    for entity in (register("cells", 0, b"\1"), value_set()):
        switch.modify(entity, bmv2="UNIMPLEMENTED")
        assert switch.read(entity) == switch.either([entity], bmv2="UNIMPLEMENTED")
    switch.insert(p4r.Entity(extern_entry={}), status="UNIMPLEMENTED")


@engine_only
def test_registers_are_shared_with_packets(switch):
    switch.modify(register("cells", None, b"\5"), register("cells", 1, b"\xff" * 16))
    assert switch.result("registers", a=1, c=0xD1D, wide=2**100) == 2**128 - 1
    values = b"\5", to_bytes(2**100), b"\5", b"\5"
    assert switch.read(register("cells")) == [
        register("cells", *pair) for pair in enumerate(values)
    ]
    # The specification's own example: -739 as an int<12>.
    assert switch.read(register("signed_cells", 0)) == [register("signed_cells", 0, b"\xfd\x1d")]
    for value in (b"\x80", b"\x00\x80", b"\xf8\x00", b"\x07\xff", b"\0"):
        switch.modify(register("signed_cells", 1, value))
        assert switch.read(register("signed_cells", 1)) == [register("signed_cells", 1, value)]
    switch.modify(register("signed_cells", 1, b"\x08\x00"), status="OUT_OF_RANGE")
    switch.modify(register("cells", 0, b"\1" * 17), status="OUT_OF_RANGE")
    switch.modify(register("cells", 4, b"\1"), status="OUT_OF_RANGE")
    switch.modify(register("cells", -1, b"\1"), status="INVALID_ARGUMENT")
    switch.modify(register("cells", 0), status="INVALID_ARGUMENT")
    switch.insert(register("cells", 0, b"\1"), status="INVALID_ARGUMENT")


@engine_only
def test_a_value_set_steers_the_parser(switch):
    switch.modify(value_set((1, 0x203), (4, 5)))
    packets = (1, 0x203), (4, 5), (1, 5), (3, 0x102)
    assert [switch.result("echo", a=a, c=c) for a, c in packets] == [1, 1, 0, 0]
    switch.modify(value_set((1, 1), (2, 2), (3, 3)), status="RESOURCE_EXHAUSTED")
    switch.modify(value_set((1, 1), (1, 1)), status="ALREADY_EXISTS")
    switch.modify(value_set((256, 1)), status="OUT_OF_RANGE")
    assert switch.read(value_set()) == [value_set((1, 0x203), (4, 5))]
    switch.modify(value_set())
    assert switch.result("echo", a=4, c=5) == 0


def test_a_multicast_group_makes_a_copy_for_each_replica(switch):
    def instances():
        return [instance for instance, _ in switch.copies("multicast", c=300)]

    switch.insert(multicast(300, (CPU_PORT, 2), (CPU_PORT, 9), (CPU_PORT, 4)))
    assert instances() == [4, 9, 2]
    switch.insert(multicast(300), status="ALREADY_EXISTS")
    switch.modify(multicast(300, (3, 7), (CPU_PORT, 7)))
    assert instances() == [7]
    assert switch.read(multicast(0)) == [multicast(300, (3, 7), (CPU_PORT, 7))]
    switch.delete(multicast(300))
    assert instances() == []
    switch.modify(multicast(300), status="NOT_FOUND")
    assert switch.read(multicast(300)) == "NOT_FOUND"
    switch.insert(multicast(0), status="INVALID_ARGUMENT")
    switch.insert(multicast(32768), status="INVALID_ARGUMENT", bmv2="OUT_OF_RANGE")
    switch.insert(multicast(1, (1, 1), (1, 1)), status="INVALID_ARGUMENT")
    switch.insert(multicast(2, (1, 2**16)), status="INVALID_ARGUMENT", bmv2="OK")
    in_bytes = multicast(300, (0, 1))
    [replica] = in_bytes.packet_replication_engine_entry.multicast_group_entry.replicas
    replica.port = to_bytes(CPU_PORT)
    switch.insert(in_bytes)
    assert (instances(), switch.read(multicast(300))) == ([1], [in_bytes])


def test_a_replica_needs_a_port_of_9_bits(switch):
    """BMv2 shifts all ports of the instance down, until the highest is 511."""
    beyond = multicast(300, (599, 1), (600, 1))
    switch.insert(beyond, status="INVALID_ARGUMENT", bmv2="OK")
    assert switch.copies("multicast", c=300) == switch.either([], bmv2=[(1, 0)])


def test_a_clone_session_makes_a_copy_for_each_replica(switch):
    assert switch.copies("clone", c=57) == []
    switch.insert(session(57, (CPU_PORT, 1), (CPU_PORT, 2)))
    assert switch.copies("clone", c=57) == [(2, 0), (1, 0)]
    switch.modify(session(57, (CPU_PORT, 3)))
    assert switch.copies("clone", c=57) == [(3, 0)]
    assert switch.read(session(0)) == [session(57, (CPU_PORT, 3))]
    assert switch.read(multicast(0)) == []
    switch.insert(session(57), status="ALREADY_EXISTS")
    switch.delete(session(57))
    assert switch.copies("clone", c=57) == []
    switch.insert(session(0), status="INVALID_ARGUMENT")
    switch.insert(session(32767))
    switch.insert(session(32768), status="INVALID_ARGUMENT")
    switch.insert(session(1, class_of_service=1), status="UNIMPLEMENTED")
    switch.insert(session(2, packet_length_bytes=9), status="UNIMPLEMENTED", bmv2="UNKNOWN")


def test_packets_carry_their_controller_headers_as_metadata(switch):
    switch.packet_out(payload(a=1) + b"rest", (2, b"\0\0\0\4\xd2"), (1, b"\0"))
    switch.packet_out(payload(), (3, b"\1"))
    switch.packet_out(payload(), (1, b"\x20"))
    values = to_bytes(1234), b"\0", b"\0"
    metadata = [{"metadata_id": i, "value": value} for i, value in enumerate(values, 1)]
    assert switch.packets_in() == [p4r.PacketIn(payload=payload(a=1) + b"rest", metadata=metadata)]
    if not switch.is_bmv2:  # which reports no errors on its stream
        errors = [switch.next("error") for _ in range(2)]
        assert [name_of(e.canonical_code) for e in errors] == ["INVALID_ARGUMENT", "OUT_OF_RANGE"]
        assert errors[0].packet_out.packet_out.metadata[0].metadata_id == 3


def test_a_backups_packet_out_is_dropped(switch, address):
    assert switch.bid(election_id={"low": 9}) == "OK"
    with client_at(address, status="ALREADY_EXISTS") as backup:
        backup.packet_out(payload())
        assert backup.bid(election_id={"low": 2}) == "ALREADY_EXISTS"  # the packet came first
        errors = [name_of(each.error.canonical_code) for each in backup.held("error")]
        assert errors == switch.either(["PERMISSION_DENIED"], bmv2=[])
        assert switch.packets_in() == []


def test_a_bid_that_is_repeated_is_answered(switch):
    for election in (1, 2):
        switch.outbox.put(
            p4r.StreamMessageRequest(arbitration=switch.names | {"election_id": {"low": election}})
        )
    assert switch.next("arbitration").election_id.low == switch.either(1, bmv2=2)


def test_a_digest_is_found_only_while_it_is_on_and_needs_no_config(switch):
    digest, every = (p4r.Entity(digest_entry={"digest_id": n}) for n in (id_of("seen_t"), 0))
    assert switch.read(digest) == "NOT_FOUND"
    assert switch.read(every) == switch.either([], bmv2="UNIMPLEMENTED")
    switch.insert(digest)
    assert switch.read(digest) == [digest]
    for flow in range(switch.either(1, bmv2=1024)):
        switch.packet_out(payload(wide=flow), (1, to_bytes(STAGES.index("digest"))))
        if flow % 32 == 0:
            switch.packets_in()
    assert len(switch.next("digest").data) == switch.either(1, bmv2=1024)
    switch.delete(digest)
    assert switch.read(digest) == "NOT_FOUND"


def test_a_digest_is_not_repeated_until_it_is_acknowledged(switch):
    def fields(digest):
        [data] = digest.data
        return [int.from_bytes(member.bitstring) for member in data.struct.members]

    config = {"max_list_size": 1, "ack_timeout_ns": 10**12}
    on = p4r.Entity(digest_entry={"digest_id": id_of("seen_t"), "config": config})
    switch.insert(on)
    assert switch.read(on) == [on]
    for a in (1, 1, 2):
        switch.result("digest", a=a, wide=2**127 + 1)
    first, second = switch.next("digest"), switch.next("digest")
    assert [fields(first), fields(second)] == [[1, 2**127 + 1], [2, 2**127 + 1]]
    if switch.is_bmv2:
        return  # about one time in ten, it does not repeat the digest after the acknowledgement
    ack = {"digest_id": first.digest_id, "list_id": first.list_id}
    switch.outbox.put(p4r.StreamMessageRequest(digest_ack=ack))
    for a in (2, 1):
        switch.result("digest", a=a, wide=2**127 + 1)
    assert switch.next("digest").data == first.data


@engine_only
def test_a_digest_has_the_types_that_p4info_gives_it(switch):
    assert switch.load("typed_digest") == "OK"
    [info] = p4info_of(program("typed_digest")).digests
    switch.insert(p4r.Entity(digest_entry={"digest_id": info.preamble.id}))
    switch.packet_out(b"\xff\x9d\xc8")
    assert list(switch.next("digest").data[0].struct.members) == [
        p4d.P4Data(bitstring=b"\x9d"),
        p4d.P4Data(enum_value=b"\xc8"),
        p4d.P4Data(bool=True),
        p4d.P4Data(bitstring=to_bytes(CPU_PORT)),
        p4d.P4Data(error="NoError"),
    ]
    switch.packet_out(b"\xff")
    assert switch.next("digest").data[0].struct.members[-1].error == "PacketTooShort"
