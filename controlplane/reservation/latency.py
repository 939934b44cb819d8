"""The closed formulas: a scheduler's latency, and a flow's worst-case delay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qroute.model.network import BANDWIDTH, COST, DELAY, JITTER, Network
from qroute.support.errors import unknown

SCHEDULERS = ("srp", "gb", "wrp", "fb")
UNLIMITED_MBPS = 1e6  # what a link without a bandwidth counts as


@dataclass(frozen=True)
class Bucket:
    """In any time t, the flow sends at most its burst and its rate times t."""

    rate_mbps: float
    burst_kbit: float
    deadline_ms: float


@dataclass(frozen=True, eq=False)
class Held:
    """A flow, and the rates that are reserved for it."""

    bucket: Bucket
    rates_mbps: dict[int, float]  # by arc, in the order of its path


class Links:
    """The arcs, their scheduler, and the flows that hold rates on them.

    `kept_back` is a share of each link for other traffic, which then counts as one more flow.
    """

    def __init__(
        self,
        network: Network,
        scheduler: str,
        mtu_kbit: float = 12.0,
        node_delay_ms: float = 0.04,
        kept_back: float = 0.0,
    ) -> None:
        if scheduler not in SCHEDULERS:
            raise unknown("scheduler", scheduler, SCHEDULERS)
        self.network, self.scheduler, self.mtu_kbit = network, scheduler, mtu_kbit
        values, self._kept_back = network.values, kept_back
        self.speed_mbps: list[float] = np.minimum(values[:, BANDWIDTH], UNLIMITED_MBPS).tolist()
        self.cost: list[float] = values[:, COST].tolist()
        self._flight_ms = (values[:, DELAY] + values[:, JITTER] / 2 + node_delay_ms).tolist()
        self.users: list[list[Held]] = [[] for _ in self.cost]
        self.per_rate_kbit = mtu_kbit * (6 if scheduler == "gb" else 1)  # (6), the upper bound

    def free_mbps(self, arc: int) -> float:
        """What no flow holds, and is not kept back."""
        taken = math.fsum(flow.rates_mbps[arc] for flow in self.users[arc])
        return self.speed_mbps[arc] * (1 - self._kept_back) - taken

    def least_rate_mbps(self, arc: int) -> float:
        """The lowest rate that any flow holds on an arc, or infinity."""
        return min((flow.rates_mbps[arc] for flow in self.users[arc]), default=math.inf)

    def fixed_ms(self, arc: int, others: int) -> float:
        """What an arc adds whatever the rate, where so many other flows hold one."""
        packets = {"srp": 1, "gb": 2}.get(self.scheduler, others + (self._kept_back > 0))
        return self._flight_ms[arc] + packets * self.mtu_kbit / self.speed_mbps[arc]

    def rated_ms(self, arc: int, rate_mbps: float, least_mbps: float) -> float:
        """The rest of (4), (6) and (7). For FB it is (21), which is never less than (8)."""
        latency_ms, speed = self.per_rate_kbit / rate_mbps, self.speed_mbps[arc]
        if self.scheduler == "fb":
            latency_ms += self.mtu_kbit / speed * (speed - rate_mbps) / min(rate_mbps, least_mbps)
        return latency_ms

    def worst_case_ms(self, flow: Held, joining: Held | None = None) -> float:
        """(3), among the flows that there are, and `joining`."""
        delay_ms = flow.bucket.burst_kbit / min(flow.rates_mbps.values())
        for arc, rate in flow.rates_mbps.items():
            present = (
                *self.users[arc],
                *([joining] if joining and arc in joining.rates_mbps else ()),
            )
            others = [other.rates_mbps[arc] for other in present if other is not flow]
            delay_ms += self.fixed_ms(arc, len(others))
            delay_ms += self.rated_ms(arc, rate, min(others, default=math.inf))
        return delay_ms

    def affected_by(self, arcs: Sequence[int]) -> list[Held]:
        """The flows that a new one on these arcs would make slower."""
        sharing = (flow for arc in arcs for flow in self.users[arc])
        return list(dict.fromkeys(sharing)) if self.scheduler in ("wrp", "fb") else []
