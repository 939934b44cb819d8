"""Sends single packets from hosts, and asserts on what arrives where."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from scapy.packet import Packet

from qroute.model import arguments
from qroute.model.hosts import HostIndex
from qroute.model.quantities import Quantity, optional
from qroute.support.errors import InputError
from qroute.testbed.backends.base import Backend
from qroute.testbed.links.classify import NO_FLOW
from qroute.testbed.links.sinks import HOST_FRAME_BYTES
from qroute.testbed.packets.frames import ETHERNET_BYTES, Pattern, as_sent, dissect

_FIRST_STEP_NS, _LONGEST_STEP_NS = 1_000_000, 16_000_000
_PATIENCE_NS = 10 * 10**9  # with frames that stay in flight
_STILL_IN_FLIGHT = "Frames are still in flight after 10 s. Does the network have a loop?"
_MOST_SHOWN = 10


class _Arrival(NamedTuple):
    host: str
    time_ns: int
    frame: bytes


class PacketTest:
    """Made by `Testbed.packet_test`. Within its `with` block it stands in for every host.

    It keeps each frame that reaches a host, other than those of flows, until an assertion takes it.
    The hosts' own kernels send nothing meanwhile. Times are on the run clock, and no assertion
    gives up while a frame is still on its way.
    """

    def __init__(self, backend: Backend, hosts: HostIndex) -> None:
        self._backend, self._hosts = backend, hosts
        self._arrivals: list[_Arrival] = []
        self._is_open = False

    def __enter__(self) -> "PacketTest":
        self._backend.require_open()
        if self._backend.is_tapped:
            raise InputError("a packet test is under way already")
        self._backend.tap_hosts(True)
        self._is_open = self._backend.is_tapped = True
        return self

    def __exit__(self, *failure: object) -> None:
        self._is_open = self._backend.is_tapped = False
        if not (self._backend.fault or self._backend.is_closed):
            self._backend.tap_hosts(False)

    def send(self, host: str, packet: Packet | bytes) -> Packet:
        """Send a frame from a host, and return it as a scapy packet.

        Ethernet addresses and an IP source that are left out are filled in as the host would.
        """
        self._require_open()
        source, backend = self._hosts[host], self._backend
        sent = as_sent(packet, source, backend.dataplane.hosts[source.number], backend.layout.hosts)
        frame = bytes(sent)
        if not ETHERNET_BYTES <= len(frame) <= HOST_FRAME_BYTES:
            raise InputError(
                f"the frame has {len(frame):,} bytes; "
                f"a host sends from {ETHERNET_BYTES} to {HOST_FRAME_BYTES:,}"
            )
        with backend.paused():
            backend.send_frame(source.number, frame)
        return sent if isinstance(packet, Packet) else dissect(frame)

    def expect(
        self,
        host: str,
        packet: Packet | bytes | None = None,
        *,
        ignore: str | Iterable[str] = (),
        within: Quantity = 1,
    ) -> Packet:
        """Assert that a host gets this frame, or any if none is given. Take it and return it.

        `ignore` names fields that may differ, such as `"IP.chksum"`, or whole layers. Ethernet
        addresses that are left out may differ too.
        """
        __tracebackhide__ = True
        return self.expect_any([host], packet, ignore=ignore, within=within)[1]

    def expect_any(
        self,
        hosts: Sequence[str],
        packet: Packet | bytes | None = None,
        *,
        ignore: str | Iterable[str] = (),
        within: Quantity = 1,
    ) -> tuple[str, Packet]:
        """Like `expect`, at any one of several hosts. Returns that host too."""
        __tracebackhide__ = True
        if isinstance(hosts, str | int):
            hosts = [hosts]
        names = [self._hosts[host].name for host in arguments.listed("hosts", hosts, "a list")]
        if not names:
            raise InputError("the list of hosts is empty")
        if not isinstance(ignore, str):
            ignore = list(map(str, arguments.listed("ignore", ignore, "a list of fields' names")))
        pattern = None if packet is None else Pattern(packet, ignore)
        differences = functools.cache(pattern.differences if pattern else lambda frame: [])

        def match() -> _Arrival | None:
            there = (arrival for arrival in self._arrivals if arrival.host in names)
            return next((arrival for arrival in there if not differences(arrival.frame)), None)

        self._run(within, until=match)
        if found := match():
            self._arrivals.remove(found)
            return found.host, self._as_packet(found)
        wanted = pattern.summary if pattern else "a frame"
        lines = [f"{' or '.join(names)} did not get {wanted}."]
        if not self._arrivals:
            lines.append("No host got anything. `qroute trace` shows what a switch does with it.")
        nearest_first = sorted(
            self._arrivals, key=lambda one: (len(differences(one.frame)), one.host not in names)
        )
        lines += _describe(nearest_first, differences if pattern else None)
        raise AssertionError("\n".join(lines))

    def expect_nothing(self, *, within: Quantity = 0) -> None:
        """Assert that no host gets a frame, other than those that assertions have taken."""
        __tracebackhide__ = True
        has_settled = self._run(within, until=lambda: self._arrivals)
        if self._arrivals:
            lines = ["No more frames were expected.", *_describe(self._arrivals)]
            raise AssertionError("\n".join(lines))
        if not has_settled:
            raise AssertionError(_STILL_IN_FLIGHT)

    def collect(self, *, within: Quantity = 0) -> dict[str, list[Packet]]:
        """Take all that arrives, by host and in order. Hosts that got nothing are left out."""
        __tracebackhide__ = True
        if not self._run(within, until=lambda: False):
            raise AssertionError(_STILL_IN_FLIGHT)
        by_host: dict[str, list[Packet]] = {}
        for arrival in self._arrivals:
            by_host.setdefault(arrival.host, []).append(self._as_packet(arrival))
        self._arrivals.clear()
        return by_host

    def _require_open(self) -> None:
        self._backend.require_open()
        if not self._is_open:
            raise InputError("use a packet test in a block: `with testbed.packet_test() as test:`")

    def _run(self, within: Quantity, until: Callable[[], object]) -> bool:
        """Let time pass until something holds, or `within` is over and no frame is in flight.

        Returns False if frames stay in flight.
        """
        self._require_open()
        backend, step_ns = self._backend, _FIRST_STEP_NS
        with backend.paused():
            end_ns = backend.now_ns() + round((optional(within, "s") or 0) * 1e9)
            while True:
                is_quiet = NO_FLOW not in backend.flows_in_flight()
                for host, time_ns, frame in backend.links.take_frames():
                    self._arrivals.append(_Arrival(backend.layout.hosts[host].name, time_ns, frame))
                if until() or (is_quiet and backend.now_ns() >= end_ns):
                    backend.catch_up()
                    return True
                if backend.now_ns() >= end_ns + _PATIENCE_NS:
                    return False
                backend.sleep_until(backend.now_ns() + step_ns)
                step_ns = min(2 * step_ns, _LONGEST_STEP_NS)

    def _as_packet(self, arrival: _Arrival) -> Packet:
        packet = dissect(arrival.frame)
        packet.time = self._backend.elapsed_s(arrival.time_ns)
        return packet


def _describe(
    arrivals: Sequence[_Arrival], differences: Callable[[bytes], list[str]] | None = None
) -> list[str]:
    lines = []
    for arrival in arrivals[:_MOST_SHOWN]:
        lines.append(f"{arrival.host} got {dissect(arrival.frame).summary()}")
        if differences:
            faults = differences(arrival.frame) or ["it is the expected frame"]
            lines += [f"    {fault}" for fault in faults[:_MOST_SHOWN]]
    if len(arrivals) > _MOST_SHOWN:
        lines.append(f"and {len(arrivals) - _MOST_SHOWN:,} more")
    return lines
