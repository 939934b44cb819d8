"""A sweep: each combination of some settings, run with each of the same seeds.

Scenarios are resolved in this process, so workers need none of their files. Runs that can share a
plan are handed out one after another, and a worker keeps its last plan.
"""

import contextlib
import importlib.metadata
import itertools
import logging
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import cloudpickle

from qroute.controlplane.planner.catalogue import BASELINES, COMPILED, planner_function
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep import worker
from qroute.scenarios.sweep.execution import Task, Workers, execute
from qroute.scenarios.sweep.samples import Row
from qroute.scenarios.sweep.settings import read_baseline
from qroute.support.errors import InputError
from qroute.support.progress import log
from qroute.testbed.backends.choice import choose

MAX_RUNS = 1_000_000
# The scenario for one value of each setting and a seed, or for its own seed if that is None.
Build = Callable[[Mapping[str, str], int | None], Scenario]


class Sweep:
    """It resolves every combination at once, so a wrong one raises `InputError` before any run.

    The seeds count up from `first_seed`, or from the scenario's own. `baseline` has the values
    of some settings with which the summary compares the others.
    """

    def __init__(
        self,
        build: Build,
        settings: Mapping[str, Sequence[str]],
        workers: Workers,
        backend: str = "sim",
        seeds: int = 1,
        first_seed: int | None = None,
        baseline: Mapping[str, str] | None = None,
    ) -> None:
        _check(settings, seeds)
        self.baseline = read_baseline(baseline or {}, settings)
        self.settings, self.backend = settings, choose(backend)
        self._build, self._workers = build, self._allowed(workers)
        self._combinations = [
            dict(zip(settings, values, strict=True))
            for values in itertools.product(*settings.values())
        ]
        self._said: set[str] = set()
        self._planners: dict[str, bytes | None] = {}
        self._by_plan: dict[str, list[int]] = {}  # the numbers of the combinations
        inputs: list[object] = [importlib.metadata.version("qroute"), workers.plugins]
        for number, combination in enumerate(self._combinations):
            scenario = self._scenario(combination, first_seed)
            inputs.append(worker.digest(scenario))
            self._by_plan.setdefault(worker.plan_key(scenario), []).append(number)
            if scenario.problem.planner not in self._planners:
                self._planners[scenario.problem.planner] = _pickled(scenario.problem.planner)
        self.name = scenario.name
        self.seeds = list(range(scenario.seed, scenario.seed + seeds))
        inputs += self._combinations, self.seeds, self.backend, self._planners
        self.fingerprint = worker.digest(repr(inputs))  # runs made under it can be used again

    def run(self, kept: Path) -> list[Row]:
        """Each run's `settings`, `seed`, `verdict`, `error` and `flows`, by settings, then seed.

        The folder `kept` gets each run as it ends, and those that are there are not made again.
        """
        order = [
            (number, seed)
            for numbers in self._by_plan.values()
            for seed in self.seeds
            for number in numbers
        ]
        try:
            found = execute(
                "sweep", len(order), lambda i: self._task(*order[i]), kept, self._workers
            )
        finally:
            worker.forget_plan()
        by_run = dict(zip(order, found, strict=True))
        return [
            {"settings": self._combinations[number], "seed": seed, **by_run[number, seed]}
            for number, seed in sorted(order)
        ]

    def _allowed(self, workers: Workers) -> Workers:
        """Runs on the real clock would hold each other up."""
        if self.backend == "sim":
            return workers
        if workers.cluster:
            raise InputError(f"runs on {self.backend} go one at a time, so a cluster needs sim")
        return workers._replace(jobs=1)

    def _task(self, number: int, seed: int) -> Task:
        try:
            scenario = self._scenario(self._combinations[number], seed)
        except InputError as error:  # only with this seed
            return partial(worker.void, error)
        planner = self._planners[scenario.problem.planner]
        return partial(worker.measure, scenario, self.backend, planner, self.fingerprint)

    def _scenario(self, combination: Mapping[str, str], seed: int | None) -> Scenario:
        with _each_message_once(self._said):
            return self._build(combination, seed)


def _check(settings: Mapping[str, Sequence[str]], seeds: int) -> None:
    if "seed" in settings:
        raise InputError("the seed is not a setting; give the number of --seeds, and any --seed")
    for key, values in settings.items():
        if not values:
            raise InputError(f"the setting {key} has no values")
        if len(set(values)) < len(values):
            raise InputError(f"the setting {key} has the same value twice")
    runs = seeds * math.prod(map(len, settings.values()))
    if runs > MAX_RUNS:
        raise InputError(f"that makes {runs:,} runs; the limit is {MAX_RUNS:,}")


def _pickled(planner: str) -> bytes | None:
    """The user's function, since a worker has not run the script or notebook that registered it."""
    if planner in (*COMPILED, *BASELINES):
        return None
    try:
        return bytes(cloudpickle.dumps(planner_function(planner)))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the planner {planner} cannot be sent to a worker ({error}); "
            "put it in a file, and name that as a plugin"
        ) from None


@contextlib.contextmanager
def _each_message_once(said: set[str]) -> Iterator[None]:
    def is_new(record: logging.LogRecord) -> bool:
        was_said = record.getMessage() in said
        said.add(record.getMessage())
        return not was_said

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
