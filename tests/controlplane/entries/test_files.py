"""Reading the tutorials' runtime JSON and simple_switch_CLI's commands."""

import contextlib
import json
import random
from ipaddress import IPv4Network

import pytest

from qroute import InputError
from qroute.controlplane.entries.files import EntriesFile
from qroute.controlplane.entries.updates import check_together
from qroute.controlplane.entries.values import field_match, read_match
from qroute.p4src.qroute import is_stale
from tests.controlplane.entries.program import SOURCE, names
from tests.helpers import write

ROUTE = {
    "table": "In.routes",
    "match": {"hdr.ipv4.dst": ["10.0.2.0", 24]},
    "action_name": "In.forward",
    "action_params": {"port": 1},
}
RUNTIME = {
    "target": "bmv2",
    "table_entries": [
        ROUTE,
        {"table": "acl", "match": {"src": [16, 240]}, "action_name": "drop", "priority": 2**31 - 8},
        {
            "table": "routes",
            "default_action": True,
            "action_name": "flood",
            "action_params": {"group": 1},
        },
    ],
    "multicast_group_entries": [
        {"multicast_group_id": 1, "replicas": [{"egress_port": 2, "instance": 9}]}
    ],
    "clone_session_entries": [{"clone_session_id": 5, "replicas": [{"egress_port": 1}]}],
}
COMMANDS = """\
// The same, as commands.
table_add routes forward 10.0.2.7/24 => 1   # the CLI clears the host's bits
table_add In.acl drop 0x10&&&0xf0 0->0xffffffff 0&&&0 => 7
table_set_default routes flood 1

mc_mgrp_create 1
mc_node_create 9 2
mc_node_associate 1 0
mirroring_add 5 1
"""
MORE_COMMANDS = """\
act_prof_create_member picker forward 1
table_indirect_create_member spread drop
act_prof_create_group picker
table_indirect_add_member_to_group spread 1 0
table_indirect_add_with_group spread 10.0.0.1 => 0
meter_array_set_rates policer 0.003:30 0.004:40
table_add wide police 2001:db8::/32 00:11:22:33:44:55 =>
meter_set_rates policer 0 0.001:10 0.002:20
table_add wide police 2001:db9::/32 0 =>
meter_array_set_rates limit 0.0001:1 0.0005:1
register_write balance 1 -1
counter_write seen 1 2 3
pvs_add also_ipv4 0x1234
"""


def read(tmp_path, content):
    is_json = not isinstance(content, str)
    path = write(
        tmp_path / ("s1.json" if is_json else "s1.txt"), json.dumps(content) if is_json else content
    )
    updates = EntriesFile(path).updates(names())
    check_together(updates, names())
    return [update.message for update in updates]


def test_the_test_program_is_compiled():
    assert not is_stale(SOURCE.parent)


@pytest.mark.parametrize(
    ("table", "key", "given", "parts"),
    [
        ("routes", 0, "10.0.0.0/8", (10 << 24, 8)),
        ("routes", 0, IPv4Network("10.0.0.0/8"), (10 << 24, 8)),
        ("routes", 0, "0.0.0.5", (5, 32)),
        ("routes", 0, ["0.0.0.0", 0], None),
        ("wide", 0, "2001:db8::/32", (0x20010DB8 << 96, 32)),
        ("wide", 1, ["00:11:22:33:44:55"], 0x001122334455),
        ("acl", 0, "0x10 &&& 0xf0", (16, 240)),
        ("acl", 0, -1, (2**32 - 1, 2**32 - 1)),
        ("acl", 1, "0->255", (0, 255)),
        ("acl", 1, "0.0.0.1..0.0.1.0", (1, 256)),
        ("acl", 1, (0, 2**32 - 1), None),
        ("acl", 2, 17, 17),
    ],
)
def test_a_match(table, key, given, parts):
    match = field_match(names().table(table).match_fields[key], given)
    assert (match and read_match(match)) == parts


def test_both_formats_say_the_same(tmp_path):
    updates = read(tmp_path, RUNTIME)
    assert len(updates) == 5
    assert read(tmp_path, COMMANDS) == updates


def test_handles_are_bmv2s(tmp_path):
    edited = """
        table_add routes forward 10.0.0.1/32 => 1
        table_add routes forward 10.0.0.2/32 => 2
        table_delete routes 0
        table_add routes forward 10.0.0.3/32 => 3
        table_modify routes flood 16777216 => 4
        table_add acl drop 1 2 3 => 4
        table_clear acl
        register_write last_ttl 0 1
        register_reset last_ttl
        pvs_add also_ipv4 1
        pvs_remove also_ipv4 1
        mc_mgrp_create 2
        mc_node_create 0 1
        mc_node_create 0 5
        mc_node_associate 2 0
        mc_node_associate 2 1
        mc_node_destroy 0
        mc_node_update 1 4 3
        mirroring_add_mc 7 2
    """
    direct = """
        table_add routes flood 10.0.0.3/32 => 4
        table_add routes forward 10.0.0.2/32 => 2
        mc_mgrp_create 2
        mc_node_create 0 3 4
        mc_node_associate 2 0
        mirroring_add_mc 7 2
    """
    updates = read(tmp_path, edited)
    assert updates == read(tmp_path, direct)
    session = updates[-1].entity.packet_replication_engine_entry.clone_session_entry
    assert [replica.egress_port for replica in session.replicas] == [3, 4]


