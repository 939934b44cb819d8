"""`qroute figure`, and the numbers behind it."""

import itertools
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from qroute.cli.running.figure import figure
from qroute.drawing.charts import COLOURS
from qroute.support.errors import InputError
from qroute.traffic.flows import NEVER
from qroute.traffic.metrics import Packets, timeline
from tests.helpers import DIAMOND_YAML, OLD_RUN, cli, cli_json, read_csv, write
from tests.qroute.report.sweep_folders import write_sweep

# `call` takes 80 ms for a quarter of the run, then 20 ms. The other takes 10 ms, at twice the rate.
FLOWS = r"""
flows:
  - {name: call, from: a, to: d, policy: voip, rate: 100kbps, size: 200}
  - {name: '=$\x$--', from: a, to: c, policy: voip, rate: 200kbps, size: 200}
events: [{at: 2s, link_down: [a, b]}]
duration: 8s
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("figures")
    scenario = write(home / "s.yaml", DIAMOND_YAML, FLOWS)
    cli("run", scenario, "--backend", "sim", "--out", home / "run")
    return home / "run"


def drawn(tmp_path, folders, **options):
    """The rows of the figure's data."""
    figure(folders, out=tmp_path / "f.svg", data=tmp_path / "f.csv", **options)
    ElementTree.parse(tmp_path / "f.svg")
    return read_csv(tmp_path / "f.csv")


def shares(rows):
    return {round(float(row["delay_ms"])): float(row["share_of_packets"]) for row in rows}


def test_the_timeline_has_jitter_within_each_path_and_the_percentiles_of_delay():
    sent_ns = np.arange(8) * 10**8
    delay_ns = np.array([10, 11, 13, 10, 50, 52, 50, 0]) * 10**6
    received_ns = np.where(delay_ns, sent_ns + delay_ns, NEVER)
    route = np.repeat([1, 2], 4)
    found = timeline(Packets(0, 8 * 10**8, sent_ns, received_ns, route, np.zeros(8)))
    assert found["jitter_max_ms"] == [3, 2]
    expected = np.percentile(delay_ns[:7] / 1e6, range(101), method="inverted_cdf")
    assert found["delay_percentiles_ms"] == expected.tolist()


def test_a_cdf_has_the_share_of_packets_on_each_path(run, tmp_path):
    rows = drawn(tmp_path, [run])
    assert {row["flow"] for row in rows} == {"call", r"'=$\x$--"}
    call = shares(row for row in rows if row["flow"] == "call")
    assert (call[20], call[80]) == (pytest.approx(0.75, abs=0.02), 1)
    together = shares(drawn(tmp_path, [run], flow=["*"]))
    assert [together[ms] for ms in (10, 20, 80)] == pytest.approx([8 / 12, 11 / 12, 1], abs=0.02)


def test_a_failure_is_shown_from_a_second_before_to_two_after(run, tmp_path):
    rows = drawn(tmp_path, [run, run], plot="failure", label=["one", "two"])
    assert {(row["run"], row["flow"]) for row in rows} == {("one", "call"), ("two", "call")}
    ends = [float(row[key]) for row in (rows[0], rows[-1]) for key in ("time_s", "delay_ms")]
    assert ends == pytest.approx([1, 80, 4, 20], abs=0.1)


def test_the_command_draws_a_part_of_a_sweep_and_the_same_bytes_each_time(tmp_path):
    write_sweep(tmp_path)
    words = "--plot", "loss_pct", "--where", "planner=exact", "--data", "f.csv"
    said = cli_json("figure", tmp_path, *words, cwd=tmp_path)
    assert "at planner = exact: the mean over 2 seeds" in said["caption"]
    rows = read_csv(tmp_path / "f.csv")
    assert [row["mean"] for row in rows] == ["2", "5", "10"]
    figure([tmp_path], "loss_pct", tmp_path / "again.pdf", where=["planner=exact"])
    assert (tmp_path / said["figure"]).read_bytes() == (tmp_path / "again.pdf").read_bytes()


def test_an_old_run_has_delay_over_time_and_says_what_it_lacks(tmp_path):
    stored = json.loads((OLD_RUN / "timeline.json").read_text())["flows"][0]["delay_ms"]
    rows = drawn(tmp_path, [OLD_RUN], plot="delay-time")
    assert [float(row["delay_ms"]) for row in rows[: len(stored)]] == stored
    for plot, key in ("delay-cdf", "delay_percentiles_ms"), ("jitter-time", "jitter_max_ms"):
        with pytest.raises(InputError, match=f"timeline.json has no {key}; run the scenario again"):
            drawn(tmp_path, [OLD_RUN], plot=plot)


@pytest.mark.parametrize(
    ("of_sweep", "options", "message"),
    [
        (False, {"plot": "failur"}, "did you mean 'failure'"),
        (False, {"flow": ["cal"]}, "run: unknown flow 'cal'"),
        (False, {"plot": "goodput-time"}, "there is no TCP flow"),
        (False, {"plot": "loss-time", "between": (20, 30)}, "nothing was measured .* 20 s and 30"),
        (False, {"where": ["a=b"]}, "--where is only for a sweep"),
        (False, {"label": ["a", "b"]}, "one --label for each run"),
        (False, {"out": Path("f.eps")}, "f.eps: unknown picture type"),
        (True, {"plot": "loss"}, "unknown metric 'loss'; did you mean 'loss_pct'"),
        (True, {"plot": "failure"}, "a sweep keeps nothing over time"),
        (True, {"where": ["planner=spf"]}, "--where: planner: unknown value 'spf'"),
        (True, {"plot": "loss_pct", "against": "x"}, "unknown setting 'x'"),
        (True, {"data": Path("runs.csv")}, "would overwrite the input"),
    ],
)
def test_a_wrong_request_is_refused(run, tmp_path, monkeypatch, of_sweep, options, message):
    monkeypatch.chdir(write_sweep(tmp_path))
    with pytest.raises(InputError, match=message):
        figure([tmp_path if of_sweep else run], **options)
    assert not list(tmp_path.glob("*.pdf"))


def test_any_two_colours_differ_in_lightness():
    rgb = np.array([to_rgb(colour) for colour in COLOURS])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    lightness = np.maximum(116 * np.cbrt(linear @ [0.2126, 0.7152, 0.0722]) - 16, 0)
    assert min(abs(a - b) for a, b in itertools.combinations(lightness, 2)) >= 9
