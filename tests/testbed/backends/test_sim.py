import asyncio
import os

import pytest

import qroute
from qroute import Link, MachineError
from qroute.testbed.backends.choice import obstacle
from tests.conftest import require
from tests.helpers import cli, cli_json, write

BUSY = """\
    topology: mesh:20
    flows:
      - {from: r1, to: r7, policy: gaming}
      - {from: r2, to: r9, policy: vod}
      - {from: r3, to: r1, policy: vr}
    events: [{at: 500ms, fail_links: 9, over: 1s, repair_after: 1s}]
    duration: 3s
"""
TOLERANCE_MS_PER_ROUTER = 1.0


def test_one_seed_gives_identical_results(tmp_path):
    first, again, other = (
        cli_json("run", write(tmp_path / "s.yaml", BUSY, f"seed: {seed}"), "--backend", "sim")
        for seed in (1, 1, 2)
    )
    assert first | {"folder": None} == again | {"folder": None}
    assert first["flows"] != other["flows"]


def test_delay_is_exactly_propagation_and_serialisation(start_testbed):
    net = start_testbed(
        [Link("a", "b", 3, bandwidth_mbps=100), Link("b", "c", 4.5, bandwidth_mbps=10)]
    )
    result = net.start_flow("a", "c", size=958, duration=1).wait()  # 1,000 bytes on the wire
    assert result.delay_min_ms == result.delay_max_ms == pytest.approx(7.5 + 0.08 + 0.8)
    with pytest.raises(MachineError, match="no real hosts"):
        net.run("a", "true")


def test_it_runs_inside_another_event_loop():
    async def notebook():
        with qroute.start("ring:3", backend="sim") as net:
            return net.start_flow("r0", "r1", duration=1).wait().delay_ms

    assert asyncio.run(notebook()) == 1


@pytest.mark.real_clock
def test_sim_and_bmv2_agree_on_paths_and_mean_delay(start_testbed):
    seen = []
    for backend in (require("bmv2"), "sim"):
        net = start_testbed("topohub:topozoo/Abilene", backend=backend, reroute=False)
        net.fail_link("Denver", "Kansas City")
        net.wait(0.5)
        flows = [
            net.start_flow(src, "Seattle", "voip", duration=1)
            for src in net.routers[:3] + net.routers[4:]
        ]
        seen.append(([flow.wait() for flow in flows], net.counters()))
        net.close()
    (real, real_counters), (simulated, simulated_counters) = seen
    assert real_counters == simulated_counters
    for a, b in zip(real, simulated, strict=True):
        assert 0 < a.delay_ms - b.delay_ms < TOLERANCE_MS_PER_ROUTER * (len(b.paths[0]) + 2)


def test_auto_falls_back_to_sim_and_says_why(tmp_path):
    if obstacle("embedded"):
        pytest.skip(obstacle("embedded"))
    write(
        tmp_path / "unshare",
        "#!/bin/sh\necho 'unshare failed: Operation not permitted' >&2\nexit 1",
    ).chmod(0o755)
    done = cli("demo", env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert "forbids the namespaces" in done.stderr
    assert "PASSED on backend sim" in done.stdout
