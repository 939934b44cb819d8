"""A compiled P4 program, with the tables, counters, registers and meters of many switches."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.program import Program
from qroute.support.jit import c_function, cache_folder, source_hash
from qroute.testbed.engine import translate
from qroute.testbed.engine.meters import METER_WORDS
from qroute.testbed.engine.store import Store

HEADROOM = 256  # bytes before a frame, for the headers that a pipeline adds


@functools.lru_cache(maxsize=8)
def compile_program(program: Program) -> tuple[Any, translate.Translation]:
    """The program's `process` function, as machine code, from the cache where possible."""
    translation = translate.Translation(program)
    inputs = translation.source + source_hash(translate.__name__)
    key = hashlib.sha256(inputs.encode()).hexdigest()[:16]
    path = cache_folder() / "pipelines" / f"pipeline_{key}.py"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(translation.source)
        os.utime(draft, (0, 0))  # Numba checks the time, and another run may write this too
        draft.replace(path)
    spec = importlib.util.spec_from_file_location(f"qroute.{path.stem}", path)
    assert spec
    assert spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return c_function(module.process, key), translation


class Pipeline:
    """`mutex` is the address of a pthread mutex, if another thread will run the pipeline."""

    def __init__(self, program: Program, switches: int, mutex: int = 0) -> None:
        self.program, self._mutex = program, mutex
        self._process, translation = compile_program(program)
        self._cells = translation.code.cells
        self._state = np.zeros((switches, translation.code.cell_count), np.int64)
        tables = program.schema.tables
        self._context = np.zeros(translate.descriptor_at(len(tables)), np.int64)
        self._context[translate.STATE_AT] = self._state.ctypes.data
        self.phv_words = translation.phv_words
        self.sees_queues = translation.sees_queues  # egress reads their depths, or the time
        self.tables = {
            name: Store(table, switches, self._context[translate.descriptor_at(i) :], mutex)
            for i, (name, table) in enumerate(tables.items())
        }
        self.function: int = self._process.address
        self.context: int = self._context.ctypes.data

    def watch_ports(self, exits: NDArray, free_ns: NDArray) -> None:
        """`free_ns[exits[switch, port]]` says from when a packet need not wait for that port."""
        self._context[translate.EXITS_AT] = exits.ctypes.data
        self._context[translate.FREE_AT] = free_ns.ctypes.data

    def counter(self, name: str) -> NDArray:
        """A live view: switch, index, then packets and bytes."""
        first, size = self._cells[name]
        return self._state[:, first : first + 2 * size].reshape(len(self._state), size, 2)

    def meter(self, name: str) -> NDArray:
        """A live view: switch, index, then the words of `meters.meter_words`."""
        first, size = self._cells[name]
        words = self._state[:, first : first + METER_WORDS * size]
        return words.reshape(len(self._state), size, METER_WORDS)

    def reset(self, switch: int) -> None:
        """Empty one switch, as a restart does."""
        for store in self.tables.values():
            store.write(Operation.DELETE, store.read(switch))
        self._state[switch] = 0

    def process(
        self, switch: int, port: int, frame: bytes, now_ns: int = 0
    ) -> tuple[int, bytes] | None:
        """Run one frame through one switch: the port and frame that come out, if any."""
        buffer = np.frombuffer(bytes(HEADROOM) + frame, np.uint8).copy()
        packet = np.zeros(translate.PACKET_SIZE, np.int64)
        packet[: translate.LENGTH + 1] = (
            switch,
            port,
            now_ns,
            buffer.ctypes.data,
            HEADROOM,
            len(frame),
        )
        port = self._process.ctypes(self.context, packet.ctypes.data)
        start, length = packet[translate.START], packet[translate.LENGTH]
        return None if port < 0 else (port, buffer[start : start + length].tobytes())

    def rehearse(self, switch: int, port: int, frame: bytes) -> tuple[int, bytes] | None:
        """Like `process`, but it leaves no mark on any counter or register."""
        libc, mutex = ctypes.CDLL(None), ctypes.c_void_p(self._mutex)
        if self._mutex:
            libc.pthread_mutex_lock(mutex)
        before = self._state[switch].copy()
        try:
            return self.process(switch, port, frame)
        finally:
            self._state[switch] = before
            if self._mutex:
                libc.pthread_mutex_unlock(mutex)
