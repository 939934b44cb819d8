"""Tables on both servers: the same requests, and the same packets."""

from itertools import pairwise

from qroute.controlplane.p4runtime.protos import p4r
from tests.testbed.engine.p4runtime.switch import (
    DELETE,
    INSERT,
    MODIFY,
    answering,
    call,
    default,
    entry,
    match,
)

WIDE = 0xFEDCBA98_76543210_F0E1D2C3_B4A59687
POLICE = call("police")
GREEN, YELLOW, RED = 10, 11, 12  # as `police` reports them


def prefix(length):
    return match(1, "lpm", value=WIDE >> 128 - length << 128 - length, prefix_len=length)


def test_keys_and_parameters_may_be_wide_and_have_any_ids(switch):
    long = entry("prefixes", prefix(100), action=answering(WIDE))
    short = entry("prefixes", prefix(3), action=call("add", x=1, y=2**64 - 1))
    switch.insert(long, short)
    assert switch.result("prefixes", wide=WIDE) == WIDE
    assert switch.result("prefixes", wide=WIDE ^ 1 << 28) == 2**64
    assert switch.result("prefixes", wide=1) == 7
    assert switch.read(entry("prefixes", prefix(100))) == [long]
    assert switch.read(entry("prefixes", prefix(3))) == [short]

    too_wide = entry("prefixes", prefix(9), action=answering(2**128))
    switch.insert(too_wide, status="OUT_OF_RANGE", bmv2="INVALID_ARGUMENT")
    switch.insert(entry("prefixes", prefix(9), action=call("add", x=1)), status="INVALID_ARGUMENT")
    unmasked = match(1, "lpm", value=WIDE, prefix_len=64)
    switch.insert(entry("prefixes", unmasked, action=call("only_entry")), status="INVALID_ARGUMENT")
    switch.insert(entry("prefixes", action=call("only_default")), status="PERMISSION_DENIED")
    switch.insert(entry("prefixes", action=call("only_entry")))
    assert switch.result("prefixes", wide=1) == 2
    fourth = entry("prefixes", prefix(9), action=call("only_entry"))
    switch.insert(fourth, status="RESOURCE_EXHAUSTED", bmv2="UNKNOWN")


def test_a_value_without_bytes_is_refused(switch):
    no_key = entry("watched", p4r.FieldMatch(field_id=1, exact={"value": b""}), action=POLICE)
    no_parameter = entry("prefixes", action=answering(0))
    no_parameter.table_entry.action.action.params[0].value = b""
    for empty in (no_key, no_parameter):
        switch.insert(empty, status="OUT_OF_RANGE", bmv2="OK")
    assert switch.result("watched", a=0) == switch.either(0, bmv2=GREEN)
    assert switch.result("prefixes") == switch.either(7, bmv2=0)
    switch.insert(entry("watched", action=POLICE), status="INVALID_ARGUMENT")


def test_a_prefix_of_a_key_of_12_bits_counts_from_bit_16(switch):
    def route(value):
        return entry("narrow", match(1, "lpm", value=value, prefix_len=8), action=answering(1))

    switch.insert(route(0x120), status="INVALID_ARGUMENT")
    switch.insert(route(0x100))
    assert [switch.result("narrow", c=c) for c in (0x100, 0x1FF, 0x200)] == [1, 1, 0]


def test_a_range_that_was_left_out_reads_as_left_out(switch):
    anything = entry("odd_range", priority=1, action=answering(1))
    switch.insert(anything)
    [found] = switch.read(entry("odd_range"))
    full = match(1, "range", low=0, high=2**65 - 1)
    assert list(found.table_entry.match) == switch.either([], bmv2=[full])


