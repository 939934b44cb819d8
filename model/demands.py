"""A request for bandwidth between two routers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qroute.model import arguments
from qroute.support.errors import InputError


@dataclass(frozen=True, slots=True)
class Demand:
    """One path from `src` to `dst` must carry it whole, within `delay_ms` and `hops`."""

    id: str
    src: str
    dst: str
    bandwidth_mbps: float
    delay_ms: float = math.inf
    hops: float = math.inf

    def __post_init__(self) -> None:
        for name in ("id", "src", "dst"):
            if type(getattr(self, name)) is not str:
                object.__setattr__(self, name, arguments.name(name, getattr(self, name)))
        for name in ("bandwidth_mbps", "delay_ms", "hops"):
            if type(getattr(self, name)) is not float:
                object.__setattr__(self, name, arguments.quantity(name, getattr(self, name)))
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} is {getattr(self, name):g}; it must be zero or more")
        if math.isinf(self.bandwidth_mbps):
            raise InputError("bandwidth_mbps must be finite")
        if math.isfinite(self.hops) and self.hops % 1:
            raise InputError(f"hops is {self.hops:g}; it must be a whole number")


class Bursts(NamedTuple):
    """How far a flow may run ahead of its entitlement."""

    ahead_bytes: float  # in all
    peak: float  # its highest rate meanwhile, as a multiple
    at_once_bytes: float  # beyond even that
