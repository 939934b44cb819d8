"""The TCP connections of one run. Each has sockets and a thread only round its own time."""

import heapq
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from qroute.support.errors import InputError, MachineError, QrouteError
from qroute.testbed.links.clock import Clock
from qroute.testbed.tcp.connection import Connection, check_options
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.sources.tcp import MAX_TRANSFERS, Progress, Transfer

_LEAD_NS = 500_000_000  # a connection gets its sockets this long before it starts
_LINGER_NS = 5_000_000_000  # and keeps its receiver this long after it ends, for late segments
_LOOK_S = 0.02


class Connections:
    """By the numbers of their flows. `Backend.tcp` calls these methods.

    `on_failure` is told if a flow that was to start later cannot.
    """

    def __init__(
        self, host_pids: Sequence[int], clock: Clock, on_failure: Callable[[QrouteError], None]
    ) -> None:
        self._host_pids, self._clock, self._on_failure = host_pids, clock, on_failure
        self._connections: dict[int, Connection] = {}
        self._waiting: dict[int, tuple[FlowSpec, int, tuple[int, int]]] = {}
        self._starts: list[tuple[int, int]] = []  # a heap of their times and numbers
        self._running: list[Connection] = []
        self._lingering: deque[tuple[int, Connection]] = deque()  # each until a time
        self._lock = threading.Lock()
        self._tender = threading.Thread(target=self._tend, daemon=True)

    def open(self, number: int, spec: FlowSpec, port: int, span_ns: tuple[int, int]) -> None:
        """Have a flow sent between two times, from and to the same port."""
        assert isinstance(spec.profile, Transfer)
        with self._lock:
            if not self._tender.ident:
                self._tender.start()
            if span_ns[0] <= self._clock.now_ns + _LEAD_NS:
                self._connect(number, spec, port, span_ns)
            else:
                check_options(spec.profile)
                self._waiting[number] = spec, port, span_ns
                heapq.heappush(self._starts, (span_ns[0], number))

    def has_ended(self, number: int) -> bool:
        """As `Connection.has_ended`."""
        return number in self._connections and self._connections[number].has_ended()

    def stop(self, number: int) -> Progress:
        """As `Connection.stop`."""
        with self._lock:
            self._waiting.pop(number, None)
            connection = self._connections.get(number)
        return connection.stop() if connection else Progress(retransmissions=0)

    def _connect(self, number: int, spec: FlowSpec, port: int, span_ns: tuple[int, int]) -> None:
        if len(self._running) >= MAX_TRANSFERS:
            self._retire_ended()
        if len(self._running) >= MAX_TRANSFERS:
            raise InputError(f"too many TCP flows at a time; the limit is {MAX_TRANSFERS:,}")
        self._connections[number] = Connection(spec, port, span_ns, self._host_pids, self._clock)
        self._running.append(self._connections[number])

    def _tend(self) -> None:
        while True:
            time.sleep(_LOOK_S)
            with self._lock:
                self._retire_ended()
                self._connect_due()

    def _retire_ended(self) -> None:
        now_ns, running = self._clock.now_ns, []
        for connection in self._running:
            if connection.has_ended():
                self._lingering.append((now_ns + _LINGER_NS, connection))
            else:
                running.append(connection)
        self._running = running
        while self._lingering and self._lingering[0][0] <= now_ns:
            self._lingering.popleft()[1].close()

    def _connect_due(self) -> None:
        while self._starts and self._starts[0][0] <= self._clock.now_ns + _LEAD_NS:
            _, number = heapq.heappop(self._starts)
            if number not in self._waiting:  # it was stopped
                continue
            spec, port, span_ns = self._waiting.pop(number)
            try:
                self._connect(number, spec, port, span_ns)
            except InputError as error:
                self._on_failure(InputError(f"flow {spec.name!r}: {error}"))
            except OSError as error:
                self._on_failure(MachineError(f"flow {spec.name!r}: {error.strerror}"))
