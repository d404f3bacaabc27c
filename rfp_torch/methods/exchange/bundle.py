"""Descend on ψ(x) = max over y of F(x, y), with the worst cases following x.

Each worst case gives a tangent plane (Danskin). A step minimises their maximum plus ‖step‖² / 2t, and a step that
fails leaves its own plane behind: a proximal bundle method.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from samplers.core.tensors import Array
from samplers.geometry.convex_set import ConvexSet, metric_of, widths_of

from ...games.problem import Problem
from ...responses.attack import can_attack
from ...responses.descent import inward, slides
from ...responses.search import APART, distinct
from ...responses.settling import settle

FOLLOWERS, FOLLOWING_STEPS = 3, 40
FIRST_MOVE = 0.1  # of the set's half-width
SAME = 1e-7  # worst cases nearer than this share of the width are one


@dataclass(frozen=True)
class Design:
    """An x, and y's with their payoffs there, worst first."""

    x: Tensor
    cases: Tensor
    payoffs: Tensor

    @property
    def worst(self) -> float:
        return float(self.payoffs[0])


def followed(problem: Problem, x: Tensor, cases: Tensor) -> Design:
    """The worst of the `cases` climb to their peaks at this x, as does the reply to the slope at Y's centre."""
    cost, space = problem.players[1].cost(x), problem.spaces[1]
    values = cost(cases)
    starts = distinct(cost, cases, values, APART / 2)[0][:FOLLOWERS]
    if can_attack(cost):
        reply = inward(
            cost, space.minimize_linear(cost.value_and_grad(inward(cost, space.center[None]))[1].nan_to_num(0, 0, 0))
        )
        starts = torch.cat([starts, reply])
    peaks, heights = settle(cost, starts, FOLLOWING_STEPS if slides(cost) else 12, problem.eps / 200, 20.0)
    peaks, heights = distinct(cost, peaks, heights)
    cases, values = distinct(cost, torch.cat([peaks, cases]), torch.cat([heights, values]), SAME)
    return Design(x, cases, -values)


def trimmed(design: Design, count: int) -> Design:
    return Design(design.x, design.cases[:count], design.payoffs[:count])


def descended(problem: Problem, design: Design, trials: int, target: float = math.inf) -> tuple[Design, bool]:
    """A better design, and whether it is stationary. It gives up on seeing no way below `target`."""
    space, tolerance = problem.spaces[0], problem.eps / 50
    most, metric, rate = min(2 * space.dimension + 8, 64), metric_of(space), 0.0
    design, failures = trimmed(design, most), 0
    heights, slopes = _planes(problem, design)
    for _ in range(trials):
        rate = rate or FIRST_MOVE * float(
            (widths_of(space) / metric).norm() / (slopes[0] * metric).norm().clamp_min(1e-100)
        )
        trial, weights = _step(space, design.x, heights, slopes, rate * metric**2)
        trial = trial.lerp(space.center, problem.function.nudge)
        promised = -float(weights @ (heights + slopes @ (trial - design.x)))
        if promised < tolerance or design.worst - 100 * promised > target:
            return design, promised < tolerance
        tried = followed(problem, trial, design.cases)
        gain, order = design.worst - tried.worst, weights.argsort(descending=True)[:most]
        if gain > promised / 10:
            old = order[weights[order] > 1e-9]
            kept = -(heights[old] + slopes[old] @ (trial - design.x) + gain).abs() - gain / 10, slopes[old]
            design, rate, failures = trimmed(tried, most), rate * (2.0 if gain > promised / 2 else 1.0), 0
            heights, slopes = (torch.cat(both) for both in zip(_planes(problem, design), kept))
            continue
        new = _planes(problem, trimmed(tried, 1))[1]
        # Where ψ is not convex the plane may pass above it, and is then lowered by as much.
        height = -(new @ (design.x - trial) - gain).abs()
        heights, slopes = torch.cat([height, heights[order]]), torch.cat([new, slopes[order]])
        here = problem.evaluate(design.x[None], tried.cases[:1])[0]
        if here > design.worst + tolerance:
            design = trimmed(followed(problem, design.x, torch.cat([tried.cases[:1], design.cases])), most)
            heights, slopes = _planes(problem, design)
        failures += 1
        rate *= 0.5 if failures % 3 == 0 or -gain > 10 * promised else 1.0
    return design, False


def _planes(problem: Problem, design: Design) -> tuple[Tensor, Tensor]:
    """Heights, from the worst, and slopes."""
    values, (slopes,) = problem.evaluate(design.x[None], design.cases, [0])
    return (values - design.worst).clamp_max(0), slopes.nan_to_num(0, 0, 0)


def _step(space: ConvexSet, x: Tensor, heights: Tensor, slopes: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SLSQP oversteps its bounds by a rounding
        found = minimize(
            dual, start, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=total, options=options
        )
    weights = torch.from_numpy(np.nan_to_num(found.x).clip(1e-300)).to(x)
    return reached(weights / weights.sum()), weights / weights.sum()
