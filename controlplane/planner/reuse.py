"""Finds the entries of earlier plans that a change of the network leaves as they are."""

from collections.abc import Mapping, Sequence

import numpy as np

from qroute.controlplane.planner.catalogue import COMPILED
from qroute.controlplane.planner.claims import Pinned
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.search.graph import Limits
from qroute.model.network import COST


def still_valid(
    earlier: Sequence[Plan],
    problem: Problem,
    policy: str,
    limits: Limits,
    pinned: Mapping[int, Pinned],
) -> dict[int, Entries]:
    """By destination. The earlier plans must be for the same routers, links and policies.

    An arc that gets worse cannot improve any answer, so it matters only to entries that touch it.
    An arc that gets better may matter to all.
    """
    network, found = problem.network, {}
    metrics, up = network.metrics, ~network.arcs_of(problem.down)
    same = COST if problem.planner in COMPILED else slice(None)  # a function may read any column
    for plan in reversed(earlier):
        then, old = plan.problem, plan.limits[policy]
        old_metrics, was_up = then.network.metrics, ~network.arcs_of(then.down)
        better = ~was_up | (metrics < old_metrics).any(axis=1) | (limits.shortage < old.shortage)
        if (
            (up & better).any()
            or (then.planner, then.headroom) != (problem.planner, problem.headroom)
            or not then.protects_as(problem)
            or then.traffic != problem.traffic
            or (plan.reads and then.offered is not problem.offered)
            or not np.array_equal(then.network.values[:, same], network.values[:, same])
            or not (then.admitted_by is problem.admitted_by or problem.admitted_by is plan)
        ):
            continue
        changed = ~up | (metrics != old_metrics).any(axis=1) | (limits.shortage != old.shortage)
        worse = np.packbits(was_up & changed)
        for destination, entries in plan.entries[policy].items():
            is_pinned_alike = entries.pinned == pinned.get(destination, ())
            if is_pinned_alike and not (entries.touched & worse).any():
                found[destination] = entries
    return found
