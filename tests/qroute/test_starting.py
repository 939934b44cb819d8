"""What a newcomer meets: the package, `init`, the examples and the manual."""

import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest
from ruamel.yaml import YAML

import qroute
from qroute.cli.running.demo import EXAMPLES
from tests.helpers import ROOT, cli, cli_json, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def validator():
    jsonschema = pytest.importorskip("jsonschema")
    schema = cli_json("schema")
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_passes_and_fits_the_schema(name, validator):
    validator.validate(YAML(typ="safe").load(EXAMPLES[name]))
    result = qroute.run(EXAMPLES[name], backend="sim")
    assert result.passed, result.failures


@pytest.mark.parametrize("fault", [{"duration": 10}, {"flow": []}, {"flows": [{"from": "a"}]}])
def test_the_schema_refuses_mistakes(fault, validator):
    assert not validator.is_valid({"topology": "ring:3"} | fault)


@pytest.mark.real_clock
def test_init_writes_files_that_pass_beside_the_users_own_modules(tmp_path):
    for name in ("traffic", "testbed", "scenarios"):
        write(tmp_path / f"{name}.py", "raise SystemExit('shadowed')")
    cli("init", cwd=tmp_path)
    assert cli_json("run", "scenario.yaml", cwd=tmp_path)["passed"]
    assert list(tmp_path.glob("qroute-runs/scenario-*/report.html"))
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "1 passed" in done.stdout, done.stdout
    assert "there already" in cli("init", cwd=tmp_path, status=2).stderr


def test_the_shell_completes_commands():
    asking = {"_QROUTE_COMPLETE": "complete_bash", "COMP_WORDS": "qroute re", "COMP_CWORD": "1"}
    assert cli(env=os.environ | asking).stdout.split() == ["report", "reserve"]


def test_the_wheel_holds_every_file_under_one_name(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    assert {name.partition("/")[0].partition("-")[0] for name in names} == {"qroute"}
    needed = "p4src/compiled/qroute.json", "report/report.js", "scenarios/examples/demo.yaml"
    assert {
        f"qroute/{name}" for name in (*needed, "assets/starter/links.csv", "__init__.pyi")
    } <= names


def marked(page):
    runs = re.search(r"^\$ qroute (run|demo) ", page.read_text(), re.MULTILINE)
    return pytest.param(page, id=page.name, marks=[pytest.mark.real_clock] if runs else [])


@pytest.mark.parametrize("page", list(map(marked, PAGES)))
def test_a_page_has_working_links_and_examples(page, pytester, validator):
    """A block whose first line names a file is saved as that. `console` blocks are run."""
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if named := re.match(r"# ([\w-]+\.\w+)\n", block):
            write(pytester.path / named[1], block)
        if kind == "yaml" and "topology:" in block:
            validator.validate(YAML(typ="safe").load(block))
            assert qroute.run(write(pytester.path / "example.yaml", block), backend="sim").passed
        elif kind == "python" and "def test_" in block:
            path = write(pytester.path / "test_example.py", block)
            assert pytester.runpytest_subprocess(path, "--qroute-backend", "sim").ret == 0
        elif kind == "python" and (not named or "register_controller" in block):
            exec(block, {})
        for line in re.findall(r"^\$ qroute (.*)", block, re.MULTILINE):
            cli(*shlex.split(line, comments=True), cwd=pytester.path)


def test_the_api_page_names_the_whole_public_api():
    text = (ROOT / "docs" / "api.md").read_text()
    members = [name for kind in (qroute.Testbed, qroute.Flow) for name in vars(kind)]
    for name in (*qroute.__all__, *(name for name in members if not name.startswith("_"))):
        assert re.search(rf"`{name}\b", text), name
