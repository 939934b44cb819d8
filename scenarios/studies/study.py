"""What a study is: cases that can be measured apart, and how their rows are shown."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qroute.controlplane.plugins import Plugin
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schemes.qroute.problems import problem_of
from qroute.scenarios.studies.means import Metric, Row
from qroute.scenarios.sweep.fingerprints import of_qroute
from qroute.scenarios.sweep.sweep import Build
from qroute.scenarios.sweep.user_code import gather

Summarise = Callable[[list[Row]], tuple[list[Row], list[str]]]  # gives a table, and advice


@dataclass(frozen=True)
class Options:
    """They hold everything by value, so that a case can run on another machine."""

    network: Scenario | None = None  # the user's own, instead of the study's
    full: bool = False  # the paper's scale, instead of a quick subset
    seed: int = 1
    flows: int | None = None  # or requests, or demands
    headroom: float | None = None
    planners: Sequence[str] = ("exact", "paper")
    algorithms: Sequence[str] = ()
    plugins: Sequence[Plugin] = ()
    seeds: int | None = None  # how many instances, from `seed` up, in place of the study's number
    instance: int = 0  # which of them a case is measured for, counted from 0

    def fingerprint(self) -> str:
        """Cases measured under the same one can be used again."""
        inputs: list[object] = [
            of_qroute(),
            gather(self.plugins).fingerprint,
            dataclasses.replace(self, network=None),
        ]
        if self.network:
            problem = problem_of(self.network)
            inputs += problem.network.links, problem.policies, problem.headroom, self.network.hosts
            inputs.append(self.network.topology and self.network.topology.demands)
        return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]


class Plot(NamedTuple):
    """A figure: a metric's means against one column, with a series for each value of another."""

    name: str
    rows: Sequence[Row]
    metric: Metric
    against: str
    by: str
    note: str = ""  # for its caption: what was counted, and what each side was given
    is_logarithmic: bool = False  # its y axis
    is_side_by_side: bool = False  # the values of `against` are evenly spaced, even if numbers


@dataclass(frozen=True)
class Study:
    """It lists its cases, measures one with one seed into rows, and shows all rows."""

    cases: Callable[[Options], Sequence[Any]]
    measure: Callable[[Any, Options], Iterable[Row]]
    plots: Callable[[list[Row]], Iterable[Plot]]
    summarise: Summarise
    shown: Sequence[str] = ()  # the summary's columns for a terminal, if not all
    seeds: tuple[int, int] = (3, 3)  # by default, and at the paper's scale
    draws_only_networks: bool = False  # so the user's own network is one instance
    alone: bool = False  # a case uses every core itself, or needs a quiet machine


@dataclass(frozen=True)
class SweepStudy:
    """A sweep of a scenario that it makes. It turns the runs into rows, and shows those."""

    variants: Callable[[Options], tuple[Build, dict[str, list[str]]]]  # with the settings
    tabulate: Callable[[list[Row]], Iterable[Row]]
    plots: Callable[[list[Row]], Iterable[Plot]]
    summarise: Summarise
    shown: Sequence[str] = ()
    seeds: tuple[int, int] = (5, 20)
    draws_only_networks: bool = False
