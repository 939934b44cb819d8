"""The command behind the README's figure, at a small size."""

import re
import shlex

from tests.helpers import ROOT, cli_json


def test_the_command_makes_the_figure(tmp_path):
    [line] = re.findall(r"^qroute (sweep .*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert line in (ROOT / "docs" / "first-experiment.md").read_text()
    words = shlex.split(line.replace("1,3,5", "0,5"))
    small = "--seeds", 1, "--set", "duration=1.5s", "--jobs", 1
    result = cli_json(*words, *small, cwd=tmp_path)
    loss = {
        tuple(row["settings"].values())[:2]: row["mean"]
        for row in result["summary"]
        if (row["flow"], row["metric"]) == ("*", "loss_pct")
    }
    assert loss["exact", "0"] == loss["spf", "0"] == 0
    assert loss["exact", "5"] < loss["spf", "5"]
    assert "<svg" in (tmp_path / result["folder"] / "figures" / "compliant_pct.svg").read_text()
