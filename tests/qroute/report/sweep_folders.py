"""Sweeps' folders whose every number is known."""

import itertools
import json

from qroute.model.writers import csv_text

PLANNERS = ["exact", "=1+1", r"_$\oops$ <b>"]
DELAYS = ["10ms", "2ms", "5ms"]


def mean_of(planner, delay):
    return 10 * PLANNERS.index(planner) + int(delay.removesuffix("ms"))


def write_sweep(folder):
    """Seed 3 of every setting is void, and flow `dead` delivers nothing."""
    settings = {"planner": PLANNERS, "link_defaults.delay": DELAYS}
    about = {"version": 1, "scenario": "<i>", "backend": "sim", "settings": settings}
    (folder / "sweep.json").write_text(json.dumps(about | {"seeds": [1, 2, 3]}))
    runs, summary = [], []
    for values in itertools.product(PLANNERS, DELAYS):
        mean = mean_of(*values)
        for seed, verdict, error in (1, "passed", ""), (2, "failed", ""), (3, "void", "too slow"):
            runs.append([*values, seed, verdict, error, "call", "voip", mean + seed])
            runs.append([*values, seed, verdict, error, "dead", "voip", None])
        summary.append([*values, "*", "loss_pct", 2, mean, mean - 1, mean + 2])
        summary.append([*values, "call", "loss_pct", 1, mean / 2, None, None])
    columns = ["seed", "verdict", "error", "flow", "policy", "delay_ms"]
    (folder / "runs.csv").write_text(csv_text([*settings, *columns], runs))
    columns = ["flow", "metric", "n", "mean", "low", "high"]
    (folder / "summary.csv").write_text(csv_text([*settings, *columns], summary))
    return folder
