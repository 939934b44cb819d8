"""The run folder, and the report in a real browser."""

import json
import signal
import subprocess
import time
from xml.etree import ElementTree

import pytest

from tests.conftest import everywhere
from tests.helpers import DIAMOND_YAML, INTERRUPTIBLE, cli, cli_json, read_csv, write

SCRIPT, FORMULA = "</script><script>alert(1)</script>", "=1+1"
HOSTILE = f"""\
topology: [["{FORMULA}", "<script>"], ["<script>", c], ["{FORMULA}", d], [d, e], [e, c]]
link_defaults: {{delay: 5ms}}
flows:
  - {{name: plain, from: d, to: e}}
  - {{name: "{SCRIPT}", from: "{FORMULA}", to: c, policy: voip}}
events: [{{at: 1s, link_down: ["<script>", c]}}]
duration: 2s
expect: [{{flow: "{SCRIPT}", max_delay: 1ms}}]
"""


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("runs")
    words = "run", write(home / "s.yaml", HOSTILE), "--backend", "sim", "--out", home / "out"
    cli(*words, status=1)
    cli(*words, "--planner", "paper", status=1)
    return home / "out", home / "out" / "run-2"


def test_a_run_folder_has_everything_and_is_never_overwritten(folders):
    stored = [json.loads((folder / "scenario.json").read_text()) for folder in folders]
    assert [(s["version"], s["seed"], s["planner"]) for s in stored] == [
        (1, 1, "exact"),
        (1, 1, "paper"),
    ]
    assert {"qroute", "python", "p4c"} <= set(stored[0]["tools"])
    rows = read_csv(folders[0] / "flows.csv")
    assert (rows[1]["name"], rows[1]["from"], rows[1]["paths"][:5]) == (SCRIPT, "'=1+1", "'=1+1")
    suite = ElementTree.parse(folders[0] / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert suite.find("testcase[failure]").get("name") == SCRIPT
    assert "Running s on sim" in (folders[0] / "logs" / "qroute.log").read_text()


@everywhere
def test_an_interrupted_run_keeps_what_it_measured(qroute_backend, tmp_path):
    flow = "flows: [{from: a, to: d, policy: voip}]\nduration: 5000s\n"
    words = "run", write(tmp_path / "s.yaml", DIAMOND_YAML, flow), "--backend", qroute_backend
    command = [*INTERRUPTIBLE, *words, "--out", tmp_path]
    cli("demo", "conformance", "--backend", "sim")  # so that nothing is left to compile
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        assert any("Running" in line for line in run.stderr)
        time.sleep(1.5)
        run.send_signal(signal.SIGINT)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["passed"], "it was stopped" in result["interrupted"]) == (False, True)
    assert result["flows"][0]["received"] == result["flows"][0]["sent"] > 10
    assert "INTERRUPTED" in (tmp_path / "report.html").read_text()


def test_a_run_of_a_later_version_is_refused_by_name(folders, tmp_path):
    write(tmp_path / "result.json", '{"version": 2}')
    assert (
        "result.json: this qroute reads version 1, not 2"
        in cli("report", tmp_path, status=2).stderr
    )


def test_the_report_keeps_names_as_text_and_follows_the_chosen_flow(page, folders):
    page.goto((folders[0] / "report.html").as_uri())
    assert page.inner_text("body").startswith("FAILED")
    assert page.locator("script").count() == 2
    assert {"<script>", FORMULA} <= set(page.locator(".map text").all_text_contents())
    assert page.input_value("#flow") == SCRIPT
    assert "=1+1 → <script> → =1+1 → d → e → c" in page.inner_text(".paths")
    for drawn in (".route.primary", ".route.detour", ".route.replanned", ".cross", ".delay .mark"):
        assert page.locator(drawn).count() == 1
    page.select_option("#flow", "plain")
    assert page.inner_text(".paths").strip() == "0.00 s: d → e"
    assert page.locator(".route").count() == 1
    page.fill(".filter", "voip")
    page.click(".flows tbody tr")
    assert page.input_value("#flow") == SCRIPT


def test_the_report_shows_the_load_of_links(page, tmp_path):
    cli("demo", "load", "--backend", "sim", "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator(".map .load.full").count() >= 2
    busiest = page.locator(".links tbody tr").first
    assert busiest.locator("td").all_inner_texts()[3] == "100"
    assert busiest.locator(".use i").count() == 15


def test_two_runs_stand_side_by_side(page, folders):
    page.goto("file://" + cli_json("report", *folders)["report"])
    left, right = (page.locator(".map").nth(i).bounding_box() for i in (0, 1))
    assert (left["y"], left["x"] + left["width"] <= right["x"]) == (right["y"], True)
    assert "planner paper" in page.locator(".verdict").nth(1).inner_text()
