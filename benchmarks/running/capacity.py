"""How many routers each backend holds: it starts, and ten flows keep their policy."""

import time
from collections.abc import Iterator

import qroute
from benchmarks.measure import Row, seconds
from qroute.support.machine import available_bytes
from qroute.testbed.backends.choice import obstacle

ROUTERS = {"bmv2": (20, 50, 100), "embedded": (100, 300, 600), "sim": (1000, 2000)}


def run() -> Iterator[Row]:
    for backend in (name for name in ROUTERS if not obstacle(name)):
        for routers in ROUTERS[backend]:
            row: Row = {"backend": backend, "routers": routers}
            free, started = available_bytes(), time.perf_counter()
            try:
                with qroute.start(f"mesh:{routers},seed=1", backend=backend) as net:
                    row["start_s"] = time.perf_counter() - started
                    row["used_mib"] = int(free - available_bytes()) >> 20
                    ends = [(f"r{i}", f"r{routers - 1 - i}") for i in range(10)]
                    flows = [net.start_flow(*pair, "vod", duration=3) for pair in ends]
                    row["wall_s_per_s"] = seconds(net.wait, 3) / 3
                    results = [flow.result() for flow in flows]
                row["compliant"] = sum(result.compliant for result in results)
            except qroute.QrouteError as error:
                row["refused"] = str(error)
            yield row
