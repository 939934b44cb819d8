"""A raw P4Runtime client, and both servers to try it on. They need no port but the CPU's."""

import asyncio
import contextlib
import functools
import queue
import subprocess
import threading
import time
from pathlib import Path

import grpc

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import config_of, p4info_of
from qroute.controlplane.p4runtime.protos import U128, p4r, p4r_grpc
from qroute.p4src.loading import load_program
from tests.helpers import bmv2_takes

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
CPU_PORT, DEVICE = 510, 1
# A packet-out names the stage of entities.p4 that is to treat it, by its place here.
STAGES = ["echo", "prefixes", "mixed", "fixed", "keyless", "watched", "shared", "spread"]
STAGES += ["arrays", "registers", "multicast", "clone", "digest", "narrow", "odd_range"]
PATIENCE_S = 300  # a first start compiles
_LAST_TAG = 2047


@functools.cache
def program(name="entities"):
    return load_program(Path(__file__).with_name("compiled") / f"{name}.json")


@functools.cache
def id_of(alias):
    kinds = (value for field, value in p4info_of(program()).ListFields() if field.number < 100)
    things = (thing for kind in kinds if not hasattr(kind, "arch") for thing in kind)
    [found] = (thing.preamble.id for thing in things if thing.preamble.alias == alias)
    return found


def name_of(number):
    return next(code.name for code in grpc.StatusCode if code.value[0] == number)


def errors_of(failure):
    """The outcome of each update of a failed batch."""
    details = dict(failure.trailing_metadata())
    failure.trailing_metadata = lambda: details
    return codec.update_errors(failure)


def answer(request):
    """What a request returns, or the name of its status."""
    try:
        return request()
    except grpc.RpcError as failure:
        codes = (error.canonical_code for error in errors_of(failure))
        return next((name_of(code) for code in codes if code), failure.code().name)


class Client:
    """A switch's primary, unless its bid's `status` is another. A request returns its status by
    name, or what it read."""

    def __init__(self, channel, device_id=DEVICE, election=1, is_bmv2=False, status="OK"):
        self.stub, self.outbox = p4r_grpc.P4RuntimeStub(channel), queue.Queue()
        self.write_bytes = channel.unary_unary("/p4.v1.P4Runtime/Write")
        self.names = {"device_id": device_id, "election_id": U128.encode(election)}
        requests = iter(self.outbox.get, None)
        self.stream = self.stub.StreamChannel(requests, timeout=PATIENCE_S, wait_for_ready=True)
        self.stream.add_done_callback(lambda _: self.outbox.put(None))
        self.is_bmv2, self._held = is_bmv2, []
        assert self.bid() == status

    def either(self, right, bmv2):
        """Where BMv2 1.15.5 departs from the specification, or chooses otherwise."""
        return bmv2 if self.is_bmv2 else right

    def held(self, kind):
        return [message for message in self._held if message.HasField(kind)]

    def next(self, kind):
        """The stream's next message of a kind. Others are kept."""
        while not (found := self.held(kind)):
            self._held.append(next(self.stream))
        self._held.remove(found[0])
        return getattr(found[0], kind)

    def bid(self, **more):
        update = p4r.MasterArbitrationUpdate(**self.names | more)
        self.outbox.put(p4r.StreamMessageRequest(arbitration=update))
        return answer(lambda: name_of(self.next("arbitration").status.code))

    def leave(self):
        self.outbox.put(None)
        answer(lambda: list(self.stream))

    def write(self, operation, *entities, **more):
        request = p4r.WriteRequest(**self.names | more)
        for entity in entities:
            request.updates.add(type=operation, entity=entity)
        return answer(lambda: self.stub.Write(request, PATIENCE_S) and "OK")

    def expect(self, operation, *entities, status="OK", bmv2=None):
        """Write them, and check the status. `bmv2` is BMv2's, where that is another."""
        found, wanted = self.write(operation, *entities), self.either(status, bmv2 or status)
        assert found == wanted, f"{found}, and not {wanted}"

    insert = functools.partialmethod(expect, INSERT)
    modify = functools.partialmethod(expect, MODIFY)
    delete = functools.partialmethod(expect, DELETE)

    def read(self, entity, **more):
        request = p4r.ReadRequest(device_id=self.names["device_id"], entities=[entity], **more)
        return answer(lambda: [e for r in self.stub.Read(request, PATIENCE_S) for e in r.entities])

    def set_pipeline(self, **more):
        request = p4r.SetForwardingPipelineConfigRequest(**self.names | more)
        return answer(lambda: self.stub.SetForwardingPipelineConfig(request, PATIENCE_S) and "OK")

    def commit(self, config):
        return self.set_pipeline(action="VERIFY_AND_COMMIT", config=config)

    def load(self, name="entities"):
        return self.commit(config_of(program(name)))

    def packet_out(self, payload, *metadata):
        fields = [{"metadata_id": number, "value": value} for number, value in metadata]
        self.outbox.put(p4r.StreamMessageRequest(packet={"payload": payload, "metadata": fields}))

    def packets_in(self):
        """All that entities.p4 has sent back so far: an echo after them marks their end."""
        last = codec.to_bytes(_LAST_TAG)
        self.packet_out(payload(), (2, last))
        packets = []
        while (packet := self.next("packet")).metadata[0].value != last:
            packets.append(packet)
        return packets

    def copies(self, stage, **data):
        """Each copy's instance and result."""
        self.packet_out(payload(**data), (1, codec.to_bytes(STAGES.index(stage))))
        return [tuple(int.from_bytes(m.value) for m in p.metadata[1:]) for p in self.packets_in()]

    def result(self, stage, **data):
        [(_, result)] = self.copies(stage, **data)
        return result


