"""The tutorials' `run_exercise.py` and PTF tests, unchanged. BMv2 runs them too, as the control."""

import ast
import json
import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import qroute.testbed.netns.compat  # noqa: F401
from tests.helpers import bmv2_takes, eventually

# isort: split
from mininet.topo import Topo

from tests.conftest import everywhere
from tests.helpers import write
from tests.isolated import isolated, needs, on_both_switches
from tests.outside import tutorials
from tests.tutorials.conftest import make


class Running:
    """A command whose output can be waited for. It ends with the test's namespaces."""

    def __init__(self, name, *words):
        self._output = Path(f"{name}.out")
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                words, stdin=subprocess.PIPE, stdout=output, stderr=output, text=True, bufsize=1
            )

    def wait_for(self, text):
        try:
            eventually(
                lambda: self.process.poll() is not None or text in self._output.read_text(), 300
            )
        finally:
            assert text in self._output.read_text(), self._output.read_text()
        return self._output.read_text()

    def type(self, line, wanted):
        print(line, file=self.process.stdin)
        return self.wait_for(wanted)

    def exit(self):
        self.process.communicate("exit\n", timeout=60)
        assert self.process.returncode == 0


def run_exercise(python, topology, program, executable):
    """As the exercise's `make run` does."""
    make(program)
    if executable == "simple_switch_grpc":
        executable = without_what_bmv2_lacks()
    options = ["-t", topology, "-j", f"build/{program}.json", "-b", executable]
    mininet = Running("mininet", python, "-u", "../../utils/run_exercise.py", *options)
    mininet.wait_for("mininet>")
    return mininet


def without_what_bmv2_lacks():
    """A BMv2 that was built without Thrift or nanomsg refuses the script's flags for them."""
    lacking = [flag for flag in ("--thrift-port", "--nanolog") if not bmv2_takes(flag)]
    wrapper = f"""\
        #!{sys.executable}
        import os, sys
        for flag in {lacking}:
            del sys.argv[sys.argv.index(flag) : sys.argv.index(flag) + 2]
        os.execvp("simple_switch_grpc", sys.argv)
    """
    write(Path("bmv2_grpc"), wrapper).chmod(0o755)
    return "./bmv2_grpc"


def start_switch(words):
    """Returns when it listens on its default port."""

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", 9559)) == 0

    switch = subprocess.Popen(words)
    eventually(lambda: switch.poll() is not None or listens(), 300)
    assert switch.poll() is None


@on_both_switches
@needs("ethtool")
@isolated
def test_run_exercise_runs_basic(enter_exercise, controllers_python, executable):
    enter_exercise("basic")
    mininet = run_exercise(controllers_python, "pod-topo/topology.json", "basic", executable)
    assert "0% dropped (12/12 received)" in mininet.type("pingall", "*** Results")
    mininet.exit()
    assert Path("pcaps/s1-eth1_in.pcap").stat().st_size > 6 * 98
    assert "MyIngress.ipv4_lpm" in Path("logs/s1.log").read_text()


@on_both_switches
@needs("ethtool")
@isolated
def test_run_exercise_runs_p4runtime(enter_exercise, controllers_python, executable):
    enter_exercise("p4runtime")
    mininet = run_exercise(controllers_python, "topology.json", "advanced_tunnel", executable)
    mininet.type("h1 ping -c 1 -W 1 h2", "1 packets transmitted, 0 received")
    controller = Running("controller", controllers_python, "-u", "mycontroller.py")
    assert "-> MyIngress.myTunnel_forward" in controller.wait_for("Reading tunnel counters")
    mininet.type("h1 ping -c 3 -i 0.2 -W 30 h2", "3 packets transmitted, 3 received")
    controller.wait_for("s1 MyIngress.ingressTunnelCounter 100: 3 packets (294 bytes)")
    controller.wait_for("s2 MyIngress.egressTunnelCounter 100: 3 packets (306 bytes)")
    controller.wait_for("s1 MyIngress.egressTunnelCounter 200: 3 packets (306 bytes)")
    mininet.exit()


def arguments_in_runptf(program):
    """Those that the exercise's script gives to a program."""
    script = Path("runptf.sh").read_text().replace("\\\n", " ")
    return shlex.split(re.search(rf"^sudo .*?\b{program}`? (.*?)&?$", script, re.MULTILINE)[1])


@on_both_switches
@pytest.mark.parametrize("name", ["basic", "basic_tunnel"])
@isolated
def test_the_ptf_tests_pass(enter_exercise, controllers_python, executable, name):
    enter_exercise(name)
    make(name, ".p4info.txtpb")
    subprocess.run(["bash", tutorials() / "bin" / "veth_setup.sh"], check=True)
    start_switch([executable, *arguments_in_runptf("simple_switch_grpc")])
    ptf = [Path(controllers_python).with_name("ptf"), *arguments_in_runptf("ptf")]
    done = subprocess.run(ptf, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    (tests,) = (path.read_text().count("def runTest") for path in Path("ptf").glob("*.py"))
    assert done.returncode == 0, done.stdout
    assert done.stdout.count(" ... ok\n") == tests >= 3, done.stdout


@everywhere
def test_qroute_starts_the_exercises_topo(enter_exercise, start_testbed):
    """Only the class is taken from `run_exercise.py`, whose imports need another Python."""
    enter_exercise("basic")
    module = ast.parse(Path("../../utils/run_exercise.py").read_text())
    module.body = [node for node in module.body if isinstance(node, ast.ClassDef)]
    names = {"Topo": Topo, "json": json, "os": os}
    exec(compile(module, "run_exercise.py", "exec"), names)
    runner = names["ExerciseRunner"]("pod-topo/topology.json", "logs", "pcaps", None, quiet=True)
    topo = names["ExerciseTopo"](runner.hosts, runner.switches, runner.links, "logs", None, "pcaps")
    entries = {name: switch["runtime_json"] for name, switch in runner.switches.items()}
    for options in ({}, {"program": "basic.p4", "entries": entries}):
        net = start_testbed(topo, **options)
        assert net.address("h3") == "10.0.3.3"
        result = net.start_flow("h1", "h3", duration="200ms").wait()
        assert result.received == result.sent > 0
        if net.backend != "sim":
            assert net.run("h1", "ping -c 1 -w 30 10.0.4.4").returncode == 0
        net.close()
