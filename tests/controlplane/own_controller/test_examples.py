"""The two examples run unchanged on every backend, and the balancer beats plain ECMP."""

import pytest

import qroute
from qroute.controlplane.plugins import read_plugin, run_plugin
from tests.conftest import everywhere_with_stand_in
from tests.helpers import ROOT, cli_json, read_csv, until

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def plugins():
    run_plugin.cache_clear()
    for name in ("learn.py", "balance.py"):
        assert len((EXAMPLES / name).read_text().splitlines()) < 60
        run_plugin(read_plugin(EXAMPLES / name))


@everywhere_with_stand_in
def test_the_learning_switch_follows_a_failure(qroute_backend):
    result = qroute.run(EXAMPLES / "learn.yaml", backend=qroute_backend)
    assert result.passed, result.failures
    assert result.flows[0].paths[0] == ("r0", "r1")
    assert result.recorded["addresses"][-1][1] >= 8  # two at each of the four routers


@everywhere_with_stand_in
def test_the_learning_switch_stops_flooding_forgets_and_outlasts_a_restart(start_testbed):
    controller = {"name": "learn", "options": {"ageing": "3s"}}
    net = start_testbed("line:3", program="bridge", controller=controller)

    def talk():
        flows = [net.start_flow(*ends, duration=0.5) for ends in (("r0", "r1"), ("r1", "r0"))]
        return [flow.wait() for flow in flows]

    def taught(router):
        return {
            e.match["mac"]: e.params["port"] for e in net.switch(router).entries("destinations")
        }

    net.wait(0.3)
    assert [result.loss_pct for result in talk()] == [0, 0]
    assert taught("r1") == {0x020100000001: 1, 0x020100000002: 3}
    flooded = net.counters().sent["r1", "r2"]
    assert [result.loss_pct for result in talk()] == [0, 0]
    assert net.counters().sent["r1", "r2"] == flooded > 0

    until(net, lambda: taught("r1") == {})
    net.restart_router("r1")
    until(net, lambda: net.switch("r1").multicast_groups())
    assert [result.loss_pct for result in talk()] == [0, 0]


@everywhere_with_stand_in
def test_the_balancer_parts_flows_that_ecmp_puts_on_one_link(qroute_backend):
    flow = {"from": "a", "to": "b", "rate": "600kbps", "size": 1200}
    scenario = {
        "topology": [[leaf, f"s{spine}"] for leaf in "ab" for spine in range(6)],
        "link_defaults": {"delay": "1ms", "bandwidth": "700kbps"},
        "hosts": ["a", "b"],
        "program": "ecmp",
        "entries": "shortest-paths",
        "flows": [flow] * 4,
        "duration": "4s",
    }
    plain = qroute.run(scenario, backend="sim")
    assert len({flow.paths[-1] for flow in plain.flows}) < 4
    controller = {"name": "balance", "options": {"every": "200ms"}}
    balanced = qroute.run(scenario, backend=qroute_backend, controller=controller)
    assert balanced.recorded["buckets moved"]
    assert sum(f.received for f in balanced.flows) > 1.05 * sum(f.received for f in plain.flows)


def test_one_sweep_shows_that_the_balancer_beats_ecmp_as_the_manual_says(tmp_path):
    words = "--set", "controller.name=none,balance", "--baseline", "controller.name=none"
    plugin = "--plugin", EXAMPLES / "balance.py"
    cli_json("sweep", EXAMPLES / "balance.yaml", *plugin, *words, "--seeds", 30, "--out", tmp_path)
    rows = {
        row["metric"]: row
        for row in read_csv(tmp_path / "summary.csv")
        if (row["controller.name"], row["flow"]) == ("balance", "*")
    }
    manual = (ROOT / "docs" / "own-controller.md").read_text()
    for metric in ("loss_pct", "delay_ms"):
        assert float(rows[metric]["difference_high"]) < 0
        assert f"| {float(rows[metric]['difference']):.2f} [" in manual
    assert float(rows["recorded.buckets moved.sum"]["mean"]) > 0
