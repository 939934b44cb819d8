"""What range matching and addition cost on BMv2 (the QROUTE paper's figure 8a).

The baseline is the same compiled program with the transit table's metric keys and the additions
taken out, on the same switches and path, so nothing else differs.
"""

import copy
import json
import math
from collections.abc import Iterator
from functools import partial

from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.model.network import Link, Network
from qroute.model.parsing.topology import Topology
from qroute.model.units import METRIC_MAX
from qroute.p4src.program import Program
from qroute.p4src.qroute import qroute_program
from qroute.scenarios.loader import bare_scenario
from qroute.scenarios.studies.means import Metric, Row, means
from qroute.scenarios.studies.study import Options, Plot, Study
from qroute.scenarios.sweep.intervals import mean_interval
from qroute.testbed.backends.real import RealBackend

_ROUTERS = 9
_DELAY = Metric("delay_us", "Median one-way delay (µs)")
_ADDED = Metric(
    "added_per_switch_us", "Added at each switch (µs)", partial(mean_interval, least=-math.inf)
)


def plain_program() -> Program:
    """Forwarding by policy and egress router alone."""
    pipeline = json.loads(qroute_program().bmv2_json)
    p4info = copy.deepcopy(qroute_program().p4info)
    for name in ("transit", "shared_transit"):
        [spec] = (t for t in pipeline["pipelines"][0]["tables"] if t["name"] == name)
        [info] = (t for t in p4info["tables"] if t["preamble"]["name"] == name)
        spec["key"] = [key for key in spec["key"] if key["match_type"] == "exact"]
        info["matchFields"] = [key for key in info["matchFields"] if key["matchType"] == "EXACT"]
        spec["match_type"] = "exact"
    for action in pipeline["actions"]:
        if action["name"] == "add_metrics":
            action["primitives"] = []
    return Program(json.dumps(pipeline).encode(), p4info)


async def _load(backend: RealBackend, program: Program, installed: dict[str, NDArray]) -> None:
    """Replace the program, and give it the same routes."""
    switches = backend.switches(program)
    await switches.connect()
    for name, table in program.schema.tables.items():
        original, rows = qroute_program().schema.tables[name], installed[name]
        if table.columns != original.columns:  # keep each cell's default entry
            if "elapsed_loss.high" in original.columns:
                rows = rows[rows[:, original.column("elapsed_loss.high")] == METRIC_MAX]
            rows = rows[:, [original.column(column) for column in table.columns]]
            rows[:, table.priority] = 0
            rows = rows[
                sorted({tuple(row[: table.action]): i for i, row in enumerate(rows)}.values())
            ]
        await switches.write(Operation.INSERT, table, rows)
    await switches.close()


def _measure(planner: str, options: Options) -> Iterator[Row]:
    """Median delays. Each seed starts new switches, and the programs take turns to go first."""
    network = Network(Link(f"r{i}", f"r{i + 1}") for i in range(_ROUTERS - 1))
    scenario = bare_scenario(Topology(network), "line")
    delays_us: dict[tuple[str, int], float] = {}
    programs = [("plain", plain_program()), ("qroute", qroute_program())]
    with scenario.with_scheme_options(planner=planner, reroute=False).start("bmv2") as testbed:
        backend = testbed.live.backend
        assert isinstance(backend, RealBackend)
        testbed.stop_controller()
        tables = qroute_program().schema.tables
        installed = {
            name: backend.call(testbed.live.backend.bystander.read(tables[name])) for name in tables
        }
        running = "qroute"
        for name, program in programs if options.seed % 2 else reversed(programs):
            if name != running:
                backend.call(_load(backend, program, installed))
                running = name
            for switches in range(3, _ROUTERS + 1, 2):
                flow = testbed.start_flow(
                    "r0", f"r{switches - 1}", "voip", rate="400kbps", duration=0.4
                )
                result = flow.wait()
                assert result.delay_p50_ms is not None, f"{name} forwards nothing"
                delays_us[name, switches] = 1000 * result.delay_p50_ms
    for switches in range(3, _ROUTERS + 1, 2):
        plain, ours = delays_us["plain", switches], delays_us["qroute", switches]
        yield {
            "planner": planner,
            "switches": switches,
            "plain_us": round(plain, 1),
            "qroute_us": round(ours, 1),
            "added_per_switch_us": round((ours - plain) / switches, 1),
        }


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    delays = [_DELAY._replace(column=column) for column in ("plain_us", "qroute_us")]
    return means(rows, ("planner", "switches"), [*delays, _ADDED]), []


def _plots(rows: list[Row]) -> Iterator[Plot]:
    note = "The plain program is QROUTE's without its range matches and additions."
    both = [
        row | {_DELAY.column: row[f"{kind}_us"], "program": f"{kind}, {row['planner']}"}
        for kind in ("plain", "qroute")
        for row in rows
    ]
    yield Plot(_DELAY.column, both, _DELAY, "switches", "program", note)
    yield Plot(_ADDED.column, rows, _ADDED, "switches", "planner", note)


OVERHEAD = Study(
    lambda options: options.planners, _measure, _plots, _summarise, seeds=(3, 15), alone=True
)
