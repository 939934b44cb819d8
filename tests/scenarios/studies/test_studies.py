import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qroute.scenarios.loader import load_scenario
from qroute.scenarios.studies.catalogue import STUDIES
from qroute.scenarios.studies.means import groups
from qroute.scenarios.studies.running import run_study
from qroute.scenarios.studies.study import Options
from tests.conftest import require
from tests.helpers import cli, cli_json, read_csv


def study(name, folder, *options):
    result = cli_json("study", name, "--out", folder, *options)
    assert len(read_csv(folder / f"{name}.csv")) == len(result["rows"])
    assert len(read_csv(folder / f"{name}-summary.csv")) == len(result["summary"])
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    for stem in result["captions"]:
        assert b"/FontFile2" in (folder / "figures" / f"{stem}.pdf").read_bytes()  # TrueType
        assert "<svg" in (folder / "figures" / f"{stem}.svg").read_text()
    return result


def test_size_has_the_papers_peers_and_students_intervals_over_its_instances(tmp_path):
    result = study("size", tmp_path, "--seeds", 2, "--seed", 4, "--requests", 200)
    rows = groups(result["rows"], "planner")
    assert list(rows) == ["exact", "paper", "a*prune", "h_mcop", "mh_mcop"]
    assert [(r["seed"], r["routers"]) for r in rows["h_mcop"]] == [
        (seed, routers) for seed in (4, 5) for routers in (20, 50, 100)
    ]
    for row in rows["exact"] + rows["a*prune"]:
        assert (row["missed_routes"], row["cost_above_optimum_pct"]) == (0, 0)
    assert min(row["cost_above_optimum_pct"] for row in rows["paper"]) > 0
    for first, improved in zip(rows["h_mcop"], rows["mh_mcop"], strict=True):
        assert first["cost_above_optimum_pct"] >= improved["cost_above_optimum_pct"] >= 0

    slacks = [row["delay_slack_pct"] for row in rows["paper"] if row["routers"] == 50]
    right = [sum(slacks) / 2, *stats.ttest_1samp(slacks, 0).confidence_interval()]
    columns = "delay_slack_pct", "delay_slack_pct_low", "delay_slack_pct_high"
    for shown in (result["summary"], read_csv(tmp_path / "figures" / "size-delay_slack_pct.csv")):
        [point] = (p for p in shown if (p["planner"], int(p["routers"])) == ("paper", 50))
        assert [float(point[c]) for c in columns] == pytest.approx(np.minimum(right, 100))
    assert "mean over 2 seeds" in result["captions"]["size-delay_slack_pct"]
    assert "given the planner's shared tree" in result["captions"]["size-like_for_like_saved_pct"]


def test_on_no_shape_is_a_route_cheaper_than_exacts(tmp_path):
    options = Options(seeds=1, flows=100, algorithms=["a*prune"])
    rows = groups(run_study("shape", options, tmp_path)[0], "planner")
    assert len(rows["exact"]) == 7
    for row in rows["exact"] + rows["a*prune"]:
        assert (row["missed_routes"], row["cost_above_optimum_pct"]) == (0, 0)
    assert min(row["cost_above_optimum_pct"] for row in rows["paper"]) >= 0
    assert max(row["cost_above_optimum_pct"] for row in rows["paper"]) > 0


def test_the_table_gives_intervals_and_progress_goes_to_standard_error(tmp_path):
    options = "--algorithm", "gb", "--requests", 4, "--seeds", 2, "--jobs", 1
    done = cli("study", "blocking", *options, "--out", tmp_path)
    assert "Measuring 4 cases with the seeds 1 to 2" in done.stderr
    assert re.search(r"^gb( +[\d.]+ \[[\d.]+, [\d.]+\]){4}$", done.stdout, re.MULTILINE)
    assert "Means of 2 seeds, with 95% intervals" in done.stdout


def test_flows_comply_and_exact_loses_fewer_to_failures(tmp_path):
    small = ("--network", "mesh:30", "--flows", 50, "--seeds", 1)
    rows = study("compliance", tmp_path, *small)["rows"]
    assert [row["compliant_pct"] for row in rows if row["planner"] == "exact"] == [100] * 10
    kept = {
        (r["planner"], r["failed_links"]): r["compliant"]
        for r in study("failures", tmp_path, *small)["rows"]
    }
    assert kept["exact", 0] == 50 > kept["exact", 20]
    assert kept["exact", 5] > kept["paper", 5]


def test_each_seed_is_the_instance_that_it_would_be_alone_and_is_planned_once(tmp_path, planned):
    options = Options(load_scenario("mesh:8"), flows=10, planners=["spf"], seeds=1)
    alone = [
        row
        for seed in (1, 2)
        for row in run_study("failures", replace(options, seed=seed), tmp_path, jobs=1)[0]
    ]
    planned.clear()
    together = run_study("failures", replace(options, seeds=2), tmp_path, jobs=1)[0]
    assert sorted(together, key=lambda row: row["seed"]) == alone
    assert len(planned) == 2
    assert planned[0].traffic != planned[1].traffic
    intact = STUDIES["failures"].summarise(together)[0][0]
    # Two runs in which every flow complies: Clopper and Pearson's end is the root of 2.5%.
    assert (intact["compliant_pct"], intact["compliant_pct_low"]) == pytest.approx((100, 15.811388))


@pytest.mark.real_clock
def test_the_overhead_study_forwards_with_both_programs(tmp_path):
    require("bmv2")
    rows = study("overhead", tmp_path, "--planner", "exact", "--seeds", 2)["rows"]
    assert [row["switches"] for row in rows] == [3, 5, 7, 9] * 2
    assert all(row["plain_us"] > 0 and row["qroute_us"] > 0 for row in rows)
