"""Mininet's prompt, with commands that know routers by their own names."""

import contextlib
import os
import shlex
import signal
import sys
from collections.abc import Callable, Mapping
from typing import Any

import qroute.testbed.netns.compat  # noqa: F401

# isort: split
from mininet.cli import CLI
from mininet.log import lg, setLogLevel

from qroute.support.errors import QrouteError
from qroute.testbed.netns.blueprint import Blueprint, host_ids, switch_id
from qroute.testbed.netns.topology import start_shells


def run_prompt(net: Any, blueprint: Blueprint, ask: Callable[[list[str]], str]) -> None:
    """`ask` has the user's process carry out a command, and returns what to print."""
    start_shells(net)
    routers = {switch_id(i): name for i, name in enumerate(blueprint.routers)}
    routers |= {name: name for name in blueprint.routers}

    def forward(command: str, line: str, names: Mapping[str, str] = routers) -> None:
        try:
            print(ask([command, *(names.get(word, word) for word in shlex.split(line))]))
        except (QrouteError, ValueError) as error:
            print(f"error: {error}")

    class Prompt(CLI):
        prompt = "qroute> "

        def do_routers(self, line: str) -> None:
            """List each host and router, with its name at this prompt."""
            for name, host in zip(host_ids(blueprint.hosts), blueprint.hosts, strict=True):
                router = f"{switch_id(host.router):<5} {blueprint.routers[host.router]}"
                print(f"{name:<5} {host.ip:<15} {router}")

        def do_fail(self, line: str) -> None:
            """fail A B: fail the link between two routers. fail A: fail a router."""
            forward("fail", line)

        def do_restore(self, line: str) -> None:
            """restore A B: bring a link back. restore A: bring a router back."""
            forward("restore", line)

        def do_link(self, line: str) -> None:
            """link A B up|down: the same as restore and fail."""
            ends, _, state = line.strip().rpartition(" ")
            if state in ("up", "down"):
                forward("restore" if state == "up" else "fail", ends)
            else:
                print(self.do_link.__doc__)

        def do_group(self, line: str) -> None:
            """group NAME down|up: fail the links of a risk group, or bring them back."""
            forward("group", line, names={})

        def do_path(self, line: str) -> None:
            """path A B [POLICY]: show the route that a packet would take now."""
            forward("path", line)

        def do_dpctl(self, line: str) -> None:
            """These routers have no OpenFlow. Run `qroute shell ROUTER` in another terminal."""
            print(self.do_dpctl.__doc__)

        def do_switch(self, line: str) -> None:
            """To stop and start a router, use: fail A, restore A."""
            print(self.do_switch.__doc__)

        # Mininet's own `iperf` hangs on Debian 12, so these two use iperf3.
        def do_iperf(self, line: str) -> None:
            """iperf [CLIENT SERVER]: measure TCP for two seconds."""
            self._iperf(line.split(), "")

        def do_iperfudp(self, line: str) -> None:
            """iperfudp [RATE CLIENT SERVER]: measure UDP for two seconds."""
            rate, *hosts = line.split() or ["10M"]
            self._iperf(hosts, f"-u -b {shlex.quote(rate)}")

        def _iperf(self, hosts: list[str], options: str) -> None:
            if hosts and (len(hosts) != 2 or not {*hosts} <= {host.name for host in net.hosts}):
                raise ValueError("name two hosts, or none")
            client, server = hosts or (net.hosts[0].name, net.hosts[-1].name)
            self.default(f"{server} iperf3 --server --one-off --daemon; sleep 0.3")
            self.default(f"{client} iperf3 -t 2 --connect-timeout 5000 {options} -c {server}")

        def onecmd(self, line: str) -> bool:
            """Mininet's commands raise or exit when they fail, which would end the network."""
            try:
                return bool(super().onecmd(line))
            except (Exception, SystemExit) as error:
                print(f"error: {line}: {error}")
                return False

        def run(self) -> None:
            if sys.stdin.isatty():
                super().run()
                return
            for line in sys.stdin:
                if self.onecmd(self.precmd(line.strip())):
                    break

        @classmethod
        def initReadline(cls) -> None:
            if sys.stdin.isatty():
                super().initReadline()

    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    lg.handlers[0].stream = sys.stdout
    setLogLevel("output")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Mininet passes its input on to a running command, which must not swallow a piped script.
    source = sys.stdin if sys.stdin.isatty() else os.fdopen(os.pipe()[0])
    with contextlib.suppress(KeyboardInterrupt):
        Prompt(net, stdin=source)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
