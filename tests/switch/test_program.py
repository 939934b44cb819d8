"""`qroute_switch_grpc` as a process, with the test's own UDP sockets at the ends of its tunnels."""

import contextlib
import functools
import random
import re
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import ARP, Ether
from scapy.layers.vxlan import VXLAN
from scapy.utils import rdpcap

from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.config import config_of, p4info_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.p4src.qroute import qroute_program
from tests.certificates import assert_admits_only_certified_clients, make_certificates
from tests.helpers import eventually, free_port, require_program
from tests.testbed.engine.p4runtime import switch as raw
from tests.testbed.engine.p4runtime.switch import PATIENCE_S

COMMAND = [sys.executable, "-m", "qroute.cli.switch"]
# The first byte names the port, and the second the priority.
STEERING = """
#include <v1model.p4>
header steer_t { bit<8> port; bit<8> priority; }
struct headers_t { steer_t steer; }
struct meta_t {}
parser P(packet_in packet, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start { packet.extract(hdr.steer); transition accept; }
}
control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {
        std.egress_spec = hdr.steer.port == 255 ? 511 : (bit<9>) hdr.steer.port;
        std.priority = (bit<3>) hdr.steer.priority;
        if (hdr.steer.port == 0) { mark_to_drop(std); }
    }
}
control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) { apply {} }
control Same(inout headers_t hdr, inout meta_t meta) { apply {} }
control D(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }
V1Switch(P(), Same(), In(), Out(), Same(), D()) main;
"""


class Switch:
    """Each port's tunnel has the port's number as its VNI."""

    def __init__(self, folder, stack, *options, ports=(1, 2), ip="127.0.0.1"):
        self._log, self._ip = folder / "switch.log", ip
        family, self.host = (socket.AF_INET6, f"[{ip}]") if ":" in ip else (socket.AF_INET, ip)
        self.peers = {
            n: stack.enter_context(socket.socket(family, socket.SOCK_DGRAM)) for n in ports
        }
        command = [*COMMAND, *map(str, options)]
        for number, peer in self.peers.items():
            peer.bind((ip, 0))
            peer.settimeout(20)
            command += ["--vxlan", f"{number}@{self.host}:{peer.getsockname()[1]},vni={number}"]
        with socket.socket(family, socket.SOCK_DGRAM) as free:
            free.bind((ip, 0))
            self.address = ip, free.getsockname()[1]
        self.grpc_address = f"unix:{folder}/grpc"
        command += ["--vxlan-addr", f"{self.host}:{self.address[1]}"]
        if "--grpc-server-addr" not in options:
            command += ["--", "--grpc-server-addr", self.grpc_address]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
        stack.callback(self.stop)
        eventually(
            lambda: self.process.poll() is not None or "serves P4Runtime" in self.log(), PATIENCE_S
        )
        assert self.process.poll() is None, self.log()

    def log(self):
        return "".join(path.read_text() for path in [self._log, *self._log.parent.glob("*.txt")])

    def send(self, port, frame):
        self.peers[port].sendto(bytes(VXLAN(flags=8, vni=port)) + frame, self.address)

    def receive(self, port):
        datagram = self.peers[port].recv(9000)
        assert datagram[:8] == bytes(VXLAN(flags=8, vni=port))
        return datagram[8:]

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *options, **more: Switch(tmp_path, stack, *options, **more)


@pytest.fixture
def steering(tmp_path):
    require_program("p4c-bm2-ss")
    (tmp_path / "steer.p4").write_text(STEERING)
    return tmp_path / "steer.p4"


def steered(port, priority=0, length=60):
    return bytes([port, priority]).ljust(length, b".")


@pytest.mark.real_clock
@pytest.mark.parametrize("ip", ["127.0.0.1", "::1"])
def test_it_forwards_logs_and_captures(start, steering, tmp_path, ip):
    try:
        socket.create_server((ip, 0), family=socket.getaddrinfo(ip, 0)[0][0]).close()
    except OSError:
        pytest.skip(f"this machine lacks {ip}")
    bmv2_flags = "--thrift-port", 9090, "--nanolog", "ipc:///nowhere", "--log-flush", "--debugger"
    switch = start(steering, "--pcap", "--log-file", "s1", *bmv2_flags, ip=ip)
    for frame in (steered(0), steered(2), steered(1)):
        switch.send(1, frame)
    assert (switch.receive(2), switch.receive(1)) == (steered(2), steered(1))
    assert switch.stop() == 0

    log = (tmp_path / "s1.txt").read_text()
    assert log.count("no Thrift server") == 1
    assert log.count("60 bytes on port 1") == 3
    assert re.findall(r"dropped at the end of \w+|sent from port \d", log) == [
        *("dropped at the end of ingress", "sent from port 2", "sent from port 1")
    ]
    captured = {
        re.sub(".*vni_", "", path.stem): [bytes(frame)[0] for frame in rdpcap(str(path))]
        for path in tmp_path.glob("*.pcap")
    }
    assert captured == {"1_in": [0, 2, 1], "1_out": [1], "2_in": [], "2_out": [2]}


