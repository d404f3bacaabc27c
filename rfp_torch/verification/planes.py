"""Planes on the cube [−1, 1]ᵈ, a batch at a time: what they cut off, and how to combine them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from samplers.core.tensors import Array

from .relaxations import ROUNDING

BLUR = 1e-14  # allowed for the rounding of a place in the cube
SWEEPS = 3  # of coordinate ascent on the multipliers
MIXINGS = 12  # rounds of fictitious play


class Constraint(NamedTuple):
    """heights + slopes · e is at most 0 on each box's part of the set, or equal to it."""

    heights: Array
    slopes: Array
    is_equality: bool


def clipped(low: Array, high: Array, heights: Array, slopes: Array) -> tuple[Array, Array]:
    """The part of each box in which heights + slopes · e can be at most 0."""
    corner = np.where(slopes > 0, low, high)
    room = -(heights + (slopes * corner).sum(-1))[..., None] + ROUNDING * np.abs(slopes).sum(-1, keepdims=True)
    end = corner + room / slopes
    empty = (room < 0) | (low > high)
    new_low = np.where(empty, 2.0, np.where(slopes < 0, np.fmax(low, end), low))
    return new_low, np.where(slopes > 0, np.fmin(high, end), high)


def feasible_part(shape: tuple[int, ...], constraints: Sequence[Constraint]) -> tuple[Array, Array]:
    """A box about the part of each cube that the constraints allow."""
    low, high = -np.ones(shape), np.ones(shape)
    for heights, slopes, is_equality in constraints:
        low, high = clipped(low, high, heights - BLUR if is_equality else heights, slopes)
        if is_equality:
            low, high = clipped(low, high, -heights - BLUR, -slopes)
    return low, high


def with_multipliers(heights: Array, slopes: Array, rows: Sequence[Constraint]) -> tuple[Array, Array]:
    """The Lagrangian of a plane and the set's rows, with the multipliers that raise its least value most.

    The dual is piecewise linear in each multiplier, so each is found exactly by sorting its breakpoints.
    """
    multipliers, places = np.zeros((len(rows), len(heights))), np.arange(len(heights))
    for _ in range(SWEEPS if len(rows) > 1 else 1):
        for at, (level, row, equal) in enumerate(rows):
            breaks = np.where(row == 0, 0.0, -slopes / row)
            order = breaks.argsort(1)
            sizes = np.take_along_axis(np.abs(row), order, 1)
            falling = (level + sizes.sum(1))[:, None] - 2 * sizes.cumsum(1) <= 0
            step = np.where(falling.any(1), breaks[places, order[places, falling.argmax(1)]], breaks.max(1))
            step = np.where(level + sizes.sum(1) <= 0, -multipliers[at], step)  # the row holds on the whole box
            step = np.nan_to_num(step if equal else np.maximum(step, -multipliers[at]), posinf=0, neginf=0)
            rounding = ROUNDING * np.abs(step) * (np.abs(level) + sizes.sum(1))
            heights, slopes, multipliers[at] = (
                heights + step * level - rounding,
                slopes + step[:, None] * row,
                multipliers[at] + step,
            )
    return heights, slopes


def worst_mixture(heights: Array, slopes: Array) -> Array:
    """For each box, weights on its planes under which their mean stays high: fictitious play."""
    heights, slopes = np.nan_to_num(heights, nan=-1e100), np.nan_to_num(slopes)
    weights = best = np.eye(heights.shape[1])[(heights - np.abs(slopes).sum(-1)).argmax(1)]
    floors = np.full(len(heights), -np.inf)
    for step in range(MIXINGS):
        mean = np.einsum("bj,bjk->bk", weights, slopes)
        least = (weights * heights).sum(1) - np.abs(mean).sum(1)
        best, floors = np.where((least > floors)[:, None], weights, best), np.maximum(floors, least)
        place = -np.sign(mean)
        reply = np.arange(heights.shape[1]) == (heights + np.einsum("bjk,bk->bj", slopes, place)).argmax(1)[:, None]
        weights = weights + (reply - weights) / (step + 2)
    return best
