"""Tables 1 to 5 of the admission paper, with our default beside them."""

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
from qroute.scenarios.studies.means import Metric, Row, estimate, groups
from qroute.scenarios.studies.study import Options, Plot, Study
from qroute.scenarios.sweep.intervals import steady_share_interval
from qroute.support.errors import InputError, unknown
from qroute.support.progress import Progress

_ADMITTED = Metric("admitted_pct", "Bandwidth admitted (%)", steady_share_interval)
_TIME = Metric("time_s", "Time (s)")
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


def _cases(options: Options) -> list[str]:
    for name in set(options.algorithms) - set(_VARIANTS):
        raise unknown("algorithm", name, _VARIANTS)
    return [options.network.name] if options.network else list(SIZES)


def _measure(size: str, options: Options) -> Iterator[Row]:
    if options.network:
        if not (options.network.topology and (demands := options.network.topology.demands)):
            raise InputError("the network has no demands; add ,demands=FILE to its name")
        net = build_instance(options.network.network, demands)
    else:
        routers, arcs, count = SIZES[size]
        net = build_instance(*generate(routers, arcs, options.flows or count, options.seed))
    tiny = build_instance(*generate(6, 12, 3, 1))
    names = options.algorithms or list(_VARIANTS)
    progress = Progress(f"Algorithms on {size}", len(names))
    for name in names:
        tables, algorithm = _VARIANTS[name]
        algorithm(tiny)  # loading its kernels is not its time
        started = time.perf_counter()
        share = admitted_bandwidth(net, algorithm(net)) / max(sum(net.bandwidth.tolist()), 1)
        seconds = round(time.perf_counter() - started, 3)
        progress.advance()
        yield {"size": size, "instance": options.instance, "algorithm": name, "tables": tables} | {
            "admitted_pct": round(100 * share, 3),
            "time_s": seconds,
        }


def _summarise(rows: list[Row]) -> tuple[list[Row], list[str]]:
    summary = []
    for (size, name, tables), own in groups(rows, "size", "algorithm", "tables").items():
        seeds = len(own)
        summary.append({"size": size, "algorithm": name, "tables": tables, "seeds": seeds})
        for metric in (_ADMITTED, _TIME):
            values, stem = [row[metric.column] for row in own], metric.column.partition("_")[0]
            spread = {"sd": statistics.pstdev(values), "max": max(values), "min": min(values)}
            summary[-1] |= estimate(own, metric)
            summary[-1] |= {f"{stem}_{k}": round(v, 2) for k, v in spread.items() if seeds > 1}
    return summary, []


def _plots(rows: list[Row]) -> Iterator[Plot]:
    yield Plot(_ADMITTED.column, rows, _ADMITTED, "algorithm", "size")
    yield Plot(_TIME.column, rows, _TIME, "algorithm", "size", is_logarithmic=True)


ADMISSION = Study(
    _cases,
    _measure,
    _plots,
    _summarise,
    shown=("size", "algorithm", "tables", _ADMITTED.column, _TIME.column),
    seeds=(3, 10),
    draws_only_networks=True,
)
