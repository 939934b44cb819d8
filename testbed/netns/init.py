"""Process 1 of a run's namespaces: builds Mininet, watches the switches, runs hosts' commands."""

import itertools
import json
import os
import queue
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from qroute.testbed.netns import linux
from qroute.testbed.netns.blueprint import Blueprint
from qroute.testbed.netns.channel import Channel
from qroute.testbed.netns.commands import Command
from qroute.testbed.netns.isolation import INDEX
from qroute.testbed.netns.listener import DeathError, Listener

_LOG_TAIL = 4000
_EMULATOR = "the emulator, which runs every link and embedded router,"
_EMULATOR_LOG = "engine"  # the name that run folders have for it
_LOOK_S = 0.25


class Init:
    """Its public methods are called through the channel."""

    def __init__(self, emulator_module: str, folder: Path, *fds: int) -> None:
        channel_fd, emulator_fd, memory_fd = fds
        self._folder = folder
        self._processes: dict[str, subprocess.Popen] = {}
        self._watchers: dict[str, threading.Thread] = {}
        self._commands: list[Command] = []
        self._controllers = itertools.count(1)
        self._main_thread: queue.Queue = queue.Queue()
        self._channel = Channel(channel_fd, self, self._end)
        self._user: Listener = self._channel.notifier()
        for fd in fds:
            os.set_inheritable(fd, False)
        emulator = [sys.executable, "-P", "-m", emulator_module, str(emulator_fd), str(memory_fd)]
        self._supervise(_EMULATOR, _EMULATOR_LOG, emulator, emulator_fd, memory_fd)
        os.close(emulator_fd)
        os.close(memory_fd)

    def run(self) -> None:
        """Serve until the channel closes."""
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
            self._user.fail(_death(who, status, tail))

        self._watchers[name] = threading.Thread(target=watch, daemon=True)
        self._watchers[name].start()

    def watch_emulator(self, patience_s: float) -> None:
        """Report the emulator, and end it, if it stays stopped. It keeps the clock on which other
        time-outs run. Looks are counted and not timed, so a run may be suspended as a whole."""

        def watch() -> None:
            emulator, looks = self._processes[_EMULATOR_LOG], 0
            while looks * _LOOK_S < patience_s:
                time.sleep(_LOOK_S)
                looks = looks + 1 if linux.is_stopped(emulator.pid) else 0
            del self._processes[_EMULATOR_LOG]
            said = f"{_EMULATOR} was stopped, and has not run for {patience_s:g} s"
            self._user.fail(DeathError(said))
            emulator.kill()  # which frees those who wait for its answers

        threading.Thread(target=watch, daemon=True).start()

    def report_deaths(self) -> None:
        """Return once word has been sent of each process that has ended."""
        for name, process in list(self._processes.items()):
            if linux.has_ended(process.pid):
                self._watchers[name].join()

    def build(self, blueprint: Blueprint) -> tuple[list[int], list[int]]:
        """Returns the process ids of the hosts, and of any switches."""
        from qroute.testbed.netns.topology import build_mininet

        self._blueprint = blueprint
        self._net = build_mininet(blueprint)
        routers = range(len(blueprint.routers) if blueprint.bmv2 else 0)
        switches = [self._start_switch(router) for router in routers]
        index = {
            "routers": list(blueprint.routers),
            "backend": "bmv2" if blueprint.bmv2 else "embedded",
            "open_to_controllers": blueprint.open_to_controllers,
        }
        (self._folder / INDEX).write_text(json.dumps(index))
        return [host.pid for host in self._net.hosts], switches

    def _start_switch(self, router: int) -> int:
        from qroute.testbed.netns.topology import bmv2_command

        who = f"the switch of router {self._blueprint.routers[router]!r}"
        switch = self._net.switches[router]
        self._supervise(who, switch.name, bmv2_command(self._blueprint, router, switch))
        return self._processes[switch.name].pid

    def restart(self, router: int) -> int:
        """Returns the id of the new process."""
        process = self._processes.pop(self._net.switches[router].name)
        process.kill()
        process.wait()
        return self._start_switch(router)

    def spawn(self, number: int, words: list[str], folder: str) -> int:
        """Start a command on the n-th host, and return the command's number."""
        return self._keep(Command(words, folder, self._net.hosts[number].pid))

    def spawn_controller(self, words: list[str], folder: str, is_vital: bool) -> int:
        """Like `spawn`, beside the switches. The failure of a vital one ends the run."""
        name = f"controller{next(self._controllers)}"
        logs = self._folder / f"{name}.log", self._folder / f"{name}-errors.log"
        command = Command(words, folder, logs=logs)

        def watch() -> None:
            status = command.process.wait()
            if status and not command.stopped:
                tail = "".join(command.output()[1:])[-_LOG_TAIL:].strip()
                self._user.fail(_death("the controller", status, tail))

        if is_vital:
            threading.Thread(target=watch, daemon=True).start()
        return self._keep(command)

    def _keep(self, command: Command) -> int:
        self._commands.append(command)
        return self._commands.index(command)

    def silence_hosts(self, silent: bool) -> None:
        """Keep the hosts' kernels from sending, or let them again."""
        from qroute.testbed.netns.topology import silence

        for host, machine in zip(self._net.hosts, self._blueprint.hosts, strict=True):
            silence(host, machine, silent)

    def output(self, command: int) -> tuple[int | None, str, str]:
        """As `Command.output`."""
        return self._commands[command].output()

    def finish(self, command: int, timeout_s: float) -> tuple[bool, int, str, str]:
        """As `Command.finish`."""
        return self._commands[command].finish(timeout_s)

    def prompt(self) -> None:
        """Mininet's prompt needs the main thread, where Ctrl-C arrives."""
        from qroute.testbed.netns.prompt import run_prompt

        user: Listener = self._channel.proxy()
        done = threading.Event()
        self._main_thread.put(lambda: run_prompt(self._net, self._blueprint, user.on_command))
        self._main_thread.put(done.set)
        done.wait()

    def interrupt(self) -> None:
        """Press Ctrl-C at the prompt."""
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def _death(who: str, status: int, log: str) -> DeathError:
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return DeathError(f"{who} {how}. Its log:\n{log or '(empty)'}")


def main() -> None:
    """Arguments: the emulator's module, the run's folder, its open files, and three descriptors."""
    # Each node holds descriptors; and mnexec tries to close every possible one, so not too many.
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, max(int(sys.argv[3]), 16384)), hard))
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # process 1 then ignores it
    Init(sys.argv[1], Path(sys.argv[2]), *map(int, sys.argv[4:])).run()


if __name__ == "__main__":
    main()
