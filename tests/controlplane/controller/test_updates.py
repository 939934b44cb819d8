"""A packet follows the old tables or the new ones, and is never lost between them."""

import dataclasses
import random

import numpy as np
import pytest

import qroute
from qroute import Link
from qroute.controlplane.controller.rollout import Rollout
from qroute.controlplane.controller.tables import CELL, ERA, table
from qroute.controlplane.planner.planning import make_plan
from qroute.model.network import Network
from qroute.support.errors import SwitchError
from qroute.testbed.schemes.qroute.traced_routes import pairs
from qroute.testbed.schemes.qroute.tracer import Tracer
from tests.conftest import everywhere
from tests.oracle import awkward_case


def crossing(first, second):
    """From s to t by both x and y, in either order. A mixture of the two routes is a loop."""
    cheap = [{"s", first}, {"x", "y"}, {second, "t"}]
    return [
        Link(*ends, delay_ms=2, cost=1 if set(ends) in cheap else 10)
        for ends in ("sx", "sy", "xy", "xt", "yt")
    ]


def take_over(net, margin_s):
    net.stop_controller()
    backend = net.live.backend
    switches = backend.switches()
    rollout = Rollout(switches, backend.layout.hosts, backend.compute, margin_s)
    backend.call(switches.connect())
    backend.call(rollout.read_back())
    return switches, rollout


@everywhere
def test_a_hundred_route_changes_lose_no_packet_and_loop_none(start_testbed):
    net = start_testbed(crossing("x", "y"))
    plans = [
        make_plan(
            dataclasses.replace(
                net.live.scheme.problem(net.live.layout), network=Network(crossing(*order))
            )
        )
        for order in ("yx", "xy")
    ]
    switches, rollout = take_over(net, 0.08)
    flow = net.start_flow("s", "t", "voip", rate="400kbps", duration=240)
    for change in range(100):
        net.live.backend.call(rollout.switch_to(plans[change % 2]))
        net.live.backend.call(rollout.clean_up())
    net.live.backend.call(switches.close())
    result, counters = flow.assert_qos(compliant=None, max_loss=0), net.counters()
    sent = counters.sent
    assert rollout.version == 101
    assert sent["s", "x"] == sent["x", "y"] == sent["y", "t"] > result.sent / 4
    assert sent["s", "y"] == sent["y", "x"] == sent["x", "t"] > result.sent / 4
    assert (sent.total(), counters.drops) == (3 * result.sent, {})


def fates(tracer, policy):
    """Each pair's path and end, with no link down and with each of two."""
    found = []
    for down in ([], [0], [1]):
        tracer.set_down(down)
        walks = tracer.walk(policy.id, *pairs(*[range(len(tracer.network.routers))] * 2))
        found += [(fate, *walks.path(i).tolist()) for i, fate in enumerate(walks.fate.tolist())]
    tracer.set_down([])
    return found


def looking_at(net):
    """A tracer whose packets cross the simulated switches themselves."""
    tracer, pipeline = Tracer(net.live.scheme.problem(net.live.layout)), net.live.backend.pipeline
    tracer.pipeline = pipeline
    tracer._map = tracer._map._replace(
        function=pipeline.function,
        context=pipeline.context,
        drops=pipeline.counter("drops"),
        late=pipeline.counter("out_of_policy"),
    )
    return tracer


@pytest.mark.parametrize("seed", range(12))
def test_every_route_is_whole_after_every_single_write(seed):
    """Half of the updates also die at a random write, and a new controller carries on."""
    draw, (network, policy) = random.Random(seed), awkward_case(seed, threshold=0.5)
    with qroute.start(network.links, backend="sim", policies=[policy]) as net:
        problem = dataclasses.replace(
            net.live.scheme.problem(net.live.layout), policies={"p": policy}
        )
        network, tracer, checks = problem.network, looking_at(net), [0]
        allowed = [fates(tracer, policy)]
        for update in range(5):
            values = network.values[draw.sample(range(len(network.src)), len(network.src))]
            plan = make_plan(dataclasses.replace(problem, network=network.with_values(values)))
            allowed.append(fates(Tracer.with_plan(plan), policy))
            switches, rollout = take_over(net, 0)
            if update == 0:
                rollout._highest[0] = ERA - 2  # so that the versions wrap round
            lives = [draw.randrange(60) if update % 2 else np.inf]

            async def singly(operation, target, rows, write=switches.write, lives=lives):
                if target.name in CELL and "policy" in target.columns:
                    other = rows[:, target.column("policy")] != policy.id
                    await write(operation, target, rows[other])
                    rows = rows[~other]
                for i in draw.sample(range(len(rows)), len(rows)):
                    await write(operation, target, rows[i : i + 1])
                    for now, *whole in zip(fates(tracer, policy), *allowed, strict=True):
                        assert now in whole
                    checks[0], lives[0] = checks[0] + 1, lives[0] - 1
                    if lives[0] < 0:
                        raise SwitchError("stopped")

            switches.write = singly
            try:
                net.live.backend.call(rollout.switch_to(plan))
                net.live.backend.call(rollout.clean_up())
            except SwitchError:
                continue
            allowed[:] = allowed[-1:]
            assert fates(tracer, policy) == allowed[0]
            reads = (switches.read(table(name)) for name in ("transit", "shared_transit"))
            assert (
                sum(len(net.live.backend.call(read)) for read in reads)
                == plan.summary()["primary_entries"]
            )
        assert checks[0] > 30
