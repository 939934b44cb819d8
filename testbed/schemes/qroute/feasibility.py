"""Decides what was possible for a packet. It shares no code, and no algorithm, with the planner.

It finds every Pareto-optimal (delay, jitter, loss) from one router by label correcting: a plain
queue, no heap, no costs and no lower bounds.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import Network
from qroute.support.jit import kernel

_AT, _NEXT, _BEATEN = 3, 4, 5


class FeasibilityCheck:
    """Answers questions about the paths of one network."""

    def __init__(self, network: Network) -> None:
        self._network, self._metrics = network, network.metrics
        self._labels = np.empty((64 * len(network.routers), 6), np.int64)

    def reachable(self, start: int, arcs: NDArray) -> NDArray:
        """A mask of the routers that can be reached over the arcs in the mask `arcs`."""
        return self._explore(start, arcs, np.zeros_like(self._metrics), np.zeros(3, np.int64)) >= 0

    def feasible(
        self, start: int, arcs: NDArray, destinations: NDArray, budgets: NDArray
    ) -> NDArray:
        """For each destination, whether some path from `start` keeps within its budget."""
        newest = self._explore(start, arcs, self._metrics, budgets.max(axis=0))
        answers = np.zeros(len(destinations), bool)
        _look_up(self._labels, newest[destinations], np.ascontiguousarray(budgets), answers)
        return answers

    def _explore(self, start: int, arcs: NDArray, metrics: NDArray, most: NDArray) -> NDArray:
        network = self._network
        while True:
            newest = np.full(len(network.routers), -1)
            if _correct(
                network.first_arc,
                network.dst,
                arcs,
                metrics,
                int(start),
                most,
                self._labels,
                newest,
            ):
                return newest
            self._labels = np.empty((4 * len(self._labels), 6), np.int64)


@kernel
def _correct(
    first_arc: NDArray,
    head: NDArray,
    allowed: NDArray,
    metrics: NDArray,
    start: int,
    most: NDArray,
    labels: NDArray,
    newest: NDArray,
) -> bool:
    """`labels` is the queue, and holds a list for each router. Returns False if it fills up."""
    labels[0, 0] = labels[0, 1] = labels[0, 2] = labels[0, _BEATEN] = 0
    labels[0, _AT] = start
    labels[0, _NEXT] = -1
    newest[start] = 0
    done = 0
    count = 1
    while done < count:
        old = labels[done]
        done = done + 1
        if old[_BEATEN]:
            continue
        for arc in range(first_arc[old[_AT]], first_arc[old[_AT] + 1]):
            d = old[0] + metrics[arc, 0]
            j = old[1] + metrics[arc, 1]
            x = old[2] + metrics[arc, 2]
            wanted = allowed[arc] and d <= most[0] and j <= most[1] and x <= most[2]
            other = newest[head[arc]]
            while wanted and other >= 0:
                rival = labels[other]
                wanted = not (rival[0] <= d and rival[1] <= j and rival[2] <= x)
                if wanted and d <= rival[0] and j <= rival[1] and x <= rival[2]:
                    rival[_BEATEN] = 1
                other = rival[_NEXT]
            if wanted:
                if count == len(labels):
                    return False
                new = labels[count]
                new[0] = d
                new[1] = j
                new[2] = x
                new[_AT] = head[arc]
                new[_BEATEN] = 0
                new[_NEXT] = newest[head[arc]]
                newest[head[arc]] = count
                count = count + 1
    return True


@kernel
def _look_up(labels: NDArray, lists: NDArray, budgets: NDArray, answers: NDArray) -> None:
    for i in range(len(lists)):
        at = lists[i]
        budget = budgets[i]
        while at >= 0 and not answers[i]:
            found = labels[at]
            answers[i] = found[0] <= budget[0] and found[1] <= budget[1] and found[2] <= budget[2]
            at = found[_NEXT]
