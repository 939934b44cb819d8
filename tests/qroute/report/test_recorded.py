"""A controller's own figures, from a run's result to its report, its figures and a sweep."""

import csv
import dataclasses
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import qroute
from qroute.cli.running.figure import figure
from qroute.cli.running.results import print_result
from qroute.controlplane.own_controller import catalogue
from qroute.report.page import write_report
from qroute.scenarios.results.recorded import metrics_of, split_metric, thinned
from qroute.scenarios.results.run_folder import save_result
from qroute.support.errors import InputError
from tests.helpers import OLD_RUN

SCENARIO = {
    "topology": [{"src": "a", "dst": "b", "delay": "5ms"}],
    "program": "ecmp",
    "entries": "shortest-paths",
    "flows": [{"name": "f", "from": "a", "to": "b", "rate": "100kbps"}],
    "duration": "1s",
}
HOSTILE = '=1+1,"</script><img src=x onerror=alert(1)>/../$\\x$'
RECORDED = {
    "moved": [[0.1, 4], [0.2, 7], [0.9, 1]],
    HOSTILE: [[0.5, -2.5], [1.01, -1]],
    "failure": [[0, 0]],  # as one of our own plots is called
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded") / "plain"
    return qroute.run(SCENARIO, backend="sim", out=folder), folder


def saved(plain, folder, recorded):
    result = dataclasses.replace(plain[0], recorded=recorded)
    save_result(shutil.copytree(plain[1], folder), result)
    return result


def table(path):
    with path.open(newline="") as file:
        return list(csv.reader(file))


def drawn(tmp_path, folders, plot, **options):
    figure(folders, plot, tmp_path / "f.svg", tmp_path / "f.csv", **options)
    ElementTree.parse(tmp_path / "f.svg")
    return table(tmp_path / "f.csv")


def test_the_folder_and_the_terminal_have_each_series(plain, tmp_path, capsys):
    result = saved(plain, tmp_path / "run", RECORDED)
    stored = json.loads((tmp_path / "run" / "result.json").read_text())
    assert stored == json.loads(json.dumps(result.as_json()))
    assert stored["recorded"] == RECORDED
    print_result(result, tmp_path / "run")
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["recorded", "values", "last", "mean", "max", "sum"] in lines
    assert ["moved", "3", "1", "4", "7", "12"] in lines
    print_result(*plain)
    assert "\nrecorded" not in capsys.readouterr().out


def test_the_report_draws_each_series_beside_a_run_that_has_none(page, plain, tmp_path):
    saved(plain, tmp_path / "run", RECORDED)
    write_report([OLD_RUN, tmp_path / "run"], tmp_path / "both.html")
    page.goto((tmp_path / "both.html").as_uri())
    assert "recorded nothing" in page.locator(".recorded").first.inner_text()
    assert page.locator(".recorded b").all_inner_texts() == list(RECORDED)
    dots = page.locator(".recorded circle").evaluate_all(
        "dots => dots.map(dot => [dot.cx.baseVal.value, dot.cy.baseVal.value])"
    )
    assert len(dots) == 6
    assert all(0 < x < 640 and 0 < y < 200 for x, y in dots)
    four, seven, one = (y for _, y in dots[:3])
    assert one - four == pytest.approx(four - seven, abs=0.01)
    assert seven < one


def test_a_figure_of_runs_has_every_point_of_those_that_recorded_it(plain, tmp_path):
    saved(plain, run := tmp_path / "run", RECORDED)
    assert drawn(
        tmp_path, [OLD_RUN, plain[1], run], "moved", between=(0.15, 1), label=[*"abc"]
    ) == [
        ["run", "time_s", "recorded.moved"],
        ["c", "0.2", "7"],
        ["c", "0.9", "1"],
    ]
    assert drawn(tmp_path, [run], HOSTILE)[0][-1] == f"recorded.{HOSTILE}"
    assert drawn(tmp_path, [run], "recorded.failure")[1] == ["run", "0", "0"]
    with pytest.raises(InputError, match=r"did you mean 'recorded\.moved'"):
        figure([run], "recorded.move")
    with pytest.raises(InputError, match="between 5 s and 6 s"):
        figure([run], "moved", between=(5, 6))


@pytest.mark.parametrize("damaged", [[], {"x": [[1]]}, {"x": [[0, "a"]]}, {"x": [[0, None]]}])
def test_a_damaged_series_is_an_error_about_the_folder(plain, tmp_path, damaged):
    folder = shutil.copytree(plain[1], tmp_path / "run")
    (folder / "result.json").write_text(json.dumps(plain[0].as_json() | {"recorded": damaged}))
    with pytest.raises(InputError, match="damaged"):
        write_report([folder], tmp_path / "report.html")


def test_a_long_series_keeps_its_peaks_and_leaves_the_report_small(plain, tmp_path):
    random = np.random.default_rng(1)
    points = np.stack([np.sort(random.random(100_000)), random.random(100_000)], axis=1)
    points[[123, 77_777], 1] = 50, -50
    few = thinned(points).tolist()
    assert len(few) <= 2000
    assert few == sorted(few)
    assert all(points[i].tolist() in few for i in (0, 123, 77_777, -1))
    assert len(thinned(points * [0, 1])) == 4  # all at one instant
    saved(plain, tmp_path / "run", {"level": points.tolist()})
    write_report([tmp_path / "run"], tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 150_000


def test_no_two_names_give_the_same_metric():
    names = ["a", "a.last", "a.", "recorded.a", "loss_pct", "."]
    metrics = metrics_of({name: [[0, 1]] for name in names} | {"empty": []})
    assert len(metrics) == 4 * len(names)
    assert {split_metric(metric)[0] for metric in metrics} == set(names)


def test_a_sweep_summarises_what_only_some_runs_record(monkeypatch, tmp_path):
    async def recorder(net):
        delay_ms, lot = net.graph["a"]["b"]["delay_ms"], net.random.randrange(100)
        net.record("loss_pct", 1000)
        await net.sleep("0.5s")
        net.record("loss_pct", lot * delay_ms - 40)
        if delay_ms == 2 and lot > 10:
            net.record(HOSTILE, lot)

    def alone(delay, seed):
        return qroute.run(scenario, backend="sim", settings={key: delay}, seed=seed).recorded

    key = "topology.0.delay"
    monkeypatch.setitem(catalogue._registered, "recorder", recorder)
    scenario = SCENARIO | {"controller": {"name": "recorder"}}
    result = qroute.sweep(
        scenario, {key: ["1ms", "2ms"]}, seeds=4, jobs=1, baseline={key: "1ms"}, out=tmp_path / "s"
    )
    header, *rows = table(result.folder / "summary.csv")
    summary = {
        (row[0], row[2]): dict(zip(header, row, strict=True)) for row in rows if row[1] == "*"
    }
    runs = [[alone(delay, seed) for seed in range(1, 5)] for delay in ("1ms", "2ms")]
    ones, twos = ([run["loss_pct"][-1][1] for run in each] for each in runs)
    last = summary["2ms", "recorded.loss_pct.last"]
    ends = [float(last[end]) for end in ("low", "high", "difference_low", "difference_high")]
    expected = stats.ttest_1samp(twos, 0), stats.ttest_rel(twos, ones)
    assert ends == pytest.approx([end for test in expected for end in test.confidence_interval()])
    assert ends[0] < 0
    assert summary["2ms", "loss_pct"]["mean"] == "0"
    rare = summary["2ms", f"recorded.{HOSTILE}.sum"]
    lots = [run[HOSTILE][0][1] for run in runs[1] if HOSTILE in run]
    assert 0 < len(lots) < 4
    assert (int(rare["n"]), float(rare["mean"]), rare["pairs"]) == (len(lots), np.mean(lots), "0")
    assert ("1ms", f"recorded.{HOSTILE}.sum") not in summary

    header, *rows = table(result.folder / "runs.csv")
    assert [float(row[header.index("recorded.loss_pct.last")]) for row in rows] == ones + twos
    assert "<img src=x" not in (result.folder / "report.html").read_text()
    assert {path.parent for path in result.files} == {result.folder, result.folder / "figures"}
    assert sum(path.name.startswith("recorded_") for path in result.files) == 9
    _, *rows = drawn(tmp_path, [result.folder], "recorded.loss_pct")
    assert [float(row[4]) for row in rows] == [(1000 + np.mean(each)) / 2 for each in (ones, twos)]
