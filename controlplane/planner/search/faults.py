"""What a router can see go wrong, and what may be the cause.

A *fault* is a set of a router's own ports that are dead together: one port, the parallel links to
one neighbour, or the router's share of a risk group. A *risk* is what a detour must avoid if the
fault has a certain cause: the dead ports alone, the neighbour behind them, or a whole group.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.planner.search.trees import Tree, passes
from qroute.model.network import Network
from qroute.p4src.qroute import PORT_BITS
from qroute.support.jit import helper, int64

# A fault's code at its router is a port; or the first of parallel ports, plus WHOLE_BUNDLE; or the
# number of a share of a group, from FIRST_GROUP.
WHOLE_BUNDLE, FIRST_GROUP = 1 << PORT_BITS, 2 << PORT_BITS
NO_ROUTER = -1

Arcs = tuple[int, ...]
Groups = Iterable[frozenset[int]]  # of links
_Cause = tuple[int, Arcs]  # a `Risk`, as plain values


class Risk(NamedTuple):
    """What one search must avoid."""

    router: int  # or NO_ROUTER
    arcs: NDArray  # (any,)


class Faults(NamedTuple):
    """Those of a whole network, in order of router and code.

    A fault's risks start with the one that covers all causes, and end with its own ports.
    """

    router: NDArray  # (faults,): that sees it
    code: NDArray  # (faults,): its key in that router's tables
    is_nested: NDArray  # (faults,): whether each of its risks covers the next
    first_risk: NDArray  # (faults + 1,): fault f has the risks first_risk[f] .. first_risk[f + 1]
    risk_router: NDArray  # (risks,): as in `Risk`
    first_dead: NDArray  # (risks + 1,): likewise, a risk's range in `dead_arcs`
    dead_arcs: NDArray  # (any,)
    first_of_arc: NDArray  # (arcs + 1,): likewise, an arc's range in `of_arc`
    of_arc: NDArray  # (any,): the faults in which that arc is dead


def joint_faults(network: Network, groups: Groups) -> dict[Arcs, int]:
    """The faults of several ports, each with its code."""
    bundles = defaultdict(list)
    for arc in np.flatnonzero(network.bundle >= 0).tolist():
        bundles[network.bundle[arc]].append(arc)
    codes = {tuple(arcs): int(network.port[arcs[0]]) + WHOLE_BUNDLE for arcs in bundles.values()}
    earlier = Counter[int]()
    for share in sorted(_groups_by_share(network, groups)):
        if len(share) > 1 and share not in codes:
            router = network.src[share[0]]
            codes[share] = FIRST_GROUP + earlier[router]
            earlier[router] += 1
    return codes


def fault_codes(network: Network, groups: Groups, down: NDArray) -> NDArray:
    """By arc, the code of the largest fault that has it and whose arcs are all `down`."""
    codes, joint = network.port.copy(), joint_faults(network, groups)
    for arcs in sorted(joint, key=len):
        if down[list(arcs)].all():
            codes[list(arcs)] = joint[arcs]
    return codes


def find_faults(network: Network, groups: Groups, of_routers: bool) -> Faults:
    """With `of_routers`, the loss of all links to a neighbour may be that neighbour's death."""
    tail, head, bundle = network.src.tolist(), network.dst.tolist(), network.bundle.tolist()
    codes: dict[Arcs, int] = {(arc,): port for arc, port in enumerate(network.port.tolist())}
    codes |= joint_faults(network, groups)
    faults = sorted(codes, key=lambda arcs: (tail[arcs[0]], codes[arcs]))
    by_share = _groups_by_share(network, groups)
    risks, is_nested, of_arc = [], [], [list[int]() for _ in tail]
    for number, arcs in enumerate(faults):
        is_all_to_one = bundle[arcs[0]] < 0 if len(arcs) == 1 else codes[arcs] < FIRST_GROUP
        neighbour = head[arcs[0]] if of_routers and is_all_to_one else NO_ROUTER
        own, nested = _risks(network, arcs, neighbour, by_share.get(arcs, []))
        risks.append(own)
        is_nested.append(nested)
        for arc in arcs:
            of_arc[arc].append(number)
    every = list(itertools.chain(*risks))
    return Faults(
        router=np.array([tail[arcs[0]] for arcs in faults], np.int32),
        code=np.array([codes[arcs] for arcs in faults], np.int32),
        is_nested=np.array(is_nested, bool),
        first_risk=_starts(map(len, risks)),
        risk_router=np.array([router for router, _ in every], np.int32),
        first_dead=_starts(len(arcs) for _, arcs in every),
        dead_arcs=np.array([arc for _, arcs in every for arc in arcs], np.int32),
        first_of_arc=_starts(map(len, of_arc)),
        of_arc=np.array(list(itertools.chain(*of_arc)), np.uint32),
    )


