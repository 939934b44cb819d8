import csv

import pytest

from tests.conftest import require
from tests.helpers import cli_json


def study(name, folder, *options):
    rows = cli_json("study", name, "--out", folder, *options)["rows"]
    assert len(list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines()))) == len(rows)
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return rows


@pytest.mark.parametrize("name", ["size", "shape"])
def test_exact_is_never_dearer_than_paper(name, tmp_path):
    rows = study(name, tmp_path)
    exact, paper = rows[::2], rows[1::2]
    assert {(r["planner"], r["missed_routes"], r["cost_above_optimum_pct"]) for r in exact} == {
        ("exact", 0, 0)
    }
    assert min(row["cost_above_optimum_pct"] for row in paper) >= 0
    assert max(row["cost_above_optimum_pct"] for row in paper) > 0


def test_flows_comply_and_exact_loses_fewer_to_failures(tmp_path):
    small = ("--network", "mesh:30", "--flows", 50)
    rows = study("compliance", tmp_path, *small)
    assert [row["compliant_pct"] for row in rows if row["planner"] == "exact"] == [100] * 10
    kept = {
        (r["planner"], r["failed_links"]): r["compliant"]
        for r in study("failures", tmp_path, *small)
    }
    assert kept["exact", 0] == 50 > kept["exact", 20]
    assert kept["exact", 5] > kept["paper", 5]


@pytest.mark.real_clock
def test_the_overhead_study_forwards_with_both_programs(tmp_path):
    require("bmv2")
    rows = study("overhead", tmp_path, "--planner", "exact")
    assert [row["switches"] for row in rows] == [3, 5, 7, 9]
    assert all(row["plain_us"] > 0 and row["qroute_us"] > 0 for row in rows)
