"""Where a planner's ways lead. A route that splits is a tree of *legs*, each of which does not."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.custom.ways import Arcs, Way, Ways
from qroute.controlplane.planner.splits import DRAWS, apportion


class Leg(NamedTuple):
    """Where a packet goes that takes one member of a way, and then every router's first way."""

    arcs: list[int]
    end: int  # the destination; or a router that splits, has no way, or has been passed before
    is_hop_by_hop: bool  # after its first arc, the transit entries alone lead it
    draws: int  # its share of its way's flows


Legs = dict[int, list[list[Leg]]]  # by router in rising order, then by way


class WorstCase(NamedTuple):
    """Over all branches of a source's route."""

    spent: NDArray  # (3,): the most delay, jitter and loss
    is_sound: bool  # each arrives, and over links with enough bandwidth
    hops: int  # the entries that it would take to forward them by source


def follow(ways: Ways, head: Sequence[int]) -> Legs:
    """`head` has the router that each arc enters."""
    onward = {router: next(iter(own[0])) for router, own in ways.items() if len(own[0]) == 1}

    def leg(start: Arcs, draws: int) -> Leg:
        arcs, seen = list(start), set()
        while (router := head[arcs[-1]]) in onward and router not in seen:
            seen.add(router)
            arcs += onward[router]
        next_arcs = [onward.get(head[arc], (-1,))[0] for arc in arcs[:-1]]
        return Leg(arcs, router, next_arcs == arcs[1:], draws)

    def legs(way: Way) -> list[Leg]:
        members = sorted(way)  # in a steady order, so that new weights move few flows
        draws = apportion([way[arcs] for arcs in members]) if len(way) > 1 else [DRAWS]
        return list(map(leg, members, draws))

    return {router: list(map(legs, ways[router])) for router in sorted(ways)}


def worst_cases(
    legs: Legs, destination: int, metrics: NDArray, usable: NDArray
) -> dict[int, WorstCase]:
    """By source, while all links are up. `metrics` and `usable` are by arc."""
    first = {router: own[0] for router, own in legs.items()}
    splitting = {router: way for router, way in first.items() if len(way) > 1}
    worst: dict[int, WorstCase] = {}
    crossed: dict[int, set[int]] = {}  # by router that splits: the arcs of all its branches

    def judge(way: list[Leg]) -> tuple[WorstCase, set[int]]:
        most, is_sound, arcs = None, True, set[int]()
        for leg in way:
            spent, arrives = metrics[leg.arcs].sum(axis=0), leg.end == destination
            arcs.update(leg.arcs)
            if leg.end in crossed:
                spent, arrives = spent + worst[leg.end].spent, worst[leg.end].is_sound
                arcs |= crossed[leg.end]
            most = spent if most is None else np.maximum(most, spent)
            is_sound = is_sound and arrives and bool(usable[leg.arcs].all())
        assert most is not None
        return WorstCase(most, is_sound, len(arcs)), arcs

    in_order = _downstream_first(splitting)
    for router in in_order:
        worst[router], crossed[router] = judge(splitting[router])
    # The others have a branch that loops. One that arrives passes each of them once at most.
    looping = {router: judge(splitting[router]) for router in splitting.keys() - set(in_order)}
    at_most = sum((case.spent for case, _ in looping.values()), np.zeros(3, np.int64))
    for router, (case, arcs) in looping.items():
        worst[router], crossed[router] = WorstCase(at_most, False, case.hops), arcs
    return worst | {router: judge(way)[0] for router, way in first.items() if router not in worst}


def _downstream_first(splitting: Mapping[int, list[Leg]]) -> list[int]:
    """Each router after all that its legs end at. Those that lead into a loop are left out."""
    awaited = {r: {leg.end for leg in way if leg.end in splitting} for r, way in splitting.items()}
    upstream = defaultdict(list)
    for router, ends in awaited.items():
        for end in ends:
            upstream[end].append(router)
    in_order = [router for router, ends in awaited.items() if not ends]
    for end in in_order:
        for router in upstream[end]:
            awaited[router].remove(end)
            if not awaited[router]:
                in_order.append(router)
    return in_order
