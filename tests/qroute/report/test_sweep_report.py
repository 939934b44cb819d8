"""A sweep's report and charts."""

import csv
import re

import pytest

from qroute.report.sweep import write_sweep_report
from qroute.report.sweep_charts import flow_delay_chart, metric_chart
from qroute.report.sweep_folder import load_sweep
from qroute.support.errors import InputError
from tests.helpers import edit
from tests.qroute.report.sweep_folders import PLANNERS, write_sweep


@pytest.fixture
def folder(tmp_path):
    return write_sweep(tmp_path)


def test_the_report_has_the_main_figures_and_keeps_names_as_text(folder):
    page, *files = write_sweep_report(folder)
    assert [file.name for file in files] == [
        f"{name}.{kind}" for name in ("loss_pct", "delay_cdf") for kind in ("pdf", "svg", "csv")
    ]
    text = page.read_text()
    assert "27 runs on sim, with 3 seeds: 9 passed, 9 failed, 9 void." in text
    assert (text.count("<img"), text.count("too slow")) == (2, 9)
    assert ("<i>" in text, "oops$ <b>" in text) == (False, False)
    assert "not of packets&#39; delays, for all flows at link_defaults.delay = 5ms" in text
    rows = list(csv.reader(files[2].read_text().splitlines()))
    assert rows[4] == ["'=1+1", "2ms", "*", "loss_pct", "2", "12", "11", "14"]
    pdf = files[0].read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)


def test_a_folder_with_the_earlier_statistics_opens_and_warns_of_them(folder):
    assert (
        "An earlier qroute made this summary"
        in metric_chart(load_sweep(folder), "loss_pct").caption
    )
    with pytest.raises(InputError, match="has no differences; run it with --baseline"):
        metric_chart(load_sweep(folder), "loss_pct", difference=True)


def test_a_number_goes_on_the_axis_and_the_other_settings_make_the_series(folder):
    chart = metric_chart(load_sweep(folder), "loss_pct")
    assert (chart.x_label, chart.legend_title) == ("link_defaults.delay (ms)", "planner")
    assert [series.name for series in chart.series] == PLANNERS
    assert chart.series[1][1:] == ([2, 5, 10], [12, 15, 20], [11, 14, 19], [14, 17, 22])


def test_a_setting_that_is_no_number_gives_categories(folder):
    chart = metric_chart(load_sweep(folder), "loss_pct", "planner", "call")
    assert chart.categories == PLANNERS
    assert chart.series[0][:3] == ("10ms", [0, 1, 2], [5, 10, 15])


def test_the_cdf_counts_each_flow_of_each_run_that_was_measured(folder):
    chart = flow_delay_chart(load_sweep(folder).where({"link_defaults.delay": ["2ms"]}))
    assert chart.series[1][:3] == ("=1+1", [13, 14], [0.5, 1])
    assert "6 of 12 have no delay" in chart.caption


def test_a_sweep_that_measured_nothing_still_has_a_report(folder):
    for name in "runs.csv", "summary.csv":
        (folder / name).write_text((folder / name).read_text().splitlines()[0])
    (page,) = write_sweep_report(folder)
    assert "0 of 27 runs" in page.read_text()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sweep.json", '"version": 1', '"version": 2', "this qroute reads version 1, not 2"),
        ("sweep.json", '"seeds"', '"seed"', "seeds: "),
        ("summary.csv", "metric", "what", "there is no column 'metric'"),
        ("summary.csv", ",10,9,", ",ten,9,", "line 2: mean: 'ten' is not a number"),
        ("runs.csv", "voip,11", "11", "line 2: there are 7 cells, not 8"),
        ("runs.csv", "exact", "spf", "line 2: planner: sweep.json does not list the value 'spf'"),
    ],
)
def test_a_damaged_folder_is_refused_with_the_place(folder, name, old, new, message):
    edit(folder / name, old, new)
    with pytest.raises(InputError, match=re.escape(f"{name}: {message}")):
        write_sweep_report(folder)
