"""One switch through a `Runtime`, and the engine that stands in for it."""

import asyncio

import pytest

from qroute import InputError
from qroute.controlplane.p4runtime.connection import Endpoint
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.runtime import RemoteRuntime
from qroute.support.errors import SwitchError
from qroute.testbed.backends.bmv2_reading import stand_in
from qroute.testbed.engine.datapaths import SPARE_WORDS, Datapaths
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.p4runtime.local import LocalRuntime
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.p4runtime.switch import (
    CPU_PORT,
    DELETE,
    DEVICE,
    INSERT,
    MODIFY,
    ROUTE,
    STAGES,
    answering,
    client_at,
    default,
    entry,
    match,
    name_of,
    payload,
    program,
)
from tests.testbed.engine.p4runtime.test_externs import multicast, register, session
from tests.testbed.engine.p4runtime.test_profiles import (
    group,
    member,
    one_shot,
    to_group,
    to_member,
)
from tests.testbed.engine.p4runtime.test_tables import POLICE, WIDE, prefix


def updates(operation, *entities):
    return [p4r.Update(type=operation, entity=entity) for entity in entities]


def codes(errors):
    return [name_of(error.canonical_code) for error in errors]


def remotely(address, work):
    async def run():
        runtime = RemoteRuntime(Endpoint("s1", address, DEVICE))
        try:
            return await work(runtime)
        finally:
            await runtime.close()

    return asyncio.run(run())


def copies(pipeline, stage, now_ns=0, **data):
    """As `Client.copies` gives them."""
    packet = bytes([STAGES.index(stage) << 3, 0]) + payload(**data)
    sent = pipeline.run(0, CPU_PORT, packet, now_ns).sent
    return [divmod(int.from_bytes(frame[:20]), 1 << 133) for _, frame in sent]


async def load_write_and_read(runtime):
    await runtime.load(program())
    assert (await runtime.program()).bmv2_json == program().bmv2_json
    assert codes(await runtime.write(updates(INSERT, ROUTE, ROUTE))) == ["OK", "ALREADY_EXISTS"]
    assert await runtime.read(entry("prefixes")) == [ROUTE]
    with pytest.raises(SwitchError, match="NOT_FOUND"):
        await runtime.read(multicast(9))
    await runtime.load(program())
    assert await runtime.read(entry("prefixes")) == []


def test_a_remote_runtime_loads_writes_and_reads(address):
    assert remotely(address, lambda runtime: runtime.program()) is None
    remotely(address, load_write_and_read)
    loaded = remotely(address, lambda runtime: runtime.program())
    assert loaded.schema.tables.keys() == program().schema.tables.keys()


def test_a_local_runtime_loads_writes_and_reads():
    datapaths = Datapaths([program("typed_digest")], spare_words=SPARE_WORDS)
    asyncio.run(load_write_and_read(LocalRuntime(datapaths, 0, lambda: 0)))


@pytest.mark.parametrize("election", [1, 2**64])
def test_a_remote_runtime_does_not_stand_in_a_controllers_way(address, election):
    def write(operation):
        return codes(remotely(address, lambda runtime: runtime.write(updates(operation, ROUTE))))

    remotely(address, lambda runtime: runtime.load(program()))
    with client_at(address, election=election) as controller:
        assert write(INSERT) == ["OK"]
        controller.delete(ROUTE)
    assert write(INSERT) == ["OK"]
    with client_at(address, election=election):
        pass  # its bid has made it primary


def test_bmv2_cannot_read_registers_and_says_so(switch, address):
    def read():
        return remotely(address, lambda runtime: runtime.read(register("cells")))

    if switch.is_bmv2:
        with pytest.raises(InputError, match="Register reads are not supported"):
            read()
    else:
        assert len(read()) == 4


