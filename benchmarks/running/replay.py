"""Compliance on measured latencies between real hosts, with and without replanning."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, data
from qroute.scenarios.events import REPLAY
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario

SLICES = 24


def replay(folder: Path, reroute: bool, routers: int = 30, slice_s: int = 10) -> Row:
    """Each pair sends one flow in each slice, from its very start."""
    random = np.random.default_rng(1)
    ends = [random.choice(routers, 2, replace=False) for _ in range(2 * routers)]
    flow = {"policy": "overlay", "rate": "16kbps", "size": 100, "duration": f"{slice_s - 0.5}s"}
    scenario = {
        "topology": f"{folder}/SeattleData_1,routers={routers},neighbours=4,"
        "time_unit=s,times=round-trip",
        "policies": {"overlay": {"delay": "300ms"}},
        "replay": {"files": f"{folder}/SeattleData_*", "every": f"{slice_s}s"},
        "controller": {"reroute": reroute},
        "duration": f"{SLICES * slice_s}s",
        "flows": [
            flow | {"from": f"r{a}", "to": f"r{b}", "start": f"{i * slice_s}s"}
            for i in range(SLICES)
            for a, b in ends
        ],
    }
    loaded = scenario_from_mapping(scenario)
    policies = {name: loaded.policies[name] for name in ("overlay", "best_effort")}
    result = run_scenario(dataclasses.replace(loaded, policies=policies), "sim")
    return {
        "replanning": reroute,
        "slices": sum(event.method == REPLAY for event in loaded.events),
        "flows": len(result.flows),
        "compliant_pct": 100 * float(np.mean([flow.compliant for flow in result.flows])),
        "lost_pct": float(np.mean([flow.loss_pct for flow in result.flows])),
        "plans": sum(note.kind == "plan" for note in result.controller_log),
    }


def run() -> Iterator[Row]:
    for reroute in (False, True):
        yield replay(data("latency/seattle"), reroute)
