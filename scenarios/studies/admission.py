"""Tables 1 to 5 of the admission paper, with our default beside them."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

from qroute.controlplane.admission.admit import ALGORITHMS
from qroute.controlplane.admission.generator import SIZES, generate
from qroute.controlplane.admission.instance import (
    Instance,
    Paths,
    admitted_bandwidth,
    build_instance,
)
from qroute.controlplane.admission.paper import CHOICES, RULES, admit_by_paper
from qroute.controlplane.admission.search import BY_HOPS
from qroute.scenarios.studies.charts import bars
from qroute.scenarios.studies.study import NewFigure, Options, Row, Study, groups
from qroute.support.errors import InputError, unknown

_rule_1 = partial(admit_by_paper, rules=(1,))
# Each variant, with the paper's tables that have it.
_VARIANTS: dict[str, tuple[str, Callable[[Instance], Paths]]] = {
    "ripup": ("", ALGORITHMS["ripup"]),
    "paper": ("", ALGORITHMS["paper"]),
    "128-paths": ("1 2", partial(_rule_1, most=128)),
    "kspa": ("1 2", ALGORITHMS["kspa"]),
    "kspa-hops": ("1 2", partial(_rule_1, source=BY_HOPS, most=128)),
    **{
        f"rule-{n}": ("3 4 5" if n == 1 else "3", partial(admit_by_paper, rules=(n,)))
        for n in RULES
    },
    "unsorted": ("3", partial(admit_by_paper, rules=(0,))),
    **{f"by-{choice}": ("4", partial(_rule_1, choice=choice)) for choice in CHOICES[1:]},
    **{name: ("5", ALGORITHMS[name]) for name in ("mda", "wsp", "swp")},
}


def _cases(options: Options) -> list[tuple[str, int]]:
    for name in set(options.algorithms) - set(_VARIANTS):
        raise unknown("algorithm", name, _VARIANTS)
    if options.network:
        return [(options.network.name, 0)]
    return list(itertools.product(SIZES, range(10 if options.full else 1)))


def _measure(case: tuple[str, int], options: Options) -> Iterator[Row]:
    size, number = case
    if options.network:
        if not (options.network.topology and (demands := options.network.topology.demands)):
            raise InputError("the network has no demands; add ,demands=FILE to its name")
        net = build_instance(options.network.problem.network, demands)
    else:
        routers, arcs, count = SIZES[size]
        net = build_instance(
            *generate(routers, arcs, options.flows or count, options.seed + number)
        )
    tiny = build_instance(*generate(6, 12, 3, 1))
    for name in options.algorithms or _VARIANTS:
        tables, algorithm = _VARIANTS[name]
        algorithm(tiny)  # loading its kernels is not its time
        started = time.perf_counter()
        share = admitted_bandwidth(net, algorithm(net)) / max(sum(net.bandwidth.tolist()), 1)
        seconds = round(time.perf_counter() - started, 3)
        yield {"size": size, "instance": number, "algorithm": name, "tables": tables} | {
            "admitted_pct": round(100 * share, 3),
            "time_s": seconds,
        }


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    summary = []
    for (size, name, tables), own in groups(rows, "size", "algorithm", "tables").items():
        summary.append({"size": size, "algorithm": name, "tables": tables})
        for key in ("admitted_pct", "time_s"):
            values, stem = [row[key] for row in own], key.partition("_")[0]
            spread = {"sd": statistics.pstdev(values), "max": max(values), "min": min(values)}
            summary[-1][key] = round(statistics.fmean(values), 2)
            summary[-1] |= {f"{stem}_{k}": round(v, 2) for k, v in spread.items() if len(own) > 1}
    return summary, []


def _draw(rows: list[Row], new_figure: NewFigure) -> None:
    left, right = new_figure().subplots(1, 2)
    summary = [row | {"rejected": 100 - row["admitted_pct"]} for row in _summarise(rows)[0]]
    bars(left, summary, "algorithm", "rejected", "bandwidth rejected (%)", by="size")
    bars(right, summary, "algorithm", "time_s", "time (s)", by="size")


ADMISSION = Study(_cases, _measure, _draw, _summarise)
