import functools
import os
import shlex
import subprocess
import sys

import pytest

from benchmarks.measure import DATA
from qroute.support.jit import cache_folder
from qroute.testbed.backends.choice import BMV2, obstacle
from tests.helpers import free_port

os.environ["QROUTE_CACHE"] = str(cache_folder())  # pytester moves HOME
pytest_plugins = ["pytester", "tests.no_skips"]
# The bmv2 backend, with `qroute_switch_grpc` in BMv2's place. It needs no BMv2, and tests the
# backend's own code: its wires, its proxy, its processes and what it reads from a switch.
STAND_IN = "stand-in"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("qroute_backend", "sim") != "sim":
            item.add_marker(pytest.mark.real_clock)


def require(backend):
    if reason := obstacle(backend):
        pytest.skip(f"{backend}: {reason}")
    return backend


def on(*backends):
    """Run a test on these backends."""
    return pytest.mark.parametrize("qroute_backend", backends, indirect=True)


everywhere = on("sim", "embedded", "bmv2")
with_real_hosts = on("embedded", "bmv2")
everywhere_with_stand_in = on("sim", "embedded", "bmv2", STAND_IN)


@functools.cache
def warm_up_the_stand_in():
    """Its first start compiles for longer than a backend waits for a switch."""
    words = "--no-p4", "--", "--grpc-server-addr", f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "qroute.cli.switch", "--log-console", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as switch:
        assert any(b"serves P4Runtime" in line for line in switch.stdout)
        switch.kill()


@pytest.fixture
def qroute_backend(request, monkeypatch, tmp_path_factory):
    backend = getattr(request, "param", "sim")
    if backend != STAND_IN:
        return require(backend)
    warm_up_the_stand_in()
    script = tmp_path_factory.mktemp("bin") / BMV2
    script.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m qroute.cli.switch "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=os.pathsep)
    return require("bmv2")


@pytest.fixture
def data():
    """Finds a public test file, which is not part of the project."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in the test data folder; set QROUTE_TEST_DATA")
        return DATA / name

    return find