def payload(a=0, b=0, c=0, wide=0):
    return bytes([a, b]) + c.to_bytes(2) + wide.to_bytes(16)


def call(name, **parameters):
    """An Action."""
    [action] = (a for a in p4info_of(program()).actions if a.preamble.alias == name)
    ids = {parameter.name: parameter.id for parameter in action.params}
    values = [{"param_id": ids[n], "value": codec.to_bytes(v)} for n, v in parameters.items()]
    return p4r.Action(action_id=action.preamble.id, params=values)


def answering(value):
    """The action that makes this a packet's result."""
    return call("answer", value=value)


def match(field_id, kind, **parts):
    values = {n: v if n == "prefix_len" else codec.to_bytes(v) for n, v in parts.items()}
    return p4r.FieldMatch(field_id=field_id, **{kind: values})


def entry(table, *matches, action=None, **more):
    """An entity. A number stands for an exact match on the first key."""
    matches = [match(1, "exact", value=m) if isinstance(m, int) else m for m in matches]
    action = {"action": action} if isinstance(action, p4r.Action) else action
    found = p4r.TableEntry(table_id=id_of(table), match=matches, action=action, **more)
    return p4r.Entity(table_entry=found)


def default(table="prefixes", action=None, **more):
    return entry(table, action=action, is_default_action=True, **more)


ROUTE = entry("prefixes", action=answering(5))


@contextlib.contextmanager
def bmv2_at(address, json="--no-p4", options=()):
    command = ["simple_switch_grpc", json, "--device-id", str(DEVICE)]
    if bmv2_takes("--notifications-addr"):  # else all switches with this device id share one socket
        command += ["--notifications-addr", f"ipc://{address.removeprefix('unix:')}.ipc"]
    command += ["--", "--grpc-server-addr", address, "--cpu-port", str(CPU_PORT), *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


@contextlib.contextmanager
def engine_at(address, takes_any_program=True):
    from qroute.testbed.engine.datapaths import SPARE_WORDS, Datapaths
    from qroute.testbed.engine.p4runtime.server import SwitchService

    datapaths = Datapaths([program()] * 2, spare_words=SPARE_WORDS * takes_any_program)
    start_ns = time.monotonic_ns()

    def now_ns():
        return time.monotonic_ns() - start_ns

    service = SwitchService(datapaths, 1, DEVICE, now_ns, takes_any_program)

    def forward(frame):
        outcome = datapaths[1].run(1, CPU_PORT, frame, now_ns())
        for digest in outcome.digests:
            service.digest(digest)
        for port, sent in outcome.sent:
            if port == CPU_PORT:
                service.packet_in(sent)

    service.on_packet_out = forward
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        server = asyncio.run_coroutine_threadsafe(service.serve(address), loop).result()
        try:
            yield service
        finally:
            asyncio.run_coroutine_threadsafe(server.stop(None), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


@contextlib.contextmanager
def client_at(address, **options):
    """A `Client`, which then leaves."""
    quick = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.use_local_subchannel_pool", 1)]
    with grpc.insecure_channel(address, codec.GRPC_OPTIONS + quick) as channel:
        client = Client(channel, **options)
        yield client
        client.leave()
