"""Probes across every link, and the one-way delays and the counts that they bring.

In each round the controller sends a probe out of every port, and a heartbeat to every router and
straight back. A probe is timed by the two routers' own clocks, which `clocks` compares.
The heartbeats help with that, and show that a slow or silent link is not merely a busy router.

The links of the real backends time a probe themselves, since BMv2's clock is the wall's and not
the run's. Where a probe has such a stamp, the routers' clocks are not needed.
"""

import asyncio
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.clocks import Clocks
from qroute.controlplane.p4runtime.switches import Inbox, Polling, Switches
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
        ("wait_us", ">u4"),
        ("longest_wait_us", ">u4"),
        ("counts", ">u4", 7),
    ]
)
# The columns of `Samples.totals`: a probe's counts, in their order, and then its time of arrival.
(
    SENT_FRAMES,
    PAIRED_BYTES,
    PAIRED_US,
    UNSPACED_BYTES,
    REVERSE_FRAMES,
    RECEIVED_FRAMES,
    RECEIVED_BYTES,
    RECEIVED_US,
) = range(8)
TOTALS = RECEIVED_US + 1
STAMP_AT = 40  # where `link_us` lies
_PORT = slice(14, 16)
_PRIORITY_SHIFT = 13  # in the bits above the port
_PLAIN_TRAIN, _PADDED_TRAIN = 1 << 30, 1 << 31  # in the tag, above the arc


def probe_mbps(probe_s: float) -> float:
    """What probes at this interval take of each link."""
    return PROBE.itemsize * 8e-6 / probe_s if probe_s else 0.0


def as_bytes(probes: NDArray) -> NDArray:
    """A row of bytes for each."""
    return probes.view(np.uint8).reshape(-1, PROBE.itemsize)


def _stamp(frames: NDArray) -> None:
    now_us = round(asyncio.get_running_loop().time() * 1e6)
    frames[..., : PROBE.itemsize].view(PROBE)["controller_us"] = now_us


def _is_heartbeat(frame: bytes) -> bool:
    return int.from_bytes(frame[_PORT]) == CPU_PORT


POLLING = Polling(ETHERTYPE_PROBE, PROBE.itemsize, "new_flow_t", _stamp, _is_heartbeat)


class Samples(NamedTuple):
    """The probes that have crossed a link."""

    arc: NDArray  # (probes,): the one that it crossed
    round: NDArray  # (probes,): in which it was sent
    took_ms: NDArray  # (probes,): NaN until both clocks are known
    delay_ms: NDArray  # (probes,): the same, without its wait in the router's queue
    longest_wait_ms: NDArray  # (probes,): of any frame in that queue, since the last probe
    totals: NDArray  # (probes, TOTALS)


class Wagons(NamedTuple):
    """The probes of padded trains that have crossed a link."""

    arc: NDArray  # (probes,)
    round: NDArray  # (probes,)
    wait_us: NDArray  # (probes,): in the first router's queue
    left_us: NDArray  # (probes,): when it left that
    received_us: NDArray  # (probes,): on the second router's clock
    took_us: NDArray  # (probes,): from router to router, plus the offset of their clocks


