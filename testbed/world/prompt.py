"""Mininet's prompt, with commands that know routers by their own names."""

import contextlib
import os
import shlex
import signal
import sys
from collections.abc import Callable
from typing import Any

import qroute.testbed.world.compat  # noqa: F401

# isort: split
from mininet.cli import CLI
from mininet.log import lg, setLogLevel

from qroute.controlplane.errors import QrouteError
from qroute.testbed.world.blueprint import Blueprint, host_ids, switch_id


def run_prompt(net: Any, blueprint: Blueprint, ask: Callable[[list[str]], str]) -> None:
    """`ask` has the user's process carry out a command, and returns what to print."""
    routers = {switch_id(i): name for i, name in enumerate(blueprint.routers)}
    routers |= {name: name for name in blueprint.routers}

    def forward(command: str, line: str) -> None:
        try:
            print(ask([command, *(routers.get(word, word) for word in shlex.split(line))]))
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

        def do_path(self, line: str) -> None:
            """path A B [POLICY]: show the route that a packet would take now."""
            forward("path", line)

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