def test_the_highest_priority_wins_among_ternary_range_and_optional_matches(switch):
    mask = 1 << 127 | 1 << 63 | 1
    ternary = match(1, "ternary", value=WIDE & mask, mask=mask)
    within, optional = match(2, "range", low=300, high=400), match(3, "optional", value=5)
    entries = [
        entry("mixed", *matches, action=answering(priority), priority=priority)
        for priority, matches in enumerate([[], [ternary], [within], [within, optional]], 1)
    ]
    switch.insert(*entries)
    packets = [{}, {"wide": WIDE}, {"wide": WIDE, "c": 400}, {"c": 300, "a": 5}, {"c": 401, "a": 5}]
    assert [switch.result("mixed", **data) for data in packets] == [1, 2, 3, 4, 1]
    assert sorted(switch.read(entry("mixed")), key=lambda e: e.table_entry.priority) == entries
    switch.insert(entry("mixed", action=answering(1)), status="INVALID_ARGUMENT")
    switch.delete(entry("mixed", priority=1))
    assert switch.result("mixed") == 0


def test_a_default_entry_is_modified_read_and_reset(switch):
    initial = default(action=answering(7))
    changed = default(action=answering(WIDE), metadata=b"mine")
    assert switch.read(default()) == [initial]
    switch.modify(changed)
    assert switch.read(default()) == [changed]
    assert switch.result("prefixes") == WIDE
    assert switch.read(entry("prefixes")) == []
    switch.modify(default(action=call("only_default")))
    assert switch.result("prefixes") == 3
    switch.modify(default(action=call("only_entry")), status="PERMISSION_DENIED")
    switch.insert(changed, status="INVALID_ARGUMENT")
    switch.delete(changed, status="INVALID_ARGUMENT")
    switch.modify(default())
    assert switch.read(default()) == [initial]
    assert switch.result("prefixes") == 7

    assert switch.read(default("keyless")) == [default("keyless", call("NoAction"))]
    switch.insert(entry("keyless", action=answering(4)), status="INVALID_ARGUMENT", bmv2="UNKNOWN")
    switch.modify(default("keyless", answering(4)))
    assert switch.result("keyless") == 4
    switch.modify(
        default("shared", answering(4)), status="PERMISSION_DENIED", bmv2="INVALID_ARGUMENT"
    )


def test_constant_entries_and_defaults_are_read_but_not_changed(switch):
    first, second = (match(1, "ternary", value=v, mask=m) for v, m in ((0x11, 0xFF), (0x10, 0xF0)))
    entries = sorted(switch.read(entry("fixed")), key=lambda e: -e.table_entry.priority)
    assert [(e.table_entry.match[0], e.table_entry.action.action) for e in entries] == [
        (first, answering(1)),
        (second, answering(2)),
    ]
    assert [e.table_entry.priority for e in entries] == [2**31 - 2, 2**31 - 3]
    assert [e.table_entry.is_const for e in entries] == [switch.either(True, bmv2=False)] * 2
    for operation, refusal in ((INSERT, "UNKNOWN"), (MODIFY, "NOT_FOUND"), (DELETE, "NOT_FOUND")):
        changed = entry("fixed", first, priority=2**31 - 2, action=answering(5))
        switch.expect(operation, changed, status="PERMISSION_DENIED", bmv2=refusal)
    assert switch.read(default("fixed")) == [default("fixed", answering(9))]
    switch.modify(default("fixed", answering(9)), status="PERMISSION_DENIED")
    assert [switch.result("fixed", a=a) for a in (0x11, 0x12, 0x13, 0x21)] == [1, 2, 2, 9]
    counted = switch.read(entry("fixed", counter_data={}))
    assert sorted(e.table_entry.counter_data.packet_count for e in counted) == [1, 2]
    cleared = entry("fixed", first, priority=2**31 - 2, counter_data={})
    switch.modify(cleared, bmv2="INVALID_ARGUMENT")


def counter(key, table="watched", **more):
    keyed = entry(table, *key).table_entry
    return p4r.Entity(direct_counter_entry={"table_entry": keyed, **more})


