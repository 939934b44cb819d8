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

    A saved PHV has `spare_words`, for a larger program than any at the start.
    """

    def __init__(
        self,
        programs: Sequence[Program],
        mutex: int = 0,
        seed: int = 0,
        spare_words: int = 0,
        target: Target = DEFAULT_TARGET,
    ) -> None:
        self._mutex, self._seed, self.target = mutex, seed, target
        self._ports: tuple[NDArray, NDArray] | None = None
        self.code = np.zeros((len(programs), 3), np.int64)  # by switch: FUNCTION to SEES_QUEUES
        # A replaced pipeline stays, since the other thread may be in the midst of it.
        self._pipelines: dict[Program, Pipeline] = {}
        self._running = [self._pipeline(program) for program in programs]
        largest = max(pipeline.phv_words for pipeline in self._running)
        self.phv_words = largest + spare_words
        for switch, pipeline in enumerate(self._running):
            self.code[switch] = pipeline.function, pipeline.context, pipeline.sees_queues

    def __getitem__(self, switch: int) -> Pipeline:
        return self._running[switch]

    def __len__(self) -> int:
        return len(self._running)

    def _pipeline(self, program: Program) -> Pipeline:
        if program not in self._pipelines:
            pipeline = Pipeline(program, len(self.code), self._mutex, self._seed, self.target)
            if self._ports:
                pipeline.watch_ports(*self._ports)
            self._pipelines[program] = pipeline
        return self._pipelines[program]

    def watch_ports(self, exits: NDArray, free_ns: NDArray) -> None:
        """As for a `Pipeline`."""
        self._ports = exits, free_ns
        for pipeline in self._pipelines.values():
            pipeline.watch_ports(exits, free_ns)

    def load(self, switch: int, program: Program) -> Pipeline:
        """Give a switch a program, with no entries but the program's own."""
        pipeline = self._pipeline(program)
        if pipeline.phv_words > self.phv_words:
            raise InputError(
                "the program has far more headers than those that the network started with; "
                "start the network with this one"
            )
        pipeline.reset(switch)
        with locked(self._mutex):
            self._running[switch] = pipeline
            self.code[switch] = pipeline.function, pipeline.context, pipeline.sees_queues
        return pipeline

    def take_notes(self) -> list[Note]:
        """Of all switches, as `Pipeline.take_notes` gives them."""
        return [note for each in list(self._pipelines.values()) for note in each.take_notes()]
