"""The share of flows that keep their policy in `sim`, by application and by the number of failed
links (the QROUTE paper's figures 8b and 8c). As there, the controller does not replan.

Each seed draws its own mesh, flows and failures, and every planner meets the same ones.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from qroute.controlplane.controller.settings import Settings
from qroute.model.policy import BEST_EFFORT
from qroute.scenarios.events import expand
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.links import EventSection
from qroute.scenarios.studies.means import Metric, Row, groups, means
from qroute.scenarios.studies.study import Options, Plot, SweepStudy
from qroute.scenarios.sweep.intervals import share_interval
from qroute.scenarios.sweep.sweep import Build
from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.generators import profile_for

HEADROOM = 0.02  # for serialisation and queueing, which only `exact` sees
_SETTLE_S, _SEND_S = 0.1, 3.0
_COUNTS = ("flows", "routable", "delivered", "compliant")
_OF_ALL = Metric("compliant_of_all_pct", "Flows that keep their policy (%)", share_interval)
_OF_ROUTABLE = Metric("compliant_pct", "Routable flows that keep it (%)", share_interval)


def loaded_scenario(options: Options) -> Scenario:
    """Flows between random pairs of hosts, with each policy in turn and its usual traffic."""
    size = 1000 if options.full else 100
    base = options.network or load_scenario(f"mesh:{size},seed={options.seed}")
    if len(base.hosts) < 2:
        raise InputError("the study needs at least two hosts")
    random, flows = np.random.default_rng(options.seed), []
    policies = [policy for policy in base.policies.values() if policy != BEST_EFFORT]
    for i in range(options.flows or (1000 if options.full else 200)):
        src, dst = (base.hosts[k] for k in random.choice(len(base.hosts), 2, replace=False))
        policy = policies[i % len(policies)]
        flows.append(FlowSpec(f"f{i}", src, dst, policy, profile_for(policy), _SEND_S, _SETTLE_S))
    headroom = HEADROOM if options.headroom is None else options.headroom
    scenario = Scenario(
        name=base.name,
        network=base.network,
        hosts=base.hosts,
        scheme=base.scheme,
        policies=base.policies,
        risk_groups=base.risk_groups,
        queueing=base.queueing,
        flows=flows,
        duration_s=_SETTLE_S + _SEND_S,
        seed=options.seed,
    )
    return scenario.with_scheme_options(headroom=headroom, settings=Settings(reroute=False))


def _variant(options: Options, settings: Mapping[str, str], seed: int | None) -> Scenario:
    """Each set of failed links contains the smaller ones."""
    section = EventSection.model_validate({"at": 0, "fail_links": settings.get("failed_links", 0)})
    base = loaded_scenario(options if seed is None else dataclasses.replace(options, seed=seed))
    events = expand(section, base.network, {}, np.random.default_rng(base.seed))
    return dataclasses.replace(base, events=events).with_scheme_options(planner=settings["planner"])


def _planners(options: Options) -> tuple[Build, dict[str, list[str]]]:
    return partial(_variant, options), {"planner": list(options.planners)}


def _planners_and_failures(options: Options) -> tuple[Build, dict[str, list[str]]]:
    build, settings = _planners(options)
    links = loaded_scenario(options).network.link_count
    counts = [str(count) for count in (0, 1, 2, 5, 10, 20, 50) if count <= links / 4]
    return build, settings | {"failed_links": counts}


def _shares(flows: Sequence[Row], intact: Sequence[Row]) -> Row:
    """`intact` has the same flows in a run without failures."""
    routable = {flow["flow"] for flow in intact if flow["routed"]}
    routed = [flow for flow in flows if flow["flow"] in routable and flow["admitted"]]
    compliant = sum(flow["compliant"] for flow in routed)
    return {
        "flows": len(flows),
        "routable": len(routed),
        "delivered": sum(flow["received"] > 0 for flow in routed),
        "compliant": compliant,
        "compliant_pct": round(100 * compliant / len(routed), 2) if routed else None,
        "compliant_of_all_pct": round(100 * compliant / len(flows), 2) if flows else None,
    }


def _by_application(runs: list[Row]) -> Iterator[Row]:
    for run in runs:
        for policy, flows in groups(run["flows"], "policy").items():
            yield {
                **run["settings"],
                "policy": policy,
                **_shares(flows, flows),
                "seed": run["seed"],
            }


def _by_failures(runs: list[Row]) -> Iterator[Row]:
    intact: dict[tuple[str, int], list[Row]] = {}
    for run in runs:
        planner, count = run["settings"].values()
        shares = _shares(run["flows"], intact.setdefault((planner, run["seed"]), run["flows"]))
        yield {"planner": planner, "failed_links": int(count), **shares, "seed": run["seed"]}


def _summarise(against: str, rows: list[Row]) -> tuple[list[Row], list[str]]:
    return means(rows, ("planner", against), (_OF_ROUTABLE, _OF_ALL), _COUNTS), []


def _plots(against: str, rows: list[Row]) -> Iterator[Plot]:
    note = "No planner replans, and all meet the same flows and failures."
    yield Plot(_OF_ALL.column, rows, _OF_ALL, against, "planner", note)


APPLICATIONS = SweepStudy(
    _planners, _by_application, partial(_plots, "policy"), partial(_summarise, "policy")
)
FAILURES = SweepStudy(
    _planners_and_failures,
    _by_failures,
    partial(_plots, "failed_links"),
    partial(_summarise, "failed_links"),
)
