"""The most traffic that any scheme could carry, by a linear program."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from qroute.model.network import BANDWIDTH, Network


def most_mbps(network: Network, demands: NDArray, cuts: Sequence[int | None]) -> float:
    """The most traffic that can be routed after each of these cuts of a link; None cuts nothing.

    `demands` has a row of source, destination and Mbit/s for each. This linear program may admit
    part of a flow, split it, and route everything afresh after a cut, so no scheme can beat it.
    """
    routers, arcs = len(network.routers), len(network.src)
    src, dst = demands[:, :2].T.astype(int)
    leaves = _ones(network.src, routers) - _ones(network.dst, routers)
    # All that one source sends is one commodity.
    supply = _ones(src * routers + src, routers**2) - _ones(src * routers + dst, routers**2)
    each_cut = sparse.identity(len(cuts))
    conserved = sparse.kron(each_cut, sparse.kron(sparse.identity(routers), leaves))
    carried = sparse.kron(each_cut, sparse.hstack([sparse.identity(arcs)] * routers))
    working = [network.link != cut for cut in cuts]
    found = linprog(
        np.concatenate([-np.ones(len(demands)), np.zeros(carried.shape[1])]),
        A_ub=sparse.hstack([sparse.csr_matrix((carried.shape[0], len(demands))), carried]),
        b_ub=(network.values[:, BANDWIDTH] * working).ravel(),
        A_eq=sparse.hstack([-sparse.vstack([supply] * len(cuts)), conserved]),
        b_eq=np.zeros(conserved.shape[0]),
        bounds=[(0, mbps) for mbps in demands[:, 2]] + [(0, None)] * carried.shape[1],
    )
    return float(-found.fun)


def _ones(rows: NDArray, height: int) -> sparse.csr_matrix:
    """A matrix with a 1 in each column, in these rows."""
    columns = np.arange(len(rows))
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (height, len(rows)))
