"""Runs that list their flows, against a whole plan of mesh-1000 with backups for links."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Row, beside, data, spread, timed
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.planning import make_plan
from qroute.scenarios.events import expand
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.runner import RunResult, run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.links import EventSection
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.scenarios.studies.compliance import loaded_scenario
from qroute.scenarios.studies.study import Options


def _with_flows(base: Scenario, flows: int) -> Scenario:
    """Between random routers, with each of the ten policies in turn."""
    scenario = loaded_scenario(Options(network=base, flows=flows))
    return scenario.with_scheme_options(settings=Settings())


def _start(scenario: Scenario) -> None:
    """Plan, install, and stop again."""
    scenario.start("sim", sends_flows=True).close()


def run() -> Iterator[Row]:
    mesh = load_scenario(data("mesh/mesh-1000.csv"))
    few, many = _with_flows(mesh, 100), _with_flows(mesh, 1000)
    _start(few)  # loads the kernels
    whole = sorted(timed(make_plan, problem_of(mesh)) for _ in range(3))[1]
    yield {"work": "whole_plan", **whole._asdict()}
    yield {"work": "start_100_flows", **beside([timed(_start, few) for _ in range(5)], [whole] * 5)}

    # The link is one that a flow crosses. The new plan has its detours too, and places all flows.
    plan = many.scheme.planning(many.layout(sends_flows=True))()
    network, times, shares = plan.problem.network, [], []
    for place in list(plan.placement.values())[:9]:
        link = int(network.link[place.arcs[len(place.arcs) // 2]])
        failed = dataclasses.replace(plan.problem, down=frozenset([link]))
        times.append(timed(make_plan, failed, [plan]))
        shares.append(make_plan(failed, [plan]).computed / plan.computed)
    row = beside(times, [whole] * len(times))
    yield {"work": "replan_1000_flows", **row, "share_recomputed": spread(shares)}
    del plan

    results: list[RunResult] = []
    time = timed(lambda: results.append(_run_large()))
    routable = [flow for flow in results[0].flows if any(flow.paths)]
    counts = {"routable": len(routable), "compliant": sum(flow.compliant for flow in routable)}
    yield {"work": "run_10000_routers", **beside([time], [whole]), **counts}


def _run_large() -> RunResult:
    """1,000 flows for 3 s, with routers protected. Ten links fail, and the controller replans."""
    scenario = _with_flows(load_scenario("mesh:10000,seed=1"), 1000).with_scheme_options(
        protect="routers"
    )
    section = EventSection.model_validate({"at": "0.5s", "fail_links": 10, "over": "2s"})
    events = expand(section, scenario.network, {}, np.random.default_rng(1))
    events.sort(key=lambda event: event.at_s)
    return run_scenario(dataclasses.replace(scenario, events=events), "sim")
