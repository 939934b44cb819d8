"""A Mininet switch that runs a P4 program: `qroute_switch_grpc`, or BMv2's `simple_switch_grpc`."""

import asyncio
import contextlib
import functools
import itertools
import os
import shutil
import subprocess
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from mininet.log import warn
from mininet.net import Mininet
from mininet.node import Switch

from qroute.mininet.process import LOOPBACK, SwitchProcess, call, is_free
from qroute.model import arguments
from qroute.model.addresses import CPU_PORT
from qroute.support.errors import InputError, MachineError, SwitchError, at
from qroute.testbed.netns import linux

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime import named
    from qroute.controlplane.p4runtime.switches import Runtime

ENGINE = "qroute_switch_grpc"
_FIRST_GRPC_PORT, _FIRST_THRIFT_PORT = 50051, 9090  # as in p4lang/tutorials
_OF_ANY_SWITCH = ("dpid", "listenPort", "inNamespace", "privateDirs", "waitExited")
_SET_BY_MININET = ("isSwitch", "batch")
_IN_THE_TUTORIALS = {"json_path": "program", "sw_path": "executable", "pcap_dump": "opts"}


class P4Switch(Switch):
    """It serves P4Runtime at `address`, as device `device_id`.

    `program` and `entries` are as for `qroute.start`; `entries` may also be this switch's file.
    Without a program, it waits for a controller to send one. `grpc_port` and `device_id` are by
    default the first that are free, from 50051 and from 0. `executable` may name BMv2's
    `simple_switch_grpc`, and `opts` gives it more arguments. `log_file` keeps what it prints.

    Raises `InputError` for an argument, a program or an entry that is wrong.
    """

    _existing: ClassVar[list["P4Switch"]] = []  # their ports and ids are taken

    def __init__(
        self,
        name: str,
        *,
        program: object = None,
        entries: object = None,
        grpc_port: int | None = None,
        device_id: int | None = None,
        cpu_port: int = CPU_PORT,
        executable: str | os.PathLike[str] = ENGINE,
        opts: str | Sequence[object] = "",
        log_file: str | os.PathLike[str] | None = None,
        **params: Any,
    ) -> None:
        self._process: SwitchProcess | None = None
        self._runtime: Runtime | None = None
        self._is_started = False
        with at(name):
            _check_params(name, params)
            self._executable = _find(executable)
            self._options, self._target_options = _split_options(opts)
            self.grpc_port = self._choose_port("grpc_port", grpc_port, _FIRST_GRPC_PORT)
            self.device_id = self._choose_device_id(device_id)
            self.cpu_port = _within("cpu_port", cpu_port, 1, CPU_PORT)
            self.log_file = None if log_file is None else arguments.path("log_file", log_file)
            self._startup = None
            if program is not None or entries is not None:
                from qroute.mininet.startup import Startup  # protobuf and gRPC are slow to import

                self._startup = Startup(name, program, entries)
        self.thrift_port = None
        if executable != ENGINE and _has_thrift(self._executable[0]):
            self.thrift_port = self._choose_port("thrift_port", None, _FIRST_THRIFT_PORT)
        self._is_engine = executable == ENGINE
        if not any(map(str.isdigit, name)):  # Mininet would find no number for OpenFlow's id
            params.setdefault("dpid", f"{self.device_id:x}")
        super().__init__(name, opts=opts, **params)
        self._existing.append(self)

    def _choose_port(self, what: str, given: int | None, first: int) -> int:
        taken = {getattr(other, what): other.name for other in self._existing}
        if given is None:
            return next(n for n in range(first, 65536) if n not in taken and is_free(n))
        port = _within(what, given, 1, 65535)
        if port in taken:
            raise InputError(f"{what} {port} is that of {taken[port]}")
        return port

    def _choose_device_id(self, given: int | None) -> int:
        if given is not None:
            return arguments.whole("device_id", given, 0)
        taken = {other.device_id for other in self._existing}
        return next(n for n in itertools.count() if n not in taken)

    @property
    def address(self) -> str:
        """Where a controller finds it, such as `127.0.0.1:50051`."""
        return f"{LOOPBACK}:{self.grpc_port}"

    @property
    def p4(self) -> "named.Switch":
        """Its tables, counters and the like, by name, as `Testbed.switch` gives them."""
        from qroute.controlplane.p4runtime import named

        self._running().require_running()
        return named.Switch(self.name, self._connect(), call)

    def log(self) -> str:
        """What its process has printed since it last started."""
        return self._process.log() if self._process else ""

    def command(self) -> list[str]:
        """The words that start it."""
        words = [*self._executable, "--no-p4", "--device-id", str(self.device_id)]
        for port, interface in self._data_ports().items():
            words += ["-i", f"{port}@{interface}"]
        if self.thrift_port:
            words += ["--thrift-port", str(self.thrift_port)]
        # BMv2 is silent without a logger, and slow at its default level, which traces each packet.
        if not any(word.startswith(("--log-console", "--log-file")) for word in self._options):
            words.append("--log-console")
            if not any(word.startswith(("-L", "--log-level")) for word in self._options):
                words += ["--log-level", "info"]
        words += [*self._options, "--", "--grpc-server-addr", self.address]
        return [*words, "--cpu-port", str(self.cpu_port), *self._target_options]

    def _data_ports(self) -> dict[int, Any]:
        return {port: intf for port, intf in sorted(self.intfs.items()) if intf.name != "lo"}

    def start(self, controllers: object = ()) -> None:
        """Start it, with its program and entries. Mininet's OpenFlow controllers play no part.

        Raises `MachineError` with the end of its log if it fails.
        """
        if self._is_started:
            return
        if not is_free(self.grpc_port):  # gRPC would share the port with its owner, in silence
            raise MachineError(f"{self.name}: another program has port {self.grpc_port}")
        for interface in self._data_ports().values():
            self._prepare(interface)
        if self._process:
            self._process.close()
        self._process = SwitchProcess(self.name, self.command(), self.log_file)
        self._is_started = True
        if not _is_whole_network_starting():
            self.batchStartup([self])

    def _prepare(self, interface: Any) -> None:
        """Linux must not speak IPv6 on a port. And BMv2 cannot finish a sender's offloads."""
        with contextlib.suppress(OSError):
            Path("/proc/sys/net/ipv6/conf", interface.name, "disable_ipv6").write_text("1")
        if interface.link and not self._is_engine:
            for end in (interface.link.intf1, interface.link.intf2):
                with contextlib.suppress(OSError), linux.inside(end.node.pid):
                    linux.turn_off_offloads(end.name)

    @classmethod
    def batchStartup(cls, switches: Sequence["P4Switch"]) -> Sequence["P4Switch"]:  # noqa: N802
        """Wait for switches that have been started, and load them all at once."""

        async def load_all() -> None:
            loads = [asyncio.create_task(switch._load()) for switch in switches]
            try:
                await asyncio.gather(*loads)
            finally:
                for load in loads:
                    load.cancel()

        try:
            call(load_all())
        except BaseException:
            for switch in switches:
                switch._end_process()
            raise
        return switches

    async def _load(self) -> None:
        process = self._running()
        await process.wait_until_serving(self.grpc_port)
        if self._startup:
            try:
                with at(self.name):
                    await self._startup.install(self._connect())
            except SwitchError as error:
                raise process.error(f"could not be loaded: {error}") from None

    def _running(self) -> SwitchProcess:
        if not (self._is_started and self._process):
            raise InputError(f"{self.name} is not running; start it first")
        return self._process

    def _connect(self) -> "Runtime":
        from qroute.controlplane.p4runtime.connection import Endpoint
        from qroute.controlplane.p4runtime.runtime import RemoteRuntime

        if not self._runtime:
            self._runtime = RemoteRuntime(Endpoint(self.name, self.address, self.device_id))
        return self._runtime

    def connected(self) -> bool:
        """Whether its process runs. It is a server, so it connects to nothing."""
        return self._is_started and self._running().popen.poll() is None

    def stop(self, deleteIntfs: bool = True) -> None:  # noqa: N803
        """End its process. With `deleteIntfs=False` it can be started again."""
        if self._is_started:
            try:
                self._running().require_running()
            except SwitchError as error:
                warn(f"*** {error}\n")
        self._end_process()
        super().stop(deleteIntfs)

    def _end_process(self) -> None:
        if self._runtime:
            call(self._runtime.close())
            self._runtime = None
        if self._is_started:
            self._running().stop()
            self._is_started = False

    def terminate(self) -> None:
        """Mininet's last step, which frees the switch's port and id for another."""
        self._end_process()
        if self._process:
            self._process.close()
            self._process = None
        if self in self._existing:
            self._existing.remove(self)
        super().terminate()


