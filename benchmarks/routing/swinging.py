"""Whether flows change their paths, or the controller its plan, in ten minutes of overload."""

from collections.abc import Iterator
from typing import Any

from benchmarks.measure import Row
from benchmarks.routing.changes import CLASSES
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.runner import run_scenario

SETTLING_S = 10
_GEANT = "topohub:topozoo/Geant2010,bandwidth=10Mbps"


def swings(topology: str = _GEANT, duration_s: int = 600, pairs: int = 20, **keys: Any) -> Row:
    """The three classes of `changes`, at 1.5 times what any routing could carry."""
    demands = {"matrix": "gravity", "pairs": pairs, "load": "150%", "classes": CLASSES}
    content = {"version": 2, "topology": topology, "demands": demands, "duration": f"{duration_s}s"}
    result = run_scenario(scenario_from_mapping(content | keys), "sim")
    moves = [sum(s > SETTLING_S for s in flow._timeline["since_s"]) for flow in result.flows]
    late_notes = [note for note in result.controller_log if note.time_s > SETTLING_S]
    admitted = [flow for flow in result.flows if flow.policy.id and flow.admitted]
    return keys | {
        "flows": len(result.flows),
        "full_links": sum(link.mean_pct > 95 for link in result.links),
        "path_changes": sum(moves),
        "most_of_one_flow": max(moves),
        "plans": sum(note.kind == "plan" for note in late_notes),
        "admitted": len(admitted),
        "never_violated": sum(not flow.violated_s for flow in admitted),
    }


def run() -> Iterator[Row]:
    yield swings(queueing="priority", best_effort="cheapest")
    yield swings(queueing="priority", best_effort="balanced")
    yield swings(queueing="fifo", best_effort="cheapest")
