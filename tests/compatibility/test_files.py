"""Scenarios, switch maps and run folders of the old release still work."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.compatibility import describe

OLD = json.loads(describe.SNAPSHOT.read_text())
OLD_RESULT = json.loads((describe.OLD_RUN / "result.json").read_text())

# The example of docs/controller.md, with sockets in the test's own folder for its addresses.
SWITCH_MAP = """\
version: 1
switches:
  a:
    address: unix:a.sock
    device_id: 1
    ports: {b: 1}
    hosts:
      h1: {port: 2, ip: 10.0.1.1, mac: "02:00:00:00:01:01"}
  b: {address: "unix:b.sock", device_id: 2, ports: {a: [1]}}
"""
TLS = "tls: {ca: client.pem, certificate: client.pem, key: client.key}\n"
CERTIFY = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    " -subj /CN=client -keyout client.key -out client.pem"
)


@pytest.mark.parametrize("name", OLD["scenarios"])
def test_an_old_scenario_passes_and_sends_the_same_packets(name):
    outcome = describe.scenario_outcome(name)
    assert outcome["passed"]
    assert outcome["sent"] == OLD["scenarios"][name]["sent"]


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


def report(runs, folder):
    status, text = describe.invoke(f"report {runs} --json", folder)
    assert status == 0
    return (folder / json.loads(text)["report"]).read_text(encoding="utf-8")


def visible_text(page):
    """Styles and scripts name every verdict, whichever the run had."""
    page = re.sub(r"<(style|script)\b.*?</\1>", " ", page, flags=re.DOTALL)
    return re.sub(r"<[^>]*>", " ", page).lower()


def assert_shows_the_old_run(page):
    assert "passed" in visible_text(page)
    for flow in OLD_RESULT["flows"]:
        assert flow["name"] in page
        for path in flow["paths"]:
            assert re.search(r"\W+".join(path), page), f"the report lacks the path {path}"


def test_an_old_run_gives_a_report(tmp_path):
    assert_shows_the_old_run(report("run", tmp_path))


@pytest.mark.parametrize("runs", ["run fresh", "fresh run"])
def test_an_old_run_can_be_compared_with_a_new_one(runs, tmp_path):
    # The new run has another network and verdict, so it cannot stand in for the old one.
    status, _ = describe.invoke("run too-slow.yaml --backend sim --out fresh", tmp_path)
    assert status == 1
    page = report(runs, tmp_path)
    assert_shows_the_old_run(page)
    assert "too-slow" in visible_text(page)
