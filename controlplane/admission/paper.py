"""The paper's algorithm (Figure 1): candidates, an order, a choice; again while anything fits."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.candidates import TWO_SIDED, Candidates, find_candidates
from qroute.controlplane.admission.instance import Instance, Paths, admitted_bandwidth
from qroute.support.jit import kernel

RULES = (1, 2, 3, 4)  # 0 leaves the demands as they are
CHOICES = ("residual", "hops", "delay", "random")
MOST_PATHS = 300


def sort_demands(net: Instance, rule: int) -> NDArray:
    """Section 3.2.2. Returns each demand's place."""
    bandwidth, hops = net.bandwidth.astype(float), np.maximum(net.max_hops, 1)
    keys = (
        [0 * hops],
        [hops, -bandwidth],
        [-bandwidth, hops],
        [-bandwidth / hops],
        [bandwidth * hops],
    )[rule]
    return np.argsort(np.lexsort(keys))


def admit_by_paper(
    net: Instance,
    rules: Sequence[int] = RULES,
    choice: str = "residual",
    source: int = TWO_SIDED,
    most: int = MOST_PATHS,
) -> Paths:
    """The best result of the sorting rules."""
    everyone = np.arange(len(net.src))
    first = find_candidates(net, net.capacity, everyone, source, most)

    def with_rule(rule: int) -> Paths:
        place, random = sort_demands(net, rule), np.random.default_rng(1)
        left, waiting, found, paths = net.capacity.copy(), everyone, first, Paths()
        while True:
            chosen, turns = np.full(len(waiting), -1), np.argsort(place[waiting])
            randoms = random.random(4099)
            _select(net, left, waiting, turns, found, CHOICES.index(choice), randoms, chosen)
            for i, at in zip(waiting[chosen >= 0].tolist(), chosen[chosen >= 0], strict=True):
                paths[i] = found.words[at + 1 : at + 1 + found.words[at]].tolist()
            if (chosen < 0).all():
                return paths
            waiting = waiting[chosen < 0]
            found = find_candidates(net, left, waiting, source, most)

    return max(map(with_rule, rules), key=partial(admitted_bandwidth, net))


@kernel
def _select(
    net: Instance,
    left: NDArray,
    demands: NDArray,
    turns: NDArray,
    found: Candidates,
    choice: int,
    randoms: NDArray,
    chosen: NDArray,
) -> None:
    """Figure 3: of the candidates that still fit, the one with the least sum of 1 / residual."""
    for n in turns:
        bandwidth = net.bandwidth[demands[n]]
        at = found.ends[n]
        lightest = np.inf
        while at < found.ends[n + 1]:
            weight = randoms[at % len(randoms)] if choice == 3 else 0.0
            for arc in found.words[at + 1 : at + 1 + found.words[at]]:
                by_choice = (1 / max(left[arc], 1), 1.0, float(net.delay[arc]), 0.0)[choice]
                weight += by_choice if left[arc] >= bandwidth else np.inf
            if weight < lightest:
                chosen[n] = at
                lightest = weight
            at += 1 + found.words[at]
        if chosen[n] >= 0:
            for arc in found.words[chosen[n] + 1 : chosen[n] + 1 + found.words[chosen[n]]]:
                left[arc] -= bandwidth
