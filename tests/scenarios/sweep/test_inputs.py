"""A sweep never mixes inputs, and resumes whenever they are the same."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP
from scapy.utils import wrpcap

import qroute
from qroute.controlplane.planner import catalogue
from qroute.controlplane.plugins import read_plugin
from qroute.p4src.compiler import example
from qroute.scenarios.studies.study import Options
from qroute.scenarios.sweep import execution, imports, worker
from qroute.scenarios.sweep.execution import Workers
from qroute.scenarios.sweep.sweep import Sweep
from qroute.scenarios.sweep.user_code import Code, running
from qroute.sweeps import builder
from tests.helpers import write
from tests.p4src.test_loading import needs_p4c

FLOW = "flows: [{from: a, to: b, rate: 2Mbps}]\n"
LINK = "topology: [{src: a, dst: b, delay: 1ms}]\n"


@pytest.fixture(autouse=True)
def _apart(tmp_path, monkeypatch):
    monkeypatch.setattr("qroute.report.sweep.write_sweep_report", lambda folder: [])
    monkeypatch.setattr(catalogue, "_registered", {})
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write(tmp_path / "s.yaml", LINK, FLOW, "duration: 0.1s")  # unless a test writes its own


def after_each_run(monkeypatch, act):
    save = execution.save
    monkeypatch.setattr(execution, "save", lambda *file: save(*file) or act())


def interrupt():
    raise KeyboardInterrupt


def capture(path, second):
    packets = [IP(dst="10.0.0.2") / UDP() / bytes(100) for _ in range(20 if second else 10)]
    for number, packet in enumerate(packets):
        packet.time = 1 + number / 1000
    wrpcap(str(path), packets)


def texts(first, other):
    return lambda path, second: write(path, other if second else first)


def program(path, second):
    """The second one's first table has another size."""
    content = json.loads(example("ecmp").read_text())
    content["pipelines"][0]["tables"][0]["max_size"] += second
    path.write_text(json.dumps(content))


INPUTS = {
    "in.pcap": (LINK + "flows: [{from: a, to: b, pcap: in.pcap}]\n", capture),
    "link.trace": (
        "topology: [{src: a, dst: b, delay: 1ms, bandwidth_trace: link.trace}]\n" + FLOW,
        texts("1\n2\n40\n", "20\n30\n40\n"),  # the same mean
    ),
    "event.trace": (
        LINK + FLOW + "events: [{at: 0s, set_link: [a, b], bandwidth_trace: event.trace}]\n",
        texts("1\n", "20\n"),
    ),
    "delays-1.csv": (
        LINK + FLOW + "replay: {files: ['delays-*.csv']}\n",
        texts("time,src,dst,delay\n0s,a,b,5ms\n", "time,src,dst,delay\n0s,a,b,9ms\n"),
    ),
    "links.csv": (
        "topology: links.csv\n" + FLOW,
        texts("src,dst,delay\na,b,1ms\n", "src,dst,delay\na,b,7ms\n"),
    ),
    "demands.csv": (
        LINK + "admit: {demands: demands.csv}\n",
        texts("src,dst,bandwidth\na,b,1Mbps\n", "src,dst,bandwidth\na,b,2Mbps\n"),
    ),
    "router.json": (LINK + FLOW + "program: router.json\nentries: shortest-paths\n", program),
    "a.txt": (
        LINK + FLOW + "program: router.json\nentries: {a: a.txt}\n",
        texts("table_add routes to_group 10.0.2.0/24 => 0 1\n", "nonsense\n"),
    ),
}


@pytest.mark.parametrize("name", INPUTS)
def test_a_file_that_is_replaced_or_removed_meanwhile_changes_no_run(name, tmp_path, monkeypatch):
    text, make = INPUTS[name]
    path, scenario = tmp_path / name, write(tmp_path / "s.yaml", text, "duration: 0.1s")
    program(tmp_path / "router.json", False)
    make(path, False)
    settings = {"link_defaults.jitter": ["0ms", "1ms"]}  # so that a topology is read again
    undisturbed = qroute.sweep("s.yaml", settings, seeds=2, jobs=1)
    assert [run["error"] for run in undisturbed.runs] == [None] * 4
    changes = iter([lambda: make(path, True), path.unlink, scenario.unlink, lambda: None])
    after_each_run(monkeypatch, lambda: next(changes)())
    assert qroute.sweep("s.yaml", settings, seeds=2, jobs=1).runs == undisturbed.runs


@pytest.mark.parametrize("name", list(INPUTS)[:-1])
def test_another_file_makes_another_sweep(name, tmp_path):
    text, make = INPUTS[name]
    write(tmp_path / "s.yaml", text)
    found = []
    for second in False, True, False:
        make(tmp_path / name, second)
        found.append(Sweep(builder("s.yaml"), {}, Workers()).fingerprint)
    assert found[0] == found[2] != found[1]


