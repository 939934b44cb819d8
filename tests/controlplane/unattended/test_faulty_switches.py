"""No switch ends `qroute control`, and only one that has really stopped is given up."""

import asyncio
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from qroute.cli.running import control as command
from qroute.controlplane.controller.standalone import Service
from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime import unattended
from qroute.controlplane.p4runtime.connection import Connection, Endpoint
from qroute.controlplane.p4runtime.protos import p4r, p4r_grpc
from qroute.controlplane.p4runtime.watchdog import GIVE_UP_S, Watchdog
from qroute.overlay.switch_map import load_overlay
from qroute.support.errors import SwitchError
from tests.controlplane.unattended.lab import OURS, Lab
from tests.helpers import cli

pytestmark = pytest.mark.real_clock
TRIANGLE = {"ab": 1, "bc": 1, "ac": 5}


def test_a_switch_may_start_late_and_freeze_while_nothing_is_probed(pair):
    pair.start_switches("a")
    control = pair.control()
    pair.until(lambda: control.said("1 of 2 switches programmed"))
    assert len(control.said("router 'b' at .*: connecting: UNAVAILABLE.*refused")) == 1
    pair.start_switches("b")
    pair.until(lambda: control.said("programmed a router again: [1-9]"))

    pair.switches["b"].freeze()
    pair.until(lambda: control.having("switch_connected", 0) == {"b"}, 10)
    pair.switches["b"].thaw()
    pair.until(lambda: control.said("programmed a router again: 0 entries"), 30)
    assert control.has_all
    assert not control.said("a does not answer")


def test_a_switch_with_another_device_id_is_named(pair):
    words = pair.switches["b"].words
    words[words.index("--device-id") + 1] = "0"
    pair.start_switches()
    pair.await_switches()
    error = cli("control", pair.map, "--duration", 0, status=3).stderr
    assert re.search(r"router 'b'.*(this is device 0|started with --device-id 2\?)", error)


def test_a_run_with_an_end_fails_if_a_switch_never_came(tmp_path, monkeypatch, capsys):
    with Lab(tmp_path, OURS, {"ab": 1}) as lab:
        lab.start_switches("a")
        lab.await_switches("a")
        for duration in ("0", "4s"):
            done = cli("control", lab.map, "--duration", duration, status=3)
            assert "router 'b' at 127.0.0.1" in done.stderr
        assert "1 of 2 switches programmed" in done.stdout

        lab.start_switches("b")
        lab.await_switches("b")
        monkeypatch.setattr(command, "_KEPT_NOTES", 1)
        command.control(str(lab.map), duration="0", json=True)
        [newest] = json.loads(capsys.readouterr().out)["controller_log"]
        assert newest["text"].startswith("2 switches programmed")


def test_stalls_fail_nothing_and_the_metrics_show_the_links(tmp_path):
    with Lab(tmp_path, OURS, TRIANGLE) as lab:
        lab.start_switches()
        control = lab.control()
        lab.until(lambda: control.is_settled and len(control.said("has a delay of")) == 3)
        before = control.metrics()
        assert before["link_delay_seconds"].keys() == before["link_loss_ratio"].keys()
        assert 0 < before["link_delay_seconds"]["b", "1", "a"] < 0.1
        assert len(before["link_jitter_seconds"]) == 6
        assert before["pairs_outside_policy"]["voip",] == 0
        assert before["plans_total"][()] >= 1
        assert before["entries_written_total"][()] > 100

        switches = list(lab.switches.values())
        for stalled in ([control], [control, *switches], switches):
            for process in stalled:
                process.freeze()
            time.sleep(GIVE_UP_S + 0.5)
            for process in stalled:
                process.thaw()
            time.sleep(0.7)
        after = control.metrics()
        for kind in ("router", "restart", "switch"):
            assert after["events_total"].get((kind,)) == before["events_total"].get((kind,))
        lab.until(lambda: control.is_settled, 30)

        for switch in switches:  # as if the controller had been cut off, for longer
            switch.freeze()
        lab.until(lambda: control.said("standing by: no switch can be used"), 30)
        partial_starts = len(control.said("of 3 switches programmed"))
        for switch in switches:
            switch.thaw()
            time.sleep(0.4)
        lab.until(lambda: control.is_settled, 30)
        assert len(control.said("of 3 switches programmed")) == partial_starts
        assert control.interrupt() == 0


def test_a_busy_switch_is_not_suspected():
    class Busy(p4r_grpc.P4RuntimeServicer):
        def Capabilities(self, request, context):  # noqa: N802
            time.sleep(GIVE_UP_S + 1)
            return p4r.CapabilitiesResponse()

    async def watch(port):
        watchdog = Watchdog(2, lambda *suspicion: suspicions.append(suspicion))
        connection = Connection(Endpoint("a", f"127.0.0.1:{port}", 1), 0)
        watching = asyncio.create_task(watchdog.watch(connection, 0.05))
        for _ in range(60):
            watchdog.hear(1)
            await asyncio.sleep(0.05)
        assert not watching.done()
        watching.cancel()
        await connection.close()

    server, suspicions = grpc.server(ThreadPoolExecutor(1)), []
    p4r_grpc.add_P4RuntimeServicer_to_server(Busy(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        asyncio.run(watch(port))
    finally:
        server.stop(None)
    assert suspicions == []


def test_a_switch_that_refuses_writes_is_set_aside_and_tried_again(tmp_path, monkeypatch):
    write, refuses, notes = Connection.write, [True], []

    async def faulty(self, *request):
        if refuses and self.endpoint.name == "b":
            raise SwitchError("router 'b': its table is full")
        await write(self, *request)

    async def until_said(text):
        while not any(text in note for note in notes):
            assert not running[0].done()
            await asyncio.sleep(0.05)

    async def run(service):
        running.append(asyncio.create_task(service.run(None)))
        await until_said("2 of 3 switches programmed")
        await until_said("a - b is down")
        refuses.clear()
        await until_said("a - b is up")
        running[0].cancel()

    monkeypatch.setattr(Connection, "write", faulty)
    monkeypatch.setattr(unattended, "_SET_ASIDE_S", 3.0)
    with Lab(tmp_path, OURS, TRIANGLE) as lab:
        lab.start_switches()
        lab.await_switches()
        (scenario, endpoints), running = load_overlay(lab.map), []
        first = scenario.scheme.planning(scenario)()
        service = Service(
            first,
            scenario.hosts,
            endpoints,
            scenario.scheme.settings,
            lambda _, text: notes.append(text),
        )
        asyncio.run(asyncio.wait_for(run(service), 120))
        assert service.notes["retry"] >= 4
        assert [len(lab.rows(name, table("hosts"))) for name in lab.names] == [1, 1, 1]
