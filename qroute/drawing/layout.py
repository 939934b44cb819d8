"""Where to draw each router."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph, csr_array

from qroute.model.network import Network

_PIVOTS, _SPRINGS_UP_TO = 30, 400
_POD_WIDTH = 0.8  # the rest, up to 1, is the gap to the next pod


def place_routers(network: Network) -> NDArray:
    """Points with y upwards, scaled so that the longer side runs from 0 to 1."""
    count = len(network.routers)
    graph = coo_array((np.ones(len(network.src)), (network.src, network.dst)), (count, count))
    graph = ((graph + graph.T) > 0).astype(float).tocsr()
    points = np.array([network.positions.get(name, (np.nan, np.nan)) for name in network.routers])
    known = ~np.isnan(points[:, 0])
    if 2 * known.sum() <= count or not np.ptp(points[known], axis=0).any():
        tiered = _in_tiers(graph)
        points = _by_distance(graph) if tiered is None else tiered
    else:
        if network.degrees:
            points[:, 0] *= np.cos(np.radians(np.median(points[known, 1])))
        points = _separate(_fill_in(graph, points, known))
    points = points - points.min(axis=0)
    return np.asarray(points / (points.max() or 1))


def _fill_in(graph: csr_array, points: NDArray, known: NDArray) -> NDArray:
    """A router without coordinates settles among its neighbours."""
    points[~known] = points[known].mean(axis=0)
    degree = np.maximum(graph.sum(axis=1), 1)[:, None]
    loose = ~known & (graph.sum(axis=1) > 0)
    for _ in range(50 * loose.any()):
        points[loose] = (graph @ points / degree)[loose]
    return points


def _separate(points: NDArray) -> NDArray:
    """Routers at one spot go on a small spiral round it."""
    _, spot = np.unique(points.round(6), axis=0, return_inverse=True)
    order = np.argsort(spot, kind="stable")
    turn = np.empty(len(spot))
    turn[order] = np.arange(len(spot)) - np.searchsorted(spot[order], spot[order])
    radius = 0.02 * np.ptp(points, axis=0).max() * np.sqrt(turn)
    return points + radius[:, None] * np.stack([np.cos(2.4 * turn), np.sin(2.4 * turn)], axis=1)


def _in_tiers(graph: csr_array) -> NDArray | None:
    """A fat tree, known by its links: the core on top, and under it the pods side by side.

    In a pod every edge router has a link to every aggregation router, and to nothing else. Every
    core router has links to every pod. Any other network gives None.
    """
    degree = graph.sum(axis=1)
    edge = degree == degree.min()
    aggregation = (graph @ edge > 0) & ~edge
    core = ~edge & ~aggregation
    tiers = [np.flatnonzero(tier) for tier in (edge, aggregation, core)]
    if degree.min() < 2 or not core.any() or any(graph[tier][:, tier].nnz for tier in tiers):
        return None
    below = np.flatnonzero(~core)
    pod = np.full(len(degree), -1)
    pods, pod[below] = csgraph.connected_components(graph[below][:, below])
    if pods < 2 or (np.bincount(pod[aggregation], minlength=pods) != degree.min()).any():
        return None
    if any(len(set(pod[graph[[router]].indices])) < pods for router in tiers[-1]):
        return None
    points = np.zeros((len(degree), 2))
    for height, tier in enumerate(tiers[:-1]):
        for number in range(pods):
            members = tier[pod[tier] == number]
            points[members, 0] = number + _POD_WIDTH * _spread(len(members))
        points[tier, 1] = height * pods / 4
    pull = (graph @ points[:, 0] / degree)[core].round(6)  # the mean place of its neighbours
    in_order = tiers[-1][np.argsort(pull, kind="stable")]
    points[in_order, 0] = (pods - 1 + _POD_WIDTH) * _spread(len(in_order))
    points[core, 1] = 2 * pods / 4
    return points


def _spread(count: int) -> NDArray:
    """The middles of so many equal parts of the range from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _by_distance(graph: csr_array) -> NDArray:
    """Pivot MDS on hop counts (Brandes and Pich); on a small network, then stress majorisation."""
    count = graph.shape[0]
    small = count <= _SPRINGS_UP_TO
    pivots = np.arange(count) if small else np.linspace(0, count - 1, _PIVOTS).astype(int)
    hops = csgraph.shortest_path(graph, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    left, scale, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.random.default_rng(1).normal(0, 0.05, (count, 2))
    points[:, : len(scale)] += (left * np.sqrt(scale / 2))[:, :2]
    weight = np.where(hops > 0, np.maximum(hops, 1) ** -2, 0)
    for _ in range(100 * (small and count > 1)):
        apart = points[:, None] - points[None]
        length = np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
        wanted = points[None] + apart * (hops / length)[..., None]
        points = np.einsum("ij,ijk->ik", weight, wanted) / weight.sum(axis=1, keepdims=True)
    return points