@pytest.mark.real_clock
def test_the_drop_port_and_the_number_of_queues_are_as_told(start, steering):
    switch = start(steering, "--drop-port", 7, "--priority-queues", 3, ports=(1, 511))
    for frame in (steered(0), steered(255, 3), steered(255, 2), steered(255, 0)):
        switch.send(1, frame)
    assert [switch.receive(511) for _ in range(2)] == [steered(255, 2), steered(255, 0)]


@pytest.mark.real_clock
def test_the_drop_port_may_be_0(start, steering):
    switch = start(steering, "--drop-port", 0, ports=(1, 511))
    for frame in (steered(0), steered(1), steered(255)):
        switch.send(1, frame)
    assert (switch.receive(1), switch.receive(511)) == (steered(1), steered(255))


@pytest.mark.real_clock
@pytest.mark.parametrize("has_json", [True, False])
def test_a_p4info_is_enough_for_a_switch_that_was_started_with_the_json(start, tmp_path, has_json):
    (tmp_path / "entities.json").write_bytes(raw.program().bmv2_json)
    switch = start("entities.json" if has_json else "--no-p4", "--cpu-port", raw.CPU_PORT)
    with raw.client_at(switch.grpc_address, device_id=0) as client:
        load = {"action": "VERIFY_AND_COMMIT", "config": {"p4info": p4info_of(raw.program())}}
        if not has_json:
            request = p4r.SetForwardingPipelineConfigRequest(**client.names, **load)
            refused = client.stub.SetForwardingPipelineConfig.future(request)
            assert "only a P4Info; it needs p4c's JSON too" in refused.details()
            assert client.load() == "OK"
        assert client.set_pipeline(**load) == "OK"
        client.insert(raw.ROUTE)
        assert client.result("prefixes") == 5


@pytest.mark.real_clock
def test_bmv2_too_takes_a_p4info_for_its_json_and_a_drop_port_of_0(tmp_path):
    require_program("simple_switch_grpc")
    json, address = tmp_path / "entities.json", f"unix:{tmp_path}/grpc"
    json.write_bytes(raw.program().bmv2_json)
    with raw.bmv2_at(address, json, ["--drop-port", "0"]), raw.client_at(address) as client:
        assert client.commit({"p4info": p4info_of(raw.program())}) == "OK"
        assert client.result("prefixes") == 7


@pytest.mark.real_clock
def test_a_paced_port_serves_higher_priorities_first(start, steering):
    switch = start(steering, "--priority-queues", 8, "--rate", "2@8kbps")  # a second for the first
    for frame in (steered(2, 0, 1000), steered(2, 1), steered(2, 7), steered(2, 4)):
        switch.send(1, frame)
    assert [switch.receive(2)[1] for _ in range(4)] == [0, 7, 4, 1]


@pytest.mark.real_clock
def test_a_controller_programs_it_and_uses_the_cpu_port(start):
    switch = start("--no-p4", "--cpu-port", 510, "--device-id", 3)
    asked = Ether(src="02:00:00:00:00:09", dst="ff:ff:ff:ff:ff:ff")
    asked /= ARP(hwsrc=asked.src, psrc="10.0.0.9", pdst="169.254.0.1")
    with raw.client_at(switch.grpc_address, device_id=3) as client:
        assert client.commit(config_of(qroute_program())) == "OK"
        role, roles = p4r.Entity(), table("port_roles")
        [row] = roles.rows([0], "host_port", port=1, version=0, hop_limit=9).tolist()
        codec.encode(roles, row, role.table_entry)
        client.insert(role)

        switch.send(1, bytes(asked))
        answer = Ether(switch.receive(1))
        assert (answer.dst, answer.op, answer.psrc) == (asked.src, 2, "169.254.0.1")
        assert (answer.hwdst, answer.pdst) == (asked.src, "10.0.0.9")
        assert answer.src == answer.hwsrc == "02:00:00:00:00:01"

        for port in (2, 510):
            probe = bytes(12) + b"\x88\xb6" + port.to_bytes(2) + bytes(76)
            client.packet_out(probe)
        assert switch.receive(2)[12:16] == b"\x88\xb6\0\2"
        assert client.next("packet").payload[:16] == probe[:16]


