"""The share of flows that keep their policy in `sim`, by application and by the number of failed
links (the QROUTE paper's figures 8b and 8c). As there, the controller does not replan."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.planning import make_plan
from qroute.model.policy import BEST_EFFORT
from qroute.scenarios.events import expand
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.runner import run_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.links import EventSection
from qroute.scenarios.studies.charts import bars, lines
from qroute.scenarios.studies.study import NewFigure, Options, Row, Study, planners
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.generators import profile_for
from qroute.traffic.verdict import FlowResult

HEADROOM = 0.02  # for serialisation and queueing, which the planner does not see
_SETTLE_S, _SEND_S = 0.1, 3.0


def loaded_scenario(options: Options) -> Scenario:
    """Flows between random pairs of hosts, with each policy in turn and its usual traffic."""
    size = 1000 if options.full else 100
    base = options.network or load_scenario(f"mesh:{size},seed={options.seed}")
    if len(base.hosts) < 2:
        raise InputError("the study needs at least two hosts")
    random, flows = np.random.default_rng(options.seed), []
    policies = [policy for policy in base.problem.policies.values() if policy != BEST_EFFORT]
    for i in range(options.flows or (1000 if options.full else 200)):
        src, dst = (base.hosts[k] for k in random.choice(len(base.hosts), 2, replace=False))
        policy = policies[i % len(policies)]
        flows.append(FlowSpec(f"f{i}", src, dst, policy, profile_for(policy), _SEND_S, _SETTLE_S))
    scenario = Scenario(
        base.name,
        base.problem,
        base.hosts,
        flows,
        settings=Settings(reroute=False),
        duration_s=_SETTLE_S + _SEND_S,
        seed=options.seed,
    )
    headroom = HEADROOM if options.headroom is None else options.headroom
    return scenario.with_problem(flows=Counter(f.policy.name for f in flows), headroom=headroom)


def _shares(flows: Sequence[FlowResult], routable: set[str]) -> Row:
    routed = [flow for flow in flows if flow.name in routable and flow.admitted]
    compliant = sum(flow.compliant for flow in routed)
    return {
        "flows": len(flows),
        "routable": len(routed),
        "delivered": sum(flow.received > 0 for flow in routed),
        "compliant": compliant,
        "compliant_pct": round(100 * compliant / len(routed), 2) if routed else None,
        "compliant_of_all_pct": round(100 * compliant / len(flows), 2) if flows else None,
    }


def _routable(flows: Sequence[FlowResult]) -> set[str]:
    return {flow.name for flow in flows if any(flow.paths)}


def _by_application(planner: str, options: Options) -> Iterator[Row]:
    flows = run_scenario(loaded_scenario(options).with_problem(planner=planner), "sim").flows
    for name in dict.fromkeys(flow.policy.name for flow in flows):
        own = [flow for flow in flows if flow.policy.name == name]
        yield {"planner": planner, "policy": name, **_shares(own, _routable(flows))}


def _failure_cases(options: Options) -> list[tuple[str, int]]:
    links = loaded_scenario(options).problem.network.link_count
    counts = [count for count in (0, 1, 2, 5, 10, 20, 50) if count <= links / 4]
    return list(itertools.product(options.planners, counts))


_last_plan: dict[str, Plan] = {}  # a worker's cases mostly share it


def _by_failures(case: tuple[str, int], options: Options) -> Iterator[Row]:
    """Each set of failed links contains the smaller ones."""
    planner, count = case
    scenario = loaded_scenario(options).with_problem(planner=planner)
    network, key = scenario.problem.network, planner + options.fingerprint()
    if not (plan := _last_plan.get(key)):
        _last_plan.clear()
        plan = _last_plan[key] = make_plan(scenario.closed_problem())
    refused = {(policy, src, dst) for policy, src, dst, routed in plan.exceptions() if not routed}
    routable = {
        flow.name
        for flow in scenario.flows
        if (flow.policy.name, flow.src.router, flow.dst.router) not in refused
    }
    section = EventSection.model_validate({"at": 0, "fail_links": count})
    events = expand(section, network, {}, np.random.default_rng(options.seed))
    flows = run_scenario(dataclasses.replace(scenario, events=events), "sim", plan=plan).flows
    yield {"planner": planner, "failed_links": count, **_shares(flows, routable)}


def _draw_applications(rows: list[Row], new_figure: NewFigure) -> None:
    bars(
        new_figure().subplots(),
        rows,
        "policy",
        "compliant_of_all_pct",
        "flows that keep their policy (%)",
    )


def _draw_failures(rows: list[Row], new_figure: NewFigure) -> None:
    lines(
        new_figure().subplots(),
        rows,
        "failed_links",
        "compliant_of_all_pct",
        "flows that keep their policy (%)",
    )


APPLICATIONS = Study(planners, _by_application, _draw_applications)
FAILURES = Study(_failure_cases, _by_failures, _draw_failures)
