"""Where to draw each router."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph, csr_array

from qroute.model.network import Network

_PIVOTS, _SPRINGS_UP_TO = 30, 400


def place_routers(network: Network) -> NDArray:
    """Points with y upwards, scaled so that the longer side runs from 0 to 1."""
    count = len(network.routers)
    graph = coo_array((np.ones(len(network.src)), (network.src, network.dst)), (count, count))
    graph = ((graph + graph.T) > 0).astype(float).tocsr()
    points = np.array([network.positions.get(name, (np.nan, np.nan)) for name in network.routers])
    known = ~np.isnan(points[:, 0])
    if 2 * known.sum() <= count or not np.ptp(points[known], axis=0).any():
        points = _by_distance(graph)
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
