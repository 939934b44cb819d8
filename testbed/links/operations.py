"""What a testbed does to the links of a running network, on any backend."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qroute.testbed.links import fabric as channels
from qroute.testbed.links.fabric import LINK_USE, Fabric
from qroute.testbed.links.sinks import Mail, take_from_tap


class Links:
    """No frame may move during a call. `tap` has the frames that reach hosts in a packet test."""

    def __init__(self, fabric: Fabric, tap: Mail, now_ns: Callable[[], int]) -> None:
        self._fabric, self._tap, self._now_ns = fabric, tap, now_ns
        self._traces: dict[int, NDArray] = {}  # by arc; the fabric has only their addresses

    def cut(self, arcs: NDArray, severed: bool) -> None:
        """Have arcs lose all frames, or pass them again."""
        channels.cut(self._fabric, arcs, severed)

    def shape(self, arcs: NDArray, values: NDArray, bursts: NDArray, untraced: NDArray) -> None:
        """Give arcs rows of `Network.values`, and loss bursts. Those `untraced` end any trace."""
        channels.shape(self._fabric, arcs, values, bursts)
        self._fabric.channels["trace_at"][untraced] = 0

    def follow_trace(self, arcs: NDArray, times_ms: NDArray) -> None:
        """Have arcs send at the delivery opportunities of a trace that starts now."""
        channels.follow_trace(self._fabric, arcs, times_ms, self._now_ns())
        self._traces |= dict.fromkeys(arcs.tolist(), times_ms)

    def use(self) -> NDArray:
        """By channel, its `LINK_USE` so far. Only `busy_ns` and `bytes` count OAM frames."""
        return np.stack([self._fabric.channels[name] for name in LINK_USE], axis=1)

    def take_frames(self) -> list[tuple[int, int, bytes]]:
        """What the tap has kept since the last call: each frame's host, time and bytes."""
        return take_from_tap(self._tap)
