"""A node whose every kink has a side is a linear program. Adam only nears its value, so HiGHS solves it.

    least over e in [−1, 1]ᵈ of  max over the cost's planes,  where each side's plane is at most 0

The bound is worked out from the LP's multipliers, and so holds however accurate they are.
"""

import numpy as np

from samplers.core.tensors import Array
from samplers.geometry.linear import LinearSystem

from .crown import BACKWARD_ROUNDING

PRICE = 1e7  # of breaking a side, in units of the cost, so that an empty node gets a high bound and no failure


def solve_leaf(costs: Array, sides: Array) -> tuple[float, Array]:
    """Each row is a plane: its slopes, and then its height. Gives a lower bound, and the lowest place."""
    size, unit = costs.shape[1] - 1, np.abs(costs).sum(1).max() or 1.0
    planes = np.r_[costs / unit, sides / np.abs(sides).sum(1, keepdims=True).clip(1e-300)]
    if not np.isfinite(planes).all():
        return -np.inf, np.zeros(size)
    is_cost = np.arange(len(planes)) < len(costs)
    limits = LinearSystem.box(np.r_[-np.ones(size), -np.inf, 0], np.r_[np.ones(size), np.inf, np.inf])
    program = limits.with_rows(np.c_[planes[:, :-1], -1.0 * is_cost, -1.0 * ~is_cost], -planes[:, -1])
    try:
        optimum = program.minimize(np.r_[np.zeros(size), 1, PRICE], raw=True)
    except ValueError:  # HiGHS gave up
        return -np.inf, np.zeros(size)
    multipliers = optimum.ub / optimum.ub[is_cost].sum()
    *slopes, height = multipliers @ planes
    rounding = BACKWARD_ROUNDING * multipliers @ np.abs(planes).sum(1)
    return unit * (height - np.abs(slopes).sum() - rounding), optimum.point[:size]
