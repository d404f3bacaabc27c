"""Search in many dimensions, where chains cannot be rounded: Auto-PGD (Croce and Hein, 2020), restarted from kicks.

A kick redraws part of the best point. It keeps what the other coordinates have found, which a fresh start throws away.
"""

import torch
from torch import Tensor

from samplers.core.tensors import uniform
from samplers.geometry.convex_set import ConvexSet, along_hull, scatter, widths_of
from samplers.sets.box import Box

from ..games.players import Cost
from .descent import inward, slides

MOMENTUM, SUCCESS = 0.75, 0.75
FIRST_CHECK, SHORTENING, LEAST_WAIT = 0.22, 0.03, 0.06  # as shares of the steps, between chances to halve the step


def attack(cost: Cost, points: Tensor, steps: int, reach: float = 1.0) -> tuple[Tensor, Tensor]:
    """The best point that each chain met. The first moves cross `reach` of the set."""
    space, nudge = cost.player.space, cost.problem.function.nudge
    values, slopes = cost.value_and_grad(points)
    best, least, best_slopes, before = points, values, slopes, points
    length, gains = points.new_full((len(points), 1), 2 * reach), torch.zeros_like(values)
    wait, waited, checked, halved = FIRST_CHECK, 0, least, torch.zeros_like(values, dtype=torch.bool)
    for step in range(steps - 1):
        ahead = space.project(points + length * _steepest(space, slopes.nan_to_num(0, 0, 0)))
        blend = MOMENTUM if step else 1.0
        moved = space.project(points + blend * (ahead - points) + (1 - blend) * (points - before))
        before, points, last = points, moved.lerp(space.center, nudge), values
        values, slopes = cost.value_and_grad(points)
        better, gains, waited = (values < least)[:, None], gains + (values < last), waited + 1
        best, best_slopes = torch.where(better, points, best), torch.where(better, slopes, best_slopes)
        least = torch.minimum(least, values)
        if waited >= wait * steps:
            halved = (gains < SUCCESS * waited) | (~halved & (least >= checked))
            back = halved[:, None]
            length, points, slopes = (
                length / (1 + back),
                torch.where(back, best, points),
                torch.where(back, best_slopes, slopes),
            )
            wait, waited, checked, gains = max(wait - SHORTENING, LEAST_WAIT), 0, least, 0 * gains
    return best, least


def _steepest(space: ConvexSet, slopes: Tensor) -> Tensor:
    """In the set's own norm: the signs on a box, and the gradient on a ball."""
    if space.dimension == space.size or isinstance(space, Box):
        return space.minimize_linear(slopes) - space.center
    ways = along_hull(space, slopes)
    return -ways / ways.norm(dim=-1, keepdim=True).clamp_min(1e-300) * widths_of(space).norm()


def kicked(cost: Cost, best: Tensor, count: int) -> Tensor:
    """Copies of a point, each with a run of its coordinates, or all of them, drawn afresh."""
    space, generator = cost.player.space, cost.problem.generator
    places = torch.linspace(0, 1, space.size + 1, dtype=best.dtype, device=best.device)[1:]
    start, share = uniform(best, generator, 2, count, 1)
    redrawn = (places - start) % 1 < 1.5 * share**2 + 0.05
    return inward(cost, space.project(torch.where(redrawn, scatter(space, count, generator), best)))


def can_attack(cost: Cost) -> bool:
    return slides(cost) and cost.player.space.can("minimize_linear")
