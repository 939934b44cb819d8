"""Probes across every link, and the one-way delays that they show.

In each round the controller sends a probe out of every port, and a heartbeat to every router and
straight back. A probe is timed by the two routers' own clocks. The heartbeats relate those to the
controller's, as NTP does, and show that a slow or silent link is not merely a busy router.

The links of the real backends time a probe themselves, since BMv2's clock is the wall's and not
the run's. Where a probe has such a stamp, the routers' clocks are not needed.
"""

from collections import deque
from itertools import islice
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import FRAME_BYTES, Inbox, Switches
from qroute.model.addresses import CPU_PORT
from qroute.model.network import Network
from qroute.p4src.qroute import ETHERTYPE_PROBE

PROBE = np.dtype(
    [
        ("addresses", "V12"),
        ("ether_type", ">u2"),
        ("port", ">u2"),
        ("tag", ">u4"),  # the arc; in a heartbeat, the census number
        ("round", ">u4"),
        ("sent_us", ">i8"),
        ("received_us", ">i8"),
        ("link_us", "=i4"),  # 1 more than the link took, if it says so; else 0
        ("session", ">u4"),  # tells this controller's probes from those of an earlier one
        ("controller_us", ">i8"),
    ]
)
assert PROBE.itemsize == FRAME_BYTES
STAMP_AT = 40  # where `link_us` lies
_PRIORITY_SHIFT = 13  # in the bits above the port
_ROUNDS_PER_WINDOW = 100  # clocks drift, so old comparisons must lapse
_LAG_READINGS, _NEWEST_READINGS = 64, 8


def probe_mbps(probe_s: float) -> float:
    """What probes at this interval take of each link."""
    return FRAME_BYTES * 8e-6 / probe_s if probe_s else 0.0


class Samples(NamedTuple):
    """The probes that have crossed a link."""

    arc: NDArray  # (probes,): the one that it crossed
    round: NDArray  # (probes,): in which it was sent
    delay_ms: NDArray  # (probes,): NaN until both clocks are known


class Prober:
    """Sends the rounds of one controller. Probes wait in the queue of `priority`."""

    def __init__(self, network: Network, switches: Switches, session: int, priority: int) -> None:
        self.round = 0
        self.heard = np.zeros(len(network.routers), np.int64)  # each router's newest heartbeat
        self._network, self._switches = network, switches
        self._session = session % 2**32
        self._stamped = False
        self._senders = np.concatenate([network.src, np.arange(len(network.routers))])
        self._frames = np.zeros(len(self._senders), PROBE)
        self._frames["ether_type"], self._frames["session"] = ETHERTYPE_PROBE, self._session
        self._frames["port"], self._frames["tag"] = CPU_PORT, np.arange(len(self._senders))
        self._frames["port"][: len(network.src)] = priority << _PRIORITY_SHIFT | network.port
        # By window and router: the least apparent time to the router, and the least back.
        self._least_us = np.full((2, 2, len(network.routers)), np.inf)
        self._lag_ms: deque[float] = deque([0.0], _LAG_READINGS)

    @property
    def lag_ms(self) -> float:
        """How much longer than at best the routers have lately taken to handle a heartbeat."""
        if self._stamped:
            return 0.0  # their lag is then in no sample
        return max(fmean(self._lag_ms), fmean(islice(reversed(self._lag_ms), _NEWEST_READINGS)))

    def __len__(self) -> int:
        return len(self._frames)

    def send_round(self, census: int) -> None:
        """Send a probe over each arc, and a heartbeat with the census number to each router."""
        self.round += 1
        if self.round % _ROUNDS_PER_WINDOW == 0:
            self._least_us[1], self._least_us[0] = self._least_us[0], np.inf
        self._frames["round"] = self.round % 2**32
        self._frames["tag"][len(self._network.src) :] = census
        self._switches.send(self._senders, self._frames.view(np.uint8).reshape(-1, FRAME_BYTES))

    def forget_clock(self, router: int) -> None:
        """A router may have restarted, with another clock."""
        self._least_us[:, :, router] = np.inf

    def read(self, inbox: Inbox) -> Samples:
        """Take in the heartbeats, and return what the probes measured."""
        network, probes = self._network, inbox.frames.view(PROBE)[:, 0]
        ours = (probes["ether_type"] == ETHERTYPE_PROBE) & (probes["session"] == self._session)
        rounds = self.round - (self.round - probes["round"].astype(np.int64)) % 2**32

        beat = ours & (probes["port"] == CPU_PORT)
        routers, clock_us = inbox.switches[beat], probes["sent_us"][beat]
        np.maximum.at(self.heard, routers, rounds[beat])
        there_us = clock_us - probes["controller_us"][beat]
        np.minimum.at(self._least_us[0, 0], routers, there_us)
        np.minimum.at(self._least_us[0, 1], routers, inbox.times_s[beat] * 1e6 - clock_us)

        crossed = np.flatnonzero(ours & ~beat & (probes["tag"] < len(network.src)))
        crossed = crossed[network.dst[probes["tag"][crossed]] == inbox.switches[crossed]]
        arcs = probes["tag"][crossed].astype(np.int64)
        there, back = self._least_us.min(axis=0)
        if len(routers):
            self._lag_ms.append(float(np.mean(there_us - there[routers])) / 1e3)
        with np.errstate(invalid="ignore"):
            ahead_us = (there - back) / 2
        delay_us = probes["received_us"][crossed] - probes["sent_us"][crossed]
        delay_us = delay_us - ahead_us[network.dst[arcs]] + ahead_us[network.src[arcs]]
        link_us = probes["link_us"][crossed]
        self._stamped |= bool(link_us.any())
        delay_us = np.where(link_us, link_us - 1, delay_us)
        return Samples(arcs, rounds[crossed], np.maximum(delay_us, 0) / 1e3)
