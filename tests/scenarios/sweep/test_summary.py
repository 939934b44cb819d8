"""What the summary counts: policies, best effort, names that look like groups, and differences."""

import pytest
from scipy import stats

import qroute
from qroute.cli.running.figure import figure
from qroute.report.run_charts import packet_delay_chart, read_run
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.sweep.summary import summarise
from tests.helpers import cli, read_csv, write

# The call is late, and the stream is not. Best effort gets through.
MIXED = """
topology: [{src: a, dst: b, delay: 10ms}]
flows:
  - {name: "*", from: a, to: b, policy: voip}
  - {name: "policy:voip", from: a, to: b, policy: vod}
  - {name: '\\*', from: a, to: b, rate: 100kbps}
  - {name: bulk, from: a, to: b, rate: 200kbps}
events: [{at: 0s, set_link: [a, b], delay: 300ms, jitter: 2ms}]
controller: {reroute: false}
duration: 0.5s
"""


def by_name(summary, metric, column="mean"):
    return {row["flow"]: row[column] for row in summary if row["metric"] == metric}


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("mixed") / "s.yaml", MIXED)
    return qroute.sweep(path, seeds=2, jobs=1)


@pytest.mark.parametrize("metric", ["compliant_pct", "on_time_pct"])
def test_best_effort_is_no_part_of_keeping_a_policy(mixed, metric):
    sent = [[flow["sent"] for flow in run["flows"][:2]] for run in mixed.runs]
    on_time = sum(100 * stream / (call + stream) for call, stream in sent) / 2
    assert by_name(mixed.summary, metric) == {
        "*": pytest.approx(50 if metric == "compliant_pct" else on_time),
        "policy:voip": 0,
        "policy:vod": 100,
        "\\*": 0,
        "\\policy:voip": 100,
    }
    assert by_name(mixed.summary, "got_through_pct")["policy:best_effort"] == 100


def test_no_flow_is_taken_for_a_group(mixed):
    sent = [sum(run["flows"][i]["sent"] for run in mixed.runs) / 2 for i in range(4)]
    assert by_name(mixed.summary, "sent") == {
        "*": sum(sent),
        "policy:voip": sent[0],
        "policy:vod": sent[1],
        "policy:best_effort": sent[2] + sent[3],
        **dict(zip(["\\*", "\\policy:voip", "\\\\*", "bulk"], sent, strict=True)),
    }
    assert {row["n"] for row in mixed.summary} == {2}
    assert all(row["low"] is None or row["low"] < row["high"] for row in mixed.summary)


def run(seed, delay_ms, verdict="passed", **settings):
    flow = {"flow": "f", "policy": "voip", "received": 1, "delay_ms": delay_ms}
    return {"settings": settings, "seed": seed, "verdict": verdict, "flows": [flow]}


def test_tcp_is_not_held_to_its_policy():
    call = {"flow": "call", "policy": "voip", "protocol": "udp", "compliant": False}
    transfer = {"flow": "transfer", "policy": "voip", "protocol": "tcp", "compliant": True}
    summary = summarise([run(1, 0) | {"flows": [call, transfer]}])
    assert by_name(summary, "compliant_pct") == {"*": 0, "policy:voip": 0, "call": 0}


def test_a_difference_pairs_the_seeds_that_both_have_under_the_same_other_settings():
    ours, theirs = [10, 21, 33, 40], [12, 22, 36, 99]
    runs = [run(s, 500 + s, planner=p, load="high") for p in ("a", "b") for s in range(4)]
    runs += [
        run(s, ours[s], "void" if s == 3 else "passed", planner="a", load="low") for s in range(4)
    ]
    runs += [run(s, theirs[s], planner="b", load="low") for s in reversed(range(4))]
    rows = {
        tuple(row["settings"].values()): list(row.values())[-4:]
        for row in summarise(runs, {"planner": "b"})
        if (row["flow"], row["metric"]) == ("f", "delay_ms")
    }
    expected = stats.ttest_rel(ours[:3], theirs[:3]).confidence_interval()
    assert rows["a", "low"] == pytest.approx([3, -2, *expected])
    assert rows["a", "high"] == [4, 0, None, None]
    assert rows["b", "low"] == [None] * 4


def test_loss_allows_for_a_random_failure_that_no_seed_drew():
    """One link in six cuts the flow off. These three seeds all spare it."""
    links = [["a", "b"], *(["b", f"leaf{i}"] for i in range(5))]
    scenario = {"topology": links, "link_defaults": {"loss": "2%"}, "duration": "0.5s"}
    scenario["flows"] = [{"name": "f", "from": "a", "to": "b", "rate": "20Mbps"}]
    scenario["events"] = [{"at": "0s", "fail_links": 0}]
    result = qroute.sweep(scenario, {"events.0.fail_links": [0, 1]}, seeds=3, seed=3, jobs=1)
    intact, failing = (r for r in result.summary if (r["flow"], r["metric"]) == ("f", "loss_pct"))
    assert intact["low"] < 2 < intact["high"] < 5
    assert failing["mean"] < 5 < (5 * 2 + 100) / 6 < failing["high"]


@pytest.mark.parametrize(
    ("keys", "drawn"),
    [
        ({}, False),
        ({"events": [{"at": "0s", "fail_routers": 1}]}, True),
        ({"demands": {"gravity": "1Mbps"}}, True),
        ({"flows": [{"from": "r0", "to": "r1", "policy": "voip", "arrivals": "2/s"}]}, True),
    ],
)
def test_a_scenario_knows_whether_its_seed_draws_failures_or_flows(keys, drawn):
    assert scenario_from_mapping({"topology": "ring:4", **keys}).drawn is drawn


def test_the_command_shows_policies_and_differences_everywhere(tmp_path, monkeypatch):
    write(tmp_path / "s.yaml", MIXED)
    words = "--set", "events.0.delay=300ms,100ms", "--baseline", "events.0.delay=300ms"
    said = cli("sweep", "s.yaml", *words, "--seeds", 2, "--jobs", 1, "--out", "o", cwd=tmp_path)
    page = (tmp_path / "o" / "report.html").read_text()
    for text in said.stdout, page:
        means, differences = text.split("Differences from events.0.delay=300ms")
        assert "0.00 [0.00, 84.19]" in means.split("policy:voip")[1]
        assert "100.00 [-68.38, 100.00]" in differences.split("policy:voip")[1]
    rows = read_csv(tmp_path / "o" / "summary.csv")
    assert by_name(rows, "compliant_pct", "difference")["*"] == "50"
    assert (tmp_path / "o" / "figures" / "delay_ms_difference.pdf").exists()

    monkeypatch.chdir(tmp_path)
    data = tmp_path / "f.csv"
    figure([tmp_path / "o"], "delay_ms", data=data, flow=["policy:vod"], difference=True)
    [row] = read_csv(data)
    assert float(row["difference"]) == pytest.approx(-200, abs=1)
    for flow, count in ("\\*", 4), ("policy:best_effort", 8), ("*", 16):
        figure([tmp_path / "o"], data=data, flow=[flow])
        assert len(data.read_text().splitlines()) == 1 + count


def test_a_figure_of_a_run_keeps_a_flow_named_like_all_apart(tmp_path):
    qroute.run(write(tmp_path / "s.yaml", MIXED), backend="sim", out=tmp_path / "run")
    chart = packet_delay_chart([read_run(tmp_path / "run", "run")])
    assert [series.name for series in chart.series] == ["\\*", "\\policy:voip", "\\\\*", "bulk"]
