"""Raw requests to both servers, with the answers that the P4Runtime specification asks for."""

import asyncio

import finsy
import grpc
import pytest

from qroute import Link
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.qroute import qroute_program
from qroute.testbed.netns.blueprint import device_id, socket_address
from tests.conftest import with_real_hosts
from tests.testbed.engine.p4runtime.switch import DELETE, INSERT, MODIFY, Client, answer

SCHEMA, HOSTS, TRANSIT = qroute_program().schema, table("hosts"), table("transit")
COUNTER, DIGEST = next(iter(SCHEMA.counters.values())), next(iter(SCHEMA.digests.values()))
# Where BMv2 1.15.5 departs from the specification.
BMV2_DIFFERS = {
    *("read by metadata", "read by priority", "read by action", "modify without action"),
    *("wide value", "constant", "no entity", "index too high", "other device", "other role"),
    "no pipeline",
}


def entry(**fields):
    return p4r.Entity(table_entry=p4r.TableEntry(**fields))


def host(address, port=3, **fields):
    """Without a port, it has no action."""
    entity = entry(**fields)
    [row] = HOSTS.rows([0], "decapsulate", address=address, port=port or 0).tolist()
    codec.encode(HOSTS, row, entity.table_entry)
    if port is None:
        entity.table_entry.ClearField("action")
    return entity


def cell(index, packets=0):
    found = p4r.CounterEntry(counter_id=COUNTER.id, index={"index": index})
    found.data.packet_count = packets
    return p4r.Entity(counter_entry=found)


def exchanges(client):
    """What is tried, the answer, and the right answer."""
    write, read = client.write, client.read
    noted = host(7, metadata=b"mine", controller_metadata=5)
    yield "insert", write(INSERT, noted), "OK"
    yield "insert again", write(INSERT, host(7)), "ALREADY_EXISTS"
    yield "read by key", read(host(7, None)), [noted]
    yield "read by metadata", read(entry(table_id=HOSTS.id, metadata=b"mine")), [noted]
    yield "modify", write(MODIFY, host(7, 4)), "OK"
    yield "modify without action", write(MODIFY, host(7, None)), "OK"
    yield "read modified", read(host(7, None)), [host(7, 4)]
    yield "insert without action", write(INSERT, host(8, None)), "INVALID_ARGUMENT"
    yield "modify missing", write(MODIFY, host(8)), "NOT_FOUND"
    yield "delete by key", write(DELETE, host(7, None)), "OK"
    yield "read deleted", read(host(7, None)), []
    yield "wide value", write(INSERT, host(8, 2**20)), "OUT_OF_RANGE"
    yield "constant", write(INSERT, host(9, is_const=True)), "INVALID_ARGUMENT"
    yield "timeout", write(INSERT, host(10, idle_timeout_ns=1)), "INVALID_ARGUMENT"
    yield "direct counter", write(INSERT, host(11, counter_data={})), "INVALID_ARGUMENT"
    yield "no type", write(0, host(12)), "INVALID_ARGUMENT"
    yield "no entity", write(INSERT, p4r.Entity()), "INVALID_ARGUMENT"
    yield "unknown table", write(INSERT, entry(table_id=HOSTS.id + 1)), "INVALID_ARGUMENT"

    every = read(entry(table_id=TRANSIT.id))
    priority = every[0].table_entry.priority
    action = {"action": {"action_id": every[0].table_entry.action.action.action_id}}
    for field, value, alike in (
        ("priority", priority, lambda e: e.priority == priority),
        ("action", action, lambda e: e.action.action.action_id == action["action"]["action_id"]),
    ):
        count = sum(alike(e.table_entry) for e in every)
        assert 0 < count < len(every)
        yield f"read by {field}", len(read(entry(table_id=TRANSIT.id, **{field: value}))), count

    default = entry(table_id=HOSTS.id, is_default_action=True)
    yield "insert default", write(INSERT, default), "INVALID_ARGUMENT"
    [found] = read(default)
    fixed = HOSTS.actions[HOSTS.action_index[HOSTS.default_action]]
    yield "read default", found.table_entry.action.action.action_id, fixed.id
    yield "modify constant default", write(MODIFY, found), "PERMISSION_DENIED"

    last = COUNTER.size - 1
    yield "set counter", write(MODIFY, cell(last, 41)), "OK"
    yield "read counter", read(cell(last)), [cell(last, 41)]
    yield "insert counter", write(INSERT, cell(last)), "INVALID_ARGUMENT"
    yield "negative index", read(cell(-1)), "INVALID_ARGUMENT"
    yield "index too high", read(cell(last + 1)), "OUT_OF_RANGE"

    digest = p4r.Entity(digest_entry={"digest_id": DIGEST.id, "config": {"max_list_size": 1}})
    yield "digest twice", write(INSERT, digest), "ALREADY_EXISTS"
    yield "digest off", [write(DELETE, digest) for _ in range(2)], ["OK", "NOT_FOUND"]

    yield "other device", write(INSERT, host(14), device_id=999), "NOT_FOUND"
    yield "other role", write(INSERT, host(15), role="other"), "NOT_FOUND"
    yield "old election", write(INSERT, host(16), election_id={"low": 1}), "PERMISSION_DENIED"
    yield "atomic", write(INSERT, host(17), atomicity="DATAPLANE_ATOMIC"), "UNIMPLEMENTED"
    yield "pipeline without action", client.set_pipeline(), "INVALID_ARGUMENT"


async def as_finsy_sees_it(address):
    """Another client, which starts with the primary's election id."""
    options = finsy.SwitchOptions(device_id=device_id(0), initial_election_id=2**100)
    async with asyncio.timeout(20), finsy.Switch("a", address, options) as switch:
        return switch.election_id, switch.is_primary, switch.p4info.tables[HOSTS.id].name


@with_real_hosts
@pytest.mark.qroute([Link("a", "b")])
def test_the_server_answers_as_the_specification_says(testbed, qroute_backend):
    testbed.stop_controller()
    address = socket_address(testbed.live.backend.folder, 0)
    with grpc.insecure_channel(address, codec.GRPC_OPTIONS) as channel:
        client = Client(channel, device_id(0), 2**100)
        wrong = {what: got for what, got, right in exchanges(client) if got != right}
        assert asyncio.run(as_finsy_sees_it(address)) == (2**100 - 1, False, "hosts")
        assert client.bid(device_id=999) == "FAILED_PRECONDITION"
        client.outbox.put(None)
        testbed.live.backend.restart(0)
        ask = p4r.GetForwardingPipelineConfigRequest(device_id=device_id(0))
        get = client.stub.GetForwardingPipelineConfig
        if got := answer(lambda: get(ask, timeout=20, wait_for_ready=True).HasField("config")):
            wrong["no pipeline"] = got
    assert wrong.keys() <= (BMV2_DIFFERS if qroute_backend == "bmv2" else set()), wrong