@pytest.mark.parametrize(
    "spread",
    [
        [member(3, 3), member(1, 1), group(7, (1, 2), (3, 3)), to_group(1, 7)],
        [one_shot(1, (1, 1), (2, 2), (3, 1))],
    ],
    ids=["group", "one-shot"],
)
def test_a_stand_in_treats_packets_as_the_switch_does(switch, address, spread):
    held = [
        entry("prefixes", prefix(100), action=answering(WIDE)),
        entry("mixed", match(2, "range", low=3, high=300), priority=4, action=answering(6)),
        entry("watched", 1, action=POLICE, idle_timeout_ns=10**12),
        entry("odd_range", priority=1, action=answering(3)),
        member(2, 8, "plain"),
        to_member(1, 2),
        multicast(5, (CPU_PORT, 3)),
        session(6, (CPU_PORT, 4)),
    ]
    switch.insert(*held, *spread)
    switch.modify(default("keyless", answering(4)))
    pipeline = remotely(address, lambda runtime: stand_in(runtime, program()))
    tables = "prefixes", "mixed", "odd_range", "fixed", "keyless", "watched", "shared", "spread"
    for stage in (*tables, "multicast", "clone"):
        for c in range(12):
            data = {"a": 1, "c": c, "wide": WIDE * (c % 2)}
            assert copies(pipeline, stage, **data) == switch.copies(stage, **data), (stage, c)

    unread = {"In.prefixes": "In.keyless"}
    pipeline = remotely(address, lambda runtime: stand_in(runtime, program(), unread))
    assert copies(pipeline, "prefixes", wide=WIDE) == [(0, 7)]


@pytest.mark.parametrize(
    "server", [pytest.param("bmv2", marks=pytest.mark.real_clock)], indirect=True
)
def test_a_stand_in_takes_members_with_watch_ports(switch, address):
    watching = one_shot(1, (5, 1))
    [choice] = watching.table_entry.action.action_profile_action_set.action_profile_actions
    choice.watch_port = b"\1"
    switch.insert(watching)
    pipeline = remotely(address, lambda runtime: stand_in(runtime, program()))
    assert copies(pipeline, "spread", a=1) == [(0, 5)]


def test_a_stand_in_for_a_switch_without_a_program_is_empty(address):
    pipeline = remotely(address, lambda runtime: stand_in(runtime, program()))
    assert copies(pipeline, "prefixes") == [(0, 7)]


def test_idle_timeouts_follow_the_run_clock():
    pipeline, now_ns = Pipeline(program(), 1), 1000
    entities = Entities(pipeline, 0, lambda: now_ns)

    def expired():
        return [e.match[0].exact.value[0] for e in entities.idle_entries()]

    entries = [entry("watched", a, action=POLICE, idle_timeout_ns=100 * a) for a in range(3)]
    assert codes(entities.write(updates(INSERT, *entries))) == ["OK"] * 3
    copies(pipeline, "watched", now_ns=1050, a=1)
    seen = {}
    for now_ns in (1100, 1149, 1150, 1151, 1200, 1250):
        seen[now_ns] = expired()
    assert seen == {1100: [], 1149: [], 1150: [1], 1151: [], 1200: [2], 1250: [1]}
    found = entities.read(entry("watched", time_since_last_hit={}))
    assert [e.table_entry.time_since_last_hit.elapsed_ns for e in found] == [250, 200, 250]
    entities.write(updates(DELETE, entries[1]) + updates(MODIFY, entry("watched", 2)))
    now_ns = 10**9
    assert expired() == []


def test_the_updates_of_a_batch_take_effect_in_order():
    entities = Entities(Pipeline(program(), 1), 0)
    noted = entry("prefixes", metadata=b"mine")
    batch = (
        updates(INSERT, ROUTE)
        + updates(MODIFY, noted)
        + updates(DELETE, ROUTE)
        + updates(INSERT, ROUTE, ROUTE)
    )
    assert codes(entities.write(batch)) == [*["OK"] * 4, "ALREADY_EXISTS"]
    assert list(entities.read(entry("prefixes"))) == [ROUTE]
