"""Whatever the public API is given, it works or raises one of its own errors."""

import inspect
import math
import random
import traceback
from decimal import Decimal
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import qroute
from qroute import Demand, Link, Policy
from qroute.controlplane.paths import catalogue as algorithms
from qroute.controlplane.planner import catalogue as planners

LINKS = [Link("a", "b", 1, bandwidth_mbps=100), Link("b", "c", 1, bandwidth_mbps=100)]
GRAPH = nx.Graph([("a", "b", {"ms": 1})])
ODD = [
    *(None, True, 0, -1, 2, 1.5, 1e-300, 1e300, 10**30, 10**400, math.nan, math.inf, 1j),
    *("", "a", "x", "1", "-1ms", "2ms", "200B", "5%", "1Mbps", "a\0", "\ud800", b"a", Path("x")),
    *([], [None], [1, 2], [[1]], ["a", "b"], [("a", "b")], [{}], ("a",), {1}, range(2)),
    *({}, {"a": 1}, {1: None}, {"a": {"b": []}}, {"ms": "1"}, {"delay_ms": None}),
    *({"a": [("a", "b")]}, {"a": [("a", "b", "c")]}, {"a": [[[], {}]]}, {"a": ["a", "b"]}),
    *(np.int64(1), np.float32(0.5), np.zeros(2), Decimal(1), object(), len, nx.Graph, nx.Graph()),
    *(LINKS[0], Policy("voip"), Demand("d", "a", "b", 1)),
]
PAIRS = 30  # calls with two odd arguments, after those with each one in each place
FRAME = bytes(60)
# A good value for each parameter that has no default, or whose default takes long.
GOOD = {
    **{"network": LINKS, "scenario": {"topology": LINKS}, "backend": "sim", "name": "mine"},
    **{"graph": GRAPH, "source": "a", "target": "b", "bounds": {"ms": 5}, "k": 2},
    **{"demands": [Demand("d", "a", "b", 1)], "id": "d", "bandwidth_mbps": 1},
    **{"src": "a", "dst": "b", "a": "a", "b": "b", "router": "a", "host": "a", "hosts": ["a"]},
    **{"duration": 0.01, "within": 0, "command": "true", "delay": "1ms", "packet": FRAME},
    **{"index": 0, "value": 1, "rates": None, "group": 1, "session": 1, "ports": [1]},
    **{"reservation": None, "run": {"topology": LINKS}},
}


def fuzz(function, **good):
    """Returns the calls that raised something else, one for each place that raised."""
    names = list(inspect.signature(function).parameters)
    usual = {name: value for name, value in (GOOD | good).items() if name in names}
    changes = [{}, *({name: value} for name in names for value in ODD)]
    rng = random.Random(function.__name__)
    for _ in range(PAIRS * (len(names) > 1)):
        changes.append({name: rng.choice(ODD) for name in rng.sample(names, 2)})
    faults = {}
    for change in changes:
        try:
            made = function(**usual | change)
            if isinstance(made, qroute.Testbed):
                made.close()
            elif isinstance(made, qroute.Flow):
                made.stop()
        except (qroute.InputError, qroute.MachineError):
            pass
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            is_verdict = place.line.startswith("raise AssertionError")
            if not is_verdict:
                call = f"{function.__name__}({change!r:.80}): {error!r:.100}"
                faults.setdefault((*change, place.lineno), f"{call} in {place.name}:{place.lineno}")
    return list(faults.values())


def fuzz_methods(thing, but=(), **good):
    names = [n for n, f in vars(type(thing)).items() if inspect.isfunction(f) and n[0] != "_"]
    assert names
    return [f for name in names if name not in but for f in fuzz(getattr(thing, name), **good)]


def assert_none(faults):
    assert not faults, "\n".join(faults)


@pytest.fixture(autouse=True)
def _leave_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(algorithms, "_ALGORITHMS", dict(algorithms._ALGORITHMS))
    monkeypatch.setattr(planners, "_registered", dict(planners._registered))


@pytest.mark.parametrize(
    "name",
    [
        *(name for name in qroute.__all__ if name.islower()),
        *("Link", "Policy", "Demand", "Reservations"),
    ],
)
def test_functions(name):
    assert_none(fuzz(getattr(qroute, name)))


def test_the_keys_of_a_controller():
    def start(name="none", options=None, patience=None):
        controller = {"name": name, "options": options, "patience": patience}
        return qroute.start(LINKS, backend="sim", controller=controller)

    assert_none(fuzz(start, name="none"))


def test_the_methods_of_a_testbed_and_a_flow():
    with qroute.start(LINKS, backend="sim") as testbed:
        flow = testbed.start_flow("a", "b", duration=0.1)
        assert_none(fuzz_methods(flow) + fuzz_methods(testbed, but=["close"]))
    assert_none(fuzz_methods(testbed))


def test_the_methods_of_a_packet_test():
    with qroute.start(LINKS, backend="sim") as testbed, testbed.packet_test() as test:
        assert_none(fuzz_methods(test))


def test_the_methods_of_a_switch():
    with qroute.start(LINKS, backend="sim") as testbed:
        switch = testbed.switch("a")
        info = switch._call(switch._switch._names()).p4info
        faults = []
        for table in info.tables:
            if entries := switch.entries(table.preamble.name):
                entry = entries[0]._asdict() | {"table": table.preamble.name}
        for named in (*info.counters[:1], *info.meters[:1], *info.registers[:1]):
            faults += fuzz_methods(switch, **entry, name=named.preamble.name)
        assert_none(faults)


def test_the_methods_of_reservations():
    held = qroute.Reservations(LINKS)
    assert_none(fuzz_methods(held, rate="1kbps", burst=1500, deadline="1s"))