def _starts(lengths: Iterable[int]) -> NDArray:
    return np.cumsum([0, *lengths], dtype=np.int32)


def _groups_by_share(network: Network, groups: Groups) -> dict[Arcs, list[Arcs]]:
    """For the arcs that a group takes from one router, all arcs of each such group."""
    found = defaultdict(list)
    for links in groups:
        arcs = tuple(np.flatnonzero(network.arcs_of(links)).tolist())
        for _, share in itertools.groupby(arcs, network.src.__getitem__):
            found[tuple(share)].append(arcs)
    return found


def _risks(
    network: Network, own: Arcs, neighbour: int, groups: list[Arcs]
) -> tuple[list[_Cause], bool]:
    """One fault's risks, the widest first, and whether each covers the next."""
    causes = [(neighbour, own)] * (neighbour != NO_ROUTER)
    if not groups:
        return [*causes, (NO_ROUTER, own)], True
    causes += [(NO_ROUTER, arcs) for arcs in sorted(set(groups), key=lambda a: (-len(a), a))]
    router = network.src[own[0]]

    def covers(wide: _Cause, narrow: _Cause) -> bool:
        """No detour comes back to its router, so the arcs into that do not count."""
        left = set(narrow[1]) - set(wide[1])
        return all(
            wide[0] in (network.src[a], network.dst[a]) or network.dst[a] == router for a in left
        )

    is_nested = all(itertools.starmap(covers, itertools.pairwise(causes)))
    all_causes = neighbour, tuple(sorted(set().union(*groups)))
    return list(dict.fromkeys([all_causes, *causes[is_nested:], (NO_ROUTER, own)])), is_nested


@helper
def slots_of(faults: Faults, arc: int) -> range:
    """The places in `of_arc` of the faults in which an arc is dead."""
    return range(faults.first_of_arc[arc], faults.first_of_arc[arc + 1])


@helper
def risk_at(faults: Faults, number: int, destination: int) -> Risk:
    """The destination itself cannot be avoided."""
    router = int64(faults.risk_router[number])
    arcs = faults.dead_arcs[faults.first_dead[number] : faults.first_dead[number + 1]]
    return Risk(NO_ROUTER if router == destination else router, arcs)


@helper
def no_risk(graph: Graph) -> Risk:
    """For a search that avoids nothing."""
    return Risk(int64(NO_ROUTER), graph.port[:0])


@helper
def is_dead(graph: Graph, arc: int, risk: Risk) -> bool:
    """Whether a risk takes an arc away."""
    dead = graph.head[arc] == risk.router
    for i in range(len(risk.arcs)):
        dead |= risk.arcs[i] == arc
    return dead


@helper
def is_exposed(graph: Graph, tree: Tree, source: int, risk: Risk) -> bool:
    """Whether a risk breaks the tree's path from `source`."""
    exposed = risk.router != NO_ROUTER and passes(tree, source, risk.router)
    for i in range(len(risk.arcs)):
        tail = graph.tail[risk.arcs[i]]
        exposed |= tree.arc[tail] == risk.arcs[i] and passes(tree, source, tail)
    return exposed
