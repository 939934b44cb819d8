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
    host_wire_interface,
    port_interface,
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
    wire = Node("wire", inNamespace=False) if blueprint.bmv2 else None

    def lead_to_wire(router: int, port: int) -> None:
        net.addLink(switches[router], wire, port1=port, intfName2=wire_interface(router, port))
        _widen(port_interface(router, port), wire_interface(router, port))

    names = zip(host_ids(blueprint.hosts), blueprint.host_interfaces(), strict=True)
    for (name, interface), machine in zip(names, blueprint.hosts, strict=True):
        host, place = net.addHost(name, ip=None), (machine.router, machine.port)
        with linux.inside(host.pid):
            linux.turn_off_ipv6()
            linux.accept_any_source()
        own_end = {"intfName1": interface, "addr1": mac_text(machine.mac)}
        if machine.wired:
            lead_to_wire(*place)
            link = net.addLink(host, wire, intfName2=host_wire_interface(*place), **own_end)
        else:
            link = net.addLink(host, switches[machine.router], port2=machine.port, **own_end)
        linux.turn_off_offloads(link.intf2.name)
        _configure(host, machine)
    for cable in blueprint.cables:
        if cable.wired:
            for end in cable.ends():
                lead_to_wire(*end)
        else:
            net.addLink(
                switches[cable.a], switches[cable.b], port1=cable.a_port, port2=cable.b_port
            )
            _widen(*(port_interface(*end) for end in cable.ends()))
    if blueprint.report_port is not None:
        for router in range(len(switches)):
            lead_to_wire(router, blueprint.report_port)
    net.built = True
    return net


def _widen(*interfaces: str) -> None:
    for interface in interfaces:
        linux.set_mtu(interface, CORE_MTU)
        linux.turn_off_offloads(interface)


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
        _run_ip(machine, script)


def silence(host: Any, machine: Machine, silent: bool) -> None:
    """Keep a host's kernel from sending anything, such as a reset for a test's segment."""
    with linux.inside(host.pid):
        linux.answer_arp(not silent)
        _run_ip(machine, [f"rule {'add' if silent else 'delete'} priority 1 iif lo blackhole"])


def _run_ip(machine: Machine, script: list[str]) -> None:
    done = subprocess.run(
        ["ip", "-batch", "-"], input="\n".join(script), capture_output=True, text=True
    )
    if done.returncode:
        raise MachineError(f"host {machine.name!r} could not be set up: {done.stderr.strip()}")


def bmv2_command(blueprint: Blueprint, router: int, switch: Any) -> list[str]:
    """The words that start a router's BMv2, without a program."""
    command = [shutil.which("simple_switch_grpc") or "", "--no-p4", "--log-console", "-L", "info"]
    command += ["--device-id", str(device_id(router, blueprint.open_to_controllers))]
    for port, interface in switch.intfs.items():
        if port:  # port 0 is Mininet's loopback
            command += ["-i", f"{port}@{interface}"]
    command += _optional_flags(command[0], blueprint.folder, router)
    address = blueprint.bmv2_address(router)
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
