import csv
import functools
import itertools
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import pytest

from qroute import Link

ROOT = Path(__file__).parents[1]
OLD_RUN = ROOT / "tests" / "compatibility" / "releases" / "1" / "run"
ABILENE = "topohub:topozoo/Abilene"
QROUTE = [sys.executable, "-P", "-m", "qroute"]
INTERRUPTIBLE = ["env", "--default-signal=INT", *QROUTE]  # a background job ignores Ctrl-C
SCRATCH = tempfile.TemporaryDirectory()  # for the run folders that no test looks at

# From a to d: cheap and slow by b, dear and quick by c.
DIAMOND = [
    Link("a", "b", delay_ms=40, cost=1),
    Link("b", "d", delay_ms=40, cost=1),
    Link("a", "c", delay_ms=10, cost=5),
    Link("c", "d", delay_ms=10, cost=5),
]
DIAMOND_YAML = """\
topology:
  - {src: a, dst: b, delay: 40ms}
  - {src: b, dst: d, delay: 40ms}
  - {src: a, dst: c, delay: 10ms, cost: 5}
  - {src: c, dst: d, delay: 10ms, cost: 5}
"""
SEND_FRAMES = """
import socket, sys
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind((socket.if_nameindex()[1][1], 0))
for frame in sys.argv[1:]:
    wire.send(bytes.fromhex(frame))
"""


def cli(*words, status=0, **options):
    options.setdefault("cwd", SCRATCH.name)
    done = subprocess.run(
        [*QROUTE, *map(str, words)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stdout[-3000:] + done.stderr[-3000:]
    assert "Traceback" not in done.stderr
    return done


def cli_json(*words, **options):
    return json.loads(cli(*words, "--json", **options).stdout)


def write(path, *parts):
    path.write_text("".join(map(textwrap.dedent, parts)), encoding="utf-8")
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def hops(path):
    return set(itertools.pairwise(path))


def until(testbed, condition, within_s=20):
    """Let time pass until something holds."""
    deadline = testbed.time + within_s
    while not condition():
        assert testbed.time < deadline, testbed.controller_log
        testbed.wait(0.05)


def eventually(condition, within_s=60):
    """As `until`, on the wall clock. Returns what the condition gave."""
    deadline = time.monotonic() + within_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"it did not happen within {within_s} s"
        time.sleep(0.02)
    return found


def read_csv(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def free_port(kind=socket.SOCK_STREAM, ip="127.0.0.1"):
    with socket.socket(socket.AF_INET, kind) as free:
        free.bind((ip, 0))
        return free.getsockname()[1]


def local_cluster(workers, threads):
    """A Dask scheduler and its workers, all on loopback."""
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


def require_program(name, path=None):
    if not shutil.which(name, path=path):
        pytest.skip(f"{name} is not on PATH")


def tshark(script, capture, display_filter, fields):
    """For each frame that passes the filter, these fields as a Lua dissector shows them."""
    command = ["tshark", "-n", "-X", f"lua_script:{script}", "-r", capture, "-Y", display_filter]
    command += ["-Tfields", *(f"-e{field}" for field in fields)]
    shown = subprocess.run(command, capture_output=True, text=True)
    assert shown.returncode == 0, shown.stderr
    return [line.split("\t") for line in shown.stdout.splitlines()]


@functools.cache
def bmv2_takes(flag):
    """It lacks the flags of Thrift and nanomsg unless it was built with them."""
    usage = subprocess.run(["simple_switch_grpc", "--help"], capture_output=True, text=True)
    return flag in usage.stdout
