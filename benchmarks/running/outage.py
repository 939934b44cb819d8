"""How long a flow is interrupted when a link of Abilene fails, with or without a sign."""

import itertools
from collections.abc import Iterator

import numpy as np

import qroute
from benchmarks.measure import Row
from qroute.testbed.backends.choice import BACKENDS, obstacle


def outages_ms(backend: str, how: str) -> Iterator[float | None]:
    """Each link fails in turn, under a flow of 500 packets a second. A void trial gives None."""
    random = np.random.default_rng(1)
    with qroute.start("topohub:topozoo/Abilene", backend=backend) as net:
        users: dict[frozenset[str], list[tuple[str, str]]] = {}
        for pair in itertools.permutations(net.routers, 2):
            for hop in itertools.pairwise(net.path(*pair, "voip")):
                users.setdefault(frozenset(hop), []).append(pair)
        net.wait(1)
        for link, pairs in users.items():
            pair, give_up_s = pairs[random.integers(len(pairs))], net.time + 20
            while link not in map(frozenset, itertools.pairwise(net.path(*pair, "voip"))):
                assert net.time < give_up_s, f"{set(link)} is not used: {net.controller_log[-9:]}"
                net.wait(0.1)
            net.wait(0.6)  # the last update's old entries go
            flow = net.start_flow(*pair, "voip", rate="400kbps", size=100)
            net.wait(0.1 + 0.05 * random.random())
            getattr(net, how)(*sorted(link))
            net.wait(0.6)
            try:
                yield flow.result().outage_ms
            except qroute.MachineError:
                yield None
            net.restore_link(*sorted(link))
            net.wait(0.5)


def run() -> Iterator[Row]:
    for backend in (name for name in BACKENDS if not obstacle(name)):
        for failure, how in (("carrier loss", "fail_link"), ("silent", "blackhole_link")):
            trials = list(outages_ms(backend, how))
            found = [outage for outage in trials if outage is not None]
            median, p95 = np.percentile(found, [50, 95]).tolist()
            yield {
                "backend": backend,
                "failure": failure,
                "trials": len(found),
                "void": len(trials) - len(found),
                "median_ms": median,
                "p95_ms": p95,
            }
