"""An overlay of four machines. `machines.py` builds it, and says what it saw."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from qroute.testbed.netns.isolation import search_path
from tests.conftest import require
from tests.helpers import require_program
from tests.isolated import run_in_namespaces

pytestmark = pytest.mark.real_clock


def test_four_machines_by_the_manuals_commands(tmp_path):
    """Machine d runs BMv2 where that is installed."""
    require("embedded")
    path = os.pathsep.join([str(Path(sys.executable).parent), search_path()])
    with_bmv2 = bool(shutil.which("simple_switch_grpc"))
    for tool in ("iperf3", "ping", "nsenter", "setpriv", *["ethtool"] * with_bmv2):
        require_program(tool, path=path)
    script = Path(__file__).with_name("machines.py")
    try:
        switch = "bmv2" if with_bmv2 else "engine"
        seen = json.loads(run_in_namespaces(sys.executable, script, switch, cwd=tmp_path))
    finally:
        for log in sorted(tmp_path.glob("*.log")):
            print(log.name, log.read_text(), sep="\n")
    print(seen["cut"], seen["slow"], [each["bits_per_second"] / 1e6 for each in seen["tcp"]])

    assert " 0% packet loss" in seen["ping"]
    assert "10.0.4.254 lladdr 02:00:00:00:00:01" in seen["neighbours"]
    assert seen["refused"] == {"stranger": 7, "malformed": 5, "unknown_vni": 1}

    assert seen["cut"]["lost"] > 0
    assert seen["cut"]["outage_ms"] < 250
    assert seen["slow"]["lost"] == 0
    assert seen["slow"]["slow"] > 0
    assert seen["slow"]["moved_ms"] < 2000

    assert all(transfer["bytes"] > 100_000 for transfer in seen["tcp"])
    assert re.search(r"\bmtu 1410\b", seen["route"])
    assert seen["fragments"] == 0
    assert " 0% packet loss" in seen["large_ping"]
