"""The commands behind the demo and the manual's figures, at a small size."""

import re
import shlex

from tests.helpers import ROOT, cli_json


def command(page, name):
    [line] = re.findall(rf"^(?:\t\$\(BIN\)/)?qroute ({name} .*)", (ROOT / page).read_text(), re.M)
    return line


def means(result, metric):
    return {
        tuple(row["settings"].values())[:2]: row["mean"]
        for row in result["summary"]
        if (row["flow"], row["metric"]) == ("*", metric)
    }


def test_only_exact_keeps_every_policy_in_the_demo(tmp_path):
    result = cli_json(*shlex.split(command("Makefile", "sweep")), "--jobs", 1, cwd=tmp_path)
    kept = {planner: round(pct) for (planner,), pct in means(result, "compliant_pct").items()}
    assert kept.pop("exact") == 100
    assert list(kept.values()) == [33] * 5


def test_the_readmes_commands_make_its_figure(tmp_path):
    words = shlex.split(command("README.md", "sweep").replace("50%,70%,", ""))
    result = cli_json(*words, "--seeds", 1, "--jobs", 1, cwd=tmp_path)
    kept = means(result, "compliant_pct")
    assert kept.pop(("exact", "90%")) > max(kept.values())
    cli_json(*shlex.split(command("README.md", "figure")), cwd=tmp_path)
    assert "<svg" in (tmp_path / "backbone.svg").read_text()


def test_the_first_experiments_command_makes_its_figure(tmp_path):
    words = shlex.split(command("docs/first-experiment.md", "sweep").replace("1,3,5", "0,5"))
    small = "--seeds", 1, "--set", "duration=1.5s", "--jobs", 1
    result = cli_json(*words, *small, cwd=tmp_path)
    loss = means(result, "loss_pct")
    assert loss["exact", "0"] == loss["spf", "0"] == 0
    assert loss["exact", "5"] < loss["spf", "5"]
    assert "<svg" in (tmp_path / result["folder"] / "figures" / "compliant_pct.svg").read_text()