def test_a_direct_counter_lives_and_dies_with_its_entry(switch):
    start = {"packet_count": 10, "byte_count": 100}
    switch.insert(entry("watched", 1, action=POLICE, counter_data=start))
    assert switch.result("watched", a=1) == GREEN
    data = {"packet_count": 11, "byte_count": 122}
    assert switch.read(counter([1])) == [counter([1], data=data)]
    switch.modify(entry("watched", 1, action=POLICE))
    assert switch.read(entry("watched", counter_data={})) == [
        entry("watched", 1, action=POLICE, counter_data=data)
    ]
    assert switch.read(entry("watched")) == [entry("watched", 1, action=POLICE)]
    switch.modify(counter([1], data=start))
    assert switch.read(counter([])) == [counter([1], data=start)]
    switch.modify(counter([1]))
    assert switch.read(counter([1])) == [counter([1], data=switch.either(start, bmv2={}))]
    switch.insert(counter([1], data=start), status="INVALID_ARGUMENT")
    switch.modify(counter([2], data=start), status="NOT_FOUND", bmv2="INVALID_ARGUMENT")
    assert switch.read(counter([2])) == switch.either("NOT_FOUND", bmv2="INVALID_ARGUMENT")
    assert switch.read(counter([], "mixed")) == "INVALID_ARGUMENT"
    switch.delete(counter([1]), status="INVALID_ARGUMENT", bmv2="OK")
    switch.delete(entry("watched", 1))
    switch.insert(entry("watched", 1, action=POLICE))
    assert switch.read(counter([1])) == [counter([1], data={})]


def test_a_direct_meter_colours_packets_until_it_is_reset(switch):
    def meter(**more):
        return p4r.Entity(
            direct_meter_entry={"table_entry": entry("watched", 1).table_entry, **more}
        )

    def colours():
        return [switch.result("watched", a=1) for _ in range(4)]

    config = {"cir": 0, "cburst": 1, "pir": 0, "pburst": 3}  # no rate, so that time does not matter
    metered = entry("watched", 1, action=POLICE, meter_config=config)
    switch.insert(metered)
    assert colours() == [GREEN, YELLOW, YELLOW, RED]
    assert switch.read(entry("watched", meter_config={})) == [metered]
    assert switch.read(meter()) == [meter(config=config)]
    switch.modify(entry("watched", 1, action=POLICE))
    assert colours() == [switch.either(GREEN, bmv2=RED)] * 4
    assert switch.read(meter()) == [meter(config=switch.either(None, bmv2=config))]
    switch.modify(meter(config=config | {"cburst": 2}))
    assert colours() == [GREEN, GREEN, YELLOW, RED]
    switch.modify(meter(config={"cir": -5}), status="INVALID_ARGUMENT")
    switch.modify(meter(counter_data={}), status="UNIMPLEMENTED", bmv2="OK")


def test_an_idle_entry_is_reported_and_stays(switch):
    lasting = entry("watched", 1, action=POLICE)
    brief = entry("watched", 2, action=POLICE, idle_timeout_ns=50_000_000, metadata=b"mine")
    switch.insert(lasting, brief)
    [idle] = switch.next("idle_timeout_notification").table_entry
    metadata = switch.either(b"mine", bmv2=b"")
    assert idle == entry("watched", 2, idle_timeout_ns=50_000_000, metadata=metadata).table_entry
    assert switch.read(entry("watched", 2)) == [brief]
    [found] = switch.read(entry("watched", 1, time_since_last_hit={}))
    assert found.table_entry.HasField("time_since_last_hit")
    timed = entry("watched", 3, action=POLICE, time_since_last_hit={})
    switch.insert(timed, status="INVALID_ARGUMENT")
    assert switch.read(entry("mixed", time_since_last_hit={})) == "INVALID_ARGUMENT"


def test_an_entry_that_stays_idle_is_reported_after_each_timeout(switch):
    """BMv2 looks once a second, and leaves out an entry that it reported the last time."""
    timeout_ns = 50_000_000
    switch.insert(entry("watched", 2, action=POLICE, idle_timeout_ns=timeout_ns))
    reports = [switch.next("idle_timeout_notification") for _ in range(switch.either(6, bmv2=2))]
    gap_ns = min(second.timestamp - first.timestamp for first, second in pairwise(reports))
    assert gap_ns >= switch.either(timeout_ns // 2, bmv2=10**9)
    assert switch.is_bmv2 or gap_ns < 10**9
