"""A busy machine makes a run slower, and leaves its figures and its verdict as they are."""

import contextlib
import json
import os
import random
import signal
import subprocess
import time

import pytest

import qroute
from qroute import InputError, Link
from qroute.cli.main import app
from qroute.testbed import timekeeping
from tests.conftest import on, require, with_real_hosts
from tests.helpers import QROUTE, write
from tests.testbed.netns.test_isolation import descendants

# One flow is 5% inside its bound and one 3% outside. A third meets a cut that never heals.
CLOSE = """\
    topology: [{src: a, dst: b, delay: 25ms}, {src: b, dst: c, delay: 22.5ms}, [a, d]]
    policies: {loose: {delay: 50ms}, tight: {delay: 50ms}}
    controller: {reroute: false}
    flows:
      - {name: inside, from: a, to: c, policy: loose, duration: 0.6s}
      - {name: outside, from: a, to: c, policy: tight, start: 0.7s}
      - {name: cut, from: a, to: d, policy: voip}
    events:
      - {at: 0.3s, link_down: [a, d]}
      - {at: 0.7s, set_link: [b, c], delay: 26.5ms}
    duration: 1.5s
    strict: true
"""


def freeze_now_and_then(run, some):
    """Stop the run's processes, or a random half of them, for 40 ms in every 100."""
    draw, family = random.Random(1), descendants(run.pid)
    # Mininet's shells would take it for Ctrl-Z.
    pids = [run.pid, *(pid for pid, words in family.items() if "mininet:" not in " ".join(words))]
    deadline = time.monotonic() + 120
    while run.poll() is None and time.monotonic() < deadline:
        chosen = [pid for pid in pids if not some or draw.random() < 0.5]
        for number, wait_s in ((signal.SIGSTOP, 0.04), (signal.SIGCONT, 0.06)):
            for pid in chosen:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
            time.sleep(wait_s)


@with_real_hosts
@pytest.mark.parametrize("some", [False, True])
def test_stalls_change_no_figure_and_no_verdict(qroute_backend, some, tmp_path):
    scenario = write(tmp_path / "s.yaml", CLOSE)
    command = [*QROUTE, "run", scenario, "--backend", qroute_backend, "--json"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True, cwd=tmp_path) as run:
        assert any("Running" in line for line in run.stderr)
        freeze_now_and_then(run, some)
        result = json.loads(run.communicate(timeout=60)[0])
    assert (run.returncode, result["verdict"]) == (1, "failed")
    assert [failure.split("'")[1] for failure in result["failures"]] == ["outside", "cut"]
    assert result["lag_pct"] > 10
    simulated = qroute.run(scenario, backend="sim").flows
    most_ms = 2.5 if qroute_backend == "bmv2" else 0.1
    for flow, expected in zip(result["flows"], simulated, strict=True):
        assert (flow["sent"], flow["received"]) == (expected.sent, expected.received)
        assert -0.01 <= flow["delay_ms"] - expected.delay_ms <= most_ms


@with_real_hosts
@pytest.mark.qroute([Link("a", "b", 10)], slow=4)
def test_a_slow_clock_slows_real_programs_and_not_the_figures(testbed):
    started = time.monotonic()
    result = testbed.start_flow("a", "b", "voip", duration=0.32).wait()
    assert time.monotonic() - started > 4 * 0.3
    assert result.received == 20
    assert 10 <= result.delay_ms < 15
    assert testbed.measured_link("a", "b").delay_ms == 10
    ping = testbed.run("a", f"ping -c 1 {testbed.address('b')}")
    assert float(ping.stdout.split(" = ")[1].split("/")[0]) >= 4 * 20


@on("embedded")
@pytest.mark.qroute([Link("a", "b")])
def test_the_clock_runs_on_while_the_user_does_something_else(testbed):
    deadline = time.monotonic() + 30
    while testbed.time < 0.3:
        assert time.monotonic() < deadline
        testbed.set_link("a", "b", delay="2ms")
        time.sleep(0.002)
    assert testbed.time >= 0.3


@on("bmv2")
def test_an_overloaded_switch_is_reported_and_loses_nothing(qroute_backend, tmp_path):
    flood = "flows: [{from: r0, to: r2, rate: 40Mbps, size: 100}]\nduration: 100ms"
    result = qroute.run(write(tmp_path / "s.yaml", "topology: line:3\n", flood), backend="bmv2")
    assert result.overloaded
    assert result.flows[0].sent == result.flows[0].received == 5000


@pytest.mark.parametrize("slow", [0, 0.5, float("nan"), "2", 1e9])
def test_slow_must_be_a_number_from_one(slow):
    with pytest.raises(InputError, match="must be a number from 1"):
        qroute.start("line:2", backend="sim", slow=slow)


@pytest.fixture
def void_at_first(monkeypatch):
    """Have the machine lose packets in so many runs."""

    def arrange(runs):
        reasons = iter(["3 packets were lost in its buffers"] * runs)
        monkeypatch.setattr(timekeeping, "overruns", lambda results: next(reasons, None))

    return arrange


@pytest.mark.parametrize(("runs", "verdict", "slow"), [(1, "passed", 3), (3, "void", 9)])
def test_a_void_run_is_repeated_more_slowly(void_at_first, runs, verdict, slow, tmp_path, caplog):
    void_at_first(runs)
    text = "topology: line:2\nflows: [{from: r0, to: r1, policy: voip}]\nstrict: true"
    result = qroute.run(write(tmp_path / "s.yaml", text), backend="sim")
    assert (result.verdict, result.slow, len(result.void_runs)) == (verdict, slow, min(runs, 2))
    assert f"lost in its buffers. Repeating it with --slow {slow}" in caplog.text


@pytest.mark.real_clock
def test_the_demo_ends_on_sim_rather_than_void(void_at_first, monkeypatch, tmp_path, capsys):
    require("embedded")
    monkeypatch.setattr(timekeeping, "REPEATS", 0)
    void_at_first(1)
    assert app(["demo", "conformance", "--out", str(tmp_path)], standalone_mode=False) == 0
    assert "PASSED on backend sim" in capsys.readouterr().out
    assert json.loads((tmp_path / "scenario.json").read_text())["backend"] == "sim"


@on("embedded")
@pytest.mark.qroute([Link("a", "b", 100)])
def test_nothing_waits_for_the_clock_of_a_closed_network(testbed):
    flow = testbed.start_flow("a", "b", "voip")
    testbed.wait(0.05)
    testbed.close()
    with pytest.raises(qroute.MachineError, match="has stopped"):
        flow.result()
