"""The switches of one network, each with its program."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.p4src.program import Program
from qroute.support.errors import InputError
from qroute.support.native import locked
from qroute.testbed.engine.abi import DEFAULT_TARGET, Target
from qroute.testbed.engine.notes import Note
from qroute.testbed.engine.pipeline import Pipeline

FUNCTION, CONTEXT, SEES_QUEUES = range(3)
SPARE_WORDS = 512  # where a controller may replace the programs of a whole network


class Datapaths:
    """Switches that run the same program share a `Pipeline`, under their numbers here.

    A saved PHV has `spare_words`, for a larger program than any at the start. `target` is
    one for all switches, or a list with each one's.
    """

    def __init__(
        self,
        programs: Sequence[Program],
        mutex: int = 0,
        seed: int = 0,
        spare_words: int = 0,
        target: Target | list[Target] = DEFAULT_TARGET,
    ) -> None:
        self._mutex, self._seed = mutex, seed
        self._targets = target if isinstance(target, list) else [target] * len(programs)
        self._ports: tuple[NDArray, NDArray] | None = None
        self.code = np.zeros((len(programs), 3), np.int64)  # by switch: FUNCTION to SEES_QUEUES
        # The first pipelines stay, since a network's links keep views of their counters.
        kinds = list(zip(programs, self._targets, strict=True))
        self._first = {kind: self._new_pipeline(*kind) for kind in dict.fromkeys(kinds)}
        self._running = [self._first[kind] for kind in kinds]
        self._notes_left: list[Note] = []  # by pipelines that have been replaced
        largest = max(pipeline.phv_words for pipeline in self._running)
        self.phv_words = largest + spare_words
        for switch, pipeline in enumerate(self._running):
            self.code[switch] = pipeline.function, pipeline.context, pipeline.sees_queues

    def __getitem__(self, switch: int) -> Pipeline:
        return self._running[switch]

    def __len__(self) -> int:
        return len(self._running)

    def _new_pipeline(self, program: Program, target: Target) -> Pipeline:
        pipeline = Pipeline(program, len(self.code), self._mutex, self._seed, target)
        if self._ports:
            pipeline.watch_ports(*self._ports)
        return pipeline

    def _pipelines(self) -> list[Pipeline]:
        return list(dict.fromkeys([*self._first.values(), *self._running]))

    def watch_ports(self, exits: NDArray, free_ns: NDArray) -> None:
        """As for a `Pipeline`."""
        self._ports = exits, free_ns
        for pipeline in self._pipelines():
            pipeline.watch_ports(exits, free_ns)

    def load(self, switch: int, program: Program) -> Pipeline:
        """Give a switch a program, with no entries but the program's own.

        A pipeline that no switch runs any more is freed. The other thread is never in the midst of
        it, since that holds the mutex while it runs a program.
        """
        kind, former = (program, self._targets[switch]), self._running[switch]
        alike = (
            each for each in self._pipelines() if (each.program, each.resources.target) == kind
        )
        pipeline = next(alike, None) or self._new_pipeline(*kind)
        if pipeline.phv_words > self.phv_words:
            raise InputError(
                "the program has far more headers than those that the network started with; "
                "start the network with this one"
            )
        pipeline.reset(switch)
        with locked(self._mutex):
            self._running[switch] = pipeline
            self.code[switch] = pipeline.function, pipeline.context, pipeline.sees_queues
        self._notes_left += former.take_notes()
        return pipeline

    def take_notes(self) -> list[Note]:
        """Of all switches, as `Pipeline.take_notes` gives them."""
        notes, self._notes_left = self._notes_left, []
        return notes + [note for each in self._pipelines() for note in each.take_notes()]
