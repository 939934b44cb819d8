"""Puts the same question to real BMv2 and to the engine, for any program.

An answer is plain JSON:

    sent      for each packet, the sorted [port, frame in hex] that came out
    digests   by name, the distinct lists of fields, in order
    counters  by name, the [packets, bytes] of each index or table entry that has counted
"""

import contextlib
import hashlib
import itertools
import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass, field, replace

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import config_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.program import Program
from qroute.testbed.engine.p4runtime.entities import Entities
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.netns.isolation import search_path, unshare_command
from tests.testbed.engine.p4runtime.switch import DEVICE, PATIENCE_S, Client, errors_of


@dataclass
class Question:
    """What does `program` do with `packets`, each (port, frame), after these P4Runtime updates?

    BMv2 sends digests in its own time, but each kind in order. So a question that asks for
    digests ends with packets that cause a new one of each kind, and names it in `last_digests`.
    """

    program: Program
    updates: list
    packets: list[tuple[int, bytes]]
    last_digests: dict[str, list[int]] = field(default_factory=dict)

    def fingerprint(self):
        updates = [update.SerializeToString(deterministic=True) for update in self.updates]
        whole = self.program.bmv2_json, updates, self.packets, self.last_digests
        return hashlib.sha256(repr(whole).encode()).hexdigest()


def loaded_engine(question):
    pipeline = Pipeline(question.program, 1)
    entities = Entities(pipeline, 0)
    errors = entities.write(question.updates)
    refused = [(e, u) for e, u in zip(errors, question.updates, strict=True) if e.canonical_code]
    assert not refused, refused[0]
    return pipeline, entities


def ask_engine(question):
    pipeline, entities = loaded_engine(question)
    outcomes = [pipeline.run(0, port, frame) for port, frame in question.packets]
    assert pipeline.take_notes() == []
    digests = [pipeline.digest_fields(frame) for each in outcomes for frame in each.digests]
    return _answer(question, [each.sent for each in outcomes], digests, entities.read)


def ask_bmv2(question, burst=1):
    """Each question gets a new switch, which holds up to `burst` packets at a time.

    More than one is quicker, but only for a program that cannot tell. A queue holds 64 copies.
    """
    with _running_bmv2() as (control, dataplane):
        switch = _Bmv2(control, dataplane)
        switch.prepare(question)
        switch.await_ports()
        sent = []
        for start in range(0, len(question.packets), burst):
            sent += switch.run(question.packets[start : start + burst])
        return _answer(question, sent, switch.digests(question), switch.read)


def masked(answer, mask):
    """With `mask(index of the packet that went in, frame)` in place of each frame."""
    sent = [
        sorted([port, mask(i, bytes.fromhex(frame)).hex()] for port, frame in copies)
        for i, copies in enumerate(answer["sent"])
    ]
    return answer | {"sent": sent}


def differences(question, engine, bmv2):
    """One line for each, with what it takes to look into it."""
    found = [
        f"packet {i}, {frame.hex()} on port {port}:\n  engine {ours}\n  BMv2   {theirs}"
        for i, ((port, frame), ours, theirs) in enumerate(
            zip(question.packets, engine["sent"], bmv2["sent"], strict=True)
        )
        if ours != theirs
    ]
    for kind in ("digests", "counters"):
        found += [
            f"{name}:\n  engine {engine[kind].get(name)}\n  BMv2   {bmv2[kind].get(name)}"
            for name in sorted(engine[kind] | bmv2[kind])
            if engine[kind].get(name) != bmv2[kind].get(name)
        ]
    return found


def assert_same(question, engine, bmv2):
    found = differences(question, engine, bmv2)
    assert not found, "\n".join([f"{len(found)} differences; the first:", *found[:3]])


