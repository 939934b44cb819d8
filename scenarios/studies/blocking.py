"""The share of reservations refused, by scheduler and load (Frangioni, Galli and Stea, 5.2)."""

import dataclasses
import heapq
import itertools
import math
import statistics
import time
from collections.abc import Iterator

import numpy as np

from qroute.controlplane.reservation.book import Book, shortest
from qroute.controlplane.reservation.latency import Bucket, Held, Links
from qroute.model.network import BANDWIDTH, Link, Network
from qroute.model.sources import read_topology
from qroute.scenarios.studies.means import Metric, Row, estimate, groups
from qroute.scenarios.studies.study import Options, Plot, Study
from qroute.scenarios.sweep.intervals import steady_share_interval
from qroute.support.errors import InputError, unknown

# The eighth, DeutscheTelekom, is not in topohub; its file from the Zoo can be given as the network.
ZOO = ("Abilene", "AttMpls", "Bellcanada", "Belnet2009", "Geant2010", "Ibm", "Iris")
_SLACK, _BETA, _BURST_KBIT = 5e-5, 0.2, 36.0
_SPEEDS_MBPS = np.array([1e3, 1e4, 4e4])
_VARIANTS = ("srp", "srp-equal", "wrp-slack", "wrp", "fb-slack", "fb", "gb")
_LOADS = (0.1, 1, 10, 100)  # in erlangs
_BLOCKED = Metric("blocked_pct", "Requests blocked (%)", steady_share_interval)


def as_in_the_paper(network: Network) -> Network:
    """Parallel links count once, and those without a speed get one by their betweenness."""
    import networkx

    graph = networkx.Graph((link.src, link.dst, {"link": link}) for link in network.links)
    centrality = networkx.edge_betweenness_centrality(graph)
    low, high = min(centrality.values()), max(centrality.values())
    keep = np.isfinite(network.values[:, BANDWIDTH]).all()
    links: list[Link] = []
    for ends, value in centrality.items():
        wanted = np.interp(value, [low, high], _SPEEDS_MBPS[[0, -1]])
        link = graph.edges[ends]["link"]
        speed = (
            link.bandwidth_mbps if keep else _SPEEDS_MBPS[np.abs(_SPEEDS_MBPS - wanted).argmin()]
        )
        links.append(dataclasses.replace(link, bandwidth_mbps=float(speed)))
    return Network(links, network.routers)


def requests(network: Network, random: np.random.Generator) -> Iterator[tuple[int, int, Bucket]]:
    """Section 5.1: each could be admitted on the empty network, with a deadline near the least."""
    empty, spread = Links(network, "srp"), math.log(1 + 0.05 / 0.8**2)
    scale = min(empty.speed_mbps) / _SPEEDS_MBPS[0]
    refused = 0
    while (refused := refused + 1) < 10_000:
        src, dst = random.choice(len(network.routers), 2, replace=False).tolist()
        rate = 800 * scale * random.lognormal(-spread / 2, math.sqrt(spread))
        wide = {arc: speed for arc, speed in enumerate(empty.speed_mbps) if speed >= rate}
        at_best = {a: empty.fixed_ms(a, 0) + empty.rated_ms(a, w, w) for a, w in wide.items()}
        if path := shortest(network, at_best, src, dst)[0]:
            bucket = Bucket(rate, _BURST_KBIT, math.inf)
            least_ms = empty.worst_case_ms(Held(bucket, {arc: wide[arc] for arc in path}))
            most_ms = empty.worst_case_ms(Held(bucket, dict.fromkeys(path, rate)))
            deadline_ms, refused = least_ms + random.random() * _BETA * (most_ms - least_ms), 0
            yield src, dst, Bucket(rate, _BURST_KBIT, deadline_ms)
    raise InputError("the study needs routers that paths join")


def _cases(options: Options) -> list[tuple[str, str, float]]:
    for name in set(options.algorithms) - set(_VARIANTS):
        raise unknown("scheduler", name, _VARIANTS)
    names = [options.network.name] if options.network else ZOO if options.full else ZOO[:1]
    return list(itertools.product(names, options.algorithms or _VARIANTS, _LOADS))


def _measure(case: tuple[str, str, float], options: Options) -> Iterator[Row]:
    """Every scheduler meets the same requests. The first mean holding time only fills the links."""
    name, variant, load = case
    given = options.network or read_topology(f"topohub:topozoo/{name}")
    network, (scheduler, _, manner) = as_in_the_paper(given.network), variant.partition("-")
    book = Book(Links(network, scheduler), _SLACK * (manner == "slack"), manner == "equal")
    random = np.random.default_rng(options.seed)
    count = options.flows or (500 if options.full else 100)
    now_s, leaving, refused, times_s = 0.0, list[tuple[float, Held]](), 0, []
    for number, request in enumerate(
        itertools.islice(requests(network, random), int(load) + count)
    ):
        now_s, holding_s = now_s + random.exponential(1 / load), random.exponential(1)
        while leaving and leaving[0][0] <= now_s:
            book.release(heapq.heappop(leaving)[1])
        started = time.perf_counter()
        if flow := book.admit(*request):
            heapq.heappush(leaving, (now_s + holding_s, flow))
        times_s.append(time.perf_counter() - started)
        refused += number >= int(load) and not flow
    yield {"network": name, "scheduler": variant, "erlangs": load, "requests": count} | {
        "blocked_pct": round(100 * refused / count, 2),
        "median_time_ms": round(1e3 * statistics.median(times_s), 2),
    }


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Over all networks, with columns for each load."""
    summary = []
    for name, own in groups(rows, "scheduler").items():
        summary.append({"scheduler": name, "seeds": len(groups(own, "seed"))})
        for load, part in groups(own, "erlangs").items():
            at_load = _BLOCKED._replace(column=f"blocked_pct_at_{load:g}")
            summary[-1] |= zip(at_load.columns, estimate(part, _BLOCKED).values(), strict=True)
    return summary, []


def _plots(rows: list[Row]) -> Iterator[Plot]:
    networks = groups(rows, "network")
    for network, own in networks.items():
        name = f"{_BLOCKED.column}-{network}" if len(networks) > 1 else _BLOCKED.column
        note = f"On {network}, where every scheduler meets the same requests."
        yield Plot(name, own, _BLOCKED, "erlangs", "scheduler", note, is_side_by_side=True)


BLOCKING = Study(_cases, _measure, _plots, _summarise)
