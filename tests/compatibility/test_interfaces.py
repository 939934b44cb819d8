"""The Python API, the command line and the pytest plugin accept all that they used to."""

import importlib
import json
import shutil
import subprocess
import sys

import pytest

import qroute
from tests.compatibility import describe
from tests.compatibility.compare import breaks

OLD = json.loads(describe.SNAPSHOT.read_text())
# Changed on purpose: a flow without a duration sends until it is stopped. `wait()` still gives
# such a flow 60 s, which a test below holds it to.
ALLOWED = {"Testbed: methods: start_flow: duration had the default 60, and now None"}


@pytest.mark.parametrize(("name", "module"), OLD["modules"].items())
def test_a_public_name_can_be_imported_from_where_it_was_defined(name, module):
    assert name in qroute.__all__
    assert getattr(importlib.import_module(module), name) is getattr(qroute, name)


def test_the_api_accepts_every_old_call():
    found = breaks(OLD["api"], describe.api())
    assert [fault for fault in found if fault not in ALLOWED] == []


@pytest.mark.parametrize("head_start_s", [0, 10])
def test_waiting_for_a_flow_without_a_duration_sends_for_60_s(head_start_s):
    with qroute.start([qroute.Link("a", "b", delay_ms=1)], backend="sim") as testbed:
        started_s = testbed.time
        flow = testbed.start_flow("a", "b", rate="8kbps", size=100, pattern="constant")
        testbed.wait(head_start_s)
        result = flow.wait()
        assert testbed.time - started_s == pytest.approx(60, abs=1)
    assert result.sent == 600  # ten a second


def test_commands_keep_their_arguments_and_flags():
    assert breaks(OLD["commands"], describe.commands()) == []


@pytest.mark.parametrize("line", OLD["json"])
def test_a_command_keeps_its_json_keys_and_exit_status(line, tmp_path):
    assert breaks(OLD["json"][line], describe.json_output(line, tmp_path)) == []


def test_the_plugin_keeps_its_option_fixtures_and_mark():
    assert breaks(OLD["pytest"], describe.pytest_plugin()) == []


def test_the_old_starter_test_passes_with_the_plugin(tmp_path):
    shutil.copytree(describe.SCENARIOS / "starter", tmp_path, dirs_exist_ok=True)
    (tmp_path / "test_network.py.txt").rename(tmp_path / "test_network.py")
    command = [sys.executable, "-m", "pytest", "--strict-markers", "--qroute-backend", "sim"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