def unreached(questions):
    """The parser states, sides of conditions, hits, misses and actions that no packet meets."""
    described = json.loads(questions[0].program.bmv2_json)
    left = {
        ("state", s["name"]): f"state {s['name']}" for s in described["parsers"][0]["parse_states"]
    }
    for control in described["pipelines"]:
        for condition in control["conditionals"]:
            name = condition["name"]
            text = condition.get("source_info", {}).get("source_fragment", name)
            left |= {(name, True): text, (name, False): f"not {text}"}
        for table in (table for table in control["tables"] if table["key"]):
            name = table["name"]
            left |= {(name, True): f"{name} hit", (name, False): f"{name} miss"}
            left |= {("action", action): action for action in table["actions"]}
    for question in questions:
        pipeline, _ = loaded_engine(question)
        for port, frame in question.packets:
            for step in pipeline.explain(0, port, frame)[1]:
                if step.kind == "table":
                    left.pop((step.name, step.row is not None), None)
                elif step.kind == "condition":
                    left.pop((step.name, "true" in step.text), None)
                else:
                    left.pop((step.kind, step.name), None)
            pipeline.run(0, port, frame)  # later packets may depend on its registers
    return set(left.values()) - {"NoAction"}


def with_fault(question, right, wrong):
    """The question, about a program that has `wrong` for each `right` in its JSON."""
    text = json.dumps(json.loads(question.program.bmv2_json))
    assert right in text
    faulty = Program(text.replace(right, wrong).encode(), question.program.p4info)
    return replace(question, program=faulty)


def bmv2_version():
    command = ["simple_switch_grpc", "--version"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def _answer(question, sent, digests, read):
    by_name = {}
    for name in question.last_digests:
        wanted = question.program.schema.digests[name].id
        distinct = dict.fromkeys(tuple(fields) for kind, fields in digests if kind == wanted)
        by_name[name] = list(map(list, distinct))  # BMv2 does not repeat one that is unanswered
    return {
        "sent": [sorted([port, frame.hex()] for port, frame in copies) for copies in sent],
        "digests": by_name,
        "counters": _counters(question.program, read),
    }


def _counters(program, read):
    p4info, cells = program.p4info, {}
    tables = {table.id: table for table in program.schema.tables.values()}
    for counter in p4info.get("counters", ()):
        wanted = p4r.CounterEntry(counter_id=counter["preamble"]["id"])
        entries = (found.counter_entry for found in read(p4r.Entity(counter_entry=wanted)))
        cells[counter["preamble"]["name"]] = [(str(e.index.index), e.data) for e in entries]
    for counter in p4info.get("directCounters", ()):
        table, wanted = tables[counter["directTableId"]], p4r.Entity()
        wanted.direct_counter_entry.table_entry.table_id = table.id
        entries = (found.direct_counter_entry for found in read(wanted))
        cells[counter["preamble"]["name"]] = [(_key(table, e.table_entry), e.data) for e in entries]
    return {
        name: {key: [d.packet_count, d.byte_count] for key, d in each if d.ByteSize()}
        for name, each in cells.items()
    }


def _key(table, entry):
    """The same whether or not values are padded, and a range of everything is left out."""
    matches, parts = {match.field_id: match for match in entry.match}, []
    for key in (key for key in table.keys if key.id in matches):
        values = [value for _, value in getattr(matches[key.id], key.kind.lower()).ListFields()]
        numbers = [int.from_bytes(v) if isinstance(v, bytes) else v for v in values]
        if key.kind != "RANGE" or numbers != [0, key.top]:
            parts.append(f"{key.name}=" + "/".join(map(hex, numbers)))
    return " ".join([*parts, f"priority={entry.priority}"])


@contextlib.contextmanager
def _running_bmv2():
    """Channels to its P4Runtime server and to its ports. It has no network but two Unix sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # a socket's path must be short
        control, dataplane = f"unix:{folder}/control", f"unix:{folder}/dataplane"
        command = ["simple_switch_grpc", "--no-p4", "--device-id", str(DEVICE)]
        command += ["--log-level", "off", "--"]  # it dies as it logs a negative argument
        command += ["--grpc-server-addr", control, "--dp-grpc-server-addr", dataplane]
        command += ["--priority-queues", "8"]
        # The namespaces end when the shell's input closes, even if this process is killed.
        keeper = ["sh", "-c", '"$@" & read -r _', "sh"]
        options = [*codec.GRPC_OPTIONS, ("grpc.initial_reconnect_backoff_ms", 100)]
        with (
            subprocess.Popen(
                [*unshare_command(), *keeper, *command],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,  # it says why it dies on its standard error
                env=os.environ | {"PATH": search_path()},
            ),
            grpc.insecure_channel(control, options) as to_control,
            grpc.insecure_channel(dataplane, options) as to_dataplane,
        ):
            for channel in (to_control, to_dataplane):
                grpc.channel_ready_future(channel).result(PATIENCE_S)
            yield to_control, to_dataplane


def _frame_class():
    """The message that BMv2's dataplane interface takes and gives."""
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="frame.proto", syntax="proto3")
    fields = file.message_type.add(name="Frame").field
    fields.add(name="id", number=1, type=kinds.TYPE_UINT64)  # copies come out with the same
    fields.add(name="device_id", number=2, type=kinds.TYPE_UINT64)
    fields.add(name="port", number=3, type=kinds.TYPE_UINT32)
    fields.add(name="packet", number=4, type=kinds.TYPE_BYTES)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Frame"))


