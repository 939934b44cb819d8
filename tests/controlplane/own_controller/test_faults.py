"""A controller that fails, or never yields, ends the run with its own line."""

import json
import re
import textwrap

import pytest

import qroute
from qroute import InputError
from qroute.controlplane.own_controller import running
from qroute.controlplane.plugins import read_plugin, run_plugin
from tests.conftest import everywhere, on
from tests.helpers import cli, write

HEAD = """\
import asyncio, time, qroute
async def fail():
    return 1 / 0
@qroute.register_controller("mine")
async def mine(net):
    await net.sleep("300ms")
"""
BLOCKS = "time.sleep(10**6)"
SCENARIO = """
    topology: line:2
    program: bridge
    controller: {name: mine, patience: 500ms}
    flows: [{from: r0, to: r1}]
    duration: 3s
"""


def write_files(folder, body):
    """The body starts at line 7."""
    write(folder / "s.yaml", SCENARIO)
    return write(folder / "mine.py", HEAD + textwrap.indent(f"{body}\n", "    "))


def run(tmp_path, body, backend="sim"):
    run_plugin(read_plugin(write_files(tmp_path, body)))
    return qroute.run(tmp_path / "s.yaml", backend=backend)


def failure_of_command(tmp_path, body, backend):
    write_files(tmp_path, body)
    words = "s.yaml", "--plugin", "mine.py", "--backend", backend, "--out", "out"
    return cli("run", *words, cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("net.options['x']", "line 7: KeyError: 'x'"),
        ("asyncio.create_task(fail())", "line 3: ZeroDivisionError"),
        ("await asyncio.gather(fail(), net.sleep(9))", "line 3: ZeroDivisionError"),
        ("async with asyncio.TaskGroup() as g:\n    g.create_task(fail())", "line 3: ZeroDiv"),
        ("raise SystemExit(0)", "line 7: SystemExit: 0"),
        ("net.switch('r9')", "line 7: .*unknown router 'r9'"),
        ("await net.switch('r0').entries('source')", "line 7: .*r0: .*did you mean 'sources'"),
        ("await net.switch('r0').delete('destinations', [1])", "line 7: .*NOT_FOUND"),
        ("await net.switch('r0').send(b'x', prot=1)", "line 7: .*did you mean 'port'"),
        ("await net.switch('r0').send('text')", "line 7: .*bytes, or a scapy packet"),
        ("await net.switch('r0').send(bytes(9000))", "line 7: .*from 1 to 1,800 bytes"),
        (
            "await net.switch('r0').insert('destinations', [1], 'flood', idle_timeout=1)",
            "line 7: .*support_timeout",
        ),
        ("net.record('x', float('nan'))", "line 7: .*a finite number"),
        ("await net.sleep('soon')", "line 7: .*'soon' is not a quantity"),
    ],
)
def test_an_exception_ends_the_run_with_its_line(tmp_path, body, message):
    with pytest.raises(
        InputError, match=rf"the controller mine, at 0\.30\d s: .*mine.py: {message}"
    ):
        run(tmp_path, body)


def test_an_exception_that_it_catches_ends_nothing(tmp_path):
    body = (
        "try:\n    await asyncio.create_task(fail())\nexcept ZeroDivisionError:\n    net.log('so')"
    )
    assert [note.text for note in run(tmp_path, body).controller_log] == ["so"]


@everywhere
def test_the_command_line_keeps_what_was_measured(tmp_path, qroute_backend):
    said = failure_of_command(tmp_path, "net.record('x', 1)\nawait fail()", qroute_backend)
    assert re.search(r"the controller mine, at 0\.\d+ s: mine.py: line 3: ZeroDiv", said)
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (result["verdict"], len(result["recorded"]["x"])) == ("void", 1)


@on("sim", "embedded")
@pytest.mark.parametrize(
    "body",
    [
        "while True: pass",
        "while True: time.sleep(0.01)",
        "while True:\n    try: sum(range(999))\n    except Exception: pass",
    ],
)
def test_one_that_never_yields_is_stopped(tmp_path, qroute_backend, body):
    with pytest.raises(InputError, match=r"mine.py: line [789]: it has worked for 0.5 s without"):
        run(tmp_path, body, qroute_backend)


@pytest.mark.parametrize(
    ("qroute_backend", "body"),
    [("sim", "while True: await net.sleep(0)"), ("sim", BLOCKS), ("embedded", BLOCKS)],
    indirect=["qroute_backend"],
)
def test_so_is_one_that_yields_no_time_or_blocks_any_thread(tmp_path, qroute_backend, body):
    said = failure_of_command(tmp_path, body, qroute_backend)
    assert "mine.py: line 7: it has worked for 0.5 s without letting the network" in said


def test_work_that_lets_the_clock_move_may_add_up_to_more(tmp_path):
    body = "for _ in range(8):\n    time.sleep(0.1)\n    await net.sleep('1ms')\nnet.log('done')"
    assert [note.text for note in run(tmp_path, body).controller_log] == ["done"]


def test_it_is_told_when_it_misses_events(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "MOST_EVENTS", 5)
    [note] = run(tmp_path, "pass").controller_log
    assert note.text.startswith("5 events are waiting for the controller mine")
