"""Process 1 of a run's namespaces: builds Mininet, watches the switches, runs hosts' commands."""

import json
import os
import queue
import resource
import shutil
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from qroute.controlplane.addresses import FLOW_PORT
from qroute.testbed.world import linux
from qroute.testbed.world.blueprint import Blueprint, port_interface, wire_interface
from qroute.testbed.world.channel import Channel
from qroute.testbed.world.commands import Command
from qroute.testbed.world.isolation import INDEX

_LOG_TAIL = 4000


class Init:
    """Its public methods are called through the channel."""

    def __init__(self, folder: Path, channel_fd: int, engine_fd: int, sockets_fd: int) -> None:
        self._folder, self._sockets = folder, socket.socket(fileno=sockets_fd)
        self._processes: dict[str, subprocess.Popen] = {}
        self._commands: list[Command] = []
        self._main_thread: queue.Queue = queue.Queue()
        self._channel = Channel(channel_fd, self, self._end)
        for fd in (channel_fd, engine_fd, sockets_fd):
            os.set_inheritable(fd, False)
        engine = [sys.executable, "-P", "-m", "qroute.testbed.world.engine", str(engine_fd)]
        self._supervise(
            "the engine, which runs every link and embedded router,", "engine", engine, engine_fd
        )
        os.close(engine_fd)

    def run(self) -> None:
        self._channel.open()
        while True:
            self._main_thread.get()()

    def _end(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        os._exit(0)

    def _supervise(self, who: str, name: str, command: list[str], *fds: int) -> None:
        path = self._folder / f"{name}.log"
        with path.open("ab") as log:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, pass_fds=fds
            )

        self._processes[name] = process

        def watch() -> None:
            status = process.wait()
            if self._processes.get(name) is not process:
                return  # we ended it ourselves
            tail = path.read_text(errors="replace")[-_LOG_TAIL:].strip()
            self._channel.notify("died", who, status, tail)

        threading.Thread(target=watch, daemon=True).start()

    def build(self, blueprint: Blueprint) -> None:
        from qroute.testbed.world.topology import build_mininet

        self._blueprint = blueprint
        self._net = build_mininet(blueprint)
        if blueprint.bmv2:
            for router in range(len(blueprint.routers)):
                self._start_switch(router)
            links = {port_interface(*end): c.link for c in blueprint.cables for end in c.ends()}
            linux.watch_carriers(links, lambda link, up: self._channel.notify("carrier", link, up))
        index = {
            "routers": list(blueprint.routers),
            "backend": "bmv2" if blueprint.bmv2 else "embedded",
        }
        (self._folder / INDEX).write_text(json.dumps(index))

    def _start_switch(self, router: int) -> None:
        from qroute.testbed.world.topology import bmv2_command

        who = f"the switch of router {self._blueprint.routers[router]!r}"
        switch = self._net.switches[router]
        self._supervise(who, switch.name, bmv2_command(self._blueprint, router, switch))

    def restart(self, router: int) -> None:
        process = self._processes.pop(self._net.switches[router].name)
        process.kill()
        process.wait()
        self._start_switch(router)

    def set_carrier(self, links: list[int], up: bool) -> None:
        """Take down the wire's side, so that the switches' ports lose carrier but stay up."""
        for link in links:
            for end in self._blueprint.cables[link].ends():
                linux.set_up(wire_interface(*end), up)

    def send_sockets(self, number: int) -> None:
        """Hand over a host's sockets for sending frames and for receiving flows."""
        host = self._net.hosts[number]
        with (
            linux.inside(host.pid),
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as sender,
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver,
        ):
            sender.bind((host.defaultIntf().name, 0))
            receiver.bind(("", FLOW_PORT))
            socket.send_fds(self._sockets, [b"."], [sender.fileno(), receiver.fileno()])

    def spawn(self, number: int, words: list[str], folder: str) -> int:
        command = Command(self._net.hosts[number], words, folder)
        self._commands.append(command)
        return self._commands.index(command)

    def finish(self, command: int, timeout_s: float) -> tuple[bool, int, str, str]:
        return self._commands[command].finish(timeout_s)

    def prompt(self) -> None:
        """Mininet's prompt needs the main thread, where Ctrl-C arrives."""
        from qroute.testbed.world.prompt import run_prompt

        def ask(words: list[str]) -> Any:
            return self._channel.submit("command", words).result()

        done = threading.Event()
        self._main_thread.put(lambda: run_prompt(self._net, self._blueprint, ask))
        self._main_thread.put(done.set)
        done.wait()

    def interrupt(self) -> None:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def main() -> None:
    # Each node holds descriptors; and mnexec tries to close every possible one, so not too many.
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16384), hard))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # process 1 then ignores it
    Init(Path(sys.argv[1]), *map(int, sys.argv[2:])).run()


if __name__ == "__main__":
    main()
