"""A sweep's rows are those of single runs, and its intervals mean what they say."""

import gc
import json

import numpy as np
import pytest
from scipy import stats

import qroute
from qroute.controlplane.planner import catalogue
from qroute.scenarios.sweep import execution
from qroute.scenarios.sweep.intervals import steady_share_interval
from qroute.scenarios.sweep.summary import summarise
from qroute.testbed.backends.base import Backend
from qroute.traffic.verdict import FlowResult
from tests.conftest import require
from tests.helpers import read_csv

RING = {
    "topology": "ring:5",
    "link_defaults": {"delay": "2ms", "loss": "1%"},
    "flows": [
        {"name": "one", "from": "r0", "to": "r2", "rate": "1Mbps"},
        {"name": "two", "from": "r1", "to": "r4", "rate": "2Mbps"},
    ],
    "events": [
        {"at": "0.1s", "fail_links": 0},
        {"at": "0.2s", "set_link": ["r0", "r1"], "delay": "30ms"},
    ],
    "duration": "0.3s",
}


@pytest.fixture(autouse=True)
def _draw_nothing(monkeypatch):
    monkeypatch.setattr("qroute.report.sweep.write_sweep_report", lambda folder: [])


def test_runs_share_a_plan_and_measure_what_they_would_alone(planned):
    settings = {"events.0.fail_links": [0, 1], "planner": ["exact", "lfa"]}
    result = qroute.sweep(RING, settings, seeds=2, seed=5, jobs=1)
    assert [problem.planner for problem in planned] == ["exact", "lfa"]
    assert [run["seed"] for run in result.runs] == [5, 6] * 4
    for run in result.runs:
        alone = qroute.run(RING, backend="sim", seed=run["seed"], settings=run["settings"])
        for row, flow in zip(run["flows"], alone.flows, strict=True):
            expected = flow.as_json() | {"flow": flow.name, "routed": True}
            assert row.items() <= expected.items()


def test_the_folder_has_a_row_for_a_run_that_went_wrong(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "_registered", {})
    qroute.register_planner("broken")(lambda graph, policy, destination: 1 / 0)
    scenario = RING | {"expect": [{"flow": "one", "max_delay": "1us"}]}
    qroute.sweep(scenario, {"planner": ["broken", "spf"]}, seeds=3, jobs=1, out=tmp_path)
    rows, summary = read_csv(tmp_path / "runs.csv"), read_csv(tmp_path / "summary.csv")
    assert list(rows[0])[:6] == ["planner", "seed", "verdict", "error", "flow", "policy"]
    assert [row["verdict"] for row in rows] == ["void"] * 3 + ["failed"] * 6
    assert "ZeroDivisionError" in rows[0]["error"]
    assert {row["planner"] for row in summary} == {"spf"}
    described = json.loads((tmp_path / "sweep.json").read_text())
    assert (described["version"], described["seeds"]) == (1, [1, 2, 3])

    counts = np.array([[int(row["sent"]), int(row["received"])] for row in rows[3:]])
    sent, received = counts.reshape(3, 2, 2).sum(axis=1).T
    losses = 100 * (1 - received / sent)
    [found] = (row for row in summary if (row["flow"], row["metric"]) == ("*", "loss_pct"))
    figures = [float(found[key]) for key in ("n", "mean", "low", "high")]
    assert figures == pytest.approx([3, *steady_share_interval(losses.tolist())])
    assert figures[1] == pytest.approx(losses.mean())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"settings": {"planner": ["exact", "nope"]}}, "the setting planner=nope: unknown"),
        ({"settings": {"planner": "exact"}}, "a list of values"),
        ({"settings": {"planner": []}}, "no values"),
        ({"settings": {"planner": ["lfa", "lfa"]}}, "the same value twice"),
        ({"settings": {"seed": [1, 2]}}, "not a setting"),
        ({"settings": {"flows": [[]]}}, "no flows"),
        ({"baseline": {"planner": "lfa"}}, "the baseline: the sweep has no settings"),
        ({"baseline": "lfa"}, "baseline is .lfa.; it must be a dict"),
        ({"settings": {"planner": ["lfa"]}, "baseline": {"planner": "lfa"}}, "no other value"),
        ({"settings": {"planner": ["lfa"]}, "baseline": {"planner": "spf"}}, "unknown value"),
        ({"settings": {"planner": ["lfa"]}, "baseline": {"planer": "lfa"}}, "mean 'planner'"),
        ({"seeds": 10**9}, "the limit"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_run(options, cause, tmp_path):
    with pytest.raises(qroute.InputError, match=cause):
        qroute.sweep(RING, out=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_intervals_cover_the_loss_of_a_link_95_times_in_100():
    """Each flow has a link of its own, and so gives an interval independent of the others."""
    links = [{"src": "hub", "dst": f"r{i}", "loss": "10%"} for i in range(50)]
    flows = [{"from": "hub", "to": k["dst"], "rate": "1Mbps", "size": 125} for k in links]
    scenario = {"topology": links, "flows": flows, "duration": "0.2s", "planner": "spf"}
    runs = qroute.sweep(scenario | {"controller": {"reroute": False}}, seeds=24, jobs=1).runs
    rows = [row for start in range(0, 24, 3) for row in summarise(runs[start : start + 3])]
    losses = [row for row in rows if row["metric"] == "loss_pct" and row["flow"][-1].isdigit()]
    covered = sum(row["low"] <= 10 <= row["high"] for row in losses)
    assert len(losses) == 400
    least, most = stats.binom.interval(0.999, 400, 0.95)
    assert least <= covered <= most


def test_a_worker_keeps_nothing_of_a_finished_run(monkeypatch):
    def count():
        return sum(type(o) is FlowResult or Backend in type(o).__mro__ for o in gc.get_objects())

    counts, save = [], execution.save
    monkeypatch.setattr(execution, "save", lambda *file: counts.append(count()) or save(*file))
    gc.collect()
    before = count()
    qroute.sweep(RING, seeds=3, jobs=1)
    assert counts == [before] * 3


@pytest.mark.real_clock
def test_runs_on_the_real_clock_go_one_at_a_time(monkeypatch):
    require("embedded")
    monkeypatch.delattr(execution.futures.ProcessPoolExecutor, "submit")
    scenario = RING | {"topology": "ring:3", "events": [], "flows": RING["flows"][:1]}
    result = qroute.sweep(scenario, seeds=2, backend="embedded", jobs=2)
    assert [run["flows"][0]["received"] > 0 for run in result.runs] == [True, True]


def test_flows_together_pass_over_a_figure_that_one_lacks():
    call = {"flow": "call", "compliant": False, "sent": 10, "loss_pct": 20.0, "outage_ms": 5}
    transfer = dict.fromkeys(call) | {"flow": "transfer", "compliant": True, "goodput_mbps": 3.0}
    summary = summarise([{"settings": {}, "verdict": "passed", "flows": [call, transfer]}])
    means = {row["metric"]: row["mean"] for row in summary if row["flow"] == "*"}
    assert means == {
        "compliant_pct": 50,
        "loss_pct": 20,
        "sent": 10,
        "goodput_mbps": 3,
        "outage_ms": 5,
    }
