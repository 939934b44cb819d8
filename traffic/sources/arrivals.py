"""Flows that come and go: Poisson arrivals, which stay for exponential holding times."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from qroute.support.errors import InputError
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.flows import MAX_FLOWS

_LEAST_S = 1e-6


def arriving_flows(
    flow: FlowSpec, per_s: float, holding_s: float | None, seed: Sequence[int]
) -> Iterator[FlowSpec]:
    """Copies of a flow within its time, the first at its start, with numbers after its name.

    Without `holding_s`, each stays until that time ends. The n-th makes the same two draws at any
    rate and holding time, so that runs which differ in those can be compared in pairs.
    """
    if (expected := per_s * flow.duration_s) > MAX_FLOWS:
        raise InputError(f"about {expected:,.0f} flows would arrive; the limit is {MAX_FLOWS:,}")
    random, since_s, number = np.random.default_rng(seed), 0.0, 1
    while since_s < flow.duration_s:
        gap, stay = random.standard_exponential(2).tolist()
        duration_s = flow.duration_s - since_s
        if holding_s is not None:
            duration_s = min(max(stay * holding_s, _LEAST_S), duration_s)
        name, start_s = f"{flow.name}-{number}", flow.start_s + since_s
        yield dataclasses.replace(flow, name=name, start_s=start_s, duration_s=duration_s)
        since_s += gap / per_s
        number += 1