def test_a_command_that_only_shows_is_named(tmp_path, caplog):
    assert read(tmp_path, "\ntable_dump routes") == []
    assert "s1.txt: line 2: table_dump changes nothing" in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("table_ad routes", "unknown command 'table_ad'; did you mean 'table_add'"),
        ("table_add route forward 1/32 => 1", "unknown table 'route'; did you mean 'routes'"),
        (
            "table_add routes forward 1/32 => 512",
            "action In.forward: port: '512' does not fit in 9",
        ),
        ("table_add routes forward 1/32 =>", r"it has 1 parameters \(port\), not 0"),
        ("table_add routes forward 1&&&1 => 1", "hdr.ipv4.dst: '1&&&1' is no lpm match"),
        ("table_add routes drop 1/32 =>", "action In.drop: it can only be the default"),
        ("table_add acl drop 1 2 3 =>", "the last word is the priority"),
        ("table_add fixed drop 1 =>", "its entries are const"),
        ("table_add spread drop 1 =>", "has an action profile; see table_indirect_add"),
        ("table_set_default acl drop", "its default action is const"),
        ("table_indirect_add spread 1 => 0", "no member has the handle 0"),
        ("act_prof_create_group hops", "is no action selector"),
        ("table_delete routes", "it takes TABLE HANDLE"),
        ("mc_node_create 0 1 | 2", "no link aggregation"),
        ("mirroring_add_mc 1 4", "there is no multicast group 4"),
        ("register_write last_ttl 4 0", "index: '4' is not a whole number from 0 to 3"),
        ("meter_set_rates limit 0 0.0000005:1 1:1", "0.5 a second"),
        ("set_queue_rate 10", "set_queue_rate is not supported: .*give the link a bandwidth"),
        ("shell true", "shell is not supported"),
        ("table_add routes forward 1/32 => 1\n" * 2, "it has the same key as .*line 1"),
        ("".join(f"table_add routes forward {i}/32 => 1\n" for i in range(5)), "size is 4"),
    ],
)
def test_a_wrong_command_has_a_line_and_a_cause(tmp_path, lines, message):
    with pytest.raises(InputError, match=rf"s1\.txt: line {len(lines.splitlines())}: .*{message}"):
        read(tmp_path, lines)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"action": "forward"}, "unknown key 'action'; did you mean 'action_name'"),
        ({"action_name": None}, "action_name: it is missing"),
        ({"match": {"dst": ["10.0.2.1", 24]}}, "bits set outside its prefix"),
        ({"match": {"dst": "10.0.2"}}, "neither a whole number nor an IPv4"),
        ({"action_params": {"port": 1.5}}, "port: 1.5 is neither"),
        ({"action_params": {}}, "port: it needs a value"),
        ({"priority": 3}, "entries take no priority"),
        ({"default_action": True}, "a default action has no match"),
        ({"table": "acl", "match": {}}, "need a priority"),
        ({"table": "wide", "match": {}}, "hdr.ethernet.dst: an exact key needs a value"),
    ],
)
def test_a_wrong_entry_has_a_place_and_a_cause(tmp_path, change, message):
    with pytest.raises(InputError, match=rf"s1\.json: table_entries\[1\]: .*{message}"):
        read(tmp_path, {"table_entries": [ROUTE, ROUTE | change]})


def test_an_ending_that_two_names_share_is_refused():
    table = type(names().table("wide"))()
    table.CopyFrom(names().table("wide"))
    table.match_fields[0].name = "hdr.ipv6.dst"
    with pytest.raises(InputError, match=r"'dst' could be the key hdr\.ipv6\.dst or hdr\.ethernet"):
        names().key(table, {"dst": 1})


SCRAPS = [*'"{}[],:/|\n ', "", "=>", "&&&", "->", "-1", "null", "true", "1e999", "9" * 5000, "²"]
SCRAPS += ["nan", "[]", "{}", '""', "0x" + "f" * 5000]


@pytest.mark.parametrize(
    "sample", [json.dumps(RUNTIME), COMMANDS + MORE_COMMANDS], ids=["json", "cli"]
)
def test_a_damaged_file_raises_only_our_own_error(tmp_path, sample):
    assert read(tmp_path, sample)
    draw, words = random.Random(1), sample.replace("\n", " \n ").replace(",", " ,").split(" ")
    for _ in range(600):
        damaged = list(words)
        for _ in range(draw.randint(1, 2)):
            damaged[draw.randrange(len(words))] = draw.choice(draw.choice([SCRAPS, words]))
        with contextlib.suppress(InputError):
            read(tmp_path, " ".join(damaged))
