"""A user's controller under `qroute control`, against switches that the test has started."""

import json

import pytest

from tests.controlplane.unattended.lab import BMV2, OURS, Lab, Process, program
from tests.helpers import INTERRUPTIBLE, cli, cli_json, write

pytestmark = pytest.mark.real_clock
PLUGIN = """
    import qroute

    @qroute.register_controller("mine")
    async def mine(net):
        if net.options["table"] == "sources":
            await net.switch("a").insert("sources", [5, 1], "known", idle_timeout="200ms")
        net.record("entries", len(await net.switch("b").entries(net.options["table"])))
        async for event in net.events():
            net.log(f"{type(event).__name__} at {event.router}")
"""


@pytest.fixture(params=[OURS, BMV2])
def lab(request, tmp_path):
    if not program(request.param):
        pytest.skip(f"{BMV2} is not on PATH")
    write(tmp_path / "mine.py", PLUGIN)
    with Lab(tmp_path, request.param, {("a", "b"): 1}) as lab:
        lab.start_switches()
        lab.await_switches()
        yield lab


def words(lab, table, **keys):
    overlay = json.loads(lab.map.read_text())
    controller = {"name": "mine", "options": {"table": table}}
    scenario = {"topology": overlay["topology"], "controller": controller, **keys}
    (lab.folder / "s.yaml").write_text(json.dumps(scenario))
    (lab.folder / "map.yaml").write_text(json.dumps({"switches": overlay["switches"]}))
    return "control", "s.yaml", "map.yaml", "--plugin", "mine.py"


def test_with_its_own_program_it_hears_events_and_a_restart(lab):
    control = Process(
        [*INTERRUPTIBLE, *words(lab, "sources", program="bridge")], lab.folder / "log"
    )
    lab.callback(control.kill)
    lab.controllers.append(control.start())
    lab.until(lambda: control.said("IdleTimeout at a"), 120)
    assert control.said("entries = 0")
    lab.switches["b"].kill()
    lab.switches["b"].start()
    lab.until(lambda: control.said("Restart at b"), 120)
    assert control.interrupt() == 0

    # The entry is inserted again, into a switch that has been emptied.
    again = cli_json(*words(lab, "sources", program="bridge"), "--duration", "1s", cwd=lab.folder)
    assert again["entries_written"] == 1


def test_beside_qroute_it_starts_once_the_routes_are_in_and_its_failure_ends_all(lab):
    found = cli_json(*words(lab, "hosts"), "--duration", "4s", cwd=lab.folder)
    [[_, count]] = found["recorded"]["entries"]
    assert count > 0
    done = cli(*words(lab, "nothing"), cwd=lab.folder, status=2)
    assert "mine.py: line 8: InputError: b: unknown table 'nothing'" in done.stderr