class Prober:
    """Sends the rounds of one controller. Probes wait in the queue of `priority`."""

    def __init__(self, network: Network, switches: Switches, session: int, priority: int) -> None:
        self.round = 0
        self.heard = np.zeros(len(network.routers), np.int64)  # each router's newest heartbeat
        self._network, self._switches = network, switches
        switches.polling = POLLING
        self._session = session % 2**32
        self._clocks = Clocks(network) if switches.own_clocks else None
        self._senders = np.concatenate([network.src, np.arange(len(network.routers))])
        self._frames = np.zeros(len(self._senders), PROBE)
        self._frames["ether_type"], self._frames["session"] = ETHERTYPE_PROBE, self._session
        self._frames["port"], self._frames["tag"] = CPU_PORT, np.arange(len(self._senders))
        self._frames["port"][: len(network.src)] = priority << _PRIORITY_SHIFT | network.port

    @property
    def lag_ms(self) -> float | None:
        """How much longer than at best the routers have lately taken to handle a heartbeat.

        None if that is in no sample.
        """
        return self._clocks.lag_ms if self._clocks else None

    def __len__(self) -> int:
        return len(self._frames)

    def send_round(self, census: int) -> None:
        """Send a probe over each arc, and a heartbeat with the census number to each router."""
        self.round += 1
        self._frames["round"] = self.round % 2**32
        self._frames["tag"][len(self._network.src) :] = census
        self._switches.send(self._senders, as_bytes(self._frames))

    def send_train(self, arc: int, count: int, frame_bytes: int) -> None:
        """Send so many probes of this length over an arc at once, at the lowest priority."""
        probe = self._frames[arc : arc + 1].copy()
        probe["port"], probe["round"] = self._network.port[arc], self.round % 2**32
        probe["tag"] = arc | (_PADDED_TRAIN if frame_bytes > PROBE.itemsize else _PLAIN_TRAIN)
        frames = np.zeros((count, frame_bytes), np.uint8)
        frames[:, : PROBE.itemsize] = as_bytes(probe)
        self._switches.send(np.full(count, self._network.src[arc]), frames)

    def forget_clock(self, router: int) -> None:
        """A router may have restarted, with another clock."""
        if self._clocks:
            self._clocks.forget(router)

    def read(self, inbox: Inbox, known_ms: NDArray) -> tuple[Samples, Wagons]:
        """Take in the heartbeats, and return what the probes measured.

        `known_ms` is each arc's delay, as far as it is known.
        """
        network, probes = self._network, inbox.frames.view(PROBE)[:, 0]
        ours = (probes["ether_type"] == ETHERTYPE_PROBE) & (probes["session"] == self._session)
        rounds = self.round - (self.round - probes["round"].astype(np.int64)) % 2**32

        beat = ours & (probes["port"] == CPU_PORT)
        routers, clock_us = inbox.switches[beat], probes["sent_us"][beat]
        np.maximum.at(self.heard, routers, rounds[beat])

        crossed = np.flatnonzero(ours & ~beat & (probes["tag"] < len(network.src)))
        crossed = crossed[network.dst[probes["tag"][crossed]] == inbox.switches[crossed]]
        arcs = probes["tag"][crossed].astype(np.int64)
        delay_us = probes["received_us"][crossed] - probes["sent_us"][crossed]
        if (link_us := probes["link_us"][crossed]).any():
            self._clocks = None  # neither they nor the routers' lag are in any sample
            delay_us = np.where(link_us, link_us - 1, np.nan)
        wait_us = probes["wait_us"][crossed]
        delay_us = delay_us - wait_us.astype(float)
        if self._clocks:
            there_us = clock_us - probes["controller_us"][beat]
            self._clocks.add_heartbeats(routers, there_us, inbox.times_s[beat] * 1e6 - clock_us)
            delay_us = self._clocks.correct(arcs, delay_us, known_ms * 1e3)
        delay_ms = np.maximum(delay_us, 0) / 1e3
        samples = Samples(
            arcs,
            rounds[crossed],
            np.maximum(delay_us + wait_us, 0) / 1e3,
            delay_ms,
            probes["longest_wait_us"][crossed] / 1e3,
            np.column_stack([probes["counts"][crossed], probes["received_us"][crossed]]),
        )
        return samples, self._wagons(probes[ours & ~beat & (probes["tag"] >= _PADDED_TRAIN)])

    def _wagons(self, probes: NDArray) -> Wagons:
        probes = probes[probes["tag"] - _PADDED_TRAIN < len(self._network.src)]
        sent_us, received_us = probes["sent_us"], probes["received_us"]
        return Wagons(
            arc=probes["tag"] - _PADDED_TRAIN,
            round=probes["round"],
            wait_us=probes["wait_us"],
            left_us=sent_us + probes["wait_us"],
            received_us=received_us,
            took_us=np.where(probes["link_us"], probes["link_us"], received_us - sent_us),
        )
