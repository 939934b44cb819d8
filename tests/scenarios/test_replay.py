import pytest

import qroute
from qroute import InputError
from tests.conftest import everywhere
from tests.helpers import DIAMOND_YAML, write


@everywhere
def test_a_trace_drives_the_links(qroute_backend, tmp_path):
    write(tmp_path / "trace.csv", "time_s,src,dst,delay_ms\n0,a,b,10\n0.6,b,a,60\n")
    scenario = """\
        topology: [[a, b]]
        replay: trace.csv
        flows:
          - {name: early, from: a, to: b, start: 100ms, duration: 300ms}
          - {name: late, from: a, to: b, start: 900ms}
        duration: 1.2s
        expect:
          - {flow: early, min_delay: 10ms, max_delay: 25ms}
          - {flow: late, min_delay: 60ms, max_delay: 75ms}
        """
    result = qroute.run(write(tmp_path / "s.yaml", scenario), backend=qroute_backend)
    assert result.passed, result.failures


def test_a_series_of_matrices_gives_each_direction_its_delay(tmp_path):
    for number, (there, back) in zip((1, 2, 10), ((20, 40), (60, 0), (100, 10)), strict=True):
        write(tmp_path / f"rtt{number}", f"0 {there}\n{back} 0\n")
    flows = [
        f"{{from: {a}, to: {b}, start: {start}.1s, duration: 0.5s}}"
        for a, b in (("r0", "r1"), ("r1", "r0"))
        for start in range(3)
    ]
    scenario = f"topology: rtt1\nreplay: {{files: rtt*, every: 1s}}\nflows: [{', '.join(flows)}]"
    result = qroute.run(write(tmp_path / "s.yaml", scenario), backend="sim")
    assert [flow.delay_ms for flow in result.flows] == [10, 30, 50, 20, 20, 5]


def test_a_trace_must_name_links_that_exist(tmp_path):
    write(tmp_path / "t.csv", "time_s,src,dst,delay_ms\n0,a,b,1\n1,a,d,2\n")
    with pytest.raises(InputError, match=r"t.csv: line 3: there is no link between 'a' and 'd'"):
        qroute.run(write(tmp_path / "s.yaml", DIAMOND_YAML, "replay: t.csv"), backend="sim")


def test_replanning_helps_on_the_seattle_latencies(data, tmp_path):
    from benchmarks.running.replay import replay

    fixed, replanned = (replay(data("latency/seattle"), on, 12, 4) for on in (False, True))
    assert fixed["slices"] == replanned["slices"] == 24
    assert replanned["compliant_pct"] > fixed["compliant_pct"]
