"""The subgradient method of the QROUTE paper (Algorithm 1), for the planner and for one path."""

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper

ITERATIONS = 20  # the paper leaves this open
FIRST_MULTIPLIER = 3.0


@helper
def step_multipliers(
    multiplier: NDArray, slope: NDArray, path_cost: float, feasible: bool, upper: float
) -> float:
    """One step of the subgradient method. Returns the new upper bound, or NaN at an optimum."""
    penalty = norm = 0.0
    for k in range(len(slope)):
        penalty, norm = penalty + multiplier[k] * slope[k], norm + slope[k] ** 2
    if norm == 0 or (feasible and penalty == 0):  # Theorem 2
        return np.nan
    upper = path_cost if feasible else upper
    step = (upper - (path_cost + penalty)) / norm
    for k in range(len(slope)):
        multiplier[k] = max(0.0, multiplier[k] + step * slope[k])
    return upper
