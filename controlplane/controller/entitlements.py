"""What each flow's first router is told about it: its number, its priority and its meter."""

import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.plain_tables import PlainTables
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.planner.claims import DEMOTED_PRIORITY, Claim, FlowKey, Place
from qroute.controlplane.planner.plan import Plan
from qroute.model.demands import Bursts
from qroute.p4src.headers import ETHERNET_BYTES
from qroute.p4src.schema import SWITCH
from qroute.support.errors import InputError

_UNMETERED = 0  # this meter is never configured
_TOLERANCE = 1.03
_LEAST_BYTES = 2 * (1500 + ETHERNET_BYTES)
_USUAL_S, _USUAL_PEAK = 0.1, 2.0  # the bursts of a flow for which none are agreed


def meter_config(claim: Claim) -> tuple[int, int, int, int]:
    """cir, cburst, pir and pburst, in bytes of the frames that a host sends."""
    framing, usual_bytes = 1 + ETHERNET_BYTES / claim.size, claim.mbps * 125_000 * _USUAL_S
    bursts = claim.bursts or Bursts(usual_bytes, _USUAL_PEAK, usual_bytes)
    rate = claim.mbps * 125_000 * framing * _TOLERANCE
    ahead = max(bursts.ahead_bytes * framing, _LEAST_BYTES)
    at_once = max(bursts.at_once_bytes * framing, _LEAST_BYTES)
    return math.ceil(rate), math.ceil(ahead), math.ceil(rate * bursts.peak), math.ceil(at_once)


def flows_with_entries(plan: Plan) -> dict[FlowKey, Place]:
    """The flows that need an entry. One on its shared route needs none under FIFO."""
    if plan.problem.by_priority:
        return {key: p for key, p in plan.placement.items() if p.pinned or _is_policed(plan, p)}
    return {key: p for key, p in plan.placement.items() if p.pinned or _is_turned_away(plan, p)}


def _is_policed(plan: Plan, place: Place) -> bool:
    claim = place.claim
    return bool(plan.problem.by_priority and place.admitted and claim.mbps and claim.key.policy)


def _is_turned_away(plan: Plan, place: Place) -> bool:
    """Under priority queueing it travels as best effort instead. So does best effort itself."""
    refusable = place.claim.key.policy and place.arcs and not place.pinned
    return bool(refusable and not place.admitted and not plan.problem.by_priority)


def flow_rows(plan: Plan) -> NDArray:
    """The rows of `flows`, in the order of `flows_with_entries`. None names a meter yet."""
    flows, places = table("flows"), flows_with_entries(plan)
    rows = flows.empty(len(places))
    for row, (key, place) in zip(rows, places.items(), strict=True):
        row[: flows.priority] = place.claim.src, *key
        if _is_turned_away(plan, place):
            row[flows.action] = flows.action_index["turn_away"]
            continue
        row[flows.action], row[flows.column("flow")] = flows.action_index["entitle"], key.number
        if _is_policed(plan, place):
            rank = plan.problem.policies[place.claim.policy].rank
            row[flows.column("queue")] = DEMOTED_PRIORITY if place.is_demoted else rank
    return rows


class Entitlements:
    """Writes the table `flows` and the meters that it names."""

    def __init__(self, switches: Switches, plain: PlainTables) -> None:
        self._switches, self._plain = switches, plain
        self._configs: dict[tuple[int, int], tuple[int, ...]] = {}  # by router and meter

    def forget(self) -> None:
        """The meters may not be as they were left."""
        self._configs = {}

    async def held(self) -> dict[FlowKey, bool]:
        """The flows that the routers have entries for, and whether each is let in."""
        flows = table("flows")
        entitle, rows = flows.action_index["entitle"], await self._plain.get("flows")
        return {_key(row): row[flows.action] == entitle for row in rows.tolist()}

    async def set(self, plan: Plan) -> None:
        """A flow keeps its meter. A new one gets a meter that no entry names, before its entry."""
        flows, places = table("flows"), flows_with_entries(plan)
        old = (await self._plain.get("flows")).tolist()
        at = flows.column("meter_index")
        meters = {_key(row): row[at] for row in old if row[at]}
        taken = {(row[SWITCH], row[at]) for row in old}
        unused = defaultdict[int, itertools.count](lambda: itertools.count(_UNMETERED + 1))
        rows, configs = flow_rows(plan), {}
        for row, (key, place) in zip(rows, places.items(), strict=True):
            router = place.claim.src
            if _is_policed(plan, place):
                free = (i for i in unused[router] if (router, i) not in taken)
                row[at] = index = meters.get(key) or next(free)
                config = meter_config(place.claim)
                if key not in meters or self._configs.get((router, index)) != config:
                    configs[router, index] = config
        _check_size(plan, rows)
        if configs:
            changed = np.array([(*where, *config) for where, config in configs.items()])
            await self._switches.write_meters("flow_meters", changed)
            self._configs |= configs
        await self._plain.set("flows", rows)


def _key(row: list[int]) -> FlowKey:
    return FlowKey(*row[SWITCH + 1 : table("flows").priority])


def _check_size(plan: Plan, rows: NDArray) -> None:
    """A router has as many as the variant's table holds, and as it has meters that can be named."""
    flows, schema = table("flows"), plan.problem.variant.program.schema
    meters = min(schema.meters["flow_meters"].size, 1 << flows.bits[flows.column("meter_index")])
    size = min(schema.tables["flows"].size, meters)
    needed = np.bincount(rows[:, SWITCH], minlength=1)
    np.maximum.at(needed, rows[:, SWITCH], rows[:, flows.column("meter_index")] + 1)
    if len(rows) and needed.max() > size:
        router = plan.problem.network.routers[int(needed.argmax())]
        raise InputError(
            f"too many flows that start at router {router!r} are pinned, policed or turned away "
            f"at a time; the limit is {size - 1:,}"
        )