@needs_p4c
def test_a_p4_program_is_held_with_what_it_includes(tmp_path, monkeypatch):
    source = (Path(qroute.p4src.__file__).parent / "examples" / "ecmp.p4").read_text()
    write(tmp_path / "router.p4", '#include "parts.p4"')
    parts = write(tmp_path / "parts.p4", source)
    write(tmp_path / "s.yaml", LINK, FLOW, "program: router.p4\nentries: shortest-paths\n")
    after_each_run(monkeypatch, lambda: write(parts, "half an edit"))
    runs = qroute.sweep("s.yaml", {"duration": ["0.1s"]}, seeds=2, jobs=1).runs
    assert [run["flows"][0]["loss_pct"] for run in runs] == [0, 0]


def test_a_workers_threads_never_run_two_versions_at_once(request):
    """Both sweeps come from other processes, and each has its own module `version`."""
    request.addfinalizer(lambda: sys.modules.pop("version"))

    def run(number):
        module = imports.Module("version", "version.py", f"NUMBER = {number}".encode(), None)
        with running(Code(modules=(module,), process=f"another {number}")):
            time.sleep(0.01)
            return importlib.import_module("version").NUMBER

    numbers = [1, 2, 1, 1, 2, 2, 1, 2]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(run, numbers)) == numbers


def test_a_change_that_the_first_seed_does_not_show_makes_another_sweep():
    flows = [{"from": "r0", "to": "r1", "policy": "voip"}]
    found = set()
    for rate in "0.0001/s", "0.0002/s":
        scenario = {"topology": "line:2", "flows": [*flows, flows[0] | {"arrivals": rate}]}
        found.add(Sweep(builder(scenario), {}, Workers()).fingerprint)
    assert len(found) == 2


def test_a_controller_that_is_replaced_ends_the_sweep(tmp_path, monkeypatch):
    write(tmp_path / "s.yaml", LINK, FLOW, "program: ecmp\ncontroller: {command: python3 c.py}")
    controller = write(tmp_path / "c.py", "print(1)")
    after_each_run(monkeypatch, lambda: write(controller, "print(2)"))
    with pytest.raises(qroute.InputError, match=r"c\.py on .* not as it was when the sweep began"):
        qroute.sweep("s.yaml", seeds=2, jobs=1)


PLUGIN = """
import qroute
{at_the_top}

@qroute.register_planner("mine")
def mine(graph, policy, destination):
    {within}
    return {{"a": [ways.middle()], "b": ["d"], "c": ["d"]}} if destination == "d" else {{}}
"""
SQUARE = {
    "topology": [
        {"src": src, "dst": dst, "delay": "30ms" if "c" in (src, dst) else "10ms"}
        for src, dst in ("ab", "bd", "ac", "cd")
    ],
    "flows": [{"from": "a", "to": "d", "rate": "100kbps"}],
    "planner": "mine",
    "duration": "0.1s",
}


@pytest.mark.parametrize(
    ("at_the_top", "within"),
    [
        ("from lab import ways", ""),
        ("", "import lab.ways as ways"),
        ("import importlib; ways = importlib.import_module('lab.ways')", ""),
    ],
)
def test_a_sweep_resumes_unless_a_module_of_its_plugin_has_changed(
    at_the_top, within, tmp_path, monkeypatch, caplog, request
):
    request.addfinalizer(lambda: [sys.modules.pop(m, 0) for m in ("lab", "lab.ways", "lab.data")])
    (tmp_path / "lab").mkdir()
    write(tmp_path / "lab/ways.py", "def middle():\n  from . import data\n  return data.MIDDLE")
    data = write(tmp_path / "lab/data.py", "MIDDLE = 'b'")
    plugin = write(tmp_path / "mine.py", PLUGIN.format(at_the_top=at_the_top, within=within))
    importlib.invalidate_caches()
    made, measure = [], worker.measure
    monkeypatch.setattr(worker, "measure", lambda *given: made.append(1) or measure(*given))

    def delays_ms():
        made.clear()
        runs = qroute.sweep(SQUARE, seeds=2, jobs=1, plugins=[plugin], out="out").runs
        return [round(run["flows"][0]["delay_ms"]) for run in runs]

    with monkeypatch.context() as patch:
        after_each_run(patch, interrupt)
        with pytest.raises(KeyboardInterrupt):
            delays_ms()
    write(data, "MIDDLE = 'c'")
    assert (delays_ms(), len(made)) == ([60, 60], 2)
    assert "out has 1 run of an unfinished sweep" in caplog.text
    write(data, "MIDDLE = 'b'")
    assert (delays_ms(), len(made)) == ([20, 20], 1)


