"""A scheme that qroute does not ship, made here from the seam alone.

It routes by hop count on the program `ecmp`, and again when a link loses its carrier.
"""

import asyncio
import dataclasses
import json
from collections import Counter
from functools import partial
from ipaddress import IPv4Network

import networkx as nx
import pytest

from qroute import Counters, InputError
from qroute.controlplane.own_controller.catalogue import OwnController
from qroute.controlplane.p4runtime.named import AsyncSwitch
from qroute.model.hosts import HostSetup
from qroute.p4src.compiler import example
from qroute.p4src.loading import load_program
from qroute.recording import run_and_save
from qroute.scenarios.loader import scenario_from_mapping
from qroute.scenarios.sweep import worker
from qroute.testbed.layout import Dataplane
from qroute.testbed.scheme import Control, Scheme
from tests.conftest import everywhere


def next_ports(network, down=frozenset()):
    """By router and destination."""
    graph = nx.DiGraph()
    for arc, link in enumerate(network.link):
        if link not in down:
            graph.add_edge(int(network.src[arc]), int(network.dst[arc]), port=network.port[arc])
    paths = dict(nx.all_pairs_shortest_path(graph))
    return {
        (a, b): graph[a][path[1]]["port"] for a in paths for b, path in paths[a].items() if a != b
    }


@dataclasses.dataclass(frozen=True)
class HopCounters(Counters):
    routed: Counter


class HopControl(Control):
    writes = 0

    def __init__(self, backend, ports):
        super().__init__(backend)
        self.layout, self.ports, self.down, self.tasks = backend.layout, ports, set(), []

    def switch(self, router):
        return AsyncSwitch(str(router), self.switches.runtime(router))

    async def start(self, switches, dark):
        self.switches = switches
        await switches.connect()
        for host in self.layout.hosts:
            for router in range(len(self.layout.network.routers)):
                route = partial(self.switch(router).insert, "routes", [int(host.ip)])
                if router == host.router:
                    await route("to_host", {"port": host.port, "mac": host.mac})
                else:
                    await route("to_group", {"group": host.router, "size": 1})
        await self.write(AsyncSwitch.insert, self.ports)

    async def write(self, how, ports):
        for (router, far), port in ports.items():
            await how(self.switch(router), "next_hops", [far, 0], "to_port", {"port": port})
            self.writes += 1

    def carrier(self, link, up):
        (self.down.discard if up else self.down.add)(link)
        self.note("plan", f"{len(self.down)} down")
        ports = next_ports(self.layout.network, self.down)
        changed, self.ports = dict(ports.items() - self.ports.items()), ports
        self.tasks.append(asyncio.create_task(self.write(AsyncSwitch.modify, changed)))

    async def read_counters(self, of_links):
        entries = await self.switch(0).entries("routes")
        return HopCounters(**vars(of_links), routed=Counter(r0=sum(e.counter[0] for e in entries)))


class HopScheme(Scheme):
    def dataplane(self, layout):
        neighbours = tuple((host.ip, host.mac) for host in layout.hosts)
        setup = HostSetup(routes=((IPv4Network("0.0.0.0/0"), None),), neighbours=neighbours)
        return Dataplane(load_program(example("ecmp")), 510, [setup] * len(layout.hosts))

    def planning(self, layout):
        return partial(next_ports, layout.network)

    def control(self, backend, plan):
        return HopControl(backend, plan)

    def describe(self, layout):
        return {"planner": "hops"}


@pytest.fixture
def scenario():
    keys = {
        "topology": "ring:4,delay=5ms",
        "flows": [{"name": "call", "from": "r0", "to": "r1", "policy": "voip"}],
        "events": [{"at": "500ms", "link_down": ["r0", "r1"]}],
        "duration": "1500ms",
        "expect": [{"flow": "call", "path": ["r0", "r3", "r2", "r1"], "max_outage": "500ms"}],
    }
    return dataclasses.replace(scenario_from_mapping(keys), scheme=HopScheme())


@everywhere
def test_it_runs_beside_a_users_controller_and_leaves_a_report(scenario, qroute_backend, tmp_path):
    async def count_events(net):
        async for event in net.events():
            net.record(type(event).__name__, 1)

    scenario = dataclasses.replace(scenario, controller=OwnController(count_events))
    result, folder = run_and_save(scenario, qroute_backend, tmp_path)
    assert result.passed, result.failures
    assert result.flows[0].paths[0] == ("r0", "r1")
    assert [note.text for note in result.controller_log] == ["1 down"]
    assert len(result.recorded["Carrier"]) == 2
    assert json.loads((folder / "scenario.json").read_text())["planner"] == "hops"
    assert "1 down" in (folder / "report.html").read_text()


def test_it_has_counters_of_its_own_and_none_of_qroutes(scenario):
    with scenario.start("sim") as net:
        sent = net.start_flow("r0", "r1", duration=0.5).wait().sent
        counters = net.counters()
    assert counters.routed["r0"] == counters.sent["r0", "r1"] == sent > 0
    with pytest.raises(InputError, match="no counter 'repaired'"):
        counters.repaired["r0", "r1"]
    with pytest.raises(InputError, match="only QROUTE has a planner"):
        scenario.with_planning("exact", None)


def test_a_sweeps_worker_runs_it_and_shares_its_plan(scenario):
    other_seed = dataclasses.replace(scenario, seed=2)
    assert worker.plan_key(scenario) == worker.plan_key(other_seed)
    row = worker.measure(other_seed, worker.Context("", "sim", False, {}, {}))
    assert (row["verdict"], row["flows"][0]["routed"]) == ("passed", True)
