"""The CPU time of a call in `sim`, in a short run and in one with forty times as many calls.

Each router of a 5 by 5 grid starts ten calls a second, which last 0.1 s on average, so about 25 are
under way at any time. Each is admitted, policed, measured and judged. The time covers reading the
scenario and running it, but not starting Python, loading kernels or writing a run folder.
"""

from collections.abc import Iterator

import qroute
from benchmarks.measure import Row, timed

ROUTERS, CALLS_PER_S = 25, 10
SHORT_S, LONG_S = 10, 396


def _run(duration_s: int) -> Row:
    call = {"policy": "voip", "arrivals": f"{CALLS_PER_S}/s", "holding": "100ms"}
    ends = ({"from": f"r{i}", "to": f"r{(i + 7) % ROUTERS}"} for i in range(ROUTERS))
    scenario = {
        "version": 2,
        "topology": "grid:5x5",
        "duration": f"{duration_s}s",
        "flows": [call | pair for pair in ends],
    }
    results = []
    cpu_s = timed(lambda: results.append(qroute.run(scenario, backend="sim"))).cpu_s
    calls = results[0].flows
    return {
        "calls": len(calls),
        "admitted": sum(call.admitted for call in calls),
        "compliant": sum(call.compliant for call in calls),
        "cpu_s": cpu_s,
        "cpu_ms_a_call": 1e3 * cpu_s / len(calls),
    }


def run() -> Iterator[Row]:
    _run(1)  # loads the kernels
    short = sorted((_run(SHORT_S) for _ in range(3)), key=lambda row: row["cpu_s"])[1]
    yield short
    long = _run(LONG_S)
    yield long | {"ratio": long["cpu_ms_a_call"] / short["cpu_ms_a_call"]}
