"""Right answers by brute force, in exact arithmetic, and the small networks to ask them of."""

import functools
import random
from collections import defaultdict
from fractions import Fraction

from qroute import Link, Policy
from qroute.model.network import Network

SLIVER = Fraction(1, 10**14)  # a bound is a float, which holds only so many of a path's digits


@functools.cache
def exact(value):
    return Fraction(str(value))


def simple_paths(network, source, destination, down=()):
    """Every simple path, as a tuple of arcs."""
    stack, leaving = [(source, (), {source})], defaultdict(list)
    for arc, (start, end) in enumerate(
        zip(network.src.tolist(), network.dst.tolist(), strict=True)
    ):
        if network.link[arc] not in down:
            leaving[start].append((arc, end))
    while stack:
        router, arcs, seen = stack.pop()
        if router == destination:
            yield arcs
            continue
        for arc, onward in leaving[router]:
            if onward not in seen:
                stack.append((onward, (*arcs, arc), seen | {onward}))


@functools.lru_cache(10_000)
def totals(network, arcs):
    """Delay, jitter, loss in percent, and cost."""
    delay = jitter = cost = Fraction(0)
    survival = Fraction(1)
    for arc in arcs:
        d, j, loss, _, c = network.values[arc]
        delay, jitter, cost = delay + exact(d), jitter + exact(j), cost + exact(c)
        survival *= 1 - exact(loss) / 100
    return delay, jitter, 100 * (1 - survival), cost


def meets(network, arcs, policy):
    bounds = (policy.delay_ms, policy.jitter_ms, policy.loss_pct)
    within = all(
        b == float("inf") or v <= exact(b) + SLIVER
        for v, b in zip(totals(network, arcs), bounds, strict=False)
    )
    return within and all(network.values[arc, 3] >= policy.bandwidth_mbps for arc in arcs)


def awkward_case(seed, **policy_options):
    """A small network with ties, zero costs, and parallel, one-way and thin links; and a policy
    whose bounds are exactly those of one of its paths."""
    draw = random.Random(seed)
    routers = [f"r{i}" for i in range(draw.randint(3, 7))]
    links = [
        Link(
            *draw.sample(routers, 2),
            delay_ms=draw.choice([0, 0.1, 0.2, 0.7, 1, 2, 5]),
            jitter_ms=draw.choice([0, 0, 0.1, 0.3, 1]),
            loss_pct=draw.choice([0, 0, 0.1, 0.2, 1]),
            bandwidth_mbps=draw.choice([1000] * 15 + [0.55, 0.7, 0.9]),
            cost=draw.choice([0, 0.1, 0.2, 0.3, 1, 1, 2, 7]),
            one_way=draw.random() < 0.2,
        )
        for _ in range(draw.randint(len(routers), 2 * len(routers) + 1))
    ]
    network = Network(links, routers)
    paths = [p for d in range(1, len(routers)) for p in simple_paths(network, 0, d)] or [()]
    bounds = [float(value) for value in totals(network, draw.choice(paths))[:3]]
    given = {
        k: v
        for k, v in zip(("delay_ms", "jitter_ms", "loss_pct"), bounds, strict=True)
        if draw.random() < 0.8
    }
    return network, Policy("p", bandwidth_mbps=1, dscp=1, **given, **policy_options)
