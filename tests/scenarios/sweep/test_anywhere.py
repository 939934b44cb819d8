"""A sweep gives the same tables on one core, on two, on a cluster, and when killed and resumed."""

import subprocess
import sys
import time

import pytest

import qroute
from qroute.controlplane.planner import catalogue
from qroute.controlplane.plugins import run_plugin
from tests.helpers import QROUTE, cli, write

SCENARIO = """
topology: grid:3x3
link_defaults: {loss: 1%, jitter: 1ms}
flows: [{name: call, from: r0, to: r8, rate: 1Mbps}]
events: [{at: 0.1s, fail_links: 0}]
duration: 0.3s
"""
# While the file `hold` is there, the planner waits, so that a sweep can be killed halfway.
PLANNER = """
import os, time, networkx, qroute

@qroute.register_planner("mine")
def mine(graph, policy, destination):
    deadline = time.monotonic() + 120
    while os.path.exists("hold") and time.monotonic() < deadline:
        time.sleep(0.05)
    paths = networkx.shortest_path(graph, target=destination)
    return {router: path[1:2] for router, path in paths.items() if router != destination}
"""
SETTINGS = {"planner": ["exact", "mine"], "events.0.fail_links": [0, 2]}


def swept(folder, **options):
    plugins = [folder / "mine.py"]
    return qroute.sweep(folder / "grid.yaml", SETTINGS, seeds=3, plugins=plugins, **options)


def tables(folder):
    return [(folder / name).read_text() for name in ("runs.csv", "summary.csv")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    write(folder / "grid.yaml", SCENARIO)
    write(folder / "mine.py", PLANNER)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(catalogue, "_registered", {})
        patch.setattr("qroute.report.sweep.write_sweep_report", lambda folder: [])
        yield folder
    run_plugin.cache_clear()


@pytest.fixture(scope="module")
def on_one_core(folder):
    result = swept(folder, jobs=1, out=folder / "one")
    assert {run["verdict"] for run in result.runs} == {"unchecked"}
    assert len({row["received"] for row in result.rows()}) > 2
    return result


def test_killed_on_two_cores_and_resumed(folder, on_one_core):
    words = ["sweep", "grid.yaml", "--seeds", "3", "--plugin", "mine.py", "--out", "two"]
    words += ["--set", "planner=exact,mine", "--set", "events.0.fail_links=0,2"]
    hold = write(folder / "hold", "")
    with subprocess.Popen([*QROUTE, *words, "--jobs", "2"], cwd=folder) as sweep:
        try:
            deadline = time.monotonic() + 300
            while len(list(folder.glob("two/.runs-*/[0-9]*.json"))) < 6:
                assert sweep.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.05)
        finally:
            sweep.kill()
            hold.unlink()
    assert "Resuming: 6 of 12" in cli(*words, "--jobs", 1, cwd=folder).stderr
    assert tables(folder / "two") == tables(folder / "one")
    assert not list(folder.glob("two/.runs-*"))


def test_a_plain_script_with_its_own_planner_uses_two_cores(folder, on_one_core):
    call = f"print(qroute.sweep('grid.yaml', {SETTINGS}, seeds=3, jobs=2).runs)"
    command = [sys.executable, write(folder / "script.py", PLANNER, call)]
    assert subprocess.check_output(command, cwd=folder, text=True) == f"{on_one_core.runs}\n"


def test_on_a_cluster(folder, on_one_core):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, **settings) as cluster:
        result = swept(folder, cluster=cluster.scheduler_address)
    assert (result.runs, result.summary) == (on_one_core.runs, on_one_core.summary)
