"""Installing mesh-20 on BMv2 in batches, against one entry to a request."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measure import Row, data, require, seconds, spread
from qroute.controlplane.controller.settings import Settings
from qroute.controlplane.p4runtime.connection import BATCH
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.qroute import qroute_program
from qroute.scenarios.loader import load_scenario


def run() -> Iterator[Row]:
    """Either way, all switches are written to at once."""
    scenario = load_scenario(data("mesh/mesh-20.csv"))
    scenario = scenario.with_scheme_options(settings=Settings(probe_s=0))
    with scenario.start(require("bmv2")) as net:
        net.stop_controller()
        call, switches = net.live.backend.call, net.live.backend.switches()
        call(switches.connect())
        rows = {t: call(switches.read(t)) for t in qroute_program().schema.tables.values()}

        def write(operation: Operation, size: int) -> None:
            switches.batch = size
            for table, entries in rows.items():
                call(switches.write(operation, table, entries))

        times_s = []
        for size in (BATCH, 1) * 3:
            write(Operation.DELETE, BATCH)
            times_s.append(seconds(write, Operation.INSERT, size))
        call(switches.close())
    batched_s, singly_s = np.reshape(times_s, (-1, 2)).T
    yield {
        "entries": sum(map(len, rows.values())),
        "batched_s": spread(batched_s),
        "singly_s": spread(singly_s),
        "faster": spread(singly_s / batched_s),
    }
