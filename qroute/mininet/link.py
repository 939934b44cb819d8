"""A link that takes `TCLink`'s parameters, and needs no netem.

It is two veth pairs. Their outer ends are the nodes' interfaces. Their inner ends lie in the relay,
a process with a network namespace of its own, which carries frames between them through qroute's
link model. One relay serves all of a script's links. It ends with the last of them or with the
script, and Linux then removes whatever is left of the pairs.
"""

import contextlib
import functools
import os
import socket
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, ClassVar

from mininet.link import Intf, Link
from mininet.log import warn

from qroute.model.formats.tc_link import PARAMETERS, SHAPING, Shaping, read_shaping
from qroute.support.errors import MachineError, at
from qroute.testbed.netns.channel import Channel
from qroute.testbed.netns.isolation import search_path

if TYPE_CHECKING:
    from qroute.mininet.wires import Wires

_OF_ANY_INTERFACE = ("mac", "ip", "ifconfig", "up", "end")


class _Relay:
    """The script's side of the relay process."""

    _running: ClassVar["_Relay | None"] = None

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        module = [sys.executable, "-P", "-m", "qroute.mininet.wires"]
        with theirs:
            self._process = subprocess.Popen(
                ["unshare", "--net", *module, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                # With huge pages, each link would take many megabytes that it does not use.
                env=os.environ | {"PATH": search_path(), "NUMPY_MADVISE_HUGEPAGE": "0"},
                process_group=0,  # Ctrl-C at Mininet's prompt is not meant for it
            )
        self._channel = Channel(ours.detach(), None, lambda: None).open()
        self.wires: Wires = self._channel.proxy(self._answer)
        self._users = 0

    @classmethod
    def acquire(cls) -> "_Relay":
        """The one that runs, or a new one. Each call needs its `release`."""
        if cls._running is None or cls._running._process.poll() is not None:
            cls._running = cls()
        cls._running._users += 1
        return cls._running

    def release(self) -> None:
        """The last user's call ends the process."""
        self._users -= 1
        if not self._users:
            self._process.kill()
            self._process.wait()
            self._channel.close()

    def _answer(self, call: Future) -> Any:
        """Raises `MachineError` if the process has ended."""
        try:
            return call.result()
        except MachineError:
            with contextlib.suppress(subprocess.TimeoutExpired):
                status = self._process.wait(0.2)
                raise MachineError(f"the links' relay has ended, with status {status}") from None
            raise


@functools.cache
def _warn_once(note: str) -> None:
    warn(f"*** ShapedLink: {note}\n")


class ShapedIntf(Intf):
    """An end of a `ShapedLink`. `shaping` is what it does to the frames that it sends."""

    shaping = Shaping()

    def config(self, **params: Any) -> dict[str, Any]:
        """As for `TCIntf`, a call with any of the shaping parameters resets those it leaves out."""
        with at(self.name):
            shaping, notes = read_shaping(params)
        unknown = params.keys() - {*PARAMETERS, *_OF_ANY_INTERFACE}
        for note in (*notes, *(f"the option {key} is left out" for key in sorted(unknown))):
            _warn_once(note)
        if any(params.get(key) is not None for key in SHAPING):
            self.link._shape(self.params["end"], shaping)
            self.shaping = shaping
        result: dict[str, Any] = super().config(**params)
        return result


class ShapedLink(Link):
    """`bw`, `delay`, `jitter`, `loss` and `max_queue_size` are as for `TCLink`, and shape both
    directions. In `params1` or `params2` they shape what that end sends.

    Raises `InputError` for a value that cannot be read, before anything is made.
    """

    def __init__(
        self,
        node1: Any,
        node2: Any,
        *others: Any,
        params1: Mapping[str, Any] | None = None,
        params2: Mapping[str, Any] | None = None,
        **params: Any,
    ) -> None:
        self._name = f"link {node1}-{node2}"
        with at(self._name):
            for own in (params1, params2):
                read_shaping({**(own or {}), **params})
        params = {"cls1": ShapedIntf, "cls2": ShapedIntf, **params, "fast": True}
        params["params1"] = {**(params1 or {}), "end": 0}
        params["params2"] = {**(params2 or {}), "end": 1}
        self._relay = _Relay.acquire()
        self._wire: int | None = None  # its number at the relay
        try:
            super().__init__(node1, node2, *others, **params)
        except BaseException:
            self._remove_wire()
            raise

    def makeIntfPair(  # noqa: N802
        self,
        intfname1: str,
        intfname2: str,
        addr1: str | None = None,
        addr2: str | None = None,
        node1: Any = None,
        node2: Any = None,
        deleteIntfs: bool = True,  # noqa: N803
    ) -> None:
        """Have the relay make each interface, in its node's namespace."""
        ends = (intfname1, addr1, node1.pid), (intfname2, addr2, node2.pid)
        self._wire = self._relay.wires.add(ends)

    def _shape(self, end: int, shaping: Shaping) -> None:
        assert self._wire is not None
        self._relay.wires.shape(self._wire, end, shaping)

    def delete(self) -> None:
        """Remove both interfaces. It warns of frames that were lost for any unasked reason."""
        if self.intf1 is not None:
            super().delete()
            self._remove_wire()

    def _remove_wire(self) -> None:
        try:
            losses = [] if self._wire is None else self._relay.wires.remove(self._wire)
        except MachineError as error:  # `net.stop` has more to clear away
            losses = [str(error)]
        finally:
            self._relay.release()
        for loss in losses:
            warn(f"*** ShapedLink: {self._name}: {loss}\n")
