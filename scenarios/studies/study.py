"""What a study is: cases that can be measured apart, and how their rows are shown."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from qroute.controlplane.plugins import Plugin
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep.sweep import Build

Row = dict[str, Any]
NewFigure = Callable[..., Any]  # takes a suffix for the file's name, and a size in inches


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

    def fingerprint(self) -> str:
        """Cases measured under the same one can be used again."""
        inputs: list[object] = [
            importlib.metadata.version("qroute"),
            dataclasses.replace(self, network=None),
        ]
        if self.network:
            problem = self.network.problem
            inputs += problem.network.links, problem.policies, problem.headroom, self.network.hosts
            inputs.append(self.network.topology and self.network.topology.demands)
        return hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Study:
    """It lists its cases, measures one into rows, and draws and summarises all rows."""

    cases: Callable[[Options], Sequence[Any]]
    measure: Callable[[Any, Options], Iterable[Row]]
    draw: Callable[[list[Row], NewFigure], None]
    summarise: Callable[[list[Row]], tuple[list[Row], list[str]]] = lambda rows: (rows, [])
    alone: bool = False  # a case uses every core itself, or needs a quiet machine


@dataclass(frozen=True)
class SweepStudy:
    """A sweep of a scenario that it makes. It turns the runs into rows, and draws those."""

    variants: Callable[[Options], tuple[Build, dict[str, list[str]]]]  # with the settings
    tabulate: Callable[[list[Row]], Iterable[Row]]
    draw: Callable[[list[Row], NewFigure], None]
    summarise: Callable[[list[Row]], tuple[list[Row], list[str]]] = lambda rows: (rows, [])


def planners(options: Options) -> Sequence[str]:
    """The cases of a study that has one for each planner."""
    return options.planners


def groups(rows: Iterable[Row], *by: str) -> dict[Any, list[Row]]:
    """The rows by their value in a column, or by a tuple for several columns."""
    found: dict[Any, list[Row]] = {}
    for row in rows:
        found.setdefault(tuple(row[key] for key in by) if by[1:] else row[by[0]], []).append(row)
    return found
