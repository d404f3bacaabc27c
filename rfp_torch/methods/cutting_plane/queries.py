"""A player's plane at one point: from autograd, or from secants whose step follows the noise."""

import math
from dataclasses import dataclass

import numpy as np

from samplers.core.tensors import Array

from ...oracles.players import Cost
from .secants import enclosed, outward, stencil
from .separation import Region

STEPS = (1e-13, 0.05)  # the range of the secants' step, in the chart
ERROR_SHARE = 1 / 64  # of eps: a step need be no longer than keeps the noise's part of the error to this
ADAPTATION = 1.5  # of the step, at each query


@dataclass(frozen=True)
class Plane:
    """cost(w) ≥ value + slopes · (w − u) − noise − slope_error · max of σ ∘ (w − u), for σ outward.

    A negative slope error contradicts convexity.
    """

    value: float
    slopes: Array
    noise: float
    slope_error: float = 0.0
    next_step: float = 0.0


def first_step(region: Region, noise: float, eps: float) -> float:
    reach = region.chart.reach
    return float(np.clip(4 * len(reach) * noise * reach.max() / (ERROR_SHARE * eps), 1e-9, 1e-3))


def plane_at(region: Region, cost: Cost, u: Array, step: float, eps: float) -> Plane | None:
    """None, and no call, if a point of the stencil is outside the set."""
    chart = region.chart
    if cost.differentiable:
        values, gradients = cost.value_and_grad(region.points(u[None]))
        slopes = chart.axes @ gradients[0].cpu().numpy()
        if np.isfinite(slopes).all():
            blur = chart.blur(u) + 8 * cost.oracle.function.roundoff * chart.reach
            return Plane(float(values), slopes, cost.noise(values) + np.abs(slopes) @ blur, 0.0, cost.nudge)
    signs = outward(u)
    rows = u + np.r_[stencil(signs, step), 0 * u[None]]  # in one batch, since another call may round otherwise
    if not region.holds(rows).all():
        return None
    values = cost(region.points(rows))
    around = values.cpu().numpy()[: len(u) + 1]
    value = float(values[-1])
    measured = cost.oracle.noise(0.0)
    noise = max(
        measured, cost.noise(values) - measured, float((np.abs(around[:-1] - value) / step * chart.blur(u)).max())
    )
    found, of_noise = enclosed(value - noise, around + noise, signs, step), 4 * len(u) * noise / step
    of_room = 2 * step * abs(found.slopes @ u) / chart.reach.max()  # the stencil keeps queries off the boundary
    next_step = _adapted(step, of_noise, found.slope_error - of_noise + of_room, ERROR_SHARE * eps / chart.reach.max())
    return Plane(value, found.slopes, noise, found.slope_error, next_step)


def _adapted(step: float, of_noise: float, of_curvature: float, enough: float) -> float:
    """The noise's part of the error falls with the step, and the curvature's rises. A short step meets few kinks."""
    if of_curvature > 2 * of_noise or of_noise < enough / 4:
        step /= ADAPTATION
    elif of_curvature < of_noise / 2 and of_noise > enough:
        step *= min(max(math.sqrt(of_noise / max(of_curvature, enough)), 1), 2 * ADAPTATION)
    return min(max(step, STEPS[0]), STEPS[1])
