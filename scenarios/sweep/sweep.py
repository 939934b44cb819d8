"""A sweep: each combination of some settings, run with each of the same seeds.

Scenarios are resolved in this process, from files that it reads once. So workers need none of them,
and a file that is replaced meanwhile changes no run. Runs that can share a plan are handed out one
after another, and a worker keeps its last plan.
"""

import contextlib
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from qroute.model.formats.mahimahi import read_opportunities
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.sweep import user_code, worker
from qroute.scenarios.sweep.execution import Task, Workers, execute
from qroute.scenarios.sweep.fingerprints import fingerprint, of_qroute
from qroute.scenarios.sweep.samples import Row
from qroute.scenarios.sweep.settings import read_baseline
from qroute.support.errors import InputError
from qroute.support.inputs import Inputs, holding, key_of
from qroute.support.progress import log
from qroute.testbed.backends.choice import backend_class, choose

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
        self._is_real = backend_class(self.backend).is_real
        self._build = build
        self._combinations = [
            dict(zip(settings, values, strict=True))
            for values in itertools.product(*settings.values())
        ]
        self._said: set[str] = set()
        self._inputs: Inputs = {}
        self._by_plan: dict[str, list[int]] = {}  # the numbers of the combinations
        user_code.load_plugins(workers.plugins)
        self._controllers: dict[Path, str | None] = {}
        resolved, planners, controllers = [], set(), set()
        for number, combination in enumerate(self._combinations):
            scenario = self._scenario(combination, first_seed)
            resolved.append(fingerprint(scenario))
            planners.add(scenario.scheme.planner)
            if scenario.controller:
                controllers.add(scenario.controller.name)
            self._traces(scenario)
            self._controllers |= worker.controller_files(scenario)
            self._by_plan.setdefault(worker.plan_key(scenario), []).append(number)
        self.name = scenario.name
        self._functions = sorted(filter(None, planners)), sorted(controllers)
        self.seeds = list(range(scenario.seed, scenario.seed + seeds))
        self._code = user_code.gather(workers.plugins, *self._functions)
        self._workers = self._allowed(workers)
        files = [*self._inputs.values(), *self._controllers.values()]
        runs = [self._combinations, self.seeds, self.backend]
        # Runs that were made under the same one can be used again.
        self.fingerprint = fingerprint([of_qroute(), self._code.fingerprint, files, resolved, runs])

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
        originals = user_code.registered(*self._functions)  # a run in this process uses copies

        def make_task(place: int) -> Task:
            return self._task(*order[place])

        try:
            found = execute("sweep", len(order), make_task, kept, self._workers, self._code)
        finally:
            worker.forget_plan()
            for original in originals:
                original.register()
        by_run = dict(zip(order, found, strict=True))
        return [
            {"settings": self._combinations[number], "seed": seed, **by_run[number, seed]}
            for number, seed in sorted(order)
        ]

    def _allowed(self, workers: Workers) -> Workers:
        """Runs on the real clock would hold each other up, and some planners cannot travel."""
        is_here = not workers.cluster and (self._is_real or workers.jobs == 1)
        if self._code.unsendable and not is_here:
            cause, mend = self._code.unsendable[0], "put it in a file, and name that as a plugin"
            if workers.cluster:
                raise InputError(f"{cause}; {mend}")
            log.warning("%s, so the sweep uses one core; for more, %s", cause, mend)
            is_here = True
        return workers._replace(jobs=1) if is_here else workers

    def _task(self, number: int, seed: int) -> Task:
        try:
            scenario = self._scenario(self._combinations[number], seed)
        except InputError as error:  # only with this seed
            return partial(worker.void, error)
        in_turn = self._is_real and bool(self._workers.cluster)
        traces = self._traces(scenario)
        context = worker.Context(self.fingerprint, self.backend, in_turn, traces, self._controllers)
        return partial(worker.measure, scenario, context)

    def _traces(self, scenario: Scenario) -> Inputs:
        """A scenario has only the names of its bandwidth traces."""
        paths = scenario.bandwidth_traces()
        with holding(self._inputs):
            return {key_of(read_opportunities, p): read_opportunities(p) for p in paths}

    def _scenario(self, combination: Mapping[str, str], seed: int | None) -> Scenario:
        with holding(self._inputs), _each_message_once(self._said):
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
