"""Descend on ψ(x) = max over y of F(x, y), with the worst cases following x.

Each worst case gives a tangent plane (Danskin). A step minimises their maximum plus ‖step‖² / 2t, and a step that
fails leaves its own plane behind: a proximal bundle method.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from samplers.core.process import silenced
from samplers.core.tensors import Array
from samplers.geometry.convex_set import ConvexSet

from ...context import Context
from ...responses.local.base import Progress
from .design import Design, followed


@dataclass(frozen=True)
class _Settings:
    """The knobs of the bundle method."""

    first_move: float = 0.1  # of the set's half-width
    tolerance: float = 0.02  # of eps: a model that promises less is at a stationary point
    serious: float = 0.1  # of the promised gain, for a step to be taken
    optimism: int = 100  # times the promised gain, which must reach the target


SETTINGS = _Settings()


@dataclass(frozen=True, kw_only=True)
class BundleState(Progress):
    """The design at the centre, the bundle's planes with heights measured from its worst case, and t."""

    design: Design
    heights: Tensor
    slopes: Tensor
    rate: float
    null_steps: int = 0
    stationary: bool = False


@dataclass(frozen=True)
class ProximalBundle:
    """A local solver that starts from a `Design`. It gives up on seeing no way below `target`."""

    steps: int
    target: float = math.inf

    def init(self, context: Context, design: Design) -> BundleState:
        space, design = context.game.spaces[0], design.trimmed(_bundle_size(context))
        (heights, slopes), scales = _planes(context, design), space.projection_scales
        rate = SETTINGS.first_move * float(
            (space.typical_widths / scales).norm() / (slopes[0] * scales).norm().clamp_min(1e-100)
        )
        return _centred_at(design, heights, slopes, rate)

    def step(self, context: Context, state: BundleState, iteration: int) -> BundleState:
        space, design = context.game.spaces[0], state.design
        trial, weights = _proximal_step(
            space, design.x, state.heights, state.slopes, state.rate * space.projection_scales**2
        )
        trial = trial.lerp(space.center, context.oracle.function.nudge)
        promised = -float(weights @ (state.heights + state.slopes @ (trial - design.x)))
        stationary = promised < SETTINGS.tolerance * context.eps
        if stationary or design.worst - SETTINGS.optimism * promised > self.target:
            return replace(state, done=True, stationary=stationary)
        tried = followed(context, trial, design.cases)
        order = weights.argsort(descending=True)[: _bundle_size(context)]
        if design.worst - tried.worst > SETTINGS.serious * promised:
            return _serious_step(context, state, tried, order[weights[order] > 1e-9], promised)
        return _null_step(context, state, tried, order, promised)


def _serious_step(context: Context, state: BundleState, tried: Design, kept: Tensor, promised: float) -> BundleState:
    """Move the centre. The planes that were in use go along, lowered a little."""
    gain, design = state.design.worst - tried.worst, tried.trimmed(_bundle_size(context))
    old = -(state.heights[kept] + state.slopes[kept] @ (tried.x - state.design.x) + gain).abs() - gain / 10
    heights, slopes = _planes(context, design)
    rate = 2 * state.rate if gain > promised / 2 else state.rate
    return _centred_at(design, torch.cat([heights, old]), torch.cat([slopes, state.slopes[kept]]), rate)


def _null_step(context: Context, state: BundleState, tried: Design, kept: Tensor, promised: float) -> BundleState:
    """Stay, with the trial's plane in the bundle."""
    design, gain, new = state.design, state.design.worst - tried.worst, _planes(context, tried.trimmed(1))[1]
    # Where ψ is not convex the plane may pass above it, and is then lowered by as much.
    height = -(new @ (design.x - tried.x) - gain).abs()
    heights, slopes = torch.cat([height, state.heights[kept]]), torch.cat([new, state.slopes[kept]])
    if context.oracle.evaluate(design.x[None], tried.cases[:1])[0] > design.worst + SETTINGS.tolerance * context.eps:
        design = followed(context, design.x, torch.cat([tried.cases[:1], design.cases])).trimmed(_bundle_size(context))
        heights, slopes = _planes(context, design)
    null_steps = state.null_steps + 1
    rate = state.rate / 2 if null_steps % 3 == 0 or -gain > 10 * promised else state.rate
    return replace(_centred_at(design, heights, slopes, rate), null_steps=null_steps)


def _centred_at(design: Design, heights: Tensor, slopes: Tensor, rate: float) -> BundleState:
    return BundleState(
        best=design.x[None], least=design.payoffs[:1], design=design, heights=heights, slopes=slopes, rate=rate
    )


def _bundle_size(context: Context) -> int:
    return min(2 * context.game.spaces[0].dimension + 8, 64)


def _planes(context: Context, design: Design) -> tuple[Tensor, Tensor]:
    """Heights, from the worst, and slopes."""
    values, (slopes,) = context.oracle.evaluate(design.x[None], design.cases, [0])
    return (values - design.worst).clamp_max(0), slopes.nan_to_num(0, 0, 0)


def _proximal_step(
    space: ConvexSet, x: Tensor, heights: Tensor, slopes: Tensor, rates: Tensor
) -> tuple[Tensor, Tensor]:
    """The model's minimiser, and the planes' weights, by the dual: a smooth problem on a simplex."""
    unit = float((slopes.square() @ rates).max()) or 1.0

    def reached(weights: Tensor) -> Tensor:
        return space.project((x - rates * (weights @ slopes))[None])[0]

    def dual(array: Array) -> tuple[float, Array]:
        weights = torch.from_numpy(array).to(x)
        move = reached(weights) - x
        levels = heights + slopes @ move
        return -float(weights @ levels + (move.square() / rates).sum() / 2) / unit, -levels.cpu().numpy() / unit

    count = len(heights)
    total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(count)}
    start, options = np.eye(1, count, int(heights.argmax()))[0], {"ftol": 1e-18, "maxiter": 80}
    with silenced():  # SLSQP oversteps its bounds by a rounding
        found = minimize(
            dual, start, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=total, options=options
        )
    weights = torch.from_numpy(np.nan_to_num(found.x).clip(1e-300)).to(x)
    return reached(weights / weights.sum()), weights / weights.sum()
