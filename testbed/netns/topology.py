"""Builds the Mininet network of a blueprint."""

import functools
import shutil
import subprocess
from typing import Any

import qroute.testbed.netns.compat  # noqa: F401

# isort: split
from mininet import node as mininet_node
from mininet.link import Link
from mininet.net import Mininet

from qroute.model.addresses import mac_text
from qroute.support.errors import MachineError
from qroute.testbed.engine.abi import MAX_FRAME
from qroute.testbed.netns import linux
from qroute.testbed.netns.blueprint import (
    Blueprint,
    Machine,
    device_id,
    host_ids,
    host_wire_interface,
    switch_id,
    wire_interface,
)

# Whatever headers a program adds, a link carries every frame that the emulator's wire can hold.
CORE_MTU = MAX_FRAME - 14  # less Ethernet's header


# Mininet runs a process or two for each step, which adds up to most of a large network's start.
# These classes keep its picture of the network, and leave the steps to `build_mininet`. Only the
# prompt needs the nodes' shells.


class Host(mininet_node.Host):
    """A process that only sleeps holds its namespaces, and prints a line once it has them."""

    def startShell(self, mnopts: str | None = None) -> None:
        """Start the holder instead, and do not wait for it."""
        command = ["mnexec", "-d", "-n", "-p", "sleep", "infinity"]
        self.holder: Any = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        self.pid = self.holder.pid

    def wait_for_namespaces(self) -> None:
        """Raises `MachineError` if the holder ends without them."""
        with self.holder.stdout as output:
            if not output.readline():
                raise MachineError(f"the namespaces of host {self.name} could not be made")

    def open_shell(self) -> None:
        """In the holder's namespaces."""
        self.inNamespace = False  # or Mininet would make new ones
        super().startShell(f"-cda{self.holder.pid}")
        self.inNamespace, self.pid = True, self.holder.pid


class Switch(mininet_node.Switch):
    """It has no process of its own."""

    def startShell(self, mnopts: str | None = None) -> None:
        """Not yet."""

    def cmd(self, *words: Any, **options: Any) -> Any:
        """Before it has a shell, Mininet only asks it to bring `lo` up, which is done."""
        return super().cmd(*words, **options) if self.shell else ""

    def open_shell(self) -> None:
        """In Mininet's own namespaces."""
        super().startShell()


class _Veth(Link):
    def __init__(self, *ends: Any, **options: Any) -> None:
        super().__init__(*ends, up=None, **options)

    @classmethod
    def makeIntfPair(cls, *arguments: Any, **options: Any) -> None:
        pass


def build_mininet(blueprint: Blueprint) -> Any:
    """The hosts, switches and interfaces, configured. No switch has a process yet."""
    Mininet.inited = True  # its first-time set-up would change the host's own kernel settings
    linux.mount_sysfs()
    linux.turn_off_ipv6()
    linux.set_up("lo", True)
    net = _lay_out(blueprint)
    for host in net.hosts:
        host.wait_for_namespaces()
        with linux.inside(host.pid):
            linux.turn_off_ipv6()
            linux.accept_any_source()
    _run_ip("the links", [_veth_command(link) for link in net.links])
    for link in net.links:
        _bring_up(link)
    for host, machine in zip(net.hosts, blueprint.hosts, strict=True):
        _configure(host, machine)
    net.built = True
    return net


def start_shells(net: Any) -> None:
    """Give each host and switch a shell, so that it takes commands."""
    for node in (*net.hosts, *net.switches):
        if not node.shell:
            node.open_shell()


def _lay_out(blueprint: Blueprint) -> Any:
    """No interface exists yet. A host is the first end of its link."""
    net = Mininet(switch=Switch, host=Host, link=_Veth, controller=None, build=False)
    switches = [net.addSwitch(switch_id(i)) for i in range(len(blueprint.routers))]
    wire = mininet_node.Node("wire", inNamespace=False) if blueprint.bmv2 else None

    def lead_to_wire(router: int, port: int) -> None:
        net.addLink(switches[router], wire, port1=port, intfName2=wire_interface(router, port))

    names = zip(host_ids(blueprint.hosts), blueprint.host_interfaces(), strict=True)
    for (name, interface), machine in zip(names, blueprint.hosts, strict=True):
        host, place = net.addHost(name, ip=None), (machine.router, machine.port)
        own_end = {"intfName1": interface, "addr1": mac_text(machine.mac)}
        if machine.wired:
            lead_to_wire(*place)
            net.addLink(host, wire, intfName2=host_wire_interface(*place), **own_end)
        else:
            net.addLink(host, switches[machine.router], port2=machine.port, **own_end)
    for cable in blueprint.cables:
        if cable.wired:
            for end in cable.ends():
                lead_to_wire(*end)
        else:
            net.addLink(
                switches[cable.a], switches[cable.b], port1=cable.a_port, port2=cable.b_port
            )
    if blueprint.report_port is not None:
        for router in range(len(switches)):
            lead_to_wire(router, blueprint.report_port)
    return net


def _veth_command(link: Any) -> str:
    first, second = link.intf1, link.intf2
    pair = f"link add name {second} address {second.mac} type veth"
    peer = f"peer name {first} address {first.mac}"
    return f"{pair} {peer} netns {first.node.pid}" if first.node.inNamespace else f"{pair} {peer}"


def _bring_up(link: Any) -> None:
    """Those of its ends that are not a host's."""
    is_core = not link.intf1.node.inNamespace
    for interface in (link.intf1, link.intf2) if is_core else (link.intf2,):
        if is_core:
            linux.set_mtu(interface.name, CORE_MTU)
        linux.turn_off_offloads(interface.name)
        linux.set_up(interface.name, True)


def _configure(host: Any, machine: Machine) -> None:
    interface = host.defaultIntf()
    interface.ip, interface.prefixLen = machine.ip, machine.prefix_length
    script = ["link set lo up", f"link set dev {interface} up"]
    script.append(f"address add {machine.ip}/{machine.prefix_length} dev {interface}")
    for address, mac in machine.neighbours:
        script.append(
            f"neighbour replace {address} lladdr {mac_text(mac)} dev {interface} nud permanent"
        )
    for prefix, gateway in machine.routes:
        via = f"via {gateway} onlink" if gateway else ""
        script.append(f"route replace {prefix} dev {interface} {via}")
    with linux.inside(host.pid):
        linux.turn_off_offloads(interface.name)
        _run_ip(f"host {machine.name!r}", script)


def silence(host: Any, machine: Machine, silent: bool) -> None:
    """Keep a host's kernel from sending anything, such as a reset for a test's segment."""
    with linux.inside(host.pid):
        linux.answer_arp(not silent)
        rule = f"rule {'add' if silent else 'delete'} priority 1 iif lo blackhole"
        _run_ip(f"host {machine.name!r}", [rule])


def _run_ip(what: str, script: list[str]) -> None:
    done = subprocess.run(
        ["ip", "-batch", "-"], input="\n".join(script), capture_output=True, text=True
    )
    if done.returncode:
        raise MachineError(f"{what} could not be set up: {done.stderr.strip()}")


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
    return [*command, "--priority-queues", str(blueprint.priority_queues[router])]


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
