"""The paper's MI-SOCP (section 4), for SCIP.

Queueing takes microseconds where flight takes milliseconds, so both would not fit in the solver's
tolerance. Times are therefore counted from the least flight, as shares of what that leaves.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from qroute.controlplane.reservation.latency import Bucket, Links
from qroute.support.errors import MachineError, WorkLimitError

_TIME_LIMIT_S = 120


class Task(NamedTuple):
    """One flow to find a path and rates for."""

    src: int
    dst: int
    bucket: Bucket  # its deadline is less the slack
    most_mbps: Mapping[int, float]  # for each arc that the answer may use
    to_go_ms: Sequence[float]  # per router, the least of the fixed delays from there
    equal_rates: bool


def solve(links: Links, task: Task, excluded: Sequence[Sequence[int]]) -> dict[int, float] | None:
    """The cheapest rates by arc, in the order of the path, within the solver's tolerance."""
    try:
        from pyscipopt import Model, quicksum
    except ImportError:
        raise MachineError("reserving needs SCIP; run `pip install pyscipopt`") from None
    network, bucket, arcs = links.network, task.bucket, list(task.most_mbps)
    budget_ms = bucket.deadline_ms - task.to_go_ms[task.src]
    unit = max(bucket.rate_mbps, (bucket.burst_kbit + links.per_rate_kbit) / budget_ms)
    low, high = 1.0, {arc: task.most_mbps[arc] / unit for arc in arcs}  # no rate can be lower
    top = max(*high.values(), low)

    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": _TIME_LIMIT_S, "limits/gap": 1e-6, "nlp/disable": True})
    used = {arc: model.addVar(vtype="B") for arc in arcs}
    rate = {arc: model.addVar(ub=high[arc]) for arc in arcs}
    inverse = {arc: model.addVar(ub=1 / low) for arc in arcs}  # the paper's s
    least_rate, burst_time = model.addVar(lb=low, ub=top), model.addVar(ub=1 / low)
    _make_path(model, links, task, used)
    model.addCons(burst_time * least_rate >= 1)  # (13)
    delays = [bucket.burst_kbit / unit * burst_time]
    for arc in arcs:
        x, r, s = used[arc], rate[arc], inverse[arc]
        model.addCons(r <= high[arc] * x)  # (10)
        model.addCons(r >= low * x)
        model.addCons(least_rate <= r + top * (1 - x))  # (11)
        model.addCons(s * r >= x * x)  # (15)
        model.addCons(s >= x / high[arc])
        if task.equal_rates:
            model.addCons(r <= least_rate)
        extra_ms = links.fixed_ms(arc, len(links.users[arc]))
        extra_ms += task.to_go_ms[network.dst[arc]] - task.to_go_ms[network.src[arc]]
        delays += [extra_ms * x, links.per_rate_kbit / unit * s]
        if links.scheduler == "fb":  # (21), the larger of its two branches
            mtu, speed, round_ = links.mtu_kbit, links.speed_mbps[arc], model.addVar()
            model.addCons(round_ >= mtu / budget_ms * (s / unit - x / speed))
            least = links.least_rate_mbps(arc)
            model.addCons(round_ >= mtu / budget_ms / least * (x - unit / speed * r))
            delays.append(budget_ms * round_)
    model.addCons(quicksum(delays) / budget_ms <= 1)  # (12)
    _protect_others(model, links, used, inverse, unit)
    for path in excluded:
        model.addCons(quicksum(used[arc] for arc in path) <= len(path) - 1)
    # A link without cost must still not be given away.
    dearest = max(links.cost[arc] for arc in arcs) or 1
    model.setObjective(quicksum((links.cost[arc] / dearest or 1e-6) * rate[arc] for arc in arcs))
    model.optimize()

    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    if model.getStatus() == "infeasible":
        return None
    if model.getStatus() not in ("optimal", "gaplimit"):
        raise WorkLimitError(f"SCIP found no optimum within {_TIME_LIMIT_S} s")
    onward = {network.src[arc]: arc for arc in arcs if model.getVal(used[arc]) > 0.5}
    rates, at = {}, task.src
    while at != task.dst:
        rates[onward[at]], at = model.getVal(rate[onward[at]]) * unit, network.dst[onward[at]]
    return rates


def _make_path(model: Any, links: Links, task: Task, used: Mapping[int, Any]) -> None:
    """(9). The arcs must include some out of the source, and some into the destination."""
    leaving, entering = defaultdict[int, list](list), defaultdict[int, list](list)
    for arc, x in used.items():
        leaving[links.network.src[arc]].append(x)
        entering[links.network.dst[arc]].append(x)
    for router in dict.fromkeys([*leaving, *entering]):
        balance = int(router == task.src) - int(router == task.dst)
        model.addCons(sum(leaving[router]) - sum(entering[router]) == balance)
        if len(leaving[router]) > 1:
            model.addCons(sum(leaving[router]) <= 1)


def _protect_others(
    model: Any, links: Links, used: Mapping[int, Any], inverse: Mapping[int, Any], unit: float
) -> None:
    """(20) and (23): what the new flow adds to each other one stays within that one's slack."""
    longer_round = {}  # how far 1 / rate exceeds that of the slowest flow so far
    for arc in used if links.scheduler == "fb" else ():
        if (least := links.least_rate_mbps(arc)) < math.inf:
            longer_round[arc] = model.addVar()
            model.addCons(longer_round[arc] >= inverse[arc] - unit / least * used[arc])
    for flow in links.affected_by(list(used)):
        added, slack_ms = [], flow.bucket.deadline_ms - links.worst_case_ms(flow)
        for arc in (arc for arc in flow.rates_mbps if arc in used):
            speed = links.speed_mbps[arc]
            rounds = (speed - flow.rates_mbps[arc]) / unit * longer_round.get(arc, 0)
            added.append(links.mtu_kbit / speed * (used[arc] + rounds))
        model.addCons(sum(added) / slack_ms <= 1)
