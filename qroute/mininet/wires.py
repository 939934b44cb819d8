"""The relay process of `ShapedLink`. Each link is a wire: a fabric of two channels, and a thread.

Channel 0 carries what the link's first interface sends, and channel 1 what its second sends.
"""

import itertools
import logging
import os
import secrets
import signal
import subprocess
import sys
from collections.abc import Sequence

import numpy as np

from qroute.model.emulation import QueueSize, queue_size
from qroute.model.formats.tc_link import Shaping
from qroute.support.errors import MachineError
from qroute.support.progress import log
from qroute.switch.forwarder import Forwarder
from qroute.switch.ports import Port, open_interface, overruns
from qroute.testbed.engine.abi import MAX_FRAME
from qroute.testbed.links import fabric as channels
from qroute.testbed.netns import linux
from qroute.testbed.netns.channel import Channel

End = tuple[str, str | None, int]  # an interface's name and MAC address, and its node's process
_LARGEST_MTU = 65_535  # so that a frame that is too long comes in, and is counted


class Wire:
    """Carries frames between two interfaces of this namespace."""

    def __init__(self, interfaces: Sequence[str]) -> None:
        self.interfaces = interfaces
        fabric = channels.new_wires(sinks=[1, 0], seed=secrets.randbits(32))
        self._fabric = channels.with_queues(fabric, False, "fifo", ())
        self._ports = [Port(open_interface(name), end) for end, name in enumerate(interfaces)]
        self._forwarder = Forwarder(self._fabric, self._ports)
        self._forwarder.start()

    def shape(self, end: int, shaping: Shaping) -> None:
        """For the frames that come from this end from now on."""
        values = [shaping.delay_ms, shaping.jitter_ms, shaping.loss_pct, shaping.bandwidth_mbps]
        size = queue_size(shaping.queue) if shaping.queue else QueueSize()
        with self._forwarder.paused():
            channels.limit_queue(self._fabric, end, size)
            channels.shape(self._fabric, np.array([end]), np.array([values]))

    def close(self) -> list[str]:
        """Returns a sentence for each kind of loss that nobody asked for."""
        self._forwarder.stop()
        too_long = int(self._forwarder.counts["too_long"].sum())
        bad_offload = int(self._forwarder.counts["bad_offload"].sum())
        unread = sum(overruns(port.socket) for port in self._ports)
        for port in self._ports:
            port.socket.close()
        losses = {
            f"frames dropped for being longer than {MAX_FRAME:,} bytes": too_long,
            "frames dropped since their sender's offloads could not be finished": bad_offload,
            "frames dropped since this machine could not keep up": unread,
        }
        return [f"{what}: {count:,}" for what, count in losses.items() if count]


class Wires:
    """What the script may ask of the relay."""

    def __init__(self) -> None:
        self._wires: dict[int, Wire] = {}
        self._numbers = itertools.count()

    def add(self, ends: Sequence[End]) -> int:
        """Make a veth pair to each end, and a wire between. Returns the wire's number."""
        number, made = next(self._numbers), list[str]()
        try:
            for side, end in enumerate(ends):
                made.append(_make_veth(f"wire{number}-{side}", end))
        except MachineError:
            _delete_veths(made)
            raise
        self._wires[number] = Wire(made)
        return number

    def shape(self, number: int, end: int, shaping: Shaping) -> None:
        """As `Wire.shape`."""
        self._wires[number].shape(end, shaping)

    def remove(self, number: int) -> list[str]:
        """As `Wire.close`. Its interfaces go too."""
        wire = self._wires.pop(number)
        losses = wire.close()
        _delete_veths(wire.interfaces)
        return losses


def _make_veth(inner: str, end: End) -> str:
    outer, mac, pid = end
    peer = ["name", outer, *(["address", mac] if mac else []), "netns", str(pid)]
    command = ["ip", "link", "add", "name", inner, "type", "veth", "peer", *peer]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise MachineError(f"the interface {outer!r} could not be made: {done.stderr.strip()}")
    linux.set_mtu(inner, _LARGEST_MTU)
    linux.set_up(inner, True)
    return inner


def _delete_veths(interfaces: Sequence[str]) -> None:
    """One may be gone already, with its outer end."""
    for name in interfaces:
        subprocess.run(["ip", "link", "delete", name], stderr=subprocess.DEVNULL)


def main() -> None:
    """Serve the script on the descriptor that the argument names, until that closes."""
    log.addHandler(logging.StreamHandler())  # for word of the first use's compiling
    log.setLevel(logging.INFO)
    linux.turn_off_ipv6()
    Channel(int(sys.argv[1]), Wires(), lambda: os._exit(0)).open()
    while True:
        signal.pause()


if __name__ == "__main__":
    main()
