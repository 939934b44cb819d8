"""Detours have room: brute force tries every failure, and so does the virtual clock."""

import dataclasses
import random

import numpy as np
import pytest

import qroute
from qroute import Link, Policy
from qroute.controlplane.planner.claims import Claim, FlowKey, Load
from qroute.controlplane.planner.plan import Problem
from qroute.controlplane.planner.planning import make_plan, with_load
from qroute.model.network import BANDWIDTH, Network
from tests.helpers import write
from tests.oracle import meets, simple_paths

SIZE, HEADERS, STACK = 1000, 42, 12


def ring_with_chords(draw):
    routers = [f"r{i}" for i in range(draw.randint(4, 7))]
    ring = list(zip(routers, routers[1:] + routers[:1], strict=True))
    across = [
        (a, b) for a in routers for b in routers if a < b and {(a, b), (b, a)}.isdisjoint(ring)
    ]
    return [
        Link(
            a,
            b,
            draw.choice([1, 4, 9]),
            bandwidth_mbps=draw.choice([4, 6, 10]),
            cost=draw.randint(1, 3),
        )
        for a, b in ring + draw.sample(across, min(len(across), len(routers) // 2 + 1))
    ]


def failures(network, protect, groups=()):
    """The links that each takes down, and the router that it kills."""
    yield from (({link}, None) for link in range(network.link_count))
    yield from ((set(links), None) for links in groups)
    for router in range(len(network.routers)) if protect == "routers" else ():
        yield set(network.link[(network.src == router) | (network.dst == router)].tolist()), router


def way_after(network, place, down):
    for hop, arc in enumerate(place.arcs):
        if network.link[arc] in down:
            return place.arcs[:hop], place.detours[hop]
    return place.arcs, ()


@pytest.mark.parametrize("seed", range(30))
def test_no_single_failure_overfills_a_link_or_breaks_a_bound(seed):
    """Flows come and go in batches, so that detours are inherited as well as found."""
    draw = random.Random(seed)
    network, protect = Network(ring_with_chords(draw)), draw.choice(["links", "routers"])
    groups = {"duct": frozenset(draw.sample(range(network.link_count), 2))} if seed % 3 else {}
    policy, is_strict = (
        Policy("p", draw.choice([40, 60, 150]), bandwidth_mbps=0.1, dscp=1),
        seed % 2,
    )
    problem = Problem(network, {"p": policy}, protect=protect, risk_groups=groups)
    plan, live = make_plan(dataclasses.replace(problem, protect_bandwidth=bool(is_strict))), []
    for batch in range(4):
        live = draw.sample(live, len(live) * 3 // 4)
        for number in range(12):
            ends, mbps = draw.sample(range(len(network.routers)), 2), draw.choice([0.3, 1, 2.5])
            live.append(Claim(FlowKey(policy.id, 0, 0, 17, number, batch), "p", *ends, mbps, SIZE))
        plan = with_load(plan, Load(tuple(live)))
        admitted = [place for place in plan.placement.values() if place.admitted]
        assert any(place.protected for place in admitted)
        assert not is_strict or all(place.protected for place in admitted)
        for down, dead in failures(network, protect, groups.values()):
            load = np.zeros(len(network.src))
            for place in (place for place in admitted if place.claim.src != dead):
                before, detour = way_after(network, place, down)
                load[list(before)] += place.claim.mbps * (
                    1 + (HEADERS + STACK * place.pinned) / SIZE
                )
                load[list(detour)] += place.claim.mbps * (1 + (HEADERS + STACK) / SIZE)
                if place.protected and place.claim.dst != dead:
                    way = before + detour
                    assert down.isdisjoint(network.link[list(way)])
                    assert [*network.src[list(way)], place.claim.dst] == [
                        place.claim.src,
                        *network.dst[list(way)],
                    ]
                    assert meets(network, way, policy)
            assert (load <= network.values[:, BANDWIDTH] + 1e-9).all()


@pytest.mark.parametrize("seed", range(30))
def test_a_lone_flow_is_turned_away_only_if_no_path_has_all_its_detours(seed):
    draw = random.Random(seed)
    network, policy = Network(ring_with_chords(draw)), Policy("p", bandwidth_mbps=0.1, dscp=1)
    plan = make_plan(Problem(network, {"p": policy}, protect_bandwidth=True))
    thin = set(network.link[network.values[:, BANDWIDTH] < 5].tolist())
    for dst in range(1, len(network.routers)):
        claim = Claim(FlowKey(policy.id, 0, 0, 17, 1, 1), "p", 0, dst, 4.5, SIZE)
        possible = any(
            all(
                any(simple_paths(network, network.src[a], dst, thin | {network.link[a]}))
                for a in path
            )
            for path in simple_paths(network, 0, dst, thin)
        )
        assert with_load(plan, Load((claim,))).placement[claim.key].admitted == possible


@pytest.mark.parametrize("seed", range(6))
def test_without_replanning_every_admitted_flow_keeps_its_policy_through_every_failure(
    tmp_path, seed
):
    draw = random.Random(seed)
    links, protect = ring_with_chords(draw), ("links", "routers")[seed % 2]
    routers = sorted({link.src for link in links})
    text = f"version: 2\nprotect_bandwidth: true\nprotect: {protect}\nduration: 3s\n"
    text += "controller: {reroute: false}\ntopology:\n"
    for link in links:
        numbers = (
            f"delay: {link.delay_ms}ms, bandwidth: {link.bandwidth_mbps}Mbps, cost: {link.cost}"
        )
        text += f"  - {{src: {link.src}, dst: {link.dst}, {numbers}}}\n"
    text += "flows:\n"
    ends = [draw.sample(routers, 2) for _ in range(30)]
    for src, dst in ends:
        policy = draw.choice(["voip", "telepresence, bandwidth: 1.5Mbps", "vod, bandwidth: 2Mbps"])
        text += f"  - {{from: {src}, to: {dst}, policy: {policy}}}\n"
    events = [(f"link_down: [{link.src}, {link.dst}]", None) for link in links]
    events += [(f"router_down: {router}", router) for router in routers if protect == "routers"]
    detoured = 0
    for event, dead in events:
        path = write(tmp_path / "s.yaml", text, f"events: [{{at: 0.5s, {event}}}]\n")
        flows = zip(qroute.run(path, backend="sim").flows, ends, strict=True)
        admitted = [flow for flow, pair in flows if flow.admitted and dead not in pair]
        assert 0 < len(admitted) < len(ends)
        assert [flow.name for flow in admitted if not (flow.protected and flow.compliant)] == []
        detoured += sum(len(flow.paths) > 1 for flow in admitted)
    assert detoured > len(links)


def test_a_testbed_admits_only_what_it_can_protect(start_testbed):
    links = [
        Link("a", "b", 5, bandwidth_mbps=10),
        *(Link(*ends, bandwidth_mbps=1) for ends in ("ac", "cb")),
    ]
    net = start_testbed(links, queueing="priority", protect_bandwidth=True)
    flows = [net.start_flow("a", "b", policy, duration=1) for policy in ("voip", "telepresence")]
    call, room = (flow.wait() for flow in flows)
    assert (call.admitted, call.protected, room.admitted) == (True, True, False)


def test_a_planner_that_places_no_flow_says_that_it_protects_none(tmp_path, caplog):
    path = write(
        tmp_path / "s.yaml", "topology: ring:4\nprotect_bandwidth: true\nplanner: ti-lfa\n"
    )
    qroute.run(path, backend="sim")
    assert "the planner ti-lfa cannot protect bandwidth; exact can" in caplog.text
