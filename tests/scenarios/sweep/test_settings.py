"""`--set` and `--seed` do what editing the file would."""

import re

import pytest

import qroute
from qroute.scenarios.document import Document
from qroute.scenarios.loader import load_scenario
from qroute.scenarios.sweep.settings import overrides_of, read_flags, split_values
from tests.helpers import cli_json, write

SCENARIO = """\
topology: [{src: a, dst: b, loss: 20%}, {src: b, dst: c}]
flows:
  - &call {name: call, from: a, to: b, rate: 1Mbps}
  - {<<: *call, name: v1.2}
events: [{at: 0.5s, fail_links: 0}]
duration: 1s
"""


def overrides(*flags):
    return overrides_of(read_flags(flags), as_flags=True)


@pytest.mark.parametrize(
    ("flag", "old", "new"),
    [
        ("events.0.fail_links=2", "fail_links: 0", "fail_links: 2"),
        ("flows.v1.2.rate=2Mbps", "v1.2}", "v1.2, rate: 2Mbps}"),
        ("flows.1.route=[a, b]", "v1.2}", "v1.2, route: [a, b]}"),
        ("flows.*.rate=3Mbps", "1Mbps", "3Mbps"),
        ("controller.reroute=false", "duration", "controller: {reroute: false}\nduration"),
        ("duration=", "duration: 1s", "duration:"),
        ("planner='a,b'", "duration", "planner: a,b\nduration"),
    ],
)
def test_a_setting_is_an_edit_of_the_file(flag, old, new):
    assert Document(SCENARIO, overrides(flag)).value == Document(SCENARIO.replace(old, new)).value


def test_a_setting_leaves_alone_what_was_merged_from_its_place():
    flows = Document(SCENARIO, overrides("flows.call.rate=2Mbps")).value["flows"]
    assert [flow["rate"] for flow in flows] == ["2Mbps", "1Mbps"]


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("duration", "write KEY=VALUE"),
        ("durration=1s", "did you mean 'duration'"),
        ("controler.reroute=false", "did you mean 'controller'"),
        ("flows.cal.rate=1Mbps", "did you mean 'call'"),
        ("flows.call.rate=fast", "fast"),
        ("flows..rate=1Mbps", "joined by dots"),
        ("flows.call.route=[a,", "expected"),
        ("events.1.at=1s", "no item 1 in a list of 1"),
        ("events.0.fail_links=9", "the network has 2"),
        ("expect.0.flow=call", "has no expect"),
        ("duration.unit=s", "the single value '1s'"),
        ("duration=0.1s", "after the end"),
        ("planner=exat", "did you mean 'exact'"),
    ],
)
def test_an_error_names_the_flag_and_the_cause(flag, cause, tmp_path):
    path = write(tmp_path / "s.yaml", SCENARIO)
    with pytest.raises(qroute.InputError, match=f"--set {re.escape(flag)}: .*{re.escape(cause)}"):
        load_scenario(path, None, overrides(flag))


def test_values_are_split_outside_brackets_and_quotes():
    values = ["[a, b]", '"mesh:9,seed=2"', "O'Hare", "{x: [1, ']']}", "", "L'Aquila"]
    assert split_values(",".join(values)) == values


def test_run_takes_a_seed_and_settings(tmp_path):
    path = write(tmp_path / "s.yaml", SCENARIO)
    edited = write(tmp_path / "e.yaml", SCENARIO.replace("20%", "40%"), "seed: 7")
    expected = qroute.run(edited, backend="sim").as_json()["flows"]
    flags = "--seed", 7, "--set", "topology.0.loss=40%", "--backend", "sim"
    assert cli_json("run", path, *flags)["flows"] == expected
    for seed in (7, 8):
        found = qroute.run(path, backend="sim", seed=seed, settings={"topology.0.loss": "40%"})
        assert (found.as_json()["flows"] == expected) == (seed == 7)
