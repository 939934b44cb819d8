"""What four links of 5 ms, with 1 ms of jitter each, do to a flow as the load beside it rises.

The flow sends a packet every 5 ms for 2 s, and the load goes the other way. Each link draws a delay
from 4.5 to 5.5 ms, so the model alone gives 18 to 22 ms, and 20 ms on average.

The figures are of the one-way delays of all the flow's packets. `max_less_min_ms` is their whole
range, with no filter. `p99_less_min_ms` is what a result calls `jitter_ms`, and leaves out the
slowest 1%. Neither is RFC 3550's smoothed figure. `loss_pct` is the flow's or the load's, whichever
is higher.
"""

from collections.abc import Iterator

import qroute
from benchmarks.measure import Row, seconds
from qroute.testbed.backends.choice import obstacle
from qroute.testbed.flow import finish

LOADS_PPS = {
    "sim": (0,),
    "embedded": (0, 10_000, 30_000, 60_000, 100_000),
    "bmv2": (0, 1000, 2000, 4000, 8000),
}


def run() -> Iterator[Row]:
    for backend in (name for name in LOADS_PPS if not obstacle(name)):
        with qroute.start("line:5,delay=5ms,jitter=1ms", backend=backend, reroute=False) as net:
            for pps in LOADS_PPS[backend]:
                load = [net.start_flow("r4", "r0", rate=f"{pps * 800}bps", size=100)] if pps else []
                flow = net.start_flow("r0", "r4", rate="160kbps", size=100)
                wall_s = seconds(net.wait, 2)
                found, *others = finish([flow, *load])
                yield {
                    "backend": backend,
                    "load_pps": pps,
                    "packets": found.received,
                    "mean_ms": found.delay_ms,
                    "min_ms": found.delay_min_ms,
                    "max_ms": found.delay_max_ms,
                    "max_less_min_ms": found.delay_max_ms - found.delay_min_ms,
                    "p99_less_min_ms": found.jitter_ms,
                    "loss_pct": max(result.loss_pct for result in (found, *others)),
                    "wall_s_per_s": wall_s / 2,
                }
