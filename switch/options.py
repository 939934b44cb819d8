"""The options of `qroute_switch_grpc`, which are those of BMv2's `simple_switch_grpc`.

It uses argparse, since BMv2 has an option whose value may be left out.
"""

import argparse
import logging
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import qroute
from qroute.model.addresses import socket_address
from qroute.model.parsing.text import read_pem
from qroute.model.units import parse
from qroute.p4src.loading import load_program
from qroute.support.errors import InputError, at
from qroute.support.progress import log
from qroute.switch.config import (
    GRPC_ADDRESS,
    VXLAN_ADDRESS,
    VXLAN_PORT,
    PortConfig,
    ServerTls,
    SwitchConfig,
    Tunnel,
)
from qroute.testbed.engine.abi import DEFAULT_TARGET, PORTS, Target

_JSON_VERSION = "2.24"
LOG_LEVELS = {
    "trace": logging.DEBUG,
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warn": logging.WARNING,
    "error": logging.ERROR,
    "off": logging.CRITICAL,
}
# BMv2's other options: for servers that the engine lacks; those that change nothing here; and
# those without which the switch would not do what its user wants.
_OF_SERVERS = (
    *("thrift-port", "nanolog", "notifications-addr"),
    *("packet-in", "debugger", "debugger-addr"),
)
_NEEDLESS = (
    *("log-flush", "dump-packet-data", "disable-swap", "max-port-count"),
    *("max-mc-groups", "max-l1-entries", "max-l2-entries"),
)
_REFUSED = ("use-files", "restore-state", "dp-grpc-server-addr", "load-modules")
_WITHOUT_VALUE = ("debugger", "log-flush", "disable-swap")