@pytest.mark.real_clock
def test_whatever_is_not_a_peers_vxlan_is_counted_and_dropped(start):
    metrics_port, draw = free_port(), random.Random(1)
    switch = start("--no-p4", "--metrics", metrics_port)
    good = bytes(VXLAN(flags=8, vni=1) / Ether() / IP() / UDP())
    flipped = [
        (int.from_bytes(good[:8]) ^ 1 << bit).to_bytes(8) + good[8:]
        for bit in (*range(8), *range(32, 64))
    ]
    malformed = [*flipped, *(good[:length] for length in range(22))]
    malformed += [draw.randbytes(draw.randrange(3000)) for _ in range(20)]
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.2", 0))
        for datagram in (good, good, b""):
            stranger.sendto(datagram, switch.address)
    for datagram in (*malformed, good[:4] + b"\1\0\1\0" + good[8:], good + bytes(9000), good):
        switch.peers[1].sendto(datagram, switch.address)
        time.sleep(0.001)

    def metrics():
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = opener.open(f"http://127.0.0.1:{metrics_port}/metrics").read().decode()
        found = re.findall(r"^qroute_switch_(\S+) ([1-9]\d*)", text, re.MULTILINE)
        return "received_total" in str(found) and {name: int(count) for name, count in found}

    assert eventually(metrics, PATIENCE_S) == {
        'received_total{port="1"}': 1,
        'dropped_total{cause="too_long",port="1"}': 1,
        'dropped_total{cause="stranger",port="vxlan"}': 3,
        'dropped_total{cause="malformed",port="vxlan"}': len(malformed),
        'dropped_total{cause="unknown_vni",port="vxlan"}': 1,
    }
    switch.stop()
    assert "VXLAN: 3 dropped so far: from an address that is no peer" in switch.log()


@pytest.mark.real_clock
def test_tls_admits_only_certified_clients(start, tmp_path):
    make_certificates(tmp_path)
    address = f"127.0.0.1:{free_port()}"
    server = ["ssl", "with-client-auth", "cacert=ca.pem", "cert=switch.pem"]
    options = ["--no-p4", "--grpc-server-addr", address, *(f"--grpc-server-{o}" for o in server)]
    assert "the key is not the certificate's" in refusal(
        tmp_path, *options, "--grpc-server-key=client.key"
    )
    start(*options, "--grpc-server-key=switch.key")
    assert_admits_only_certified_clients(address, tmp_path)
    assert "it is in use" in refusal(tmp_path, "--no-p4", "--grpc-server-addr", address, status=3)


def refusal(folder, *options, status=2):
    done = subprocess.run(
        [*COMMAND, *options], capture_output=True, text=True, cwd=folder, timeout=PATIENCE_S
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "name p4c's JSON, or say --no-p4"),
        ("missing.json", "missing.json"),
        ("--no-p4 -i eth0", "start with a port's number and @"),
        ("--no-p4 -i 1@no-such-thing", "there is no interface 'no-such-thing'"),
        ("--no-p4 -i 1@x -i 1@y", "port 1 is given twice"),
        ("--no-p4 -i 1@x -i 2@x", "two ports are attached to x"),
        ("--no-p4 -i 512@x", "v1model's ports are from 0 to 511"),
        ("--no-p4 -- --cpu-port 511", "port 511 is the drop port"),
        ("--no-p4 --vxlan 1@127.0.0.2", "name the peer and the tunnel"),
        ("--no-p4 --vxlan 1@127.0.0.2,vni=16777216", "a VNI is from 0 to 16,777,215"),
        ("--no-p4 --vxlan 1@192.0.2.1,vni=1", "cannot be reached from 127.0.0.1:4789"),
        ("--no-p4 --rate 1@1Mbps", "it needs an attached port"),
        ("--no-p4 --use-files 0", "--use-files is one of the few options of BMv2"),
        ("--no-p4 --pcap nowhere", "there is no such folder"),
        ("--no-p4 --grpc-server-cert a.pem", "need --grpc-server-ssl"),
    ],
)
def test_a_wrong_command_is_refused_with_its_cause(tmp_path, options, cause):
    assert cause in refusal(tmp_path, *options.split())


@pytest.mark.real_clock
@pytest.mark.parametrize("command", [COMMAND, ["simple_switch_grpc"]], ids=["ours", "bmv2"])
def test_the_next_client_is_primary_when_the_first_leaves(command, tmp_path):
    require_program(command[0])
    address = f"unix:{tmp_path}/grpc"
    with contextlib.ExitStack() as stack:
        switch = subprocess.Popen([*command, "--no-p4", "--", "--grpc-server-addr", address])
        stack.callback(switch.wait)
        stack.callback(switch.kill)
        client = functools.partial(raw.client_at, address, device_id=0)
        with client(election=9) as first, client(election=2, status="ALREADY_EXISTS") as second:
            first.leave()
            promotion = second.next("arbitration")
            assert (promotion.status.code, promotion.election_id.low) == (0, 2)
