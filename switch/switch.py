"""One switch of the engine, with its ports and its P4Runtime server, until a signal ends it.

The `Forwarder`'s thread moves the frames. This one serves P4Runtime, and writes the log.
"""

import asyncio
import contextlib
import ctypes
import json
import re
import signal
import socket
import ssl
import tempfile

import grpc
import numpy as np

from qroute.p4src.program import Program
from qroute.support.errors import InputError
from qroute.support.memory import collect_garbage_often
from qroute.support.native import new_mutex
from qroute.support.progress import log
from qroute.support.shared_memory import Memory
from qroute.switch import vxlan
from qroute.switch.config import ServerTls, SwitchConfig, Tunnel
from qroute.switch.counters import Counters
from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import FRAMES, TUNNEL, Port, open_interface
from qroute.testbed.engine.abi import DIGEST_PORT
from qroute.testbed.engine.datapaths import Datapaths
from qroute.testbed.engine.p4runtime.server import SwitchService
from qroute.testbed.links import fabric as channels
from qroute.testbed.links.captures import Captures
from qroute.testbed.links.fabric import Fabric
from qroute.testbed.links.framing import Framing
from qroute.testbed.links.trails import new_trails

_SLOTS, _SPARE_WORDS = 1 << 15, 2048
_LOG_GAP_S = 0.05
_SERVER_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two switches would share a port, and each get some clients
    ("grpc.keepalive_time_ms", 5_000),  # a client that has vanished must not stay primary
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # In seconds. After 30, gRPC would cancel the calls that wait for the first use's compiling.
    ("grpc.server_max_unrequested_time_in_server", 3600),
]


def run_switch(config: SwitchConfig) -> None:
    """Forward and serve until SIGINT or SIGTERM."""
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_run(config))


async def _run(config: SwitchConfig) -> None:
    """It listens before it loads its kernels. On first use that takes longer than scripts wait."""
    mutex = new_mutex()
    ports = _open_ports(config)
    datapaths = Datapaths(
        [_no_program(config.target.drop_port)],
        ctypes.addressof(mutex),
        seed=config.device_id,
        spare_words=_SPARE_WORDS,
        target=config.target,
    )
    service = SwitchService(
        datapaths, 0, config.device_id, takes_any_program=True, promotes_backups=True
    )
    service.has_program = config.program is not None
    ports += [
        Port(pipe, 2 * (len(ports) + i), FRAMES) for i, pipe in enumerate(service.open_pipes())
    ]
    if config.cpu_port is None:
        service.on_packet_out = lambda frame: None
    service.on_load = lambda: log.info("A client has loaded a program")
    fabric = _wire(config, datapaths)
    captures = _capture_ports(config, fabric)
    forwarder = Forwarder(fabric, ports, mutex)
    counters = Counters(config, ports, forwarder)

    async with contextlib.AsyncExitStack() as stack:
        credentials = _credentials(config.tls) if config.tls else None
        server = await service.serve(
            config.grpc_address, credentials=credentials, options=_SERVER_OPTIONS
        )
        stack.push_async_callback(server.stop, None)
        stack.enter_context(counters.served())
        if config.program:
            datapaths.load(0, config.program)
        forwarder.start()
        stack.callback(forwarder.stop)
        collect_garbage_often()
        log.info("Device %d serves P4Runtime at %s", config.device_id, config.grpc_address)
        await _log_until_stopped(datapaths, counters, captures)
    if failure := captures.failure():
        raise failure


def _open_ports(config: SwitchConfig) -> list[Port]:
    """The i-th port's frames come in on channel 2i, and leave on the next."""
    ports: list[Port] = []
    endpoint: socket.socket | None = None
    for i, port in enumerate(config.ports):
        if isinstance(end := port.attached_to, Tunnel):
            endpoint = endpoint or vxlan.open_endpoint(config.vxlan_address)
            ports.append(Port(endpoint, 2 * i, TUNNEL, port.mtu, end.peer, end.vni))
        else:
            ports.append(Port(open_interface(end), 2 * i, mtu=port.mtu))
    return ports


def _wire(config: SwitchConfig, datapaths: Datapaths) -> Fabric:
    """After the real ports come the CPU's, and the one for digests."""
    numbers = [*(port.number for port in config.ports), config.cpu_port, DIGEST_PORT]
    drops, trails = channels.no_drops(2), new_trails(Memory(), 0)
    fabric = channels.new_fabric(
        0, 2 * len(numbers), Framing(), drops, datapaths, trails, 0, _SLOTS
    )
    for i, number in enumerate(numbers):
        if number is not None:
            inward, outward = fabric.channels[2 * i], fabric.channels[2 * i + 1]
            inward["switch"], inward["port"] = 0, number
            outward["port"] = i
            fabric.exits[0, number] = 2 * i + 1
    for i, port in enumerate(config.ports):
        channels.shape(fabric, np.array([2 * i + 1]), np.array([[0, 0, 0, port.rate_mbps]]))
    return channels.with_queues(fabric, config.target.priority_queues > 1, "fifo", ())


def _capture_ports(config: SwitchConfig, fabric: Fabric) -> Captures:
    captures = Captures(fabric)
    if config.captures:
        for i, port in enumerate(config.ports):
            name = re.sub(r"[^\w.-]+", "_", str(port.attached_to))
            for channel, way in ((2 * i, "in"), (2 * i + 1, "out")):
                captures.add(channel, config.captures / f"{name}_{way}.pcap")
    return captures


def _no_program(drop_port: int) -> Program:
    """What a switch runs until it has a program: a parser that marks every packet to be dropped."""
    egress_spec = {"type": "field", "value": ["standard_metadata", "egress_spec"]}
    drop = {"op": "set", "parameters": [egress_spec, {"type": "hexstr", "value": hex(drop_port)}]}
    state = {"name": "no_program", "parser_ops": [drop], "transition_key": [], "transitions": []}
    empty: dict[str, object] = {"init_table": None, "tables": [], "conditionals": []}
    content = {
        "header_types": [{"name": "standard", "fields": [["egress_spec", 9]]}],
        "headers": [
            {"name": "standard_metadata", "id": 0, "header_type": "standard", "metadata": True}
        ],
        "parsers": [{"name": "parser", "init_state": "no_program", "parse_states": [state]}],
        "pipelines": [{"name": "ingress", **empty}, {"name": "egress", **empty}],
        "deparsers": [{"name": "deparser", "order": []}],
        "actions": [],
    }
    return Program(json.dumps(content).encode())


def _credentials(tls: ServerTls) -> grpc.ServerCredentials:
    """gRPC would report a wrong key only as a port that it cannot bind."""
    with tempfile.NamedTemporaryFile() as both:
        both.write(tls.key + b"\n" + tls.certificate)
        both.flush()
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(both.name, password="")
        except ssl.SSLError:
            raise InputError("the key is not the certificate's, or it has a password") from None
    pair = tls.key, tls.certificate
    return grpc.ssl_server_credentials([pair], tls.ca, tls.requires_client_certificate)


async def _log_until_stopped(datapaths: Datapaths, counters: Counters, captures: Captures) -> None:
    stopped, is_capturing = asyncio.Event(), True
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    while not stopped.is_set():
        await asyncio.sleep(_LOG_GAP_S)
        for note in datapaths.take_notes():
            if note.is_fault:
                log.error("A packet was dropped: %s", note.text)
            else:
                (log.debug if note.is_step else log.info)("%s", note.text)
        counters.log_drops(at_once=stopped.is_set())
        if is_capturing and (failure := captures.failure()):
            log.error("The switch goes on without captures, since %s", failure)
            is_capturing = False
