"""Builds the Mininet network of a blueprint."""

import functools
import shutil
import subprocess
from typing import Any

import qroute.testbed.world.compat  # noqa: F401

# isort: split
from mininet.net import Mininet
from mininet.node import Node, Switch

from qroute.model.addresses import mac_text
from qroute.support.errors import MachineError
from qroute.testbed.world import linux
from qroute.testbed.world.blueprint import (
    Blueprint,
    Machine,
    device_id,
    host_ids,
    port_interface,
    socket_address,
    switch_id,
    wire_interface,
)

CORE_MTU = 1600  # room for a tunnel's headers


def build_mininet(blueprint: Blueprint) -> Any:
    """The hosts, switches and interfaces, configured. No switch has a process yet."""
    Mininet.inited = True  # its first-time set-up would change the host's own kernel settings
    linux.mount_sysfs()
    linux.turn_off_ipv6()
    linux.set_up("lo", True)
    net = Mininet(switch=Switch, controller=None, build=False)
    switches = [net.addSwitch(switch_id(i)) for i in range(len(blueprint.routers))]
    for name, machine in zip(host_ids(blueprint.hosts), blueprint.hosts, strict=True):
        host = net.addHost(name, ip=None)
        with linux.inside(host.pid):
            linux.turn_off_ipv6()
        net.addLink(host, switches[machine.router], port2=machine.port, addr1=mac_text(machine.mac))
        linux.turn_off_offloads(port_interface(machine.router, machine.port))
        _configure(host, machine)
    wire = Node("wire", inNamespace=False) if blueprint.cables else None
    for cable in blueprint.cables:
        interfaces = [port_interface(*end) for end in cable.ends()]
        if cable.wired:
            for router, port in cable.ends():
                interfaces.append(wire_interface(router, port))
                net.addLink(switches[router], wire, port1=port, intfName2=interfaces[-1])
        else:
            net.addLink(
                switches[cable.a], switches[cable.b], port1=cable.a_port, port2=cable.b_port
            )
        for interface in interfaces:
            linux.set_mtu(interface, CORE_MTU)
            linux.turn_off_offloads(interface)
    net.built = True
    return net


def _configure(host: Any, machine: Machine) -> None:
    interface = host.defaultIntf()
    interface.ip, interface.prefixLen = machine.ip, machine.prefix_length
    script = ["link set lo up", f"address add {machine.ip}/{machine.prefix_length} dev {interface}"]
    for address, mac in machine.neighbours:
        script.append(
            f"neighbour replace {address} lladdr {mac_text(mac)} dev {interface} nud permanent"
        )
    for prefix, gateway in machine.routes:
        via = f"via {gateway} onlink" if gateway else ""
        script.append(f"route replace {prefix} dev {interface} {via}")
    with linux.inside(host.pid):
        linux.turn_off_offloads(interface.name)
        done = subprocess.run(
            ["ip", "-batch", "-"], input="\n".join(script), capture_output=True, text=True
        )
    if done.returncode:
        raise MachineError(f"host {machine.name!r} could not be set up: {done.stderr.strip()}")


def bmv2_command(blueprint: Blueprint, router: int, switch: Any) -> list[str]:
    """The words that start a router's BMv2, without a program."""
    command = [shutil.which("simple_switch_grpc") or "", "--no-p4", "--log-console", "-L", "warn"]
    command += ["--device-id", str(device_id(router))]
    for port, interface in switch.intfs.items():
        if port:  # port 0 is Mininet's loopback
            command += ["-i", f"{port}@{interface}"]
    command += _optional_flags(command[0], blueprint.folder, router)
    address = socket_address(blueprint.folder, router)
    command += ["--", "--grpc-server-addr", address, "--cpu-port", str(blueprint.cpu_port)]
    return [*command, "--priority-queues", "8"]


@functools.cache
def _usage(program: str) -> str:
    return subprocess.run([program, "--help"], capture_output=True, text=True).stdout


def _optional_flags(program: str, folder: str, router: int) -> list[str]:
    """Builds with Thrift or nanomsg would have all switches share one port and one socket."""
    flags = {
        "--thrift-port": str(9090 + router),
        "--notifications-addr": f"ipc://{folder}/{switch_id(router)}.ipc",
    }
    return [word for item in flags.items() if item[0] in _usage(program) for word in item]
