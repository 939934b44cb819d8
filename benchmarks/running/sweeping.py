"""A sweep of `resilience` as a command, against the work of its 600 runs alone."""

import gc
import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.measure import Row, children_cpu_s, seconds, timed
from qroute.cli.running.demo import EXAMPLES
from qroute.scenarios.runner import run_scenario
from qroute.support.machine import usable_cores
from qroute.sweeps import builder

_PLANNERS = ("exact", "paper", "ti-lfa", "lfa", "spf")
_FAILURES = ("0", "1", "2", "3", "4", "5")
_SEEDS = 20


def _own_work_s() -> float:
    """The CPU time of the runs, with everything imported, loaded and planned beforehand."""
    build, total_s = builder(EXAMPLES["resilience"]), 0.0
    for planner in _PLANNERS:
        first = build({"planner": planner}, None)
        plan = first.scheme.planning(first.layout(sends_flows=True))()
        run_scenario(first, "sim", plan=plan)
        gc.freeze()
        for count, seed in itertools.product(_FAILURES, range(1, _SEEDS + 1)):
            scenario = build({"planner": planner, "events.0.fail_links": count}, seed)
            total_s += timed(run_scenario, scenario, "sim", None, plan).cpu_s
            gc.collect()
    return total_s


def run() -> Iterator[Row]:
    work_s = _own_work_s()
    command = [sys.executable, "-m", "qroute", "sweep", "resilience"]
    command += ["--set", f"planner={','.join(_PLANNERS)}", "--seeds", str(_SEEDS)]
    command += ["--set", f"events.0.fail_links={','.join(_FAILURES)}"]
    before_s = children_cpu_s()
    with tempfile.TemporaryDirectory() as folder:
        wall_s = seconds(subprocess.check_output, [*command, "--out", folder])
    cpu_s = children_cpu_s() - before_s
    yield {"cores": usable_cores(), "own_work_s": work_s, "wall_s": wall_s, "cpu_s": cpu_s} | {
        "wall_ratio": wall_s / (work_s / usable_cores()),
        "cpu_ratio": cpu_s / work_s,
    }
