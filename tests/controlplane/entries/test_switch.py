"""Entries from files and through `Switch`, in running switches."""

import pytest

import qroute
from qroute import InputError, TableEntry
from tests.conftest import require
from tests.controlplane.entries.program import COMPILED
from tests.controlplane.entries.test_files import MORE_COMMANDS
from tests.helpers import write

# On each router of the line, port 1 leads to the other and port 2 to its host.
FAR = 0x0A000201
COMMANDS = """
    table_add routes forward 10.0.2.0/24 => 1
    table_add acl drop 0&&&0 10.0.2.0->10.0.2.255 17&&&255 => 20
    table_add acl NoAction 10.0.1.1&&&0xffffffff 0->0xffffffff 0&&&0 => 10
    act_prof_create_member hops forward 7
    table_indirect_add shared 10.0.0.9 => 0
    mc_mgrp_create 3
    mc_node_create 8 1 2
    mc_node_associate 3 0
    mirroring_add 100 2
"""
BACKENDS = [pytest.param(name, marks=pytest.mark.real_clock) for name in ("embedded", "bmv2")]


@pytest.fixture(scope="module", params=["sim", *BACKENDS])
def line(request, tmp_path_factory):
    """Tests leave r0 as they found it."""
    folder, more = tmp_path_factory.mktemp("entries"), MORE_COMMANDS.splitlines(keepends=True)
    if request.param == "bmv2":
        more = [line for line in more if not line.startswith(("register", "pvs"))]
    entries = {
        "r0": write(folder / "r0.txt", COMMANDS, *more),
        "r1": write(folder / "r1.txt", "table_set_default routes forward 2"),
    }
    backend = require(request.param)
    with qroute.start("line:2", backend=backend, program=COMPILED, entries=entries) as testbed:
        yield testbed


def send(testbed):
    flow = testbed.start_flow("r0", "r1", rate="80kbps", size=100, duration="100ms")
    flow.wait()
    return flow.result()


def test_a_file_of_commands_is_installed(line):
    switch = line.switch("r0")
    assert switch.entries("spread") == [TableEntry({"hdr.ipv4.dst": 0x0A000001}, ["In.drop"], [{}])]
    assert switch.entries("shared")[0][1:3] == ("In.forward", {"port": 7})
    other, wide = switch.entries("wide")
    assert wide.match == {"meta.wide": (0x20010DB8 << 96, 32), "hdr.ethernet.dst": 0x001122334455}
    assert switch.meter("policer", wide.match) == (1000, 10, 2000, 20)
    assert switch.meter("policer", other.match) == (3000, 30, 4000, 40)
    assert switch.meter("limit", 3) == (100, 1, 500, 1)
    assert switch.counter("seen", 1) == (2, 3)
    assert switch.multicast_groups() == {3: [(1, 8), (2, 8)]}
    assert switch.clone_sessions() == {100: [(2, 0)]}
    assert line.switch("r1").default("routes") == TableEntry({}, "In.forward", {"port": 2})


def test_the_lowest_number_wins_in_a_file_and_the_highest_in_the_api(line):
    switch = line.switch("r0")
    assert send(line).received == 10
    switch.insert("acl", {"protocol": 17}, "drop", priority=2**31 - 1)
    assert send(line).received == 0
    switch.delete("acl", {"protocol": 17}, priority=2**31 - 1)


def test_counters_count(line):
    switch = line.switch("r0")
    before = switch.counter("seen", 2), switch.entries("routes")[0].counter
    send(line)
    after = switch.counter("seen", 2), switch.entries("routes")[0].counter
    for old, new in zip(before, after, strict=True):
        assert (new.packets - old.packets, new.bytes - old.bytes) == (10, 10 * 114)


def test_entries_steer_packets(line):
    switch, host = line.switch("r0"), {"dst": line.address("r1")}
    switch.insert("routes", host, "forward", {"port": 5})
    assert line.path("r0", "r1") == []
    switch.modify("routes", host, "forward", {"port": 1})
    assert line.path("r0", "r1") == ["r0", "r1"]
    entry = switch.entries("routes")[1]
    assert entry[:3] == ({"hdr.ipv4.dst": (FAR, 32)}, "In.forward", {"port": 1})
    switch.delete("routes", entry.match)
    assert len(switch.entries("routes")) == 1


def test_a_default_can_be_restored(line):
    switch = line.switch("r1")
    switch.set_default("routes", None)
    assert switch.default("routes").action == "In.drop"
    assert [(drop.cause, drop.place) for drop in send(line).drops] == [("dropped", "r1")]
    switch.set_default("routes", "forward", {"port": 2})
    assert send(line).received == 10


def test_profiles_and_selectors(line):
    switch, ports = line.switch("r1"), [{"port": 1}, {"port": 2}]
    switch.insert("spread", {"dst": 1}, "forward", ports)
    assert switch.entries("spread") == [TableEntry({"hdr.ipv4.dst": 1}, ["In.forward"] * 2, ports)]
    for address, port in enumerate((4, 5, 4)):
        switch.insert("shared", {"dst": address}, "forward", {"port": port})
    assert [entry.params["port"] for entry in switch.entries("shared")] == [4, 5, 4]


def test_replication_and_meters(line):
    switch = line.switch("r1")
    for write_, read in (
        (switch.set_multicast_group, switch.multicast_groups),
        (switch.set_clone_session, switch.clone_sessions),
    ):
        write_(6, [1])
        write_(6, [2, (1, 4)])
        assert read() == {6: [(1, 4), (2, 0)]}
        write_(6, None)
        assert read() == {}
    switch.set_meter("limit", 1, (10, 2, 20, 4))
    assert switch.meter("limit", 1) == (10, 2, 20, 4)
    switch.set_meter("limit", 1, None)
    assert switch.meter("limit", 1) is None


def test_registers(line):
    switch = line.switch("r0")
    if line.backend == "bmv2":
        with pytest.raises(InputError, match=r"r0: .*(?i:register)"):
            switch.register("last_ttl")
        return
    send(line)
    switch.set_register("last_ttl", 3, 0xFF)
    assert switch.register("last_ttl") == [0, 0, 64, 255]
    assert switch.register("balance") == [-5, -1]


def test_a_refusal_names_the_switch_and_the_table(line):
    switch = line.switch("r0")
    with pytest.raises(InputError, match="r0: table routes: the switch refused it with ALREADY_EX"):
        switch.insert("routes", {"dst": "10.0.2.0/24"}, "forward", {"port": 1})
    with pytest.raises(InputError, match=r"r0: table In\.routes: unknown key 'src'"):
        switch.delete("routes", {"src": 1})
    with pytest.raises(InputError, match="r0: hits is a direct counter"):
        switch.counter("hits", 0)
