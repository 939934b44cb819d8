"""Loading a program: good ones, wrapped ones, and ones that must be refused."""

import contextlib
import copy
import gc
import json
import random

import pytest

from qroute import InputError
from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.config import config_of, program_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.p4runtime.handlers.data import DataType
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.p4runtime.switch import (
    CPU_PORT,
    DEVICE,
    INSERT,
    MODIFY,
    ROUTE,
    STAGES,
    answer,
    answering,
    call,
    client_at,
    default,
    engine_at,
    entry,
    match,
    name_of,
    payload,
    program,
)
from tests.testbed.engine.p4runtime.test_externs import (
    cell,
    multicast,
    register,
    session,
    value_set,
)
from tests.testbed.engine.p4runtime.test_profiles import (
    group,
    member,
    one_shot,
    to_group,
    to_member,
)
from tests.testbed.engine.p4runtime.test_tables import POLICE, counter, prefix

EXTREMES = [0, 1, 2, 63, 64, 511, 512, 65536, 2**31 - 1, -1, -(2**31), 2**32 - 1, 2**63 - 1]
ONE_OF_EACH = [
    member(1, 1),
    member(1, 1, "plain"),
    group(1, (1, 2)),
    to_group(1, 1),
    one_shot(2, (1, 1)),
    to_member(1, 1),
    entry("prefixes", prefix(70), action=call("add", x=1, y=2), metadata=b"mine"),
    default("prefixes", answering(1)),
    entry("mixed", match(2, "range", low=1, high=2), priority=1, action=answering(1)),
    entry("watched", 1, action=POLICE, idle_timeout_ns=1, counter_data={}, meter_config={"pir": 1}),
    counter([1], data={"packet_count": 1}),
    cell("counter", "hits", 1, data={"byte_count": 1}),
    cell("meter", "rates", 1, config={"cir": 1, "pir": 1, "cburst": 1}),
    register("cells", 1, b"\1"),
    register("signed_cells", 1, b"\1"),
    value_set((1, 2)),
    multicast(1, (1, 1)),
    session(1, (1, 1)),
    p4r.Entity(digest_entry={"digest_id": program().schema.digests["seen_t"].id}),
]


def test_a_switch_has_no_pipeline_config_until_one_is_set(server, address):
    with client_at(address, is_bmv2=server == "bmv2") as switch:
        ask = p4r.GetForwardingPipelineConfigRequest(device_id=DEVICE)
        has_one = answer(lambda: switch.stub.GetForwardingPipelineConfig(ask).HasField("config"))
        assert has_one == switch.either(False, bmv2="FAILED_PRECONDITION")
        assert switch.read(ROUTE) == switch.write(INSERT, ROUTE) == "FAILED_PRECONDITION"


def test_a_commit_empties_the_switch_and_verifying_does_not(switch):
    switch.insert(ROUTE, multicast(1), member(1, 1))
    assert switch.set_pipeline(action="VERIFY", config=config_of(program())) == "OK"
    assert switch.result("prefixes") == 5
    assert switch.load() == "OK"
    assert switch.result("prefixes") == 7
    switch.insert(ROUTE, multicast(1), member(1, 1))


@pytest.mark.parametrize("server", ["engine"])
def test_the_device_config_may_be_wrapped_as_the_tutorials_do(switch):
    assert switch.load("typed_digest") == "OK"
    switch.insert(ROUTE, status="INVALID_ARGUMENT")
    config = config_of(program())
    # This message has the field numbers of p4.tmp.P4DeviceConfig's `reassign` and `device_data`.
    wrapper = p4r.MulticastGroupEntry(multicast_group_id=1, metadata=config.p4_device_config)
    config.p4_device_config = wrapper.SerializeToString()
    assert switch.commit(config) == "OK"
    assert switch.result("prefixes") == 7


@pytest.mark.parametrize("server", ["engine"])
def test_a_refused_program_leaves_the_former_one_running(switch):
    switch.insert(ROUTE)
    garbled, mismatched, bare, endless = (config_of(program()) for _ in range(4))
    garbled.p4_device_config = b"\xff{"
    mismatched.p4_device_config = program("typed_digest").bmv2_json
    bare.ClearField("p4info")
    endless.p4info.controller_packet_metadata[0].metadata[0].bitwidth = 2**31 - 1
    for config in (garbled, mismatched, bare, endless):
        assert switch.commit(config) == "INVALID_ARGUMENT"
    assert switch.set_pipeline(action="VERIFY_AND_SAVE", config=bare) == "UNIMPLEMENTED"
    assert switch.result("prefixes") == 5

    custom, parsed = config_of(program()), json.loads(program().bmv2_json)
    for action in parsed["actions"]:
        action["primitives"].append({"op": "frobnicate", "parameters": []})
    custom.p4_device_config = json.dumps(parsed).encode()
    request = p4r.SetForwardingPipelineConfigRequest(**switch.names, action="VERIFY", config=custom)
    assert "frobnicate" in switch.stub.SetForwardingPipelineConfig.future(request).details()


def only_p4info():
    return p4r.ForwardingPipelineConfig(p4info=config_of(program()).p4info)


