"""The checked build catches an index out of range, and guard pages a stray address."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qroute.support.jit import checks_bounds

# The row is the first half of an array, so that the unchecked build reads memory that exists.
PROGRAM = """
import numpy as np
from qroute.support.jit import helper, kernel

@helper
def element(row, index):
    return row[index]

@kernel
def one_beyond(row):
    return element(row, len(row))

try:
    answer = one_beyond(np.arange(8)[:4])
except IndexError:
    answer = "caught"
print(answer, "warm" if one_beyond.stats.cache_hits else "cold")
"""

STRAY = """
import ctypes, resource
from tests.guarded import guarded

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
frame = guarded(b"abc", {side!r})
print(ctypes.string_at(frame.ctypes.data, 3), flush=True)
ctypes.string_at(frame.ctypes.data + {offset}, 1)
"""


def test_an_index_out_of_range_is_caught_though_the_cache_is_warm(tmp_path):
    (tmp_path / "beyond.py").write_text(PROGRAM)

    def run(checked):
        environment = os.environ | {"QROUTE_CACHE": str(tmp_path), "NUMBA_BOUNDSCHECK": checked}
        command = [sys.executable, tmp_path / "beyond.py"]
        return subprocess.check_output(command, env=environment, text=True).strip()

    assert list(map(run, "0110")) == ["4 cold", "caught cold", "caught warm", "4 warm"]


@pytest.mark.bounds_checked
def test_the_build_is_the_one_that_the_environment_asks_for():
    assert checks_bounds() == (os.environ.get("NUMBA_BOUNDSCHECK") == "1")


@pytest.mark.parametrize(("side", "offset"), [("end", 3), ("start", -1)])
def test_a_read_one_byte_outside_guarded_memory_is_a_fault(side, offset):
    command = [sys.executable, "-c", STRAY.format(side=side, offset=offset)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("b'abc'\n", -signal.SIGSEGV)
