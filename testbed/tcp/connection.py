"""One TCP connection between two hosts, in the emulator, which has the run clock.

A thread writes to one end and reads from the other, and notes when the bytes arrive. The kernel
does all else, and its segments cross the network as any program's do.
"""

import contextlib
import errno
import os
import select
import socket
import struct
import threading
from array import array
from collections.abc import Sequence
from pathlib import Path

from qroute.support.errors import InputError
from qroute.testbed.links.clock import Clock
from qroute.testbed.netns import linux
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.sources.tcp import Progress, Transfer

_CHUNK = bytes(1 << 16)
_LOOK_S = 0.005
_SAMPLE_NS = 1_000_000
_SO_MAX_PACING_RATE = 47
_TCP_INFO = struct.Struct("100xI")  # as far as tcpi_total_retrans
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_AVAILABLE = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")


class Connection:
    """It opens at `start_ns`, and is reset at `end_ns` or once its last byte has arrived."""

    def __init__(
        self,
        spec: FlowSpec,
        port: int,
        span_ns: tuple[int, int],
        host_pids: Sequence[int],
        clock: Clock,
    ) -> None:
        assert isinstance(spec.profile, Transfer)
        self._start_ns, self._end_ns = span_ns
        self._clock, self._address = clock, (str(spec.dst.ip), port)
        self._unsent = self._unread = spec.profile.total_bytes or 2**62
        self._times_ns, self._arrived_bytes = array("q"), array("q")
        self._progress, self._stopped = Progress(), threading.Event()
        # It stays open until `close`. Otherwise its kernel would answer late segments with resets
        # of their DSCP, which a controller takes for a new flow with that policy.
        self._receiver: socket.socket | None = None
        with contextlib.ExitStack() as sockets:
            self._listener = sockets.enter_context(_socket_on(host_pids[spec.dst.number]))
            self._sender = sockets.enter_context(_socket_on(host_pids[spec.src.number]))
            _configure(self._sender, spec.profile, spec.policy.id)
            try:
                self._sender.bind((str(spec.src.ip), port))
                self._listener.bind(self._address)
            except OSError as error:
                raise InputError(f"the flow needs TCP port {port}: {error.strerror}") from None
            self._listener.listen(1)
            self._sockets = sockets.pop_all()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def has_ended(self) -> bool:
        """Whether it is complete, has failed, or has had its time."""
        return not self._thread.is_alive()

    def stop(self) -> Progress:
        """End it now, if it has not ended."""
        self._stopped.set()
        self._thread.join()
        return self._progress

    def close(self) -> None:
        """Free its last socket, some time after it has ended."""
        if self._receiver:
            self._receiver.close()

    def _run(self) -> None:
        failure = None
        with self._sockets:
            while self._clock.now_ns < self._start_ns and not self._stopped.is_set():
                self._stopped.wait(max(self._clock.wall_s_until(self._start_ns), _LOOK_S / 5))
            stood_before_ns = self._stood_ns()
            try:
                self._transfer()
            except OSError as error:
                failure = error.strerror
            info = self._sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            name = self._sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
        [retransmissions] = _TCP_INFO.unpack(info)
        control = name.rstrip(b"\0").decode()
        stood_ns = self._stood_ns() - stood_before_ns
        self._progress = Progress(
            self._times_ns, self._arrived_bytes, retransmissions, control, failure, stood_ns
        )

    def _stood_ns(self) -> int:
        return int(self._clock.state["stood_ns"][0])

    def _has_time(self) -> bool:
        return self._clock.now_ns < self._end_ns and not self._stopped.is_set()

    def _transfer(self) -> None:
        if not self._has_time():
            return
        if (code := self._sender.connect_ex(self._address)) not in (0, errno.EINPROGRESS):
            raise OSError(code, os.strerror(code))
        receiver, poll = None, select.poll()
        poll.register(self._sender, select.POLLOUT)
        poll.register(self._listener, select.POLLIN)
        while self._unread and self._has_time():
            ready = dict(poll.poll(_LOOK_S * 1000))
            if self._sender.fileno() in ready:
                self._send()
                if not self._unsent:
                    poll.modify(self._sender, 0)  # errors still wake it
            if receiver and receiver.fileno() in ready:
                self._receive(receiver)
            if self._listener.fileno() in ready:
                receiver = self._receiver = self._listener.accept()[0]
                poll.unregister(self._listener)
                poll.register(receiver, select.POLLIN)

    def _send(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._unsent -= self._sender.send(_CHUNK[: self._unsent], socket.MSG_NOSIGNAL)

    def _receive(self, receiver: socket.socket) -> None:
        count, now_ns = len(receiver.recv(1 << 20)), self._clock.now_ns
        if not count:
            raise OSError(errno.ECONNABORTED, os.strerror(errno.ECONNABORTED))
        if now_ns > self._end_ns:
            return
        self._unread -= count
        if self._times_ns and self._times_ns[-1] // _SAMPLE_NS == now_ns // _SAMPLE_NS:
            self._times_ns.pop()
            count += self._arrived_bytes.pop()
        self._times_ns.append(now_ns)
        self._arrived_bytes.append(count)


def _socket_on(host_pid: int) -> socket.socket:
    """Closing it drops what it has not sent, so that a flow's traffic ends with the flow."""
    with linux.inside(host_pid):
        sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
    return sock


def _configure(sender: socket.socket, transfer: Transfer, dscp: int) -> None:
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # for the last, short segment
    if transfer.most_mbps:
        bytes_a_second = min(max(round(transfer.most_mbps * 125_000), 1), 2**31 - 1)
        sender.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, bytes_a_second)
    if (name := transfer.congestion_control) is not None:
        try:
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        except (OSError, UnicodeError):
            has = f"; it has {_AVAILABLE.read_text().strip()}" if _AVAILABLE.exists() else ""
            raise InputError(f"this kernel offers no congestion control {name!r}{has}") from None


def check_options(transfer: Transfer) -> None:
    """Raise `InputError` if this kernel cannot send it."""
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM) as trial:
        _configure(trial, transfer, 0)
