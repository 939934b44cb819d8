"""Runs a test as root of namespaces of its own, with its own network, processes and /tmp.

Mininet scripts take fixed names, ports and files. In there they meet nobody else's, and whatever
they leave behind ends with the test.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from qroute.testbed.netns.isolation import search_path, unshare_command
from tests.conftest import require
from tests.helpers import ROOT

_INSIDE = "QROUTE_TEST_IS_ISOLATED"
# Its arguments: an empty folder, what to keep of /tmp, `--`, and the command.
_SET_UP = """
set -e
new=$1; shift
mount -t tmpfs none "$new"
while [ "$1" != -- ]; do mkdir "$new/$1"; mount --rbind "/tmp/$1" "$new/$1"; shift; done; shift
mount --rbind "$new" /tmp
mount -t sysfs none /sys
ip link set lo up
"$@"
exit
"""

# A program that is Mininet's `mn`, on any Python, without the set-up of the machine's own kernel.
# After any error it deletes files in /tmp, so run it only in an isolated test.
MN = f"""
import runpy, qroute.mininet, mininet.net
mininet.net.Mininet.inited = True
runpy.run_path({os.path.join(os.path.dirname(sys.executable), "mn")!r}, None, "__main__")
"""

on_both_switches = pytest.mark.parametrize(
    "executable", ["qroute_switch_grpc", "simple_switch_grpc"]
)


def isolated(test):
    """A second pytest runs the test in there. Its fixtures run in both, and may skip it."""
    if os.environ.get(_INSIDE):
        return test

    @functools.wraps(test)
    def run_inside(**arguments):
        require("bmv2" if arguments.get("executable") == "simple_switch_grpc" else "embedded")
        name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", name]
        with tempfile.TemporaryDirectory() as new_tmp:
            done = subprocess.run(
                [*unshare_command(), "sh", "-c", _SET_UP, "sh", new_tmp, *_kept(), "--", *command],
                cwd=ROOT,
                env=os.environ | {_INSIDE: "1", "PATH": _path(), "TMPDIR": "/tmp"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                timeout=400,
            )
        if done.returncode or "1 passed" not in done.stdout:
            pytest.fail(done.stdout[-30_000:], pytrace=False)

    return pytest.mark.real_clock(run_inside)


def run_in_namespaces(*command, cwd=ROOT, timeout=600):
    """As their root, with our own programs on PATH. Returns what it printed, once it has passed."""
    done = subprocess.run(
        [*unshare_command(), *command],
        cwd=cwd,
        env=os.environ | {"PATH": _path()},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _path():
    return os.pathsep.join([os.path.dirname(sys.executable), search_path()])


def _kept():
    """The folders in /tmp that hold the project, or anything that it is told to use."""
    named = [ROOT, sys.prefix, *search_path().split(os.pathsep)]
    named += [value for key, value in os.environ.items() if key.startswith("QROUTE_")]
    paths = [Path(name).absolute() for name in named if os.path.exists(name)]
    return {path.parts[2] for path in paths if Path("/tmp") in path.parents}


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name, path=search_path())]
    return pytest.mark.skipif(bool(missing), reason=f"{', '.join(missing)} is not on PATH")