_Frame = _frame_class()


class _Bmv2(Client):
    def __init__(self, control, dataplane):
        super().__init__(control, is_bmv2=True)
        self._exchange = dataplane.stream_stream(
            "/p4.bm.DataplaneInterface/PacketStream", _Frame.SerializeToString, _Frame.FromString
        )
        self._ids = itertools.count(1)

    def prepare(self, question):
        assert self.commit(config_of(question.program)) == "OK", "BMv2 refused the program"
        request = p4r.WriteRequest(**self.names, updates=question.updates)
        for name in question.last_digests:
            entry = request.updates.add(type="INSERT").entity.digest_entry
            entry.digest_id = question.program.schema.digests[name].id
            entry.config.max_list_size = 1
            entry.config.ack_timeout_ns = PATIENCE_S * 10**9
        try:
            self.stub.Write(request, timeout=PATIENCE_S)
        except grpc.RpcError as failure:
            outcomes = zip(errors_of(failure), request.updates, strict=False)
            refused = [(error, update) for error, update in outcomes if error.canonical_code]
            raise AssertionError(f"BMv2 refused {refused[:1] or failure}") from None

    def await_ports(self):
        """They open a moment after the first program is loaded."""
        deadline = time.monotonic() + PATIENCE_S
        while (probe := self._exchange(iter([]), PATIENCE_S)).code() != grpc.StatusCode.OK:
            assert probe.details() == "not ready", probe.details()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def run(self, packets):
        """BMv2 ends a stream only once it holds no packet, so all copies are out by then."""
        assert all(frame for _, frame in packets), "BMv2's interface ignores an empty frame"
        sent = {next(self._ids): [] for _ in packets}
        requests = [
            _Frame(id=number, device_id=DEVICE, port=port, packet=frame)
            for number, (port, frame) in zip(sent, packets, strict=True)
        ]
        try:
            for out in self._exchange(iter(requests), PATIENCE_S):
                sent[out.id].append((out.port, out.packet))
        except grpc.RpcError as failure:
            raise AssertionError(f"BMv2 died of one of {packets}") from failure
        return list(sent.values())

    def digests(self, question):
        known = question.program.schema.digests
        awaited = [(known[name].id, fields) for name, fields in question.last_digests.items()]
        found = []
        while not all(last in found for last in awaited):
            digest = self.next("digest")
            for data in digest.data:
                fields = [int.from_bytes(member.bitstring) for member in data.struct.members]
                found.append((digest.digest_id, fields))
        return found
