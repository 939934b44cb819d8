"""`qroute control` beside other clients and other programs, on both kinds of switch."""

import os
import subprocess
import time
from pathlib import Path

import pytest
from google.protobuf import text_format

from qroute.controlplane.controller.standby import FROZEN_S
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.config import config_of, p4info_of
from qroute.p4src.loading import load_program
from tests.controlplane.unattended.lab import OURS, Lab
from tests.helpers import cli

pytestmark = pytest.mark.real_clock
ECMP = Path(__file__).parents[3] / "p4src" / "examples" / "compiled" / "ecmp.json"
SHELL = """
import sys
import p4runtime_sh.shell as sh
sh.setup(1, sys.argv[1], config=sh.FwdPipeConfig(*sys.argv[2:]), verbose=False)
sys.stdin.read()
sh.teardown()
"""


def test_p4runtime_shell_displaces_it_until_the_shell_leaves(pair, tmp_path):
    python = os.environ.get("QROUTE_TUTORIALS_PYTHON", "false")
    if not Path(python).exists() or subprocess.call([python, "-c", "import p4runtime_sh"]):
        pytest.skip("set QROUTE_TUTORIALS_PYTHON to a Python that has p4runtime-shell")
    p4info = tmp_path / "ecmp.txtpb"
    p4info.write_text(text_format.MessageToString(p4info_of(load_program(ECMP))))
    pair.start_switches()
    control = pair.control()
    pair.until(lambda: control.has_all)
    before = pair.rows("a", table("hosts"))

    words = [python, "-c", SHELL, pair.endpoints["a"].address, p4info, ECMP]
    with subprocess.Popen(words, stdin=subprocess.PIPE) as shell:
        pair.until(lambda: control.said("standing by: a client with the election id 1,0 is the"))
        assert control.stands_by
    assert shell.returncode == 0
    pair.until(lambda: control.has_all, 60)
    assert len(control.said(r"a runs another program \(tables: .*routes.*\): replacing it")) == 1
    assert pair.rows("a", table("hosts")) == before


def test_another_program_can_be_kept(pair):
    pair.start_switches()
    pair.await_switches()
    other = config_of(load_program(ECMP))
    with pair.client("b", primary=True) as (run, connection):
        run(connection.set_config(other))
        refusal = cli("control", pair.map, "--duration", 0, status=3).stderr
        assert "a client with the election id 1,0 is the primary of b" in refusal
    refusal = cli("control", pair.map, "--duration", 0, "--keep-pipeline", status=3).stderr
    assert "left alone: it runs another program (tables: " in refusal

    control = pair.control("--keep-pipeline")
    pair.until(lambda: control.said("1 of 2 switches programmed"))
    with pair.client("b") as (run, connection):
        assert run(connection.get_config()).cookie == other.cookie
    pair.switches["b"].kill()
    assert len(control.said("left alone")) == 1
    pair.switches["b"].start()
    pair.until(lambda: control.has_all, 60)


def test_a_standby_waits_behind_switches_that_cannot_count_beacons(tmp_path):
    with Lab(tmp_path, OURS, {"ab": 1}) as lab:
        for switch in lab.switches.values():
            switch.words[switch.words.index("--cpu-port") + 1] = "255"
        lab.start_switches()
        first = lab.control()
        lab.until(lambda: first.said("programmed"))
        second = lab.control()
        lab.until(lambda: second.stands_by)
        time.sleep(FROZEN_S + 1)
        assert (first.has_all, second.said("taking over")) == (True, [])
        assert first.said("a, b return no probes.*is --cpu-port 510 set")


def test_of_three_controllers_that_start_together_one_takes_all_switches(pair):
    controllers = [pair.control() for _ in range(3)]
    pair.until(lambda: all(c.said("standing by: no switch can be used") for c in controllers))
    pair.start_switches()
    while controllers:
        pair.until(
            lambda: (
                sorted(2 * c.has_all + c.stands_by for c in controllers)
                == [1] * (len(controllers) - 1) + [2]
            ),
            120,
        )
        [active] = [c for c in controllers if c.is_active]
        active.kill()
        controllers.remove(active)
    assert sum(len(c.said("taking over")) for c in pair.controllers) <= 8