def test_a_p4info_alone_describes_the_json_that_the_switch_has(switch):
    wrapped = only_p4info()
    wrapped.p4_device_config = b"\x08\x01"  # a p4.tmp.P4DeviceConfig with only `reassign`
    for config in (only_p4info(), wrapped):
        assert switch.commit(config) == "OK"
        ask = p4r.GetForwardingPipelineConfigRequest(device_id=DEVICE)
        assert switch.stub.GetForwardingPipelineConfig(ask).config == config
        assert switch.result("prefixes") == 7
    switch.insert(ROUTE)
    assert switch.result("prefixes") == 5
    assert switch.commit(only_p4info()) == "OK"
    assert switch.result("prefixes") == switch.either(7, bmv2=5)


@pytest.mark.parametrize("takes_any_program", [False, True])
def test_a_p4info_alone_must_not_be_another_programs(free_address, takes_any_program):
    with engine_at(free_address, takes_any_program), client_at(free_address) as switch:
        another = only_p4info()
        another.p4info.tables[0].preamble.name = "In.elsewhere"
        assert switch.commit(another) == "INVALID_ARGUMENT"
        assert switch.commit(only_p4info()) == "OK"


@pytest.mark.parametrize("server", ["engine"])
def test_programs_that_have_been_replaced_are_freed(switch):
    def pipelines():
        gc.collect()
        return sum(type(each) is Pipeline for each in gc.get_objects())

    config, before = config_of(program("typed_digest")), pipelines()
    for _ in range(4):
        config.p4_device_config += b" "
        assert switch.commit(config) == "OK"
    assert pipelines() <= before + 1


def test_a_switch_that_is_not_open_takes_only_its_own_program(free_address):
    with engine_at(free_address, takes_any_program=False), client_at(free_address) as switch:
        assert [switch.load("typed_digest"), switch.load()] == ["INVALID_ARGUMENT", "OK"]


def places(message):
    """Each message within one, with each of its single scalar fields."""
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.message_type is None:
            if isinstance(value, int | bytes | str):
                yield message, field
        elif hasattr(value, "DESCRIPTOR"):
            yield from places(value) if message.HasField(field.name) else ()
        else:
            for item in value.values() if hasattr(value, "values") else value:
                yield from places(item)


def mutate(message, rng):
    owner, field = rng.choice(list(places(message)))
    if field.type == field.TYPE_BYTES:
        choices = [rng.randbytes(rng.choice([0, 1, 2, 17]))]
    elif field.type == field.TYPE_STRING:
        choices = ["", "seen_t", "In.hits", "packet_in"]
    else:
        choices = rng.sample(EXTREMES, len(EXTREMES))
    for value in choices:
        try:
            return setattr(owner, field.name, value)
        except ValueError:  # the field cannot hold it
            continue


def exercise(pipeline, entities, given, operations):
    """Returns the codes that came of writing these, after reading them and sending packets."""
    updates = [p4r.Update(type=o, entity=entity) for entity in given for o in operations]
    codes = {name_of(error.canonical_code) for error in entities.write(updates)}
    for entity in given:
        with contextlib.suppress(EntryError):
            list(entities.read(entity))
    entities.idle_entries()
    for stage in range(len(STAGES)):
        pipeline.run(0, CPU_PORT, bytes([stage << 3, 0]) + payload(a=1, c=1))
    return codes


def test_mutated_requests_get_an_answer_and_touch_no_other_switch():
    rng, pipeline = random.Random(1), Pipeline(program(), 2)
    entities, neighbour = Entities(pipeline, 0, lambda: 10**9), Entities(pipeline, 1)
    everything = [
        p4r.Entity(**{f"{k}_entry": {}})
        for k in ("table", "counter", "meter", "register", "value_set")
    ]
    before = [list(neighbour.read(wanted)) for wanted in everything]
    codes = set()
    for _ in range(150):
        given = [copy.deepcopy(entity) for entity in ONE_OF_EACH]
        for entity in rng.choices(given, k=12):
            mutate(entity, rng)
        codes |= exercise(pipeline, entities, given, rng.choices([1, 2, 3], k=2))
    assert codes >= {"OK", "INVALID_ARGUMENT", "OUT_OF_RANGE", "NOT_FOUND", "FAILED_PRECONDITION"}
    assert [list(neighbour.read(wanted)) for wanted in everything] == before


def test_a_mutated_p4info_is_refused_or_served():
    rng, outcomes = random.Random(1), set()
    for _ in range(30):
        config = config_of(program())
        mutate(config.p4info, rng)
        try:
            pipeline = Pipeline(program_of(config), 1)
            entities = Entities(pipeline, 0)
        except InputError:
            outcomes.add("refused")
        else:
            outcomes |= exercise(pipeline, entities, ONE_OF_EACH, [INSERT, MODIFY])
    assert outcomes >= {"refused", "OK"}


def test_a_type_that_contains_itself_is_refused():
    config = config_of(program())
    config.p4info.type_info.structs["seen_t"].members[0].type_spec.struct.name = "seen_t"
    [digest] = config.p4info.digests
    with pytest.raises(EntryError, match="more than 256 parts"):
        DataType("seen_t", digest.type_spec, config.p4info.type_info)
