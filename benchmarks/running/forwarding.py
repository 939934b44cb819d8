"""How fast the engine forwards, against BMv2 on bare veth pairs."""

import dataclasses
import json
from collections.abc import Iterator

import numpy as np

import qroute
from benchmarks.measure import Row, require, seconds, spread
from qroute.controlplane.controller.settings import Settings
from qroute.model.hosts import Host, attach
from qroute.scenarios.loader import load_scenario
from qroute.testbed.links.fabric import HOPS
from qroute.testbed.testbed import Testbed

TRIALS = 3


def line(routers: int, backend: str) -> Testbed:
    """Without delay or probes."""
    scenario = load_scenario(f"line:{routers},delay=0ms")
    network, ends = scenario.network, [Host("near", "r0"), Host("beside", "r0")]
    hosts = attach(network, [*ends, Host("far", network.routers[-1])])
    scenario = dataclasses.replace(scenario, hosts=hosts)
    return scenario.with_scheme_options(settings=Settings(probe_s=0)).start(
        require(backend), bare=True
    )


def tcp_mbps(net: Testbed) -> float:
    server = net.spawn("r4", "iperf3 --server --one-off")
    net.wait(0.3)
    done = net.run("r0", f"iperf3 --client {net.address('r4')} --time 2 --json")
    server.stop()
    return json.loads(done.stdout)["end"]["sum_received"]["bits_per_second"] / 1e6


def switch_pps(net: Testbed) -> float:
    """The most that one switch delivers in a second of wall time, of rising offers."""
    delivered = []
    for offered in (10_000, 20_000, 40_000):
        flow = net.start_flow("near", "beside", rate=f"{offered * 800}bps", size=100, duration=1)
        elapsed_s = seconds(net.wait, 1)
        delivered.append(flow.result().received / elapsed_s)
    return max(delivered)


def sim_hops_per_s() -> list[float]:
    """Probes count as hops, and the controller's time as the simulation's."""
    random, rates = np.random.default_rng(1), []
    with qroute.start("mesh:100,seed=1", backend="sim") as net:
        for _ in range(100):
            net.start_flow(
                *random.choice(net.routers, 2, replace=False), "voip", rate="2Mbps", size=100
            )
        net.wait(0.5)
        state = net.live.backend.fabric.state
        for _ in range(TRIALS):
            before, elapsed_s = state[HOPS], seconds(net.wait, 3)
            rates.append((state[HOPS] - before) / elapsed_s)
    return rates


def run() -> Iterator[Row]:
    rates = {}
    for backend in ("bmv2", "embedded"):
        with line(5, backend) as net:
            rates[backend] = np.array([tcp_mbps(net) for _ in range(TRIALS)])
    speeds = {f"{name}_mbps": spread(values) for name, values in rates.items()}
    yield speeds | {"faster": spread(rates["embedded"] / rates["bmv2"])}
    with line(2, "bmv2") as net:
        peer = np.array([switch_pps(net) for _ in range(TRIALS)])
    ours = np.array(sim_hops_per_s())
    yield {"bmv2_pps": spread(peer), "sim_hops_per_s": spread(ours), "faster": spread(ours / peer)}