def test_a_study_too_knows_the_modules_of_its_plugins(tmp_path, request):
    request.addfinalizer(lambda: sys.modules.pop("weights"))
    options = Options(plugins=[read_plugin(write(tmp_path / "mine.py", "import weights"))])
    found = []
    for text in "A = 1", "A = 2", "A = 1":
        write(tmp_path / "weights.py", text)
        importlib.invalidate_caches()
        found.append(options.fingerprint())
    assert found[0] == found[2] != found[1]


def test_a_library_counts_by_its_version_and_is_not_sent(tmp_path):
    (tmp_path / "target" / "extra-1.0.dist-info").mkdir(parents=True)
    write(tmp_path / "target" / "extra.py", "")
    write(tmp_path / "own.py", "import os, extra, missing, networkx")
    sys.path.insert(0, str(tmp_path / "target"))
    importlib.invalidate_caches()
    found = imports.follow(["own"])
    assert [module.name for module in found.modules] == ["own"]
    assert dict(found.libraries).keys() == {"extra", "networkx"}
    assert importlib.metadata.version("networkx") in dict(found.libraries)["networkx"]


SCRIPT = """
import dataclasses, enum, functools, threading, qroute
from random import choice
from qroute.scenarios.sweep.user_code import gather

AVOID = {"oslo", "rome", "bern", "riga", "kiev"}
LOCK = threading.Lock()

class Kind(enum.Enum):
    QUICK = 1

@dataclasses.dataclass(frozen=True)
class Rule:
    names: frozenset
    kind: Kind = Kind.QUICK

    def allows(self, name):
        return name not in self.names

RULES = {Rule(frozenset(AVOID)), Rule(frozenset("abc"))}

@functools.cache
def weight(name):
    return weight("") if name in {"x", "y", "z", "w"} else 1

@qroute.register_planner("mine")
def mine(graph, policy, destination):
    return [choice(AVOID), RULES, weight, LOCK]

print(gather([], ["mine"]).fingerprint)
"""
EDITS = {'"oslo"': '"lund"', "not in": "in", "else 1": "else 2", "QUICK = 1": "QUICK = 2"}


def test_a_scripts_planner_is_known_by_what_it_does_in_any_process(tmp_path):
    """Each script runs as `__main__`, and each process orders its sets in another way."""
    scripts = [SCRIPT, "# A line more.\n" + SCRIPT + "unused = 1"]
    scripts += [SCRIPT.replace(old, new) for old, new in EDITS.items()]
    runner = "import runpy, sys\nfor name in sys.argv[1:]: runpy.run_path(name, None, '__main__')"
    paths = [write(tmp_path / f"{number}.py", text) for number, text in enumerate(scripts)]
    command = [sys.executable, "-c", runner, *paths]
    first, second = (
        subprocess.check_output(
            command, env=os.environ | {"PYTHONHASHSEED": seed}, text=True
        ).split()
        for seed in "12"
    )
    assert first == second
    assert first[0] == first[1]
    assert len(set(first)) == 1 + len(EDITS)


def test_the_runs_that_an_earlier_release_left_unfinished_are_named_and_stay(tmp_path, caplog):
    (tmp_path / "out" / ".runs-0123456789abcdef").mkdir(parents=True)
    old = write(tmp_path / "out/.runs-0123456789abcdef/0.json", '{"verdict": "void", "flows": []}')
    assert qroute.sweep("s.yaml", out="out").runs[0]["verdict"] == "unchecked"
    assert "or version of qroute differ" in caplog.text
    assert old.exists()


def seeds_in(folder):
    return json.loads((folder / "sweep.json").read_text())["seeds"]


@pytest.mark.parametrize("other_seed", [1, 7])
def test_two_sweeps_at_once_into_one_folder_both_keep_their_results(
    other_seed, tmp_path, monkeypatch
):
    """The second starts and ends between two runs of the first. With seed 1 they are the same."""
    out, others = tmp_path / "out", []

    def sweep(seed):
        return qroute.sweep("s.yaml", seed=seed, seeds=2, jobs=1, out=out)

    with monkeypatch.context() as patch:
        after_each_run(patch, lambda: patch.undo() or others.append(sweep(other_seed)))
        first = sweep(1)
    assert seeds_in(first.folder) == [1, 2]
    assert seeds_in(others[0].folder) == [other_seed, other_seed + 1]
    assert (first.folder == others[0].folder) == (other_seed == 1)
    assert not list(out.glob(".*"))


def test_a_folder_is_used_again_only_for_the_very_same_tables(tmp_path):
    out, settings = tmp_path / "out", {"planner": ["exact", "spf"]}

    def folder(**options):
        return qroute.sweep("s.yaml", settings, jobs=1, out=out, **options).folder

    assert folder() == folder() == out
    assert folder(baseline={"planner": "spf"}) == out / "sweep-2"
    write(out / "runs.csv", "what the real clock measured another time")
    assert folder() == out / "sweep-3"
    shutil.rmtree(out)
    out.mkdir()
    write(out / "report.html", "a run's")
    assert folder() == out / "sweep-2"
