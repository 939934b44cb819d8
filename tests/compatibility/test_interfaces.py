"""The Python API, the command line and the pytest plugin accept all that they used to."""

import importlib
import shutil
import subprocess
import sys

import pytest

import qroute
from tests.compatibility import describe
from tests.compatibility.compare import breaks

RELEASES = describe.snapshots()
HOMES = {pair for s in RELEASES.values() for pair in s.get("modules", {}).items()}
STARTERS = sorted(describe.RELEASES.glob("*/scenarios/starter"))
# Changed on purpose: a flow without a duration sends until it is stopped. `wait()` still gives
# such a flow 60 s, which a test below holds it to.
ALLOWED = {
    "release 1: api: Testbed: methods: start_flow: duration had the default 60, and now None"
}


def breaks_in(section, now):
    """Against each release that has recorded this section of its snapshot."""
    old = {f"release {n}": {section: s[section]} for n, s in RELEASES.items() if section in s}
    assert old
    return breaks(old, {release: {section: now} for release in old})


def test_every_release_is_recorded():
    assert [*RELEASES] == sorted(path.name for path in describe.RELEASES.iterdir())
    assert len(RELEASES) >= 3


@pytest.mark.parametrize(("name", "module"), sorted(HOMES))
def test_a_public_name_can_be_imported_from_where_it_was_defined(name, module):
    assert name in qroute.__all__
    assert getattr(importlib.import_module(module), name) is getattr(qroute, name)


def test_the_api_accepts_every_old_call():
    found = breaks_in("api", describe.api())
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
    assert breaks_in("commands", describe.commands()) == []


def test_the_switch_keeps_its_flags():
    assert breaks_in("switch", describe.switch_options()) == []


def test_the_mininet_classes_accept_every_old_call():
    assert breaks_in("mininet", describe.mininet_classes()) == []


def test_a_scenario_may_have_every_old_key(tmp_path):
    assert breaks_in("scenario keys", describe.scenario_keys(tmp_path)) == []


@pytest.mark.parametrize("line", sorted({line for s in RELEASES.values() for line in s["json"]}))
def test_a_command_keeps_its_json_keys_and_exit_status(line, tmp_path):
    old = {f"release {n}": s["json"][line] for n, s in RELEASES.items() if line in s["json"]}
    assert breaks(old, dict.fromkeys(old, describe.json_output(line, tmp_path))) == []


def test_the_plugin_keeps_its_option_fixtures_and_mark():
    assert breaks_in("pytest", describe.pytest_plugin()) == []


@pytest.mark.parametrize("starter", STARTERS, ids=lambda path: path.parents[1].name)
def test_the_old_starter_test_passes_with_the_plugin(starter, tmp_path):
    shutil.copytree(starter, tmp_path, dirs_exist_ok=True)
    (tmp_path / "test_network.py.txt").rename(tmp_path / "test_network.py")
    command = [sys.executable, "-m", "pytest", "--strict-markers", "--qroute-backend", "sim"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
