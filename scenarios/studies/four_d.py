"""The survey's 4D evaluation (IV): cost and run time, by topology, two scales and delay level."""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qroute.controlplane.paths.catalogue import all_algorithms, find_algorithm
from qroute.controlplane.paths.graphs import network_finder
from qroute.scenarios.studies.means import Metric, Row, estimate, groups
from qroute.scenarios.studies.queue_links import (
    LEVELS,
    TOPOLOGIES,
    Field,
    deadline,
    queue_link_topology,
)
from qroute.scenarios.studies.study import Options, Study
from qroute.support.errors import InputError, WorkLimitError

_WORK_PER_ARC = 200  # CBF needs up to a fifth of this
_RETIRED_AFTER = 3  # times that an algorithm reaches the work limit on one graph
_GOOD_ENOUGH_PCT = 4
BOX = ("whislo", "q1", "med", "q3", "whishi")  # percentiles 0.5, 25, 50, 75 and 99.5
INEFFICIENCY = Metric("inefficiency_pct", "% above optimum")
TIME_RATIO = Metric("time_ratio", "time / LDP's")


class _Request(NamedTuple):
    source: int
    target: int
    bounds: list[float]
    level: int
    optimum: float


def _cases(options: Options) -> list[tuple[str, int, int, Sequence[str]]]:
    names = options.algorithms or [algorithm.name for algorithm in all_algorithms()]
    for name in names:
        find_algorithm(name)
    if options.network:
        return [(options.network.name, 0, 0, [name]) for name in names]
    scales = range(4, 14) if options.full else (4, 7, 10)
    return [(*case, names) for case in itertools.product(TOPOLOGIES, scales, scales)]


def requests(field: Field, count: int, random: np.random.Generator) -> list[_Request]:
    """The levels take turns. Pairs that no path joins are drawn again."""
    finder, found = field.finder, list[_Request]()
    ldp, fb, cbf = map(find_algorithm, ("ldp", "fb", "cbf"))
    for _ in range(100 * count):
        source, target = (n[int(random.integers(len(n)))] for n in (field.sources, field.targets))
        ends = source, target
        extremes = [path for a in (ldp, fb) for path in finder.run(a, *ends, [math.inf]).paths]
        if len(extremes) == 2 and extremes[0] and len(found) < count:
            level, (quickest, cheapest) = len(found) % LEVELS + 1, map(finder.totals, extremes)
            bounds = [deadline(quickest[1], cheapest[1], level, random.random())]
            costs = [finder.totals(path)[0] for path in finder.run(cbf, *ends, bounds).paths]
            found.append(_Request(*ends, bounds, level, min(costs, default=math.nan)))
        if len(found) == count:
            return found
    raise InputError("the study needs routers that paths join")


def _measure(case: tuple[str, int, int, Sequence[str]], options: Options) -> Iterator[Row]:
    topology, m, n, names = case
    if options.network:
        network = options.network.network
        finder = network_finder(network, np.arange(len(network.src)), {})[0]
        field = Field(finder, *[range(len(network.routers))] * 2)
    else:
        field = queue_link_topology(topology, m, n)
    random = np.random.default_rng([options.seed, zlib.crc32(topology.encode()), m, n])
    asked = requests(field, max(options.flows or (350 if options.full else 70), LEVELS), random)
    for name in names:
        trials = np.array(list(_trials(field, name, asked)))
        for level in range(LEVELS + 1):
            own = trials[(trials[:, 0] == level) | (level == 0)]
            _, gave_up, cost, optimum, ratio, over_bounds = own.T
            with np.errstate(invalid="ignore", divide="ignore"):
                excess = np.where(cost == optimum, 0, (100 * cost / optimum - 100).round(6))
            yield {
                "topology": topology,
                "m": m,
                "n": n,
                "algorithm": name,
                "level": level or "all",
                "requests": len(own),
                "gave_up": int(gave_up.sum()),
                "missed": int((np.isnan(cost) & ~np.isnan(optimum) & (gave_up == 0)).sum()),
                "over_bounds": int(over_bounds.sum()),
                "total_cost": round(float(np.nansum(cost)), 6),
                **_spread("inefficiency_pct", excess),
                **_spread("time_ratio", ratio),
            }


def _trials(field: Field, name: str, asked: list[_Request]) -> Iterator[Sequence[float]]:
    """Level, gave up, cost, optimum, time ratio, and whether the path broke its bound.

    LDP runs just after, as in the survey.
    """
    finder, algorithm, ldp = field.finder, find_algorithm(name), find_algorithm("ldp")
    limit, failures = _WORK_PER_ARC * max(len(finder.tail), 250), 0
    for source, target, bounds, level, optimum in asked:
        try:
            finder.run(ldp, source, target, bounds)  # so that both runs find warm caches
            found = finder.run(algorithm, source, target, bounds, work_limit=limit)
        except WorkLimitError:
            yield level, True, math.nan, optimum, math.nan, False
            if (failures := failures + 1) == _RETIRED_AFTER:
                return
        else:
            ratio = found.seconds / finder.run(ldp, source, target, bounds).seconds
            cost = finder.totals(found.paths[0])[0] if found.paths else math.nan
            yield level, False, cost, optimum, ratio, bool(found.over_bounds)


def _spread(name: str, values: np.ndarray) -> Row:
    """The mean is of the values between the 1st and the 99th percentile."""
    values, keys = values[np.isfinite(values)], [f"{name}_{box}" for box in BOX]
    if not len(values):
        return dict.fromkeys([name, *keys])
    low, high = np.percentile(values, [1, 99], method="nearest")
    mean = values[(low <= values) & (values <= high)].mean()
    figures = np.round([mean, *np.percentile(values, [0.5, 25, 50, 75, 99.5])], 4)
    return dict(zip([name, *keys], (figures + 0.0).tolist(), strict=True))


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    summary, first_with = list[Row](), dict[tuple[float, ...], str]()
    for name, own in groups((r for r in rows if r["level"] == "all"), "algorithm").items():
        gave_up = len(groups((row for row in own if row["gave_up"]), "topology", "m", "n"))
        twin = first_with.setdefault(tuple(row["total_cost"] for row in own), name)
        means: Row = {}
        for metric in (INEFFICIENCY, TIME_RATIO):
            means |= estimate([] if gave_up else own, metric)
        summary.append(
            {"algorithm": name, "seeds": len(groups(own, "seed")), **means}
            | {"missed": sum(row["missed"] for row in own)}
            | {"over_bounds": sum(row["over_bounds"] for row in own)}
            | {"graphs_given_up": gave_up, "same_costs_as": twin if twin != name else ""}
        )
    sound = [
        row
        for row in summary
        if not (row["inefficiency_pct"] is None or row["missed"] or row["over_bounds"])
    ]
    advice = []
    for wish, most_pct in (
        ("no excess cost", 0),
        ("under 4% excess", _GOOD_ENOUGH_PCT),
        ("any cost", math.inf),
    ):
        if within := [row for row in sound if row["inefficiency_pct"] <= most_pct]:
            best = min(within, key=lambda row: row["time_ratio"])
            advice.append(
                "For {wish}, use {algorithm}: {inefficiency_pct:.3g}% above the optimum, in "
                "{time_ratio:.3g} times LDP's time.".format(wish=wish, **best)
            )
    return summary, advice


# Its figures are the survey's own kinds, which `qroute/report/four_d_charts.py` draws.
FOUR_D = Study(_cases, _measure, lambda rows: (), _summarise)
