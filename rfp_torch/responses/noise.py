"""The noise of a convex function, at whatever scale it shows: rounding, a solver's tolerance, or Monte Carlo error.

Along a line, a convex function has no negative second difference, kinks included. So where several are negative and
others as positive, they are noise. A staircase is flat at too fine a spacing, and curvature hides noise at too coarse a
one, so many spacings are tried.
"""

import numpy as np
import torch

from samplers.core.tensors import Array, make_generator
from samplers.functions.batched import Batched

from ..oracles.players import Cost

SPACINGS = np.geomspace(1e-11, 1e-2, 7)  # as shares of a chord
PLACES = np.array([0.0, 0.83, 2.1, 2.87, 4.2, 4.95, 6.13, 7.0])  # uneven, so that no staircase keeps in step with them
MOST_DECIMALS = 10
LEAST_STEPS = 6  # with fewer, the function is one of jumps, and no rounded convex one
SAFETY = 2.0  # the few differences seen understate the largest error


def line_places(spacings: Array = SPACINGS) -> Array:
    return (spacings[:, None] * PLACES).ravel()


def noise_in(values: Array) -> float:
    """A bound on the error of one value, from those at `line_places`."""
    rows, share = values.reshape(-1, len(PLACES)), np.diff(PLACES)[:-1] / (PLACES[2:] - PLACES[:-2])
    below_chord = np.sort(rows[:, :-2] + share * (rows[:, 2:] - rows[:, :-2]) - rows[:, 1:-1])
    is_noise = (below_chord[:, 1] < 0) & (below_chord[:, -1] > -below_chord[:, 1] / 2)
    sizes = np.minimum(-below_chord[:, 0], 4 * -below_chord[:, 1])
    return SAFETY * float(np.where(is_noise, sizes, 0).max())


def last_decimal(values: Array) -> float:
    """The step of values that were rounded to a few decimals, as a printed result is; 0 if they were not."""
    for step in 10.0 ** -np.arange(1, MOST_DECIMALS + 1):
        if np.abs(values / step - np.round(values / step)).max() < 1e-3 and np.abs(values).max() < 1e11 * step:
            return step if np.ptp(values) >= LEAST_STEPS * step and len(np.unique(values)) >= LEAST_STEPS else 0.0
    return 0.0


def measure_noise(cost: Cost) -> None:
    """Once for each player, raise the payoff's `noise` to what a line in that player's set shows."""
    oracle, index = cost.oracle, cost.player.index
    if index in oracle.noise_measured or not cost.space.dimension or not isinstance(oracle.function, Batched):
        return
    start, end = cost.space.spread_points(2, make_generator(0, cost.generator.device))
    places = np.r_[line_places(), PLACES / PLACES[-1]]
    values = cost(start.lerp(end, torch.from_numpy(places).to(start)[:, None])).cpu().numpy()
    oracle.function.noise = max(oracle.function.noise, noise_in(values[: -len(PLACES)]), last_decimal(values) / 2)
    oracle.noise_measured.add(index)
