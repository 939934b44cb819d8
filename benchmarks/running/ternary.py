"""A miss and an insert in a ternary table of 16 masks, with 60,000 entries against 1,000."""

import ctypes
import json
import time
from collections.abc import Iterator

import numba
import numpy as np

from benchmarks.measure import Row, spread, timed
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.program import Program
from qroute.support.native import call, new_mutex
from qroute.testbed.engine import abi
from qroute.testbed.engine.pipeline import Pipeline
from tests.testbed.engine.handwritten import keyed

SIZES, MASKS, PACKETS, TURNS = (1_000, 60_000), 16, 200_000, 5
MISSING = 1 << 47  # a bit that every mask has, and no entry's value


def filled(size: int, mutex: int) -> tuple[Pipeline, float]:
    """With the CPU time of one insert."""
    program = Program(json.dumps(keyed({"key": ("ternary", 48)}, max(SIZES))).encode())
    pipeline, draw = Pipeline(program, 1, mutex), np.random.default_rng(size)
    store = pipeline.tables["t"]
    masks = (MISSING | draw.integers(0, MISSING, MASKS))[np.arange(size) % MASKS]
    values, priorities = draw.integers(0, MISSING, size) & masks, draw.permutation(size) + 1
    rows = store.table.rows(masks * 0, "mark", key=values, key_mask=masks, priority=priorities)
    started = time.process_time()
    assert not store.write(Operation.INSERT, rows).any()
    return pipeline, (time.process_time() - started) / size


@numba.njit
def send_all(function, context, packet, buffer, frames):
    """Compiled, since a call from Python would take far longer than the lookup."""
    for frame in frames:
        buffer[abi.HEADROOM : abi.HEADROOM + len(frame)] = frame
        call(function, context, packet.ctypes.data)


def miss_s(pipeline: Pipeline) -> float:
    """Each packet has another key, so that no cache of the processor flatters the large table."""
    frames = np.random.default_rng(0).integers(0, 256, (PACKETS, 8), np.uint8)
    frames[:, 0] |= MISSING >> 40
    buffer = np.zeros(abi.SLOT_BYTES, np.uint8)
    packet = np.array([0, 0, 0, buffer.ctypes.data, abi.HEADROOM, 8, abi.STRAIGHT, 0])
    arguments = pipeline.function, pipeline.context, packet, buffer
    send_all(*arguments, frames[:1])
    return timed(send_all, *arguments, frames).cpu_s / PACKETS


def run() -> Iterator[Row]:
    """On `sim` a table grows with its entries. Elsewhere it has its full size from the start."""
    mutex = new_mutex()
    yield from measure("sim", 0)
    yield from measure("embedded", ctypes.addressof(mutex))


def measure(backend: str, mutex: int) -> Iterator[Row]:
    filled(MASKS, mutex)  # loads the kernels
    turns = [[filled(size, mutex) for size in SIZES] for _ in range(TURNS)]
    inserts = np.array([[insert_s for _, insert_s in turn] for turn in turns])
    misses = np.array([[miss_s(pipeline) for pipeline, _ in turn] for turn in turns])
    for work, times_s in (("miss", misses), ("insert", inserts)):
        small_s, large_s = times_s.T
        yield {
            "backend": backend,
            "work": work,
            "small_ns": spread(small_s * 1e9),
            "large_ns": spread(large_s * 1e9),
            "ratio": spread(large_s / small_s),
        }
