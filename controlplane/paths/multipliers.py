"""The subgradient method of the QROUTE paper (Algorithm 1), for the planner and for one path."""

from numpy.typing import NDArray

from qroute.support.jit import helper

ITERATIONS = 20  # the paper leaves this open
FIRST_MULTIPLIER = 3.0


@helper
def step_multipliers(
    multiplier: NDArray, slope: NDArray, path_cost: float, feasible: bool, cost_upper_bound: float
) -> bool:
    """One step of the subgradient method. Returns False, and takes none, at an optimum.

    `slope` is how far the latest path is over each bound.
    """
    penalty = 0.0
    squared_norm = 0.0
    for k in range(len(slope)):
        penalty += multiplier[k] * slope[k]
        squared_norm += slope[k] ** 2
    if squared_norm == 0 or (feasible and penalty == 0):  # Theorem 2
        return False
    cost_lower_bound = path_cost + penalty  # the Lagrangian's value
    step = (cost_upper_bound - cost_lower_bound) / squared_norm
    for k in range(len(slope)):
        multiplier[k] = max(0.0, multiplier[k] + step * slope[k])
    return True