def _is_whole_network_starting() -> bool:
    """Whether `batchStartup` will follow, as it does in `Mininet.start`.

    Mininet does not tell the switches, and a script that starts one itself calls nothing more.
    """
    callers = traceback.walk_stack(sys._getframe())
    return any(frame.f_code is Mininet.start.__code__ for frame, _ in callers)


def _check_params(name: str, params: dict[str, Any]) -> None:
    if params.get("inNamespace"):
        raise InputError("inNamespace would hide its gRPC port from controllers; leave it out")
    for key in sorted(params.keys() - {*_OF_ANY_SWITCH, *_SET_BY_MININET}):
        if key in _IN_THE_TUTORIALS:
            raise InputError(f"it has no option {key}; use {_IN_THE_TUTORIALS[key]}")
        warn(f"*** {name}: the option {key} is left out\n")


def _within(what: str, given: object, least: int, most: int) -> int:
    if not least <= (number := arguments.whole(what, given)) <= most:
        raise arguments.wrong(what, given, f"from {least} to {most}")
    return number


def _find(executable: object) -> list[str]:
    """Ours is run as a module, since `sudo` takes a virtual environment off PATH."""
    if executable == ENGINE:
        return [sys.executable, "-P", "-m", "qroute.cli.switch"]
    if not (found := shutil.which(arguments.path("executable", executable))):
        raise InputError(f"the executable {str(executable)!r} is not on PATH, or cannot be run")
    return [str(found)]


def _split_options(opts: str | Sequence[object]) -> tuple[list[str], list[str]]:
    """Those before any `--`, and those after it."""
    if not opts:
        return [], []
    from qroute.testbed.process import words_of  # it brings in the whole testbed

    with at("opts"):
        words = [*words_of(opts), "--"]
    end = words.index("--")
    return words[:end], words[end + 1 : -1]


@functools.cache
def _has_thrift(executable: str) -> bool:
    """If BMv2 is built with it, each switch needs a port of its own for that too."""
    usage = subprocess.run([executable, "--help"], stdin=subprocess.DEVNULL, capture_output=True)
    return b"--thrift-port" in usage.stdout
