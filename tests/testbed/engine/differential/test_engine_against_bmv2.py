import json
import subprocess

import numpy as np
import pytest

import qroute
from qroute import MachineError
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.qroute import qroute_program, shipped
from qroute.testbed.console import shell_python
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.netns.blueprint import socket_address
from tests.conftest import require
from tests.helpers import ABILENE, cli
from tests.testbed.engine.differential.cases import make_case, question, timeless
from tests.testbed.engine.differential.harness import ask_bmv2, ask_engine, assert_same
from tests.testbed.engine.differential.reference import recorded

SEEDS = range(40)  # of 500 packets each
TABLES = qroute_program().schema.tables


def loaded(tables):
    pipeline = Pipeline(qroute_program(), 1)
    for name, rows in tables.items():
        assert not pipeline.tables[name].write(Operation.INSERT, np.array(rows)).any()
    return pipeline


@pytest.mark.real_clock
def test_the_engine_and_bmv2_give_the_same_bytes_and_counts():
    require("bmv2")
    frames = 0
    for asked in map(question, SEEDS):
        answer = timeless(ask_bmv2(asked, burst=50))
        assert_same(asked, timeless(ask_engine(asked)), answer)
        frames += sum(map(len, answer["sent"]))
    assert frames > 4000


def test_the_engine_gives_the_answers_recorded_from_bmv2():
    for asked, answer in recorded("qroute"):
        assert_same(asked, timeless(ask_engine(asked)), answer)


def edges_met(table, rows, hit, keys):
    """The range edges that a packet was on, or one step outside of, in the table that it hit."""
    ranges = [key for key in table.keys if key.kind == "RANGE" and key.name in keys]
    exact = [key.column for key in table.keys if key.kind == "EXACT"]
    for row in rows:
        outside = [k for k in ranges if not row[k.column] <= keys[k.name] <= row[k.column + 1]]
        if row[table.priority] < hit[table.priority] or any(row[c] != hit[c] for c in exact):
            continue
        for key in ranges if row == hit else outside * (len(outside) == 1):
            low, high = row[key.column : key.column + 2]
            for edge, value in (
                ("below", low - 1),
                ("low", low),
                ("high", high),
                ("above", high + 1),
            ):
                if keys[key.name] == value and (low, high) != (0, key.top):
                    yield table.name, key.name, edge


def test_those_packets_reach_every_action_drop_reason_and_range_edge():
    actions, edges, reasons = set(), set(), set()
    for tables, packets in map(make_case, SEEDS):
        pipeline = loaded(tables)
        for port, frame, keys in packets:
            steps = pipeline.explain(0, port, frame)[1]
            hits = {step.name: step.row for step in steps if step.row is not None}
            pipeline.run(0, port, frame)
            if "port_roles" in hits and "version" not in keys:
                keys = keys | {
                    "version": hits["port_roles"][TABLES["port_roles"].column("version")]
                }
            entry = hits.get("flows")
            keys = keys | {"flow": 0 if entry is None else entry[TABLES["flows"].column("flow")]}
            for name, hit in hits.items():
                table = TABLES[name]
                actions.add(table.actions[hit[table.action]].name)
                edges.update(edges_met(table, tables[name], hit, keys))
        reasons.update(np.flatnonzero(pipeline.counter("drops")[0, :, 0]))
    assert actions == {action.name for table in TABLES.values() for action in table.actions}
    assert reasons == set(shipped().drop_reasons)
    assert edges == {
        (name, key.name, edge)
        for name, table in TABLES.items()
        for key in table.keys
        for edge in ("below", "low", "high", "above")
        if key.kind == "RANGE" and key.name != "draw"  # `Explorer` checks the edges of that
    }


_DUMP = """
import json, sys
import p4runtime_sh.shell as sh
from p4runtime_sh.context import P4Type

def plain(message):
    return {
        field.name: int.from_bytes(value, "big") if isinstance(value, bytes)
        else value if isinstance(value, int)
        else plain(value) if hasattr(value, "ListFields")
        else sorted((plain(item) for item in value), key=repr)
        for field, value in message.ListFields()
    }

sh.setup(device_id=2, grpc_addr=sys.argv[1], election_id=(0, 1), verbose=False)
names = [name for name, _ in sh.context.get_objs(P4Type.table)]
print(json.dumps({n: sorted(repr(plain(e.msg())) for e in sh.TableEntry(n).read()) for n in names}))
sh.teardown()
"""


@pytest.fixture(scope="module")
def shell():
    try:
        return shell_python()
    except MachineError as error:
        pytest.skip(str(error))


@pytest.mark.real_clock
def test_p4runtime_shell_reads_the_same_entries_from_both(shell):
    dumps = []
    for backend in map(require, ("bmv2", "embedded")):
        with qroute.start(
            ABILENE,
            backend=backend,
            reroute=False,
            policies=[qroute.Policy("tight", 15, ports=(53,))],
        ) as net:
            net.start_flow("Chicago", "Seattle", "voip", route="ldp")
            net.fail_link("Chicago", "New York")
            net.wait(0.5)
            command = [shell, "-c", _DUMP, socket_address(net.live.backend.folder, 1)]
            shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
            dumps.append(json.loads(shown.stdout.splitlines()[-1]))
    assert dumps[0] == dumps[1]
    assert {name for name, entries in dumps[0].items() if entries} >= TABLES.keys() - {
        "segments",
        *("detour_classes", "detours", "detour_segments", "detour_state", "queue_limits"),
        "alternates",
        "splits",
        "members",
        "live_members",
        "gateways",  # a testbed's hosts have a static neighbour
    }


@pytest.mark.parametrize("backend", ["embedded", "bmv2"])
@pytest.mark.real_clock
def test_the_shell_attaches_to_a_running_router(shell, backend):
    with qroute.start([qroute.Link("here", "there")], backend=require(backend)) as net:
        script = "for entry in table_entry['hosts'].read(): print(entry)\n\nexit\n"
        shown = cli("shell", "there", "--run", net.live.backend.folder.name, input=script).stdout
        assert "decapsulate" in shown
        net.fail_link("here", "there")  # the controller must still be allowed to write
        net.wait(0.3)
