"""For each heuristic, a small graph on which it misses the optimum for the survey's reason."""

import networkx as nx
import pytest

from qroute import find_path


def chain(*hops):
    """Each hop is a list of parallel arcs, as (cost, delay)."""
    return [(i, i + 1, *arc) for i, hop in enumerate(hops) for arc in hop]


THREE_WAYS = chain([(1, 20), (5, 10), (9, 1)])
# The optimum, at delay 10, lies above the line between (9, 2) and (1, 12).
DUALITY_GAP = chain([(1, 12), (8, 10), (9, 2)])
# The cheap first arc is still in time, but leaves only the dear second one.
RELAXES_TOO_MUCH = chain([(1, 9), (2, 1)], [(1, 5), (9, 1)], [(0, 0)])
# The same, where a cheaper last arc that is never in time hides the right one from the LC tree.
HIDDEN_REST = chain([(1, 9), (2, 1)], [(0, 30), (1, 5), (9, 1)])

CASES = {
    "ldp": (THREE_WAYS, 9, "ignores cost"),
    "fb": (THREE_WAYS, 9, "falls back from LC straight to LD"),
    "deb": (THREE_WAYS, 9, "tells paths apart by their hops alone"),
    "dcbf": (RELAXES_TOO_MUCH, 10, "relaxes too much"),
    "kdcbf:kd=1,kc=2": (
        chain([(1, 9), (1.5, 8), (2, 1)], [(1, 5), (9, 1)]),
        10,
        "likewise, k times",
    ),
    "larac": (DUALITY_GAP, 9, "the duality gap"),
    "laracgc:delta=300%": (DUALITY_GAP, 9, "stops closing the gap within delta"),
    "klarac:k=2": (chain([(1, 12), (1, 12.1), (8, 10), (9, 2), (9, 2.1)]), 9, "k do not close it"),
    "subgradient": (DUALITY_GAP, 9, "the duality gap"),
    "h_mcop": (RELAXES_TOO_MUCH, 10, "follows cost for as long as LD is in time"),
    "kh_mcop:k=2": (chain([(1, 9), (1.5, 8), (2, 1)], [(1, 5), (9, 1)]), 10, "likewise, k times"),
    "nr_dclc": (chain([(4, 1), (1, 6)], [(0, 9), (5.5, 0)], [(0, 0)]), 6.5, "H_MCP is incomplete"),
    "mh_mcop": (chain([(4, 1), (1, 6)], [(0, 9), (5.5, 0)], [(0, 0)]), 6.5, "H_MCP is incomplete"),
    "dccr:k=1": (chain([(1, 20), (5, 10), (6, 2), (9, 1)]), 6, "its weight favours low delay"),
    "ssr+dccr:k=1": (chain([(1, 12), (8, 10), (8.5, 3), (9, 2)]), 8.5, "likewise, in LARAC's gap"),
    "dcur": (THREE_WAYS, 9, "knows only the LC and the LD arc"),
    "dcr": (chain([(1, 9), (9, 1)], [(1, 9), (2, 1)]), 10, "takes LD first, whatever it costs"),
    "iak": (RELAXES_TOO_MUCH, 10, "takes LC first, and must then pay for LD"),
    "sms-rdm": (THREE_WAYS, 9, "prefers spare delay"),
    "sms-cdp": (THREE_WAYS, 9, "prefers the low product"),
    "sms-pbo": (chain([(1, 9), (2, 1), (9, 1)]), 2, "prefers the quicker of the cheap arcs"),
    "sf-dclc": (HIDDEN_REST, 10, "prices the rest by LC or LD alone"),
}


@pytest.mark.parametrize("name", CASES)
def test_it_misses_the_optimum(name):
    arcs, cost, _ = CASES[name]
    graph = nx.MultiDiGraph((a, b, {"cost": c, "delay": d}) for a, b, c, d in arcs)
    request = graph, 0, max(graph), {"delay": 10}
    assert find_path(*request, algorithm=name).cost == cost > find_path(*request).cost
