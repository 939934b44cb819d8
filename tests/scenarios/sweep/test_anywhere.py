"""A sweep gives the same tables on one core, on two, on a cluster, and when killed and resumed."""

import importlib
import pickle
import subprocess
import sys
import threading
from functools import partial

import pytest

import qroute
from qroute.cli.running.demo import EXAMPLES
from qroute.controlplane.planner import catalogue
from qroute.controlplane.planner.catalogue import planner_function
from qroute.controlplane.plugins import run_plugin
from qroute.scenarios.sweep.execution import Workers
from qroute.scenarios.sweep.fingerprints import fingerprint
from qroute.scenarios.sweep.sweep import Sweep
from qroute.sweeps import builder
from tests.conftest import require
from tests.helpers import QROUTE, cli, eventually, local_cluster, write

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


SQUARE = [("a", "b", 10), ("b", "d", 10), ("a", "c", 30), ("c", "d", 30)]
DETOUR = """
import qroute

@qroute.register_planner("detour")
def detour(graph, policy, destination):
    from detour_choice import MIDDLE
    return {"a": [MIDDLE], "b": ["d"], "c": ["d"]} if destination == "d" else {}
"""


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
            done = partial(folder.glob, "two/.runs-*/[0-9]*.json")
            eventually(lambda: sweep.poll() is not None or len(list(done())) >= 6, 300)
        finally:
            sweep.kill()
            hold.unlink()
    assert "Resuming: 6 of 12" in cli(*words, "--jobs", 1, cwd=folder).stderr
    assert tables(folder / "two") == tables(folder / "one")
    assert not list(folder.glob("two/.runs-*"))


def test_a_plain_script_with_its_own_planner_uses_two_cores(folder, on_one_core):
    """The workers get its cached function, and the value that it gave a variable of a module."""
    write(folder / "options.py", "READY = False")
    wrapper = """
    import functools, options

    options.READY = True
    is_ready = functools.cache(lambda: options.READY)
    qroute.register_planner("mine")(lambda *given: mine(*given) if is_ready() else {})
    """
    call = f"print(qroute.sweep('grid.yaml', {SETTINGS}, seeds=3, jobs=2).runs)"
    command = [sys.executable, write(folder / "script.py", PLANNER, wrapper, call)]
    assert subprocess.check_output(command, cwd=folder, text=True) == f"{on_one_core.runs}\n"


@pytest.fixture(scope="module")
def cluster():
    """The address of a scheduler with one worker, which outlives each sweep."""
    with local_cluster(1, threads=2) as cluster:
        yield cluster.scheduler_address


def test_on_a_cluster(folder, on_one_core, cluster):
    result = swept(folder, cluster=cluster)
    assert (result.runs, result.summary) == (on_one_core.runs, on_one_core.summary)


def test_a_program_of_ones_own_runs_anywhere(cluster):
    scenario, settings = EXAMPLES["ecmp"], {"duration": "1.6s"}
    alone = qroute.run(scenario, backend="sim", seed=2, settings=settings)
    for where in {"jobs": 1}, {"jobs": 2}, {"cluster": cluster}:
        result = qroute.sweep(scenario, {"duration": ["1.6s"]}, seeds=2, **where)
        received = [flow["received"] for flow in result.runs[1]["flows"]]
        assert received == [flow.received for flow in alone.flows]


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_can_go_to_a_worker(example):
    sweep = Sweep(builder(EXAMPLES[example]), {}, Workers())
    task = sweep._task(0, sweep.seeds[0])
    assert fingerprint(pickle.loads(pickle.dumps(task))) == fingerprint(task)


def test_a_cluster_needs_no_file_and_takes_each_sweeps_own_code(folder, cluster, monkeypatch):
    """The module is on no path of the worker's, and it and the trace are gone before any run."""
    monkeypatch.syspath_prepend(folder)
    plugin = write(folder / "detour.py", DETOUR)
    scenario = {"topology": [{"src": a, "dst": b, "delay": f"{ms}ms"} for a, b, ms in SQUARE]}
    scenario["topology"][0]["bandwidth_trace"] = folder / "link.trace"
    scenario |= {"planner": "detour", "duration": "0.1s"}
    scenario["flows"] = [{"from": "a", "to": "d", "rate": "100kbps"}]

    def run_without_files(sweep, kept, run=Sweep.run):
        (folder / "link.trace").unlink()
        (folder / "detour_choice.py").unlink()
        return run(sweep, kept)

    monkeypatch.setattr(Sweep, "run", run_without_files)
    for middle, delay_ms in ("b", 20), ("c", 60), ("b", 20):
        write(folder / "link.trace", "1\n")
        write(folder / "detour_choice.py", f"MIDDLE = {middle!r}")
        importlib.invalidate_caches()
        [run] = qroute.sweep(scenario, plugins=[plugin], cluster=cluster).runs
        assert run["error"] is None
        assert run["flows"][0]["delay_ms"] == pytest.approx(delay_ms, abs=2)


def test_a_planner_that_cannot_travel_runs_here(folder, cluster, caplog):
    lock = threading.Lock()

    @qroute.register_planner("locked")
    def locked(graph, policy, destination):
        with lock:
            return planner_function("spf")(graph, policy, destination)

    sweep = partial(qroute.sweep, folder / "grid.yaml", {"planner": ["locked"]}, seeds=2)
    assert [run["error"] for run in sweep(jobs=2).runs] == [None, None]
    assert "so the sweep uses one core" in caplog.text
    with pytest.raises(qroute.InputError, match="locked cannot be sent to a worker"):
        sweep(cluster=cluster)


@pytest.mark.real_clock
def test_the_real_clock_on_a_cluster(cluster):
    require("embedded")
    flows = [{"from": "r0", "to": "r1", "protocol": "tcp", "bytes": "20kB"}]
    scenario = {"topology": "line:2,delay=1ms", "flows": flows, "duration": "1s"}
    result = qroute.sweep(scenario, seeds=2, backend="embedded", cluster=cluster)
    assert [run["flows"][0]["received_bytes"] for run in result.runs] == [20_000] * 2
