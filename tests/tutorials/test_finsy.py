"""finsy's example controllers, judged by finsy's own tests. BMv2 runs them too, as the control.

finsy's Mininet class starts each switch, with its own arguments. Where an example asks for Stratum,
it gets the same switch. Neither has gNMI, from which some examples learn the switch's ports; so
`gnmi`, `ngsdn`, and `demo2` and `demo3` of `hello`, are left out. So is `int`, which inserts
entries into tables that have no key: both switches refuse those.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import bmv2_takes, write
from tests.isolated import MN, isolated, needs, on_both_switches
from tests.outside import finsy, python_for

# The file of tests, those of them to run, and how many that is.
EXAMPLES = [
    ("hello", "demo1", 1),
    ("basic", "", 2),
    ("tunnel", "", 2),
    ("simple", "", 3),
    ("l2switch", "", 2),
    ("flowcache", "", 2),
    ("tls_demo", "", 1),
    ("mtls", "bmv2", 5),
]
SWITCHES = """\
import runpy


class Switch(runpy.run_path({theirs!r})["BMV2Switch"]):
    def switch_command(self):
        thrift = ["--thrift-port", self.grpc_port - 20000] * {needs_thrift_port}
        return [{executable!r}, *thrift, *super().switch_command()[1:]]

    @classmethod
    def batchStartup(cls, switches):
        import socket, time

        for switch in switches:
            for _ in range(6000):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", switch.grpc_port)) == 0:
                        break
                time.sleep(0.05)
        return switches


switches = dict(bmv2=Switch, stratum=Switch)
"""


@pytest.fixture
def checkout():
    return finsy()


@pytest.fixture
def finsys_python():
    return python_for("QROUTE_FINSY_PYTHON", "finsy, pytest-asyncio and shellous")


@on_both_switches
@pytest.mark.parametrize(("example", "chosen", "count"), EXAMPLES, ids=[row[0] for row in EXAMPLES])
@needs("ethtool", "iperf", "telnet")
@isolated
def test_finsys_tests_pass(checkout, finsys_python, tmp_path, executable, example, chosen, count):
    theirs = str(checkout / "ci" / "demonet" / "p4switch.py")
    # Of several BMv2s that were built with Thrift, only one could have its usual port.
    needs_thrift_port = executable == "simple_switch_grpc" and bmv2_takes("--thrift-port")
    text = SWITCHES.format(
        theirs=theirs, executable=executable, needs_thrift_port=needs_thrift_port
    )
    switches = write(tmp_path / "switches.py", text)
    shutil.copy(Path(__file__).with_name("finsy_plugin.py"), tmp_path)
    write(tmp_path / "mn", f"#!{sys.executable}\n", MN).chmod(0o755)
    # Mininet 2.3.0 waits for two of the server's reports, and iperf 2.1 would print only one.
    # finsy expects a rate in Mbits, which our switch exceeds on a quick machine.
    iperf = f'#!/bin/sh\nexec {shlex.quote(shutil.which("iperf"))} -i 1 -f m "$@"\n'
    write(tmp_path / "iperf", iperf).chmod(0o755)
    # finsy learns its own address from the route to this one.
    subprocess.run(["ip", "address", "add", "10.254.254.254/32", "dev", "lo"], check=True)
    options = ["-p", "finsy_plugin", "-p", "no:cacheprovider", "-o", "addopts=", "-k", chosen]
    done = subprocess.run(
        [finsys_python, "-B", "-m", "pytest", *options, f"tests/test_{example}.py"],
        cwd=checkout / "examples",
        env=os.environ
        | {
            "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ.get('PYTHONPATH', '')}",
            "QROUTE_FINSY_SWITCHES": str(switches),
        },
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode or not re.search(rf"= {count} passed", done.stdout):
        pytest.fail(done.stdout[-20_000:], pytrace=False)
