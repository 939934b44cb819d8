"""Scenarios, switch maps, run folders and sweep folders of every release still work."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.compatibility import describe
from tests.helpers import read_csv

RELEASES = describe.snapshots()
RUNS = sorted(path.parent.name for path in describe.RELEASES.glob("*/run"))
SWEEPS = sorted(describe.RELEASES.glob("*/sweep"))

SWITCH_MAP = (describe.RELEASES / "1" / "maps" / "switches.yaml").read_text()
TLS = "tls: {ca: client.pem, certificate: client.pem, key: client.key}\n"
CERTIFY = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    " -subj /CN=client -keyout client.key -out client.pem"
)


@pytest.mark.parametrize(
    ("release", "name"), [(n, name) for n, s in RELEASES.items() for name in s.get("scenarios", ())]
)
def test_an_old_scenario_passes_and_sends_the_same_packets(release, name):
    outcome = describe.scenario_outcome(release, name)
    assert outcome["passed"]
    assert outcome["sent"] == RELEASES[release]["scenarios"][name]["sent"]


def test_a_version_1_switch_map_loads(tmp_path):
    text = SWITCH_MAP
    if shutil.which("openssl"):
        subprocess.run(CERTIFY.split(), cwd=tmp_path, check=True, capture_output=True)
        text += TLS
    (tmp_path / "map.yaml").write_text(text)
    (tmp_path / "links.csv").write_text("src,dst\na,b\n")
    words = ["control", "links.csv", "map.yaml", "--duration", "0"]
    command = [sys.executable, "-m", "qroute", *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    # A map that is refused gives status 2. This one gets as far as switches that are not there.
    assert done.returncode == 3, done.stderr
    assert re.search(r"unix:[ab]\.sock", done.stderr)


@pytest.mark.parametrize("release", [n for n, s in RELEASES.items() if "overlay" in s])
def test_an_old_overlay_keeps_its_ports_and_tunnels(release, tmp_path):
    assert describe.overlay_ports(release, tmp_path) == RELEASES[release]["overlay"]


def report(release, runs, folder):
    status, text = describe.invoke(f"report {runs} --json", folder, release)
    assert status == 0
    return (folder / json.loads(text)["report"]).read_text(encoding="utf-8")


def visible_text(page):
    """Styles and scripts name every verdict, whichever the run had."""
    page = re.sub(r"<(style|script)\b.*?</\1>", " ", page, flags=re.DOTALL)
    return re.sub(r"<[^>]*>", " ", page).lower()


def assert_shows_the_old_run(release, page):
    result = json.loads((describe.RELEASES / release / "run" / "result.json").read_text())
    assert "passed" in visible_text(page)
    for flow in result["flows"]:
        assert flow["name"] in page
        for path in flow["paths"]:
            assert re.search(r"\W+".join(path), page), f"the report lacks the path {path}"


@pytest.mark.parametrize("release", RUNS)
def test_an_old_run_gives_a_report(release, tmp_path):
    assert_shows_the_old_run(release, report(release, "run", tmp_path))


@pytest.mark.parametrize("release", RUNS)
@pytest.mark.parametrize("runs", ["run fresh", "fresh run"])
def test_an_old_run_can_be_compared_with_a_new_one(release, runs, tmp_path):
    # The new run has another network and verdict, so it cannot stand in for the old one.
    status, _ = describe.invoke("run too-slow.yaml --backend sim --out fresh", tmp_path)
    assert status == 1
    page = report(release, runs, tmp_path)
    assert_shows_the_old_run(release, page)
    assert "too-slow" in visible_text(page)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(params=SWEEPS, ids=lambda path: path.parent.name)
def old_sweep(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sweep")


def test_an_old_sweep_gives_a_report_with_its_own_figures(old_sweep, tmp_path):
    page = report("1", "sweep", tmp_path)
    summary = read_csv(old_sweep / "summary.csv")
    for metric in ("loss_pct", "delay_ms", "mos"):
        stored = [row for row in summary if (row["flow"], row["metric"]) == ("*", metric)]
        drawn = read_csv(old_sweep / "figures" / f"{metric}.csv")
        assert len(drawn) == len(stored) == 2
        for point, row in zip(drawn, stored, strict=True):
            for column in ("n", "mean", "low", "high"):
                shown, kept = (float(each[column] or "nan") for each in (point, row))
                assert shown == pytest.approx(kept, nan_ok=True)  # an interval may be unknown
            assert f"{float(row['mean']):.5g}" in visible_text(page)


def test_a_new_sweep_keeps_the_columns_of_an_old_one_and_leaves_it_alone(old_sweep, tmp_path):
    before = contents(old_sweep)
    line = "sweep calls.yaml --set link_defaults.loss=0.5% --seeds 2 --jobs 1 --out sweep --json"
    status, text = describe.invoke(line, tmp_path)
    assert status == 0
    assert contents(old_sweep) == before
    new_sweep = tmp_path / json.loads(text)["folder"]
    for name in ("runs.csv", "summary.csv"):
        assert set(read_csv(old_sweep / name)[0]) <= set(read_csv(new_sweep / name)[0])
    metrics = [{r["metric"] for r in read_csv(s / "summary.csv")} for s in (old_sweep, new_sweep)]
    assert metrics[0] <= metrics[1]
