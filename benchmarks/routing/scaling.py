"""Time and memory of planning generated meshes, beside the size of their tables."""

from collections.abc import Iterator

from benchmarks.measure import Row, UnavailableError
from qroute import MachineError
from qroute.controlplane.planner.planning import estimated_bytes, make_plan
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.schemes.qroute.problems import problem_of


def run() -> Iterator[Row]:
    for routers in (100, 300, 1000, 3000):
        problem = problem_of(load_scenario(f"mesh:{routers},seed=1"))
        try:
            summary = make_plan(problem).summary()
        except MachineError as error:
            raise UnavailableError(error) from None
        entries = summary["primary_entries"] + summary["backup_entries"]
        total_s = summary["primary_s"] + summary["backup_s"]
        yield {
            "routers": routers,
            "entries": entries,
            "primary_s": summary["primary_s"],
            "total_s": total_s,
            "us_per_entry": 1e6 * total_s / entries,
            "estimated_mib": estimated_bytes(problem) >> 20,
        }