def _whole(lowest: int, highest: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (re.fullmatch("[0-9]{1,20}", text) and lowest <= int(text) <= highest):
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {lowest} to {highest}")
        return int(text)

    return read


def option_parser() -> argparse.ArgumentParser:
    """For the switch's own options and those of BMv2's target alike."""
    parser = argparse.ArgumentParser(
        "qroute_switch_grpc",
        description="A v1model switch with a P4Runtime server, in place of simple_switch_grpc.",
        epilog="BMv2's options for Thrift, nanomsg and its debugger are accepted, and do nothing.",
    )

    def option(*names: str, means: str, **how: Any) -> None:
        parser.add_argument(*names, help=means, **how)

    def flag(name: str, means: str) -> None:
        option(name, means=means, action="store_true")

    def by_port(*names: str, value: str, means: str) -> None:
        option(*names, means=means, metavar=f"PORT@{value}", action="append", default=[])

    option("program", nargs="?", type=Path, means="p4c's JSON, or a .p4 file")
    flag("--no-p4", "drop everything until a controller sends a program")
    by_port("-i", "--interface", value="INTERFACE", means="attach an interface")
    by_port("--vxlan", value="PEER,vni=N", means="attach a VXLAN tunnel to PEER, an IP[:PORT]")
    by_port("--rate", value="RATE", means="drain a port's queues at this rate, such as 10Mbps")
    option("--vxlan-addr", metavar="IP[:PORT]", means=f"this end of the tunnels ({VXLAN_ADDRESS})")
    option("--device-id", type=_whole(0, 2**64 - 1), default=0, metavar="N", means="(0)")
    option("--cpu-port", type=_whole(1, PORTS - 1), metavar="N", means="for packet-in and -out")
    drop_port = DEFAULT_TARGET.drop_port
    option("--drop-port", type=_whole(0, PORTS - 1), default=drop_port, metavar="N", means="(511)")
    option("--priority-queues", type=_whole(1, 2**32), default=1, metavar="N", means="a port (1)")
    option("--grpc-server-addr", default=GRPC_ADDRESS, metavar="ADDRESS", means="(%(default)s)")
    flag("--grpc-server-ssl", "use TLS")
    option("--grpc-server-cert", type=Path, metavar="PEM", means="the switch's certificate")
    option("--grpc-server-key", type=Path, metavar="PEM", means="its key")
    option("--grpc-server-cacert", type=Path, metavar="PEM", means="the clients' authority")
    flag("--grpc-server-with-client-auth", "admit only clients with a certificate of it")
    option("--pcap", nargs="?", const=".", metavar="FOLDER", means="capture each port, both ways")
    option("--metrics", metavar="[IP:]PORT", means="serve the ports' counters to Prometheus")
    flag("--log-console", "log to standard output")
    option("--log-file", metavar="NAME", means="log to NAME.txt")
    option("-L", "--log-level", choices=LOG_LEVELS, default="trace", means="(%(default)s)")
    option(
        "--log-file-max-size", type=_whole(1, 2**62), default=5 << 20, metavar="N", means="bytes"
    )
    option("--log-file-max-files", type=_whole(0, 9999), default=3, metavar="N", means="old ones")
    parser.add_argument("-v", "--version", action="version", version=qroute.__version__)
    parser.add_argument("--json-version", action="version", version=_JSON_VERSION)
    for name in (*_OF_SERVERS, *_NEEDLESS, *_REFUSED):
        has_value = name not in _WITHOUT_VALUE
        action = "store" if has_value else "store_true"
        option(f"--{name}", dest=name, action=action, means=argparse.SUPPRESS)
    return parser


def _by_port(option: str, given: Sequence[str]) -> list[tuple[int, str]]:
    """The ports and values of an option."""
    found = []
    for text in given:
        if not (parts := re.fullmatch("([0-9]{1,9})@(.+)", text)):
            raise InputError(f"{option} {text}: start with a port's number and @, as in 1@")
        found.append((int(parts[1]), parts[2]))
    return found


def _tunnel(text: str) -> Tunnel:
    with at("--vxlan"):
        if not (parts := re.fullmatch("(.+),vni=([0-9]{1,9})", text)):
            raise InputError(f"{text}: name the peer and the tunnel, as in 1@192.0.2.2,vni=7")
        return Tunnel(socket_address(parts[1], VXLAN_PORT), int(parts[2]))


def _ports(given: argparse.Namespace) -> list[PortConfig]:
    ends: list[tuple[int, str | Tunnel]] = [*_by_port("--interface", given.interface)]
    ends += [(number, _tunnel(text)) for number, text in _by_port("--vxlan", given.vxlan)]
    rates_mbps = {}
    for number, text in _by_port("--rate", given.rate):
        with at(f"--rate {number}@{text}"):
            rates_mbps[number] = parse(text, "Mbps")
            if number not in dict(ends) or rates_mbps[number] <= 0:
                raise InputError("it needs an attached port, and a rate above 0")
    return [PortConfig(number, end, rates_mbps.get(number, math.inf)) for number, end in ends]


def _tls(given: argparse.Namespace) -> ServerTls | None:
    """BMv2 only warns of files that it ignores. A switch that is open by mistake is worse."""
    certificate, key, ca = given.grpc_server_cert, given.grpc_server_key, given.grpc_server_cacert
    checks_clients = given.grpc_server_with_client_auth
    if not given.grpc_server_ssl:
        if certificate or key or ca or checks_clients:
            raise InputError("certificates and client authentication need --grpc-server-ssl")
        return None
    if not (certificate and key):
        raise InputError("--grpc-server-ssl needs --grpc-server-cert and --grpc-server-key")
    if checks_clients and not ca:
        raise InputError("--grpc-server-with-client-auth needs --grpc-server-cacert")
    return ServerTls(read_pem(certificate), read_pem(key), ca and read_pem(ca), checks_clients)


def configure(given: argparse.Namespace) -> SwitchConfig:
    """Raises `InputError` for options that the switch cannot honour."""
    for name in _REFUSED:
        if vars(given)[name]:
            raise InputError(f"--{name} is one of the few options of BMv2 that this switch lacks")
    if not (given.program or given.no_p4):
        raise InputError("name p4c's JSON, or say --no-p4")
    if given.pcap and not Path(given.pcap).is_dir():
        raise InputError(f"--pcap {given.pcap}: there is no such folder")
    with at("--vxlan-addr"):
        own = socket_address(given.vxlan_addr, VXLAN_PORT) if given.vxlan_addr else VXLAN_ADDRESS
    with at("--metrics"):
        metrics = socket_address(given.metrics) if given.metrics else None
    return SwitchConfig(
        ports=_ports(given),
        program=None if given.no_p4 else load_program(given.program),
        target=Target(given.drop_port, given.priority_queues, log.isEnabledFor(logging.DEBUG)),
        device_id=given.device_id,
        cpu_port=given.cpu_port,
        grpc_address=given.grpc_server_addr,
        tls=_tls(given),
        vxlan_address=own,
        metrics_address=metrics,
        captures=Path(given.pcap) if given.pcap else None,
    )


def say_what_is_ignored(given: argparse.Namespace) -> None:
    """Warn of options that were accepted, and will have no effect."""
    if named := [f"--{name}" for name in _OF_SERVERS if vars(given)[name]]:
        log.warning(
            "This switch has no Thrift server, nanomsg or debugger, so it ignores %s. "
            "Use P4Runtime in place of simple_switch_CLI",
            ", ".join(named),
        )
    if given.no_p4 and given.program:
        log.warning("--no-p4 was given, so %s is ignored", given.program)
    if vars(given)["dump-packet-data"]:
        log.warning("The log has no packets' bytes; --pcap captures them")
