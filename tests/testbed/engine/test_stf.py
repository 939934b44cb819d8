"""`qroute stf`, on our own programs and on the tests that come with p4c."""

import re

import pytest

from qroute import InputError
from qroute.p4src import p4c
from qroute.p4src.loading import load_program
from qroute.p4src.p4c import P4C
from qroute.p4src.program import Program
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.stf.runner import run_stf
from tests.helpers import ROOT, cli, cli_json, require_program, write
from tests.outside import p4c_samples
from tests.testbed.engine.differential.programs import program

ECMP = ROOT / "p4src" / "examples" / "compiled" / "ecmp.json"
DOCS = (ROOT / "docs" / "engine.md").read_text()
[EXAMPLE] = re.findall(r"```text\n# route.stf\n(add routes.*?)```", DOCS, re.DOTALL)
ROUTE, _, _, PACKET, EXPECT = EXAMPLE.splitlines()


def stf(*lines, name=None):
    """Without a P4Info, as p4c's tests are."""
    compiled = program(name).bmv2_json if name else ECMP.read_bytes()
    return run_stf(Pipeline(Program(compiled), 1), "\n".join(lines))


def test_the_example_passes_and_a_wrong_one_fails(tmp_path):
    result = cli_json("stf", "ecmp", write(tmp_path / "route.stf", EXAMPLE))
    assert result == {"passed": True, "packets": 1, "failures": [], "notes": []}
    wrong = write(tmp_path / "wrong.stf", EXAMPLE.replace(" 3f ", " 40 "))
    assert "byte 22 is the first to differ" in cli("stf", ECMP, wrong, status=1).stdout
    broken = write(tmp_path / "broken.stf", "\nadd route drop()")
    assert "broken.stf: line 2: unknown table 'route'" in cli("stf", ECMP, broken, status=2).stderr


@pytest.mark.parametrize("text", ["", "# only a comment", ROUTE, "expect 2", f"{PACKET}\nexpect 1"])
def test_a_file_that_no_program_could_fail_is_an_error(tmp_path, text):
    said = cli("stf", ECMP, write(tmp_path / "idle.stf", text), status=2).stderr
    assert "idle.stf: it checks nothing" in said


@pytest.mark.parametrize(
    ("lines", "failure"),
    [
        ([ROUTE, PACKET, "expect 2 0201"], None),
        ([ROUTE, PACKET, PACKET, "expect 2"], None),
        ([ROUTE, PACKET, "expect 2 0201$"], "line 3: port 2 sent 34 bytes, not 2"),
        ([ROUTE, PACKET, EXPECT.replace("$", "00")], "sent 34 bytes, not 35"),
        ([ROUTE, PACKET, PACKET, EXPECT], "line 3: port 2 sent 0201.*no line expects"),
        ([PACKET, EXPECT], "line 2: port 2 sent no packet"),
        (["setdefault routes to_host(port:1, mac:0)", PACKET], "port 1 sent .*no line expects"),
        (["add routes dst:0x0a00**** to_host(port:2, mac:0x020100000002)", PACKET, EXPECT], None),
        (["add routes dst:0x0a01**** to_host(port:2, mac:0)", PACKET, EXPECT], "sent no packet"),
    ],
)
def test_what_counts_as_a_failure(lines, failure):
    failures = stf(*lines).failures
    assert len(failures) == bool(failure)
    assert not failure or re.search(failure, failures[0])


def test_the_highest_priority_wins():
    entries = [
        f"add by_ternary {priority} word:0x{digits} note(value:{priority})"
        for priority, digits in ((1, "**"), (3, "0*"), (2, "*0"), (4, "1*"))
    ]
    pipeline = Pipeline(program("tables"), 1)
    run_stf(pipeline, "\n".join(entries))
    _, steps = pipeline.explain(0, 1, bytes(80))
    hit = next(i for i, step in enumerate(steps) if step.name.endswith("by_ternary"))
    assert steps[hit + 1].text.endswith("note(value=3)")


def test_clones_and_multicast():
    def order(flags, group, port, session):
        return f"packet 1 {flags:04x} {group << 9 | port:04x} {session:02x} 00 abcdef"

    result = stf(
        "mc_mgrp_create 5",
        "mc_node_create 70 3 4",
        "mc_node_associate 5 0",
        "mirroring_add 1 6",
        "mirroring_add_mc 2 5",
        "mirroring_get 2",
        order(0, 5, 0, 0),
        order(0x8000, 0, 7, 1),
        order(0x8000, 0, 7, 2),
        "mirroring_delete 1",
        order(0x8000, 0, 7, 1),
        name="copies",
    )
    counts = [re.match(r"port (\d+) sent (\d+)", note).groups() for note in result.notes[1:]]
    assert counts == [("3", "2"), ("4", "2"), ("6", "1"), ("7", "3")]
    assert result.notes[0] == "line 6: mirroring_get 2: group 5"


def test_counters_registers_and_meters():
    result = stf(
        "counter_write octets 3 2 100",
        "counter_read octets 3",
        f"register_write totals 1 {2**256}",
        "register_read totals 1",
        "register_reset totals",
        "register_read totals",
        "meter_get_rates byte_meter 0",
        "meter_array_set_rates byte_meter 0.5:100 1:200",
        "meter_set_rates byte_meter 1 2:10 3:20",
        "meter_get_rates byte_meter 0",
        "meter_get_rates byte_meter 1",
        name="externs",
    )
    shown = ["2 packets, 100 bytes", str(2**256), "0, 0, 0, 0", "no rates"]
    shown += ["0.5:100 1:200", "2:10 3:20"]
    assert [note.split(": ", 2)[2] for note in result.notes] == shown


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pakcet 1 00", "did you mean 'packet'"),
        ("packet 1 0", "pairs of hexadecimal digits"),
        ("packet 512 00", "from 0 to 511"),
        ("packet", "not a whole number"),
        ("packet 1 " + "00" * 2000, "the limit is 1,856"),
        ("add routes", "it takes a table"),
        ("add routes dst:1/33 drop()", "from 0 to 32"),
        ("add routes dst:1&&&1 drop()", "'1&&&1' is no lpm match"),
        ("add routes src:1 drop()", "unknown key 'src'"),
        ("add routes dst:1 to_host(port:512, mac:0)", "port: '512' does not fit in 9 bits"),
        ("add routes dst:1 to_host(port:1)", "needs its parameter mac"),
        ("add next_hops group:0x* drop()", "takes no \\*"),
        ("setdefault next_hops to_port(port:1)", "constant"),
        ("counter_read sent 512", "from 0 to 511"),
        ("mc_node_associate 1 0", "create the group"),
        ("mirroring_add 1", "it takes SESSION PORT"),
        ("add routes " + "a " * 100_000, "it takes a table"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_line_is_named(line, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        stf("# a comment", line)


def test_all_of_p4cs_own_tests_pass():
    """The first time, p4c takes some minutes."""
    samples, failed, ran = p4c_samples(), {}, 0
    require_program(P4C)
    for test in sorted(samples.rglob("*.stf")):
        source = test.with_suffix(".p4")
        is_v1model = re.search(r"v1model\.p4|skeleton\.p4", source.read_text())
        if is_v1model and test.stem != "extern-funcs-bmv2":
            ran += 1
            if failures := run_stf(Pipeline(load_program(source), 1), test.read_text()).failures:
                failed[test.stem] = failures
    assert failed == {}
    assert f" {ran} of p4c {p4c.version()}" in DOCS
