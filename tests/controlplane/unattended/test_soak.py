"""Each fault once, under traffic. docs/controller.md has the command for half an hour of them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from qroute.testbed.world.isolation import search_path, unshare_command
from tests.conftest import require
from tests.controlplane.unattended import soak

pytestmark = pytest.mark.real_clock


def check(figures):
    assert (figures["lost_elsewhere"], figures["duplicated"]) == ({}, 0)
    assert 0 < figures["lost_at_a_failed_switch"] < figures["sent"] / 2
    assert figures["seconds"]["switch frozen: given up"]["most"] < 10
    assert figures["seconds"]["controller frozen: standby in charge"]["most"] < 20


def test_on_our_switches(tmp_path):
    check(soak.soak(tmp_path, soak.OURS))


def test_on_bmv2(tmp_path):
    require("bmv2")
    done = subprocess.run(
        [*unshare_command(), sys.executable, "-m", soak.__name__, tmp_path, "--bmv2"],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"PATH": search_path()},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    check(json.loads(done.stdout))
